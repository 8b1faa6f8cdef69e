"""From a fit to rasters and area totals."""
