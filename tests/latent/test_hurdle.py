import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy import stats

from latent.cases import inventory, locations_of, wave, with_amounts
from regressions import assert_scored_alike
from standmap.cautions import Caution, Concern
from standmap.config.families.hurdle import HurdleConfig
from standmap.design.data import Locations
from standmap.errors import StandmapError
from standmap.inference.context import FitContext
from standmap.inference.parameters import summarize_parameters, unconverged
from standmap.likelihoods.distribution import quantiles_numpy
from standmap.likelihoods.registry import AMOUNTS
from standmap.models.bayesian.hurdle.fit import HurdleFit
from standmap.models.bayesian.hurdle.parts import presence_config
from standmap.models.model import fit_model
from standmap.models.storage import load_model, save_model
from standmap.posterior import linear
from standmap.posterior.prediction import Request
from standmap.posterior.quantile_table import QuantileTable
from standmap.sample import Sample
from standmap.spatial.predict.conditioning import condition_exactly

POSITIVES = ["gaussian", "gamma", "exponential", "poisson", "negative_binomial"]
PROCESSES = dict(zip(POSITIVES, ["exact", "nngp", "knots", "exact", "knots"], strict=True))


def configure(positive, **keys):
    keys = {"response": "y", "chains": 2, "samples": 100, "knots": 16, **keys}
    return HurdleConfig(positive=positive, process=PROCESSES[positive], **keys)


@cache
def fitted(positive):
    """With a map's usual draws. On 200, chance alone moves a mean by 0.1 sd for some seeds."""
    config = configure(positive, transform="sqrt" if positive == "gaussian" else None, samples=250)
    return HurdleFit.fit(config, with_amounts(inventory(250), positive), FitContext(1, draws=500))


@pytest.mark.parametrize("positive", POSITIVES)
def test_summaries_match_brute_force_simulation(positive):
    fit, places, rng = fitted(positive), locations_of(inventory(40, 3)), np.random.default_rng(0)
    means, variances = (
        np.concatenate(parts)
        for parts in zip(
            *(condition_exactly([f], places.coordinates) for f in fit.fields()), strict=True
        )
    )
    draws = np.tile(np.arange(fit.draw_count), 100)
    surfaces = means[:, draws] + np.sqrt(variances[:, draws]) * rng.standard_normal(
        (2, len(draws), 40)
    )
    for target, generator in (("plot", rng), ("mean", None)):
        simulated = fit.respond(places, surfaces, draws, generator)[:, 0]
        predictor = fit.predictor(Request(0.9, target), places)
        summary = predictor.summarize(places)
        mean, sd, *quantiles = summary.values[:, 0]
        np.testing.assert_array_less(np.abs(mean - simulated.mean(axis=0)), 0.1 * sd)
        assert np.median(sd / simulated.std(axis=0)) == pytest.approx(1, abs=0.07)
        slack = 0.02 if target == "plot" else 0.09  # the latter are quantiles of the draws
        for level, quantile in zip((0.5, 0.05, 0.95), quantiles, strict=True):
            assert (simulated < quantile).mean(axis=0).max() < level + slack
            assert (simulated <= quantile).mean(axis=0).min() > level - slack
        sampled = np.vstack([predictor.sample(places, rng)[:, 0] for _ in range(5)])
        assert np.abs((sampled.mean(axis=0) - mean) / sd).mean() < 0.06
        if target == "plot":
            presence = summary.extras["presence"]
            np.testing.assert_allclose(presence, (simulated > 0).mean(axis=0), atol=0.025)
            assert (quantiles[1][presence < 0.95] == 0).all()
            assert (quantiles[1][presence > 0.97] > 0).any()


@pytest.mark.parametrize("positive", POSITIVES)
def test_intervals_cover_new_plots(positive):
    new = with_amounts(inventory(500, seed=4), positive, seed=5)
    places, observed = locations_of(new), new.response[:, 0]
    mean, _, _, lower, upper = (
        fitted(positive).predictor(Request(), places).summarize(places).values[:, 0]
    )
    assert 0.93 < ((lower <= observed) & (observed <= upper)).mean() < 0.998
    assert np.mean((mean - observed) ** 2) < 0.85 * observed.var()


