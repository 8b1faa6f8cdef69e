"""A state-sized map: time, memory and the gain from a second core.

A varying-intercept model on 1,000 simulated plots and two rasters, over 300 x 300 km; 500 draws,
six layers. The model is fitted, and the kernels compiled, before anything is timed. A whole
command also puts the rasters on the grid. It needs 10 GB of temporary disk.

    python benchmarks/large_map.py                  10 million pixels on 2 cores and 1, then 100
    python benchmarks/large_map.py --only small     or --only large
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from scipy.ndimage import gaussian_filter

from site_runs import describe, run_site

SIDE, SOURCE_CELLS, DRAWS, CRS = 300_000, 1000, 500, "EPSG:5070"
WEST, NORTH = 700_000, 2_500_000


def simulate(folder, plot_count):
    rng, cell = np.random.default_rng(1), SIDE / SOURCE_CELLS
    shape = SOURCE_CELLS, SOURCE_CELLS
    transform = Affine(cell, 0, WEST, 0, -cell, NORTH)
    fields = {}
    for name, blur in (("height", 1), ("rain", 40), ("hidden", 20)):
        field = gaussian_filter(rng.normal(size=shape), blur)
        fields[name] = (field / field.std()).astype(np.float32)
    for name in ("height", "rain"):
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", *shape, 1, CRS, transform, "float32"
        ) as file:
            file.write(fields[name][None])
    rows, columns = rng.uniform(0, SOURCE_CELLS, (2, plot_count))
    at = {name: field[rows.astype(int), columns.astype(int)] for name, field in fields.items()}
    root = 12 + 2 * at["height"] + at["rain"] + 1.5 * at["hidden"] + rng.normal(size=plot_count)
    x, y = transform @ (columns, rows)
    pd.DataFrame({"x": x, "y": y, "agb": root**2}).to_csv(folder / "plots.csv", index=False)


def site_of(pixels):
    return {
        "plots": {"path": "plots.csv", "x": "x", "y": "y", "crs": CRS},
        "grid": {"like": "height.tif", "resolution": SIDE / round(pixels**0.5)},
        "covariates": {key: {"kind": "raster", "path": f"{key}.tif"} for key in ("height", "rain")},
        "models": {
            "svi": {"response": "agb", "transform": "sqrt", "predictors": ["height", "rain"]}
        },
        "maps": {"draws": DRAWS, "coefficients": False},
        "report": False,
    }


def on_two_cores_and_one(folder, pixels):
    """Describe both runs, and return the cost of the first."""
    two, on_two = run_site(folder, site_of(pixels), 2)
    describe("Two cores", two, on_two, DRAWS)
    one, on_one = run_site(folder, site_of(pixels), 1, "--forcerun", "mask_grid")
    describe("One core", one, on_one, DRAWS)
    gain = on_one.seconds["elapsed"] / on_two.seconds["elapsed"]
    print(
        f"Two cores give {gain:.2f} times one in the map job, and "
        f"{one.seconds / two.seconds:.2f} in the whole command",
        flush=True,
    )
    return two


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--only", choices=["small", "large"])
    options = parser.parse_args()
    small, large = (3e5, 1e6) if options.quick else (1e7, 1e8)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate(folder, 200 if options.quick else 1000)
        run_site(folder, site_of(1e4), 2)
        if options.only != "large":
            two = on_two_cores_and_one(folder, small)
        if options.only != "small":
            cost = on_two_cores_and_one(folder, large)
            print("Targets at 100 million pixels: 720 s, 2,000 MB, and 1.7 times one core")
        if options.only is None:
            ratio = cost.peak_megabytes / two.peak_megabytes
            print(f"Peak memory is {ratio:.2f} times the smaller map's (target: 1.2)")


if __name__ == "__main__":
    main()
