"""Hectares on the ground, whatever the CRS, and how much of each cell a polygon covers."""

from typing import Any

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from pyproj import CRS, Transformer
from scipy import sparse

from standmap.arrays import Floats, Integers
from standmap.grid import HECTARE, Grid, metres_per_unit


def _longitude_latitude(crs: CRS, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """In radians, on the CRS's own ellipsoid."""
    geodetic = crs.geodetic_crs
    assert geodetic is not None
    radians = geodetic.axis_info[0].unit_conversion_factor
    longitude, latitude = Transformer.from_crs(crs, geodetic, always_xy=True).transform(x, y)
    return longitude * radians, latitude * radians


def cell_hectares(grid: Grid) -> Floats:
    """Each cell's area on the ellipsoid, from its corners in three dimensions."""
    if grid.crs is None or grid.crs.ellipsoid is None:
        return np.full(grid.shape, grid.resolution**2 / HECTARE)
    indices: Any = np.indices((grid.shape[0] + 1, grid.shape[1] + 1))
    positions: Any = grid.transform @ (indices[1], indices[0])
    longitude, latitude = _longitude_latitude(grid.crs, *positions)
    major, minor = grid.crs.ellipsoid.semi_major_metre, grid.crs.ellipsoid.semi_minor_metre
    with np.errstate(invalid="ignore"):  # unmapped corners may lie off the globe
        cosine, sine = np.cos(latitude), np.sin(latitude)
        across, up = np.array([major**2 * cosine, minor**2 * sine]) / np.hypot(
            major * cosine, minor * sine
        )
        corners = np.stack([across * np.cos(longitude), across * np.sin(longitude), up], axis=-1)
    normal = np.cross(corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:])
    return np.linalg.norm(normal, axis=-1) / 2 / HECTARE


def polygon_hectares(polygons: Any, crs: CRS | None) -> Floats:
    """The area on the ellipsoid of each polygon, whose edges are straight in `crs`."""
    geod = None if crs is None else crs.get_geod()
    if crs is None or geod is None:
        return shapely.area(polygons) * metres_per_unit(crs) ** 2 / HECTARE
    dense = shapely.segmentize(polygons, 5000 / metres_per_unit(crs))
    degrees = shapely.transform(
        dense, lambda points: np.degrees(np.column_stack(_longitude_latitude(crs, *points.T)))
    )
    areas = [geod.geometry_area_perimeter(each)[0] for each in shapely.orient_polygons(degrees)]
    return np.abs(areas) / HECTARE


def in_cell_units(polygons: Any, grid: Grid) -> Any:
    """Polygons with x as the column and y as minus the row."""
    inverse = ~grid.transform
    return shapely.transform(polygons, lambda xy: np.column_stack(inverse @ tuple(xy.T)) * [1, -1])


def window_box(rows: slice, columns: slice) -> Any:
    """A window's outline in cell units."""
    return shapely.box(columns.start, -rows.stop, columns.stop, -rows.start)


def covered_shares(polygons: Any, rows: slice, columns: slice, cells: Integers) -> sparse.csc_array:
    """The share of each of a window's `cells` in each polygon, given in cell units."""
    if not len(polygons):
        return sparse.csc_array((0, len(cells)))
    numbers = np.full((rows.stop - rows.start, columns.stop - columns.start), -1, np.int32)
    numbers.flat[cells] = np.arange(len(cells))
    raster = NumPyRasterSource(numbers, *window_box(rows, columns).bounds, nodata=-1)
    # Far vertices would be copied for every tile. The margin keeps cut edges out of the window.
    near = shapely.clip_by_rect(polygons, *window_box(rows, columns).buffer(1).bounds)
    near[shapely.is_empty(near)] = shapely.box(-2, 1, -1, 2)  # exactextract fails on an empty one
    features = [{"type": "Feature", "geometry": each.__geo_interface__} for each in near]
    found = [each["properties"] for each in exact_extract(raster, features, ["values", "coverage"])]
    owners = np.repeat(np.arange(len(found)), [len(each["values"]) for each in found])
    places = np.concatenate([each["values"] for each in found]).astype(np.int64)
    shares = np.concatenate([each["coverage"] for each in found]).astype(float)
    return sparse.csc_array((shares, (owners, places)), shape=(len(polygons), len(cells)))
