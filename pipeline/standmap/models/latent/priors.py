"""Priors of a latent model, as densities in the coordinates that the sampler moves.

An equation's loadings are A = U diag(sigma), with U unit lower triangular. Each of its fields has
the coordinates (log sigma, logit of the decay's place on its ladder, the same for smoothness).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from standmap.arrays import Floats

# The gamma shape and the negative binomial size are lognormal: 95% between 0.04 and 100.
LOG_SHAPE_MEAN, LOG_SHAPE_SD = math.log(2), 2.0


@dataclass(frozen=True)
class Ladder:
    """A parameter held to a few values, so that each one's factorisation is made only once."""

    values: Floats
    log_weights: Floats

    @classmethod
    def between(cls, low: float, high: float, count: int, uniform: bool) -> "Ladder":
        """Centres of equal steps in the logarithm, under a uniform or a log-uniform prior."""
        edges = np.geomspace(low, high, count + 1)
        weights = np.diff(edges) if uniform else np.ones(count)
        return cls(np.sqrt(edges[1:] * edges[:-1]), np.log(weights / weights.sum()))

    @classmethod
    def fixed(cls, value: float) -> "Ladder":
        return cls(np.array([value]), np.zeros(1))

    def rung(self, coordinate: float) -> int:
        count = len(self.values)
        return min(int(count * (1 + math.tanh(coordinate / 2)) / 2), count - 1)

    def log_density(self, coordinate: float) -> float:
        size = abs(coordinate)
        return self.log_weights[self.rung(coordinate)] - size - 2 * math.log1p(math.exp(-size))


@dataclass(frozen=True)
class LatentPriors:
    """The same for every equation.

    Coefficients of the centred and scaled design are independent normals. Field k's variance is
    inverse gamma (`shapes[k]`, `scales[k]`), unless `wishart_df` is set: then AA' is inverse
    Wishart, with the scale matrix diag(2 `scales`).
    """

    coefficient_mean: Floats
    coefficient_sd: Floats
    shapes: Floats
    scales: Floats
    decays: tuple[Ladder, ...]
    smoothness: Ladder
    wishart_df: float | None = None

    @cached_property
    def coefficient_precision(self) -> Floats:
        return self.coefficient_sd**-2.0

    @cached_property
    def dimension(self) -> int:
        """The number of coordinates of one field."""
        if len(self.smoothness.values) > 1:
            return 3
        return 2 if any(len(ladder.values) > 1 for ladder in self.decays) else 1

    def of_beta(self, beta: Floats) -> float:
        """The log density of one equation's coefficients, up to a constant."""
        gap = beta - self.coefficient_mean
        return -(gap * gap).dot(self.coefficient_precision) / 2

    def correlation_of(self, field: int, theta: Floats) -> tuple[float, float]:
        """The decay and smoothness that a field's coordinates stand for."""
        decay = self.decays[field].rung(theta[1]) if len(theta) > 1 else 0
        smoothness = self.smoothness.rung(theta[2]) if len(theta) > 2 else 0
        return float(self.decays[field].values[decay]), float(self.smoothness.values[smoothness])

    def log_density(self, theta: Floats, unit: Floats, field: int) -> float:
        """Of one equation's coordinates, leaving out terms free of `field` and of `unit`."""
        log_sigma, *places = theta[field].tolist()
        ladders = (self.decays[field], self.smoothness)
        total = sum(map(Ladder.log_density, ladders, places))
        if self.wishart_df is None:
            spread = self.scales[field] * math.exp(-2 * log_sigma)
            return total - 2 * self.shapes[field] * log_sigma - spread
        # The Jacobian from AA' to (log sigma, U) is the product of sigma_k^(2 (size - k)).
        size = len(unit)
        inverse = dtrtri(unit, lower=1)[0]
        spread = np.exp(-2 * theta[:, 0]) @ inverse**2 @ self.scales
        return total + (size - 1 - 2 * field - self.wishart_df) * log_sigma - spread
