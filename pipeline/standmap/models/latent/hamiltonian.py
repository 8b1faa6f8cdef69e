"""Hamiltonian updates of all coefficients and fields at once, with variances and decays held."""

import math

import numpy as np
from scipy.optimize import minimize

from standmap.arrays import Floats
from standmap.models.latent.frames import Block, Frame, Point
from standmap.models.latent.guide import Guide
from standmap.models.latent.model import LatentModel, State

# A standard normal forgets its start after pi / 2. Longer paths serve what the guide misjudges.
_DURATIONS = (1.2, 2.6)
_MOST_STEPS = 64


class Landscape:
    """The log posterior in the frames of all equations, or of `only` one (equation, field).

    t is (frames, coordinates).
    """

    def __init__(
        self, model: LatentModel, guide: Guide, state: State, only: tuple[int, int] | None = None
    ) -> None:
        self.likelihood, self.shape, self.eta = model.likelihood, float(state.shape), state.eta.copy()
        if only is None:
            every = range(model.field_count)
            blocks = [Block(model, guide, state, row, every) for row in range(len(state.eta))]
        else:
            shift = self.likelihood.offset(only[0], state.eta) - guide.offset[only[0]]
            blocks = [Block(model, guide, state, only[0], [only[1]], shift)]
        self.rows = [block.equation for block in blocks]
        self.frames = [
            Frame(block, state.theta[block.equation], state.unit[block.equation]) for block in blocks
        ]
        self.start = np.array([frame.locate(state)[0] for frame in self.frames])

    def stiffness(self) -> float:
        """About the highest frequency among the directions that the frames leave to the prior."""
        return math.sqrt(1 + max(frame.stiffening() for frame in self.frames))

    def evaluate(self, t: Floats) -> tuple[float, Floats, list[Point]]:
        """The log density, its gradient, and the variables."""
        points = [frame.place(row) for frame, row in zip(self.frames, t, strict=True)]
        for row, point in zip(self.rows, points, strict=True):
            self.eta[row] = point.eta
        value, score = self.likelihood.joint(self.eta, self.shape)
        gradient = np.array(list(map(Frame.gradient, self.frames, points, score[self.rows])))
        return value + sum(point.log_prior for point in points), gradient, points

    def store(self, points: list[Point], state: State) -> None:
        for frame, point in zip(self.frames, points, strict=True):
            frame.block.store(point, state)


def follow_trajectory(
    landscape: Landscape, state: State, step: float, rng: np.random.Generator
) -> float:
    """One trajectory; returns its probability of acceptance.

    The standard normal part of the dynamics is a rotation and is followed exactly, so only the
    guide's error limits the step, however many coordinates there are.
    """
    # An occasional short step gets through where the posterior is stiffer than in warm-up.
    step *= rng.uniform(0.3, 0.6) if rng.random() < 0.15 else rng.uniform(0.7, 1.2)
    steps = min(max(round(rng.uniform(*_DURATIONS) / step), 1), _MOST_STEPS)
    cosine, sine = math.cos(step), math.sin(step)
    t = landscape.start
    momentum = rng.standard_normal(t.shape)
    value, gradient, points = landscape.evaluate(t)
    before = value - np.vdot(momentum, momentum) / 2
    for _ in range(steps):
        momentum += step / 2 * (gradient + t)
        t, momentum = cosine * t + sine * momentum, cosine * momentum - sine * t
        value, gradient, points = landscape.evaluate(t)
        if not math.isfinite(value):
            return 0.0
        momentum += step / 2 * (gradient + t)
    change = value - np.vdot(momentum, momentum) / 2 - before
    chance = math.exp(min(change, 0)) if math.isfinite(change) else 0.0
    if rng.random() < chance:
        landscape.store(points, state)
    return chance


def climb(model: LatentModel, guide: Guide, state: State, iterations: int = 20) -> None:
    """Move coefficients and fields towards their mode, as a start."""
    landscape = Landscape(model, guide, state)
    shape = landscape.start.shape

    def descent(t: Floats) -> tuple[float, Floats]:
        value, gradient, _ = landscape.evaluate(t.reshape(shape))
        return -value, -gradient.ravel()

    options = {"maxiter": iterations, "maxcor": 5}
    found = minimize(descent, landscape.start.ravel(), jac=True, method="L-BFGS-B", options=options)
    if math.isfinite(found.fun):
        landscape.store(landscape.evaluate(found.x.reshape(shape))[2], state)
