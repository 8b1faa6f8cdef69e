"""One Hamiltonian trajectory, with the tail's standard normal prior followed exactly.

Momenta p are standard normal, and a position x moves at the velocity S p. S is a matrix for each
block of the head, and a scale for each entry of the tail. Between kicks by S times the gradient of
`log_density`, the head drifts, and each (x, p) of the tail rotates by about its scale times the
step (Shahbaba, Lan, Johnson and Neal 2014). So only what the plots say limits the step, however
long the tail is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from standmap.arrays import Floats
from standmap.inference.latent.factors import inner
from standmap.inference.latent.joint.density import Target, Values, log_density
from standmap.numerics.jit import vector_kernel


class Metric(NamedTuple):
    """S, the symmetric root of the inverse mass matrix."""

    blocks: Floats  # (equations, block, block)
    scales: Floats  # (tail,)


@vector_kernel
def _add_product(weight: float, blocks: Floats, source: Floats, out: Floats) -> None:
    """Add `weight` times the block-diagonal matrix times the head of `source`."""
    size = blocks.shape[1]
    for block in range(len(blocks)):
        part = source[block * size : (block + 1) * size]
        for row in range(size):
            out[block * size + row] += weight * inner(blocks[block, row], part)


@vector_kernel
def follow(
    target: Target,
    metric: Metric,
    step: float,
    kicks: Floats,
    position: Floats,
    momentum: Floats,
    gradient: Floats,
    value: float,
    out: Values,
) -> tuple[float, float]:
    """Move `position`, `momentum` and `gradient` in place, from a place of log density `value`.

    Returns the log density at the end, and the energy gained, which is infinite if it diverged.
    """
    scales, first = metric.scales, len(position) - len(metric.scales)
    x, p, force = position[first:], momentum[first:], gradient[first:]
    before = (inner(momentum, momentum) + inner(x, x)) / 2 - value
    # The tangent of half an angle gives its cosine and sine cheaply, and exactly on the circle.
    cosines, sines = np.empty(len(x)), np.empty(len(x))
    for index in range(len(x)):
        tangent = step * scales[index] / 2
        cosines[index] = (1 - tangent * tangent) / (1 + tangent * tangent)
        sines[index] = 2 * tangent / (1 + tangent * tangent)
    for kick in step * kicks[:-1]:
        _add_product(kick, metric.blocks, gradient, momentum)
        _add_product(step, metric.blocks, momentum, position)
        for index in range(len(x)):
            kicked = p[index] + kick * scales[index] * force[index]
            p[index] = cosines[index] * kicked - sines[index] * x[index]
            x[index] = cosines[index] * x[index] + sines[index] * kicked
        value = log_density(target, position, gradient, out)
        if not math.isfinite(value):
            return value, np.inf
    _add_product(step * kicks[-1], metric.blocks, gradient, momentum)
    for index in range(len(x)):
        p[index] += step * kicks[-1] * scales[index] * force[index]
    return value, (inner(momentum, momentum) + inner(x, x)) / 2 - value - before


def follow_numpy(
    target: Target, metric: Metric, step: float, kicks: Floats, position: Floats, momentum: Floats
) -> tuple[Floats, Floats]:
    """The plain twin of `follow`: the position and momentum at the end."""
    root, first = block_diag(*metric.blocks, *metric.scales), len(position) - len(metric.scales)
    turn, x, p = np.exp(-2j * np.arctan(step * metric.scales / 2)), position.copy(), momentum.copy()

    def force() -> Floats:
        log_density(target, x, gradient := np.empty(len(x)), Values.blank(target))
        return step * root @ gradient

    for kick in kicks[:-1]:
        p += kick * force()
        x[:first] += step * (root @ p)[:first]
        turned = (x[first:] + 1j * p[first:]) * turn
        x[first:], p[first:] = turned.real, turned.imag
    return x, p + kicks[-1] * force()
