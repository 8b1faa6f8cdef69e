"""A field at new places, given its draws at the support.

With R the correlations within the support and r those to a new place, a draw w gives a normal
with mean r'R^-1 w and variance 1 - r'R^-1 r. The fast path conditions on nearby support alone,
and lets draws with similar decays share one factor: with R = LL' and u = L^-1 r, the mean is
u'(L^-1 w), a small float32 matrix product.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from standmap.arrays import Floats, Integers
from standmap.numerics.lanes import SINGLES
from standmap.numerics.lapack import cholesky, solve_lower
from standmap.spatial.anisotropy import stretch, stretched
from standmap.spatial.correlation import (
    correlate_distances,
    effective_range,
    kernel_arguments,
)
from standmap.spatial.predict.blocks import Blocks, Gaps, Neighbours, joined, plan_blocks, thin_out
from standmap.spatial.predict.field import JITTER, Field
from standmap.spatial.predict.route import NO_FIELDS, Route, Stack
from standmap.spatial.predict.strip_moments import condition_route
from standmap.spatial.process.knots import kmeans

Moments = tuple[Floats, Floats]  # means and variances, each (fields, draws, places)
_RANGES_TO_NOTHING = 2.5  # effective ranges; correlations there are 0.0006 or less


def condition_exactly(fields: Sequence[Field], coordinates: Floats) -> Moments:
    """Dense conditioning on the whole support: the plain twin of `Conditioner.at`."""
    means, variances = np.empty((2, len(fields), len(fields[0].decay), len(coordinates)))
    for index, field in enumerate(fields):
        shapes, which = _distinct_shapes(field)
        for number, (shape, anisotropy) in enumerate(zip(*np.hsplit(shapes, 2), strict=True)):
            if not number or field.anisotropy is not None:
                support, places = (stretched(c, anisotropy) for c in (field.support, coordinates))
                within, across = cdist(support, support), cdist(support, places)
            among = correlate_distances(field.correlation, within, *shape)
            np.fill_diagonal(among, 1 + JITTER)
            factor = cholesky(among, overwrite=True)
            weights = solve_lower(factor, correlate_distances(field.correlation, across, *shape))
            draws = which == number
            means[index, draws] = solve_lower(factor, field.values[draws].T).T @ weights
            variances[index, draws] = 1 + JITTER - np.einsum("ij,ij->j", weights, weights)
    return means, variances


def _distinct_shapes(field: Field) -> tuple[Floats, Integers]:
    return np.unique(field.shapes, axis=0, return_inverse=True)


def group_draws(field: Field, count: int) -> Field:
    """The field with its draws' shapes replaced by at most `count` shared ones."""
    if len(_distinct_shapes(field)[0]) <= count:
        return field
    shapes = field.shapes
    reach = effective_range(field.correlation, field.decay, field.smoothness)
    # On these axes, equal steps change a correlation about equally.
    axes = np.column_stack([np.log(reach), 2 * np.log(field.smoothness), shapes[:, 2:] / 2])
    _, which = kmeans(axes, count)
    sizes = np.bincount(which)[which]
    for index in np.flatnonzero(np.ptp(shapes, axis=0)):
        values = np.log(shapes[:, index]) if index < 2 else shapes[:, index]
        means = np.bincount(which, values)[which] / sizes
        shapes[:, index] = np.exp(means) if index < 2 else means
    return field.with_shapes(shapes)


class Conditioner:
    """The fast path for fields that share a support and a correlation function."""

    def __init__(
        self,
        fields: Sequence[Field],
        neighbours: int | Neighbours,
        groups: int | Sequence[int],
        levels: Integers | None = None,
        gaps: Gaps | None = None,
    ) -> None:
        """`levels` saves thinning the support again, if that has been done."""
        self.neighbours = Neighbours(*np.atleast_1d(neighbours).tolist())
        self.shape = len(fields), len(fields[0].decay)
        support = np.ascontiguousarray(fields[0].support, dtype=float)
        self.gaps = gaps
        self._no_levels = np.zeros(len(support), np.int64)
        self._levels: Integers = self._no_levels
        if self.neighbours.far or (gaps and gaps.neighbours.far):
            self._levels = thin_out(support) if levels is None else levels
        draws, self._top_level = self.shape[1], int(self._levels.max())
        values = np.zeros((len(support), len(fields) * draws + SINGLES), np.float32)
        shapes, sizes, targets = [], [], []
        for index, count in enumerate(np.broadcast_to(groups, len(fields))):
            distinct, which = _distinct_shapes(group_draws(fields[index], count))
            order = np.argsort(which, kind="stable")
            for start in range(0, draws, SINGLES):
                some = order[start : start + SINGLES]
                column = index * draws + start
                values[:, column : column + len(some)] = fields[index].values[some].T
            shapes.append(distinct)
            sizes.append(np.bincount(which))
            targets.append(index * draws + order)
        every = np.concatenate(shapes)
        (decays, smoothness), anisotropy = every[:, :2].T.copy(), every[:, 2:]
        # Neighbours are the nearest under the mean anisotropy.
        self._anisotropy = np.mean([field.shapes[:, 2:] for field in fields], axis=(0, 1))
        self._searched = stretched(support, self._anisotropy)
        self._tree = KDTree(support, balanced_tree=False) if gaps else None
        slack = np.exp(np.linalg.norm(anisotropy - self._anisotropy, axis=1) / 2)
        ranges = effective_range(fields[0].correlation, decays, smoothness) * slack
        self._reach = _RANGES_TO_NOTHING * float(ranges.max())
        kind, tables = kernel_arguments(fields[0].correlation, smoothness)
        stretches = stretch(anisotropy) if anisotropy.any() else NO_FIELDS.stretches
        starts, rows = np.append(0, np.cumsum(np.concatenate(sizes))), np.concatenate(targets)
        self.stack = Stack(support, kind, decays, tables, stretches, starts, rows, values)

    def route(self, coordinates: Floats, alone: bool = False) -> Route:
        largest, places = 1 if alone else len(coordinates), stretched(coordinates, self._anisotropy)
        if self.gaps is None or self._tree is None:
            return Route.through(
                self.stack, self._plan(self.neighbours, places, largest), coordinates
            )
        distances = self._tree.query(coordinates, distance_upper_bound=self.gaps.farthest)[0]
        wide, parts = np.isfinite(distances) & (distances >= self.gaps.nearest), []
        for neighbours, rows in ((self.neighbours, ~wide), (self.gaps.neighbours, wide)):
            blocks = self._plan(neighbours, places[rows], largest)
            parts.append(blocks._replace(order=np.flatnonzero(rows)[blocks.order]))
        return Route.through(self.stack, joined(*parts), coordinates)

    def _plan(self, neighbours: Neighbours, places: Floats, largest: int) -> Blocks:
        levels = self._levels if neighbours.far else self._no_levels
        thinned = [neighbours.far] * self._top_level if neighbours.far else []
        wanted = np.array([min(neighbours.near, len(levels)), *thinned])
        return plan_blocks(self._searched, levels, wanted, self._reach, places, largest)

    def at(self, coordinates: Floats, alone: bool = False) -> Moments:
        """Float32 moments. `alone` gives each place just its own neighbours: the worst case."""
        means, variances = np.empty((2, len(self.stack.targets), len(coordinates)), np.float32)
        condition_route(self.route(coordinates, alone), means, variances)
        shape = (*self.shape, len(coordinates))
        return means.reshape(shape), variances.reshape(shape)
