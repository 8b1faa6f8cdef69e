import numpy as np
import pytest
from scipy import stats

from calibration import POWERFUL, Calibration, assert_calibrated
from composition_cases import fit, grid_of, grow_trees, summary, training
from standmap.inference.checkpoint import Checkpoint
from standmap.inference.context import FitContext
from standmap.inference.convergence import CONVERGED
from standmap.models.bayesian.composition import chains
from standmap.models.bayesian.composition.chains import pack, run_chains, unpack
from standmap.models.bayesian.composition.gibbs import GibbsChain, sweep_trees
from standmap.models.bayesian.composition.hamiltonian import HamiltonianChain
from standmap.models.bayesian.composition.posterior import Posterior
from standmap.models.bayesian.composition.quadrature import shares_numpy
from standmap.spatial.process.car import LEVEL_SD, CarStructure, adjacency


def sites_from_the_prior(spatial, prior, sites):
    """Truth and its posterior, on 3 x 4 cells of which the last four have no trees."""
    lattice = CarStructure.build((3, 4), spatial, "rook")
    values, vectors = np.linalg.eigh(lattice.structure.toarray())
    root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    for site in range(sites):
        rng = np.random.default_rng([7, site])
        sigma2 = prior[1] / rng.gamma(prior[0], size=3)
        alpha = root @ rng.normal(size=(root.shape[1], 3)) * np.sqrt(sigma2)
        alpha += rng.normal(0, LEVEL_SD, 3) * (spatial == "icar")
        counts = grow_trees(alpha[:8], 6, rng).sum(axis=1)
        yield alpha, sigma2, Posterior(lattice, np.arange(8), counts, prior), rng


@pytest.mark.slow
def test_iterations_from_the_truth_keep_the_prior():
    """The truth is a posterior draw, so this holds however slowly the chain mixes."""
    changes = []
    for alpha, sigma2, posterior, rng in sites_from_the_prior("independent", (1, 1), 600):
        chain = HamiltonianChain(posterior, 0, rng)
        chain.state |= {"alpha": alpha.astype("f4"), "log_sigma": np.log(sigma2) / 2}
        for iteration in range(10):
            chain.advance(iteration)
        changes.append(np.mean(2 * chain.state["log_sigma"] - np.log(sigma2)))
    print(np.mean(changes), np.std(changes))
    assert np.std(changes) > 0.3
    assert stats.ttest_1samp(changes, 0).pvalue > 0.001


@pytest.mark.slow
def test_gibbs_sweeps_from_the_truth_keep_the_icar_prior():
    changes = []
    for alpha, sigma2, posterior, rng in sites_from_the_prior("icar", (3, 2), 400):
        alpha, rivals = alpha.astype("f4"), np.full(48, -np.inf)
        for _ in range(50):
            sweep_trees(alpha[:8], posterior.counts, rivals, rng)
        state = {"alpha": alpha, "log_sigma": np.log(sigma2) / 2, "rivals": rivals}
        chain = GibbsChain(posterior, 0, rng, state)
        for iteration in range(30):
            chain.advance(iteration)
        levels = np.sum(state["alpha"].mean(axis=0) ** 2 - alpha.mean(axis=0) ** 2)
        changes.append([np.mean(2 * state["log_sigma"] - np.log(sigma2)), levels])
    assert (np.std(changes, axis=0) > 0.2).all()
    assert (stats.ttest_1samp(changes, 0).pvalue > 0.001).all()


