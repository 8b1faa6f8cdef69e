"""A hurdle's positive amount, behind one interface for all its distributions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from standmap.arrays import Floats, Integers
from standmap.design.data import Locations
from standmap.likelihoods.distribution import Distribution, mean_of
from standmap.likelihoods.registry import AMOUNTS
from standmap.posterior.linear import LinearPredictor, normal_scores, shift_in_eta
from standmap.posterior.mixture import summarize_mixture
from standmap.posterior.normal import NormalPredictor, NormalResponse
from standmap.posterior.prediction import Request
from standmap.posterior.quantile_table import QuantileTable
from standmap.posterior.regression import Regression
from standmap.spatial.predict.conditioning import Moments


@dataclass(frozen=True)
class LogLinkResponse:
    """The observation model of an amount whose mean is exp(eta), plus one for a count."""

    distribution: Distribution
    shapes: Floats  # (draws,)

    def respond(self, eta: Floats, draws: Integers, rng: np.random.Generator | None) -> Floats:
        """New plots, or with no `rng` expected values, from eta: (draws, 1, places)."""
        if rng is None:
            return mean_of(eta) + self.distribution.shift
        return self.distribution.draw(mean_of(eta), self.shapes[draws, None, None], rng)

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset({"shapes": ("draw", self.shapes)}, attrs={"name": self.distribution.name})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> "LogLinkResponse":
        return cls(AMOUNTS[str(saved.attrs["name"])], saved["shapes"].to_numpy())


class Amount(ABC):
    """Describes a new plot's amount, given that it is positive, or that amount's expected value.

    A `mixture` is the normal distribution on the model's scale in each draw, (draws, places).
    """

    linear: LinearPredictor

    def mixture(self, locations: Locations) -> Moments:
        means, variances = self.linear.moments(locations)
        return means[0], variances[0]

    @abstractmethod
    def summarize_plot(self, mixture: Moments, levels: Floats) -> Floats:
        """A new plot's mean, sd and quantiles at `levels`, which are (3, places)."""

    @abstractmethod
    def mean(self, mixture: Moments) -> Floats:
        """The first row of `summarize_plot` alone."""

    @abstractmethod
    def expected(self, mixture: Moments, scores: Floats) -> Floats:
        """In each draw, the expected amount with eta at these normal scores."""

    @abstractmethod
    def draw_plot(self, mixture: Moments, rng: np.random.Generator) -> Floats: ...


class NormalAmount(Amount):
    """A negative amount, which `none` and `lognormal3` allow without bounds, is left as it is."""

    def __init__(
        self, regression: Regression, response: NormalResponse, request: Request, probe: Locations
    ) -> None:
        of_plots = replace(request, target="plot")
        self.linear = NormalPredictor(regression, response, of_plots, probe).linear
        self.transform, self.nugget = response.transforms[0], response.nugget[:, 0]
        self._expected = response.expected[0]

    def summarize_plot(self, mixture: Moments, levels: Floats) -> Floats:
        return summarize_mixture(*mixture, self.transform, levels)

    def mean(self, mixture: Moments) -> Floats:
        return summarize_mixture(*mixture, self.transform, (0.5, 0.5, 0.5))[0]

    def expected(self, mixture: Moments, scores: Floats) -> Floats:
        means, variances = mixture
        return self._expected.given(
            means + np.sqrt(np.maximum(variances - self.nugget, 0)) * scores
        )

    def draw_plot(self, mixture: Moments, rng: np.random.Generator) -> Floats:
        return self.transform.back(_drawn(mixture, rng))


class LogLinkAmount(Amount):
    def __init__(
        self, regression: Regression, response: LogLinkResponse, request: Request, probe: Locations
    ) -> None:
        self.distribution, self.shapes = response.distribution, response.shapes[:, None]
        # A count's Poisson noise is left out, since it fades where the mean is large.
        noise = self.distribution.variance(np.zeros(1), np.ones(1), response.shapes).min()
        discrepancy = shift_in_eta(noise * (request.target == "plot"))
        self.linear = LinearPredictor(regression, request, probe, discrepancy)
        self.scores = normal_scores(1, self.linear.draws).T

    @cached_property
    def _table(self) -> QuantileTable:
        intercept = float(self.linear.regression.beta[0, :, 0].mean())
        return QuantileTable(self.distribution, self.shapes, intercept)

    def summarize_plot(self, mixture: Moments, levels: Floats) -> Floats:
        means, variances = mixture
        first, second = mean_of(means + variances / 2), mean_of(means + variances) ** 2
        noise = self.distribution.variance(first, second, self.shapes)
        mean = first.mean(axis=0)
        sd = np.sqrt(np.maximum((noise + second).mean(axis=0) - mean**2, 0))
        spread = np.sqrt(variances) * self.scores
        quantiles = self._table.quantiles(np.vstack([means + spread, means - spread]), levels)
        return np.vstack([mean + self.distribution.shift, sd, quantiles])

    def mean(self, mixture: Moments) -> Floats:
        return mean_of(mixture[0] + mixture[1] / 2).mean(axis=0) + self.distribution.shift

    def expected(self, mixture: Moments, scores: Floats) -> Floats:
        return mean_of(mixture[0] + np.sqrt(mixture[1]) * scores) + self.distribution.shift

    def draw_plot(self, mixture: Moments, rng: np.random.Generator) -> Floats:
        return self.distribution.draw(mean_of(_drawn(mixture, rng)), self.shapes, rng)


def amount_predictor(
    regression: Regression,
    response: NormalResponse | LogLinkResponse,
    request: Request,
    probe: Locations,
) -> Amount:
    if isinstance(response, NormalResponse):
        return NormalAmount(regression, response, request, probe)
    return LogLinkAmount(regression, response, request, probe)


def _drawn(mixture: Moments, rng: np.random.Generator) -> Floats:
    return mixture[0] + np.sqrt(mixture[1]) * rng.standard_normal(mixture[0].shape)
