"""Metropolis steps that scale surfaces with their sigmas, where the trees leave that free.

A step adds a normal change c to log sigma, and multiplies some part of alpha by a factor that
follows from c. The change -c undoes it, so it is accepted with probability

    min(1, |Jacobian| p(alpha', log sigma') / p(alpha, log sigma)).

`alpha` is (cells, taxa) in probit units, and `log_sigma` (taxa,). The paper has no such steps.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from standmap.arrays import Floats
from standmap.models.bayesian.composition.posterior import Posterior

_FEW_UNKNOWNS = 20_000
_FEW_TREES = 30
_MOST_RARE_STEPS = 8
_LONG_STEP = 0.8  # in log sigma; it suits a taxon with one tree

# Moves alpha and log sigma in place, by a change in log sigma, and returns the log Jacobian.
Rescaling = Callable[[Floats, Floats, float], float]


def rescale(
    posterior: Posterior, alpha: Floats, log_sigma: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    density = None
    for move, step in _choose(posterior, rng):
        if density is None:
            density = posterior.log_density(alpha, log_sigma)
        new = alpha.copy(), log_sigma.copy()
        log_jacobian = move(*new, step * rng.normal())
        proposed = posterior.log_density(*new)
        if proposed - density + log_jacobian > -rng.exponential():
            (alpha, log_sigma), density = new, proposed
    return alpha, log_sigma


def _choose(posterior: Posterior, rng: np.random.Generator) -> Iterator[tuple[Rescaling, float]]:
    """Moves, each with the sd of its change."""
    cells, taxa = posterior.shape
    if cells * taxa <= _FEW_UNKNOWNS:
        moves: list[Rescaling] = [_all_taxa, _all_taxa]
        moves += [partial(_one_taxon, taxon) for taxon in rng.permutation(taxa)[:4]]
        for move in moves:
            yield move, 0.15 if rng.random() < 0.3 else _LONG_STEP
    totals = posterior.counts.sum(axis=0)
    rare = np.flatnonzero((totals > 0) & (totals <= _FEW_TREES))
    for taxon in rng.permutation(np.repeat(rare, 2))[:_MOST_RARE_STEPS]:
        yield partial(_about_its_trees, posterior, taxon), _LONG_STEP / max(totals[taxon], 1) ** 0.5


def _departure(taxon: int, alpha: Floats, log_sigma: Floats) -> tuple[Floats, float]:
    """A taxon's surface less the weighted mean of the others, and that mean's own sigma2."""
    rest = np.exp(-2 * log_sigma) * (np.arange(len(log_sigma)) != taxon)
    return alpha[:, taxon] - alpha @ rest / rest.sum(), 1 / rest.sum()


def _all_taxa(alpha: Floats, log_sigma: Floats, change: float) -> float:
    alpha *= np.exp(change)
    log_sigma += change
    return change * (alpha.size - len(alpha))


def _one_taxon(taxon: int, alpha: Floats, log_sigma: Floats, change: float) -> float:
    alpha[:, taxon] += np.expm1(change) * _departure(taxon, alpha, log_sigma)[0]
    log_sigma[taxon] += change
    return change * len(alpha)


def _about_its_trees(
    posterior: Posterior, taxon: int, alpha: Floats, log_sigma: Floats, change: float
) -> float:
    """Hold a rare taxon's level where its trees stand, which is nearly all that they fix.

    The departure has variance sigma2 plus the others' share. Scaling it by exactly the change in
    that leaves the ICAR prior as it was, however many cells there are.
    """
    departure, shared = _departure(taxon, alpha, log_sigma)
    pivot = np.average(departure[posterior.cells], weights=posterior.counts[:, taxon].astype(float))
    before, after = np.exp(2 * (log_sigma[taxon] + np.array([0, change]))) + shared
    scale = np.sqrt(after / before)
    alpha[:, taxon] += (scale - 1) * (departure - pivot)
    log_sigma[taxon] += change
    return float((len(alpha) - 1) * np.log(scale))
