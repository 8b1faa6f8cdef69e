import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

from latent.cases import in_turn, inventory, locations_of, with_classes
from regressions import assert_scored_alike, eta_moments
from standmap.config.families.multinomial import MultinomialConfig
from standmap.design.data import Locations
from standmap.errors import StandmapError
from standmap.inference.checkpoint import Checkpoint
from standmap.inference.context import FitContext
from standmap.inference.latent import chain, fitting, recording, sampler
from standmap.inference.latent.chain import Chain
from standmap.models.bayesian.multinomial import MultinomialFit
from standmap.posterior.prediction import Request
from standmap.posterior.probabilities import plan_ranking, summarize_classes_numpy
from standmap.spatial.predict.conditioning import condition_exactly
from standmap.spatial.process import exact

NEW = inventory(75, seed=9)
BOTH = ("intercept", "elev")


def fit(data, context=None, **keys):
    config = MultinomialConfig(response="y", **{"chains": 2, "samples": 50, **keys})
    return MultinomialFit.fit(config, data, context or FitContext(1, draws=100))


def summarize(fitted, places=None):
    places = places or locations_of(NEW)
    return fitted.predictor(Request(), places).summarize(places)


@pytest.fixture
def short_warm_up(monkeypatch):
    monkeypatch.setattr(sampler, "PILOT_WINDOWS", (5, 10))
    monkeypatch.setattr(sampler, "WARM_UP", 8)
    monkeypatch.setattr(chain, "WARM_UP", 8)


@pytest.fixture(scope="module")
def varying():
    data = with_classes(inventory(400, varying=BOTH))[0]
    return fit(data, knots=20, correlated=True)


def test_two_classes_match_quadrature():
    data = inventory(30, varying=())
    x = data.predictors[:, 0]
    present = np.random.default_rng(1).random(30) < expit(2 * x - 2)
    data = replace(data, response=np.column_stack([~present, present]) * 1.0, outputs=("no", "yes"))
    draws = fit(data, samples=800, baseline="no").parameters()
    level, slope = np.mgrid[-8:4:200j, -3:9:200j].reshape(2, -1, 1)
    eta = level + slope * (x - x.mean()) / x.std()
    weights = np.where(present, expit(eta), expit(-eta)).prod(axis=1)
    weights *= np.exp(-((level / 5) ** 2 + (slope / 2.5) ** 2) / 2)[:, 0]
    for term, values in (
        ("intercept", level - slope * x.mean() / x.std()),
        ("elev", slope / x.std()),
    ):
        mean = np.average(values[:, 0], weights=weights)
        sd = np.average((values[:, 0] - mean) ** 2, weights=weights) ** 0.5
        assert draws[f"beta[yes:{term}]"].mean() == pytest.approx(mean, abs=0.12 * sd)
        assert draws[f"beta[yes:{term}]"].std() == pytest.approx(sd, rel=0.1)


def test_the_map_finds_the_true_probabilities(varying):
    truth, summary = with_classes(NEW)[1].T, summarize(varying)
    mean, _, median, lower, upper = summary.values
    assert np.abs(mean - truth).mean() < 0.4 * np.abs(truth - truth.mean(1, keepdims=True)).mean()
    assert ((lower < truth) & (truth < upper)).mean() > 0.9
    assert ((lower <= median) & (median <= upper)).all()
    np.testing.assert_allclose(mean.sum(axis=0), 1, atol=1e-12)
    np.testing.assert_array_equal(summary.extras["class"], mean.argmax(axis=0))
    np.testing.assert_allclose(summary.extras["entropy"], -(mean * np.log(mean)).sum(axis=0))


def test_the_kernels_match_their_twins(varying):
    places = locations_of(NEW)
    predictor = varying.predictor(Request(0.9), places)
    linear = predictor.linear
    fields = linear.conditioner.at(places.coordinates)
    moments = eta_moments(varying.regression, places, fields)
    np.testing.assert_allclose(linear.moments(places), moments, atol=1e-4, rtol=1e-5)
    expected = summarize_classes_numpy(*moments, predictor.scores, (0.5, 0.05, 0.95))
    np.testing.assert_allclose(
        predictor.summarize(places).values, expected[:, predictor.order], atol=1e-5
    )


