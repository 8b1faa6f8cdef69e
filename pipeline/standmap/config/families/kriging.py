"""Keys of the kriging family."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from standmap.config.families.classical import LeastSquaresConfig

SHAPED = ("matern", "powered_exponential", "rational_quadratic")


class KrigingConfig(LeastSquaresConfig):
    """Ordinary kriging, or universal kriging if there are predictors."""

    family: Literal["kriging"] = "kriging"
    correlation: Literal[
        "exponential",
        "matern",
        "spherical",
        "gaussian",
        "powered_exponential",
        "rational_quadratic",
    ] = "exponential"
    """The correlation function of decay times distance."""
    sigma2: PositiveFloat | None = None
    """A fixed partial sill, on the transformed scale. By default it is estimated."""
    tau2: NonNegativeFloat | None = None
    """A fixed nugget, on the transformed scale. By default it is estimated."""
    decay: PositiveFloat | None = None
    """A fixed decay, per metre. By default it is estimated."""
    smoothness: float | None = Field(None, gt=0, le=10)
    """A fixed Matern smoothness, or power k of the last two functions. By default estimated."""
    fitting: Literal["direct", "indirect"] = "direct"
    """`indirect` fits the response's correlation function to the correlations of its logarithm."""
    lag_weights: Literal["near", "pairs"] = "near"
    """A lag's weight in the fit: its pairs over its squared distance, or its pairs alone."""
    back_transform: Literal["unbiased", "approximate", "plain"] = "unbiased"
    """How the mean comes back from `log` or `lognormal3`. `plain` gives the median."""
    neighbours: Annotated[int, Field(ge=4, le=256)] | Literal["auto", "all"] = "auto"
    """The nearest plots used at each place. `auto` is all of up to 4,000 plots, and else 32."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.smoothness is not None and self.correlation not in SHAPED:
            raise ValueError(
                f"correlation: {self.correlation} has no smoothness. Remove that key, or choose "
                f"one of {', '.join(SHAPED)}"
            )
        if self.correlation == "powered_exponential" and (self.smoothness or 0) > 2:
            raise ValueError("powered_exponential is a correlation only for smoothness up to 2")
        if self.back_transform != "unbiased" and self.transform not in ("log", "lognormal3"):
            raise ValueError("back_transform needs transform: log or lognormal3")
        if self.fitting == "indirect" and self.transform == "sqrt":
            raise ValueError("fitting: indirect needs transform: none, log or lognormal3")
        if self.fitting == "indirect" and (self.sigma2 is not None or self.tau2):
            raise ValueError(
                "fitting: indirect works on two scales, so it cannot fix sigma2, or tau2 at "
                "anything but 0. Remove those keys, or use fitting: direct"
            )
        return self
