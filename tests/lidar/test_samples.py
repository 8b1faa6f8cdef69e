"""Files as providers deliver them."""

import geopandas as gpd
import laspy
import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

from clouds import (
    cell_metrics,
    gridded,
    source,
    square_grid,
    write_cloud,
)
from standmap.config.inventory import PlotsConfig
from standmap.covariates.lidar.file import read_header, read_points
from standmap.covariates.lidar.ground import triangulated_ground
from standmap.errors import StandmapError
from standmap.grid import metres_per_unit
from standmap.inventory.footprints import Footprints
from standmap.inventory.plots import read_plots
from standmap.simulate.sensors import write_raster

US_FOOT = 1200 / 3937


@pytest.fixture
def samples(shared):
    return shared / "formats" / "lidar"


def grid_over(path, metres):
    file = read_header(path)
    crs = file.reference.crs
    resolution = metres / metres_per_unit(crs)
    cells = int(np.subtract(file.high, file.low)[:2].max() / resolution) + 2
    return square_grid(cells, resolution, file.low[0] - 0.503, file.low[1] - 0.503, crs)


def first_returns(cloud):
    return (np.asarray(cloud.return_number) <= 1) & (np.asarray(cloud.classification) != 7)


def scipy_heights(cloud):
    points = cloud.xyz - cloud.header.mins
    ground = points[np.isin(cloud.classification, [2, 9])]
    return points[:, 2] - LinearNDInterpolator(ground[:, :2], ground[:, 2])(points[:, :2])


def test_montmorency_plots_give_their_published_metrics(samples, tmp_path):
    folder = samples / "montmorency"
    inventory = read_plots(PlotsConfig(path=folder / "plots.shp", id="plot_id", radius=11.28))
    lidar = source(folder / "plot_laz", tmp_path, normalized=True, returns="all", min_height=0)
    footprints = inventory.footprints(inventory.crs)
    round_enough = Footprints(footprints.centres, footprints.centres.buffer(11.28, 1024))
    # The usual outline is within 2 mm of the circle, which can cost a plot one return in 2,000.
    for outlines, cover_tolerance in ((round_enough, 1e-4), (footprints, 100 / 2000)):
        table = lidar.at_plots(outlines).dropna()
        assert sorted(table.index) == sorted(path.stem for path in (folder / "plot_laz").iterdir())
        p95, cover = (inventory.numbers(name)[table.index] for name in ("zq95", "pzabove2"))
        np.testing.assert_allclose(table["canopy_p95"], p95, atol=1e-4)
        np.testing.assert_allclose(table["canopy_cover"], cover, atol=cover_tolerance)


def test_normalising_montmorency_matches_scipy(samples):
    cloud = laspy.read(samples / "montmorency" / "fm_class.laz")
    points = np.rint((cloud.xyz - cloud.header.mins) * 10_000).astype(np.int32)
    heights = points[:, 2] - triangulated_ground(points[cloud.classification == 2], points)
    assert np.isfinite(heights).all()
    assert np.mean(np.abs(heights / 10_000 - scipy_heights(cloud)) < 0.001) > 0.99


@pytest.mark.parametrize("name", ["Megaplot.laz", "montmorency/fm_norm.laz"])
def test_clouds_of_heights(samples, name):
    cloud, grid = laspy.read(samples / name), grid_over(samples / name, 20)
    expected = cell_metrics(*cloud.xyz[first_returns(cloud)].T, grid)
    values = gridded(samples / name, grid, normalized=True)
    np.testing.assert_allclose(values[:21], expected[:21], atol=1e-4)
    np.testing.assert_allclose(values[22], expected[22], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "unit", "assumed"),
    [
        ("montmorency/fm_class.laz", 1, False),
        ("Topography.laz", 1, False),
        ("autzen_trim.laz", 0.3048, True),
        ("file_with_both_wkt_and_geotiff_vlrs.las", US_FOOT, False),
    ],
)
def test_clouds_of_elevations_give_heights_in_metres(samples, name, unit, assumed):
    cloud, grid = (
        laspy.read(samples / name),
        grid_over(samples / name, 20 if unit != US_FOOT else 2),
    )
    assert metres_per_unit(grid.crs) == pytest.approx(unit, rel=1e-9)
    first = first_returns(cloud)
    expected = cell_metrics(*cloud.xyz[first, :2].T, scipy_heights(cloud)[first] * unit, grid)
    notes = []
    values = gridded(samples / name, grid, notes=notes)
    # SciPy has no value for a cell that reaches outside the hull.
    inside = np.isfinite(expected[20])
    assert inside.sum() >= 12
    assert np.mean(np.abs(values - expected)[:22, inside] < 0.01) > 0.95
    assert any("`vertical_units`" in note for note in notes) == assumed
    with pytest.raises(StandmapError, match="holds elevations"):
        gridded(samples / name, grid, normalized=True)


