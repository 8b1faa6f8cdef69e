"""Metropolis-Hastings on the collapsed posterior p, with a learnt proposal.

Most steps are independence proposals (Tierney 1994) from a mixture q of t distributions, fitted to
the whole posterior by adaptive importance sampling, and are accepted with probability

    min(1, p(new) q(old) / (p(old) q(new))).

The rest stay near the present point, and so explore and leave what the mixture has missed. They are
reversible for q, and have the same probability. A point is (dimension,), in the unbounded, unitless
coordinates of `prior`.
"""

from collections.abc import Iterable

import numpy as np

from standmap.arrays import Floats
from standmap.inference.chains import StoppingRule, run_in_batches
from standmap.inference.collapsed.laplace import Laplace
from standmap.inference.collapsed.posterior import Collapsed, Draws, Reported, as_drawn
from standmap.inference.collapsed.proposal import Learner, effective_size
from standmap.inference.context import FitContext
from standmap.inference.convergence import standard_for
from standmap.progress import Advance, progress

_MOST_ROUNDS = 10
_GOOD_EFFICIENCY = 0.5
_NEAR_SHARE, _PERSISTENCE = 0.2, (0.5, 0.95)
_BURN_IN = 30
_BATCH, _MOST_BATCHES = 500, 40
_MOST_KEPT = 2_000
_AT_ONCE = 25  # evaluations between checkpoints and reports of progress


def _warm_up(posterior: Collapsed, starts: list[Laplace], context: FitContext) -> Learner:
    rng, learner = context.rng("warm-up"), Learner.from_modes(starts, posterior.prior.ridges)
    size = 100 + 40 * posterior.prior.dimension
    with progress(f"{context.label}: warm-up", _MOST_ROUNDS) as advance:
        for number in range(_MOST_ROUNDS):
            points = learner.proposal.draw(size, rng)
            noises = np.ones((size, 1 + posterior.coefficients))
            densities = posterior.evaluate_all(points, noises, context.map)[:, 0]
            efficiency = effective_size(densities - learner.proposal.log_density(points)) / size
            learner.learn(points, densities, rng)
            advance(1)
            if number > 0 and efficiency > _GOOD_EFFICIENCY:
                break
    return learner


class _Chain:
    """Each row is a point followed by what `Collapsed.evaluate` gave for it."""

    def __init__(self, posterior: Collapsed, learner: Learner, rng: np.random.Generator) -> None:
        self._posterior, self._learner, self._rng = posterior, learner, rng
        start = learner.points[rng.choice(len(learner.points), p=learner.weights)]
        # A nudge makes it a new point, so that it is evaluated with this chain's own noise.
        start = start + 1e-9 * rng.standard_normal(len(start))
        self.rows = [np.append(start, posterior.evaluate(start, posterior.noise(rng)))]
        self.proposed = np.empty((0, len(start) + 1))

    @property
    def iterations(self) -> int:
        return len(self.rows) - 1

    def run_to(self, iterations: int, advance: Advance) -> None:
        """Leaves the batch's independence proposals, each with its log density, in `proposed`."""
        posterior, proposal, rng = self._posterior, self._learner.proposal, self._rng
        steps, dimension = iterations - self.iterations, proposal.centres.shape[1]
        near, noises = rng.random(steps) < _NEAR_SHARE, posterior.noise(rng, steps)
        points, results = proposal.draw(steps, rng), np.empty((steps, noises.shape[1] + 1))
        offered, current = proposal.log_density(points), self.rows[-1]
        weight = current[dimension] - proposal.log_density(current[None, :dimension])[0]
        for step in range(steps):
            if (
                step % _AT_ONCE == 0
                and (ahead := step + np.flatnonzero(~near[step:][:_AT_ONCE])).size
            ):
                results[ahead] = posterior.evaluate_all(points[ahead], noises[ahead])
            if near[step]:
                persistence = rng.uniform(*_PERSISTENCE)
                points[step] = proposal.draw_near(current[:dimension], persistence, rng)
                results[step] = posterior.evaluate(points[step], noises[step])
                offered[step] = proposal.log_density(points[None, step])[0]
            if (new_weight := results[step, 0] - offered[step]) - weight > -rng.exponential():
                current, weight = np.append(points[step], results[step]), new_weight
            self.rows.append(current)
            advance(1)
        self.proposed = np.column_stack([points, results[:, 0]])[~near]


def sample_by_metropolis(
    posterior: Collapsed,
    starts: list[Laplace],
    chains: int,
    samples: int | None,
    context: FitContext,
    reported: Reported = as_drawn,
) -> Draws:
    """With no number of `samples`, chains run in batches until they converge, or give up.

    The proposal is refitted between batches, and is fixed within each.
    """
    learner = _warm_up(posterior, starts, context)
    runners = [_Chain(posterior, learner, context.rng("chain", n)) for n in range(chains)]
    lengths = [samples] if samples else range(_BATCH, _MOST_BATCHES * _BATCH + 1, _BATCH)
    rule = StoppingRule(_BURN_IN, lengths, standard_for(context), shortest=2 * _BATCH)

    def kept(length: int) -> Draws:
        # Early batches had a poorer proposal, so the first third of a long run is warm-up too.
        early = 0 if samples else length // (3 * _BATCH) * _BATCH
        rows = np.array([runner.rows[1 + _BURN_IN + early :] for runner in runners])
        rows = rows if samples else rows[:, :: -(-rows.shape[1] // _MOST_KEPT)]
        dimension = posterior.prior.dimension
        return Draws(rows[..., :dimension], rows[..., dimension + 1], rows[..., dimension + 2 :])

    def monitored(length: int) -> Iterable[Floats]:
        return reported(kept(length))

    def refit(length: int) -> None:
        seen = np.vstack([runner.proposed for runner in runners])
        learner.learn(seen[:, :-1], seen[:, -1], context.rng("refit", length // _BATCH - 1))

    return kept(run_in_batches(runners, rule, context, "sampling", monitored, refit))
