"""LiDAR gridding against decompression alone, and its memory at ten times the tiles.

    python benchmarks/lidar.py [--quick] [--scaling] [--threads N] [--format 1|6]

One simulated tile is compressed, and copied with other offsets in its header, so 50 million
points take seconds to make. Each case runs in a process of its own, after compilation. The
baseline decompresses every field, as `laspy.read` does; with format 6, gridding skips some.
"""

import argparse
import os
import struct
import sys
import tempfile
import time
from pathlib import Path

import laspy
import numpy as np
from affine import Affine
from pyproj import CRS

from measure import run_measured

WEST, SOUTH, RESOLUTION = 500_000, 4_800_000, 20
DENSITY = 8


def write_tile(path, side, point_format, normalized):
    """Scan lines over hills and crowns; a fifth of the returns are ground, three in four first."""
    rng = np.random.default_rng(1)
    lines = round(side * (DENSITY * 0.75) ** 0.5)
    y, x = (
        (np.indices((lines, lines)) + rng.random((2, lines, lines))).reshape(2, -1) * side / lines
    )
    pulse = np.repeat(np.arange(len(x)), 1 + (rng.random(len(x)) < 1 / 3))
    second = np.diff(pulse, prepend=-1) == 0
    x, y = (
        np.clip(part[pulse] + second * rng.normal(0, 0.3, len(pulse)), 0, side - 0.01)
        for part in (x, y)
    )
    ground = rng.random(len(x)) < np.where(second, 0.5, 0.1)
    crowns = 18 + 6 * np.sin(x / 2) * np.sin(y / 2)
    z = ~ground * crowns * np.where(second, rng.random(len(x)), rng.beta(8, 1.5, len(x)))
    if not normalized:
        z += 300 + 20 * np.sin(2 * np.pi * x / side) * np.cos(2 * np.pi * y / side)
    header = laspy.LasHeader(point_format=point_format)
    header.scales, header.offsets = np.full(3, 0.01), np.zeros(3)
    header.add_crs(CRS.from_epsg(32618))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = x, y, z
    cloud.classification = (1 + ground).astype(np.uint8)
    cloud.return_number = (1 + second).astype(np.uint8)
    cloud.number_of_returns = np.bincount(pulse)[pulse].astype(np.uint8)
    cloud.intensity = rng.integers(20, 250, len(x)).astype(np.uint16)
    cloud.gps_time = 3e8 + pulse * 1e-5
    cloud.write(path)
    return len(x)


def lay_tiles(folder, tile, side, rows, columns):
    folder.mkdir()
    content = bytearray(tile.read_bytes())
    for row, column in np.ndindex(rows, columns):
        west, south = WEST + column * side, SOUTH + row * side
        struct.pack_into("<2d", content, 155, west, south)
        struct.pack_into("<4d", content, 179, west + side - 0.01, west, south + side - 0.01, south)
        (folder / f"{row}_{column}.laz").write_bytes(content)


def decompress(folder, threads):
    backend = laspy.LazBackend.LazrsParallel if threads > 1 else laspy.LazBackend.Lazrs
    start = time.perf_counter()
    for path in sorted(folder.glob("*.laz")):
        with laspy.open(path, laz_backend=backend) as reader:
            for _ in reader.chunk_iterator(500_000):
                pass
    return time.perf_counter() - start


def grid_metrics(folder, threads, normalized, width, height):
    """Seconds from the tiles to every layer in memory. Loading compiled kernels is included."""
    import standmap.covariates.lidar.survey  # noqa: F401
    from standmap.config.lidar import LidarConfig
    from standmap.covariates.lidar.source import LidarSource
    from standmap.grid import Grid

    config = LidarConfig(kind="lidar", path=folder, normalized=normalized)
    transform = Affine(RESOLUTION, 0, WEST, 0, -RESOLUTION, SOUTH + height)
    grid = Grid((height // RESOLUTION, width // RESOLUTION), transform, CRS.from_epsg(32618))
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        source = LidarSource("canopy", config, Path(scratch), threads)
        layers = source.on_grid(grid, 512).compute(scheduler="synchronous")
        seconds = time.perf_counter() - start
    assert 15 < layers["canopy_p95"].values.min() <= layers["canopy_p95"].values.max() < 25
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, as a smoke test")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--format", type=int, default=1, choices=[1, 6], help="LAS point format")
    parser.add_argument(
        "--scaling",
        action="store_true",
        help="compare memory at 36 and 360 tiles, instead of timing",
    )
    parser.add_argument("--case", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    os.environ["RAYON_NUM_THREADS"] = str(options.threads)
    if options.case:
        case, folder, width, height = options.case
        if case == "decompress":
            print(decompress(Path(folder), options.threads))
        else:
            size = int(width), int(height)
            print(grid_metrics(Path(folder), options.threads, case == "heights", *size))
        return

    side = 40 if options.quick else 240 if options.scaling else 500
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        def run(case, kind, rows, columns):
            folder = scratch / f"{kind}-{rows}-{columns}"
            if not folder.exists():
                lay_tiles(folder, scratch / f"{kind}.laz", side, rows, columns)
            command = [sys.executable, __file__, "--threads", options.threads, "--case", case]
            cost = run_measured([*command, folder, columns * side, rows * side])
            return float(cost.output), cost.peak_megabytes

        kinds = ["elevations"] if options.scaling else ["heights", "elevations"]
        for kind in kinds:
            count = write_tile(scratch / f"{kind}.laz", side, options.format, kind == "heights")
        run("elevations", "elevations", 1, 1)
        print(f"Point format {options.format}, {options.threads} threads, {count:,} points a tile")
        if options.scaling:
            for rows, columns in ((6, 6), (20, 18)):
                seconds, peak = run("elevations", "elevations", rows, columns)
                print(f"{rows * columns} tiles, with normalising: {seconds:.1f} s, {peak:.0f} MB")
            return
        for kind, target in zip(kinds, (2, 4), strict=True):
            alone, _ = run("decompress", kind, 5, 5)
            seconds, peak = run(kind, kind, 5, 5)
            print(
                f"{25 * count:,} {kind}: decompressing {alone:.1f} s, gridding {seconds:.1f} s, "
                f"{seconds / alone:.2f} times (target {target}), peak {peak:.0f} MB"
            )


if __name__ == "__main__":
    main()
