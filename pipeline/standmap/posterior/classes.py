"""Class probabilities at new places."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.special import entr

from standmap.arrays import Floats, Integers
from standmap.design.data import Locations
from standmap.numerics.lanes import SINGLES
from standmap.posterior.coefficients import CoefficientSurfaces
from standmap.posterior.linear import (
    LinearPredictor,
    normal_scores,
    sampler_of,
    shift_in_eta,
    strips_of,
)
from standmap.posterior.prediction import STATISTICS, Predictor, Request, Sampler, Summary
from standmap.posterior.probabilities import (
    plan_ranking,
    softmax_strip,
    summarize_strip,
    with_baseline,
)
from standmap.posterior.regression import Regression


class ClassPredictor(Predictor):
    """Summaries of each class's probability, the most probable class, and the entropy in nats.

    `order` gives each output's row among the equations followed by the baseline.
    """

    extras = ("class", "entropy")

    def __init__(
        self, regression: Regression, order: Integers, request: Request, probe: Locations
    ) -> None:
        self.linear = LinearPredictor(regression, request, probe, shift_in_eta())
        self.order, self.probabilities = order, request.probabilities
        self.scores = normal_scores(self.linear.equations, self.linear.draws)
        self.self_check, self.warnings = self.linear.self_check, self.linear.warnings
        self._coefficients = CoefficientSurfaces(
            regression, request, probe, self.linear.conditioner
        )
        self.coefficient_terms = tuple(
            f"{regression.equations[j]}_{regression.terms[t]}" for j, t in regression.varying
        )

    def summarize(self, locations: Locations) -> Summary:
        return self._summarize(self.linear.strips(locations), len(locations.coordinates))

    def _summarize(self, strips: Iterable[tuple[Integers, Floats]], count: int) -> Summary:
        classes, draws = len(self.order), self.linear.draws
        ranking = plan_ranking(draws, self.probabilities)
        shares = np.empty((classes, draws, SINGLES), np.float32)
        summary = np.empty((classes, len(STATISTICS), SINGLES), np.float32)
        values = np.empty((classes, len(STATISTICS), count))
        for places, eta in strips:
            softmax_strip(eta, self.scores, shares)
            summarize_strip(shares, *ranking, summary)
            values[..., places] = summary[..., : len(places)]
        values = values[self.order].swapaxes(0, 1)
        mean = values[0]
        mean /= mean.sum(axis=0)  # only float32 rounding is at stake
        extras = {"class": mean.argmax(axis=0).astype(float), "entropy": entr(mean).sum(axis=0)}
        return Summary(values, extras)

    def sample(self, locations: Locations, rng: np.random.Generator) -> Floats:
        return self._draw(self.linear.sampler(locations), rng)

    def summary_and_sampler(self, locations: Locations) -> tuple[Summary, Sampler]:
        moments = self.linear.moments(locations)
        summary = self._summarize(strips_of(moments), len(locations.coordinates))
        return summary, partial(self._draw, sampler_of(moments))

    def _draw(self, eta: Sampler, rng: np.random.Generator) -> Floats:
        return with_baseline(eta(rng), axis=1)[:, self.order]

    def coefficients(self, coordinates: Floats) -> Floats:
        return self._coefficients.summarize(coordinates)
