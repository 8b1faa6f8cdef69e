"""Summaries of an equal-weight mixture of normals, after a back-transform, with no random numbers.

Moments are sums of closed forms, or where there are none, a quadrature over the mixture's first
four moments. Quantiles come from the Cornish-Fisher expansion, and unless the mixture is nearly
normal, from Newton steps after it, kept inside a bracket. They are found on the model's scale; the
back-transform keeps their order.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from standmap.arrays import Floats
from standmap.design.transforms import Transform
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, if_below, load, maximum, minimum, store
from standmap.numerics.strips import scatter
from standmap.posterior.own_scale import (
    ExpectedValue,
    back_transformed_moments,
    moments_by_quadrature,
)

NONE, LOG, SQRT, FOURTH_ROOT = range(4)
SUMMARY_ROWS = 7  # the statistics, then the mixture's skewness and excess kurtosis
_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))
LEAST_VARIANCE = 1e-24
_WIDE = 0.6  # a component's variance, over the mixture's
_NEGLIGIBLE = 0.005  # a quantile's error, in sd
# Abramowitz and Stegun 26.2.19: the normal tail is (1 + d1 z + ... + d6 z^6)^-16 / 2, to 1.5e-7.
_D1, _D2, _D3, _D4, _D5, _D6 = (
    0.049867347,
    0.0211410061,
    0.0032776263,
    3.80036e-5,
    4.88906e-5,
    5.383e-6,
)


def transform_code(transform: Transform | ExpectedValue) -> int:
    """What the kernels are to apply. It is NONE for what `finish` does by quadrature."""
    if isinstance(transform, ExpectedValue) or not transform.has_closed_form:
        return NONE
    return {"none": NONE, "sqrt": SQRT, "fourth_root": FOURTH_ROOT}.get(transform.name, LOG)


def with_scores(probabilities: Any, places: int) -> Floats:
    """Three probabilities, for all places or for each, above their normal scores: (6, places)."""
    levels = np.clip(np.reshape(probabilities, (3, -1)), 1e-6, 1 - 1e-6)
    return np.broadcast_to(np.vstack([levels, ndtri(levels)]), (6, places)).astype(np.float32, "C")


def finish(summary: Floats, transform: Transform | ExpectedValue, centre: Any, unit: Any) -> Floats:
    """Own-scale statistics, from what `summarize_strip` gave for (value - centre) / unit."""
    result = summary[:5].astype(float)
    result[2:] = transform.back(result[2:] * unit + centre)
    if isinstance(transform, ExpectedValue) or not transform.has_closed_form:
        # Beyond these limits the series is no density at all.
        shape = np.clip(summary[5], -1.2, 1.2), np.clip(summary[6], -1, 4)
        mean, sd = result[0] * unit + centre, result[1] * unit
        result[0], variance = moments_by_quadrature(mean, sd, transform, *shape)
        result[1] = np.sqrt(variance)
    elif transform.is_log:
        result[:2] *= np.exp(centre)
        result[0] += transform.threshold
    else:
        result[:2] *= unit ** {NONE: 1, SQRT: 2, FOURTH_ROOT: 4}[transform_code(transform)]
        result[0] += centre
    return result


def working_centre(level: Any, transform: Transform | ExpectedValue) -> Any:
    """Taking a typical level out first leaves float32 its digits for what varies."""
    return level * (transform_code(transform) in (NONE, LOG))


def working_unit(variance: Any, transform: Transform | ExpectedValue) -> Any:
    """A unit in which values with this variance are far from float32's limits."""
    return np.where((variance > 0) & (transform_code(transform) != LOG), np.sqrt(variance), 1.0)


def summarize_mixture(
    means: Floats, variances: Floats, transform: Transform, probabilities: Any
) -> Floats:
    """Mean, sd and three quantiles, (5, places), of components given as (draws, places)."""
    centre = working_centre(means[0].astype(float), transform)
    variances, places = np.broadcast_to(variances, means.shape), means.shape[1]
    unit = working_unit(variances[0] + np.ptp(means[:16], axis=0).astype(float) ** 2, transform)
    out = np.empty((SUMMARY_ROWS, places), np.float32)
    _summarize(
        np.ascontiguousarray((means - centre) / unit, dtype=np.float32),
        np.ascontiguousarray(variances / unit**2, dtype=np.float32),
        transform_code(transform),
        with_scores(probabilities, places),
        out,
    )
    return finish(out, transform, centre, unit)


