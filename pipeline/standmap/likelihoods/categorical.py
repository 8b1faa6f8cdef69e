"""Classes, or presence and absence, by their log odds against a baseline."""

import numpy as np

from standmap.arrays import Floats
from standmap.likelihoods.base import (
    ConditionalLikelihood,
    capped_exp,
    exponentials,
    exponentiate,
)
from standmap.numerics.jit import vector_kernel
from standmap.numerics.lanes import DOUBLES
from standmap.numerics.logarithms import sum_of_logs

LOGISTIC = 0


class Categorical(ConditionalLikelihood):
    """P(class j) = exp(eta_j) / (1 + sum exp(eta)). `chosen` is one-hot, without the baseline."""

    kind = LOGISTIC

    def __init__(self, chosen: Floats) -> None:
        self.response = np.ascontiguousarray(chosen, dtype=np.float64)

    @staticmethod
    def _normalize(eta: Floats) -> tuple[Floats, Floats]:
        top = eta.max(axis=0, initial=0.0)
        odds = np.exp(eta - top)
        total = odds.sum(axis=0) + np.exp(-top)
        return top + np.log(total), odds / total

    def pointwise(self, eta: Floats, shape: float) -> Floats:
        return (self.response * eta).sum(axis=0) - self._normalize(eta)[0]

    def score(self, eta: Floats, shape: float) -> Floats:
        return self.response - self._normalize(eta)[1]

    def curvature(self, eta: Floats, shape: float) -> Floats:
        probabilities = self._normalize(eta)[1]
        return probabilities * (1 - probabilities)

    def start(self) -> tuple[Floats, float]:
        counts = self.response.sum(axis=1)
        return np.log((counts + 0.5) / (self.response.shape[1] - counts.sum() + 0.5)), 1.0

    def proxy(self) -> Floats:
        """The first principal component of the classes' indicators."""
        indicators = np.vstack([self.response, 1 - self.response.sum(axis=0)])
        return np.linalg.eigh(np.cov(indicators))[1][:, -1] @ indicators

    def offset(self, equation: int, eta: Floats) -> Floats:
        odds = capped_exp(eta)
        odds[equation] = 1.0
        return np.log(odds.sum(axis=0))


@vector_kernel
def log_likelihood(response: Floats, h: Floats, shape: float, score: Floats) -> float:
    """One class against all the others. A plot adds y h - log(1 + exp h)."""
    for plot in range(len(h)):
        score[plot] = -abs(h[plot])
    odds, total = exponentials(score), 0.0
    for plot in range(len(h)):
        total += response[plot] * h[plot] - max(h[plot], 0.0)
        score[plot] = response[plot] - (1.0 if h[plot] > 0 else odds[plot]) / (1 + odds[plot])
    return total - sum_of_logs(odds[: len(h)], 1.0)


@vector_kernel
def all_classes(chosen: Floats, eta: Floats, score: Floats) -> float:
    """The multinomial log likelihood: over plots, sum_j y_j eta_j - log(1 + sum_j exp eta_j).

    All arrays are (equations, plots): `chosen` is y, one-hot without the baseline, and `eta` the
    log odds against the baseline. Fills `score` with the gradient.
    """
    equations, plots = eta.shape
    odds = np.zeros((equations + 1, (plots + DOUBLES - 1) // DOUBLES * DOUBLES))
    sums, total = odds[equations], 0.0
    for equation in range(equations):
        for plot in range(plots):
            sums[plot] = min(sums[plot], -eta[equation, plot])
            total += chosen[equation, plot] * eta[equation, plot]
    for plot in range(plots):
        total += sums[plot]
    for equation in range(equations):
        for plot in range(plots):
            odds[equation, plot] = eta[equation, plot] + sums[plot]
        exponentiate(odds[equation])
    exponentiate(sums)
    for equation in range(equations):
        for plot in range(plots):
            sums[plot] += odds[equation, plot]
    for equation in range(equations):
        for plot in range(plots):
            score[equation, plot] = chosen[equation, plot] - odds[equation, plot] / sums[plot]
    return total - sum_of_logs(sums[:plots], 0.0)
