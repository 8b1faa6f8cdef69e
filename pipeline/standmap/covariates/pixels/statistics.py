"""Area-weighted statistics of the pixels under cells or footprints."""

import numpy as np

from standmap.arrays import Floats, Integers

# Weights are whole multiples of 1 / _STEPS, so their sums are exact and slivers of rounding vanish.
_STEPS = 2.0**24
# Areas that differ by less than this share are tied.
_TIE = 1e-6


def summarize(
    values: Floats, groups: Integers, pixels: Integers, shares: Floats, count: int, statistic: str
) -> Floats:
    """The mean, median or majority of each band in each group, shape (bands, count).

    Entry i says that `shares[i]` of pixel `pixels[i]`, a flat index into a band of `values`, lies
    in group `groups[i]`. NaN pixels are skipped, and a group with no other is NaN.
    """
    reduce = {"mean": _mean, "median": _median, "majority": _majority}[statistic]
    weights = np.rint(shares * _STEPS)
    covered = weights > 0
    out = np.full((len(values), count), np.nan)
    for band, result in zip(values, out, strict=True):
        taken = band.take(pixels)
        kept = covered & ~np.isnan(taken)
        if kept.any():
            present, summary = reduce(groups[kept], taken[kept], weights[kept])
            result[present] = summary
    return out


def _starts(*keys: np.ndarray) -> Integers:
    """Where each run of equal keys begins."""
    changed = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(np.concatenate([[True], changed]))


def _mean(groups: Integers, values: Floats, weights: Floats) -> tuple[Integers, Floats]:
    totals = np.bincount(groups, weights)
    present = np.flatnonzero(totals)
    return present, np.bincount(groups, weights * values)[present] / totals[present]


def _median(groups: Integers, values: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """The value at half the area; where that falls between two values, their mean."""
    order = np.lexsort((values, groups))
    groups, values, weights = groups[order], values[order], weights[order].astype(np.int64)
    starts = _starts(groups)
    running = np.cumsum(weights)
    before, totals = running[starts] - weights[starts], np.add.reduceat(weights, starts)
    low, high = (
        values[np.searchsorted(running, before + np.ceil(totals * half).astype(np.int64))]
        for half in (0.5 - _TIE, 0.5 + _TIE)
    )
    return groups[starts], (low + high) / 2


def _majority(groups: Integers, values: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """The value that covers the most area; of tied values, the lowest."""
    order = np.lexsort((values, groups))
    runs = _starts(groups[order], values[order])
    areas = np.add.reduceat(weights[order], runs)
    groups, values = groups[order[runs]], values[order[runs]]
    starts = _starts(groups)
    largest = np.repeat(np.maximum.reduceat(areas, starts), np.diff(starts, append=len(groups)))
    winners = np.flatnonzero(areas >= largest * (1 - _TIE))
    first = winners[_starts(groups[winners])]
    return groups[first], values[first]
