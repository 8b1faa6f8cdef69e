import numpy as np
import pytest
from scipy import optimize, special

from standmap.models.bayesian.composition.posterior import Posterior
from standmap.models.bayesian.composition.variances import rough_mode, update_given_alpha
from standmap.spatial.process.car import CarStructure


def independent_cells(side, sigmas):
    lattice = CarStructure.build((side, side), "independent", "rook")
    posterior = Posterior(lattice, np.array([0]), np.ones((1, len(sigmas))), (2, 1))
    return posterior, np.random.default_rng(0).normal(0, sigmas, posterior.shape)


def test_the_mirror_ignores_its_own_sigma_and_is_the_mode_on_a_large_grid():
    posterior, alpha = independent_cells(60, [0.8, 1.2, 0.6])
    forms = posterior.quadratic_forms(alpha)
    mode = optimize.minimize_scalar(lambda x: -posterior.log_prior(forms, np.array([0, x, -0.5])))
    first, second = (rough_mode(posterior, forms, np.array([0, x, -0.5]), 1) for x in (-3, 2))
    assert first == second == pytest.approx(mode.x, abs=0.002)


def test_the_steps_draw_sigma_as_quadrature_has_it():
    posterior, alpha = independent_cells(3, [0.8, 1.5])
    forms, axis = posterior.quadratic_forms(alpha), np.linspace(-2.5, 2.5, 81)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights = special.softmax([posterior.log_prior(forms, node) for node in nodes])
    mean = weights @ nodes
    rng, draws = np.random.default_rng(1), [np.zeros(2)]
    # Reflections renew the spread slowly: after 6,000 steps, an sd still varies 5% between seeds.
    for _ in range(60_000):
        draws.append(update_given_alpha(posterior, alpha, draws[-1], rng))
    assert np.mean(draws, axis=0) == pytest.approx(mean, abs=0.03)
    assert np.std(draws, axis=0) == pytest.approx(np.sqrt(weights @ (nodes - mean) ** 2), rel=0.08)
