import numpy as np
import pytest
import shapely
from affine import Affine
from pyproj import CRS, Transformer

from standmap.grid import Grid
from standmap.mapping import ground


def grid_at(code, longitude, latitude, cell):
    west, north = Transformer.from_crs(4326, code, always_xy=True).transform(longitude, latitude)
    return Grid((4, 5), Affine(cell, 0, west, 0, -cell, north), CRS(code))


@pytest.mark.parametrize(
    ("code", "longitude", "latitude", "cell", "scale"),
    [
        (5070, -120, 47, 5000, 1),  # equal area
        (32619, -69, 44, 1, 0.9996**-2),
        (3857, 10, 60, 30, 0.25 * (1 - 0.00669438) / (1 - 0.75 * 0.00669438) ** 2),
        (2927, -120.5, 45 + 50 / 60, 100, (1200 / 3937) ** 2),  # US feet, on a standard parallel
        (27572, 2.337, 46.8, 30, 0.99987742**-2),  # its angles are grads
        (3832, 179.9995, 0, 30, 1),  # across the antimeridian
    ],
)
def test_hectares_are_true_in_any_crs(code, longitude, latitude, cell, scale):
    grid = grid_at(code, longitude, latitude, cell)
    np.testing.assert_allclose(ground.cell_hectares(grid), scale * cell**2 / 1e4, rtol=1e-4)
    outline = np.array([shapely.box(*grid.bounds, ccw=False)])
    np.testing.assert_allclose(
        ground.polygon_hectares(outline, grid.crs), scale * cell**2 / 500, rtol=1e-4
    )


def test_covered_shares_match_intersections():
    grid = Grid((9, 8), Affine(30, 0, 5e5, 0, -20, 4e6), None)
    ring = (
        shapely.Point(5e5 + 120, 4e6 - 90)
        .buffer(70)
        .difference(shapely.Point(5e5 + 130, 4e6 - 90).buffer(25))
    )
    speck = shapely.box(5e5 + 100, 4e6 - 70, 5e5 + 100.1, 4e6 - 69.9)
    away = shapely.box(5e5, 4e6 - 30, 5e5 + 20, 4e6)
    polygons = np.array([ring, speck, away, shapely.MultiPolygon([away, speck]), ring])
    rows, columns, cells = slice(2, 9), slice(3, 8), np.random.default_rng(0).permutation(35)[:30]
    shares = ground.covered_shares(ground.in_cell_units(polygons, grid), rows, columns, cells)
    x, y = grid.centres(cells // 5 + 2, cells % 5 + 3).T
    boxes = shapely.box(x - 15, y - 10, x + 15, y + 10)
    expected = shapely.area(shapely.intersection(polygons[:, None], boxes)) / 600
    assert expected[1].any()
    np.testing.assert_allclose(shares.toarray(), expected, rtol=1e-5, atol=1e-12)
