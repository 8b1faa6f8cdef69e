"""Fits of simulated plots against PyMC's and statsmodels' answers, which make_answers.py stored.

Draws are compared by their median and their 95% interval, on a scale where they are about normal.
With 1,000 effective draws on each side, medians differ with a standard error of 0.056 sd, and
widths of 4.3%. The limits lie 3.5 of those away, and still catch 0.3 sd or 20%.
"""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import standmap

FOLDER = Path(__file__).parent
QUANTILES = ["lower", "median", "upper"]
MOST_SHIFT, MOST_WIDTH_ERROR = 0.2, 0.15
PROCESS = {"decay": (0.002, 0.012), "sigma2": (4, 1.5)}
LINKED = PROCESS | {"coefficient_sd": 1.0}
EXACT = {"process": "exact", "correlation": "exponential", "chains": 2, "draws": 2000}
GAUSSIAN = EXACT | {"response": "height", "transform": "none", "priors": PROCESS | {"tau2": (3, 1)}}
HURDLE = EXACT | {"family": "hurdle", "response": "biomass", "samples": 1500}
# Name: (keys, what is predicted, the scale on which predictions are compared).
MODELS = {
    "varying intercept": (GAUSSIAN | {"varying": ["intercept"], "samples": 2000}, "plot", np.array),
    "varying slope": (GAUSSIAN | {"varying": "all", "samples": 2000}, "plot", np.array),
    "spatial hurdle": (
        HURDLE
        | {"positive": "exponential", "varying": ["intercept"]}
        | {"priors": LINKED | {"presence": LINKED}},
        "mean",
        np.log,
    ),
    "gamma hurdle": (
        HURDLE | {"positive": "gamma", "varying": [], "priors": {"coefficient_sd": 1.0}},
        "mean",
        np.log,
    ),
    "multinomial": (
        EXACT
        | {"family": "multinomial", "response": "type", "baseline": "fir", "samples": 1500}
        | {"varying": ["intercept"], "priors": LINKED},
        "mean",
        logit,
    ),
}


def both_answers(name, keys, target):
    """Ours and theirs, with a row for each quantity that they have."""
    table = pd.read_csv(FOLDER / "plots.csv", index_col="id")
    places = gpd.points_from_xy(table.pop("x"), table.pop("y"))
    plots = gpd.GeoDataFrame(table, geometry=places)
    model = standmap.fit(plots[~plots["new"]], predictors=["elev"], standardize=False, **keys)
    predicted = model.predict_points(plots[plots["new"]], target=target)
    predicted.index = predicted["response"] + " at " + predicted["id"].astype(str)
    parameters = model.parameters[["q025", "q50", "q975"]].set_axis(QUANTILES, axis=1)
    theirs = pd.read_csv(FOLDER / "answers.csv", index_col=["model", "quantity"]).loc[name]
    return pd.concat([parameters, predicted[QUANTILES]]).loc[theirs.index], theirs[QUANTILES]


def disagreements(ours, theirs, scale):
    """Each quantity's shift in their sd, and relative error in width."""
    found = {}
    for name in theirs.index:
        rescale = scale if " at " in name else np.array if name.startswith("beta") else np.log
        (low, middle, high), true = (rescale(each.loc[name].to_numpy()) for each in (ours, theirs))
        found[name] = 3.92 * (middle - true[1]) / np.ptp(true), (high - low) / np.ptp(true) - 1
    return pd.DataFrame(found, index=["shift", "width"]).T


@pytest.mark.parametrize(
    ("name", "more"), [*((name, {}) for name in MODELS), ("varying slope", {"samples": None})]
)
def test_posteriors_agree_with_pymc(name, more):
    """With `samples` the varying slope is drawn by Metropolis, and without by importance."""
    keys, target, scale = MODELS[name]
    found = disagreements(*both_answers(name, keys | more, target), scale)
    print(found.abs().max().round(3).to_dict())
    assert (found.abs() < [MOST_SHIFT, MOST_WIDTH_ERROR]).all(axis=None), found.to_string()


def test_least_squares_agrees_with_statsmodels():
    keys = {"family": "linear", "response": "height", "transform": "none"}
    ours, theirs = both_answers("least squares", keys, "plot")
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
