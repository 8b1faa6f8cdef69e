"""Simulation-based calibration of each sampler, and each against the others."""

import numpy as np
import pytest
from scipy import stats

from calibration import POWERFUL, Calibration, assert_calibrated
from gaussian_models import configured, dense_covariance, large_site, simple_site, training
from standmap.design.data import Locations
from standmap.inference.checkpoint import Checkpoint
from standmap.inference.collapsed import laplace
from standmap.inference.collapsed.layout import Covariance, Layout, Observations
from standmap.inference.collapsed.metropolis import sample_by_metropolis
from standmap.inference.collapsed.posterior import Collapsed
from standmap.inference.collapsed.prior import build_prior
from standmap.inference.collapsed.processes import likelihood_for
from standmap.inference.collapsed.quadrature import (
    sample_by_quadrature,
    tridiagonal_forms,
    tridiagonal_forms_numpy,
)
from standmap.inference.collapsed.surrogate import sample_by_surrogate
from standmap.inference.context import FitContext
from standmap.models.bayesian.gaussian import GaussianFit
from standmap.posterior.prediction import Request
from standmap.spatial.process.exact import ExactProcess
from standmap.spatial.process.nngp import NeighbourProcess

DECAY, SMOOTHNESS = (0.002, 0.02), (0.3, 2.0)
SINGLE, MATRIX = (3, 2), {"df": 6, "scale": 3}
BOTH = ("intercept", "x1")
# Responses, varying terms, and other keys.
MODELS = {
    "closed form": (1, (), {}),
    "quadrature": (1, ("intercept",), {}),
    "varying slope": (1, BOTH, {}),
    "importance sampling": (1, BOTH, {"samples": None}),
    "matern": (1, ("intercept",), {"correlation": "matern"}),
    "correlated on knots": (1, BOTH, {"correlated": True, "process": "knots"}),
    "two responses, non-spatial": (2, (), {}),
    "two responses on neighbours": (2, ("intercept",), {"process": "nngp", "neighbours": 12}),
}


def draw_matrix(size, joint, rng):
    if joint:
        return stats.invwishart.rvs(MATRIX["df"], MATRIX["scale"] * np.eye(size), random_state=rng)
    return np.diag(SINGLE[1] / rng.gamma(SINGLE[0], size=size))


def add_replicate(calibration, model, seed, plots=36):
    """Returns the fit's notes. Under a flat prior, any true coefficients are calibrated."""
    responses, varying, keys = MODELS[model]
    rng = np.random.default_rng([seed, len(model)])
    places = Locations(rng.uniform(0, 1000, (plots + 1, 2)), rng.normal(size=(plots + 1, 1)))
    knots = rng.uniform(0, 1000, (9, 2)) if keys.get("process") == "knots" else None
    data = training(*places.take(slice(plots)), np.zeros((plots, responses)), varying, knots=knots)
    layout = Layout.of(data, keys.get("correlated", False))
    fields, joint = len(layout.varying), responses > 1 or "correlated" in keys
    among, nugget = (
        draw_matrix(fields, joint and fields, rng),
        draw_matrix(responses, responses > 1, rng),
    )
    shape = rng.uniform(*DECAY, fields), rng.uniform(*SMOOTHNESS, fields)
    truth = Covariance(*shape, np.linalg.cholesky(among), nugget)
    design, name = (
        layout.spread(layout.varying, places.predictors),
        keys.get("correlation", "exponential"),
    )
    root = np.linalg.cholesky(dense_covariance(name, places.coordinates, design, truth, knots))
    values = 1 + 2 * places.predictors + (root @ rng.normal(size=len(root))).reshape(-1, responses)
    data.response[:] = values[:plots]
    data.response[:5, 1:] = np.nan
    priors = {"decay": DECAY, "smoothness": SMOOTHNESS}
    priors |= {"Psi": MATRIX} if responses > 1 else {"tau2": SINGLE}
    priors |= {"K": MATRIX} if joint and fields else {"sigma2": SINGLE}
    config = configured(data, priors=priors, chains=2, **{"samples": 200} | keys)
    fit = GaussianFit.fit(config, data, FitContext(seed, draws=40))

    known = {f"beta[{layout.label(r, t)}]": 1 + t for r, t in layout.fixed}
    known |= {"tau2": nugget[0, 0], "tau2[b]": nugget[-1, -1], "Psi[a,b]": nugget[0, -1]}
    for index, label in enumerate(layout.field_names):
        known |= {f"sigma2[{label}]": among[index, index], f"decay[{label}]": shape[0][index]}
        known |= {f"smoothness[{label}]": shape[1][index]}
        known |= {f"K[{layout.field_names[0]},{label}]": among[0, index]}
    drawn = fit.parameters()
    for key in known:
        if key in drawn:
            calibration.add(key, known[key], drawn[key][:, ::8], rng)
    new = places.take(slice(plots, None))
    predicted = fit.predictor(Request(), new).sample(new, rng)
    calibration.add("new plot", values[-1, -1], predicted[:, -1], rng)
    return fit.notes


