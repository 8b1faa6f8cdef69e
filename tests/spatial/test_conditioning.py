from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from standmap.numerics.lanes import SINGLES
from standmap.spatial.correlation import correlation, correlation_matrix
from standmap.spatial.predict import cubics, self_check
from standmap.spatial.predict.blocks import Gaps, Neighbours, members_numpy, plan_blocks, thin_out
from standmap.spatial.predict.conditioning import (
    Conditioner,
    condition_exactly,
    group_draws,
)
from standmap.spatial.predict.field import JITTER, Field
from standmap.spatial.predict.self_check import checked_conditioner, on_whole_support
from standmap.spatial.predict.strip_moments import condition_strip, unprepared

ORIGIN = np.array([2e6, 5e6])


def simulated_field(name, places=90, draws=45, seed=0, decays=(0.003, 0.012)):
    rng = np.random.default_rng(seed)
    support = np.random.default_rng(9).uniform(0, 1000, (places, 2)) + ORIGIN
    support[1] = support[0]
    decay = rng.uniform(*decays, draws)
    smoothness = rng.uniform(0.4, 1.6, draws) if name == "matern" else np.full(draws, 0.5)
    values = [
        np.linalg.cholesky(correlation_matrix(name, support, None, *shape))
        @ rng.normal(size=places)
        for shape in zip(decay, smoothness, strict=True)
    ]
    return Field(support, np.array(values), name, decay, smoothness)


def pixels(side=37):
    axis = np.linspace(-50, 1050, side)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) + ORIGIN


def error_of(draws, rows, fast, exact):
    """In the sd of the fields' sum plus a nugget."""
    (mean, sd), (true_mean, true_sd) = (
        (means.sum(0).mean(0), np.sqrt(means.sum(0).var(0) + variances.sum(0).mean(0) + 0.3))
        for means, variances in (fast, exact)
    )
    return np.max((np.abs(mean - true_mean) + 2 * np.abs(sd - true_sd)) / true_sd)


@pytest.mark.parametrize("largest", [1, 10_000])
@pytest.mark.parametrize("far", [0, 3])
def test_a_block_holds_the_nearest_of_each_of_its_places(largest, far):
    support, places = simulated_field("exponential", 200, 1).support[1:], pixels(25)
    levels = thin_out(support) * bool(far)
    wanted = np.array([8] + [far] * levels.max())
    blocks = plan_blocks(support, levels, wanted, 1e9, places, largest)
    assert sorted(blocks.order) == list(range(len(places)))
    for rows, members in zip(pairwise(blocks.starts), pairwise(blocks.member_starts), strict=True):
        own = [
            members_numpy(support, levels, wanted, p) for p in places[blocks.order[slice(*rows)]]
        ]
        needed, held = set(np.concatenate(own)), set(blocks.members[slice(*members)])
        assert needed == held if largest == 1 else needed <= held
        assert len(held) <= 3 * wanted.sum()


def test_clusters_too_many_for_dense_algebra_still_keep_the_promise(monkeypatch):
    monkeypatch.setattr(self_check, "_LARGEST_DENSE", 100)
    rng = np.random.default_rng(0)
    support = (
        np.repeat(rng.uniform(0, 1000, (24, 2)), 20, axis=0) + rng.normal(0, 4, (480, 2)) + ORIGIN
    )
    root = np.linalg.cholesky(correlation_matrix("exponential", support, None, 0.003))
    values = (root @ (rng.normal(size=(480, 1)) + 0.3 * rng.normal(size=(480, 32)))).T
    fields, places = (
        [Field(support, values, "exponential", np.full(32, 0.003), np.ones(32), 15)],
        pixels(12),
    )
    exact = condition_exactly(fields, places)
    assert error_of(None, None, Conditioner(fields, 15, 1).at(places, alone=True), exact) > 0.5
    checked = checked_conditioner(fields, places, error_of)
    error = error_of(None, None, checked.conditioner.at(places), exact)
    assert error < (0.02 if not checked.warnings else 1.5 * checked.figures["error"])
    assert error < 0.1


def test_exact_conditioning_is_simple_kriging():
    field, places = simulated_field("exponential", 20, 3), pixels(4)
    means, variances = condition_exactly([field], places)
    within = correlation("exponential", cdist(field.support, field.support), field.decay[2])
    across = correlation("exponential", cdist(field.support, places), field.decay[2])
    weights = np.linalg.solve(within + JITTER * np.eye(20), across)
    assert means[0, 2] == pytest.approx(field.values[2] @ weights)
    assert variances[0, 2] == pytest.approx(1 + JITTER - np.sum(across * weights, axis=0))


@pytest.mark.parametrize("name", ["exponential", "matern", "spherical", "gaussian"])
def test_with_every_neighbour_and_group_the_kernel_equals_its_twin(name):
    fields = [simulated_field(name, 41, seed=seed) for seed in (0, 1)]
    places = np.vstack([pixels(9), fields[0].support[:5]])
    fast, exact = Conditioner(fields, 41, 45).at(places), condition_exactly(fields, places)
    assert fast[0] == pytest.approx(exact[0], abs=2e-3)
    assert fast[1] == pytest.approx(exact[1], abs=1e-4)


