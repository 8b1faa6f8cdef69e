"""Metropolis updates of variances, decays, cross-loadings and the likelihood's shape."""

import math
from dataclasses import dataclass

import numpy as np

from standmap.arrays import Floats
from standmap.models.latent.factors import SquareFactor
from standmap.models.latent.frames import Block, Frame
from standmap.models.latent.guide import Guide
from standmap.models.latent.model import LatentModel, State
from standmap.models.latent.priors import LOG_SHAPE_MEAN, LOG_SHAPE_SD
from standmap.models.latent.proposals import Proposal

_TRIES = 2  # the frame at the current value serves every try
_CHEAP_TRIES = 4
_FARTHEST = 40.0  # no coordinate has mass out here, and its exponential must stay finite


@dataclass
class Mover:
    """Updates `state` in place. Each move returns its mean probability of acceptance.

    A `temperature` above 1 accepts too readily, to scatter the chains at their start.
    """

    model: LatentModel
    guide: Guide
    state: State
    rng: np.random.Generator
    temperature: float = 1.0
    indefinite: int = 0  # proposals rejected for a matrix that is not positive definite

    def _decide(self, log_ratio: float) -> tuple[bool, float]:
        chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio / self.temperature, 0))
        return self.rng.random() < chance, chance

    def _usable(self, field: int, theta: Floats) -> bool:
        if np.abs(theta).max() > _FARTHEST:
            return False
        usable = self.model.factor(field, theta) is not None
        self.indefinite += not usable
        return usable

    def in_frame(
        self, equation: int, field: int, row: int | None, offset: Floats | float, proposal: Proposal
    ) -> float:
        """Move a field's coordinates, or with `row` its loading on that later term, with t held."""
        model, state, shape = self.model, self.state, float(self.state.shape)
        chosen = [field] if row is None else [field, row]
        shift = offset - self.guide.offset[equation]
        block = Block(model, self.guide, state, equation, chosen, shift)
        theta, unit = state.theta[equation], state.unit[equation]
        try:
            frame = Frame(block, theta, unit)
        except np.linalg.LinAlgError:
            return 0.0
        t, current = frame.locate(state)
        current += frame.log_determinant + model.priors.log_density(theta, unit, field)
        current += model.likelihood.single(equation, state.eta[equation] - offset, shape)
        total = 0.0
        for attempt in range(_TRIES):
            new_theta, new_unit = theta.copy(), unit.copy()
            moved = new_theta[field] if row is None else new_unit[row, field : field + 1]
            moved[:], hastings = proposal.draw(moved, attempt, self.rng)
            if not self._usable(field, new_theta[field]):
                continue
            try:
                frame = Frame(block, new_theta, new_unit)
            except np.linalg.LinAlgError:
                continue
            point = frame.place(t)
            value = point.log_prior + frame.log_determinant
            value += model.priors.log_density(new_theta, new_unit, field)
            value += model.likelihood.single(equation, point.eta - offset, shape)
            accepted, chance = self._decide(value - current + hastings)
            total += chance
            if accepted:
                theta[:], unit[:], current = new_theta, new_unit, value
                block.store(point, state)
        return total / _TRIES

    def rescale(self, equation: int, field: int, offset: Floats | float, proposal: Proposal) -> float:
        """Move a field's sigma with u held, while beta takes up the change as far as it can.

        This needs no matrix product, and suits a nearly separated class, whose likelihood is far
        flatter towards large fields than the guide thinks.
        """
        model, state, guide, priors = self.model, self.state, self.guide, self.model.priors
        theta, unit, beta = state.theta[equation], state.unit[equation], state.beta[equation]
        gains = model.loadings(theta, unit).T.dot(model.columns)
        effect = gains[field] * state.values[equation, field]
        shear = guide.regression[equation].dot(effect)
        effect -= shear.dot(model.columns)
        smooth, noise = state.eta[equation].copy(), state.noise[equation]
        if model.corrected:
            rest = model.lacking(theta, gains, [k for k in range(len(gains)) if k != field])
            own = model.lacking(theta, gains, [field])
            smooth -= np.sqrt(rest + own) * noise
        start, start_beta, shape = theta[field, 0], beta.copy(), float(state.shape)

        def evaluate(at: Floats) -> tuple[float, Floats, Floats]:
            ratio = math.exp(at[field, 0] - start)
            eta, moved = smooth + (ratio - 1) * effect, start_beta - (ratio - 1) * shear
            if model.corrected:
                eta += np.sqrt(rest + ratio**2 * own) * noise
            value = model.likelihood.single(equation, eta - offset, shape)
            return value + priors.log_density(at, unit, field) + priors.of_beta(moved), eta, moved

        current, total = evaluate(theta)[0], 0.0
        for attempt in range(_CHEAP_TRIES):
            new_theta = theta.copy()
            new_theta[field, :1], hastings = proposal.draw(theta[field, :1], attempt, self.rng)
            if abs(new_theta[field, 0]) > _FARTHEST:
                continue
            value, eta, moved = evaluate(new_theta)
            accepted, chance = self._decide(value - current + hastings)
            total += chance
            if accepted:
                theta[:], beta[:], state.eta[equation], current = new_theta, moved, eta, value
        return total / _CHEAP_TRIES

    def centred(self, equation: int, field: int, proposal: Proposal) -> float:
        """Move a field's coordinates with sigma v held: best where each plot says a lot."""
        model, state = self.model, self.state
        theta, unit = state.theta[equation], state.unit[equation]
        scaled = state.values[equation, field] * math.exp(theta[field, 0])

        def evaluate(at: Floats) -> tuple[float, Floats]:
            factor = model.held_factor(field, at[field])
            assert isinstance(factor, SquareFactor)
            white = factor.whiten(scaled * math.exp(-at[field, 0])).astype(np.float64)
            density = -white.dot(white) / 2 - factor.log_determinant - len(white) * at[field, 0]
            return density + model.priors.log_density(at, unit, field), white

        current, total = evaluate(theta)[0], 0.0
        for attempt in range(_CHEAP_TRIES):
            new_theta = theta.copy()
            new_theta[field], hastings = proposal.draw(theta[field], attempt, self.rng)
            if not self._usable(field, new_theta[field]):
                continue
            value, white = evaluate(new_theta)
            accepted, chance = self._decide(value - current + hastings)
            total += chance
            if accepted:
                theta[:], current = new_theta, value
                state.white[equation, field] = white
                state.values[equation, field] = scaled * math.exp(-theta[field, 0])
        return total / _CHEAP_TRIES

    def shape(self, proposal: Proposal) -> float:
        """Move the likelihood's shape with eta held."""
        state = self.state

        def evaluate(log_shape: float) -> float:
            if abs(log_shape) > _FARTHEST / 2:
                return -math.inf
            value = self.model.likelihood.pointwise(state.eta, math.exp(log_shape)).sum()
            return value - ((log_shape - LOG_SHAPE_MEAN) / LOG_SHAPE_SD) ** 2 / 2

        current, total = evaluate(math.log(state.shape)), 0.0
        for attempt in range(_CHEAP_TRIES):
            new, hastings = proposal.draw(np.log([state.shape]), attempt, self.rng)
            value = evaluate(new[0])
            accepted, chance = self._decide(value - current + hastings)
            total += chance
            if accepted:
                state.shape[...], current = math.exp(new[0]), value
        return total / _CHEAP_TRIES
