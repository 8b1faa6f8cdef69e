"""Height metrics from LAS, LAZ and COPC point clouds."""
