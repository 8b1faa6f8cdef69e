"""Windows of trajectories, after each of which the chains pool what they saw and retune.

The metric is the geometric mean of the positions' covariance and the inverse of the gradients',
which minimises the Fisher divergence from a standard normal. It balances the directions that limit
the step against those that need the longest path.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats
from standmap.inference.context import FitContext
from standmap.inference.latent.joint.chain import JointChain, Tuning
from standmap.inference.latent.joint.density import Target, position_under
from standmap.inference.latent.joint.trajectory import Metric
from standmap.inference.latent.model import LatentModel
from standmap.progress import Advance

WINDOWS = (8, 10, 15, 35, 15)  # the last tunes the step alone
_RECENTRED_AFTER = 1  # the window whose curvatures set the centring
_TARGET_ACCEPTANCE = 0.8
_TURN = 2.2  # a path's length, in sds of the head's wider coordinates
_WIDEST = 2.0  # past this, more trajectories do better than longer ones
_PRIOR_DRAWS = 5  # so many draws' worth of the prior steady the tail's variances


class _Window(NamedTuple):
    """What one chain saw. The arrays have positions above gradients."""

    log_step: float
    heads: Floats  # (2, iterations, head)
    means: Floats  # (2, tail)
    squares: Floats  # (2, tail): the means of squares
    weights: Floats  # the likelihood's mean curvature, (equations, plots), if it is needed


def _run_window(number: int, advance: Advance, chain: JointChain) -> _Window:
    length, tail = WINDOWS[number], len(chain.tuning.metric.scales)
    first = len(chain.position) - tail
    heads, steps = np.empty((2, length, first)), np.empty(length)
    (means, squares), weights = np.zeros((2, 2, tail)), np.zeros(chain.eta.shape)
    for iteration in range(length):
        gain = (chain.advance() - _TARGET_ACCEPTANCE) * 1.2 / (iteration + 2) ** 0.6
        steps[iteration] = min(chain.tuning.step * math.exp(gain), 1.0)
        chain.tuning = chain.tuning._replace(step=steps[iteration])
        seen = np.array([chain.position, chain.gradient])
        seen[1, first:] -= chain.position[first:]  # the tail's prior
        heads[:, iteration] = seen[:, :first]
        means += seen[:, first:] / length
        squares += seen[:, first:] ** 2 / length
        if number == _RECENTRED_AFTER:
            weights += chain.model.likelihood.curvature(chain.eta, 1.0) / length
        advance(1)
    return _Window(np.log(steps[length // 2 :]).mean(), heads, means, squares, weights)


def _power(matrices: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values[..., None, :] ** exponent) @ vectors.mT


def _retune(tuning: Tuning, windows: Sequence[_Window]) -> Tuning:
    before, heads = tuning.metric.blocks, np.hstack([window.heads for window in windows])
    count, size = heads.shape[1], before.shape[1]
    heads = (heads - heads.mean(axis=1, keepdims=True)).reshape(2, count, -1, size)
    covariances = np.einsum("snja,snjb->sjab", heads, heads) / count
    kept = count / (count + 2 * size)  # of the correlations, which few draws exaggerate
    covariances *= kept + (1 - kept) * np.eye(size)
    # A little of the last metric keeps chains that have not moved from giving a singular one.
    of_position = covariances[0] + _power(before, 2) / count
    of_gradient = covariances[1] + _power(before, -2) / count
    root, inverse_root = _power(of_gradient, 0.5), _power(of_gradient, -0.5)
    blocks = _power(inverse_root @ _power(root @ of_position @ root, 0.5) @ inverse_root, 0.5)
    means = np.mean([window.means for window in windows], axis=0)
    variances = np.mean([window.squares for window in windows], axis=0) - means**2
    variances += _PRIOR_DRAWS / count
    scales, inverse = np.minimum(variances[0] / variances[1], 1) ** 0.25, np.linalg.inv(blocks)
    spreads = np.diagonal(inverse @ of_position @ inverse, 0, 1, 2)
    wide = np.clip(np.quantile(spreads, 0.9, method="higher") ** 0.5, 1, _WIDEST)
    return Tuning(Metric(blocks, scales), tuning.step, _TURN * wide)


def _start(
    model: LatentModel, target: Target, chains: int, rng: np.random.Generator
) -> tuple[Tuning, Floats]:
    """Small fields drawn from their prior, with scattered variances and decays."""
    state = model.starting_state()
    equations, terms = state.beta.shape
    z = (state.beta - model.priors.beta_mean) * np.sqrt(
        model.priors.beta_precision + target.centring.information
    )
    theta = (state.theta - [1.0, 0.0]).reshape(equations, -1)
    head, tail = np.hstack([z, theta]), target.scores + state.whitened.size + state.noise.size
    heads = head.ravel() + rng.uniform(-0.5, 0.5, (chains, head.size))
    sds = np.append(np.full(terms, 0.5), np.full(theta.shape[1], state.eta.shape[1] ** -0.3))
    metric = Metric(np.tile(np.diag(sds), (equations, 1, 1)), np.ones(tail))
    return Tuning(metric, 0.1, 1.5), np.hstack([heads, rng.normal(size=(chains, tail))])


def warm_up(
    model: LatentModel,
    target: Target,
    context: FitContext,
    name: str,
    chains: int,
    advance: Advance,
) -> tuple[Target, Tuning, Floats]:
    """The target with its last centring, the tuning, and each chain's position."""
    checkpoint, rng = context.checkpoint(f"{name}-warm-up"), context.rng(name, "start")
    (tuning, positions), done = _start(model, target, chains, rng), 0
    weights = np.zeros(0)
    if (saved := checkpoint.restore(rng)) is not None:
        tuning = Tuning(Metric(saved["blocks"], saved["scales"]), *saved["path"].tolist())
        positions, done = saved["positions"], int(saved["windows"])
        if (weights := saved["weights"]).size:
            target = target.centred_by(model, weights)
    advance(chains * sum(WINDOWS[:done]))
    for number in range(done, len(WINDOWS)):
        runners = [
            JointChain(model, target, tuning, position, context.rng(name, "warm-up", number, index))
            for index, position in enumerate(positions)
        ]
        windows = context.map(partial(_run_window, number, advance), runners)
        positions = np.array([runner.position for runner in runners])
        tuning = tuning._replace(step=math.exp(np.mean([window.log_step for window in windows])))
        if number < len(WINDOWS) - 1:
            tuning = _retune(tuning, windows)
        if number == _RECENTRED_AFTER:
            weights = np.mean([window.weights for window in windows], axis=0)
            before, target = target, target.centred_by(model, weights)
            positions = np.array([position_under(before, each, target) for each in positions])
        if checkpoint.due():
            state = {"path": tuning[1:], "positions": positions, "windows": number + 1}
            checkpoint.save(state | {"weights": weights} | tuning.metric._asdict(), rng)
    return target, tuning, positions