@pytest.mark.parametrize("draws", [1, 2, 3, 37, 64, 500])
def test_the_sorting_network_ranks_any_number_of_draws(draws):
    ranking, values = (
        plan_ranking(draws, (0.5, 0.025, 0.975)),
        np.random.default_rng(0).random((draws, 50)),
    )
    expected = np.sort(values, axis=0)
    for low, high in ranking.exchanges:
        values[[low, high]] = np.sort(values[[low, high]], axis=0)
    ranks = np.r_[np.floor(ranking.positions), np.ceil(ranking.positions)].astype(int)
    np.testing.assert_array_equal(values[ranks], expected[ranks])


def test_summaries_match_brute_force_composition_sampling(varying):
    places, rng = locations_of(NEW), np.random.default_rng(2)
    means, variances = condition_exactly(varying.fields(), places.coordinates)
    draws = np.tile(np.arange(100), 30)
    surfaces = means[:, draws] + np.sqrt(variances[:, draws]) * rng.standard_normal((4, 3000, 75))
    shares = varying.respond(places, surfaces, draws, None)
    predictor = varying.predictor(Request(), places)
    mean, sd, _, lower, upper = predictor.summarize(places).values
    # A hundred draws have a Monte Carlo error of 0.1 sd, and of 0.3 sd at an interval's end.
    assert np.abs((mean - shares.mean(axis=0)) / sd).mean() < 0.1
    assert (sd / shares.std(axis=0)).mean() == pytest.approx(1, abs=0.1)
    assert ((lower < shares) & (shares < upper)).mean() == pytest.approx(0.94, abs=0.025)
    assert np.abs((predictor.sample(places, rng).mean(axis=0) - mean) / sd).mean() < 0.15
    chosen = varying.respond(places, surfaces, draws, rng)
    assert (chosen.sum(axis=1) == 1).all()
    np.testing.assert_allclose(chosen.mean(axis=0), shares.mean(axis=0), atol=0.04)


def test_coefficient_surfaces_are_the_change_in_log_odds(varying):
    places = locations_of(NEW)
    predictor = varying.predictor(Request(), places)
    at = [
        predictor.linear.moments(Locations(places[0], np.full((75, 1), x)))[0].mean(1)
        for x in (0, 1)
    ]
    expected = np.stack([at[0], at[1] - at[0]], axis=1).reshape(4, 75)
    np.testing.assert_allclose(predictor.coefficients(places.coordinates)[0], expected, atol=1e-3)
    assert predictor.coefficient_terms[:2] == ("Cedar/juniper_intercept", "Cedar/juniper_elev")


def test_a_map_has_no_speckle(varying):
    line = Locations(
        np.column_stack([np.linspace(400, 401, 70), np.full(70, 500)]), np.zeros((70, 1))
    )
    assert np.abs(np.diff(summarize(varying, line).values, axis=2)).max() < 1e-3


@pytest.mark.parametrize("keys", [{"process": "hexagons"}, {"process": "nngp"}, {"varying": []}])
def test_a_saved_fit_gives_the_same_pixels(keys, tmp_path, short_warm_up):
    fitted = fit(
        with_classes(inventory(60, varying=keys.get("varying", BOTH)))[0], samples=20, **keys
    )
    xr.DataTree.from_dict(fitted.to_groups()).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    groups = xr.load_datatree(tmp_path / "fit.nc").children
    posterior = xr.Dataset({k: (("chain", "draw"), v) for k, v in fitted.parameters().items()})
    saved = {name: group.to_dataset() for name, group in groups.items()}
    loaded = MultinomialFit.from_groups(None, saved | {"posterior": posterior})
    predictor = pickle.loads(pickle.dumps(loaded.predictor(Request(), locations_of(NEW))))
    np.testing.assert_array_equal(
        predictor.summarize(locations_of(NEW)).values, summarize(fitted).values
    )
    np.testing.assert_equal(loaded.parameters(), fitted.parameters())
    assert loaded.criteria() == fitted.criteria()
    assert summarize(loaded, locations_of(NEW).take(slice(0))).values.shape == (5, 3, 0)


