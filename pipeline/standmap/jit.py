"""The decorators behind every numba kernel, so that all release the GIL and are cached."""

from collections.abc import Callable
from typing import Any

import numba

Decorator = Callable[[Callable[..., Any]], Any]

# Everything in fastmath except the promise of no NaN or infinity, so tests for them still work.
_REORDER = {"reassoc", "contract", "arcp", "nsz", "afn"}

kernel: Decorator = numba.njit(nogil=True, cache=True, error_model="numpy")
vector_kernel: Decorator = numba.njit(
    nogil=True, cache=True, error_model="numpy", fastmath=_REORDER
)
