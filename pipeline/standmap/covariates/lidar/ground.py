"""The elevation of the ground under points, from the ground returns around them."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from standmap.arrays import Floats, Integers
from standmap.covariates.lidar.points import TICKS_PER_METRE
from standmap.covariates.lidar.triangulation import interpolate

# The widest gap that is triangulated, and how far ground is carried beyond the triangles.
REACH = 100 * TICKS_PER_METRE
FALLBACK_REACH = 20 * TICKS_PER_METRE

# Nearly every triangle is smaller than this, and so needs less ground from around it.
_FIRST_REACH = 25 * TICKS_PER_METRE
_SQUARE_BITS = 16


def triangulated_ground(ground: Integers, points: Integers) -> Floats:
    """The ground's z under each point in ticks, from ground returns within `REACH` of it alone.

    Outside the triangles it is the inverse-square-distance mean of the three nearest ground
    returns within `FALLBACK_REACH`, and NaN if there are none.
    """
    level = interpolate(_near(ground, points, _FIRST_REACH), points, _FIRST_REACH)
    for method, reach in ((interpolate, REACH), (_weigh_nearest, FALLBACK_REACH)):
        rest = np.flatnonzero(np.isnan(level))
        if len(rest):
            level[rest] = method(_near(ground, points[rest], reach), points[rest], reach)
    return level


def _near(ground: Integers, points: Integers, reach: int) -> Integers:
    """The ground within `reach` of any point, and a little more."""
    last = max(int(part[:, axis].max(initial=0)) for part in (ground, points) for axis in (0, 1))
    side = (last >> _SQUARE_BITS) + 1
    of_ground, of_points = (
        (part[:, 1] >> _SQUARE_BITS) * side + (part[:, 0] >> _SQUARE_BITS)
        for part in (ground, points)
    )
    occupied = np.zeros(side * side, bool)
    occupied[of_points] = True
    wanted = ndimage.maximum_filter(occupied.reshape(side, side), 2 * (reach >> _SQUARE_BITS) + 3)
    return ground.compress(wanted.take(of_ground), axis=0)


def _weigh_nearest(ground: Integers, points: Integers, reach: int) -> Floats:
    if not len(ground):
        return np.full(len(points), np.nan)
    ground = ground[np.argsort(ground[:, 2])]
    _, lowest = np.unique(ground[:, 0].astype(np.int64) << 32 | ground[:, 1], return_index=True)
    tree = KDTree(ground[lowest, :2], balanced_tree=False, compact_nodes=False)
    # An odd fraction of a tick, so that no distance is zero and neighbours are never tied.
    distances, nearest = tree.query(points[:, :2] + [0.0318, 0.0141], 3, distance_upper_bound=reach)
    weights, levels = distances**-2.0, np.append(ground[lowest, 2], 0)[nearest]
    with np.errstate(invalid="ignore"):
        return (weights * levels).sum(axis=1) / weights.sum(axis=1)