def summarize_mixture_numpy(
    means: Floats, variances: Floats, transform: Transform, probabilities: Any
) -> Floats:
    """The plain twin of `summarize_mixture`, by bisection in double precision."""
    means, variances = np.asarray(means, float), np.asarray(variances, float)
    centres, spreads = back_transformed_moments(means, variances, transform)
    sd = np.sqrt(np.maximum(variances, LEAST_VARIANCE))
    levels = np.reshape(probabilities, (3, -1))
    low, high = (means - 8 * sd).min(axis=0), (means + 8 * sd).max(axis=0)
    for _ in range(26):
        middle = np.broadcast_to((low + high) / 2, (3, means.shape[1]))
        short = ndtr((middle[:, None] - means) / sd).mean(axis=1) < levels
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    total = np.sqrt(spreads.mean(axis=0) + centres.var(axis=0))
    return np.vstack([centres.mean(axis=0), total, transform.back((low + high) / 2)])


@kernel
def normal_mass(score: Any) -> tuple[Any, Any]:
    """The standard normal's distribution function and density."""
    z = minimum(lanes.absolute(score), 12)
    inverse = 1 / (1 + z * (_D1 + z * (_D2 + z * (_D3 + z * (_D4 + z * (_D5 + z * _D6))))))
    slope = 32 * _D4 + z * (40 * _D5 + z * (48 * _D6))
    slope = 8 * _D1 + z * (16 * _D2 + z * (24 * _D3 + z * slope))
    power = inverse * inverse
    power *= power
    power *= power
    power *= power
    return if_below(score, 0, 0.5 * power, 1 - 0.5 * power), slope * inverse * power


@kernel
def _fourth_power_moments(mean: Any, variance: Any) -> tuple[Any, Any]:
    """Of max(u, 0)^4 for a normal u, as `back_transformed_moments` has them."""
    square, v = mean * mean, variance
    centre = square * (square + 6 * v) + 3 * v * v
    spread = v * (square * (square * (16 * square + 168 * v) + 384 * v * v) + 96 * v * v * v)
    signed = mean * lanes.absolute(mean)
    if not lanes.any_below(signed, 9 * v):
        return centre, spread
    sd = lanes.sqrt(v)
    score = mean / sd
    before = normal_mass(score)[0]
    last = mean * before + sd * lanes.exp(maximum(-0.5 * score * score, -40)) * (1 / _ROOT_TWO_PI)
    fourth = last
    for k in range(2, 9):
        before, last = last, mean * last + (k - 1) * v * before
        if k == 4:
            fourth = maximum(last, 0)
    # Far below zero, the recursion would only magnify the error in the normal's tail.
    fourth, last = if_below(score, -4, 0, fourth), if_below(score, -4, 0, last)
    return (
        if_below(signed, 9 * v, fourth, centre),
        if_below(signed, 9 * v, maximum(last - fourth * fourth, 0), spread),
    )


@kernel
def own_scale_moments(mean: Any, variance: Any, transform: int) -> tuple[Any, Any]:
    """A normal's mean and variance after any back-transform but NONE."""
    if transform == FOURTH_ROOT:
        return _fourth_power_moments(mean, variance)
    if transform == LOG:
        centre = lanes.exp(mean + 0.5 * variance)
        growth = if_below(variance, 0.01, variance * (1 + 0.5 * variance), lanes.exp(variance) - 1)
        return centre, centre * centre * growth
    square = mean * mean
    centre, spread = square + variance, variance * (4 * square + 2 * variance)
    # Beyond 3.5 sd, counting a negative root as zero moves the mean by two parts in a million.
    signed = mean * lanes.absolute(mean)
    if not lanes.any_below(signed, 12.25 * variance):
        return centre, spread
    sd = lanes.sqrt(variance)
    score = mean / sd
    mass = normal_mass(score)[0]
    edge = mean * sd * lanes.exp(maximum(-0.5 * score * score, -40)) * (1 / _ROOT_TWO_PI)
    second = maximum(centre * mass + edge, 0)
    fourth = (centre * centre + spread) * mass + (square + 5 * variance) * edge
    return (
        if_below(signed, 12.25 * variance, second, centre),
        if_below(signed, 12.25 * variance, maximum(fourth - second * second, 0), spread),
    )


