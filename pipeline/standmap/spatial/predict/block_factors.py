"""The Cholesky factors LL' = R of one block's support, and solves with them. See `conditioning`."""

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import DOUBLES, SINGLES, load, load_at, store, store_at
from standmap.numerics.packed import factor_in_place, triangle
from standmap.numerics.strips import aligned
from standmap.spatial.correlation import (
    correlate,
)
from standmap.spatial.predict.field import JITTER
from standmap.spatial.predict.route import Stack

_LARGE_BLOCK = 45  # rows, for one group


@kernel
def lag_lengths(stack: Stack, group: int, lags: Floats, out: Floats) -> None:
    """The lengths in one group of lags, east above north: (2, whole vectors)."""
    width = SINGLES if out.itemsize == 4 else DOUBLES
    eastward, northward = lags[0], lags[1]
    for index in range(len(out) // width):
        east, north = load(eastward, index), load(northward, index)
        if len(stack.stretches):
            matrix = stack.stretches
            east, north = (
                east * matrix[group, 0, 0] + north * matrix[group, 1, 0],
                east * matrix[group, 0, 1] + north * matrix[group, 1, 1],
            )
        store(out, index, lanes.sqrt(east * east + north * north))


@kernel
def _correlate_group(
    stack: Stack, group: int, lags: Floats, distances: Floats, out: Floats
) -> None:
    """Groups are taken in order, and share their `distances` unless they are anisotropic."""
    if group == 0 or len(stack.stretches):
        lag_lengths(stack, group, lags, distances)
    correlate(stack.kind, stack.decays[group], stack.tables[group], distances, len(out), out)


@kernel
def _factor_singly(stack: Stack, lags: Floats, count: int, factors: Floats) -> None:
    """By LAPACK, which suits a few large matrices."""
    distances, among = np.empty(lags.shape[1]), np.empty(lags.shape[1])
    square = np.empty((count, count))
    for group in range(len(factors)):
        _correlate_group(stack, group, lags, distances, among)
        for i in range(count):
            for k in range(i):
                square[i, k] = square[k, i] = among[triangle(i) + k]
            square[i, i] = 1 + JITTER
        lower = np.linalg.cholesky(square)
        for i in range(count):
            for k in range(i):
                factors[group, triangle(i) + k] = lower[i, k]
            factors[group, triangle(i) + i] = 1 / lower[i, i]


@kernel
def _factor_in_lanes(stack: Stack, lags: Floats, count: int, factors: Floats) -> None:
    """A group to a lane, which suits many small matrices."""
    distances, among = np.empty(lags.shape[1]), np.empty(lags.shape[1])
    groups, entries = factors.shape
    matrix = np.zeros((entries, DOUBLES))
    for first in range(0, groups, DOUBLES):
        batch = min(DOUBLES, groups - first)
        for lane in range(batch):
            _correlate_group(stack, first + lane, lags, distances, among)
            for entry in range(entries):
                matrix[entry, lane] = among[entry]
        for i in range(count):
            store(matrix, triangle(i) + i, lanes.filled(matrix, 1 + JITTER))
        factor_in_place(matrix, count)
        for lane in range(batch):
            for entry in range(entries):
                factors[first + lane, entry] = matrix[entry, lane]


@kernel
def prepare_block(stack: Stack, members: Integers) -> tuple[Floats, Floats]:
    """Each group's L over `members`, and every draw whitened by its group's.

    L is packed, (groups, entries), with reciprocals on the diagonal; the draws are (members, rows).
    """
    count, groups, width = len(members), len(stack.decays), stack.values.shape[1]
    lags = np.zeros((2, (triangle(count) // DOUBLES + 1) * DOUBLES))
    for axis in range(2):
        for i in range(count):
            for k in range(i):
                lag = stack.support[members[i], axis] - stack.support[members[k], axis]
                lags[axis, triangle(i) + k] = lag
    factors = np.empty((groups, triangle(count)), np.float32)
    if count < _LARGE_BLOCK * min(groups, DOUBLES) ** 0.5:
        _factor_in_lanes(stack, lags, count, factors)
    else:
        _factor_singly(stack, lags, count, factors)
    whitened, column = np.empty((count, width), np.float32), aligned(count * SINGLES)
    for group in range(groups):
        # The last vector runs on into the next group's rows, which are then written afresh.
        for row in range(stack.group_starts[group], stack.group_starts[group + 1], SINGLES):
            for i in range(count):
                store(column, i, load_at(stack.values, members[i] * width + row))
            solve_forward(factors[group], count, column)
            for i in range(count):
                store_at(whitened, i * width + row, load(column, i))
    return factors, whitened


@kernel
def solve_forward(factor: Floats, count: int, weights: Floats) -> None:
    """Replace `weights` by L^-1 weights, two rows at a time."""
    if count % 2:
        store(weights, 0, load(weights, 0) * factor[0])
    for i in range(count % 2, count, 2):
        a, b = triangle(i), triangle(i + 1)
        first, second = load(weights, i), load(weights, i + 1)
        for k in range(i):
            solved = load(weights, k)
            first -= factor[np.uintp(a + k)] * solved
            second -= factor[np.uintp(b + k)] * solved
        first *= factor[a + i]
        store(weights, i, first)
        store(weights, i + 1, (second - factor[b + i] * first) * factor[b + i + 1])