@pytest.mark.parametrize("name", ["exponential", "matern", "spherical", "gaussian"])
def test_the_self_check_keeps_its_promise_everywhere(name):
    fields, places = [simulated_field(name, seed=seed) for seed in (0, 1)], pixels()
    exact = condition_exactly(fields, places)
    assert error_of(None, None, Conditioner(fields, 4, 1).at(places), exact) > 0.02
    checked = checked_conditioner(fields, places, error_of)
    assert error_of(None, None, checked.conditioner.at(places), exact) < 0.02
    assert checked.figures["error"] <= 0.01
    assert not checked.warnings


def test_the_self_check_warns_when_nothing_is_enough():
    checked = checked_conditioner([simulated_field("exponential")], pixels(3), lambda *_: 0.5)
    assert "1.000 predictive sd" in checked.warnings[0].text


@pytest.mark.parametrize(("radius", "kept"), [(130, True), (250, False)])
def test_across_a_gap_in_dense_plots_the_promise_is_kept_or_its_breach_told(
    radius, kept, monkeypatch
):
    monkeypatch.setattr(self_check, "_LARGEST_DENSE", 100)
    rng, support = np.random.default_rng(3), pixels(50)
    support = support[np.linalg.norm(support - ORIGIN - 500, axis=1) > radius]
    # Rougher than the model has it, as real data often are, which near plots then screen less.
    values = np.linalg.cholesky(correlation_matrix("exponential", support, None, 0.006))
    values = np.tile(values @ rng.normal(size=len(support)), (8, 1))
    field = Field(support, values, "exponential", np.full(8, 0.002), np.full(8, 0.5))
    gap = ORIGIN + 500 + rng.uniform(-0.68, 0.68, (200, 2)) * radius
    checked = checked_conditioner([field], gap, error_of)
    error = error_of(0, 0, checked.conditioner.at(gap), condition_exactly([field], gap))
    assert sum(checked.conditioner.gaps.neighbours) > 100
    assert bool(checked.warnings) != kept
    assert error < (0.02 if kept else 1.5 * checked.figures["error"])


@pytest.mark.parametrize("name", ["exponential", "matern"])
@pytest.mark.parametrize(
    ("side", "share"),
    # The shares only show that both paths ran. Cubics serve most tiles of 80 m, but few of 300.
    [(3, (1, 1)), (30, (0.1, 1)), (80, (0.5, 0.95)), (300, (0, 0.5))],
)
def test_cubics_stand_in_only_where_they_are_true(name, side, share):
    field = simulated_field(name, places=30)
    conditioner, tile = Conditioner([field], 30, 45), (pixels(48) - ORIGIN) / 1100 * side
    strips, used = np.empty((2, 45, SINGLES), np.float32), []
    for corner in np.random.default_rng(4).uniform(0, 1000, (8, 2)) + ORIGIN:
        means, variances = conditioner.at(corner + tile)
        true_means, true_variances = condition_exactly([field], corner + tile)
        assert np.sqrt(((means - true_means) ** 2 / true_variances).mean(axis=1)).max() < 0.005
        np.testing.assert_allclose(variances, true_variances, rtol=0.005, atol=1e-5)
        route, prepared = conditioner.route(corner + tile), unprepared()
        for index in range(len(route.strips)):
            prepared = condition_strip(route, index, prepared, *strips)
            used.append(prepared.mean_cubics.size)
    assert share[0] <= np.mean(np.array(used) > 0) <= share[1]


def test_the_cubics_terms_match_their_twin():
    terms = np.empty((cubics.TERMS, SINGLES), np.float32)
    cubics.fill_terms(cubics.NODES.astype(np.float32), terms)
    np.testing.assert_allclose(terms, cubics.terms_numpy(cubics.NODES), atol=1e-6)


def test_a_few_places_are_conditioned_on_the_whole_support():
    fields, places = [simulated_field("exponential", 300, 200, seed) for seed in (0, 1)], pixels(9)
    fast = on_whole_support(fields, len(places)).at(places)
    assert error_of(None, None, fast, condition_exactly(fields, places)) < self_check.TOLERANCE / 2
    assert on_whole_support(fields, 1000) is None
    assert on_whole_support([simulated_field("gaussian")], 10) is None


def test_a_few_large_factors_equal_their_twin():
    field = group_draws(simulated_field("exponential", 130), 2)
    places = pixels(9)
    found = Conditioner([field], 130, 2).at(places)
    np.testing.assert_allclose(found, condition_exactly([field], places), atol=1e-3)


def test_wider_sets_serve_only_places_in_their_band_of_distances():
    fields, places = [simulated_field("exponential", draws=4)], pixels(20)
    distances, gaps = cdist(places, fields[0].support).min(axis=1), Gaps(Neighbours(30, 4), 40, 90)
    narrow, wide = (Conditioner(fields, n, 4).at(places, True) for n in (5, gaps.neighbours))
    expected = np.where((distances >= 40) & (distances < 90), wide, narrow)
    conditioner = Conditioner(fields, 5, 4, gaps=gaps)
    np.testing.assert_allclose(conditioner.at(places, True), expected, atol=1e-5)
    for index in (distances.argmin(), np.abs(distances - 60).argmin()):
        np.testing.assert_allclose(
            conditioner.at(places[[index]]), expected[..., [index]], atol=1e-5
        )
