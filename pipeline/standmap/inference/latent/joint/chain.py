"""A Markov chain of Hamiltonian trajectories, of random lengths."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from standmap.arrays import Floats
from standmap.inference.latent.joint.density import Target, Values, grid_place, log_density, parts
from standmap.inference.latent.joint.interpolation import between
from standmap.inference.latent.joint.trajectory import Metric, follow
from standmap.inference.latent.model import LatentModel
from standmap.numerics.splitting import kicks_for

_MOST_STEPS = 256


class Tuning(NamedTuple):
    metric: Metric
    step: float
    duration: float  # of a typical trajectory


class JointChain:
    """`position` is all of its state."""

    def __init__(
        self,
        model: LatentModel,
        target: Target,
        tuning: Tuning,
        position: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.tuning, self.rng, self._target = model, tuning, rng, target
        self.position, self.gradient = position.copy(), np.empty(len(position))
        self._values, self._tried = Values.blank(self._target), Values.blank(self._target)
        self._value = log_density(self._target, self.position, self.gradient, self._values)

    def arrays(self) -> dict[str, Any]:
        return {"position": self.position}

    def advance(self, iteration: int = 0) -> float:
        """Follow one trajectory, and return its probability of acceptance."""
        metric, step, duration = self.tuning
        rng = self.rng
        # An occasional short step gets through where the posterior is stiffer than usual.
        step *= rng.uniform(0.3, 0.6) if rng.random() < 0.15 else rng.uniform(0.8, 1.1)
        kicks = kicks_for(min(duration * rng.uniform(0.6, 1.4) / self.tuning.step, _MOST_STEPS))
        position, gradient = self.position.copy(), self.gradient.copy()
        start = position, rng.standard_normal(len(position)), gradient, self._value
        value, gained = follow(self._target, metric, step, kicks, *start, self._tried)
        acceptance = math.exp(-max(gained, 0)) if math.isfinite(gained) else 0.0
        if rng.random() < acceptance:
            self.position, self.gradient, self._value = position, gradient, value
            self._values, self._tried = self._tried, self._values
        return acceptance

    @property
    def eta(self) -> Floats:
        return self._values.eta

    def _theta(self) -> Floats:
        head = parts(self._target, self.position)[0]
        return head[:, len(self.model.columns) :].reshape(len(head), -1, 2)

    def parameters(self) -> dict[str, Floats]:
        theta, priors, shrinkage = self._theta(), self.model.priors, self.model.shrinkage
        first, count = priors.grids[:, :2].T
        low, high = priors.grid_points[[first, first + count - 1], 0]
        scores = parts(self._target, self.position)[1]
        return {
            "theta": theta.copy(),
            "beta": self._values.beta.copy(),
            "loadings": np.eye(theta.shape[1]) * np.exp(theta[:, None, :, 0]),
            "decay": low * (high / low) ** expit(theta[..., 1]),
            "smoothness": np.full(theta.shape[:2], priors.grid_points[first, 1]),
            "shape": np.ones(()),
            "effects": shrinkage.variances(scores) if shrinkage else np.empty(0),
        }

    def surfaces(self) -> Floats:
        basis, whitened = self.model.basis, self._values.whitened
        assert basis is not None
        fields = self._values.fields.reshape(*whitened.shape[:2], -1)
        values = np.empty(whitened.shape, np.float32)
        for (j, k), logit in np.ndenumerate(self._theta()[..., 1]):
            below, share = grid_place(self.model.priors.grids, k, logit)
            own = whitened[j, k], fields[j, k]
            ends = np.array([basis.at_support(point, *own) for point in (below, below + 1)])
            values[j, k] = between(ends, 0, share)
        return values
