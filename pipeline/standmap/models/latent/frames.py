"""Coordinates t in which coefficients and fields are nearly standard normal, given the data.

Under the guide, (u, beta) is normal with precision I + J'WJ, where J is the derivative of eta.
Replacing each field in J by its cluster means leaves a small matrix H = CC', over beta and the
few directions of u that the data pin down; all others keep their prior variance. A frame is the
affine map (u, beta, e) = mean + T t of that normal distribution.

Hamiltonian dynamics in t need few steps. And since t is nearly independent of the variances and
decays, moving those with t held is nearly as good as integrating the fields out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from standmap.arrays import Floats
from standmap.models.latent.guide import Guide
from standmap.models.latent.model import LatentModel, State


class Point(NamedTuple):
    """Values of one block's variables."""

    beta: Floats
    white: Floats
    noise: Floats
    values: Floats
    eta: Floats
    log_prior: float


class Block:
    """One equation's coefficients, noise and chosen fields, with everything else held.

    `shift` is how far the other equations have moved this one's likelihood along eta.
    """

    def __init__(
        self,
        model: LatentModel,
        guide: Guide,
        state: State,
        equation: int,
        chosen: Sequence[int],
        shift: Floats | float = 0.0,
    ) -> None:
        self.model, self.guide, self.equation, self.chosen = model, guide, equation, list(chosen)
        self.rest: Floats | float = 0.0
        self.rest_lacking: Floats | float = 0.0
        others = [field for field in range(model.field_count) if field not in chosen]
        if others:
            theta = state.theta[equation]
            gains = model.loadings(theta, state.unit[equation]).T.dot(model.columns)
            self.rest = sum(gains[field] * state.values[equation, field] for field in others)
            self.rest_lacking = model.lacking(theta, gains, others)
        target = guide.smooth[equation] + shift - self.rest
        for field in chosen:
            target -= guide.detail[equation, field]
        target *= guide.damped[equation]
        self.sums = model.clusters.sums @ (model.design * target[:, None])
        self.beta_pull = guide.beta_pull[equation] + self.sums.sum(axis=0)
        if model.corrected:
            aim = guide.eta[equation] + shift
            self.noise_pull = guide.score[equation] + guide.weight[equation] * aim

    def store(self, point: Point, state: State) -> None:
        equation = self.equation
        state.beta[equation], state.eta[equation] = point.beta, point.eta
        state.white[equation, self.chosen] = point.white
        state.values[equation, self.chosen] = point.values
        state.noise[equation] = point.noise


