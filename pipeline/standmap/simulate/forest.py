"""A simulated landscape: hills, a lake, stands of many ages, and their biomass."""

from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from rasterio.features import rasterize, shapes
from scipy import fft, ndimage

from standmap.arrays import Booleans, Floats
from standmap.grid import Grid

WEST, SOUTH, SIDE = 318_000.0, 4_878_000.0, 3_000.0
DETAIL = 5.0
CELL = 20.0
_CRS = CRS.from_epsg(32619)
_STANDS = 70


def site_grid(resolution: float, margin: float = 0.0) -> Grid:
    """Square cells over the site and a margin around it."""
    count = round((SIDE + 2 * margin) / resolution)
    transform = Affine(resolution, 0, WEST - margin, 0, -resolution, SOUTH + SIDE + margin)
    return Grid((count, count), transform, _CRS)


@dataclass(frozen=True)
class Forest:
    """Surfaces over `site_grid(DETAIL)`, and the polygons that they were drawn from.

    Heights are metres; `cover` and `conifer` are shares. `root_biomass` is the expected square
    root of Mg/ha in a plot or cell centred at each place.
    """

    elevation: Floats
    lake: Booleans
    height: Floats
    cover: Floats
    conifer: Floats
    root_biomass: Floats
    boundary: shapely.Geometry
    stands: list[shapely.Geometry]

    def biomass(self, x: Floats, y: Floats, rng: np.random.Generator) -> Floats:
        """Mg/ha in 400 square metres around each place, with the scatter of single plots."""
        root = value_at(self.root_biomass, x, y) + rng.normal(0, 0.55, x.shape)
        return np.maximum(root, 0) ** 2


def value_at(surface: np.ndarray, x: Floats, y: Floats) -> Floats:
    """Interpolate a surface bilinearly. Beyond the site, its edge carries on."""
    place = [(SOUTH + SIDE - y) / DETAIL - 0.5, (x - WEST) / DETAIL - 0.5]
    return ndimage.map_coordinates(surface, place, np.float64, order=1, mode="nearest")


def centres(grid: Grid) -> tuple[Floats, Floats]:
    """Easting and northing of every cell, each with the grid's shape."""
    x, y = grid.centres(*np.indices(grid.shape).reshape(2, -1)).T
    return x.reshape(grid.shape), y.reshape(grid.shape)


def random_surface(rng: np.random.Generator, scale: float, smoothness: float) -> Floats:
    """A Matern random field over the site, from its spectrum, scaled to mean 0 and sd 1."""
    count = round(SIDE / DETAIL)
    # The margin keeps opposite edges from being alike.
    padded = fft.next_fast_len(count * 3 // 2, real=True)
    frequency = np.hypot(fft.fftfreq(padded, DETAIL)[:, None], fft.rfftfreq(padded, DETAIL))
    amplitude = (1 + (2 * np.pi * scale * frequency) ** 2) ** (-(smoothness + 1) / 2)
    noise = fft.rfft2(rng.standard_normal((padded, padded)))
    surface = fft.irfft2(noise * amplitude, (padded, padded))[:count, :count]
    return (surface - surface.mean()) / surface.std()


def grow_forest(rng: np.random.Generator) -> Forest:
    """Simulate the site.

    Biomass follows canopy height with an intercept and a slope that both vary in space, which
    no sensor sees: this is what the spatial models can find and the non-spatial one cannot.
    """
    grid = site_grid(DETAIL)
    elevation, lake = _terrain(rng, grid)
    upland = (elevation - elevation.mean()) / elevation.std()
    boundary = _boundary(rng, grid, lake)
    stands = _stands(rng)
    stand = rasterize(
        zip(stands, range(_STANDS), strict=True), grid.shape, transform=grid.transform
    )

    age = rng.choice([9, 22, 45, 75, 120], _STANDS, p=[0.08, 0.12, 0.25, 0.3, 0.25])
    age = age * rng.uniform(0.8, 1.2, _STANDS)
    # Valleys grow taller trees, and conifers take the high ground.
    tallest = 27 - 3 * upland + 1.5 * random_surface(rng, 150, 1)
    height = tallest * (1 - np.exp(-age[stand] / 35)) ** 1.2
    height *= np.clip(1 + 0.1 * random_surface(rng, 15, 1), 0.3, None) * ~lake
    openings = np.clip(random_surface(rng, 12, 1.5) - 1.5, 0, 1)
    cover = 0.93 * (1 - np.exp(-height / 4)) * (1 - openings)
    conifer = 1 / (1 + np.exp(-1.2 * upland - rng.normal(0, 1, _STANDS)[stand]))

    canopy = ndimage.gaussian_filter(height * cover, CELL / DETAIL / 12**0.5)
    intercept = 12.5 + 0.8 * random_surface(rng, 300, 0.5) + 1.2 * (conifer - 0.5)
    slope = 0.5 + 0.11 * random_surface(rng, 450, 1)
    root_biomass = intercept + slope * (canopy - 18)
    # Set back from the boundary, every cell that a stand touches is mapped.
    managed = boundary.buffer(-0.75 * CELL)
    inside = [part for part in shapely.intersection(stands, managed) if part.area > 5_000]
    return Forest(elevation, lake, height, cover, conifer, root_biomass, boundary, inside)


def _terrain(rng: np.random.Generator, grid: Grid) -> tuple[Floats, Booleans]:
    """Hills on both sides of a winding valley, with a lake in its deepest basin."""
    x, y = centres(grid)
    east, north = (x - WEST) / SIDE, (y - SOUTH) / SIDE
    across = north - 0.25 - 0.45 * east - 0.07 * np.sin(8 * east)
    valley = 1 - np.exp(-((across / 0.22) ** 2))
    basin = np.exp(-((east - 0.42) ** 2 + (north - 0.43) ** 2) / 0.12**2)
    hills = random_surface(rng, 220, 2)
    knolls = random_surface(rng, 50, 2)
    elevation = 380 + 150 * valley - 28 * basin + hills * (6 + 25 * valley) + 2.5 * knolls
    level = np.quantile(elevation, 0.02)
    return np.maximum(elevation, level), elevation < level


def _boundary(rng: np.random.Generator, grid: Grid, lake: Booleans) -> shapely.Geometry:
    """A property of straight survey lines, less the lake and its shore."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = rng.uniform(0.85, 0.97, 16) * SIDE / 2 / np.abs(directions).max(axis=1) ** 0.7
    outline = shapely.Polygon(np.array([WEST, SOUTH]) + SIDE / 2 + directions * reach[:, None])
    water = shapes(lake.astype(np.uint8), lake, transform=grid.transform)
    shore = shapely.union_all([shapely.geometry.shape(part).buffer(20) for part, _ in water])
    return outline.difference(shore.simplify(3))


def _stands(rng: np.random.Generator) -> list[shapely.Geometry]:
    """Voronoi cells with their edges bent, so that they look drawn and not ruled."""
    seeds = shapely.multipoints(rng.uniform(0, SIDE, (_STANDS, 2)))
    frame = shapely.box(-200, -200, SIDE + 200, SIDE + 200)
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=frame))
    phases = rng.uniform(0, 2 * np.pi, (2, 2))

    def bend(points: Floats) -> Floats:
        other = points[:, ::-1]
        shift = 45 * np.sin(other / 130 + phases[0]) + 14 * np.sin(other / 47 + phases[1])
        return points + shift + [WEST, SOUTH]

    return list(shapely.transform(shapely.segmentize(shapely.intersection(cells, frame), 20), bend))
