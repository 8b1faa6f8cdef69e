"""The hurdle mixture at new places.

The two parts are independent in the posterior, so a new plot is 0 with probability 1 - P, where P
is the mean probability of presence, and otherwise follows the amount's own predictive distribution.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from standmap.arrays import Floats, Integers
from standmap.cautions import Caution, Concern, Severity
from standmap.design.data import Locations
from standmap.posterior.amounts import Amount
from standmap.posterior.coefficients import CoefficientSurfaces
from standmap.posterior.linear import LinearPredictor, normal_scores, sampler_of, shift_in_eta
from standmap.posterior.prediction import STATISTICS, Predictor, Request, Sampler, Summary
from standmap.posterior.regression import Regression
from standmap.spatial.predict.conditioning import Moments

LOGISTIC_VARIANCE = np.pi**2 / 3
_BATCH = 1024
_PROBES = 256


class PartColumns(NamedTuple):
    """Which of the predictors' columns each part depends on."""

    presence: Integers
    amount: Integers

    @classmethod
    def of(cls, terms: Sequence[str], presence: Regression, amount: Regression) -> Self:
        own = ([terms.index(term) for term in part.terms[1:]] for part in (presence, amount))
        return cls(*(np.array(columns, int) for columns in own))

    def for_presence(self, locations: Locations) -> Locations:
        return locations._replace(predictors=locations.predictors.take(self.presence, axis=1))

    def for_amount(self, locations: Locations) -> Locations:
        return locations._replace(predictors=locations.predictors[:, self.amount])


class HurdlePredictor(Predictor):
    extras = ("presence",)

    def __init__(
        self,
        presence: Regression,
        amount: Amount,
        columns: PartColumns,
        request: Request,
        probe: Locations,
    ) -> None:
        self.columns, self.amount, self.request = columns, amount, request
        noise = LOGISTIC_VARIANCE * (request.target == "plot")
        self.presence = LinearPredictor(
            presence, request, columns.for_presence(probe), shift_in_eta(noise)
        )
        self.scores = normal_scores(2, presence.draw_count)[:, :, None]
        parts = {"presence": presence, "amount": amount.linear.regression}
        self.coefficient_terms = tuple(
            f"{name}_{part.terms[term]}" for name, part in parts.items() for _, term in part.varying
        )
        self._coefficients = (
            CoefficientSurfaces(
                presence, request, probe, None if noise else self.presence.conditioner
            ),
            CoefficientSurfaces(parts["amount"], request, probe),
        )
        checks = self.presence.self_check, amount.linear.self_check
        self.self_check = {
            key: max(c.get(key, 0) for c in checks) for key in {**checks[0], **checks[1]}
        }
        self.warnings = self._check_tail(
            probe.take(slice(0, None, len(probe.coordinates) // _PROBES + 1))
        )
        self._gather_warnings()

    def _check_tail(self, probe: Locations) -> tuple[Caution, ...]:
        """An amount's mean lies above its own 97.5% point only if a few wild draws carry it."""
        count = len(probe.coordinates)
        if not count:
            return ()
        summary = self.amount.summarize_plot(self._mixture(probe), np.full((3, count), 0.975))
        # Just above 1, the mean of a count may pass a whole-number quantile harmlessly.
        wild = np.sum(~(summary[0] <= summary[-1]) & (summary[-1] > 0) & (summary[1] > summary[0]))
        if not wild:
            return ()
        return (
            Caution(
                Concern.MODEL,
                f"At {wild} of {count} places checked, the mean amount lies above its own 97.5% "
                "point, so means and totals there rest on a few extreme draws. Use the median, "
                "let fewer slopes vary, or use positive: gaussian with transform: sqrt.",
                severity=Severity.SERIOUS,
            ),
        )

    def _gather_warnings(self) -> None:
        found = self.warnings + self.presence.warnings + self.amount.linear.warnings
        found += tuple(each for part in self._coefficients for each in part.warnings)
        self.warnings = tuple(dict.fromkeys(found))

    def summarize(self, locations: Locations) -> Summary:
        count = len(locations.coordinates)
        values, presence = np.empty((len(STATISTICS), 1, count)), np.empty(count)
        for start in range(0, count, _BATCH):
            rows = slice(start, start + _BATCH)
            values[:, 0, rows], presence[rows] = self._describe(*self._parts(locations.take(rows)))
        return Summary(values, {"presence": presence})

    def _parts(self, locations: Locations) -> tuple[Moments, Moments]:
        return self.presence.moments(self.columns.for_presence(locations)), self._mixture(locations)

    def _describe(self, logits: Moments, mixture: Moments) -> tuple[Floats, Floats]:
        """The statistics, and the probability of presence."""
        scored = np.maximum(logits[0][0] + np.sqrt(logits[1][0]) * self.scores[0], -40)
        chances = 1 / (1 + np.exp(-scored))
        presence = chances.mean(axis=0, dtype=float)
        describe = self._new_plot if self.request.target == "plot" else self._expected_value
        return describe(mixture, chances, presence), presence

    def _mixture(self, locations: Locations) -> Moments:
        return self.amount.mixture(self.columns.for_amount(locations))

    def _new_plot(self, mixture: Moments, chances: Floats, presence: Floats) -> Floats:
        levels = 1 - (1 - np.array(self.request.probabilities)[:, None]) / presence
        wanted = np.where(levels > 0, levels, 0.5)
        mean, sd, *quantiles = self.amount.summarize_plot(mixture, wanted)
        spread = np.sqrt(presence * (sd**2 + (1 - presence) * mean**2))
        return np.vstack(
            [presence * mean, spread, np.where(levels > 0, np.maximum(quantiles, 0), 0)]
        )

    def _expected_value(self, mixture: Moments, chances: Floats, presence: Floats) -> Floats:
        products = chances * self.amount.expected(mixture, self.scores[1])
        mean = presence * self.amount.mean(mixture)
        quantiles = np.quantile(products, self.request.probabilities, axis=0)
        return np.vstack([mean, products.std(axis=0), quantiles])

    def sample(self, locations: Locations, rng: np.random.Generator) -> Floats:
        return self.sampler(locations)(rng)

    def sampler(self, locations: Locations) -> Sampler:
        logits, mixture = self._parts(locations)
        return partial(self._draw, sampler_of(logits), mixture)

    def summary_and_sampler(self, locations: Locations) -> tuple[Summary, Sampler]:
        logits, mixture = self._parts(locations)
        values, presence = self._describe(logits, mixture)
        summary = Summary(values[:, None].astype(float), {"presence": presence})
        return summary, partial(self._draw, sampler_of(logits), mixture)

    def _draw(self, logits: Sampler, mixture: Moments, rng: np.random.Generator) -> Floats:
        chances = expit(logits(rng)[:, 0])
        if self.request.target == "mean":
            values = chances * self.amount.expected(mixture, rng.standard_normal(chances.shape))
        else:
            values = np.where(
                rng.random(chances.shape) < chances, self.amount.draw_plot(mixture, rng), 0
            )
        return values[:, None]

    def coefficients(self, coordinates: Floats) -> Floats:
        parts = [part.summarize(coordinates) for part in self._coefficients]
        self._gather_warnings()
        return np.concatenate(parts, axis=1)
