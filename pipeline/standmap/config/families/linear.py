"""Keys of the linear family."""

from typing import Literal

from pydantic import Field

from standmap.config.families.classical import LeastSquaresConfig


class LinearConfig(LeastSquaresConfig):
    """Ordinary least squares with t intervals."""

    family: Literal["linear"] = "linear"
    selection: Literal["none", "backward"] = "none"
    """`backward` drops the least significant predictor until all that are left are significant."""
    significance: float = Field(0.05, gt=0, lt=1)
    """The p-value above which backward elimination drops a predictor."""
