"""Scores of predictions against held-out observations (Gneiting and Raftery 2007)."""

import numpy as np

from standmap.arrays import Floats

ERROR_SCORES = ("rmspe", "rmspe_median", "mae", "bias", "crps", "coverage", "width")
RULES = ("zero_one", "quadratic", "spherical", "logarithmic")
# One observed class with probability 0 would make every model's mean log score minus infinity.
LEAST_PROBABILITY = 1e-6
_BOOTSTRAP_DRAWS = 2000
_BOOTSTRAP_GROUPS = 2000
_BINS = 10  # of probability, in the reliability table


def crps(draws: Floats, observed: Floats) -> Floats:
    """The continuous ranked probability score of each place, from (draws, places).

    mean_i |x_i - y| - sum_{i<j} |x_i - x_j| / (m (m - 1)), which is unbiased for any m > 1.
    One draw is a point forecast, whose score is its absolute error.
    """
    count = len(draws)
    dtype = np.result_type(draws, np.float32)  # float32 draws sort twice as fast as they are
    errors = np.subtract(draws.T, observed[:, None], order="C", dtype=dtype)
    if count == 1:
        return np.abs(errors[:, 0])
    errors.sort(axis=1)
    weights = (2 * np.arange(count) - (count - 1)) / (count * (count - 1))
    spread = np.einsum("pd,d->p", errors, weights.astype(dtype))
    return np.abs(errors, out=errors).mean(axis=1) - spread


def probability_transform(draws: Floats, observed: Floats, rng: np.random.Generator) -> Floats:
    """Where each observation falls among its (draws, places): uniform on (0, 1) if calibrated.

    Ties, such as zeros, are broken at random, so this holds for counts and mixtures too.
    """
    observed = observed.astype(draws.dtype) if draws.dtype.kind == "f" else observed
    below = np.count_nonzero(draws < observed, axis=0)
    equal = np.count_nonzero(draws == observed, axis=0)
    return (below + rng.random(len(observed)) * (equal + 1)) / (len(draws) + 1)


def error_scores(summary: Floats, observed: Floats, plot_crps: Floats) -> dict[str, float]:
    """ERROR_SCORES from (STATISTICS, places). Bias is predicted minus observed."""
    mean, _, median, lower, upper = summary
    bounded = np.isfinite(lower) & np.isfinite(upper)
    inside = (lower <= observed) & (observed <= upper)
    return {
        "rmspe": float(np.sqrt(np.mean((mean - observed) ** 2))),
        "rmspe_median": float(np.sqrt(np.mean((median - observed) ** 2))),
        "mae": float(np.mean(np.abs(mean - observed))),
        "bias": float(np.mean(mean - observed)),
        "crps": float(np.mean(plot_crps)),
        "coverage": float(np.mean(inside[bounded])) if bounded.any() else np.nan,
        "width": float(np.mean((upper - lower)[bounded])) if bounded.any() else np.nan,
    }


def rule_totals(probabilities: Floats, counts: Floats) -> Floats:
    """Finley's four rules, summed over each place's observations: (RULES, ..., places).

    `probabilities` is (..., classes, places) and `counts` is (classes, places). With p_i the
    observed class's probability the rules are [p_i is the largest], 2 p_i - sum p^2 - 1,
    p_i / sqrt(sum p^2) and log p_i; higher is better. Classes that tie share the zero-one point.
    """
    top = probabilities == probabilities.max(axis=-2, keepdims=True)
    squares = np.sum(probabilities**2, axis=-2, dtype=np.float64)
    matched = np.sum(counts * probabilities, axis=-2)
    return np.stack(
        [
            np.sum(counts * top, axis=-2) / np.maximum(top.sum(axis=-2), 1),
            2 * matched - (squares + 1) * counts.sum(axis=0),
            matched / np.sqrt(squares),
            np.sum(counts * np.log(np.maximum(probabilities, LEAST_PROBABILITY)), axis=-2),
        ]
    )


def rule_intervals(
    totals: Floats, weights: Floats, probabilities: tuple[float, ...], rng: np.random.Generator
) -> Floats:
    """Quantiles of each rule's mean over new plots, by Bayesian bootstrap: (quantiles, RULES).

    `totals` is (RULES, places) and `weights` their numbers of observations. Very many places are
    first pooled at random, which keeps the variance of the mean and bounds the work.
    """
    group = rng.permutation(len(weights)) % _BOOTSTRAP_GROUPS
    pooled = np.stack([np.bincount(group, row) for row in (*totals, weights)])
    sums = rng.standard_exponential((_BOOTSTRAP_DRAWS, pooled.shape[1])) @ pooled.T
    return np.quantile(sums[:, :-1] / sums[:, -1:], probabilities, axis=0)


def confusion_matrix(probabilities: Floats, counts: Floats) -> Floats:
    """Observations by their own class (rows) and the most probable class (columns)."""
    return counts @ np.eye(len(counts))[probabilities.argmax(axis=0)]


def reliability(probabilities: Floats, counts: Floats) -> Floats:
    """Mean probability, observed share and observations, (3, bins that are not empty)."""
    trials = np.broadcast_to(counts.sum(axis=0), counts.shape).ravel()
    chance = probabilities.ravel()
    which = np.clip((chance * _BINS).astype(int), 0, _BINS - 1)
    expected, found, total = (
        np.bincount(which, values, _BINS) for values in (chance * trials, counts.ravel(), trials)
    )
    filled = total > 0
    return np.stack(
        [expected[filled] / total[filled], found[filled] / total[filled], total[filled]]
    )