def calibration_of(model, replicates):
    calibration = Calibration()
    notes = [" ".join(add_replicate(calibration, model, seed)) for seed in range(replicates)]
    sampler = (
        model
        if model in ("closed form", "quadrature", "importance sampling")
        else "Metropolis-Hastings"
    )
    assert np.mean([sampler in each for each in notes]) > 0.95
    return calibration


@pytest.mark.parametrize(("model", "replicates"), [("closed form", 200), ("quadrature", 50)])
def test_the_sampler_has_no_gross_fault(model, replicates):
    assert_calibrated(calibration_of(model, replicates).ranks)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_sampler_is_calibrated(model):
    # The closed form has only four quantities to expose a fault, and is cheap.
    calibration_of(model, POWERFUL * (2 if model == "closed form" else 1)).check()


def collapsed(data, process=ExactProcess, *more, **keys):
    layout = Layout.of(data, False)
    observations = Observations.of(layout, data, data.response)
    prior = build_prior(configured(data, **keys), layout, observations)
    likelihood = likelihood_for(observations, process(data.coordinates, "exponential", *more))
    return Collapsed(likelihood, prior, Checkpoint(None))


def assert_same_law(first, second):
    for ours, theirs in zip(
        *(np.dstack(d).transpose(2, 0, 1) for d in (first, second)), strict=True
    ):
        assert stats.ks_2samp(ours.ravel(), theirs.ravel()).statistic < 0.05


def test_the_quadratures_kernel_equals_its_twin():
    rng = np.random.default_rng(0)
    given = (
        rng.uniform(2, 3, 9),
        rng.uniform(-1, 1, 8),
        rng.normal(size=(9, 3)),
        *rng.random((2, 5)),
    )
    for found, plain in zip(
        tridiagonal_forms(*given), tridiagonal_forms_numpy(*given), strict=True
    ):
        np.testing.assert_allclose(found, plain, atol=1e-10)


def test_many_points_at_once_are_evaluated_as_each_alone():
    together, alone = (collapsed(simple_site(30)) for _ in range(2))
    rng = np.random.default_rng(0)
    points, noises = rng.normal(size=(9, 2)), together.noise(rng, 9)
    found = together.evaluate_all(points, noises, FitContext(threads=2).map)
    np.testing.assert_allclose(found, list(map(alone.evaluate, points, noises)))
    points[3, 1] = 900  # which overflows
    found = together.evaluate_all(points, noises)
    assert np.isfinite(found[:, 0]).tolist() == [index != 3 for index in range(9)]


def test_the_chain_and_the_quadrature_draw_one_posterior():
    posterior, context = collapsed(simple_site(50)), FitContext()
    start = laplace.approximate(posterior.log_density, np.zeros(2), context)
    assert_same_law(
        sample_by_metropolis(posterior, [start], 4, 1200, context),
        sample_by_quadrature(posterior, posterior.likelihood, (4, 2000), context),
    )


