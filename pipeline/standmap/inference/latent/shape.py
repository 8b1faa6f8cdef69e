"""Metropolis-Hastings updates of the gamma shape or the negative binomial size, a.

    target = Normal(log a | LOG_SHAPE_MEAN, LOG_SHAPE_SD^2) p(y | eta, a)

The arguments are those of the updates in `metropolis`.
"""

import math

import numpy as np

from standmap.arrays import Floats
from standmap.inference.latent.metropolis import acceptance_probability
from standmap.inference.latent.model import LatentModel, State
from standmap.inference.latent.priors import LOG_SHAPE_MEAN, LOG_SHAPE_SD
from standmap.inference.latent.proposals import propose, uniform
from standmap.likelihoods.gamma import GAMMA

_FARTHEST = 20.0  # the prior has no mass out here, where differences of log-gammas cancel
_RESIDUAL_STEPS = np.array([0.2, 0.6, 1.5])  # sds of the changes in log a


def _log_density(model: LatentModel, eta: Floats, log_shape: float) -> float:
    if abs(log_shape) > _FARTHEST:
        return -math.inf
    prior = -(((log_shape - LOG_SHAPE_MEAN) / LOG_SHAPE_SD) ** 2) / 2
    return prior + float(model.likelihood.pointwise(eta, math.exp(log_shape)).sum())


def update_shape(
    model: LatentModel, state: State, adaptation: Floats, normals: Floats, temperature: float
) -> float:
    """Move the shape in place, and return the mean probability of acceptance.

    Eta is held, except for gamma amounts on knots. There the correction's noise can stand in for
    the amounts' own, so it keeps its normal score given the shape, as if log y were normal.
    """
    jointly = model.corrected and model.likelihood.kind == GAMMA
    if jointly:
        variance_correction = model.factors.variance_correction[model.grid_indices(state.theta)]
        spread = np.sqrt((model.plot_loadings(state) ** 2 * variance_correction).sum(axis=1))
        smooth = state.eta - spread * state.noise

        def noise_given(shape: float) -> tuple[Floats, Floats]:
            share = 1 / (1 + spread**2 * shape)
            return spread * shape * share * (model.likelihood.response - smooth), np.sqrt(share)

        mean, sd = noise_given(state.shape[0])
        scores = (state.noise - mean) / sd

    def evaluate(log_shape: float) -> tuple[float, Floats, Floats]:
        eta, noise, value = state.eta, state.noise, 0.0
        if jointly and abs(log_shape) <= _FARTHEST:
            mean, sd = noise_given(math.exp(log_shape))
            noise = mean + sd * scores
            eta, value = smooth + spread * noise, (np.log(sd) - noise**2 / 2).sum()
        return value + _log_density(model, eta, log_shape), eta, noise

    current, total = evaluate(math.log(state.shape[0]))[0], 0.0
    for attempt, row in enumerate(normals):
        new = np.log(state.shape)
        hastings = propose(adaptation, attempt, row, new)
        value, eta, noise = evaluate(new[0])
        total += (acceptance := acceptance_probability(value - current + hastings, temperature))
        if uniform(row[-1]) < acceptance:
            state.shape[:], state.eta[:], state.noise[:], current = np.exp(new), eta, noise, value
    return total / len(normals)


def update_with_residuals(
    model: LatentModel, state: State, rng: np.random.Generator, temperature: float
) -> None:
    """Move a gamma shape with (log y - eta) sqrt(a) held. The varying intercept takes up the rest.

    A field with a value at every plot can stand in for the amounts' own noise. The plots then
    bound a only from below, and given eta it would creep along that tail.
    """
    basis = model.basis
    if model.likelihood.kind != GAMMA or basis is None or not basis.invertible:
        return
    loadings = model.plot_loadings(state)[0]
    level = np.flatnonzero((np.ptp(loadings, axis=1) == 0) & (loadings[:, 0] != 0))
    if not len(level):
        return
    field, log_shape = level[0], math.log(state.shape[0])
    grid_index, whitened = model.grid_indices(state.theta)[0, field], state.whitened[0, field]
    current = _log_density(model, state.eta, log_shape) - whitened @ whitened / 2
    for change in _RESIDUAL_STEPS * rng.standard_normal(len(_RESIDUAL_STEPS)):
        shift = (state.eta - model.likelihood.response) * math.expm1(-change / 2)
        in_field = shift[0] / loadings[field, 0]
        new = whitened + basis.whiten(grid_index, in_field)
        value = _log_density(model, state.eta + shift, log_shape + change) - new @ new / 2
        log_jacobian = -change * len(new) / 2
        if rng.random() < acceptance_probability(value - current + log_jacobian, temperature):
            state.eta[:] += shift
            state.values[0, field] += in_field
            whitened[:], log_shape, current = new, log_shape + change, value
            state.shape[:] = math.exp(log_shape)