@kernel
def start_search(
    means: Floats, variances: Floats, levels: Floats, state: Floats
) -> tuple[Any, Any, Any, Any, Any]:
    """The mixture's mean, sd, skewness and excess, and a bound on its guesses' errors, in sd.

    Fills each quantile's guess, bracket, and tolerance, and raises the variances to a tiny floor.
    """
    share = 1 / len(means)
    origin, zero = load(means, 0), lanes.filled(means, 0)
    first = second = third = fourth = zero
    narrowest = zero + np.inf
    for draw in range(len(means)):
        variance = maximum(load(variances, draw), LEAST_VARIANCE)
        store(variances, draw, variance)
        offset = load(means, draw) - origin
        square = offset * offset
        first += offset
        second += square + variance
        third += offset * (square + 3 * variance)
        fourth += square * (square + 6 * variance) + 3 * variance * variance
        narrowest = minimum(narrowest, variance)
    first, second, third, fourth = first * share, second * share, third * share, fourth * share
    square = first * first
    total = maximum(second - square, LEAST_VARIANCE)
    mean, sd = origin + first, lanes.sqrt(total)
    skew = (third - 3 * first * second + 2 * first * square) / total / sd
    excess = (fourth - 4 * first * third + square * (6 * second - 3 * square)) / total / total - 3
    moments, doubt = (mean, sd, skew, excess), zero
    # Only a mixture of wide components is described by its first four moments.
    unlike = if_below(narrowest, _WIDE * total, 1, lanes.absolute(excess) + 4 * skew * skew)
    skew, excess = minimum(maximum(skew, -1), 1), minimum(maximum(excess, -1), 2)
    # Narrow components make a rough distribution function, which one step follows less well.
    tolerance = 0.04 * minimum(maximum(3 * lanes.sqrt(narrowest) / sd, 0.05), 1)
    for index in range(3):
        level, z = load(levels, index), load(levels, 3 + index)
        shape = skew * (z * z - 1) / 6 + z * (
            excess * (z * z - 3) / 24 - skew * skew * (2 * z * z - 5) / 36
        )
        odds = lanes.sqrt(level / (1 - level))
        low, high = mean - sd / odds, mean + sd * odds  # Cantelli's inequality
        store(state, 4 * index, minimum(maximum(mean + sd * (z + shape), low), high))
        store(state, 4 * index + 1, low)
        store(state, 4 * index + 2, high)
        store(state, 4 * index + 3, tolerance)
        doubt = maximum(doubt, unlike * (0.04 + z * z * z * z / 130))
    return (*moments, doubt)


@kernel
def step_search(
    state: Floats, index: int, levels: Floats, mass: Any, density: Any, sd: Any, attempt: int
) -> bool:
    """Move one quantile, and say if any lane has further to go. A settled one's tolerance is 0."""
    at, tolerance = load(state, 4 * index), load(state, 4 * index + 3)
    gap, z = load(levels, index) - mass, load(levels, 3 + index)
    low = if_below(0, gap, at, load(state, 4 * index + 1))
    high = if_below(0, gap, load(state, 4 * index + 2), at)
    step = gap / maximum(density * sd, 1e-12)
    miss = maximum(
        lanes.absolute(step), lanes.absolute(gap) * _ROOT_TWO_PI * lanes.exp(0.5 * z * z)
    )
    newton = at + sd * step * (1 + minimum(maximum(0.5 * z * step, -0.3), 0.3))
    middle = 0.5 * (low + high)
    bisect = attempt > 3 and attempt % 2 == 1  # so that the bracket surely shrinks
    moved = (
        middle if bisect else if_below(low, newton, if_below(newton, high, newton, middle), middle)
    )
    moved = if_below(miss, tolerance, newton, moved)
    store(state, 4 * index, if_below(0, tolerance, moved, at))
    store(state, 4 * index + 1, low)
    store(state, 4 * index + 2, high)
    tolerance = if_below(minimum(miss, (high - low) / sd), tolerance, 0, tolerance)
    store(state, 4 * index + 3, tolerance)
    return lanes.any_below(0, tolerance)


