import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from composition_cases import grow_trees
from standmap.models.bayesian.composition import gibbs, quadrature
from standmap.models.bayesian.composition.hamiltonian import HamiltonianChain
from standmap.models.bayesian.composition.posterior import Posterior
from standmap.numerics.lanes import padded
from standmap.numerics.sparse_cholesky import Pattern, RoughFactor, factorize_numpy
from standmap.numerics.splitting import kicks_for
from standmap.spatial.process.car import CarStructure, adjacency


def test_two_taxa_have_the_probit_closed_form():
    gaps = np.linspace(-6, 6, 101)
    shares = quadrature.shares(np.column_stack([gaps + 3, np.full(101, 3.0)]))
    np.testing.assert_allclose(shares[:, 0], stats.norm.cdf(gaps / np.sqrt(2)), rtol=2e-4)


def test_shares_are_how_often_each_taxon_wins():
    rng = np.random.default_rng(0)
    alpha = rng.normal(size=(3, 6))
    won = grow_trees(alpha, 100_000, rng).mean(axis=1)
    np.testing.assert_allclose(quadrature.shares(alpha), won, atol=0.006)


@pytest.mark.parametrize("taxa", [2, 5, 27, 100, 250])
@pytest.mark.parametrize("spread", [0, 0.5, 2])
def test_shares_match_their_twin(taxa, spread):
    alpha = np.random.default_rng(taxa).normal(0, spread, (20, taxa))
    exact = quadrature.shares_numpy(alpha)
    np.testing.assert_allclose(quadrature.shares(alpha), exact, rtol=1e-3, atol=1e-8)


@given(arrays(np.float32, (3, 4), elements=st.floats(-1e4, 1e4, width=32)))
def test_shares_are_positive_and_sum_to_one_however_extreme(alpha):
    shares = quadrature.shares(alpha)
    assert (shares > 0).all()
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)


def test_likelihood_matches_its_twin_and_the_gradient_its_differences():
    rng = np.random.default_rng(1)
    alpha, cells = rng.normal(size=(6, 5)).astype("f4"), np.array([0, 2, 5])
    counts = rng.poisson(2, (3, 5)).astype("f4")
    value, gradient = quadrature.log_likelihood(alpha, cells, counts), np.zeros_like(alpha)
    quadrature.fill_score(alpha, cells, counts, gradient)
    exact, exact_gradient = quadrature.log_likelihood_numpy(alpha, cells, counts)
    assert value == pytest.approx(exact, rel=1e-5)
    np.testing.assert_allclose(gradient, exact_gradient, atol=2e-3)
    step = 1e-6 * rng.normal(size=alpha.shape)
    moved, _ = quadrature.log_likelihood_numpy(alpha + step, cells, counts)
    assert moved - exact == pytest.approx(np.sum(exact_gradient * step), rel=1e-3)


def somewhere(spatial, taxa, rng):
    lattice = CarStructure.build((3, 4), spatial, "rook")
    posterior = Posterior(lattice, np.arange(8), rng.poisson(3, (8, taxa)) + 1, (1, 1))
    chain = HamiltonianChain(posterior, 50, rng)
    space, alpha = chain._reparameterisation, chain.state["alpha"]
    v, t = space.to_noncentred(alpha, chain.state["log_sigma"] + rng.normal(0, 0.3, taxa))
    assert np.ptp(space.to_centred(v, t)[0] - alpha, axis=1).max() < 1e-5
    return space, v, t


@pytest.mark.parametrize("spatial", ["icar", "car"])
def test_the_trajectories_force_is_the_gradient_of_their_energy(spatial):
    rng = np.random.default_rng(2)
    space, v, t = somewhere(spatial, 4, rng)
    in_v, in_t = space.gradient_numpy(v, t)
    space.mass.solve_in_place(change := padded(rng.normal(size=v.shape)), transposed=True)
    allowed = change[:, :4] - (change[:, :4] @ space.weights)[:, None]
    for dv, dt in [(0.01 * allowed.astype("f4"), 0 * t), (0 * v, 0.01 * t)]:
        change = space.log_density(v + dv, t + dt) - space.log_density(v - dv, t - dt)
        assert change / 2 == pytest.approx(np.sum(in_v * dv) + in_t @ dt, rel=0.01)


