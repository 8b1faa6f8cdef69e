"""Coordinate reference systems: reading them, and moving geometries between them."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from standmap.arrays import Floats
from standmap.errors import StandmapError, list_some


def parse_crs(text: str) -> CRS | None:
    """The horizontal CRS that an EPSG code, WKT or PROJ string names. `local` gives None."""
    text = text.strip()
    if text.lower() == "local":
        return None
    code = text.upper().removeprefix("EPSG").strip(" :")
    try:
        crs = horizontal(CRS.from_user_input(f"EPSG:{code}" if code.isdigit() else text))
    except (CRSError, ValueError):
        crs = None
    if crs is None:
        raise StandmapError(
            f"`crs: {text[:80]}` is not a known horizontal CRS. Give a code such as EPSG:5070 "
            "(EPSG:4326 for GPS degrees), or `local` for metres with no CRS."
        )
    return crs


def horizontal(crs: CRS | None) -> CRS | None:
    """A CRS without its heights; None if it does not place anything on the Earth."""
    if crs is None or crs.name.lower().startswith("undefined"):
        return None
    if len(crs.axis_info) > 2:
        crs = crs.to_2d()
    return crs if crs.is_projected or crs.is_geographic else None


def transform(coordinates: Floats, source: CRS, target: CRS) -> Floats:
    """Move (places, 2) eastings and northings. A place that cannot be moved becomes infinite."""
    try:
        transformer = Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise StandmapError(
            f"There is no way from {source.name} to {target.name}. Check each `crs`."
        ) from error
    return np.column_stack(transformer.transform(*coordinates.T.tolist()))


def reproject(geometry: gpd.GeoSeries, crs: CRS | None, source: str) -> gpd.GeoSeries:
    """Geometries in `crs`. Local metres and a real CRS cannot be mixed."""
    if (geometry.crs is None) != (crs is None):
        own, other = (c.name if c else "local metres with no CRS" for c in (geometry.crs, crs))
        raise StandmapError(
            f"{source} is in {own}, but the site is in {other}. Give every input its real CRS, "
            "or make all of them `local`."
        )
    if crs is None or crs == geometry.crs:
        return geometry
    shapes = geometry.to_numpy()
    # A long straight edge bends in another CRS, so it needs points along it.
    lengths = shapely.length(shapes)
    longest = 0.01 if geometry.crs.is_geographic else 1000
    bent = lengths > longest
    if bent.any():
        shapes = shapes.copy()
        shapes[bent] = shapely.segmentize(shapes[bent], np.maximum(longest, lengths[bent] / 1e5))
    moved = shapely.transform(shapes, lambda places: transform(places, geometry.crs, crs))
    places, owners = shapely.get_coordinates(moved, return_index=True)
    lost = np.unique(owners[~np.isfinite(places).all(axis=1)])
    if len(lost):
        raise StandmapError(
            f"{source}: {list_some(geometry.index[lost])} cannot be placed in {crs.name}. "
            "Check the coordinates and `crs`; x and y may be swapped."
        )
    return gpd.GeoSeries(moved, index=geometry.index, crs=crs)
