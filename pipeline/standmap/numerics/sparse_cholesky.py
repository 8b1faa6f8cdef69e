"""Sparse Cholesky factors of w_p Q + diag(d_p) for all taxa p at once.

The matrices share one pattern, so there is one symbolic analysis, and taxa fill vector lanes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from standmap.arrays import Floats, Integers
from standmap.numerics.jit import kernel, vector_kernel
from standmap.numerics.lanes import SINGLES, UNIT, load, load_integers, store


@vector_kernel
def _factorize(starts: Integers, rows: Integers, values: Floats) -> None:
    """Left-looking, in place. `values` (entries, lanes) holds the lower triangle by column."""
    size, lanes = len(starts) - 1, values.shape[1]
    work = np.zeros((size, lanes))
    # Each finished column waits in the list of the next column that it updates.
    head, link, cursor = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    multiplier = np.empty(lanes)
    for column in range(size):
        first, end = starts[column], starts[column + 1]
        for entry in range(first, end):
            for lane in range(lanes):
                work[rows[entry], lane] = values[entry, lane]
        link[column], head[column], cursor[column] = head[column], column, first
        waiting = link[column]
        while waiting >= 0:
            for lane in range(lanes):
                multiplier[lane] = values[cursor[waiting], lane]
            for entry in range(cursor[waiting], starts[waiting + 1]):
                row = rows[entry]
                for lane in range(lanes):
                    work[row, lane] -= multiplier[lane] * values[entry, lane]
            waiting = link[waiting]
        for lane in range(lanes):
            multiplier[lane] = 1 / np.sqrt(work[column, lane])
        for entry in range(first, end):
            for lane in range(lanes):
                value = work[rows[entry], lane] * multiplier[lane]
                # Fill decays exponentially, and subnormal numbers are slow.
                values[entry, lane] = value if abs(value) > 1e-15 else 0.0
        waiting = column
        while waiting >= 0:
            following = link[waiting]
            cursor[waiting] += 1
            if cursor[waiting] < starts[waiting + 1]:
                row = rows[cursor[waiting]]
                link[waiting], head[row] = head[row], waiting
            waiting = following


@kernel
def _solve(
    starts: Integers, cells: Integers, values: Floats, right: Floats, transposed: bool
) -> Floats:
    """`cells` is each entry's row in the caller's order. Diagonal entries are reciprocals."""
    size, taxa = right.shape
    result = np.empty_like(right)
    work = np.zeros((size, SINGLES), np.float32)
    for block in range(len(values)):
        factor, left = values[block], block * SINGLES
        used = min(SINGLES, taxa - left)
        for cell in range(size):
            for lane in range(used):
                work[cell, lane] = right[cell, left + lane]
        for step in range(size):
            column = size - 1 - step if transposed else step
            first, end = starts[column], starts[column + 1]
            own = load(work, cells[first])
            if transposed:
                for entry in range(end - 1, first, -1):
                    known = load(work, cells[entry])
                    own = own - load(factor, entry) * known
            own = own * load(factor, first)
            store(work, cells[first], own)
            if not transposed:
                for entry in range(first + 1, end):
                    cell = cells[entry]
                    store(work, cell, load(work, cell) - load(factor, entry) * own)
        for cell in range(size):
            for lane in range(used):
                result[cell, left + lane] = work[cell, lane]
    return result


@dataclass(frozen=True)
class Factor:
    """L with L L' = M for each taxon, triangular in the order of elimination."""

    pattern: "Pattern"
    values: Floats  # (blocks of taxa, entries, SINGLES), float32

    def forward(self, right: Floats) -> Floats:
        """L^-1 times `right`, which is (cells, taxa)."""
        return self._apply(right, False)

    def backward(self, right: Floats) -> Floats:
        """L'^-1 times `right`. It turns standard normals into draws with precision M."""
        return self._apply(right, True)

    def solve(self, right: Floats) -> Floats:
        return self.backward(self.forward(right))

    def _apply(self, right: Floats, transposed: bool) -> Floats:
        right = np.ascontiguousarray(right, np.float32)
        return _solve(self.pattern.starts, self.pattern.cells, self.values, right, transposed)


