"""Independent draws where plots are so many that each evaluation of the posterior is dear.

A polyharmonic spline through the evaluations so far stands in for the log density (Bliznyuk et al.
2008). Each round draws from the spline's posterior, and evaluates the true one at some of the draws
and in the tails. The spline is accepted once it has foretold those values: where the log ratio of
two densities has an sd of s, no posterior mean differs between them by more than about s sd.
"""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from standmap.arrays import Floats, Integers
from standmap.inference.collapsed.laplace import Laplace
from standmap.inference.collapsed.posterior import Collapsed, Draws
from standmap.inference.collapsed.proposal import Learner, Proposal, effective_size, resample
from standmap.inference.context import FitContext
from standmap.progress import progress

_TOLERANCE = 0.05  # the sd of the misses in log density, at draws
_TAIL_TOLERANCE = 0.1  # a miss in the tails, for each unit of log density below the peak
_MOST_LOST = 0.002  # of the posterior, at the likeliest points where the spline is not believed
_NEGLIGIBLE = 30.0  # log density below the peak
_REACH = 2.5  # how far from an evaluation the spline is believed, in sds of the posterior
_TEMPERATURE = 4.0  # of the tails, which are so twice as wide
_MOST_ROUNDS = 16
_CANDIDATES, _CANDIDATES_PER_DRAW = 2_000, 8


class _Spline:
    """Through `summaries` at `points`, with distances measured by the proposal's spread."""

    def __init__(self, points: Floats, summaries: Floats, proposal: Proposal) -> None:
        self._whiten = np.linalg.inv(proposal.overall_root).T
        self._origin, self.top = proposal.centres[-1], summaries[:, 0].max()
        self._known, self._kept = self._scaled(points), summaries[:, 0] > self.top - _NEGLIGIBLE
        self._tree, self._summaries = KDTree(self._known), summaries[self._kept]
        self._heights = summaries[:, 0]
        self._density = self._through(self._summaries[:, 0] - self.top)

    def _scaled(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._whiten

    def _through(self, values: Floats) -> RBFInterpolator:
        return RBFInterpolator(self._known[self._kept], values, kernel="quintic", smoothing=1e-6)

    def log_density(self, points: Floats) -> Floats:
        """Less the peak's; minus infinity where the spline has nothing to go by."""
        scaled = self._scaled(points)
        distances, nearest = self._tree.query(scaled)
        believed = self._kept[nearest] & (distances < _REACH)
        return np.where(believed, np.minimum(self._density(scaled), 1), -np.inf)

    def summaries(self, points: Floats) -> Floats:
        return self._through(self._summaries)(self._scaled(points))

    def likeliest(self, points: Floats, offered: Floats, count: int) -> Integers:
        """Those that would weigh most, if each had the density of its nearest evaluation."""
        nearest = self._tree.query(self._scaled(points))[1]
        return np.argsort(offered - self._heights[nearest])[:count]

    def farthest(self, points: Floats, count: int) -> Floats:
        """Those that lie farthest from the evaluations, and from each other."""
        scaled, picks = self._scaled(points), []
        gaps = self._tree.query(scaled)[0]
        for _ in range(count):
            picks.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[picks[-1]], axis=1))
        return points[np.unique(picks)]


def sample_by_surrogate(
    posterior: Collapsed, starts: list[Laplace], shape: tuple[int, int], context: FitContext
) -> Draws | None:
    """Draws of shape (chains, draws); None if the spline fails its check."""
    rng = context.rng("surrogate")
    proposal = Learner.from_modes(starts, posterior.prior.ridges).proposal
    dimension, count = posterior.prior.dimension, shape[0] * shape[1]
    checks, tails = 12 + 4 * dimension, 4 * dimension

    def evaluate(points: Floats) -> Floats:
        return np.array(context.map(posterior.checked_summary, points))

    def candidates(size: int) -> tuple[Floats, Floats, Floats]:
        drawn = proposal.draw(size, rng)
        return drawn, spline.log_density(drawn), proposal.log_density(drawn)

    points = proposal.draw(3 * (dimension + 1) * (dimension + 2), rng)
    summaries, passed = evaluate(points), False
    try:
        with progress(f"{context.label}: surrogate", _MOST_ROUNDS) as advance:
            for _ in range(_MOST_ROUNDS):
                spline, learner = _Spline(points, summaries, proposal), Learner(proposal)
                for _ in range(2):
                    learner.learn(*candidates(_CANDIDATES)[:2], rng)
                    proposal = learner.proposal
                if passed:
                    break
                drawn, density, offered = candidates(_CANDIDATES)
                typical = rng.choice(len(drawn), checks, False, softmax(density - offered))
                wide = drawn[resample(density / _TEMPERATURE - offered, 20 * tails, rng)]
                fresh = np.vstack([drawn[typical], spline.farthest(wide, tails)])
                foretold, found = spline.log_density(fresh), evaluate(fresh)
                true = np.maximum(found[:, 0] - spline.top, -_NEGLIGIBLE)
                misses, depths = true - foretold, -np.maximum(true, foretold)
                passed = bool(
                    misses[:checks].std() < _TOLERANCE
                    and (np.abs(misses) < _TAIL_TOLERANCE * (2 + depths))[depths < 10].all()
                )
                # The spline must not have cut off a tail that goes on, either.
                cut = np.flatnonzero(np.isinf(density))
                cut = cut[spline.likeliest(drawn[cut], offered[cut], tails // 2)]
                beyond = evaluate(drawn[cut]).reshape(-1, found.shape[1])
                lost = np.exp(
                    beyond[:, 0] - spline.top - offered[cut] - logsumexp(density - offered)
                )
                passed &= bool(lost.sum() < _MOST_LOST)
                points = np.vstack([points, fresh, drawn[cut]])
                summaries = np.vstack([summaries, found, beyond])
                advance(1)
            else:
                return None
    except (np.linalg.LinAlgError, ValueError):  # too few points have any density
        return None
    drawn, density, offered = candidates(_CANDIDATES_PER_DRAW * max(count, _CANDIDATES))
    if effective_size(density - offered) < 2 * count:
        return None
    drawn = drawn[rng.permutation(resample(density - offered, count, rng))]
    fitted = spline.summaries(drawn).reshape(*shape, -1)
    return Draws(
        drawn.reshape(*shape, -1), *posterior.complete(fitted, posterior.noise(rng, *shape))
    )
