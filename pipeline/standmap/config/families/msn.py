"""Keys of the most-similar-neighbour family."""

from typing import Literal, Self

from pydantic import model_validator

from standmap.config.families.base import ModelConfig


class MsnConfig(ModelConfig):
    """Each place takes the responses of its most similar plot, by canonical correlation."""

    family: Literal["msn"] = "msn"

    @model_validator(mode="after")
    def _shared_predictors(self) -> Self:
        if isinstance(self.predictors, dict):
            raise ValueError(
                "family: msn takes every response from the same plot, so give one list of "
                "predictors"
            )
        return self
