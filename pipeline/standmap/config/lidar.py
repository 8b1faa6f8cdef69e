"""Keys for LiDAR covariates."""

from typing import Literal

from standmap.config.base import InputPath
from standmap.config.covariate import CovariateConfig


class LidarConfig(CovariateConfig):
    """Height metrics from point clouds."""

    kind: Literal["lidar"]
    path: InputPath
    """A LAS, LAZ or COPC file, a folder of them, or a pattern such as `tiles/*.laz`."""
