"""On real sites, each checked approximation agrees with a long run of Metropolis-Hastings."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import yaml

import standmap
from agreement import assert_same_parameters
from standmap.inference.collapsed import sampling


def bartlett(data, **more):
    keys = yaml.safe_load((data / "reference/bartlett.yaml").read_text())["models"]["svc"]
    table = pd.read_csv(data / "reference/bartlett_train.csv")
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y)), keys | more


def bartlett_by_default(data):
    return bartlett(data, priors={})


def washington(data):
    plots = gpd.read_file(data / "sites/washington/plots.shp").query("agb > 0")
    cover = {"kind": "raster", "path": data / "sites/washington/tcc_5km_2016_2025.tif", "band": 5}
    keys = {"response": "agb", "transform": "sqrt", "predictors": ["cover"], "varying": "all"}
    return plots, keys | {"covariates": {"cover": cover}}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("site", "method"),
    [(bartlett, "importance"), (bartlett_by_default, "importance"), (washington, "spline")],
)
def test_means_are_within_a_tenth_of_an_sd_and_sds_within_a_tenth(
    site, method, shared, monkeypatch
):
    plots, keys = site(shared)
    fast = standmap.fit(plots, **keys)
    monkeypatch.setattr(sampling, "sample_by_surrogate", lambda *_: None)
    # With 2,500 samples the reference's own sd of Bartlett's log nugget ranges from 0.57 to 0.67
    # over six seeds, which is most of the tolerance. With 20,000 it is 0.63.
    exact = standmap.fit(plots, **keys, samples=10_000)
    assert method in " ".join(fast.notes)
    assert "Metropolis" in " ".join(exact.notes)
    assert_same_parameters(fast, exact)


@pytest.mark.slow
@pytest.mark.parametrize("samples", [None, 5000])
def test_a_nugget_that_may_vanish_keeps_its_tail(samples, shared):
    """Shares are uniform, and the likelihood is level near no nugget: so is the posterior."""
    plots, keys = bartlett_by_default(shared)
    fits = (standmap.fit(plots, **keys, samples=samples, seed=seed) for seed in range(4))
    nuggets = np.concatenate([fit._model.fit.parameters()["tau2"].ravel() for fit in fits])
    lower = np.quantile(nuggets, 0.025)
    assert np.mean(nuggets < 0.4 * lower) == pytest.approx(0.01, rel=0.4)
