"""Keys of the Bayesian Gaussian family."""

from typing import Literal, Self

from pydantic import model_validator

from standmap.config.families.base import (
    InverseGamma,
    InverseWishart,
    ProcessConfig,
    ProcessPriors,
    TransformName,
)


class GaussianPriors(ProcessPriors):
    """Priors of a Gaussian model. Coefficients have a flat prior."""

    tau2: InverseGamma | dict[str, InverseGamma] | None = None
    """Inverse gamma shape and scale of the nugget: one pair, or a pair for each response."""
    Psi: InverseWishart | None = None
    """Inverse Wishart prior of a full nugget matrix."""


class GaussianConfig(ProcessConfig):
    """Bayesian regression with spatially varying coefficients, for one or several responses."""

    family: Literal["gaussian"] = "gaussian"
    transform: TransformName | dict[str, TransformName] = "none"
    """The scale on which the response is modelled, or each response's."""
    nugget: Literal["full", "diagonal"] | None = None
    """The nugget matrix of several responses. Full by default; diagonal if `tau2` has a prior."""
    priors: GaussianPriors = GaussianPriors()
    """Priors; all optional."""

    @model_validator(mode="after")
    def _name_each_response(self) -> Self:
        if isinstance(self.transform, dict) and set(self.transform) != set(self.responses):
            raise ValueError(f"give one transform, or one for each of: {', '.join(self.responses)}")
        return self
