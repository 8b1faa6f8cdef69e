"""The hurdle mixture at new places.

The two parts are independent in the posterior, so a new plot is 0 with probability 1 - P, where P
is the mean probability of presence, and otherwise follows the amount's own predictive distribution.
"""

import numpy as np
from scipy.special import expit

from standmap.arrays import Floats, Integers
from standmap.models.family import STATISTICS, Locations, Predictor, Request, Summary
from standmap.models.hurdle.amounts import Amount, Mixture
from standmap.models.latent.linear import LinearPredictor, normal_scores

_BATCH = 1024


class HurdlePredictor(Predictor):
    extras = ("presence",)

    def __init__(
        self, presence: LinearPredictor, amount: Amount, used: Integers, request: Request
    ) -> None:
        """`used` has the predictors' columns that the amount depends on."""
        self.used = used
        self.presence, self.amount, self.request = presence, amount, request
        self.scores = normal_scores(2, presence.draws)[:, :, None]
        self.coefficient_terms = (
            *(f"presence_{term}" for term in presence.layout.varying),
            *(f"amount_{term}" for term in amount.terms),
        )
        checks = presence.self_check, amount.self_check
        self.self_check = {
            key: max(c.get(key, 0) for c in checks) for key in {**checks[0], **checks[1]}
        }
        self.warnings = tuple(dict.fromkeys(presence.warnings + amount.warnings))

    def summarize(self, locations: Locations) -> Summary:
        count = len(locations.coordinates)
        values, presence = np.empty((len(STATISTICS), 1, count)), np.empty(count)
        describe = self._new_plot if self.request.target == "plot" else self._expected_value
        for start in range(0, count, _BATCH):
            rows = slice(start, start + _BATCH)
            some = locations.take(rows)
            means, variances = self.presence.moments(some)
            logits = np.maximum(means[0] + np.sqrt(variances[0]) * self.scores[0], -40)
            chances = 1 / (1 + np.exp(-logits))
            presence[rows] = chances.mean(axis=0, dtype=float)
            values[:, 0, rows] = describe(some, chances, presence[rows])
        return Summary(values, {"presence": presence})

    def _mixture(self, locations: Locations) -> Mixture:
        return self.amount.mixture(
            locations._replace(predictors=locations.predictors[:, self.used])
        )

    def _new_plot(self, locations: Locations, chances: Floats, presence: Floats) -> Floats:
        levels = 1 - (1 - np.array(self.request.probabilities)[:, None]) / presence
        wanted = np.where(levels > 0, levels, 0.5)
        mean, sd, *quantiles = self.amount.summarize_plot(self._mixture(locations), wanted)
        spread = np.sqrt(presence * (sd**2 + (1 - presence) * mean**2))
        return np.vstack(
            [presence * mean, spread, np.where(levels > 0, np.maximum(quantiles, 0), 0)]
        )

    def _expected_value(self, locations: Locations, chances: Floats, presence: Floats) -> Floats:
        mixture = self._mixture(locations)
        products = chances * self.amount.expected(mixture, self.scores[1])
        mean = presence * self.amount.expected(mixture, None).mean(axis=0)
        quantiles = np.quantile(products, self.request.probabilities, axis=0)
        return np.vstack([mean, products.std(axis=0), quantiles])

    def sample(self, locations: Locations, rng: np.random.Generator) -> Floats:
        chances = expit(self.presence.sample(locations, rng)[:, 0])
        mixture = self._mixture(locations)
        if self.request.target == "mean":
            values = chances * self.amount.expected(mixture, rng.standard_normal(chances.shape))
        else:
            values = np.where(
                rng.random(chances.shape) < chances, self.amount.draw_plot(mixture, rng), 0
            )
        return values[:, None]

    def coefficients(self, coordinates: Floats) -> Floats:
        presence = self.presence.coefficients(coordinates, self.request.probabilities)
        return np.concatenate([presence, self.amount.coefficients(coordinates)], axis=1)