def test_hexagons_without_plots_have_the_prior_and_one_value_each(short_warm_up):
    fitted = fit(with_classes(inventory(150))[0], process="hexagons", hexagon_width=300)
    places = Locations(
        np.array([[450.0, 260], [460, 250], [9000, 0], [9010, 9], [9300, 0]]), np.zeros((5, 1))
    )
    means, variances = fitted.predictor(Request(), places).linear.moments(places)
    assert not variances[..., :2].any()
    assert variances[..., 2:].all()
    eta = fitted.regression.eta(places, [], np.arange(100))
    np.testing.assert_allclose(eta[..., :2].swapaxes(0, 1), means[..., :2], atol=1e-5)
    np.testing.assert_array_equal(eta[..., 2], eta[..., 3])
    assert (eta[..., 2] != eta[..., 4]).all()
    alone = fitted.regression.eta(places.take([4]), [], np.array([7]))
    np.testing.assert_allclose(alone[0, :, 0], eta[7, :, 4])
    assert not fitted.fields()


def test_rare_and_separated_classes_stay_finite():
    data = inventory(80)
    labels = (data.predictors[:, 0] > 0.5).astype(int)
    labels[data.predictors.argmin()] = 2
    fitted = fit(replace(data, response=np.eye(3)[labels], outputs=("low", "high", "lone")))
    assert (
        max(np.abs(draws).max() for name, draws in fitted.parameters().items() if "beta" in name)
        < 25
    )
    assert "lone" in fitted.warnings[0].text
    summary = summarize(fitted, Locations(data.coordinates[:3], np.array([[-0.3], [2], [1e4]])))
    assert np.isfinite(summary.values).all()
    assert summary.extras["class"].tolist() == [0, 1, 1]


@pytest.mark.parametrize("process", ["exact", "knots", "nngp"])
@pytest.mark.parametrize("correlation", ["exponential", "gaussian"])
def test_duplicated_and_clustered_plots_fit(process, correlation, short_warm_up):
    data = inventory(60)
    data.coordinates[20:40], data.coordinates[40:] = (
        data.coordinates[:20],
        data.coordinates[:20] + 1e-3,
    )
    fitted = fit(
        with_classes(data)[0], process=process, correlation=correlation, knots=12, samples=20
    )
    assert all(np.ptp(draws) > 0 for draws in fitted.parameters().values())
    assert np.isfinite(summarize(fitted).values).all()


@in_turn()
def test_proposals_that_are_not_positive_definite_are_rejected_and_counted(
    monkeypatch, short_warm_up
):
    real = exact.correlation_matrix

    def spoilt(name, first, second, decay, smoothness):
        return real(name, first, second, decay, smoothness) * (1 if decay > 0.01 else -1)

    monkeypatch.setattr(exact, "correlation_matrix", spoilt)
    fitted = fit(with_classes(inventory(40))[0], priors={"decay": (0.001, 0.02)})
    assert min(v.min() for name, v in fitted.parameters().items() if "decay" in name) > 0.01
    assert "rejected as not positive definite" in fitted.notes[-1]


def test_the_units_of_a_predictor_do_not_matter(short_warm_up):
    data = with_classes(inventory(80))[0]
    places, moved = locations_of(data), replace(data, predictors=1e6 + 1e-3 * data.predictors)
    first, second = fit(data, samples=150), fit(moved, samples=150)
    assert (
        np.abs(
            summarize(first, places).values[0] - summarize(second, locations_of(moved)).values[0]
        ).mean()
        < 0.03
    )
    slopes = [fitted.parameters()["beta[aspen:elev]"].mean() for fitted in (first, second)]
    assert slopes[1] == pytest.approx(1e3 * slopes[0], rel=0.2)


