"""From a likelihood and a prior to posterior draws, by the quickest sampler that suits them."""

from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.inference.collapsed import laplace
from standmap.inference.collapsed.exact import ExactLikelihood
from standmap.inference.collapsed.importance import sample_by_importance
from standmap.inference.collapsed.layout import Covariance
from standmap.inference.collapsed.leave_one_out import LeaveOneOut
from standmap.inference.collapsed.metropolis import sample_by_metropolis
from standmap.inference.collapsed.posterior import Collapsed, Draws, Reported, as_drawn
from standmap.inference.collapsed.quadrature import sample_by_quadrature
from standmap.inference.collapsed.surrogate import sample_by_surrogate
from standmap.inference.context import FitContext
from standmap.numerics.partition import split_evenly
from standmap.progress import progress

_INDEPENDENT_DRAWS = 1_000  # per chain
_SURROGATE_FROM, _SURROGATE_DIMENSIONS = 1_500, 6
_ONE_MODE_FROM = 10_000
# In more, importance sampling can miss a thin tail and yet pass its check. A fold's predictions
# do not feel such a tail, but a parameter's interval would.
_IMPORTANCE_DIMENSIONS, _IMPORTANCE_DIMENSIONS_IN_A_FOLD = 10, 24
# Spread evenly, few points stand for a posterior of few dimensions as well as many random ones.
_POINTS_PER_DIMENSION, _MOST_POINTS = 24, 250
_FEW_POINTS = 40  # of more, every second one serves for leave-one-out, which is dear


class Kept(NamedTuple):
    """The draws behind predictions."""

    covariance: Covariance
    basis_beta: Floats
    weights: Floats  # of smooth effects, (draws, responses, columns)
    fields: Floats  # (fields, draws, support), float32


def sample(
    posterior: Collapsed,
    chains: int,
    samples: int | None,
    context: FitContext,
    reported: Reported = as_drawn,
) -> tuple[Draws, str]:
    """The draws, and the method's name."""
    prior, likelihood = posterior.prior, posterior.likelihood
    shape = chains, samples or _INDEPENDENT_DRAWS
    if prior.dimension == 0:
        noise = posterior.noise(context.rng("conjugate"), *shape)
        completed = posterior.complete(posterior.summary(np.empty(0)), noise)
        return Draws(np.empty((*shape, 0)), *completed), "closed form"
    if prior.fields == 1 and prior.dimension == 2 and isinstance(likelihood, ExactLikelihood):
        draws = sample_by_quadrature(posterior, likelihood, shape, context)
        if draws is not None:
            return draws, "quadrature"

    def approximate(probit: float) -> laplace.Laplace:
        start = np.where(np.arange(prior.dimension) < prior.fields, probit, 0.0)
        return laplace.approximate(posterior.log_density, start, context)

    # Long and short ranges can be separate modes, unless plots are very many.
    one_mode = not prior.fields or likelihood.data.count >= _ONE_MODE_FROM
    starts = [approximate(probit) for probit in ((0,) if one_mode else (-0.7, 0.7))]
    dear = prior.fields and likelihood.data.count >= _SURROGATE_FROM
    if dear and prior.dimension <= _SURROGATE_DIMENSIONS:
        draws = sample_by_surrogate(posterior, starts, shape, context)
        if draws is not None:
            return draws, "a checked spline approximation"
    most = _IMPORTANCE_DIMENSIONS if context.reported else _IMPORTANCE_DIMENSIONS_IN_A_FOLD
    if samples is None and prior.dimension <= most:
        draws = sample_by_importance(posterior, starts, shape, context, reported)
        if draws is not None:
            return draws, "checked importance sampling"
    draws = sample_by_metropolis(posterior, starts, chains, samples, context, reported)
    return draws, "Metropolis-Hastings"


def stratified(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """One at random from each of `count` compact groups of equal size, in a random order."""
    if count == 1:
        return points[[rng.integers(len(points))]]
    labels = split_evenly(points / np.maximum(points.std(axis=0), 1e-300), count)
    order = rng.permutation(len(points))
    return points[rng.permutation(order[np.unique(labels[order], return_index=True)[1]])]


def keep_for_prediction(
    posterior: Collapsed, draws: Draws, context: FitContext, leave_one_out: LeaveOneOut | None
) -> Kept:
    """Draw variances, coefficients and fields afresh at points spread through the posterior.

    Several draws share each point's factorisations, which also fill `leave_one_out`.
    """
    likelihood, total = posterior.likelihood, context.draws
    pooled = draws.points.reshape(draws.variance.size, -1)
    wanted = min(_POINTS_PER_DIMENSION * posterior.prior.dimension, _MOST_POINTS)
    distinct = max(min(wanted, likelihood.affordable_factors, total, len(pooled)), 1)
    points = stratified(pooled, distinct, context.rng("points"))
    shapes = posterior.prior.decode(points).covariance
    left_out_at = range(0, distinct, 2 if distinct > _FEW_POINTS else 1)
    owners: Integers = np.arange(total) % distinct
    variance, beta = np.empty(total), np.empty((total, posterior.coefficients))
    weights = np.empty((total, posterior.prior.responses, likelihood.data.shrunk.shape[1]))
    fields = np.empty((posterior.prior.fields, total, len(likelihood.support)), np.float32)

    with progress(f"{context.label}: fields", distinct) as advance:

        def draw(index: int) -> None:
            rng, own = context.rng("fields", index), owners == index
            noise = posterior.noise(rng, own.sum())
            summary = posterior.summary(points[index])
            variance[own], beta[own] = posterior.complete(summary, noise)
            sds = np.sqrt(variance[own])
            weights[own] = likelihood.draw_weights(shapes.take(index), beta[own], sds, rng)
            if len(fields):
                residuals = likelihood.data.residuals(beta[own], weights[own]) / sds
                fields[:, own] = likelihood.draw_fields(shapes.take(index), residuals, rng)
            if leave_one_out is not None and index in left_out_at:
                share = slice(left_out_at.index(index), None, len(left_out_at))
                leave_one_out.add(share, shapes.take(index), summary, rng)
            advance(1)

        context.map(draw, range(distinct))
    return Kept(shapes.take(owners).scaled(variance), beta, weights, fields)
