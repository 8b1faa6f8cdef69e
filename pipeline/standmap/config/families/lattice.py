"""Keys of the two lattice families."""

from typing import Literal, Self

from pydantic import model_validator

from standmap.config.families.classical import (
    DirectionalScheme,
    LeastSquaresConfig,
    SingleResponseConfig,
)

DISTANCE_SCHEMES = ("inverse_distance", "exponential")


class LatticeConfig(LeastSquaresConfig):
    """Regression with correlations between neighbouring nodes of a lattice of plots."""

    family: Literal["lattice"] = "lattice"
    scheme: Literal[DirectionalScheme, "inverse_distance", "exponential"] = "2b"
    """Which directions share a correlation (1a to 2e), or how it falls with distance."""
    power: Literal[1, 2] = 1
    """The power of distance in the `inverse_distance` and `exponential` schemes."""
    order: Literal[1, 2, "all"] = "all"
    """Those two schemes reach the 4 nearest nodes (1), the 8 nearest (2), or all."""
    estimator: Literal["likelihood", "moments"] = "likelihood"
    """Maximum pseudo-likelihood, or the method of moments."""

    @model_validator(mode="after")
    def _distance_keys_need_a_distance_scheme(self) -> Self:
        if self.scheme not in DISTANCE_SCHEMES and (self.power, self.order) != (1, "all"):
            raise ValueError(
                f"scheme: {self.scheme} has no power or order. Remove those keys, or use "
                "scheme: inverse_distance or exponential"
            )
        return self


class ZeroInflatedLatticeConfig(SingleResponseConfig):
    """Zeros at random, and positive amounts that neighbouring nodes of a lattice partly share."""

    family: Literal["lattice_zero_inflated"] = "lattice_zero_inflated"
    positive: Literal["poisson", "negative_binomial", "exponential", "gamma"] = "gamma"
    """The distribution of the positive amount. The two for counts are shifted by one."""
    scheme: DirectionalScheme = "2b"
    """Which directions share a mean."""
    rule: Literal[1, 2, 3, 4] = 2
    """Predict by the mean (1), correlations (2), weights that sum to one (3), or a draw (4)."""

    @model_validator(mode="after")
    def _no_predictors(self) -> Self:
        if self.predictors:
            raise ValueError(
                "family: lattice_zero_inflated takes no predictors. Remove them, or use "
                "family: hurdle"
            )
        return self
