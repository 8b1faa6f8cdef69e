"""Folds, scores and diagnostics."""
