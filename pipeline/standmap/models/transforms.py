"""Scales on which a response is modelled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from standmap.arrays import Floats
from standmap.errors import StandmapError, list_some


@dataclass(frozen=True)
class Transform:
    """`none`, `sqrt`, `log`, or `lognormal3`, which is log(value - threshold)."""

    name: str = "none"
    threshold: float = 0.0

    @property
    def is_log(self) -> bool:
        return self.name in ("log", "lognormal3")

    def forward(self, values: Floats) -> Floats:
        if self.is_log:
            return np.log(values - self.threshold)
        return np.sqrt(values) if self.name == "sqrt" else values

    def back(self, values: Floats) -> Floats:
        """To the response's own scale. A negative square root counts as zero."""
        if self.is_log:
            return np.exp(values) + self.threshold
        return np.maximum(values, 0) ** 2 if self.name == "sqrt" else values


def fit_transform(name: str, values: Floats, ids: Sequence[str], response: str) -> Transform:
    """Check that `values` (NaN where missing) suit the transform, and estimate any threshold."""
    if name in ("sqrt", "log"):
        unfit = values < 0 if name == "sqrt" else values <= 0
        if unfit.any():
            negative = bool((values < 0).any())
            cure = "transform: none or lognormal3" if negative else "sqrt, or family: hurdle"
            raise StandmapError(
                f"transform: {name} cannot take '{response}', which is "
                f"{'negative' if name == 'sqrt' else 'zero or negative'} at plots "
                f"{list_some(np.asarray(ids)[unfit])}. Correct those values, or use {cure}."
            )
    return Transform(name)
