"""Cholesky factors of many small matrices at once: packed lower triangles, one to a lane."""

from standmap.arrays import Floats
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import load, store


@kernel
def triangle(row: int) -> int:
    """Where a row starts in a packed lower triangle."""
    return row * (row + 1) // 2


@kernel
def factor_in_place(matrix: Floats, size: int) -> None:
    """Packed Cholesky factors, one to a lane, with reciprocals on the diagonal."""
    if size % 2:
        scale = 1 / lanes.sqrt(load(matrix, 0))
        store(matrix, 0, scale)
        for row in range(1, size):
            store(matrix, triangle(row), load(matrix, triangle(row)) * scale)
    # Two columns at a time, so that the rows below pass through the cache half as often.
    for column in range(size % 2, size, 2):
        a, b = triangle(column), triangle(column + 1)
        pivot = load(matrix, a + column)
        first, second = load(matrix, b + column), load(matrix, b + column + 1)
        for k in range(column):
            pivot -= load(matrix, a + k) * load(matrix, a + k)
        for k in range(column):
            first -= load(matrix, b + k) * load(matrix, a + k)
            second -= load(matrix, b + k) * load(matrix, b + k)
        scale = 1 / lanes.sqrt(pivot)
        link = first * scale
        next_scale = 1 / lanes.sqrt(second - link * link)
        store(matrix, a + column, scale)
        store(matrix, b + column, link)
        store(matrix, b + column + 1, next_scale)
        for row in range(column + 2, size):
            top = triangle(row)
            first, second = load(matrix, top + column), load(matrix, top + column + 1)
            for k in range(column):
                entry = load(matrix, top + k)
                first -= entry * load(matrix, a + k)
                second -= entry * load(matrix, b + k)
            first *= scale
            store(matrix, top + column, first)
            store(matrix, top + column + 1, (second - first * link) * next_scale)


@kernel
def inverse_row(matrix: Floats, row: int, out: Floats) -> None:
    """One row of the inverse of each factor."""
    out[:] = 0
    out[row] = 1
    for k in range(row, -1, -1):
        top = triangle(k)
        value = load(out, k) * load(matrix, top + k)
        store(out, k, value)
        for column in range(k):
            store(out, column, load(out, column) - value * load(matrix, top + column))
