"""PRISM climate grids."""
