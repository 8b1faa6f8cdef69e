"""The joint sampler of class models: its kernels against their twins, and its calibration."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
import yaml
from scipy.spatial.distance import cdist

import standmap
from agreement import assert_same_parameters
from calibration import POWERFUL, Calibration, assert_calibrated
from latent.cases import PRIORS, SCALE, in_turn, inventory, likelihood_of, small_basis, with_classes
from standmap.config.families.multinomial import MultinomialConfig
from standmap.inference import choices
from standmap.inference.checkpoint import Checkpoint
from standmap.inference.context import FitContext
from standmap.inference.convergence import CONVERGED, Mixing
from standmap.inference.latent.factors import factor_numpy
from standmap.inference.latent.fitting import fit_latent
from standmap.inference.latent.joint import patches
from standmap.inference.latent.joint.chain import JointChain
from standmap.inference.latent.joint.density import (
    Target,
    Values,
    log_density,
    log_density_numpy,
    parts,
    position_under,
)
from standmap.inference.latent.joint.interpolation import factor_between_numpy
from standmap.inference.latent.joint.trajectory import Metric, follow, follow_numpy
from standmap.inference.latent.setup import set_up
from standmap.inference.priors import EFFECTS_LOG_SD
from standmap.models.bayesian.multinomial import MultinomialFit
from standmap.numerics.splitting import kicks_for

DECAY, VARIANCE = (0.002, 0.012), (3, 3)
# Name: (classes, keys).
CASES = {
    "exact": (3, {"process": "exact"}),
    "knots": (3, {"knots": 9, "varying": "all"}),
    "neighbours": (2, {"process": "nngp"}),
    "few neighbours": (2, {"neighbours": 4, "varying": "all"}),
    "smooth effects": (3, {"effects": "smooth", "knots": 9}),
}


def build(name, plots=40, **more):
    classes, keys = CASES[name]
    priors = PRIORS | {"decay": DECAY, "sigma2": VARIANCE}
    config = MultinomialConfig(response="y", **keys | {"priors": priors} | more)
    data = inventory(plots, varying=("intercept", "elev") if "varying" in keys else ("intercept",))
    eta = np.zeros((classes - 1, plots))
    likelihood = likelihood_of(classes, eta, 1.0, np.random.default_rng(0))
    basis = small_basis(data) if "effects" in keys else None
    setup = set_up(config, data, FitContext(), likelihood, SCALE, "nngp", basis)
    assert setup.jointly
    return config, data, setup


def somewhere(model, rng):
    state, scores = model.starting_state(), 2 * bool(model.shrinkage)
    head = state.beta.size + state.theta.size
    return 0.7 * rng.normal(size=head + scores + state.whitened.size + state.noise.size), head


def assert_density_matches_its_twin(model):
    target, rng = Target.of(model), np.random.default_rng(1)
    (here, head), (there, _) = somewhere(model, rng), somewhere(model, rng)
    gradient, values = np.empty(len(here)), Values.blank(target)
    change = log_density(target, there, gradient, values)
    change -= log_density(target, here, gradient, values)
    plain, eta = log_density_numpy(target, here)
    assert change == pytest.approx(log_density_numpy(target, there)[0] - plain, rel=1e-5, abs=1e-3)
    np.testing.assert_allclose(values.eta, eta, atol=1e-4)
    for entry in [*range(head + target.scores), *rng.choice(len(here), 8), len(here) - 1]:
        nudged = here + 1e-6 * (np.arange(len(here)) == entry)
        slope = (log_density_numpy(target, nudged)[0] - plain) / 1e-6
        assert gradient[entry] == pytest.approx(slope, rel=1e-3, abs=2e-3)
    return target


@pytest.mark.parametrize("name", CASES)
def test_the_density_and_its_gradient_match_the_twin(name):
    assert_density_matches_its_twin(build(name)[2].model)


@pytest.mark.parametrize("decay", [DECAY, (0.002, 30)])
def test_patches_stand_for_the_knot_factors(decay):
    model = build("knots", plots=1600, knots=60, priors={"decay": decay})[2].model
    target = assert_density_matches_its_twin(model)
    assert target.factors.rounded.shape[2] < 0.3 * 1600 or decay != DECAY
    for point in range(len(model.factors.rounded)):
        found = patches.expand_numpy(target.patches, factor_numpy(target.factors, point), 1600)
        assert ((found - factor_numpy(model.factors, point)) ** 2).sum(axis=1).max() < 1.2e-4


@pytest.mark.parametrize("name", ["exact", "knots", "neighbours"])
def test_a_factor_between_two_decays_gives_the_correlation_of_the_one_between(name):
    setup = build(name, plots=150, priors={})[2]
    decays, process = setup.model.priors.grid_points[:, 0], setup.process
    for below, decay in enumerate(np.sqrt(decays[1:] * decays[:-1])):
        root = process.root(decay, 0.5)
        true = root if name == "exact" else root.matrix_numpy() if name == "neighbours" else None
        true = root.rows(process.distances())[0] if true is None else true
        found = factor_between_numpy(Target.of(setup.model).factors, below, 0.5)
        assert np.abs(found @ found.T - true @ true.T).max() < 0.005


@pytest.mark.parametrize("name", CASES)
def test_another_centring_gives_the_same_posterior(name):
    model, rng = build(name)[2].model, np.random.default_rng(3)
    first = Target.of(model)
    second = first.centred_by(model, rng.uniform(0.01, 2, first.chosen.shape))
    for _ in range(3):
        here = somewhere(model, rng)[0]
        there, found = position_under(first, here, second), []
        for target, position in [(first, here), (second, there)]:
            value = log_density(target, position, here.copy(), values := Values.blank(target))
            _, scores, z, _ = parts(target, position)
            own = np.append(scores, 0)[target.kinds]
            precisions = model.priors.beta_precision * np.exp(-EFFECTS_LOG_SD * own)
            volume = np.log(values.ratios).sum()
            volume -= np.log(precisions + target.centring.information).sum() / 2
            found.append((value - (z**2).sum() / 2 - volume, values.beta, values.eta))
        assert np.abs(there - here).max() > 0.1
        for before, after in zip(*found, strict=True):
            np.testing.assert_allclose(after, before, atol=1e-4)


def test_aligned_knot_factors_still_give_the_predictive_process():
    setup = build("knots")[2]
    basis, process, decays = setup.model.basis, setup.process, setup.model.priors.grid_points[:, 0]
    for point, decay in enumerate(decays):
        lower = basis.at_support(point, np.eye(basis.size), None)
        for rows, places in [
            (lower, process.support),
            (factor_numpy(basis.factors, point), process.coordinates),
        ]:
            expected = np.exp(-decay * cdist(places, process.support))
            np.testing.assert_allclose(rows @ lower.T, expected, atol=2e-4)


def test_a_trajectory_matches_its_twin_keeps_its_energy_and_is_reversible():
    model, rng = build("knots")[2].model, np.random.default_rng(2)
    target, (start, head) = Target.of(model), somewhere(model, rng)
    kicks = kicks_for(30)
    roots = 0.15 * rng.normal(size=(2, head // 2, head // 2))
    metric = Metric(roots @ roots.mT, rng.uniform(0.3, 1, len(start) - head))
    position, momentum, gradient = start.copy(), *rng.normal(size=(2, len(start)))
    expected, values = (
        follow_numpy(target, metric, 0.02, kicks, position, momentum),
        Values.blank(target),
    )
    value = log_density(target, position, gradient, values)
    value, gained = follow(target, metric, 0.02, kicks, position, momentum, gradient, value, values)
    np.testing.assert_allclose([position, momentum], expected, atol=1e-5)
    assert abs(gained) < 0.01
    assert np.abs(position - start).max() > 0.5
    follow(target, metric, 0.02, kicks, position, -momentum, gradient, value, values)
    np.testing.assert_allclose(position, start, atol=1e-5)


def from_prior(setup, rng):
    """Parameters, the first field at its first place, and eta: by dense algebra, with no grid."""
    model, process = setup.model, setup.process
    equations, count, plots = model.likelihood.equations, model.field_count, model.columns.shape[1]
    scores, truth = rng.normal(size=2), {}
    variances = 1 / model.priors.beta_precision
    if model.shrinkage:
        truth["effects"] = SCALE.variance * np.exp(EFFECTS_LOG_SD * scores)
        variances[1:] = truth["effects"][model.shrinkage.kinds]
    truth["beta"] = rng.normal(model.priors.beta_mean, variances**0.5, (equations, len(variances)))
    truth["decay"] = rng.uniform(*DECAY, (equations, count))
    sigmas = np.sqrt(VARIANCE[1] / rng.gamma(VARIANCE[0], size=(equations, count)))
    truth["loadings"], eta, firsts = (
        np.eye(count) * sigmas[:, None],
        truth["beta"] @ model.columns,
        [],
    )
    for (j, k), decay in np.ndenumerate(truth["decay"]):
        within = np.exp(-decay * cdist(process.support, process.support))
        field = np.linalg.cholesky(within) @ rng.normal(size=len(within))
        firsts.append(field[0])
        if len(field) < plots:
            across = np.exp(-decay * cdist(process.coordinates, process.support))
            weights = np.linalg.solve(within, across.T).T
            lost = np.maximum(1 - (weights * across).sum(axis=1), 0)
            field = rng.normal(weights @ field, np.sqrt(lost))
        eta[j] += sigmas[j, k] * (model.plots.embedding.T @ model.columns)[k] * field
    return truth, firsts[0], eta


def calibration_of(name, replicates, samples):
    config, data, setup = build(name, chains=2, samples=samples)
    rng, calibration = np.random.default_rng(6), Calibration()
    for seed in range(replicates):
        truth, field, eta = from_prior(setup, rng)
        likelihood, equations = likelihood_of(len(eta) + 1, eta, 1.0, rng), "ab"[: len(eta)]
        context = FitContext(seed, draws=100, reported=False)
        fit = fit_latent(config, data, context, likelihood, equations, "test", SCALE)
        for part, value in truth.items():
            for index in filter(value.__getitem__, np.ndindex(value.shape)):
                calibration.add((part, index), value[index], fit.traces[part][:, ::3, *index], rng)
        calibration.add("field", field, fit.posterior.regression.fields[0].values[:, 0], rng)
    return calibration


def test_whole_fits_have_no_gross_fault():
    assert_calibrated(calibration_of("knots", replicates=12, samples=60).ranks)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact", "knots", "neighbours", "smooth effects"])
def test_simulation_based_calibration(name, monkeypatch):
    monkeypatch.setattr(choices, "smooth_basis", lambda data, *_: small_basis(data))
    calibration_of(name, POWERFUL, samples=150).check()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_wyomings_rare_and_common_types_agree_with_the_sweeps(shared):
    path = shared / "sites/wyoming/site.yaml"
    site = yaml.safe_load(path.read_text())
    for covariate in site["covariates"].values():
        covariate["path"] = path.parent / covariate["path"]
    plots = gpd.read_file(path.parent / "plots.shp").to_crs(site["grid"]["crs"])
    keys = site["models"]["svi"] | {"covariates": site["covariates"], "samples": 3000}
    joint = standmap.fit(plots, **keys)
    with in_turn():
        sweeps = standmap.fit(plots, **keys)
    assert "within Gibbs" in " ".join(sweeps.notes) and "within Gibbs" not in " ".join(joint.notes)
    assert_same_parameters(joint, sweeps)


def test_a_fit_runs_to_convergence_and_a_fold_stops_sooner():
    data, config = with_classes(inventory(120))[0], MultinomialConfig(response="y")
    whole, fold = (
        MultinomialFit.fit(config, data, FitContext(1, reported=reported)).parameters()
        for reported in (True, False)
    )
    assert Mixing.of(whole.values()).meets(CONVERGED)
    assert fold["sigma2[aspen:intercept]"].size < whole["sigma2[aspen:intercept]"].size


@pytest.mark.parametrize("stop_after", [12, 100, 190, 230])
def test_an_interrupted_fit_ends_as_an_unbroken_one(stop_after, tmp_path, monkeypatch):
    data = with_classes(inventory(40))[0]
    config, context = MultinomialConfig(response="y", chains=2, samples=36), FitContext(1, draws=12)
    unbroken = MultinomialFit.fit(config, data, replace(context, threads=2))
    advance, calls = JointChain.advance, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == stop_after:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(JointChain, "advance", interrupted)
    monkeypatch.setattr(Checkpoint, "due", lambda _: len(calls) % 2 == 0)
    context = replace(context, checkpoints=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        MultinomialFit.fit(config, data, context)
    resumed = MultinomialFit.fit(config, data, context)
    assert len(calls) < 2 * (83 + 36) + 40
    np.testing.assert_equal(resumed.parameters(), unbroken.parameters())
    xr.testing.assert_identical(
        *(xr.DataTree.from_dict(f.to_groups()) for f in (resumed, unbroken))
    )