class Frame:
    """A block's coordinates at given variances and decays: t is (fields' parts, beta's, e's)."""

    def __init__(self, block: Block, theta: Floats, unit: Floats) -> None:
        model, guide, equation = block.model, block.guide, block.equation
        self.block, self.model = block, model
        self.factors = [model.held_factor(field, theta[field]) for field in block.chosen]
        loadings = model.loadings(theta, unit)[:, block.chosen]
        self.loadings = loadings
        self.gains = loadings.T.dot(model.columns)
        count, terms = len(self.factors), len(loadings)
        rank = len(self.factors[0].directions) if count else 0
        self.spans = [slice(k * rank, (k + 1) * rank) for k in range(count)]
        self.last = slice(count * rank, None)
        self.beta_span = slice(count * model.size, count * model.size + terms)

        mixed = guide.moments[equation] @ loadings  # (clusters, terms, fields)
        precision = np.eye(count * rank + terms, order="F")
        pull = np.empty(len(precision))
        self.centres = np.empty((count, model.size))
        for k, (factor, span) in enumerate(zip(self.factors, self.spans, strict=True)):
            weights = mixed[:, :, k].dot(loadings)
            for other in range(k + 1):
                weighted = weights[:, other, None] * self.factors[other].heights
                precision[span, self.spans[other]] += factor.heights.T.dot(weighted)
            precision[self.last, span] = mixed[:, :, k].T.dot(factor.heights)
            centre = factor.pull_back(self.gains[k] * guide.score[equation])
            self.centres[k] = centre
            pull[span] = block.sums.dot(loadings[:, k]).dot(factor.heights)
            pull[span] += factor.directions.dot(centre.astype(np.float32, copy=False))
        precision[self.last, self.last] = guide.beta_precision[equation]
        pull[self.last] = block.beta_pull
        self.lower, failed = dpotrf(precision, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the guide's precision is not positive definite")
        self.origin = dtrsv(self.lower, pull, lower=1)
        self.log_determinant = -float(np.log(self.lower.diagonal()).sum())

        if model.corrected:
            lacking = block.rest_lacking
            for gain, factor in zip(self.gains, self.factors, strict=True):
                lacking = lacking + gain * gain * factor.shortfall
            self.spread = np.sqrt(lacking)
            stiffness = 1 + lacking * guide.weight[equation]
            self.noise_sd = 1 / np.sqrt(stiffness)
            share = self.spread / stiffness
            self.noise_mean = share * block.noise_pull
            self.noise_slope = share * guide.weight[equation]
            self.log_determinant -= float(np.log(stiffness).sum()) / 2

    def stiffening(self) -> float:
        """The block's prior variance at a typical plot, times that plot's weight."""
        weights = self.block.guide.stiffening[self.block.equation]
        return float(np.vdot(self.loadings, weights.dot(self.loadings)))

    def _along(self, vectors: Floats, tail: Floats) -> Floats:
        """The components of each field's vector in its directions, followed by `tail`."""
        pairs = zip(self.factors, vectors.astype(np.float32), strict=True)
        return np.concatenate([*(factor.directions.dot(vector) for factor, vector in pairs), tail])

    def _add(self, vectors: Floats, components: Floats) -> None:
        components = components.astype(np.float32)
        for factor, span, vector in zip(self.factors, self.spans, vectors, strict=True):
            vector += components[span].dot(factor.directions)

    def _smooth(self, beta: Floats, values: Floats) -> Floats:
        smooth = beta.dot(self.model.columns) + self.block.rest
        for gain, field in zip(self.gains, values, strict=True):
            smooth += gain * field
        return smooth

    def place(self, t: Floats) -> Point:
        """The variables at t, with their log prior density."""
        priors = self.model.priors
        fields = t[: self.beta_span.start].reshape(self.centres.shape)
        seen = self._along(fields, t[self.beta_span])
        solved = dtrsv(self.lower, self.origin + seen, lower=1, trans=1)
        beta = solved[self.last]
        white = fields + self.centres
        self._add(white, solved - self._along(white, beta))
        values = np.empty(self.gains.shape)
        for k, factor in enumerate(self.factors):
            values[k] = factor.colour(white[k])
        eta = self._smooth(beta, values)
        noise = t[self.beta_span.stop :]
        if len(noise):
            noise = self.noise_mean - self.noise_slope * eta + self.noise_sd * noise
            eta += self.spread * noise
        log_prior = priors.of_beta(beta) - (np.vdot(white, white) + noise.dot(noise)) / 2
        return Point(beta, white, noise, values, eta, log_prior)

    def locate(self, state: State) -> tuple[Floats, float]:
        """The t of a state, the inverse of `place`, and the state's log prior density."""
        equation, chosen, priors = self.block.equation, self.block.chosen, self.model.priors
        beta, white, noise = state.beta[equation], state.white[equation, chosen], state.noise[equation]
        log_prior = priors.of_beta(beta) - (np.vdot(white, white) + noise.dot(noise)) / 2
        seen = self._along(white, beta).dot(self.lower) - self.origin
        fields = white - self.centres
        self._add(fields, seen - self._along(fields, beta))
        if len(noise):
            smooth = state.eta[equation] - self.spread * noise
            noise = (noise - self.noise_mean + self.noise_slope * smooth) / self.noise_sd
        return np.concatenate([fields.ravel(), seen[self.last], noise]), log_prior

    def gradient(self, point: Point, score: Floats) -> Floats:
        """Of the log posterior in t, given the log likelihood's gradient in eta."""
        priors = self.model.priors
        noise = point.noise
        if len(noise):
            noise = self.spread * score - noise
            score = score - self.noise_slope * noise
            noise *= self.noise_sd
        fields = -point.white
        for k, factor in enumerate(self.factors):
            fields[k] += factor.pull_back(self.gains[k] * score)
        gap = point.beta - priors.coefficient_mean
        seen = self._along(fields, self.model.columns.dot(score) - priors.coefficient_precision * gap)
        solved = dtrsv(self.lower, seen, lower=1)
        self._add(fields, solved - seen)
        return np.concatenate([fields.ravel(), solved[self.last], noise])
