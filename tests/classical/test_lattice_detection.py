import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from classical_cases import grid_nodes, node_places
from standmap.errors import StandmapError
from standmap.spatial.lattice import detect_lattice


def planted(nodes, rng, angle=0.0, spacing=(2736.0, 2736.0), jitter=0.0):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    moved = nodes + rng.uniform(-jitter, jitter, nodes.shape)
    return node_places(moved * spacing, 1) @ np.array([[cos, sin], [-sin, cos]]) + [4.3e5, 4.9e6]


def assert_recovers(nodes, places):
    found, at_node = detect_lattice(places).locate(places)
    assert at_node.all()
    np.testing.assert_array_equal(found, nodes - nodes.min(axis=0))


@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(8, 40),
    columns=st.integers(8, 40),
    angle=st.floats(-40, 40),
    aspect=st.sampled_from([1, 1, 1.3, 0.5, 4]),
    jitter=st.sampled_from([0, 0.02, 0.1, 0.2]),
    kept=st.floats(0.5, 1),
)
def test_nodes_are_recovered(seed, rows, columns, angle, aspect, jitter, kept):
    rng = np.random.default_rng(seed)
    nodes = grid_nodes(rows, columns)
    nodes = nodes[rng.random(len(nodes)) < kept]
    spacing = np.array([50.0 * aspect, 50.0])
    assert_recovers(nodes, planted(nodes, rng, angle, spacing, jitter * spacing.min() / spacing))


@pytest.mark.parametrize("shape", [(3, 2), (1, 12), (12, 1), (2, 30)])
def test_tiny_and_thin_lattices(shape):
    nodes = grid_nodes(*shape)
    assert_recovers(nodes, node_places(nodes))


def test_a_few_large_position_errors_among_many_are_tolerated():
    nodes = grid_nodes(50, 50)
    errors = np.random.default_rng(5).normal(0, 0.1, nodes.shape)
    errors[7] = 0.41
    assert_recovers(nodes, node_places(nodes + errors))


def test_cruise_lines_that_change_direction():
    nodes = grid_nodes(20, 30)
    nodes = nodes[np.where(nodes[:, 1] < 14, nodes[:, 0], nodes[:, 1]) % 2 == 0]
    assert_recovers(nodes, planted(nodes, np.random.default_rng(6), 16, jitter=0.1))


def test_two_forests_far_apart():
    nodes = np.vstack([grid_nodes(12, 9), grid_nodes(10, 10) + np.array([45, 20])])
    assert_recovers(nodes, planted(nodes, np.random.default_rng(1), 12, jitter=0.05))


@pytest.mark.parametrize("apart", [0, 1e-6, 0.01])
def test_remeasured_plots_share_their_node(apart):
    nodes = np.tile(grid_nodes(9, 11), (3, 1))
    assert_recovers(nodes, planted(nodes, np.random.default_rng(2), 20, jitter=apart))


def test_twins_a_millimetre_apart_are_no_lattice_of_their_own():
    nodes = grid_nodes(9, 11)
    places = node_places(nodes)
    assert_recovers(np.vstack([nodes, nodes]), np.vstack([places, places + np.array([1e-3, 0])]))


def test_grid_is_north_up_with_cells_centred_on_the_nodes():
    nodes = grid_nodes(25, 50)
    places = node_places(nodes) + np.array([10, 490])
    assert tuple(detect_lattice(places).grid((25, 50)).transform)[:6] == (20, 0, 0, 0, -20, 500)
    jittered = detect_lattice(planted(nodes, np.random.default_rng(3), jitter=0.1)).grid((25, 50))
    assert jittered.transform.b == jittered.transform.d == 0
    turned = planted(nodes, np.random.default_rng(3), 30)
    centres = detect_lattice(turned).grid((25, 50)).centres(*nodes.T)
    np.testing.assert_allclose(centres, turned, rtol=0, atol=1e-4)


@pytest.mark.parametrize("count", [6, 9, 15, 40, 400])
def test_scattered_plots_are_refused(count):
    for seed in range(4):
        places = np.random.default_rng(seed).uniform(0, 1000, (count, 2)).round()
        with pytest.raises(StandmapError, match=r"not on a rectangular lattice.*kriging"):
            detect_lattice(places)


def test_hexagons_are_refused():
    row, column = grid_nodes(14, 14).T
    with pytest.raises(StandmapError, match="not on a rectangular lattice"):
        detect_lattice(100 * np.column_stack([column + row % 2 / 2, row * 0.75**0.5]))


def test_a_stray_plot_is_named():
    places = np.vstack([node_places(grid_nodes(10, 10)), [[51, -30]]])
    with pytest.raises(StandmapError, match=r"20 m by 20 m.*\(51, -30\)\. Correct"):
        detect_lattice(places)


@pytest.mark.parametrize("spacing", [200, 400])
def test_sparse_lines_far_apart_get_no_empty_rows_between_them(spacing):
    for seed in range(60):
        rng, nodes = np.random.default_rng(seed), grid_nodes(16, 16)
        nodes = nodes[rng.random(len(nodes)) < 0.35]
        places = nodes[:, ::-1] * [100, -spacing] + rng.normal(0, 6, nodes.shape)
        found = detect_lattice(places).locate(places)[0]
        np.testing.assert_array_equal(found, nodes - nodes.min(axis=0))
