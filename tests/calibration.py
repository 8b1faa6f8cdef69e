"""Simulation-based calibration: under a right sampler, the truth's rank is uniform."""

import numpy as np
from scipy import stats


def rank_of(truth, draws, rng):
    """The truth's place among draws as a number in (0, 1), with ties broken at random."""
    draws = np.ravel(draws)
    below, tied = np.sum(draws < truth), np.sum(draws == truth)
    return (below + rng.random() * (tied + 1)) / (len(draws) + 1)


def assert_calibrated(ranks, level=0.001):
    """`ranks` maps each quantity to its ranks. Tests shape, bias and spread, at `level` in all."""
    p_values = {}
    for name, values in ranks.items():
        scores = stats.norm.ppf(values)
        spread = stats.chi2.cdf(np.sum(scores**2), len(scores))
        p_values[name, "shape"] = stats.kstest(values, "uniform").pvalue
        p_values[name, "bias"] = 2 * stats.norm.sf(abs(scores.sum()) / np.sqrt(len(scores)))
        p_values[name, "spread"] = 2 * min(spread, 1 - spread)
    failed = {key: p for key, p in p_values.items() if not p > level / len(p_values)}
    assert not failed, f"not calibrated: {failed}"
