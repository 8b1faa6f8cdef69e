"""Square roots F of correlation matrices: a field at the plots is F u, with u standard normal."""

from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import vector_kernel
from standmap.numerics.lanes import SINGLES, UNIT, load_at, load_integers, store
from standmap.spatial.process.sparse_root import SparseRoot, solve, solve_transposed


class Factors(NamedTuple):
    """A factor at each grid point: one for every decay and smoothness that a field may have.

    F is given by `transposed`, or by `rounded`, or else is a `SparseRoot`. The means of F u over
    clusters of plots are `cluster_basis @ directions @ u`; `directions` are orthonormal.

    Products with a knot factor are limited by memory speed, so it is `rounded` to 16 bits. That
    moves a field by about 0.0001 of its sd.
    """

    transposed: Floats  # F', (points, size, plots), float32; or (points, 0, 0)
    rounded: Integers  # UNIT F' in int16, with zero rows up to a multiple of four; likewise
    links: Integers  # (size, neighbours), uint32
    weights: Floats  # (points, size, neighbours), float32
    sds: Floats  # (points, size)
    positions: Integers  # (plots,)
    directions: Floats  # (points, rank, size), float32
    cluster_basis: Floats  # (points, clusters, rank)
    variance_correction: Floats  # on knots, 1 - diag(FF'), (points, plots); else (points, 0)


def blank_factors(points: int, size: int, rank: int, clusters: int) -> Factors:
    """With room for the directions only."""
    return Factors(
        np.zeros((points, 0, 0), np.float32),
        np.zeros((points, 0, 0), np.int16),
        np.zeros((size, 0), np.uint32),
        np.zeros((points, size, 0), np.float32),
        np.ones((points, size)),
        np.zeros(0, np.intp),
        np.zeros((points, rank, size), np.float32),
        np.zeros((points, clusters, rank)),
        np.zeros((points, 0)),
    )


@vector_kernel
def copy(source: Floats, target: Floats) -> None:
    """For vectors. Slice assignment would take numba far longer to compile."""
    for index in range(len(source)):
        target[index] = source[index]


@vector_kernel
def inner(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@vector_kernel
def add_multiple(weight: float, source: Floats, target: Floats) -> None:
    if weight != 0:
        for index in range(len(source)):
            target[index] += weight * source[index]


@vector_kernel
def multiply(matrix: Floats, vector: Floats, from_left: bool, out: Floats) -> None:
    """Add `vector @ matrix` or `matrix @ vector` to the start of `out`; the matrix is float32."""
    single = np.empty(matrix.shape[0 if from_left else 1], np.float32)
    for index in range(len(single)):
        single[index] = vector[index]
    product = np.dot(single, matrix) if from_left else np.dot(matrix, single)
    for index in range(len(product)):
        out[index] += product[index]


@vector_kernel
def apply_rounded(rows: Integers, whitened: Floats, out: Floats) -> None:
    """Add `whitened @ rows / UNIT` to `out`."""
    length, part = len(out), np.empty(2 * SINGLES, np.float32)
    weights, whole = (whitened / UNIT).astype(np.float32), length - length % SINGLES
    # Past the end, the last vector is simply done again.
    for start in range(0, whole, 2 * SINGLES):
        following = min(start + SINGLES, whole - SINGLES)
        first = second = lanes.filled(part, 0)
        for row in range(len(weights)):
            top, weight = row * length, weights[row]
            first += weight * load_integers(rows, top + start)
            second += weight * load_integers(rows, top + following)
        store(part, 0, first)
        store(part, 1, second)
        add_multiple(1.0, part[: whole - start], out[start:])
    for row in range(len(weights) if whole < length else 0):
        add_multiple(weights[row], rows[row, whole:], out[whole:])


@vector_kernel
def apply_rounded_transpose(rows: Integers, gradient: Floats, out: Floats) -> None:
    """Add `rows @ gradient / UNIT` to `out`. The rows are even in number."""
    length, weights = len(gradient), (gradient / UNIT).astype(np.float32)
    sums, whole = np.empty(len(rows)), length - length % SINGLES
    for row in range(0, len(rows), 2):
        first = second = lanes.filled(weights, 0)
        for start in range(0, whole, SINGLES):
            top, weight = row * length + start, load_at(weights, start)
            first += weight * load_integers(rows, top)
            second += weight * load_integers(rows, top + length)
        sums[row], sums[row + 1] = lanes.total(first), lanes.total(second)
    for row in range(len(rows) if whole < length else 0):
        sums[row] += inner(weights[whole:], rows[row, whole:])
    add_multiple(1.0, sums[: len(out)], out)


@vector_kernel
def apply_factor(factors: Factors, grid_index: int, whitened: Floats, out: Floats) -> None:
    """Add F u to `out`, (plots,). u is `whitened`, (size,)."""
    if factors.rounded.size:
        apply_rounded(factors.rounded[grid_index], whitened, out)
        return
    if factors.transposed.size:
        multiply(factors.transposed[grid_index], whitened, True, out)
        return
    sds, values = factors.sds[grid_index], np.empty(len(whitened))
    for row in range(len(values)):
        values[row] = sds[row] * whitened[row]
    solve(factors.links, factors.weights[grid_index], values)
    for plot, position in enumerate(factors.positions):
        out[plot] += values[position]


@vector_kernel
def apply_transpose(factors: Factors, grid_index: int, gradient: Floats, out: Floats) -> None:
    """Add F' g to `out`, (size,). g is `gradient`, (plots,)."""
    if factors.rounded.size:
        apply_rounded_transpose(factors.rounded[grid_index], gradient, out)
        return
    if factors.transposed.size:
        multiply(factors.transposed[grid_index], gradient, False, out)
        return
    sds, values = factors.sds[grid_index], np.zeros(len(out))
    for plot, position in enumerate(factors.positions):
        values[position] += gradient[plot]
    solve_transposed(factors.links, factors.weights[grid_index], values)
    for row in range(len(out)):
        out[row] += sds[row] * values[row]


def sparse_root(factors: Factors, grid_index: int) -> SparseRoot:
    weights, sds = factors.weights[grid_index], factors.sds[grid_index]
    return SparseRoot(factors.links, weights, sds, factors.positions)


def factor_numpy(factors: Factors, grid_index: int) -> Floats:
    """F as a plain matrix, (plots, size): the twin of `apply_factor` and `apply_transpose`."""
    if factors.rounded.size:
        return factors.rounded[grid_index, : len(factors.links)].T / UNIT
    if factors.transposed.size:
        return factors.transposed[grid_index].T.astype(float)
    return sparse_root(factors, grid_index).matrix_numpy()
