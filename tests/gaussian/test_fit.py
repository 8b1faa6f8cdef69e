import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from gaussian_models import configured, simple_site, training
from regressions import assert_scored_alike, exact_summaries
from standmap.design.data import Locations
from standmap.errors import StandmapError
from standmap.inference.collapsed.exact import ExactLikelihood
from standmap.inference.collapsed.nearest_neighbour import NeighbourLikelihood
from standmap.inference.context import FitContext
from standmap.models.bayesian.gaussian import GaussianFit
from standmap.posterior.prediction import Request
from standmap.spatial.predict.conditioning import condition_exactly

PROCESSES = [{"process": "exact"}, {"process": "knots", "knots": 12}, {"process": "nngp"}]


def quick_fit(data, context=None, **keys):
    config = configured(data, **{"chains": 2, "samples": 40} | keys)
    return GaussianFit.fit(config, data, context or FitContext(draws=50))


def new_places(count=40):
    return Locations(*(getattr(simple_site(count, 5), key) for key in Locations._fields))


def summarized(fit, **request):
    return fit.predictor(Request(**request), new_places()).summarize(new_places()).values


@pytest.fixture(scope="module")
def joint():
    """Two responses, one with a varying slope and a square root near zero."""
    data = simple_site(45, responses=2, varying=("intercept", "x1"), level=1.5)
    data.response[:, 0] = np.maximum(data.response[:, 0], 0) ** 2
    data.response[:, 1] = np.exp(data.response[:, 1] / 3)
    data = replace(data, terms_of={"a": ("x1",), "b": ()})
    return quick_fit(data, transform={"a": "sqrt", "b": "log"}, correlated=True, nugget="diagonal")


def test_the_non_spatial_model_has_its_closed_form():
    data = simple_site(30, varying=())
    fit = quick_fit(data, FitContext(draws=8000), priors={"tau2": [2, 1]})
    design, new = (
        np.column_stack([np.ones(len(x)), x]) for x in (data.predictors, new_places()[1])
    )
    beta, (rss,), *_ = np.linalg.lstsq(design, data.response[:, 0])
    leverage = np.sum(new @ np.linalg.inv(design.T @ design) * new, axis=1)
    law = stats.t(32, new @ beta, np.sqrt((2 + rss) / 32 * (1 + leverage)))
    expected = np.array([law.mean(), law.std(), law.median(), *law.interval(0.95)])
    assert summarized(fit)[:, 0] == pytest.approx(expected, abs=0.03 * law.std().min())
    criteria = fit.criteria()
    assert criteria["pd"] == pytest.approx(3, abs=0.3)
    deviance = -2 * stats.norm.logpdf(data.response[:, 0], design @ beta, np.sqrt(rss / 30)).sum()
    assert criteria["dic"] == pytest.approx(deviance + 6, abs=0.6)
    assert criteria["waic"] == pytest.approx(criteria["dic"], abs=1.5)
    assert criteria["g"] == pytest.approx(rss, rel=0.01)
    assert criteria["p"] == pytest.approx(32 * (2 + rss) / 30, rel=0.03)


@pytest.mark.parametrize(
    "keys", [{"process": "knots", "knots": 30}, {"process": "nngp", "neighbours": 30}]
)
def test_a_saturated_approximation_predicts_as_the_exact_process(keys):
    data, context = simple_site(30), FitContext(draws=1500)
    exact = summarized(quick_fit(data, context, samples=800))
    approximate = summarized(quick_fit(data, context, samples=800, **keys))
    assert np.abs((approximate - exact) / exact[1]).max() < 0.12


def test_the_kernel_equals_its_twin(joint):
    exact = exact_summaries(joint, new_places(), (0.5, 0.1, 0.9))
    assert np.abs((summarized(joint, level=0.8) - exact) / exact[1]).max() < 0.02


@pytest.mark.parametrize("target", ["plot", "mean"])
def test_summaries_equal_those_of_simulated_responses(joint, target):
    places, rng = new_places(), np.random.default_rng(0)
    draws = np.repeat(np.arange(joint.draw_count), 600)
    means, variances = condition_exactly(joint.fields(), places.coordinates)
    surfaces = rng.normal(means[:, draws], np.sqrt(variances[:, draws]))
    values = joint.respond(places, surfaces, draws, rng if target == "plot" else None)
    expected = np.array([values.mean(0), values.std(0), *np.quantile(values, (0.5, 0.1, 0.9), 0)])
    assert (
        np.abs((summarized(joint, target=target, level=0.8) - expected) / expected[1]).max() < 0.1
    )


