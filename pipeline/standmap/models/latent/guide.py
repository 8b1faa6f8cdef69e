"""A quadratic stand-in for the log likelihood, learnt in warm-up and then fixed.

It only chooses the coordinates that the sampler moves in. A poor guide makes mixing slow, and
never changes the posterior.
"""

import numpy as np

from standmap.arrays import Floats
from standmap.models.latent.model import LatentModel, State

PARTS = ("score", "weight", "eta", "offset", "smooth", "lacking", "detail")


def observe(model: LatentModel, state: State) -> dict[str, Floats]:
    """What one state contributes to the averages that make a guide."""
    likelihood, clusters, shape = model.likelihood, model.clusters, float(state.shape)
    seen = {name: np.zeros_like(state.eta) for name in ("offset", "smooth", "lacking")}
    seen["detail"] = np.zeros_like(state.values)
    for equation, (theta, values) in enumerate(zip(state.theta, state.values, strict=True)):
        gains = model.loadings(theta, state.unit[equation]).T @ model.columns
        coarse = (clusters.means @ values.T).T[:, clusters.labels]
        seen["offset"][equation] = likelihood.offset(equation, state.eta)
        seen["smooth"][equation] = state.beta[equation] @ model.columns + (gains * values).sum(0)
        seen["lacking"][equation] = model.lacking(theta, gains, list(range(model.field_count)))
        seen["detail"][equation] = gains * (values - coarse)
    seen["score"] = likelihood.joint(state.eta, shape)[1]
    seen["weight"] = likelihood.curvature(state.eta, shape)
    seen["eta"] = state.eta.copy()
    return seen


class Guide:
    """log likelihood ~ score (eta - mean eta) - weight (eta - mean eta)^2 / 2, plot by plot.

    `smooth` is the mean of eta without the correction's noise, `damped` the weight once that noise
    is integrated out, and `detail` the part of each field that cluster means miss. `moments` sums
    damped x x' by cluster: (equations, clusters, terms, terms).
    """

    def __init__(self, model: LatentModel, averages: dict[str, Floats]) -> None:
        self.averages = averages
        self.score, self.weight, self.eta, self.offset, self.smooth, lacking, self.detail = (
            averages[name] for name in PARTS
        )
        self.damped = self.weight / (1 + lacking * self.weight)
        design, sums = model.design, model.clusters.sums
        self.moments = np.array(
            [
                np.stack([sums @ (design * (row * x)[:, None]) for x in model.columns], axis=1)
                for row in self.damped
            ]
        )
        priors = model.priors
        self.beta_precision = self.moments.sum(axis=1) + np.diag(priors.coefficient_precision)
        self.regression = np.linalg.solve(self.beta_precision, model.columns * self.damped[:, None])
        self.beta_pull = self.score @ design + priors.coefficient_precision * priors.coefficient_mean
        # Each term's square and product, weighted so as to give a typical weight times variance.
        emphasis = self.weight**2 / np.maximum(self.weight.sum(axis=1, keepdims=True), 1e-300)
        self.stiffening = (model.columns * emphasis[:, None]) @ design