@pytest.mark.parametrize("stop_after", [12, 40, 75, 100])
@in_turn()
def test_an_interrupted_fit_ends_as_an_unbroken_one(
    stop_after, tmp_path, monkeypatch, short_warm_up
):
    monkeypatch.setattr(recording, "LENGTHS", (12, 20))
    monkeypatch.setattr(sampler, "_THREADED_PLOTS", 0)
    data, keys = with_classes(inventory(40, varying=BOTH))[0], {"knots": 6, "samples": 36}
    unbroken = fit(data, FitContext(1, draws=12, threads=2), **keys)
    sweep, calls = Chain.sweep, []

    def interrupted(*arguments, **options):
        calls.append(None)
        if len(calls) == stop_after:
            raise KeyboardInterrupt
        sweep(*arguments, **options)

    monkeypatch.setattr(Chain, "sweep", interrupted)
    monkeypatch.setattr(Checkpoint, "due", lambda _: len(calls) % 5 == 0)
    context = FitContext(1, draws=12, checkpoints=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        fit(data, context, **keys)
    resumed = fit(data, context, **keys)
    assert len(calls) < 15 + 2 * 44 + 12
    np.testing.assert_equal(resumed.parameters(), unbroken.parameters())
    xr.testing.assert_identical(
        *(xr.DataTree.from_dict(f.to_groups()) for f in (resumed, unbroken))
    )


@pytest.mark.parametrize(
    ("plots", "keys", "message"),
    [
        (20_000, {"process": "exact"}, "nngp or process: knots"),
        (30, {"baseline": "oak"}, "Cedar/juniper, aspen, fir"),
        (30, {"priors": {"K": {"df": 3, "scale": 1}}}, "correlated: true"),
        (30, {"correlated": True, "priors": {"sigma2": (2, 1)}}, "priors.K in place"),
        (30, {"correlated": True, "priors": {"K": {"df": 1, "scale": 1}}}, "above 1"),
        (
            30,
            {"correlated": True, "priors": {"K": {"df": 3, "scale": [1, 1, 1]}}},
            "one number or 2",
        ),
    ],
)
def test_refusals(plots, keys, message):
    with pytest.raises(StandmapError, match=message):
        fit(with_classes(inventory(plots, varying=BOTH))[0], **keys)


def test_one_class_is_refused():
    with pytest.raises(StandmapError, match="Every plot has the class 'y'"):
        fit(replace(inventory(20), response=np.ones((20, 1))))


def test_a_varying_slope_may_have_huge_units(short_warm_up):
    data = with_classes(inventory(60, varying=BOTH))[0]
    data = replace(data, predictors=1e10 * data.predictors)
    fitted = fit(data, knots=8)
    variances = 1e20 * fitted.parameters()["sigma2[aspen:elev]"]
    assert 0.05 < np.quantile(variances, 0.1) < np.quantile(variances, 0.9) < 5
    assert np.isfinite(summarize(fitted, locations_of(data)).values).all()


def test_thinned_fields_stay_paired_with_their_parameters(monkeypatch, short_warm_up):
    seen, data = [], with_classes(inventory(40, varying=BOTH))[0]
    real = fitting._log_likelihoods
    monkeypatch.setattr(
        fitting, "_log_likelihoods", lambda *given: seen.append(given[1]) or real(*given)
    )
    fitted = fit(data, FitContext(1, draws=9), process="exact", correlated=True)
    surfaces = [field.values for field in fitted.fields()]
    found = fitted.regression.eta(locations_of(data), surfaces, np.arange(9))
    np.testing.assert_allclose(found, seen[0], atol=1e-4)


def test_draws_count_towards_the_memory_refusal():
    with pytest.raises(StandmapError, match=r"maps\.draws"):
        fit(with_classes(inventory(100))[0], FitContext(draws=10**10))


def test_scoring_gives_the_same_summaries_and_draws(varying):
    places = locations_of(NEW)
    assert_scored_alike(varying.predictor(Request(), places), places)
