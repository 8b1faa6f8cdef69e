"""Keys for plots, points and areas."""

from pydantic import NonNegativeFloat

from standmap.config.base import InputPath, Section


class PointsConfig(Section):
    """Places to predict at."""

    path: InputPath
    """A shapefile, GeoPackage, GeoJSON, zip, CSV or xlsx file."""
    id: str | None = None
    """The column that names each row; always read as text."""
    x: str | None = None
    """A table's column of eastings or longitudes."""
    y: str | None = None
    """A table's column of northings or latitudes."""
    crs: str | None = None
    """The CRS of a table, or of a file that states none. `local` means metres with no CRS."""
    radius: NonNegativeFloat = 0
    """The footprint's radius in metres; 0 takes the value at the centre."""


class PlotsConfig(PointsConfig):
    """The field plots."""


class AreasConfig(Section):
    """Polygons to total over."""

    path: InputPath
    """A vector file of polygons."""
    id: str | None = None
    """The column that names each polygon."""
