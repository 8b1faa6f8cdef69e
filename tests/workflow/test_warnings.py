"""What was left out or repaired reaches the terminal and the report."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import standmap
from small_site import (
    CRS,
    NORTH,
    SHAPE,
    TRANSFORM,
    WEST,
    elevation,
    linear,
    plan_of,
    run_here,
    write_inputs,
    write_raster,
    write_site,
)
from standmap.workflow.check import check_site
from standmap.workflow.summary import print_summary

REPAIR = "repaired outlines that cross"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Plot p07 is off the raster, p31 is on nodata, and the boundary is a bow tie."""
    folder = tmp_path_factory.mktemp("warnings")
    write_inputs(folder)
    plots = gpd.read_file(folder / "plots.shp")
    plots.loc[7, "geometry"] = shapely.Point(WEST - 200, NORTH - 200)
    plots.loc[31, "geometry"] = shapely.Point(TRANSFORM @ (3.5, 3.5))
    plots.to_file(folder / "plots.shp")
    elev = elevation(*np.indices(SHAPE))
    elev[:7, :7] = -9999
    write_raster(folder / "elev.tif", elev)
    corners = np.array([[50, -50], [1350, -850], [1350, -50], [50, -850]])
    bow_tie = shapely.Polygon(corners + np.array([WEST, NORTH]))
    gpd.GeoDataFrame(geometry=[bow_tie], crs=CRS).to_file(folder / "bow.gpkg")
    return write_site(
        folder,
        grid={"like": "elev.tif", "boundary": "bow.gpkg"},
        covariates={"elev": {"kind": "raster", "path": "elev.tif"}},
        models={"good": linear("elev")},
        validation=None,
        report=True,
    )


def assert_all_is_said(text):
    text = " ".join(text.split())
    assert "2 plots" in text and "p07, p31" in text and REPAIR in text


def test_a_run_prints_and_reports_them(site, capsys):
    out = site.parent / "out"
    run_here(site, out)
    capsys.readouterr()
    assert print_summary(plan_of(site, out))
    assert_all_is_said(capsys.readouterr().out)
    assert_all_is_said((out / "report.html").read_text(encoding="utf-8"))


def test_check_prints_them(site, capsys):
    assert check_site(site, 1)
    assert_all_is_said(capsys.readouterr().out)


def test_python_warns_of_a_repaired_boundary(site):
    model = standmap.fit(gpd.read_file(site.parent / "plots.shp"), **linear())
    with pytest.warns(UserWarning, match=REPAIR):
        model.predict(grid={"resolution": 100, "boundary": site.parent / "bow.gpkg"})
