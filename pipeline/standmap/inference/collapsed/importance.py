"""Adaptive multiple importance sampling of the collapsed posterior p (Cornuet et al. 2012).

Each round draws from a mixture q fitted to all earlier points, and every point is weighted by

    w = p / (the mean of all the rounds' q).

It stops when the effective sample size, (sum w)^2 / sum w^2, is enough and the tail of the weights
has a Pareto shape under 0.7 (Vehtari et al. 2024), and the resampled draws meet the standard of
`convergence`. No evaluation is spent on warm-up.
"""

import numpy as np

from standmap.arrays import Floats
from standmap.inference.collapsed.laplace import Laplace
from standmap.inference.collapsed.posterior import Collapsed, Draws, Reported
from standmap.inference.collapsed.proposal import Learner, effective_size, resample
from standmap.inference.context import FitContext
from standmap.inference.convergence import CONVERGED, Mixing
from standmap.progress import progress

# A fold's predictions average over the parameters, so they need fewer draws than their quantiles.
_WANTED, _WANTED_IN_A_FOLD = 1_300, 300
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16
_HIGHEST_PARETO_SHAPE = 0.7


def pareto_shape(log_weights: Floats) -> float:
    from arviz_stats.base import array_stats

    # It expects log likelihoods, whose negatives are the log weights of leaving one out.
    return float(array_stats.psislw(-log_weights[np.isfinite(log_weights)])[1])


def sample_by_importance(
    posterior: Collapsed,
    starts: list[Laplace],
    shape: tuple[int, int],
    context: FitContext,
    reported: Reported,
) -> Draws | None:
    """Draws of shape (chains, draws); None if the weights fail their check.

    A point that is drawn several times fills neighbouring places, as in a chain that stays put.
    So the usual effective sample size of these draws is a true one.
    """
    rng, learner = context.rng("importance"), Learner.from_modes(starts)
    wanted = _WANTED if context.reported else _WANTED_IN_A_FOLD
    size, results = 100 + 25 * posterior.prior.dimension, []
    with progress(f"{context.label}: importance sampling", wanted) as advance:
        reached = 0
        for number in range(1, _MOST_ROUNDS + 1):
            points, noises = learner.proposal.draw(size, rng), posterior.noise(rng, size)
            results += list(posterior.evaluate_all(points, noises, context.map))
            learner.learn(points, np.array(results[-size:])[:, 0], rng)
            before, reached = reached, min(int(effective_size(learner.log_weights)), wanted)
            advance(reached - before)
            enough = number >= _LEAST_ROUNDS and reached == wanted
            if not (enough and pareto_shape(learner.log_weights) < _HIGHEST_PARETO_SHAPE):
                continue
            picks = resample(learner.log_weights, shape[0] * shape[1], rng).reshape(shape)
            rows = np.array(results)
            draws = Draws(learner.points[picks], rows[picks, 1], rows[picks, 2:])
            if not context.reported or Mixing.of(reported(draws)).meets(CONVERGED):
                return draws
    return None
