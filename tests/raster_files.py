"""Small rasters, plots and sources for tests."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine
from pyproj import CRS

from standmap.config.registry import COVARIATES, resolve
from standmap.covariates.catalogue import open_source
from standmap.grid import Grid
from standmap.inventory.footprints import Footprints

UTM = CRS.from_epsg(32619)
ALBERS = CRS.from_epsg(5070)
WEST, NORTH = 318_000.0, 4_881_000.0


def north_up(side, west=WEST, north=NORTH):
    return Affine(side, 0, west, 0, -side, north)


def write_raster(path, values, transform=None, crs=UTM, nodata=None, driver="GTiff", **band_facts):
    """`band_facts` are dataset attributes such as descriptions, scales and units."""
    values = np.asarray(values)
    values = values[None] if values.ndim == 2 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    with rasterio.open(
        path,
        "w",
        driver,
        width,
        height,
        count,
        crs,
        transform or north_up(30),
        values.dtype,
        nodata,
    ) as dataset:
        for name, value in band_facts.items():
            setattr(dataset, name, value)
        dataset.write(values)
    return path


def source(folder, kind, path, **keys):
    config = resolve(COVARIATES[kind].config).model_validate({"kind": kind, "path": path, **keys})
    return open_source("k", config, folder / "scratch", 1)


def own_grid(path):
    with rasterio.open(path) as dataset:
        return Grid(dataset.shape, dataset.transform, dataset.crs and CRS(dataset.crs.to_wkt()))


def gridded(covariate, grid, chunk=512):
    """Shape (layers, rows, columns)."""
    return covariate.on_grid(grid, chunk).compute(scheduler="sync").to_dataarray().to_numpy()


def plots(x, y, crs=UTM, radius=0):
    centres = gpd.GeoSeries(shapely.points(x, y), [f"p{i}" for i in range(len(x))], crs)
    return Footprints(centres, centres.buffer(radius, 32) if radius else None)


def outlined(shapes, crs=UTM):
    outlines = gpd.GeoSeries(list(shapes), [f"p{i}" for i in range(len(shapes))], crs)
    return Footprints(outlines.centroid, outlines)


def centres(grid):
    """The x and y of every cell, in the CRS's units."""
    rows, columns = np.indices(grid.shape) + 0.5
    return grid.transform @ (columns, rows)


def cell_boxes(grid):
    x, y = centres(grid)
    half = grid.transform.a / 2
    return shapely.box(x - half, y - half, x + half, y + half).ravel()


def grid_around(x, y, side, shape, crs=ALBERS, origin=UTM):
    """A grid in `crs` centred on a place given in `origin`."""
    point = gpd.GeoSeries([shapely.Point(x, y)], crs=origin).to_crs(crs).iloc[0]
    west, north = round(point.x - shape[1] * side / 2), round(point.y + shape[0] * side / 2)
    return Grid(shape, north_up(side, west, north), crs)