@pytest.mark.parametrize(
    ("name", "shape", "centre", "sd"),
    [
        ("gamma", 0.3, 5, 0.5),
        ("gamma", 300, -3, 0.05),
        ("exponential", 1, 2, 1.5),
        ("poisson", 1, -1, 0.8),
        ("poisson", 1, 6, 0.01),
        ("negative_binomial", 0.7, 3, 0.6),
    ],
)
def test_the_quantile_table_matches_its_twin(name, shape, centre, sd):
    distribution, rng = AMOUNTS[name], np.random.default_rng(1)
    scores = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    eta = centre + sd * scores + np.r_[rng.uniform(-1, 1, 10), -20, 15]
    levels, shapes = (
        np.array([[0.5], [0.02], [0.97]]) + rng.uniform(0, 0.01, (3, 12)),
        np.full(200, shape),
    )
    expected = quantiles_numpy(distribution, eta, shapes, levels)
    found = QuantileTable(distribution, shapes, centre).quantiles(eta, levels)
    allowed = 0.015 * (expected[2] - expected[1]) + distribution.shift
    assert (np.abs(found - expected) <= allowed).all()
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=distribution.shift)
    assert name == "gamma" or name == "exponential" or (found == found.round()).all()


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("gamma", stats.gamma(2, scale=3.5)),
        ("poisson", stats.poisson(7, loc=1)),
        ("negative_binomial", stats.nbinom(2, 2 / 9, loc=1)),
    ],
)
def test_distributions_match_scipy(name, reference):
    distribution, levels = AMOUNTS[name], np.array([[0.5], [0.01], [0.99]])
    found = quantiles_numpy(distribution, np.log([[7.0]]), np.array([2.0]), levels)
    np.testing.assert_allclose(found, reference.ppf(levels), rtol=1e-4)
    assert 7 + distribution.shift == pytest.approx(reference.mean())
    assert distribution.variance(7, 49, 2) == pytest.approx(reference.var())


@pytest.mark.parametrize("positive", ["gaussian", "negative_binomial"])
def test_a_saved_model_gives_the_same_pixels(positive, tmp_path):
    data = with_amounts(inventory(80), positive)
    table = pd.DataFrame({"y": data.response[:, 0], "elev": data.predictors[:, 0]}, data.ids)
    config = configure(positive, predictors=["elev"], samples=20)
    model = fit_model(config, Sample(table, data.coordinates), FitContext(draws=50))
    save_model(model, tmp_path / "posterior.nc")
    loaded, places = load_model(tmp_path / "posterior.nc"), locations_of(inventory(30, seed=2))
    first = model.fit.predictor(Request(), places)
    second = pickle.loads(pickle.dumps(loaded.fit.predictor(Request(), places)))
    np.testing.assert_array_equal(first.summarize(places).values, second.summarize(places).values)
    np.testing.assert_equal(dict(loaded.fit.parameters()), dict(model.fit.parameters()))
    assert {"beta[presence:elev]", "range[amount:intercept]"} < set(model.fit.parameters())
    assert second.coefficient_terms == ("presence_intercept", "amount_intercept")
    assert second.coefficients(places.coordinates).shape == (5, 2, 30)
    assert loaded.fit.criteria() == model.fit.criteria()


@pytest.mark.parametrize("positive", ["gaussian", "gamma"])
def test_a_predictor_that_is_constant_among_positive_plots_explains_presence_only(positive):
    data = with_amounts(inventory(120, varying=()), positive)
    water = np.arange(120) < 30
    data.response[water] = 0
    data = replace(data, predictors=np.c_[water, data.predictors], terms=("water", "elev"))
    fit = HurdleFit.fit(configure(positive, varying=[]), data, FitContext(draws=100))
    assert "water" in fit.warnings[0].text
    places = Locations(np.zeros((4, 2)), np.array([[0, 1.0], [1, 1], [0, 500], [0, -500]]))
    summary = fit.predictor(Request(), places).summarize(
        places.take(slice(2 if positive == "gaussian" else 4))
    )
    assert summary.extras["presence"][0] > 0.7 > 0.2 > summary.extras["presence"][1]
    assert np.isfinite(summary.values).all()


@pytest.mark.parametrize(
    ("positive", "values", "message"),
    [
        ("gamma", [0, 1, 2, -9, 3, 4], "negative at plots p3"),
        ("poisson", [0, 1, 2.5, 1, 3, 4], "not a whole number at plots p2"),
        ("gaussian", [0, 0, 0, 0, 0, 4], "positive at 1 of 6 plots"),
    ],
)
def test_bad_responses_are_refused(positive, values, message):
    data = replace(inventory(6), response=np.array(values, dtype=float)[:, None])
    with pytest.raises(StandmapError, match=message):
        HurdleFit.fit(configure(positive), data, FitContext())


