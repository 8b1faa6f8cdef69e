"""The posterior of the covariance's shape, with all else integrated out.

Fields, coefficients (flat prior) and the overall variance s are conjugate. With G the quadratic
forms of N observations and P coefficients, s is inverse gamma with shape prior.shape + (N - P) / 2
and rate prior.rate + rss / 2, the coefficients are normal about the generalised least-squares
estimate with covariance s G^-1, and what remains has log density

    prior.log_density - (log det S + log det G) / 2 - shape log(rate).
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats
from standmap.inference.checkpoint import Checkpoint
from standmap.inference.collapsed.likelihood import Likelihood
from standmap.inference.collapsed.prior import CovariancePrior, Decoded


class Draws(NamedTuple):
    """Posterior draws; each has axes (chains, draws) first."""

    points: Floats
    variance: Floats
    basis_beta: Floats


# The quantities that must converge, each (chains, draws).
Reported = Callable[[Draws], Iterable[Floats]]


def as_drawn(draws: Draws) -> Floats:
    return np.dstack(draws).transpose(2, 0, 1)


class Collapsed:
    """A `summary` is one flat vector, smooth in the point, so that it can be interpolated.

    It holds the log density, log(rate), the estimate, and a root of G^-1.
    """

    def __init__(self, likelihood: Likelihood, prior: CovariancePrior, checkpoint: Checkpoint):
        self.likelihood, self.prior = likelihood, prior
        self.coefficients = likelihood.data.columns.shape[2] - 1
        self.shape = prior.shape + (likelihood.data.count - self.coefficients) / 2
        # Samplers are deterministic, so what they have evaluated is all that a restart needs.
        self._checkpoint, self._lock = checkpoint, threading.Lock()
        self._unused_rng = np.random.default_rng(0)
        saved = checkpoint.restore(self._unused_rng) or {"points": [], "results": []}
        self._known = {
            p.tobytes(): r for p, r in zip(saved["points"], saved["results"], strict=True)
        }

    @property
    def rejected(self) -> int:
        """How many evaluated points had a covariance that was not positive definite."""
        return sum(result[0] == -np.inf for result in self._known.values())

    def summarize(self, decoded: Decoded, log_determinant: Floats | float, forms: Floats) -> Floats:
        """Summaries from quadratic forms; all may have leading axes."""
        factor = np.linalg.cholesky(forms)
        diagonal = factor.diagonal(0, -2, -1)
        log_rate = np.log(decoded.rate + diagonal[..., -1] ** 2 / 2)
        density = decoded.log_density - log_determinant / 2 - self.shape * log_rate
        density -= np.log(diagonal[..., :-1]).sum(axis=-1)
        root = np.linalg.inv(factor[..., :-1, :-1]).mT
        estimate = (root @ factor[..., -1, :-1, None])[..., 0]
        parts = density[..., None], log_rate[..., None], estimate, root.reshape(*density.shape, -1)
        return np.concatenate(parts, axis=-1)

    def summary(self, point: Floats) -> Floats:
        decoded = self.prior.decode(point)
        return self.summarize(decoded, *self.likelihood.quadratic_forms(decoded.covariance))

    def checked_summary(self, point: Floats) -> Floats:
        """The summary, all minus infinity if the covariance is not positive definite."""
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if np.isfinite(summary := self.summary(point)).all():
                return summary
        return np.full(2 + self.coefficients * (1 + self.coefficients), -np.inf)

    def noise(self, rng: np.random.Generator, *shape: int) -> Floats:
        """The random numbers that `complete` needs: a gamma variate, then normal ones."""
        gamma = rng.standard_gamma(self.shape, (*shape, 1))
        return np.concatenate([gamma, rng.standard_normal((*shape, self.coefficients))], axis=-1)

    def complete(self, summary: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The overall variance and the coefficients, drawn given their summary."""
        size = self.coefficients
        variance = np.exp(summary[..., 1]) / noise[..., 0]
        root = summary[..., 2 + size :].reshape(*summary.shape[:-1], size, size)
        spread = (root @ noise[..., 1:, None])[..., 0] * np.sqrt(variance)[..., None]
        return variance, summary[..., 2 : 2 + size] + spread

    def evaluate(self, point: Floats, noise: Floats | None = None) -> Floats:
        """The log density (-inf if not positive definite), the variance, then the coefficients."""
        if (known := self._known.get(point.tobytes())) is not None:
            return known
        noise = np.ones(1 + self.coefficients) if noise is None else noise
        return self._conclude(point[None], self.checked_summary(point)[None], noise[None])[0]

    def evaluate_all(self, points: Floats, noises: Floats, apply: Callable = map) -> Floats:
        """`evaluate` for each row. The prior and the summaries are then found in one go.

        `apply` is `map`, or one that shares the work among threads.
        """
        if all(point.tobytes() in self._known for point in points):
            return np.array([self._known[point.tobytes()] for point in points])

        def forms(index: int) -> tuple[float, Floats]:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                return self.likelihood.quadratic_forms(decoded.covariance.take(index))
            return np.inf, np.eye(self.coefficients + 1)

        try:
            with np.errstate(all="ignore"):
                decoded = self.prior.decode(points)
                each = zip(*apply(forms, range(len(points))), strict=True)
                summaries = self.summarize(decoded, *map(np.array, each))
        except np.linalg.LinAlgError:
            summaries = np.array(list(map(self.checked_summary, points)))
        return self._conclude(points, summaries, noises)

    def _conclude(self, points: Floats, summaries: Floats, noises: Floats) -> Floats:
        """The results of these summaries, which are remembered."""
        with np.errstate(all="ignore"):
            results = np.column_stack([summaries[:, 0], *self.complete(summaries, noises)])
        results[~np.isfinite(summaries).all(axis=1)] = -np.inf
        with self._lock:
            self._known.update(zip((point.tobytes() for point in points), results, strict=True))
            if self._checkpoint.due():
                points = np.frombuffer(b"".join(self._known)).reshape(len(self._known), -1)
                state = {"points": points, "results": np.array(list(self._known.values()))}
                self._checkpoint.save(state, self._unused_rng)
        return results

    def log_density(self, point: Floats) -> float:
        return float(self.evaluate(point)[0])
