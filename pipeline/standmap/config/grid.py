"""Keys for the grid."""

from typing import Self

from pydantic import PositiveFloat, model_validator

from standmap.config.base import InputPath, Section


class GridConfig(Section):
    """The cells to map."""

    like: InputPath | None = None
    """A raster whose CRS, cells and extent the maps take, unless the keys below change them."""
    crs: str | None = None
    """A projected CRS, or `local`. The default is that of `like`, or else the plots'."""
    resolution: PositiveFloat | None = None
    """The cell size in metres."""
    bounds: tuple[float, float, float, float] | None = None
    """West, south, east and north, in the CRS's units. The default is the extent of `like`, or
    else of the boundary, or else of the plots."""
    boundary: InputPath | None = None
    """Polygons; a cell is mapped if its centre lies in one."""
    mask: InputPath | None = None
    """A raster; cells where it is 0 or nodata are not mapped."""

    @model_validator(mode="after")
    def _has_cells(self) -> Self:
        if self.like is None and self.resolution is None:
            raise ValueError("give `like` (a raster) or `resolution` (the cell size in metres)")
        if self.bounds is not None:
            west, south, east, north = self.bounds
            if west >= east or south >= north:
                raise ValueError("`bounds` must be in the order west, south, east, north")
        return self
