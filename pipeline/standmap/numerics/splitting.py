"""The two-stage integrator of Hamiltonian dynamics (Blanes, Casas and Sanz-Serna 2014).

It is the leapfrog with kicks that are by turns lighter and heavier. In many dimensions its energy
error is so much smaller that it can take longer steps.
"""

import math

import numpy as np

from standmap.arrays import Floats

_OUTER = 0.2  # 0.193 has the least error in short steps, 0.212 in long ones; 0.25 is the leapfrog


def kicks_for(steps: float) -> Floats:
    """The kicks before, between and after at least so many drifts, in lengths of one drift."""
    kicks = np.full(2 * math.ceil(steps / 2) + 1, 4 * _OUTER)
    kicks[1::2], kicks[[0, -1]] = 2 - 4 * _OUTER, 2 * _OUTER
    return kicks
