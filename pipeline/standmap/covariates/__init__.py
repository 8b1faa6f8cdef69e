"""Predictor layers, at the plots and on the grid."""
