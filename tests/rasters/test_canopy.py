import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

from raster_files import (
    ALBERS,
    NORTH,
    UTM,
    WEST,
    centres,
    grid_around,
    gridded,
    north_up,
    own_grid,
    plots,
    source,
    write_raster,
)  # fmt: skip
from standmap.errors import StandmapError
from standmap.grid import Grid

RNG = np.random.default_rng(0)
HEIGHTS = (RNG.gamma(3, 5, (60, 60)) * (RNG.random((60, 60)) > 0.3)).round(2)
HEIGHTS[:10, :10], HEIGHTS[:10, 10:20], HEIGHTS[30:33] = np.nan, 0, np.nan
GRID = Grid((6, 6), north_up(10), UTM)


@pytest.fixture
def canopy(tmp_path):
    return write_raster(tmp_path / "chm.tif", HEIGHTS, north_up(1))


def metrics(heights, cut=-1):
    heights = heights[~np.isnan(heights)]
    if not heights.size:
        return [np.nan] * 23
    kept = heights[heights > cut] if (heights > cut).any() else np.zeros(1)
    sd = kept.std(ddof=1) if kept.size > 1 else 0
    return [*np.percentile(kept, range(5, 101, 5)), kept.mean(), sd, 100 * np.mean(heights > 2)]


def test_layers_are_named_as_those_of_a_cloud(tmp_path, canopy):
    raster, cloud = (source(tmp_path, kind, canopy).layers() for kind in ("canopy_height", "lidar"))
    assert [(one.name, one.units) for one in raster] == [(one.name, one.units) for one in cloud]


@pytest.mark.parametrize("grid", [GRID, grid_around(WEST + 30, NORTH - 30, 13, (6, 7))])
@pytest.mark.parametrize("cut", [None, 5])
def test_cells_match_numpy_for_any_chunk(tmp_path, canopy, grid, cut):
    x, y = Transformer.from_crs(UTM, grid.crs, always_xy=True).transform(*centres(own_grid(canopy)))
    rows, columns = grid.cells(np.c_[x.ravel(), y.ravel()])
    expected = [
        metrics(HEIGHTS.ravel()[(rows == row) & (columns == column)], cut or -1)
        for row, column in np.ndindex(grid.shape)
    ]
    covariate = source(tmp_path, "canopy_height", canopy, height_cut=cut)
    found = gridded(covariate, grid)
    assert_allclose(found.reshape(23, -1).T, expected, atol=1e-4)
    assert_array_equal(gridded(covariate, grid, 2), found)


def test_plots_use_their_own_footprint_or_else_their_cell(tmp_path, canopy):
    x, y = WEST + np.array([25.2, 4.1, 58.7, 300]), NORTH - np.array([31.1, 4.3, 50.2, 0])
    circles = plots(x, y, radius=4)
    pixels = centres(own_grid(canopy))
    expected = [metrics(HEIGHTS[shapely.contains_xy(one, *pixels)]) for one in circles.outlines]
    covariate = source(tmp_path, "canopy_height", canopy)
    assert_allclose(covariate.at_plots(circles), expected, atol=1e-4)
    with pytest.raises(StandmapError, match="need an area"):
        covariate.at_plots(plots(x, y))
    covariate.grid = GRID.window(slice(0, 4), slice(0, 4))
    expected = [
        metrics(HEIGHTS[30:40, 20:30]),
        [np.nan] * 23,
        metrics(HEIGHTS[50:, 50:]),
        [np.nan] * 23,
    ]
    assert_allclose(covariate.at_plots(plots(x, y)), expected, atol=1e-4)


def test_feet_become_metres_and_spikes_can_be_dropped(tmp_path, canopy):
    feet = write_raster(
        tmp_path / "feet.tif", np.nan_to_num(HEIGHTS, nan=500) / 0.3048, north_up(1), units=["ft"]
    )
    found = gridded(source(tmp_path, "canopy_height", feet, max_height=150), GRID)
    assert_allclose(found, gridded(source(tmp_path, "canopy_height", canopy), GRID), atol=1e-4)


def test_elevations_and_cells_of_one_pixel_are_refused(tmp_path, canopy):
    surface = write_raster(tmp_path / "dsm.tif", HEIGHTS + 400, north_up(1))
    with pytest.raises(StandmapError, match=r"dsm\.tif .* holds elevations"):
        source(tmp_path, "canopy_height", surface).at_plots(
            plots([WEST + 30], [NORTH - 20], radius=9)
        )
    with pytest.raises(StandmapError, match=r"too few for percentiles.*kind: raster"):
        source(tmp_path, "canopy_height", canopy).on_grid(
            grid_around(WEST, NORTH, 1, (9, 9), ALBERS), 9
        )
