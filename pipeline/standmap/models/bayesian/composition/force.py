"""The gradient of `Reparameterisation.log_density`, in three passes over the cells.

Arrays of (cells, taxa) are padded with zeros to whole vectors of taxa, which fill the lanes.
"""

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.models.bayesian.composition.posterior import Posterior
from standmap.models.bayesian.composition.quadrature import fill_score
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, filled, load, padded, store, total


class Force:
    """`centre` and `drift` are (cells, taxa), and the rest (taxa,). For one thread at a time."""

    def __init__(
        self, posterior: Posterior, centre: Floats, drift: Floats, log_sigma: Floats, held: Floats
    ) -> None:
        """`held` is the weights of v's constraint."""
        self._posterior, self._log_sigma, self._held = posterior, log_sigma, held
        self._centre, self._drift = padded(centre), padded(drift)
        self._alpha, self._contrasts, self._score = np.zeros((3, *self._centre.shape), np.float32)
        structure = posterior.lattice.structure
        self._structure = structure.indptr, structure.indices, structure.data.astype(np.float32)

    def __call__(self, v: Floats, t: Floats, in_v: Floats) -> Floats:
        """Fill `in_v`, which is padded as `v` is, and return the gradient in t."""
        posterior, (cells, taxa) = self._posterior, self._posterior.shape
        weights, stretch = np.exp(-2 * (self._log_sigma + t)), np.exp(t)
        rows = padded(np.array([stretch, t, weights / weights.sum()]))
        sums = _place(v, self._centre, self._drift, rows, self._alpha, self._contrasts)
        fill_score(self._alpha, posterior.cells, posterior.counts, self._score)
        pull = posterior.level_pull(sums[:taxa] / cells)
        rows = padded(np.array([stretch, weights, pull, self._held]))
        arrays = v, self._drift, self._contrasts, self._score
        forms, along = _pull_back(*self._structure, *arrays, rows, in_v)[:, :taxa]
        held = self._held / stretch
        return posterior.in_log_sigma(forms, weights) + along + cells * (1 - held / held.sum())


@kernel
def _place(
    v: Floats, centre: Floats, drift: Floats, rows: Floats, alpha: Floats, contrasts: Floats
) -> Floats:
    """Fill in alpha, and alpha less its weighted mean. Returns its sum over the cells.

    `rows` is exp(t), t, and the weights of that mean.
    """
    blocks, sums = v.shape[1] // SINGLES, np.zeros(v.shape[1], np.float32)
    for cell in range(len(v)):
        mean = np.float32(0)
        for block in range(blocks):
            at = cell * blocks + block
            own = load(centre, at) + load(v, at) * load(rows, block)
            own += load(drift, at) * load(rows, blocks + block)
            store(alpha, at, own)
            store(sums, block, load(sums, block) + own)
            mean += total(own * load(rows, 2 * blocks + block))
        for at in range(cell * blocks, (cell + 1) * blocks):
            store(contrasts, at, load(alpha, at) - mean)
    return sums


@kernel
def _pull_back(
    starts: Integers,
    neighbours: Integers,
    entries: Floats,
    v: Floats,
    drift: Floats,
    contrasts: Floats,
    score: Floats,
    rows: Floats,
    in_v: Floats,
) -> Floats:
    """Fill `in_v`. Returns each w x'Qx, above the gradient in alpha times d alpha / dt.

    The first three are Q by rows. `rows` is exp(t), w, the pull of the levels' prior on each cell,
    and the weights of v's constraint.
    """
    blocks, sums = v.shape[1] // SINGLES, np.zeros((2, v.shape[1]), np.float32)
    for cell in range(len(v)):
        common = np.float32(0)
        for block in range(blocks):
            at, rough = cell * blocks + block, filled(v, 0)
            for entry in range(starts[cell], starts[cell + 1]):
                rough += entries[entry] * load(contrasts, neighbours[entry] * blocks + block)
            rough *= load(rows, blocks + block)
            in_alpha = load(score, at) - rough - load(rows, 2 * blocks + block)
            own = in_alpha * load(rows, block)
            store(in_v, at, own)
            store(sums, block, load(sums, block) + rough * load(contrasts, at))
            along = in_alpha * load(drift, at) + own * load(v, at)
            store(sums, blocks + block, load(sums, blocks + block) + along)
            common += total(own)
        for block in range(blocks):
            at = cell * blocks + block
            store(in_v, at, load(in_v, at) - common * load(rows, 3 * blocks + block))
    return sums