@pytest.mark.parametrize("taxa", [4, 35])
@pytest.mark.parametrize("spatial", ["icar", "car"])
def test_the_force_matches_its_twin(spatial, taxa):
    space, v, t = somewhere(spatial, taxa, np.random.default_rng(2))
    in_t, expected = space.force(padded(v), t, in_v := padded(v)), space.gradient_numpy(v, t)
    np.testing.assert_allclose(in_v, padded(expected[0]), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(in_t, expected[1], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("taxa", [4, 35])
def test_a_trajectory_keeps_its_energy_and_is_reversible(taxa):
    rng = np.random.default_rng(2)
    space, *start = somewhere("icar", taxa, rng)
    momentum = rng.standard_normal(start[0].shape, "f4"), rng.normal(size=taxa)
    path = 0.02, kicks_for(50), space.curvature**-0.5
    end, last = space.follow(*path, start, momentum)
    energies = [
        (np.sum(p**2) + q @ q) / 2 - space.log_density(*place)
        for place, (p, q) in [(start, momentum), (end, last)]
    ]
    assert energies[0] == pytest.approx(energies[1], abs=0.05)
    assert np.abs(end[0] - start[0]).max() > 0.3
    back = space.follow(*path, end, (-last[0], -last[1]))[0]
    for found, expected in zip(back, start, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(("name", "count"), [("rook", 4), ("queen", 8), ("diamond", 12)])
def test_neighbourhoods(name, count):
    down, across = np.abs(
        np.indices((5, 6)).reshape(2, -1, 1) - np.indices((5, 6)).reshape(2, 1, -1)
    )
    steps = np.maximum(down, across) if name == "queen" else down + across
    links = adjacency((5, 6), name).toarray()
    np.testing.assert_array_equal(links, (steps > 0) & (steps <= (2 if name == "diamond" else 1)))
    assert links.sum(axis=1).max() == count


def test_ranks_and_the_car_correlation():
    icar = CarStructure.build((8, 9), "icar", "queen")
    assert icar.rank == np.linalg.matrix_rank(icar.structure.toarray()) == 71
    largest = 2 * np.cos(np.pi / 9) + 2 * np.cos(np.pi / 10)
    car = CarStructure.build((8, 9), "car", "rook")
    assert car.structure[0, 1] == pytest.approx(1e-4 - 1 / largest)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (7, 9)])
@pytest.mark.parametrize(
    ("spatial", "neighbours"), [("icar", "rook"), ("car", "diamond"), ("independent", "rook")]
)
def test_sparse_factors_match_dense_ones(shape, spatial, neighbours):
    rng = np.random.default_rng(3)
    structure = CarStructure.build(shape, spatial, neighbours).structure
    size, taxa = structure.shape[0], 35
    weights, diagonals = rng.uniform(0.2, 5, taxa), rng.exponential(size=(size, taxa)) + 0.01
    pattern, right = Pattern(structure), rng.normal(size=(size, taxa))
    factor = pattern.factorize(weights, diagonals)
    for taxon in (0, 31, 34):
        matrix = weights[taxon] * structure.toarray() + np.diag(diagonals[:, taxon])
        lower = factorize_numpy(matrix, pattern.order)
        for apply, dense in [(factor.forward, lower), (factor.backward, lower.T)]:
            expected = np.linalg.solve(dense, right[:, taxon])
            np.testing.assert_allclose(apply(right)[:, taxon], expected, atol=1e-4)
            RoughFactor(factor).solve_in_place(rough := padded(right), dense is not lower)
            np.testing.assert_allclose(rough[:, taxon], expected, atol=1e-3)  # 16-bit entries


@pytest.mark.parametrize("bound", [-np.inf, -3.0, 0.0, 0.31, 2.0, 9.0, 40.0, 500.0])
def test_truncated_normals_are_right_far_into_the_tail(bound):
    rng = np.random.default_rng(4)
    fast = np.array([gibbs.normal_above(bound, rng) for _ in range(3000)])
    for values in (fast, gibbs.normal_above_numpy(np.full(3000, bound), rng)):
        assert np.isfinite(values).all() and values.min() > bound
        assert stats.kstest(values, stats.truncnorm(bound, np.inf).cdf).pvalue > 1e-3


def test_a_sweep_of_the_trees_matches_its_twin():
    rng, sums = np.random.default_rng(5), []
    alpha, counts = np.array([[0, 1, -12], [2, 0, 0]], "f4"), np.full((2, 3), 20_000, "f4")
    for sweep in (gibbs.sweep_trees, gibbs.sweep_trees_numpy):
        rivals = np.full(120_000, -np.inf)
        sums.append([sweep(alpha, counts, rivals, rng) for _ in range(2)][-1])
    np.testing.assert_allclose(sums[0] / 60_000, sums[1] / 60_000, atol=0.02)