@pytest.mark.parametrize("name", ["autzen_trim.laz", "file_with_both_wkt_and_geotiff_vlrs.las"])
def test_geotiff_keys_alone_give_the_projection_of_the_wkt(samples, tmp_path, name):
    header = laspy.read(samples / name).header
    keys = [record for record in header.vlrs if record.record_id > 30_000]
    path = write_cloud(tmp_path / "keys.las", [1], [1], [1], None, records=keys)
    corner = gpd.GeoSeries.from_xy(*header.mins[:2, None], crs=read_header(path).reference.crs)
    moved = corner.to_crs(header.parse_crs()).get_coordinates()
    np.testing.assert_allclose(moved.iloc[0], header.mins[:2], rtol=0, atol=0.01)


def test_a_vertical_crs_nested_in_the_wkt_and_a_crs_in_an_extended_record(samples, tmp_path):
    path = samples / "1_4_w_evlr.laz"
    cloud = laspy.read(path)
    cloud.evlrs.extend(cloud.vlrs.extract("WktCoordinateSystemVlr"))
    cloud.write(tmp_path / "extended.laz")
    for one in (path, tmp_path / "extended.laz"):
        crs, z_unit = read_header(one).reference
        assert crs.name == "NAD83(HARN) / New Mexico Central (ftUS)"
        assert z_unit == US_FOOT
        # It is all ground.
        assert np.nanmax(np.abs(gridded(one, grid_over(one, 10)))) < 0.01


def test_copc_reads_as_its_points_do_and_skips_unneeded_nodes(samples, tmp_path):
    path = samples / "simple.copc.laz"
    cloud = laspy.read(path)
    fields = {name: np.asarray(cloud[name]) for name in ("classification", "return_number")}
    plain = write_cloud(tmp_path / "plain.las", *cloud.xyz.T, None, **fields)
    keys = {"crs": "local", "vertical_units": "feet", "ground_classes": [2]}
    keys["dtm"] = write_level_dtm(tmp_path / "dtm.tif", cloud)
    grid = square_grid(4, 400, *(cloud.header.mins[:2] + 300), crs=None)
    values = gridded(path, grid, **keys)
    assert np.isfinite(values).all()
    np.testing.assert_array_equal(values, gridded(plain, grid, **keys))

    file, edge = read_header(path), cloud.header.mins[0] + 500
    x = np.concatenate([part.x for part in read_points(file, 1, lambda boxes: boxes[:, 0] <= edge)])
    assert np.sum(x <= edge) == np.sum(cloud.x <= edge) > 0
    assert len(x) < len(cloud.x)
    (tmp_path / "cut.copc.laz").write_bytes(path.read_bytes()[:-200])
    with pytest.raises(StandmapError, match=r"cut.copc.laz is truncated"):
        gridded(tmp_path / "cut.copc.laz", grid, **keys)


def write_level_dtm(path, cloud):
    """The sample is too sparse to triangulate."""
    grid = square_grid(10, 1000, *(cloud.header.mins[:2] - 100), crs=None)
    write_raster(path, np.full(grid.shape, 128.0), grid, -9999)
    return path
