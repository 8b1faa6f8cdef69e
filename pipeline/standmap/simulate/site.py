"""The demo site, written as the files that a real study would bring."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from standmap.simulate import files
from standmap.simulate.forest import (
    CELL,
    SIDE,
    SOUTH,
    WEST,
    Forest,
    centres,
    grow_forest,
    site_grid,
    value_at,
)
from standmap.simulate.sensors import write_prism, write_raster, write_scene, write_tile

_PLOTS = 300
_CLOUDS = (0.3, 0.72), (0.76, 0.27)


def write_demo(folder: Path, seed: int) -> None:
    """Simulate a forest, and write `files.FILES` under `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    forest = grow_forest(rng)
    grid = site_grid(CELL)

    _measure_plots(forest, rng).set_crs(grid.crs).to_file(folder / "plots.shp")
    boundary = gpd.GeoDataFrame({"name": ["Simulated forest"]}, geometry=[forest.boundary])
    boundary.set_crs(grid.crs).to_file(folder / "boundary.shp")
    names = [f"S{number + 1:02}" for number in range(len(forest.stands))]
    stands = gpd.GeoDataFrame({"stand": names}, geometry=forest.stands, crs=grid.crs)
    (folder / "stands.gpkg").unlink(missing_ok=True)
    stands.to_file(folder / "stands.gpkg")

    x, y = centres(grid)
    truth = np.where(shapely.contains_xy(forest.boundary, x, y), forest.biomass(x, y, rng), np.nan)
    write_raster(folder / files.TRUTH, truth.astype(np.float32), grid, np.nan)
    dem = site_grid(10, margin=50)
    elevation = value_at(forest.elevation, *centres(dem))
    write_raster(folder / "dem.tif", elevation.astype(np.float32), dem, -9999)

    tiles = site_grid(SIDE / 3)
    for name, window in zip(files.TILES, tiles.windows(1), strict=True):
        write_tile(folder / name, forest, tiles.window(*window), rng)
    for scene, cloud in zip(files.SCENES, _CLOUDS, strict=True):
        write_scene(folder / "landsat" / scene, forest, cloud, rng)
    write_prism(folder / files.PRISM, forest)


def _measure_plots(forest: Forest, rng: np.random.Generator) -> gpd.GeoDataFrame:
    """One plot at random in each square of a lattice, with every fifth held out."""
    squares = np.indices((22, 22)).reshape(2, -1)
    x, y = (squares + rng.random(squares.shape)) * SIDE / 22 + [[WEST], [SOUTH]]
    inside = np.flatnonzero(shapely.contains_xy(forest.boundary, x, y))
    chosen = np.sort(rng.permutation(inside)[:_PLOTS])
    x, y = x[chosen].round(1), y[chosen].round(1)
    columns = {
        "plot": [f"{number + 1:04}" for number in range(len(x))],
        "agb": forest.biomass(x, y, rng).round(1),
        "holdout": (rng.permutation(len(x)) % 5 == 0).astype(np.int32),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y))
