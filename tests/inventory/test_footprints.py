import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import CRS, Geod

from standmap.config.inventory import PlotsConfig
from standmap.errors import StandmapError
from standmap.inventory.plots import read_plots

PLOT = "plot,lon,lat,r\na,-121,48,5\n"
EARTH = Geod(ellps="GRS80")
# UTM far from its meridian, Albers, Web Mercator and US survey feet.
SYSTEMS = [CRS(code) for code in (26911, 5070, 3857, 2285)]


def from_plot(geometry, crs):
    """The true azimuth and distance from the plot to each vertex."""
    x, y = gpd.GeoSeries(geometry, crs=crs).to_crs(4269).get_coordinates().to_numpy().T
    azimuths, _, distances = EARTH.inv(np.full_like(x, -121), np.full_like(x, 48), x, y)
    return azimuths % 360, distances


@pytest.mark.parametrize("crs", SYSTEMS, ids=lambda crs: crs.name)
def test_a_circle_is_true_metres_in_any_crs(read_text, crs):
    outlines = read_text(PLOT, crs="EPSG:4269", radius=11.28).footprints(crs).outlines
    np.testing.assert_allclose(from_plot(outlines, crs)[1], 11.28, atol=0.003)
    area, _ = EARTH.geometry_area_perimeter(outlines.to_crs(4269)["a"])
    assert area == pytest.approx(np.pi * 11.28**2, rel=2e-5)


@pytest.mark.parametrize("crs", SYSTEMS, ids=lambda crs: crs.name)
def test_fia_subplots_lie_on_true_azimuths(read_text, crs):
    outlines = read_text(PLOT, crs="EPSG:4269", footprint="fia").footprints(crs).outlines
    azimuths, distances = from_plot(shapely.centroid(outlines["a"].geoms), crs)
    np.testing.assert_allclose(distances, [0, 36.576, 36.576, 36.576], atol=0.002)
    np.testing.assert_allclose((azimuths[1:] + 1) % 360, [1, 121, 241], atol=0.01)
    area, _ = EARTH.geometry_area_perimeter(outlines.to_crs(4269)["a"])
    assert area == pytest.approx(672.45, abs=0.02)


def test_radii_may_be_a_column_and_zero_is_the_centre(read_text):
    text = "plot,x,y,r\na,0,0,5\nb,90,0,2\n"
    outlines = read_text(text, radius="r").footprints(None).outlines
    assert outlines.area.to_dict() == pytest.approx({"a": 25 * np.pi, "b": 4 * np.pi})
    assert read_text(text, radius=0).footprints(None).outlines is None
    with pytest.raises(StandmapError, match=r"\(id b\) has a radius of nan"):
        read_text(text.replace(",2", ","), radius="r")


@pytest.fixture
def read_shapes(tmp_path):
    def read(*shapes, **keys):
        gpd.GeoSeries(list(shapes), crs=26919).translate(5e5, 5e6).to_file(tmp_path / "a.gpkg")
        return read_plots(PlotsConfig(path=tmp_path / "a.gpkg", **keys)).footprints(CRS(26919))

    return read


def test_a_polygon_is_its_own_footprint_unless_a_radius_is_given(read_shapes):
    square = shapely.box(0, 0, 20, 20)
    own = read_shapes(square)
    assert (own.outlines.area["1"], own.centres.x["1"]) == (400, 500_010)
    assert read_shapes(square, radius=0).outlines is None
    assert read_shapes(square, radius=5).outlines.area["1"] == pytest.approx(25 * np.pi * 0.9996**2)


def test_overlapping_subplots_count_their_ground_once(read_shapes):
    outline = read_shapes(shapely.MultiPoint([(0, 0), (5, 0)]), radius=5).outlines["1"]
    lens = 25 * (2 * np.pi / 3 - np.sqrt(3) / 2)
    assert outline.is_valid
    assert outline.area == pytest.approx(50 * np.pi - lens, rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "message"),
    [(shapely.LineString([(0, 0), (5, 5)]), "is a line"), (shapely.Point(9, 9), "not a polygon")],
)
def test_a_shape_with_no_area_among_polygons_is_refused(read_shapes, shape, message):
    with pytest.raises(StandmapError, match=rf"\(id 2\).*{message}"):
        read_shapes(shapely.box(0, 0, 20, 20), shape)
