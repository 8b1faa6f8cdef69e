import numpy as np

from standmap.numerics.partition import split_evenly


def test_rounding_does_not_choose_between_axes_of_one_width():
    points = np.random.default_rng(0).normal(size=(200, 2))
    points /= points.std(axis=0)
    first, second = (split_evenly(points * [1, 1 + error], 8) for error in (1e-14, -1e-14))
    assert (first == second).all() and (np.bincount(first) == 25).all()
