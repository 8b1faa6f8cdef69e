"""Keys for the grid."""

from pydantic import PositiveFloat

from standmap.config.base import InputPath, Section


class GridConfig(Section):
    """The cells to map."""

    like: InputPath | None = None
    """A raster whose CRS, cells and extent the maps take."""
    crs: str | None = None
    """A projected CRS, or `local`."""
    resolution: PositiveFloat | None = None
    """The cell size in metres."""
    bounds: tuple[float, float, float, float] | None = None
    """West, south, east and north, in the CRS's units."""
    boundary: InputPath | None = None
    """Polygons outside which nothing is mapped."""
    mask: InputPath | None = None
    """A raster; cells where it is 0 or nodata are not mapped."""