def test_coefficient_surfaces_add_the_fields_to_the_fixed_part(joint):
    places = new_places()
    predictor = joint.predictor(Request(), places)
    assert predictor.coefficient_terms == ("a:intercept", "b:intercept", "a:x1")
    means, variances = condition_exactly(joint.fields(), places.coordinates)
    assert joint.regression.links[-3:].tolist() == [[0, 0, 1], [0, 1, 1], [0, 2, 1]]
    mixing = joint.regression.loadings[-3:].T
    slopes = joint.regression.beta[0, :, 1, None] + np.einsum("dj,jdp->dp", mixing, means)
    sd = np.sqrt(slopes.var(0) + np.einsum("dj,jdp->p", mixing**2, variances) / len(slopes))
    found = predictor.coefficients(places.coordinates)[:2, 2]
    assert found == pytest.approx(np.array([slopes.mean(0), sd]), abs=0.02 * sd.min())


def test_parameters_are_named(joint):
    named = joint.parameters()
    assert {"beta[a:x1]", "sigma2[a]", "tau2[b]", "range[a:x1]", "correlation[a,b]"} <= set(named)
    assert "beta[b:x1]" not in named
    assert named["range[a]"] == pytest.approx(-np.log(0.05) / named["decay[a]"])
    share = named["correlation[a,b]"] ** 2
    left = [np.exp(-named[f"decay[{name}]"] * named["range[b]"]) for name in "ab"]
    assert share * left[0] + (1 - share) * left[1] == pytest.approx(0.05)


def test_a_stored_or_pickled_fit_predicts_alike(joint):
    posterior = xr.Dataset({k: (("chain", "draw"), v) for k, v in joint.parameters().items()})
    again = GaussianFit.from_groups(None, joint.to_groups() | {"posterior": posterior})
    predictor = pickle.loads(pickle.dumps(again.predictor(Request(), new_places())))
    assert np.array_equal(predictor.summarize(new_places()).values, summarized(joint))


@pytest.mark.parametrize("keys", PROCESSES)
@pytest.mark.parametrize("name", ["exponential", "gaussian"])
def test_repeated_and_clustered_plots_and_lopsided_predictors_fit(keys, name):
    data, rng = simple_site(48), np.random.default_rng(3)
    data.coordinates[:] = np.repeat(data.coordinates[:8], 6, axis=0) + rng.normal(0, 3, (48, 2))
    data.coordinates[1:3] = data.coordinates[0] + [[0, 0], [0.001, 0]]
    predictors = np.column_stack([1e6 + data.predictors, 1e-3 * rng.normal(size=48)])
    fit = quick_fit(training(data.coordinates, predictors, data.response), correlation=name, **keys)
    assert np.mean(fit.parameters()["beta[x1]"]) == pytest.approx(1, abs=0.5)
    plots = Locations(data.coordinates, predictors)
    lower, upper = fit.predictor(Request(), plots).summarize(plots).values[3:, 0]
    assert np.mean((lower < data.response[:, 0]) & (data.response[:, 0] < upper)) > 0.9
    assert np.median(upper - lower) < 8


def test_a_missing_response_borrows_from_the_other():
    rng = np.random.default_rng(0)
    coordinates = np.repeat(rng.uniform(0, 1000, (25, 2)), 2, axis=0)
    truth = np.repeat(rng.normal(size=25), 2)
    response = truth[:, None] + 0.1 * rng.normal(size=(50, 2))
    response[:16, 1] = np.nan
    fit = quick_fit(training(coordinates, np.empty((50, 0)), response))
    gaps = Locations(coordinates[:16], np.empty((16, 0)))
    predicted = fit.predictor(Request(), gaps).summarize(gaps).values[0, 1]
    assert np.std(predicted - truth[:16]) < 0.35 * np.std(truth[:16])


def test_threads_and_an_interruption_leave_the_fit_unchanged(tmp_path, monkeypatch):
    data = simple_site(25, varying=("intercept", "x1"))
    unbroken = summarized(quick_fit(data))
    context, calls, forms = (
        FitContext(0, 50, 2, tmp_path, 0.02),
        [],
        ExactLikelihood.quadratic_forms,
    )

    def interrupted(self, covariance):
        calls.append(np.append(covariance.decay, covariance.mixing))
        if len(calls) == 600:
            raise KeyboardInterrupt
        return forms(self, covariance)

    monkeypatch.setattr(ExactLikelihood, "quadratic_forms", interrupted)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(data, context)
    assert np.array_equal(summarized(quick_fit(data, context)), unbroken)
    assert sum(np.array_equal(point, calls[0]) for point in calls) == 1


