"""Correlation functions, knots, neighbours and lattices."""
