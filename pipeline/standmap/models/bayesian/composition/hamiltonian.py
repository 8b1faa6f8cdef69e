"""Hamiltonian Monte Carlo for alpha and sigma together, in place of the paper's Gibbs sampler.

The target is the density in `posterior.py`. Given a surface of thousands of cells its sigma is all
but fixed, so the two must move at once. Trajectories run in a non-centred
parameterisation (v, t), about the posterior mean found in warm-up:

    log sigma = log sigma_0 + t,    alpha = centre + t drift + exp(t) v.

v, centre and drift are (cells, taxa) in probit units, and t is (taxa,). `drift` is how the mean
moves with log sigma, and each row of v has a weighted mean of zero. The mass matrix of v is each
taxon's sparse approximate precision. Between trajectories sigma is also moved with alpha held
still, which is the better move where trees are many: the two parameterisations are interwoven.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from standmap.arrays import Floats
from standmap.models.bayesian.composition.force import Force
from standmap.models.bayesian.composition.posterior import Posterior
from standmap.models.bayesian.composition.rescaling import rescale
from standmap.models.bayesian.composition.variances import update_given_alpha
from standmap.numerics.lanes import padded
from standmap.numerics.sparse_cholesky import RoughFactor
from standmap.numerics.splitting import kicks_for

TARGET_ACCEPTANCE = 0.78
TRAJECTORY_LENGTH = 1.8  # a quarter turn of a unit normal is 1.57
MOST_STEPS = 150
# Shares of the warm-up at which adaptation windows end; the rest tunes the step size alone.
_WINDOW_ENDS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.45, 0.8)
_AVERAGED = ("alpha", "log_sigma", "score", "information", "moment")

_Pair = tuple[Floats, Floats]  # for v, and for t


class Reparameterisation:
    """The map from (v, t) to (alpha, log sigma), v's mass, and the curvature in t."""

    def __init__(self, posterior: Posterior, means: Mapping[str, Floats], alpha: Floats) -> None:
        """`means` holds averages over recent draws; `alpha` is one typical draw."""
        self.posterior = posterior
        self.log_sigma = means["log_sigma"]
        factor = posterior.factorize(self.log_sigma, means["information"])
        # The gradient averages zero in the long run, so a Newton step cancels most of the noise.
        gradient = means["score"] - posterior.prior_terms(means["alpha"], self.log_sigma)[0]
        correction = np.clip(factor.solve(gradient), -2, 2)
        self.centre = (means["alpha"] + correction).astype(np.float32)
        cross_derivative = 2 * posterior.prior_terms(self.centre, self.log_sigma)[0]
        # A rare taxon's share is convex in alpha, so a rougher surface must also lie lower.
        counted = posterior.cells
        cross_derivative[counted] -= (
            means["moment"] - means["information"] * means["alpha"][counted]
        )
        self.drift, self.mass = factor.solve(cross_derivative), RoughFactor(factor)
        weights = np.exp(-2 * self.log_sigma)
        self.weights = weights / weights.sum()
        self._weights = self.weights.astype(np.float32)
        self.force = Force(posterior, self.centre, self.drift, self.log_sigma, self.weights)
        self.curvature = self._curvature(*self.to_noncentred(alpha, self.log_sigma))

    def to_noncentred(self, alpha: Floats, log_sigma: Floats) -> tuple[Floats, Floats]:
        t = log_sigma - self.log_sigma
        shrink = np.exp(-t).astype(np.float32)
        rest = alpha - self.centre - t.astype(np.float32) * self.drift
        weights = self._weights * shrink
        return (rest - (rest @ (weights / weights.sum()))[:, None]) * shrink, t

    def to_centred(self, v: Floats, t: Floats) -> tuple[Floats, Floats]:
        alpha = v * np.exp(t).astype(np.float32)
        alpha += self.centre
        alpha += t.astype(np.float32) * self.drift
        return alpha, self.log_sigma + t

    def log_density(self, v: Floats, t: Floats) -> float:
        log_jacobian = len(v) * (t.sum() + np.log(self.weights @ np.exp(-t)))
        return self.posterior.log_density(*self.to_centred(v, t)) + float(log_jacobian)

    def gradient_numpy(self, v: Floats, t: Floats) -> tuple[Floats, Floats]:
        """The twin of `force`: the gradient of `log_density` in v, within its constraint, and t."""
        in_alpha, in_t = self.posterior.gradient(*self.to_centred(v, t))
        weights = self.weights * np.exp(-t)
        in_t += len(v) * (1 - weights / weights.sum())
        in_t += np.einsum("ip,ip->p", in_alpha, self.drift)
        in_alpha *= np.exp(t).astype(np.float32)
        in_t += np.einsum("ip,ip->p", in_alpha, v)
        in_alpha -= (in_alpha @ np.ones_like(self._weights))[:, None] * self._weights
        return in_alpha, in_t

    def follow(
        self, step: float, kicks: Floats, scale: Floats, place: _Pair, momentum: _Pair
    ) -> tuple[_Pair, _Pair]:
        """The place (v, t) and the momentum at a trajectory's end.

        Momenta are whitened. t moves at `scale` times its own, and v at L'^-1 times its own, for
        the mass matrix L L', projected onto its constraint.
        """
        (v, t), (p, q) = ((padded(surfaces), rest.copy()) for surfaces, rest in (place, momentum))
        work, held = np.empty_like(v), padded(self.weights)
        for index, kick in enumerate(step * kicks):
            if index:
                np.multiply(p, np.float32(step), out=work)
                self.mass.solve_in_place(work, transposed=True)
                v += work
                v[:, : len(t)] -= (work @ held)[:, None]
                t += step * scale * q
            q += kick * scale * self.force(v, t, work)
            self.mass.solve_in_place(work, transposed=False)
            work *= np.float32(kick)
            p += work
        return (v[:, : len(t)], t), (p[:, : len(t)], q)

    def _curvature(self, v: Floats, t: Floats) -> Floats:
        change, v, unused = 0.02, padded(v), padded(v)
        there = [self.force(v, t + change * unit, unused) @ unit for unit in np.eye(len(t))]
        return abs(self.force(v, t, unused) - there) / change + 4 * self.posterior.prior_shape + 1


