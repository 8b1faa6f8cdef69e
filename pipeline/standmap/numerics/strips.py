"""Strips: float32 arrays of shape (rows, SINGLES), with one place in each lane."""

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, load, store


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
    """matrix @ the strip's first rows, into out's, two rows at a time."""
    for a in range(0, len(matrix), 2):
        b = min(a + 1, len(matrix) - 1)
        first = second = lanes.filled(out, 0)
        for column in range(matrix.shape[1]):
            values = load(strip, column)
            first += matrix[a, column] * values
            second += matrix[b, column] * values
        store(out, a, first)
        store(out, b, second)
