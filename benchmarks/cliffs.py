"""The time of a Gaussian fit over sizes and nuggets, to show any at which it jumps. Two threads.

The plots are simulated, with one predictor and a varying intercept. Every key is at its default.
"""

import argparse
import re
from functools import partial

import geopandas as gpd
import numpy as np

import standmap
from forest_types import surfaces
from measure import timed

SIZES = 300, 1_000, 1_500, 1_600, 3_000, 9_000, 11_000, 30_000, 60_000
NUGGET_SHARES = 0, 0.001, 0.1, 0.5, 0.95


def simulate(count, nugget_share):
    rng = np.random.default_rng(1)
    coordinates = rng.uniform(0, 10e3, (count, 2))
    field = surfaces(coordinates, 2e3, 1, rng)[:, 0]
    cover, noise = rng.normal(size=(2, count))
    height = 10 + cover + (1 - nugget_share) ** 0.5 * field + nugget_share**0.5 * noise
    geometry = gpd.points_from_xy(*coordinates.T)
    return gpd.GeoDataFrame({"cover": cover, "height": height}, geometry=geometry)


def fit(plots):
    return standmap.fit(plots, response="height", predictors=["cover"], threads=2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    sizes = parser.parse_args().sizes
    for count in (100, 1_600):  # compiles the kernels
        fit(simulate(count, 0.5))
    print("Seconds, by the nugget's share of the variance.\n")
    print(f"| Plots | {' | '.join(map(str, NUGGET_SHARES))} | Drawn by |")
    print("|---" * (len(NUGGET_SHARES) + 2) + "|")
    for count in sizes:
        runs = [timed(partial(fit, simulate(count, share))) for share in NUGGET_SHARES]
        methods = (re.search(r"drawn by (.*?)\.", " ".join(model.notes))[1] for _, model in runs)
        cells = [f"{count:,}", *(f"{seconds:.1f}" for seconds, _ in runs)]
        print(f"| {' | '.join(cells)} | {'; '.join(dict.fromkeys(methods))} |", flush=True)


if __name__ == "__main__":
    main()