class HamiltonianChain:
    """One chain. `state` holds all that it needs to carry on."""

    def __init__(
        self,
        posterior: Posterior,
        warmup: int,
        rng: np.random.Generator,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.posterior, self.warmup, self.rng = posterior, warmup, rng
        self._window_ends = {round(share * warmup) for share in _WINDOW_ENDS}
        if state is None:
            alpha, log_sigma = posterior.start(rng)
            log_step = np.log(1.3 * alpha.size**-0.25)
            self.state = {"alpha": alpha, "log_sigma": log_sigma, "log_step": log_step}
            self._accumulate()
            self._end_window()
        else:
            self.state = state
            self._reparameterise()

    def advance(self, iteration: int) -> float:
        """Update `state`, and return the trajectory's acceptance probability."""
        acceptance = self._trajectory(settled=iteration >= 0.3 * self.warmup)
        posterior, state, rng = self.posterior, self.state, self.rng
        log_sigma = update_given_alpha(posterior, state["alpha"], state["log_sigma"], rng)
        state["alpha"], state["log_sigma"] = rescale(posterior, state["alpha"], log_sigma, rng)
        if iteration < self.warmup:
            state["tuned"] = state["tuned"] + 1
            gain = 0.6 / state["tuned"] ** 0.6
            state["log_step"] = min(state["log_step"] + gain * (acceptance - TARGET_ACCEPTANCE), 0)
            self._accumulate()
            if iteration + 1 in self._window_ends:
                self._end_window()
        return acceptance

    def _trajectory(self, settled: bool) -> float:
        """One trajectory, accepted with probability min(1, exp(H before - H after)).

        H = |momentum|^2 / 2 - log density, with momenta whitened by the mass matrix.
        """
        target, rng, state = self._reparameterisation, self.rng, self.state
        typical = float(np.exp(state["log_step"]))
        kicks = kicks_for(min(TRAJECTORY_LENGTH / typical, MOST_STEPS))
        # An occasional short step gets a chain out of corners where the usual one is unstable.
        step = typical * rng.uniform(0.8, 1.2) * (0.3 if rng.random() < 0.05 else 1)
        v, t = target.to_noncentred(state["alpha"], state["log_sigma"])
        # Many cells force short steps. Then t can be light, so that it does not hold v back.
        weight = min(12 * v.size**-0.25, 1.4) if settled else 1.4
        scale = target.curvature**-0.5 / weight
        momentum = rng.standard_normal(v.shape, np.float32), rng.normal(size=len(t))

        def energy(place: _Pair, momentum: _Pair) -> float:
            kinetic = sum(np.square(part).sum(dtype=float) for part in momentum)
            return float(kinetic / 2 - target.log_density(*place))

        with np.errstate(all="ignore"):  # a diverging trajectory overflows, and is rejected
            end = target.follow(step, kicks, scale, (v, t), momentum)
            gain = energy((v, t), momentum) - energy(*end)
        acceptance = float(np.exp(min(gain, 0))) if np.isfinite(gain) else 0.0
        if rng.random() < acceptance:
            state["alpha"], state["log_sigma"] = target.to_centred(*end[0])
        return acceptance

    def _accumulate(self) -> None:
        state, posterior = self.state, self.posterior
        alpha, log_sigma = state["alpha"], state["log_sigma"]
        information = posterior.information(alpha)
        moment = information * alpha[posterior.cells]
        values = alpha, log_sigma, posterior.score(alpha), information, moment
        for name, value in zip(_AVERAGED, values, strict=True):
            state[f"sum_{name}"] = state.get(f"sum_{name}", 0) + value
        state["summed"] = state.get("summed", 0) + 1

    def _end_window(self) -> None:
        """Fit the parameterisation and the mass matrix to this adaptation window's averages."""
        state = self.state
        count = int(state.pop("summed"))
        for name in _AVERAGED:
            state[f"mean_{name}"] = state.pop(f"sum_{name}") / count
        # After a long window the step needs little change, and its noise would outlast warm-up.
        state["typical"], state["tuned"] = state["alpha"], count // 2
        self._reparameterise()

    def _reparameterise(self) -> None:
        means = {name: self.state[f"mean_{name}"] for name in _AVERAGED}
        self._reparameterisation = Reparameterisation(self.posterior, means, self.state["typical"])
