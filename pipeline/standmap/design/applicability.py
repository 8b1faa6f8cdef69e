"""How unlike every plot a place is: the dissimilarity index of Meyer and Pebesma (2021).

    DI(x) = min over plots i of |w (x - x_i)| / mean over pairs of |w (x_i - x_j)|,

with x the standardised terms and w their importance. The area of applicability is where DI is at
most the upper whisker, Q3 + 1.5 IQR, of the plots' own DI when they are held out.

The paper holds out validation folds. Here a plot is held out with those nearer to it on the ground
than a typical place among the plots is to any. That is leave-one-out for scattered plots, and
leave-cluster-out for clustered ones, and a map does not depend on how it was validated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from standmap.arrays import Floats, Integers
from standmap.design.data import Locations
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, load, store
from standmap.numerics.strips import gather
from standmap.spatial.hull import inside_hull

_MOST_PLOTS = 2000
_PLACES_AT_ONCE = 256
_FEW_TERMS = 8
_CHECKED_EVERY = 8


@kernel
def least_distances(places: Floats, plots: Floats) -> Floats:
    """From each place to its nearest plot. Both are (count, terms) in float32.

    Both are sorted by their first term, so the search spreads from a strip's own level of it, and
    ends where that term alone is further than the nearest plot so far.
    """
    count, terms = places.shape
    strip, out = np.empty((terms, SINGLES), np.float32), np.empty(count + SINGLES, np.float32)
    middle = 0
    for start in range(0, count, SINGLES):
        gather(places, np.arange(start, min(start + SINGLES, count)), strip)
        least = lanes.filled(strip, np.inf)
        low, high = places[start, 0], places[min(start + SINGLES, count) - 1, 0]
        while middle < len(plots) and plots[middle, 0] < low:
            middle += 1
        for step, first, end in ((1, middle, len(plots)), (-1, middle - 1, -1)):
            for plot in range(first, end, step):
                if plot % _CHECKED_EVERY == 0:
                    gap = max(plots[plot, 0] - high, low - plots[plot, 0], np.float32(0))
                    if not lanes.any_below(gap * gap, least):
                        break
                square = lanes.filled(strip, 0)
                for term in range(terms):
                    offset = load(strip, term) - plots[plot, term]
                    square += offset * offset
                least = lanes.minimum(least, square)
        store(out, start // SINGLES, lanes.sqrt(least))
    return out[:count]


def least_distances_numpy(places: Floats, plots: Floats) -> Floats:
    """The plain twin of `least_distances`."""
    return cdist(places, plots).min(axis=1)


@dataclass(frozen=True)
class Applicability:
    """Distances in (terms - centre) * scale are dissimilarities. `plots` is in that space."""

    centre: Floats  # (terms,)
    scale: Floats  # (terms,)
    plots: Floats  # (plots, terms); a sample of them, if they are many
    held_out: Floats  # (plots,): each one's own dissimilarity

    @classmethod
    def learn(cls, plots: Locations, importance: Floats | None = None) -> "Applicability | None":
        """None if no predictor tells plots apart. `importance` is (terms,), on any scale."""
        rng = np.random.default_rng(0)
        some = plots.take(np.sort(rng.permutation(len(plots.coordinates))[:_MOST_PLOTS]))
        centre, sd = plots.predictors.mean(axis=0), plots.predictors.std(axis=0)
        scale = (1.0 if importance is None else importance) / np.where(sd > 0, sd, np.inf)
        scaled = (some.predictors - centre) * scale
        if not scaled.any():
            return None
        unlike = cdist(scaled, scaled)
        usual = unlike.sum() / (len(scaled) * (len(scaled) - 1))

        land = inside_hull(plots.coordinates, rng)
        reach = np.median(KDTree(plots.coordinates).query(land)[0]) if len(land) else 0.0
        near = cdist(some.coordinates, some.coordinates) <= reach
        near[near.all(axis=1)] = False
        np.fill_diagonal(near, True)
        unlike[near] = np.inf
        return cls(centre, scale / usual, scaled / usual, unlike.min(axis=1) / usual)

    @cached_property
    def threshold(self) -> float:
        """Never 0, which is the whisker of predictors that take few values."""
        first, third = np.quantile(self.held_out, [0.25, 0.75])
        whisker = min(third + 1.5 * (third - first), self.held_out.max())
        return float(max(whisker, 0.01))

    @property
    def plots_outside(self) -> float:
        """The share of plots beyond the threshold: what a map like the plots has by chance."""
        return float(np.mean(self.held_out > self.threshold))

    def dissimilarity(self, predictors: Floats) -> Floats:
        """(places,), from the terms, (places, terms)."""
        places = (predictors - self.centre) * self.scale
        if places.shape[1] <= _FEW_TERMS:
            terms, plots = self._sorted
            singles = np.clip(places[:, terms], -1e18, 1e18).astype(np.float32)
            order, least = np.argsort(singles[:, 0]), np.empty(len(places), np.float32)
            least[order] = least_distances(singles.take(order, axis=0), plots)
            return least
        # |x - p|^2 is least where x.p - |p|^2 / 2 is greatest, and a matrix product finds that.
        lifted = np.column_stack([places, np.ones(len(places))]).astype(np.float32)
        nearest = np.empty(len(places), dtype=np.int64)
        for start in range(0, len(places), _PLACES_AT_ONCE):
            part = slice(start, start + _PLACES_AT_ONCE)
            nearest[part] = (lifted[part] @ self._lifted).argmax(axis=1)
        return np.linalg.norm(places - self.plots[nearest], axis=1)

    @cached_property
    def _sorted(self) -> tuple[Integers, Floats]:
        """The terms, widest first, and the plots as `least_distances` takes them."""
        terms = np.argsort(-self.plots.std(axis=0))
        plots = np.ascontiguousarray(self.plots[:, terms], np.float32)
        return terms, plots[np.argsort(plots[:, 0])]

    @cached_property
    def _lifted(self) -> Floats:
        return np.vstack([self.plots.T, -np.sum(self.plots**2, axis=1) / 2]).astype(np.float32)

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {
                "centre": ("term", self.centre),
                "scale": ("term", self.scale),
                "plots": (("plot", "term"), self.plots),
                "held_out": ("plot", self.held_out),
            }
        )

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> "Applicability":
        return cls(*(saved[name].to_numpy() for name in ("centre", "scale", "plots", "held_out")))