def calibration_of(spatial, sampler, sites, samples, prior):
    calibration = Calibration()
    for site, simulated in enumerate(sites_from_the_prior(spatial, prior, sites)):
        alpha, sigma2, posterior, rng = simulated
        draws = run_chains(posterior, sampler, 1, samples, FitContext(seed=site, draws=60))
        # Stored gaps stop at 33, which the nearly singular CAR can pass; so must the truth's.
        kept, true = unpack(draws.alpha), unpack(pack(alpha))
        true_fit = posterior.log_likelihood(alpha.astype("f4"))
        for name, truth, drawn in [
            ("sigma2", sigma2[0], draws.sigma2[..., 0]),
            ("total sigma2", sigma2.sum(), draws.sigma2.sum(axis=2)),
            ("likelihood", true_fit, draws.log_likelihood),
            *(
                (f"contrast {cell}", true[cell] @ [1, -1, 0], kept[cell] @ [1, -1, 0])
                for cell in (5, 11)
            ),
        ]:
            calibration.add(name, truth, np.ravel(drawn)[:: -(-np.size(drawn) // 60)], rng)
    return calibration


def test_a_small_calibration():
    assert_calibrated(calibration_of("icar", "hamiltonian", 30, 60, (3, 2)).ranks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spatial", "sampler", "samples", "prior"),
    [
        ("icar", "hamiltonian", 120, (1, 1)),
        ("car", "hamiltonian", 120, (3, 2)),
        ("independent", "hamiltonian", 120, (1, 1)),
        ("independent", "gibbs", 1200, (3, 2)),
    ],
)
def test_calibration(spatial, sampler, samples, prior):
    calibration_of(spatial, sampler, POWERFUL, samples, prior).check()


def test_the_two_samplers_agree():
    rng, grid = np.random.default_rng(0), grid_of(3, 4)
    counts = grow_trees(rng.normal(0, 0.7, (12, 3)), 4, rng).sum(axis=1)
    counts[9:] = 0
    data, keys = training(grid, counts), {"priors": {"sigma2": (4, 2)}}
    fast = fit(data, FitContext(draws=2000), samples=1000, **keys)
    plain = fit(data, FitContext(draws=2000), sampler="gibbs", samples=5000, **keys)
    np.testing.assert_allclose(summary(fast).values[:2], summary(plain).values[:2], atol=0.025)
    medians = [np.median(each.traces["sigma2"], axis=(0, 1)) for each in (fast, plain)]
    np.testing.assert_allclose(*medians, rtol=0.07)


@pytest.mark.parametrize("sampler", ["hamiltonian", "gibbs"])
@pytest.mark.parametrize("saves", [9, 60, 80])
def test_a_resumed_fit_equals_an_unbroken_one(tmp_path, monkeypatch, sampler, saves):
    data = training(grid_of(3, 3), np.random.default_rng(1).poisson(3, (9, 3)))
    keys = {"sampler": sampler, "samples": 20}
    unbroken = fit(data, FitContext(threads=2, draws=15), **keys)
    save, calls = Checkpoint.save, []

    def save_last_then_stop(*arguments):
        calls.append(None)
        if len(calls) in (saves, 70):  # 70 ends the first chain
            save(*arguments)
        if len(calls) == saves:
            raise KeyboardInterrupt

    context = FitContext(draws=15, checkpoints=tmp_path, checkpoint_interval=0)
    monkeypatch.setattr(Checkpoint, "save", save_last_then_stop)
    with pytest.raises(KeyboardInterrupt):
        fit(data, context, **keys)
    resumed = fit(data, context, **keys)
    assert len(calls) == 140  # no iteration was done twice
    np.testing.assert_array_equal(resumed.surfaces.packed, unbroken.surfaces.packed)
    np.testing.assert_array_equal(resumed.traces["sigma2"], unbroken.traces["sigma2"])


def experiment(sigma2, trees, seed):
    """Five taxa on 10 x 10 cells from a CAR. Gives each method's root mean square error.

    The variances have the default inverse gamma (1, 1) prior. The paper's own is improper, and so
    is the posterior under it when cells hold one tree.
    """
    rng, links = np.random.default_rng(seed), adjacency((10, 10), "rook").toarray()
    rho = 1 / np.linalg.eigvalsh(links)[-1] - 0.01
    covariance = sigma2 * np.linalg.inv(np.eye(100) - rho * links)
    alpha = np.linalg.cholesky(covariance) @ rng.normal(size=(100, 5))
    grown, truth = grow_trees(alpha, 100, rng), shares_numpy(alpha)
    errors = {}
    for count in trees:
        counts = grown[:, :count].sum(axis=1)
        estimates = {"sample": counts / count}
        for spatial in ("independent", "car", "icar"):
            fitted = fit(training(grid_of(10, 10), counts), spatial=spatial, samples=80)
            estimates[spatial] = summary(fitted).values[0].T
        errors[count] = {k: np.sqrt(np.mean((v - truth) ** 2)) for k, v in estimates.items()}
    return errors


def test_neighbours_help_where_cells_hold_few_trees():
    errors = experiment(1.0, (1, 5, 100), seed=0)
    for few in (errors[1], errors[5]):
        assert max(few["icar"], few["car"]) < few["independent"] < few["sample"]
    assert errors[1]["icar"] > errors[5]["icar"] > errors[100]["icar"]
    assert errors[100]["icar"] == pytest.approx(errors[100]["independent"], rel=0.1)


def whole_experiment(sigma2):
    trees = (1, 5, 10, 50, 100)
    runs = [experiment(sigma2, trees, seed) for seed in range(1, 4)]
    mean = {n: {k: np.mean([run[n][k] for run in runs]) for k in runs[0][n]} for n in trees}
    print(sigma2, {n: {k: round(float(v), 3) for k, v in mean[n].items()} for n in trees})
    assert (np.diff([mean[n]["icar"] for n in trees]) < 0).all()
    return mean


@pytest.mark.slow
@pytest.mark.parametrize("sigma2", [0.1, 1.0])
def test_the_whole_experiment(sigma2):
    errors = whole_experiment(sigma2)
    assert all(errors[n]["icar"] < errors[n]["independent"] for n in (1, 5))


@pytest.mark.slow
def test_the_roughest_surfaces_leave_neighbours_nothing_to_add():
    """At sigma2 = 10 most cells are nearly all one taxon, so five trees say it all.

    One tree a cell cannot show so large a variance. The ICAR then smooths too much, and loses.
    """
    errors = whole_experiment(10.0)
    for trees in (5, 10, 50, 100):
        for method in ("independent", "car", "icar"):
            assert errors[trees][method] == pytest.approx(errors[trees]["sample"], rel=0.05)


def test_extended_chains_keep_surfaces_from_their_whole_length(monkeypatch):
    class Counting:
        """Its log sigma counts its iterations, and so does the gap between its two taxa."""

        def __init__(self, posterior, warmup, rng, state):
            self.warmup = warmup

        def advance(self, iteration):
            gap = (iteration - self.warmup) / 100
            self.state = {"alpha": np.array([[0, -gap]] * 4, "f4"), "log_sigma": np.full(2, gap)}
            return 1.0

    monkeypatch.setitem(chains._SAMPLERS, "counting", Counting)
    lattice = CarStructure.build((2, 2), "icar", "rook")
    posterior = Posterior(lattice, np.arange(4), np.ones((4, 2)), (1, 1))
    draws = chains.run_chains(posterior, "counting", 2, 100, FitContext(draws=120), aim=CONVERGED)
    kept = -100 * chains.unpack(draws.alpha[0, :, 1])
    assert draws.sigma2.shape[1] == 500
    assert np.histogram(kept, 3, (0, 500))[0] == pytest.approx([40] * 3, abs=9)
