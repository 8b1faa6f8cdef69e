"""Ordinary and universal kriging."""
