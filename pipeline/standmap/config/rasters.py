"""Keys for covariates that come as rasters."""

from typing import Literal

from standmap.config.base import InputPath
from standmap.config.covariate import CovariateConfig


class RasterConfig(CovariateConfig):
    """Any raster that GDAL reads."""

    kind: Literal["raster"]
    path: InputPath
    """The raster file."""
    band: int | str | None = None
    """The band's number or description."""