@kernel
def summarize_strip(
    means: Floats, variances: Floats, transform: int, levels: Floats, out: Floats
) -> None:
    """Mean and sd after the back-transform, then quantiles before it, for one vector of places.

    Means and variances are (draws, SINGLES), `levels` is as `with_scores` gives, and `out` is
    (SUMMARY_ROWS, SINGLES). Variances are raised to a tiny positive floor in place.
    """
    draws, zero = len(means), lanes.filled(means, 0)
    share = 1 / draws
    state = np.empty((12, SINGLES), np.float32)
    mean, sd, skewness, excess, doubt = start_search(means, variances, levels, state)
    nearly_normal = not lanes.any_below(_NEGLIGIBLE, doubt)
    store(out, 5, skewness)
    store(out, 6, excess)
    store(out, 0, mean)
    store(out, 1, sd)
    if transform == SQRT and nearly_normal and not lanes.any_below(mean, 4.5 * sd):
        store(out, 0, mean * mean + sd * sd)
        spread = 4 * mean * (mean + skewness * sd) + (2 + excess) * sd * sd
        store(out, 1, sd * lanes.sqrt(spread))
    elif transform != NONE:
        origin = own_scale_moments(load(means, 0), load(variances, 0), transform)[0]
        first = second = zero
        for draw in range(draws):
            centre, spread = own_scale_moments(load(means, draw), load(variances, draw), transform)
            first += centre - origin
            second += (centre - origin) * (centre - origin) + spread
        first *= share
        store(out, 0, origin + first)
        second = second * share - first * first
        store(out, 1, lanes.sqrt(if_below(second, 0, 0, second)))  # an overflow stays NaN
    for attempt in range(0 if nearly_normal else 40):
        middle, lower, upper = load(state, 0), load(state, 4), load(state, 8)
        mass_0 = mass_1 = mass_2 = density_0 = density_1 = density_2 = zero
        for draw in range(draws):
            centre, scale = load(means, draw), 1 / lanes.sqrt(load(variances, draw))
            mass, density = normal_mass((middle - centre) * scale)
            mass_0, density_0 = mass_0 + mass, density_0 + density * scale
            mass, density = normal_mass((lower - centre) * scale)
            mass_1, density_1 = mass_1 + mass, density_1 + density * scale
            mass, density = normal_mass((upper - centre) * scale)
            mass_2, density_2 = mass_2 + mass, density_2 + density * scale
        going = step_search(state, 0, levels, mass_0 * share, density_0 * share, sd, attempt)
        going |= step_search(state, 1, levels, mass_1 * share, density_1 * share, sd, attempt)
        going |= step_search(state, 2, levels, mass_2 * share, density_2 * share, sd, attempt)
        if not going:
            break
    for index in range(3):
        store(out, 2 + index, load(state, 4 * index))


@kernel
def _summarize(
    means: Floats, variances: Floats, transform: int, levels: Floats, out: Floats
) -> None:
    places = means.shape[1]
    strips = np.empty((2, len(means), SINGLES), np.float32)
    wanted, summary = (
        np.empty((6, SINGLES), np.float32),
        np.empty((SUMMARY_ROWS, SINGLES), np.float32),
    )
    for start in range(0, places, SINGLES):
        for source, strip in ((means, strips[0]), (variances, strips[1]), (levels, wanted)):
            for row in range(len(strip)):
                for lane in range(SINGLES):
                    strip[row, lane] = source[row, min(start + lane, places - 1)]
        summarize_strip(strips[0], strips[1], transform, wanted, summary)
        scatter(summary, np.arange(start, min(start + SINGLES, places)), out)
