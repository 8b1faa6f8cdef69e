"""Pixels from files, read by window, taken at plots and aligned to a grid."""