@pytest.mark.parametrize(
    "keys", [{"transform": "sqrt"}, {"priors": {"tau2": (2, 1)}}, {"response": ["a", "b"]}]
)
def test_keys_that_would_be_ignored_are_refused(keys):
    with pytest.raises(ValidationError):
        configure("gamma", **keys)


def test_each_part_follows_its_own_priors():
    priors = {"decay": (0.01, 0.02), "sigma2": (500, 50), "presence": {"sigma2": (500, 2000)}}
    config = configure("gamma", priors=priors, samples=20)
    draws = HurdleFit.fit(config, with_amounts(inventory(60), "gamma"), FitContext()).parameters()
    assert draws["sigma2[amount:intercept]"].mean() == pytest.approx(0.1, rel=0.1)
    assert draws["sigma2[presence:intercept]"].mean() == pytest.approx(4, rel=0.1)
    assert 0.01 < draws["decay[presence:intercept]"].min() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("process", ["knots", "nngp"])
@pytest.mark.parametrize("positive", ["gamma", "poisson"])
def test_very_informative_amounts_converge(positive, process):
    data, rng = inventory(300), np.random.default_rng(7)
    mean = np.exp(6 + 0.5 * wave(data) + 0.3 * data.predictors[:, 0])
    amounts = AMOUNTS[positive].draw(mean, 200.0, rng) * (rng.random(300) < 0.8)
    config = HurdleConfig(response="y", positive=positive, process=process, knots=36)
    fit = HurdleFit.fit(config, replace(data, response=amounts[:, None]), FitContext(1))
    table = summarize_parameters(fit.parameters())
    assert not unconverged(table).any(), table.to_string()
    assert fit.parameters()["beta[amount:elev]"].mean() == pytest.approx(0.3, abs=0.03)


def test_a_stated_presence_prior_is_kept_even_if_it_is_the_usual_value():
    priors = {"coefficient_sd": 1, "smoothness": (1, 2), "presence": {"coefficient_sd": 2.5}}
    own = presence_config(configure("gamma", priors=priors)).priors
    assert (own.coefficient_sd, own.smoothness) == (2.5, (1, 2))


def _narrow_niche(positive, **keys):
    """Amounts of about 100 where the predictor is near 0, and a prediction well outside that."""
    data, rng = inventory(200, varying=("intercept", "elev")), np.random.default_rng(8)
    amounts = rng.gamma(2, 50, 200) * (np.abs(data.predictors[:, 0]) < 0.5)
    config = configure(positive, varying="all", samples=50, **keys)
    fit = HurdleFit.fit(config, replace(data, response=amounts[:, None]), FitContext(1, draws=100))
    places = Locations(inventory(20, seed=3).coordinates, np.full((20, 1), 2.0))
    predictor = fit.predictor(Request(), places)
    amount, levels = predictor.amount, np.full((3, 20), 0.975)
    return predictor, amount.summarize_plot(amount.mixture(places), levels)


@pytest.mark.parametrize("positive", ["gamma", "gaussian"])
@pytest.mark.parametrize("correlated", [False, True])
def test_varying_slopes_do_not_blow_up_the_mean_beyond_the_positive_plots(positive, correlated):
    predictor, summary = _narrow_niche(positive, correlated=correlated)
    assert (summary[0] < 0.5 * summary[-1]).all()
    assert not any("extreme draws" in each.text for each in predictor.warnings)


def test_a_mean_that_rests_on_extreme_draws_gets_a_warning():
    predictor, _ = _narrow_niche("gamma", priors={"sigma2": {"elev": (200, 2000)}})
    assert any("extreme draws" in each.text for each in predictor.warnings)


def test_the_coefficients_own_self_check_is_reported(monkeypatch):
    places = locations_of(inventory(10))
    predictor, real = fitted("gamma").predictor(Request(), places), linear.checked_conditioner
    monkeypatch.setattr(
        linear,
        "checked_conditioner",
        lambda *a: real(*a)._replace(warnings=(Caution(Concern.APPROXIMATION, "off"),)),
    )
    predictor.coefficients(places.coordinates)
    assert "Coefficient surfaces: off" in map(str, predictor.warnings)


@pytest.mark.parametrize("target", ["plot", "mean"])
@pytest.mark.parametrize("positive", ["gaussian", "gamma"])
def test_scoring_gives_the_same_summaries_and_draws(positive, target):
    places = locations_of(inventory(40, 3))
    assert_scored_alike(fitted(positive).predictor(Request(0.9, target), places), places)
