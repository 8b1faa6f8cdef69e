"""The expected value of a square-root model: g = E[max(root + noise, 0)^2 | root].

With nugget t^2, sqrt(g) / t is one rising function u of root / t. The root is a mixture of
normals, so P(sqrt(g) < h) is the mean over draws of Phi((t u^-1(h / t) - mean) / sd).
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from standmap import lanes
from standmap.arrays import Floats
from standmap.jit import kernel
from standmap.lanes import SINGLES, load, store
from standmap.models.mixture import (
    LEAST_VARIANCE,
    SQRT,
    back_transformed_moments,
    normal_mass,
    own_scale_moments,
    start_search,
    step_search,
)
from standmap.models.transforms import Transform

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()
_ROOTS = np.append(np.linspace(-4.5, 8, 2_000), np.geomspace(8.1, 1e6, 200))
_RISING = np.sqrt(back_transformed_moments(_ROOTS, np.ones(1), Transform("sqrt"))[0])
# u^-1(u) - u is a polynomial in v = (1 - sqrt(u)) / (1 + sqrt(u)), which runs from 1 to -1.
_INVERSE = np.polyfit(2 / (1 + np.sqrt(_RISING)) - 1, _ROOTS - _RISING, 11, w=_RISING.clip(0.02, 1))


def summarize_expected_square_numpy(
    means: Floats, variances: Floats, noise: Floats, probabilities: Any
) -> Floats:
    """The plain twin of `summarize_expected_square`, with its quantiles squared."""
    root, noise, sd = Transform("sqrt"), noise[:, None], np.sqrt(variances)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    values = back_transformed_moments(means + sd * nodes[:, None, None], noise, root)[0]
    mean, second = (np.average(values**power, 0, weights).mean(axis=0) for power in (1, 2))
    low, high = np.zeros((3, len(mean))), np.sqrt(values.max(axis=(0, 1)))
    for _ in range(30):
        middle = (low + high) / 2
        roots = np.sqrt(noise) * np.interp(middle[:, None] / np.sqrt(noise), _RISING, _ROOTS)
        short = ndtr((roots - means) / sd).mean(axis=1) < np.reshape(probabilities, (3, 1))
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.vstack([mean, np.sqrt(second - mean**2), low**2])


@kernel
def _inverse(u: Any) -> tuple[Any, Any]:
    """u^-1 and its slope."""
    root = lanes.sqrt(lanes.maximum(u, 1e-6))
    part = 1 / (1 + root)
    value = slope = lanes.filled(u, 0)
    for coefficient in _INVERSE:
        slope = slope * (2 * part - 1) + value
        value = value * (2 * part - 1) + coefficient
    return u + value, 1 - slope * part * part / root


@kernel
def summarize_expected_square(
    means: Floats, variances: Floats, noise: Floats, levels: Floats, out: Floats
) -> None:
    """As `summarize_strip`: g's mean and sd, by Gauss-Hermite, then the quantiles of sqrt(g)."""
    draws = len(means)
    mean = second = zero = lanes.filled(means, 0)
    for draw in range(draws):
        store(variances, draw, lanes.maximum(load(variances, draw), LEAST_VARIANCE))
        total = load(variances, draw) + noise[draw]
        mean += own_scale_moments(load(means, draw), total, SQRT)[0] * (1 / draws)
    matched_means, matched_variances = np.empty_like(means), np.empty_like(means)
    for draw in range(draws):
        root, sd = load(means, draw), lanes.sqrt(load(variances, draw))
        shift = spread = zero
        for node in range(len(_NODES)):
            value = own_scale_moments(root + sd * _NODES[node], zero + noise[draw], SQRT)[0]
            offset = lanes.sqrt(value) - root
            second += _WEIGHTS[node] * (value - mean) * (value - mean)
            shift += _WEIGHTS[node] * offset
            spread += _WEIGHTS[node] * offset * offset
        store(matched_means, draw, root + shift)
        store(matched_variances, draw, lanes.maximum(spread - shift * shift, 0))
    store(out, 0, mean)
    store(out, 1, lanes.sqrt(second * (1 / draws)))
    state = np.empty((12, SINGLES), np.float32)
    overall_sd = start_search(matched_means, matched_variances, levels, state)[1]
    for index in range(3):
        for attempt in range(40):
            mass = density = zero
            for draw in range(draws):
                nugget, scale = np.sqrt(noise[draw]), 1 / lanes.sqrt(load(variances, draw))
                inverse, slope = _inverse(load(state, 4 * index) * (1 / nugget))
                below, height = normal_mass((nugget * inverse - load(means, draw)) * scale)
                mass += below * (1 / draws)
                density += height * scale * slope * (1 / draws)
            if not step_search(state, index, levels, mass, density, overall_sd, attempt):
                break
        store(out, 2 + index, lanes.maximum(load(state, 4 * index), 0))
