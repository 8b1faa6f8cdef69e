"""A latent Gaussian model, and one point in its parameter space.

For equation j at plot i,

    eta_ji = x_i' beta_j + sum_k g_jki v_jki + s_ji e_ji,    g_jk = Z A_j[:, k],    v_jk = F_jk u_jk

where u and e are standard normal, F is a square root of field k's correlation, Z holds the
varying terms, and s^2 = sum_k g_k^2 shortfall_k is Finley's correction, present on knots only.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from standmap.arrays import Floats
from standmap.models.latent.bases import Basis, Clusters
from standmap.models.latent.factors import Factor
from standmap.models.latent.likelihoods import Likelihood
from standmap.models.latent.priors import LatentPriors


@dataclass
class State:
    """The first axis of each array is the equation."""

    beta: Floats  # (equations, terms), on the centred and scaled design
    theta: Floats  # (equations, fields, coordinates); see priors
    unit: Floats  # (equations, fields, fields): the loadings with columns scaled to a unit diagonal
    white: Floats  # u, (equations, fields, size)
    noise: Floats  # e, (equations, plots), or (equations, 0) with no correction
    shape: Floats  # one number, for likelihoods that have it
    values: Floats  # v, (equations, fields, plots); follows from the above
    eta: Floats  # (equations, plots); likewise

    def arrays(self) -> dict[str, Floats]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def of(cls, arrays: dict[str, Any]) -> "State":
        return cls(**{part.name: np.array(arrays[part.name]) for part in fields(cls)})


@dataclass(frozen=True)
class LatentModel:
    """`design` is (plots, terms), centred and scaled after its intercept; Z = design @ embedding."""

    design: Floats
    embedding: Floats  # (terms, fields)
    likelihood: Likelihood
    priors: LatentPriors
    basis: Basis | None  # None if nothing varies

    @property
    def field_count(self) -> int:
        return self.embedding.shape[1]

    @cached_property
    def size(self) -> int:
        return self.basis.size if self.basis else 0

    @cached_property
    def corrected(self) -> bool:
        return bool(self.basis and self.basis.corrected)

    @cached_property
    def columns(self) -> Floats:
        return np.ascontiguousarray(self.design.T)

    @cached_property
    def clusters(self) -> Clusters:
        return self.basis.clusters if self.basis else Clusters(np.zeros(len(self.design), np.intp))

    def factor(self, field: int, theta: Floats) -> Factor | None:
        """At one field's coordinates; None if its correlation is not positive definite."""
        assert self.basis is not None
        return self.basis.factor(*self.priors.correlation_of(field, theta))

    def held_factor(self, field: int, theta: Floats) -> Factor:
        """At coordinates that a chain has accepted."""
        factor = self.factor(field, theta)
        assert factor is not None
        return factor

    def loadings(self, theta: Floats, unit: Floats) -> Floats:
        """One equation's A in terms of the design, (terms, fields): g = design @ loadings."""
        return self.embedding.dot(unit * np.exp(theta[:, 0]))

    def lacking(self, theta: Floats, gains: Floats, chosen: list[int]) -> Floats | float:
        """The part of s^2 that is due to the chosen fields; `gains` is g, (fields, plots)."""
        if not self.corrected:
            return 0.0
        return sum(gains[k] ** 2 * self.held_factor(k, theta[k]).shortfall for k in chosen)

    def starting_state(self) -> State:
        """Rough intercepts, flat fields, and variances and ranges in the middle of their priors."""
        intercepts, shape = self.likelihood.start()
        equations, count, plots = len(intercepts), self.field_count, len(self.design)
        beta = np.zeros((equations, self.design.shape[1]))
        beta[:, 0] = intercepts
        theta = np.zeros((count, self.priors.dimension))
        theta[:, 0] = np.log(self.priors.scales / self.priors.shapes) / 2
        for field in range(count):
            while self.factor(field, theta[field]) is None and theta[field, 1] < 10:
                theta[field, 1] += 0.5
        return State(
            beta=beta,
            theta=np.tile(theta, (equations, 1, 1)),
            unit=np.tile(np.eye(count), (equations, 1, 1)),
            white=np.zeros((equations, count, self.size)),
            noise=np.zeros((equations, plots if self.corrected else 0)),
            shape=np.array(shape),
            values=np.zeros((equations, count, plots)),
            eta=beta @ self.columns,
        )
