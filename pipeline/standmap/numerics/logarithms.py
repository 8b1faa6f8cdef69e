"""Sums of logarithms, with few logarithms taken."""

import math

from standmap.arrays import Floats
from standmap.numerics.jit import vector_kernel

_RUN = 32


@vector_kernel
def sum_of_logs(values: Floats, shift: float) -> float:
    """Of values + shift. They are multiplied in runs, so must lie within 1e-9 to 1e9."""
    total = 0.0
    for start in range(0, len(values), _RUN):
        product = 1.0
        for value in values[start : start + _RUN]:
            product *= value + shift
        total += math.log(product)
    return total
