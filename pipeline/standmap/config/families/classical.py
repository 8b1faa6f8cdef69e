"""Keys that the families fitted without sampling share."""

from typing import Literal, Self

from pydantic import Field, model_validator

from standmap.config.families.base import ModelConfig, TransformName

DirectionalScheme = Literal["1a", "1b", "2a", "2b", "2c", "2d", "2e"]


class SingleResponseConfig(ModelConfig):
    """Keys of a model that takes one response."""

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        if len(self.responses) != 1:
            raise ValueError(
                f"family: {self.family} takes one response. Give each a model of its own, or use "
                "family: gaussian or msn"
            )
        return self


class LeastSquaresConfig(SingleResponseConfig):
    """Keys of the linear, kriging and lattice families."""

    transform: TransformName = "none"
    """The scale on which the response is modelled."""
    bootstrap: Literal["none", "simple", "semiparametric"] = "none"
    """Bootstrap errors and bootstrap-t intervals, by resampling plots or decorrelated residuals."""
    replicates: int = Field(200, ge=40, le=100_000)
    """The number of bootstrap samples."""