class RoughFactor:
    """Nearly a `Factor`, in half the memory, whose speed limits a solve. It suits a mass matrix.

    Each column is kept in 16 bits, relative to its diagonal entry, which is its largest.
    """

    def __init__(self, factor: Factor) -> None:
        starts = factor.pattern.starts
        self._pattern, self._reciprocals = factor.pattern, factor.values.take(starts[:-1], axis=1)
        relative = np.repeat(UNIT * self._reciprocals, np.diff(starts), axis=1)
        relative *= factor.values
        self._relative = np.rint(relative.clip(-UNIT, UNIT, out=relative)).astype(np.int16)

    def solve_in_place(self, right: Floats, transposed: bool) -> None:
        """As `Factor.forward`, or `backward` if `transposed`. `right` is `lanes.padded`."""
        indices = self._pattern.starts, self._pattern.cells
        _solve_roughly(*indices, self._relative, self._reciprocals, right, transposed)


@kernel
def _solve_roughly(
    starts: Integers,
    cells: Integers,
    relative: Integers,
    reciprocals: Floats,
    right: Floats,
    transposed: bool,
) -> None:
    size, blocks = len(right), len(relative)
    for block in range(blocks):
        factor = relative[block]
        for step in range(size):
            column = size - 1 - step if transposed else step
            first, end = starts[column], starts[column + 1]
            at, reciprocal = cells[first] * blocks + block, load(reciprocals, block * size + column)
            own = load(right, at)
            if transposed:
                own *= reciprocal * UNIT
                for entry in range(end - 1, first, -1):
                    known = load(right, cells[entry] * blocks + block)
                    own -= load_integers(factor, entry * SINGLES) * known
                store(right, at, own * (1 / UNIT))
                continue
            store(right, at, own * reciprocal)
            own *= 1 / UNIT
            for entry in range(first + 1, end):
                at = cells[entry] * blocks + block
                store(right, at, load(right, at) - load_integers(factor, entry * SINGLES) * own)


class Pattern:
    """The symbolic analysis of Q: a minimum-degree order, and the factor's entries in it."""

    def __init__(self, structure: sparse.csr_array) -> None:
        size = structure.shape[0]
        # A barely dominant M-matrix with Q's pattern: none of its fill cancels or underflows.
        links = abs(structure) + sparse.eye_array(size)
        model = sparse.diags_array(links.sum(axis=1) + 1e-9) - links
        options = {"SymmetricMode": True}
        analysis = splu(model.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        lower = analysis.L.tocsc()
        lower.sort_indices()
        self.order = np.argsort(analysis.perm_c)
        self.starts = lower.indptr.astype(np.int64)
        self.rows = lower.indices.astype(np.int64)
        self.cells = self.order[self.rows].astype(np.int32)
        columns = np.repeat(self.order, np.diff(self.starts))
        self._entries = np.asarray(structure[self.cells, columns]).ravel()

    def factorize(self, weights: Floats, diagonals: Floats) -> Factor:
        """Factor weights[p] * Q + diag(diagonals[:, p]) for each taxon p."""
        blocks = -(-len(weights) // SINGLES)
        result = np.zeros((blocks, len(self.rows), SINGLES), np.float32)
        pivots = self.starts[:-1]
        for block in range(blocks):
            taxa = slice(block * SINGLES, (block + 1) * SINGLES)
            values = np.outer(self._entries, weights[taxa].astype(float))
            values[pivots] += diagonals[self.order, taxa]
            _factorize(self.starts, self.rows, values)
            values[pivots] = 1 / values[pivots]
            result[block, :, : values.shape[1]] = values
        return Factor(self, result)


def factorize_numpy(matrix: Floats, order: Integers) -> Floats:
    """The dense twin of one taxon's factor L, with rows and columns in the caller's order."""
    lower = np.empty_like(matrix)
    lower[np.ix_(order, order)] = np.linalg.cholesky(matrix[np.ix_(order, order)])
    return lower