def test_a_proposal_that_is_not_positive_definite_is_rejected_and_counted(monkeypatch):
    forms = NeighbourLikelihood.quadratic_forms

    def brittle(self, covariance):
        if covariance.decay[0] > 0.001 * 100 ** stats.norm.cdf(1):
            raise np.linalg.LinAlgError
        return forms(self, covariance)

    monkeypatch.setattr(NeighbourLikelihood, "quadratic_forms", brittle)
    fit = quick_fit(simple_site(25), process="nngp", priors={"decay": [0.001, 0.1]})
    assert "proposals were rejected as not positive definite" in fit.notes[-1]
    assert fit.parameters()["decay[intercept]"].max() <= 0.001 * 100 ** stats.norm.cdf(1)


def test_auto_says_what_it_picked_and_a_huge_exact_fit_is_refused():
    assert "picked exact for 25" in quick_fit(simple_site(25)).notes[0]
    assert "picked knots, since knots is set" in quick_fit(simple_site(12), knots=200).notes[0]
    rng = np.random.default_rng(0)
    data = training(
        rng.uniform(0, 1e4, (20_000, 2)), np.empty((20_000, 0)), rng.normal(size=20_000)
    )
    with pytest.raises(StandmapError, match=r"20,000 observations.*nngp or process: knots"):
        quick_fit(data, process="exact")


@pytest.mark.parametrize(
    ("responses", "priors", "message"),
    [
        (2, {"sigma2": [2, 1]}, "Use priors.K"),
        (1, {"K": {"df": 3, "scale": 1}}, "Use priors.sigma2"),
        (2, {"K": {"df": 3, "scale": [1, 1, 1]}}, "one number or 2"),
        (2, {"tau2": {"c": [2, 1]}}, "names c"),
        (2, {"sigma2": {"a": [2, 1]}}, "a, b share a covariance"),
    ],
)
def test_a_prior_that_cannot_apply_is_refused(responses, priors, message):
    with pytest.raises(StandmapError, match=message):
        quick_fit(simple_site(20, responses=responses), priors=priors)


def test_a_constant_response_and_too_few_plots_are_refused():
    data = simple_site(20)
    with pytest.raises(StandmapError, match="'a' is constant"):
        quick_fit(replace(data, response=np.full((20, 1), 3.0)))
    with pytest.raises(StandmapError, match="3 usable plots for 2 coefficients"):
        quick_fit(simple_site(3))


@pytest.mark.parametrize("unit", [1e-14, 1e19])
def test_the_response_may_have_any_unit(unit):
    data = simple_site(25)
    scaled = summarized(quick_fit(replace(data, response=unit * data.response)))
    assert scaled / unit == pytest.approx(summarized(quick_fit(data)), abs=0.01)


def test_a_well_known_expected_square_has_its_draws_quantiles():
    rng = np.random.default_rng(0)
    predictors = rng.normal(size=(20_000, 1))
    response = np.maximum(4 + 2 * predictors[:, 0] + 2 * rng.normal(size=20_000), 0) ** 2
    data = training(rng.uniform(0, 1e3, (20_000, 2)), predictors, response, ())
    fit = quick_fit(data, FitContext(draws=1001), transform="sqrt")
    values = fit.respond(new_places(), [], np.arange(1001), None)
    expected = np.quantile(values, Request().probabilities, axis=0, method="inverted_cdf")
    assert np.abs((summarized(fit, target="mean")[2:] - expected) / values.std(0)).max() < 0.02


def test_knots_and_the_exact_process_have_like_criteria():
    """The range is far below the knots' spacing, so their correction holds most of the field."""
    data, priors = simple_site(100), {"decay": (0.01, 0.03), "sigma2": (50, 50), "tau2": (50, 12)}
    exact, knots = (quick_fit(data, priors=priors, **keys).criteria() for keys in PROCESSES[:2])
    assert knots["d"] == pytest.approx(exact["d"], rel=0.15)


def test_copied_plots_are_named_and_leave_a_nugget():
    data = simple_site(100)
    data = replace(data.take(np.r_[:100, :8]), ids=list(map(str, range(108))))
    fit = quick_fit(data)
    assert "Plots 100, 101" in fit.warnings[0].text
    assert np.median(fit.parameters()["tau2"]) > 0.005  # uniform shares let it fall to 1e-7


@pytest.mark.parametrize("transform", ["none", "sqrt", "fourth_root", "log"])
def test_scoring_conditions_once_for_the_same_summaries_and_draws(transform):
    data = simple_site(25)
    data.response[:] = np.exp(data.response / 4)
    places = Locations(data.coordinates + 7, data.predictors)
    predictor = quick_fit(data, transform=transform).predictor(Request(), places)
    assert_scored_alike(predictor, places)
