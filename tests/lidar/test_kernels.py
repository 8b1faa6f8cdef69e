from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from standmap.config.lidar import LidarConfig
from standmap.covariates.lidar import triangulation
from standmap.covariates.lidar.ground import triangulated_ground
from standmap.covariates.lidar.metrics import summarize, summarize_numpy
from standmap.covariates.lidar.points import order_by_group, order_by_group_numpy
from standmap.covariates.lidar.triangulation import interpolate, interpolate_numpy

METRE = 10_000


def scatter(rng, count, metres):
    return rng.integers(0, [metres * METRE, metres * METRE, 5 * METRE], (count, 3), np.int32)


def test_counting_sort_matches_its_twin():
    groups = np.random.default_rng(0).integers(0, 40, 100)
    for ours, twin in zip(
        order_by_group(groups, 45), order_by_group_numpy(groups, 45), strict=True
    ):
        np.testing.assert_array_equal(ours, twin)


@pytest.mark.parametrize(
    "keys", [{}, {"height_cut": 20, "percentiles": [0, 33], "cover_height": 5}]
)
def test_metrics_match_their_twin(keys):
    rng = np.random.default_rng(0)
    config = LidarConfig(kind="lidar", path="x.laz", **keys)
    groups = rng.integers(-1, 300, 1000)
    heights = rng.integers(-2, 30, 1000) * float(METRE)
    heights[::17] = np.nan
    np.testing.assert_allclose(
        summarize(groups, heights, 300, config),
        summarize_numpy(groups, heights, 300, config),
        atol=1e-5,
    )


@pytest.mark.parametrize(
    ("count", "metres", "reach"), [(3000, 50, 25), (3000, 6000, 100), (8, 9, 25)]
)
def test_triangulation_matches_qhull(count, metres, reach):
    rng = np.random.default_rng(1)
    ground, places = scatter(rng, count, metres), scatter(rng, 5000, metres)
    ours = interpolate(ground, places, reach * METRE)
    assert 0 < np.isnan(ours).mean() < 1
    np.testing.assert_allclose(ours, interpolate_numpy(ground, places, reach * METRE), atol=1e-3)


def test_circle_test_is_exact_where_floats_are_not():
    rng = np.random.default_rng(2)
    for _ in range(300):
        # A rectangle's corners lie on one circle; one corner is moved by a single tick.
        p, q = rng.integers(1 << 22, 1 << 24, 2).tolist()
        dx, dy = [(1, 0), (-1, 0), (0, 1), (0, -1)][rng.integers(4)]
        corners = [(p + dx, q + dy), (p - q + dx, q + p + dy), (-q + dx, p + dy)]
        centre = Fraction(p - q, 2), Fraction(p + q, 2)
        inside = (centre[0] + dx) ** 2 + (centre[1] + dy) ** 2 < centre[0] ** 2 + centre[1] ** 2
        assert triangulation._in_circle(*np.ravel(corners)) == inside


@given(st.integers(0, 10**6), st.integers(3, 400), st.sampled_from([1, 2, 12]))
def test_ties_are_settled_by_position_alone(seed, count, rows):
    """Ground on a lattice is full of repeats, lines and cocircular points."""
    rng = np.random.default_rng(seed)
    ground = rng.integers(0, [60, rows, 50], (count, 3), np.int32) * (4 * METRE)
    places = rng.integers(0, [120, 2 * rows, 1], (300, 3), np.int32) * (2 * METRE)
    whole = triangulated_ground(ground, places)
    west = places[:, 0] < 40 * METRE
    shift = np.array([12_345, 777, 0], np.int32)
    nearby = rng.permutation(ground[ground[:, 0] <= 140 * METRE])
    part = triangulated_ground(nearby + shift, places[west] + shift)
    np.testing.assert_array_equal(np.rint(whole[west]), np.rint(part))


def test_a_plane_is_exact_on_a_lattice_and_across_a_gap():
    x, y = np.indices((150, 150)).reshape(2, -1) * METRE
    ground = np.column_stack([x, y, x // 4 - y // 10]).astype(np.int32)
    ground = ground[np.hypot(x - 75 * METRE, y - 75 * METRE) > 40 * METRE]
    places = scatter(np.random.default_rng(3), 5000, 149)
    expected = places[:, 0] / 4 - places[:, 1] / 10
    np.testing.assert_allclose(triangulated_ground(ground, places), expected, atol=1e-6)


def test_beyond_the_hull_the_nearest_ground_is_weighed_for_twenty_metres():
    ground = (
        np.array([[0, 0, 10], [0, 3, 20], [0, 3, 90], [0, 6, 30], [0, 50, 900]], np.int32) * METRE
    )
    places = np.array([[4, 0, 0], [19, 50, 0], [21, 50, 0]], np.int32) * METRE
    weights = 1 / np.array([16, 25, 52])
    expected = [weights @ [10, 20, 30] / weights.sum(), 900, np.nan]
    np.testing.assert_allclose(triangulated_ground(ground, places) / METRE, expected, atol=1e-4)
