"""Run the chains of a composition model, and keep what prediction and diagnostics need."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.inference.chains import StoppingRule, run_in_batches
from standmap.inference.context import FitContext
from standmap.inference.convergence import Mixing
from standmap.models.bayesian.composition.gibbs import GibbsChain
from standmap.models.bayesian.composition.hamiltonian import HamiltonianChain
from standmap.models.bayesian.composition.posterior import Posterior
from standmap.models.bayesian.composition.quadrature import shares
from standmap.progress import Advance

# Draws of alpha are stored as 16-bit multiples of this, which moves no share by over 0.0004.
QUANTUM = 1e-3
WATCHED_CELLS = 12
_EXTENSIONS = (1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75, 3, 3.5, 4, 5)
_SAMPLERS: dict[str, type[HamiltonianChain | GibbsChain]] = {
    "hamiltonian": HamiltonianChain,
    "gibbs": GibbsChain,
}


class CompositionDraws(NamedTuple):
    """Traces are (chains, samples, ...)."""

    alpha: Integers  # (cells, kept draws, taxa) in units of QUANTUM, the largest of each row 0
    sigma2: Floats  # (..., taxa)
    share: Floats  # (..., taxa): the mean over cells with trees
    watched: Floats  # (..., watched cells, taxa): the shares in a few cells across the grid
    log_likelihood: Floats
    acceptance: Floats

    def in_cells(self) -> Floats:
        """Every watched share, (cells x taxa, chains, samples)."""
        return np.moveaxis(self.watched.reshape(*self.watched.shape[:2], -1), 2, 0)


def pack(alpha: Floats) -> Integers:
    gaps = (alpha - alpha.max(axis=-1, keepdims=True)) / QUANTUM
    return np.maximum(np.rint(gaps), np.iinfo(np.int16).min).astype(np.int16)


def unpack(packed: Integers) -> Floats:
    return packed * np.float32(QUANTUM)


def _spread(total: int, count: int) -> Integers:
    return ((np.arange(count) + 0.5) * total / count).astype(int)


@dataclass(frozen=True)
class _Run:
    """What the chains of one fit share."""

    posterior: Posterior
    sampler: str
    warmup: int
    lengths: list[int]  # at which chains may stop
    kept: Integers  # the iterations of the first length, over all chains end to end, that are kept
    watched: Integers
    draws: CompositionDraws


class _RecordedChain:
    """Fills in its part of the draws. It holds a sampler, which is large, only while it runs."""

    def __init__(self, run: _Run, index: int, context: FitContext) -> None:
        self._run, samples = run, run.lengths[0]
        first, last = np.searchsorted(run.kept, [index * samples, (index + 1) * samples])
        self._columns = {int(at) - index * samples: n for n, at in enumerate(run.kept[first:last])}
        # Each extension takes over its share of the columns, so they always span the whole chain.
        rng = context.rng("columns", index)
        for start, end in pairwise(run.lengths):
            taken = rng.permutation(last - first)[: round((last - first) * (1 - start / end))]
            iterations = start + _spread(end - start, len(taken))
            self._columns |= dict(zip(iterations.tolist(), taken.tolist(), strict=True))
        self._own = CompositionDraws(
            run.draws.alpha[:, first:last], *(each[index] for each in run.draws[1:])
        )
        self._saved = {f"draws_{name}": view for name, view in self._own._asdict().items()}
        self._rng = context.rng("chain", index)
        self._checkpoint = context.checkpoint(f"chain{index}")
        self._state, self.iterations = self._checkpoint.restore(self._rng), 0
        if self._state is not None:
            self.iterations = int(self._state.pop("done"))
            for name, view in self._saved.items():
                view[...] = self._state.pop(name)

    def run_to(self, iterations: int, advance: Advance) -> None:
        if self.iterations >= iterations:
            return
        run = self._run
        chain = _SAMPLERS[run.sampler](run.posterior, run.warmup, self._rng, self._state)
        for iteration in range(self.iterations, iterations):
            acceptance = chain.advance(iteration)
            if iteration >= run.warmup:
                alpha, log_sigma = chain.state["alpha"], chain.state["log_sigma"]
                self._record(iteration - run.warmup, alpha, log_sigma, acceptance)
            if self._checkpoint.due() or iteration + 1 == iterations:
                arrays = {**chain.state, **self._saved, "done": iteration + 1}
                self._checkpoint.save(arrays, self._rng)
            advance(1)
        self._state, self.iterations = chain.state, iterations

    def _record(self, at: int, alpha: Floats, log_sigma: Floats, acceptance: float) -> None:
        own, posterior = self._own, self._run.posterior
        own.sigma2[at] = np.exp(2 * log_sigma)
        own.share[at] = shares(alpha[posterior.cells]).mean(axis=0, dtype=float)
        own.watched[at] = shares(alpha[self._run.watched])
        own.log_likelihood[at] = posterior.log_likelihood(alpha)
        own.acceptance[at] = acceptance
        if at in self._columns:
            own.alpha[:, self._columns[at]] = pack(alpha)


def run_chains(
    posterior: Posterior,
    sampler: str,
    chains: int,
    samples: int,
    context: FitContext,
    aim: Mixing | None = None,
) -> CompositionDraws:
    """Warm up for a third as long as `samples`, then keep `context.draws` spaced surfaces.

    With an `aim`, chains carry on until their parameters meet it, or in a fold single cells'
    shares.
    """
    cells, taxa = posterior.shape
    lengths = [round(times * samples) for times in (_EXTENSIONS if aim else [1])]
    warmup, longest = max(samples // 3, 50), lengths[-1]
    count = min(context.draws, chains * samples)
    kept = np.linspace(0, chains * samples - 1, count).round().astype(int)
    counted = posterior.cells[_spread(len(posterior.cells), WATCHED_CELLS - 3)]
    watched = np.union1d(counted, _spread(cells, 3))
    draws = CompositionDraws(
        np.zeros((cells, count, taxa), np.int16),
        np.zeros((chains, longest, taxa)),
        np.zeros((chains, longest, taxa)),
        np.zeros((chains, longest, len(watched), taxa), np.float32),
        np.zeros((chains, longest)),
        np.zeros((chains, longest)),
    )

    def monitored(length: int) -> Floats:
        if not context.reported:
            return draws.in_cells()[..., :length]
        return np.dstack([draws.sigma2, draws.share])[:, :length].transpose(2, 0, 1)

    run = _Run(posterior, sampler, warmup, lengths, kept, watched, draws)
    recorded = [_RecordedChain(run, index, context) for index in range(chains)]
    rule = StoppingRule(warmup, lengths, aim)
    length = run_in_batches(recorded, rule, context, "sampling", monitored)
    return CompositionDraws(draws.alpha, *(trace[:, :length] for trace in draws[1:]))
