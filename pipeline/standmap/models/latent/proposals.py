"""A self-tuning proposal for a few parameters."""

import math

import numpy as np

from standmap.arrays import Floats

_DEGREES = 5.0
_WIDENING = 1.1
_ACCEPTANCE = 0.35


class Proposal:
    """An autoregressive step that leaves a fitted Student t distribution unchanged.

    At an angle of pi / 2 it is an independent draw from that distribution, and at a small angle a
    random walk, so it takes the longest steps that the target allows. All it has learnt is in
    `memory`, a row of a larger array: a count, the log angle, the mean and the covariance.
    """

    def __init__(self, memory: Floats, size: int) -> None:
        self._memory = memory
        self._mean = memory[2 : 2 + size]
        self._covariance = memory[2 + size :].reshape(size, size)
        self._refresh()

    @staticmethod
    def blank(centre: Floats, sds: Floats) -> Floats:
        return np.concatenate([[0.0, math.log(0.7)], centre, np.diag(sds**2).ravel()])

    def _refresh(self) -> None:
        floor = 1e-5 * np.eye(len(self._mean))
        self._root = _WIDENING * np.linalg.cholesky(self._covariance + floor)
        self._inverse = np.linalg.inv(self._root)

    def draw(self, current: Floats, attempt: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """A proposed value, and the log of the Hastings ratio.

        Odd attempts are a plain random walk, which still works in a tail that warm-up never saw.
        """
        angle, power = math.exp(self._memory[1]), (_DEGREES + len(current)) / 2
        if attempt % 2:
            length = math.sin(angle) * rng.uniform(0.3, 1.5)
            return current + self._root.dot(length * rng.standard_normal(len(current))), 0.0
        old = self._inverse.dot(current - self._mean)
        before = _DEGREES + old.dot(old)
        scale = math.sqrt(before / (2 * rng.standard_gamma(power)))
        new = math.cos(angle) * old + math.sin(angle) * scale * rng.standard_normal(len(old))
        after = _DEGREES + new.dot(new)
        return self._mean + self._root.dot(new), power * math.log(after / before)

    def learn(self, current: Floats, chance: float) -> None:
        """Adapt to where the chain is, and to its mean probability of acceptance."""
        memory = self._memory
        memory[0] += 1
        change = (chance - _ACCEPTANCE) * 2 / math.sqrt(memory[0] + 4)
        memory[1] = min(memory[1] + change, math.log(math.pi / 2))
        # The gain falls more slowly than 1 / count, so that the first steps are forgotten.
        gain = 2 / (memory[0] + 20)
        gap = current - self._mean
        self._mean += gain * gap
        self._covariance += gain * (np.outer(gap, gap) - self._covariance)
        self._refresh()