def test_the_spline_is_refused_for_a_posterior_it_does_not_fit(monkeypatch):
    posterior, context = collapsed(simple_site(50)), FitContext()
    start, smooth = (
        laplace.approximate(posterior.log_density, np.zeros(2), context),
        posterior.summary,
    )
    monkeypatch.setattr(posterior, "summary", lambda x: smooth(x) + 0.3 * np.sin(500 * x[0]))
    assert sample_by_surrogate(posterior, [start], (4, 1000), context) is None


@pytest.mark.parametrize("plots", [30, 50, 120])
def test_the_spline_and_the_quadrature_draw_one_posterior_that_is_far_from_normal(plots):
    posterior, context = collapsed(simple_site(plots)), FitContext()
    start = laplace.approximate(posterior.log_density, np.zeros(2), context)
    assert_same_law(
        sample_by_surrogate(posterior, [start], (4, 1000), context),
        sample_by_quadrature(posterior, posterior.likelihood, (4, 2000), context),
    )


@pytest.mark.parametrize("nugget", [1, 1e-5])
def test_the_spline_has_the_moments_of_a_brute_force_grid(nugget):
    posterior, context = (
        collapsed(large_site(10_000, 0.03, 1, nugget), NeighbourProcess, 6),
        FitContext(),
    )
    start = laplace.approximate(posterior.log_density, np.zeros(2), context)
    draws = sample_by_surrogate(posterior, [start], (4, 2000), context)
    axis = np.linspace(-12, 12, 25)  # a nugget near zero has an exponential tail
    points = start.mode + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) @ start.root.T
    weights = np.exp([posterior.log_density(point) - start.height for point in points])
    spread = np.cov(points.T, aweights=weights, ddof=0)
    offsets = draws.points.reshape(-1, 2) - np.average(points, axis=0, weights=weights)
    scores = np.linalg.solve(np.linalg.cholesky(spread), offsets.T)
    assert scores.mean(axis=1) == pytest.approx(0, abs=0.05)
    assert np.cov(scores) == pytest.approx(np.eye(2), abs=0.06)


def spline_calibration(plots, neighbours, sites, priors):
    """Whether it is refused depends on the data alone, so the rest must still be calibrated."""
    calibration, rng = Calibration(), np.random.default_rng(0)
    for seed in range(sites):
        if len(calibration.ranks[0]) == POWERFUL:
            break
        decay = rng.uniform(*priors["decay"])
        sigma2, tau2 = (priors[key][1] / rng.gamma(priors[key][0]) for key in ("sigma2", "tau2"))
        data, context = large_site(plots, decay, sigma2, tau2, seed), FitContext(seed)
        posterior = collapsed(data, NeighbourProcess, neighbours, priors=priors)
        start = laplace.approximate(posterior.log_density, np.zeros(2), context)
        draws = sample_by_surrogate(posterior, [start], (2, 200), context)
        if draws is not None:
            drawn = posterior.prior.decode(draws.points).covariance.scaled(draws.variance)
            beta = posterior.likelihood.data.beta(draws.basis_beta).T
            found = drawn.decay, drawn.mixing**2, drawn.nugget, *beta
            for index, pair in enumerate(zip((decay, sigma2, tau2, 1, 2), found, strict=True)):
                calibration.add(index, *pair, rng)
    return calibration


@pytest.mark.slow
def test_the_spline_is_calibrated():
    priors = {"decay": (0.005, 0.1), "sigma2": (40, 39), "tau2": (40, 39)}
    calibration = spline_calibration(2_000, 10, 1_500, priors)
    assert len(calibration.ranks[0]) == POWERFUL
    calibration.check()


@pytest.mark.slow
def test_the_spline_has_no_gross_fault_at_the_size_that_it_serves():
    priors = {"decay": (0.01, 0.1), "sigma2": (10, 9), "tau2": (10, 9)}
    ranks = spline_calibration(15_000, 15, 80, priors).ranks
    assert len(ranks[0]) >= 50
    assert_calibrated(ranks)
