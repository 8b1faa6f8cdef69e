"""Aligning five simulated 30 m rasters to a 1 m grid in another CRS, on one core.

Prints the time beside GDAL's warper, and peak memory at two grid sizes.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS, Transformer
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from measure import run_measured, timed
from standmap.config.rasters import RasterConfig
from standmap.covariates.catalogue import open_source
from standmap.grid import Grid

LAYERS, CHUNK, PIXELS = 5, 512, 700
WEST, NORTH = 1_940_000, 2_605_000


def simulate(folder):
    rng = np.random.default_rng(1)
    place = Affine(30, 0, WEST, 0, -30, NORTH)
    for layer in range(LAYERS):
        with rasterio.open(
            folder / f"{layer}.tif",
            "w",
            "GTiff",
            PIXELS,
            PIXELS,
            1,
            "EPSG:5070",
            place,
            "int16",
            -1,
        ) as dataset:
            dataset.write(rng.integers(-1, 255, (PIXELS, PIXELS), "int16"), 1)


def grid_of(side):
    middle = WEST + 15 * PIXELS, NORTH - 15 * PIXELS
    x, y = Transformer.from_crs(5070, 32619, always_xy=True).transform(*middle)
    return Grid((side, side), Affine(1, 0, x - side / 2, 0, -1, y + side / 2), CRS(32619))


def align(folder, grid, layers=LAYERS):
    total = 0.0
    for layer in range(layers):
        config = RasterConfig(kind="raster", path=folder / f"{layer}.tif")
        lazy = open_source("layer", config, folder).on_grid(grid, CHUNK)["layer"]
        total += float(lazy.sum(dtype="float64").compute(scheduler="sync"))
    return total


def warp(folder, grid):
    total = 0.0
    height, width = grid.shape
    for layer in range(LAYERS):
        with (
            rasterio.open(folder / f"{layer}.tif") as dataset,
            WarpedVRT(
                dataset, crs=grid.crs, transform=grid.transform, height=height, width=width,
                resampling=Resampling.bilinear, dtype="float32", nodata=np.nan,
            ) as warped,
        ):  # fmt: skip
            for window in grid.windows(CHUNK):
                total += np.nansum(warped.read(1, window=Window.from_slices(*window)), dtype=float)
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        align(Path(arguments.child[0]), grid_of(int(arguments.child[1])), layers=1)
        return
    side, sides = (600, (600, 1200)) if arguments.quick else (4000, (3163, 10_000))
    with tempfile.TemporaryDirectory() as scratch:
        folder, grid = Path(scratch), grid_of(side)
        simulate(folder)
        align(folder, grid_of(8))  # Compiles the kernel.
        ours, total = timed(lambda: align(folder, grid))
        gdal, reference = timed(lambda: warp(folder, grid))
        print(f"{LAYERS} layers of {grid.size:,} cells: {ours:.2f} s")
        print(f"GDAL's warper: {gdal:.2f} s, {gdal / ours:.1f} times as long")
        print(f"Their sums differ by a share of {abs(total / reference - 1):.0e}")
        for side in sides:
            cost = run_measured([sys.executable, __file__, "--child", folder, side])
            print(f"One layer of {side**2:,} cells: peak {cost.peak_megabytes:.0f} MB")


if __name__ == "__main__":
    main()
