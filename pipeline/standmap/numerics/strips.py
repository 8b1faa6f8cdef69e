"""Strips: float32 arrays of shape (rows, SINGLES), with one place in each lane."""

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, SUMS, load, store


@kernel
def aligned(size: int) -> Floats:
    """Room for so many numbers, from the start of a cache line: a vector across two is slow."""
    room = np.empty(size + 16, np.float32)
    skipped = (16 - np.intp(room.ctypes.data) % 64 // 4) % 16
    return room[skipped : skipped + size]


@kernel
def gather(values: Floats, places: Integers, strip: Floats) -> None:
    """values[places].T into the strip's first rows. Spare lanes repeat the first place."""
    for lane in range(SINGLES):
        place = places[lane if lane < len(places) else 0]
        for column in range(values.shape[1]):
            strip[column, lane] = values[place, column]


@kernel
def scatter(strip: Floats, places: Integers, out: Floats) -> None:
    """out[:, places] = the strip's first lanes."""
    for row in range(len(strip)):
        for lane in range(len(places)):
            out[row, places[lane]] = strip[row, lane]


@kernel
def multiply(matrix: Floats, strip: Floats, out: Floats) -> None:
    """matrix @ the strip's first rows, into out's, as many rows at a time as registers hold."""
    last = len(matrix) - 1
    for a in range(0, len(matrix), SUMS):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        first = second = third = fourth = lanes.filled(out, 0)
        for column in range(matrix.shape[1]):
            values = load(strip, column)
            first += matrix[a, column] * values
            second += matrix[b, column] * values
            third += matrix[c, column] * values
            fourth += matrix[d, column] * values
        store(out, a, first)
        store(out, b, second)
        if SUMS == 4:  # otherwise the compiler leaves these sums out
            store(out, c, third)
            store(out, d, fourth)
