"""A mixture of multivariate t distributions, learnt by adaptive importance sampling."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from standmap.arrays import Floats, Integers
from standmap.inference.collapsed.laplace import Laplace

_WIDE_SHARE, _WIDE_DF, _WIDE_SCALE = 0.1, 4.0, 1.3
_RIDGES_SHARE, _RIDGE_SCALE = 0.15, 3.0
_MOST_COMPONENTS = 8
_MOST_POINTS = 6_000


@dataclass(frozen=True)
class Proposal:
    """The last components are wide and heavy-tailed, so that no region is starved of proposals.

    There is one along each of `ridges`, (directions, dimension): a variance near zero or a range
    beyond the site's leaves the likelihood flat in one direction. The very last is wide in all.
    """

    shares: Floats
    centres: Floats
    roots: Floats  # lower triangular
    df: Floats
    ridges: Floats

    @classmethod
    def of(cls, shares: Floats, centres: Floats, covariances: Floats, ridges: Floats) -> "Proposal":
        centre = shares @ centres
        offsets = centres - centre
        overall = np.tensordot(shares, covariances, 1) + offsets.T * shares @ offsets
        size, df = len(ridges), 6.0 + 2 * len(centre)
        variances = _RIDGE_SCALE**2 * (ridges * overall.diagonal()).max(axis=1)
        along = [overall + v * np.outer(r, r) for v, r in zip(variances, ridges, strict=True)]
        rest = np.append(np.full(size, _RIDGES_SHARE / size), _WIDE_SHARE)
        return cls(
            np.append(shares * (1 - rest.sum()), rest),
            np.vstack([centres, *[centre] * len(rest)]),
            np.linalg.cholesky(np.array([*covariances, *along, _WIDE_SCALE**2 * overall])),
            np.append(np.full(len(shares) + size, df), _WIDE_DF),
            ridges,
        )

    @property
    def overall_root(self) -> Floats:
        return self.roots[-1] / _WIDE_SCALE

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        which = rng.choice(len(self.shares), count, p=self.shares)
        normal = rng.standard_normal((count, self.centres.shape[1]))
        normal *= np.sqrt(self.df[which] / rng.chisquare(self.df[which]))[:, None]
        return self.centres[which] + np.einsum("nij,nj->ni", self.roots[which], normal)

    def draw_near(self, point: Floats, persistence: float, rng: np.random.Generator) -> Floats:
        """A step that is reversible for this distribution, and keeps some of the point's offset.

        It draws the point's component and normal scale given the point, and takes a Crank-Nicolson
        step under that normal distribution (Cotter, Roberts, Stuart and White 2013).
        """
        parts, lengths = (each[:, 0] for each in self._components(point[None]))
        which = np.argmax(parts + rng.gumbel(size=len(parts)))
        centre, df = self.centres[which], self.df[which]
        variance = (1 - persistence**2) * (df + lengths[which]) / rng.chisquare(df + len(point))
        noise = np.sqrt(variance) * self.roots[which] @ rng.standard_normal(len(point))
        return centre + persistence * (point - centre) + noise

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self._components(points)[0])

    def _components(self, points: Floats) -> tuple[Floats, Floats]:
        """Log densities times shares, and squared Mahalanobis lengths: (components, points)."""
        (inverses, constants), df = self._standardised, self.df[:, None]
        lengths = _lengths(points, self.centres, inverses)
        return constants - (df + points.shape[1]) / 2 * np.log1p(lengths / df), lengths

    @cached_property
    def _standardised(self) -> tuple[Floats, Floats]:
        dimension, df = self.centres.shape[1], self.df
        constants = gammaln((df + dimension) / 2) - gammaln(df / 2) + np.log(self.shares)
        constants -= dimension / 2 * np.log(np.pi * df) + _log_volumes(self.roots)
        return np.linalg.inv(self.roots), constants[:, None]


def _lengths(points: Floats, centres: Floats, inverse_roots: Floats) -> Floats:
    scores = (points - centres[:, None]) @ inverse_roots.mT
    return np.einsum("kni,kni->kn", scores, scores)


def _log_volumes(roots: Floats) -> Floats:
    return np.log(roots.diagonal(0, 1, 2)).sum(axis=1)


def effective_size(log_weights: Floats) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2))


def resample(log_weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling, in a random order. A point's repeats are neighbours."""
    order = rng.permutation(len(log_weights))
    below = np.cumsum(softmax(log_weights[order]))
    return order[np.searchsorted(below[:-1], (np.arange(count) + rng.random()) / count)]


