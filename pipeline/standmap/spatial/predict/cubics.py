"""Cubic surfaces through a field's conditional moments, over a block that no plot is near.

Away from the support, those moments are smooth in the coordinates. So they are found exactly at one
strip of nodes across the block's box, and a least-squares cubic gives them at its many places.
The cubic is used only if it meets every node to `TOLERANCE`, in root mean square over draws.
"""

from typing import Any

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, load, store

TOLERANCE = 0.004  # in conditional sd for a mean, and as a share of a variance
LEAST_PLACES = 6 * SINGLES  # fewer would not repay the nodes
CLEARANCE = 0.8  # from a box's centre to the nearest plot, in diagonals, for it to be worth trying
TERMS = 10


def terms_numpy(places: Floats) -> Floats:
    """(TERMS, count), from places within -1 to 1, (2, count): the twin of `fill_terms`."""
    east, north = places
    return np.array([east ** (n - k) * north**k for n in range(4) for k in range(n + 1)])


def _nodes() -> Floats:
    """Six by six Chebyshev points, less the middle four."""
    axis = np.cos(np.linspace(0, np.pi, 6))
    grid = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    return grid[:, np.abs(grid).max(axis=0) > 0.5]


NODES = np.ascontiguousarray(_nodes())  # (2, SINGLES)
_AT_NODES = np.ascontiguousarray(terms_numpy(NODES), np.float32)
_LEAST_SQUARES = np.ascontiguousarray(np.linalg.pinv(terms_numpy(NODES)).T, np.float32)


@kernel
def fill_terms(places: Floats, out: Floats) -> None:
    """`places` is (2, SINGLES), and `out` (TERMS, SINGLES), both float32."""
    east, north = load(places, 0), load(places, 1)
    store(out, 0, lanes.filled(out, 1))
    for degree in range(1, 4):
        first = degree * (degree + 1) // 2
        for term in range(first, first + degree):
            store(out, term, load(out, term - degree) * east)
        store(out, first + degree, load(out, first - 1) * north)


@kernel
def fit_cubics(values: Floats, rows: Integers, squared_unit: Any, out: Floats) -> bool:
    """Fill these rows of `out`, (any, TERMS), from those of `values` at the nodes; say if they fit.

    `squared_unit` is the square of what each node's misses are measured in.
    """
    weights, terms = _LEAST_SQUARES.copy(), _AT_NODES.copy()
    squares = lanes.filled(values, 0)
    for row in rows:
        miss = found = load(values, row)
        for term in range(TERMS):
            out[row, term] = lanes.total(found * load(weights, term))
            miss -= out[row, term] * load(terms, term)
        squares += miss * miss
    return not lanes.any_below(TOLERANCE**2 * len(rows) * squared_unit, squares)
