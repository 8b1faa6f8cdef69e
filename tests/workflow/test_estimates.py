from dataclasses import replace
from pathlib import Path

import pytest

from standmap.config.load import parse_site
from standmap.results import Results
from standmap.workflow.estimates import core_seconds, megabytes, useful_threads
from standmap.workflow.plan import Survey
from standmap.workflow.planning import plan_run


def plan_of(plots, side, **model):
    keys = {"plots": {"path": "p.csv"}, "grid": {"resolution": 30}, "models": {"m": model}}
    survey = Survey(None, {"shape": [side, side]}, {}, {"m": []}, {}, plots)
    return plan_run(parse_site(keys, Path()), Results(Path()), survey)


def test_a_composition_fit_is_given_room_for_its_draws_in_every_cell():
    plan = plan_of(500, 300, family="composition", response="species")
    stored = 300**2 * 27 * 500 * 2 / 1e6
    assert stored < megabytes(plan, plan.jobs["fit/m"], 1) < 5 * stored


@pytest.mark.parametrize("family", ["gaussian", "hurdle", "multinomial", "linear"])
def test_more_plots_are_expected_to_take_longer(family):
    few = plan_of(200, 10, family=family, response="y")
    many = replace(few, survey=replace(few.survey, plot_count=200_000))
    outputs = 5 if family == "multinomial" else 1
    small, large = (core_seconds(plan, plan.jobs["fit/m"], outputs) for plan in (few, many))
    assert 0 < 2 * small < large


def test_covariates_of_one_layer_share_the_cores():
    layers = {"elev": [{}], "rain": [{}], "bands": [{}] * 6}
    covariates = {key: {"kind": "raster", "path": f"{key}.tif"} for key in layers}
    keys = {"plots": {"path": "p.csv"}, "grid": {"resolution": 30}, "covariates": covariates}
    survey = Survey(None, {"shape": [5000, 5000]}, layers, {}, {})
    plan = plan_run(parse_site(keys, Path()), Results(Path()), survey)
    assert [useful_threads(plan, plan.jobs[f"layers/{key}"], 9) for key in layers] == [3, 3, 6]