class Learner:
    """Keeps every proposed point, weighted against the mixture of all proposals so far."""

    def __init__(self, first: Proposal) -> None:
        self.proposal = first
        self._rounds: list[tuple[Proposal, int]] = []
        self.points = np.empty((0, first.centres.shape[1]))
        self._densities, self._offered = np.empty((2, 0))
        self.log_weights: Floats = np.empty(0)  # target over proposals
        self.weights = np.empty(0)  # the same, normalised, and flattened while they are few

    @classmethod
    def from_modes(cls, starts: Sequence[Laplace], ridges: Floats) -> "Learner":
        top = max(start.height for start in starts)
        starts = [start for start in starts if start.height > top - 15]
        shares, modes = np.full(len(starts), 1 / len(starts)), np.array([s.mode for s in starts])
        covariances = np.array([1.5 * s.root @ s.root.T for s in starts])
        return cls(Proposal.of(shares, modes, covariances, ridges))

    def learn(
        self, points: Floats, densities: Floats, rng: np.random.Generator, tails: bool = False
    ) -> None:
        """Take in points drawn from the current proposal, and refit it.

        With `tails`, points beyond 2 sd count by their squared distance, as they do in an sd.
        """
        earlier = [past.log_density(points) + np.log(count) for past, count in self._rounds]
        offered = np.append(
            self._offered, logsumexp([*earlier, np.full(len(points), -np.inf)], axis=0)
        )
        self._rounds.append((self.proposal, len(points)))
        self.points = np.vstack([self.points, points])
        self._densities = np.append(self._densities, densities)
        latest = self.proposal.log_density(self.points) + np.log(len(points))
        self._offered = np.logaddexp(offered, latest)
        log_weights = self.log_weights = self._densities - self._offered
        # While a few points hold all the weight, flattening it keeps the fit from collapsing.
        wanted = min(8 * points.shape[1] + 20, np.isfinite(log_weights).sum() / 3)
        while effective_size(log_weights) < wanted:
            log_weights = 0.9 * log_weights
        self.weights = softmax(log_weights)
        heaviest = np.argsort(-self.weights)[:_MOST_POINTS]
        if len(self.points) > _MOST_POINTS:
            # Keep heavy points, and a random share of light ones that carries their weight.
            floor = self.weights[heaviest[_MOST_POINTS // 2]]
            heaviest = np.flatnonzero(rng.random(len(self.weights)) * floor < self.weights)
            weights = np.maximum(self.weights[heaviest], floor)
        else:
            weights = self.weights[heaviest]
        kept = self.points[heaviest]
        if tails:
            squares = (kept - np.average(kept, 0, weights)) ** 2
            scores = (squares / np.average(squares, 0, weights)).max(axis=1)
            weights = weights * np.maximum(1, scores / 2**2)
        mixture = _fit_mixture(kept, weights / weights.sum(), rng)
        self.proposal = Proposal.of(*mixture, self.proposal.ridges)


def _fit_mixture(
    points: Floats, weights: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Shares, centres and covariances, by weighted expectation-maximisation.

    Each covariance is shrunk towards the overall one.
    """
    dimension, size = points.shape[1], 1 / (weights @ weights)
    count = int(np.clip(size / (8 * dimension + 10), 1, _MOST_COMPONENTS))
    overall = np.atleast_2d(np.cov(points.T, aweights=weights)) + 1e-12 * np.eye(dimension)
    # The heaviest points lie where proposals have been too few, so half the components start there.
    typical = rng.choice(len(points), count - count // 2, replace=False, p=weights)
    centres = points[np.append(typical, np.argsort(-weights)[: count // 2])]
    shares, covariances = np.full(count, 1 / count), np.array([overall] * count)
    pull = (dimension + 2) / size
    for _ in range(25 if count > 1 else 1):
        roots = np.linalg.cholesky(covariances)
        lengths = _lengths(points, centres, np.linalg.inv(roots))
        heights = (np.log(shares) - _log_volumes(roots))[:, None]
        owned = softmax(heights - lengths / 2, axis=0) * weights
        shares = owned.sum(axis=1) + 1e-12
        centres = owned @ points / shares[:, None]
        offsets = points - centres[:, None]
        scatter = (offsets * owned[:, :, None]).mT @ offsets
        covariances = (scatter + pull * overall) / (shares + pull)[:, None, None]
    shares = shares**0.7  # too many proposals in a tail cost less than too few
    return shares / shares.sum(), centres, covariances
