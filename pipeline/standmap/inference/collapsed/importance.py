"""Adaptive multiple importance sampling of the collapsed posterior p (Cornuet et al. 2012).

Each round draws from a mixture q fitted to all earlier points, and its points are weighted by

    w = p / q.

The paper's weights, p / (the mean of all the rounds' q), waste no round. But later rounds are drawn
to the heavy points, which so lose weight: tails come out too thin. They serve for folds alone.

The weights are Pareto smoothed (Vehtari et al. 2024). It stops when their effective sample size,
(sum w)^2 / sum w^2, is enough, their Pareto shape is under 0.7, and the resampled draws meet the
standard of `convergence`.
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
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 24
_HIGHEST_PARETO_SHAPE = 0.7


def pareto_smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """The log weights with their tail replaced by a fitted Pareto's, and that Pareto's shape."""
    from arviz_stats.base import array_stats

    finite, smoothed = np.isfinite(log_weights), log_weights.copy()
    # It expects log likelihoods, whose negatives are the log weights of leaving one out.
    smoothed[finite], shape = array_stats.psislw(-log_weights[finite])
    return smoothed, float(shape)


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
    rng, learner = context.rng("importance"), Learner.from_modes(starts, posterior.prior.ridges)
    wanted = _WANTED if context.reported else _WANTED_IN_A_FOLD
    size, results, offered = 100 + 25 * posterior.prior.dimension, [], np.empty(0)
    with progress(f"{context.label}: importance sampling", wanted) as advance:
        reached = 0
        for number in range(1, _MOST_ROUNDS + 1):
            points, noises = learner.proposal.draw(size, rng), posterior.noise(rng, size)
            results += list(posterior.evaluate_all(points, noises, context.map))
            rows = np.array(results)
            offered = np.append(offered, learner.proposal.log_density(points))
            learner.learn(points, rows[-size:, 0], rng, tails=context.reported)
            if number < _LEAST_ROUNDS:
                continue
            log_weights = learner.log_weights
            if context.reported:
                log_weights = rows[:, 0] - offered
                log_weights[: size * max(_LEAST_ROUNDS - 1, number // 4)] = -np.inf  # warm-up
            log_weights, tail = pareto_smoothed(log_weights)
            before, reached = reached, min(int(effective_size(log_weights)), wanted)
            advance(reached - before)
            if not (reached == wanted and tail < _HIGHEST_PARETO_SHAPE):
                continue
            picks = resample(log_weights, shape[0] * shape[1], rng).reshape(shape)
            draws = Draws(learner.points[picks], rows[picks, 1], rows[picks, 2:])
            if not context.reported or Mixing.of(reported(draws)).meets(CONVERGED):
                return draws
    return None
