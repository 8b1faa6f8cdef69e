"""The normal observation model: transform(response) = eta + noise, with noise ~ N(0, nugget)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from standmap.arrays import Floats, Integers
from standmap.design.data import Locations
from standmap.design.transforms import Transform
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES
from standmap.numerics.strips import scatter
from standmap.posterior.coefficients import CoefficientSurfaces
from standmap.posterior.expected_square import summarize_expected_square
from standmap.posterior.linear import (
    Batch,
    Discrepancy,
    LinearPredictor,
    Weights,
    eta_strip,
    normal_scores,
    sampler_of,
)
from standmap.posterior.mixture import (
    SUMMARY_ROWS,
    finish,
    summarize_mixture,
    summarize_strip,
    transform_code,
    with_scores,
    working_centre,
    working_unit,
)
from standmap.posterior.own_scale import ExpectedValue
from standmap.posterior.prediction import Predictor, Request, Sampler, Summary
from standmap.posterior.regression import Regression
from standmap.posterior.summaries import summarize_draws
from standmap.spatial.predict.conditioning import Moments
from standmap.spatial.predict.route import Route, strip_places
from standmap.spatial.predict.strip_moments import unprepared

_NEGLIGIBLE = 0.1  # of an sd, to which it adds in quadrature
_SCORES, _BATCH = 8, 256


@dataclass(frozen=True)
class NormalResponse:
    transforms: tuple[Transform, ...]
    nugget: Floats  # (draws, responses, responses)

    @property
    def variances(self) -> Floats:
        """The nugget's diagonal, (responses, draws)."""
        return self.nugget.diagonal(0, 1, 2).T

    @cached_property
    def expected(self) -> tuple[ExpectedValue, ...]:
        return tuple(map(ExpectedValue, self.transforms, self.variances))

    def respond(self, eta: Floats, draws: Integers, rng: np.random.Generator | None) -> Floats:
        """New plots, or with no `rng` expected values, from eta: (draws, responses, places)."""
        if rng is None:
            parts = [each.given(eta[:, u], draws) for u, each in enumerate(self.expected)]
        else:
            eta = eta + np.linalg.cholesky(self.nugget[draws]) @ rng.standard_normal(eta.shape)
            parts = [each.back(eta[:, u]) for u, each in enumerate(self.transforms)]
        return np.stack(parts, axis=1)

    def to_dataset(self) -> xr.Dataset:
        parts = {
            key: ("output", [getattr(transform, key) for transform in self.transforms])
            for key in ("name", "threshold", "low", "high")
        }
        return xr.Dataset({"nugget": (("draw", "output", "other_output"), self.nugget), **parts})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> "NormalResponse":
        parts = (saved[key].values.tolist() for key in ("name", "threshold", "low", "high"))
        return cls(tuple(map(Transform, *parts)), saved["nugget"].to_numpy())


def _stressed(regression: Regression, probe: Locations) -> tuple[Locations, Floats]:
    """Give about half the probes the predictors of those whose varying terms are most extreme.

    A slope's error grows with its predictor, and a plain sample would seldom meet such a pixel
    just where the slope is conditioned worst. These probes are the worst case already, so they
    need no margin for it, and their errors get half weight.
    """
    z = probe.predictors[:, sorted({term - 1 for _, term in regression.varying if term})]
    if not z.size or not np.ptp(z, axis=0).any():
        return probe, np.ones(len(z))
    rng, extremes = np.random.default_rng(0), np.abs(z).argmax(axis=0)[np.ptp(z, axis=0) > 0]
    stressed = rng.random(len(z)) < 0.5
    rows = np.where(stressed, rng.choice(extremes, len(z)), np.arange(len(z)))
    return probe._replace(predictors=probe.predictors[rows]), np.where(stressed, 0.5, 1)


def _shift_in_summaries(
    transforms: tuple[Transform, ...], request: Request, weights: Floats
) -> Discrepancy:
    """The worst shift in any statistic, on the responses' own scales."""

    def summaries(moments: Moments) -> Floats:
        parts = zip(*moments, transforms, strict=True)
        return np.array([summarize_mixture(*part, request.probabilities) for part in parts])

    def discrepancy(rows: Integers, fast: Moments, exact: Moments) -> float:
        expected = summaries(exact)
        # A response that is surely at a bound has no spread to measure against.
        sd = np.maximum(expected[:, 1], 0.01 * np.nanmedian(expected[:, 1], axis=1, keepdims=True))
        errors = np.abs(summaries(fast) - expected) * weights[rows] / (sd[:, None] + 1e-30)
        # Far outside the plots' range, a log model's moments rest on one draw, or overflow.
        wild = np.array([t.is_log for t in transforms])[:, None] & ~(
            sd < 30 * expected[:, 4] - 30 * expected[:, 3]
        )
        return float(errors[np.isfinite(errors) & ~wild[:, None]].max(initial=0))

    return discrepancy


class NormalPredictor(Predictor):
    """Each place's predictive distribution is a mixture of normals, taken back to its own scale."""

    def __init__(
        self, regression: Regression, response: NormalResponse, request: Request, probe: Locations
    ) -> None:
        self._response, self._request = response, request
        self._coefficients = CoefficientSurfaces(regression, request, probe)
        several = len(regression.equations) > 1
        self.coefficient_terms = tuple(
            f"{regression.equations[j]}:" * several + regression.terms[t]
            for j, t in regression.varying
        )
        transforms, nugget = response.transforms, response.variances
        of_mean = request.target == "mean"
        # For an expected value, a logarithm's nugget is a shift, a square root's is averaged over
        # in the kernel, and any other's in a table.
        closed = np.array(
            [each.has_closed_form and each.name != "fourth_root" for each in transforms]
        )
        self._curves = [
            expected if of_mean and not plain else each
            for each, expected, plain in zip(transforms, response.expected, closed, strict=True)
        ]
        closed &= of_mean
        self._shift = nugget / 2 * (closed & [each.is_log for each in transforms])[:, None]
        averaged = nugget * (closed & [each.name == "sqrt" for each in transforms])[:, None]
        regression, noise = regression.shifted(self._shift), nugget * (not of_mean)
        level = regression.beta[..., 0]
        centres = np.array(list(map(working_centre, level.mean(axis=1), self._curves)))
        units = np.array(list(map(working_unit, level.var(1) + noise.mean(1), self._curves)))
        self._averaged = np.ascontiguousarray(averaged / units[:, None] ** 2, np.float32)
        probe, weights = _stressed(regression, probe)
        discrepancy = _shift_in_summaries(transforms, request, weights)
        self.linear = LinearPredictor(
            regression, request, probe, discrepancy, noise, (centres, units)
        )
        self.self_check, self.warnings = self.linear.self_check, self.linear.warnings

    def summarize(self, locations: Locations) -> Summary:
        curves = self._curves
        out = np.empty((len(curves), SUMMARY_ROWS, len(locations.coordinates)), np.float32)
        _summarize(
            *self.linear.prepare(locations),
            self.linear.weights,
            self._averaged,
            np.array([transform_code(curve) for curve in curves]),
            with_scores(self._request.probabilities, SINGLES),
            out,
        )
        assert self.linear.scaling is not None
        values = np.stack(list(map(finish, out, curves, *self.linear.scaling)), axis=1)
        for response, curve in enumerate(curves):
            if isinstance(curve, ExpectedValue):
                self._allow_for_the_nugget(response, curve, locations, values[:, response])
        return Summary(values)

    def _allow_for_the_nugget(
        self, response: int, curve: ExpectedValue, locations: Locations, values: Floats
    ) -> None:
        """Near a bound an expected value hangs on the nugget, so there go through its draws."""
        doubtful = np.flatnonzero(curve.doubt(values[2:]).max(axis=0) > _NEGLIGIBLE * values[1])
        # Each draw has one score from each of a few equally likely bands.
        bands = np.sort(normal_scores(1, _SCORES * self.linear.draws)).reshape(_SCORES, -1, 1)
        scores = np.random.default_rng(0).permuted(bands, axis=1)
        for start in range(0, len(doubtful), _BATCH):
            rows = doubtful[start : start + _BATCH]
            means, variances = (m[response] for m in self.linear.moments(locations.take(rows)))
            draws = np.vstack(list(map(curve.given, means + np.sqrt(variances) * scores)))
            values[:, rows] = summarize_draws(draws, self._request.probabilities, ddof=0)

    def sample(self, locations: Locations, rng: np.random.Generator) -> Floats:
        return self.sampler(locations)(rng)

    def sampler(self, locations: Locations) -> Sampler:
        draw_eta = self.linear.sampler(locations)
        return lambda rng: self._on_own_scale(draw_eta(rng))

    def summary_and_sampler(self, locations: Locations) -> tuple[Summary, Sampler]:
        if self._request.target == "mean":
            return super().summary_and_sampler(locations)
        moments = self.linear.moments(locations)
        parts, draw_eta = zip(*moments, self._response.transforms, strict=True), sampler_of(moments)
        values = [summarize_mixture(*part, self._request.probabilities) for part in parts]
        return Summary(np.stack(values, axis=1)), lambda rng: self._on_own_scale(draw_eta(rng))

    def _on_own_scale(self, eta: Floats) -> Floats:
        response = self._response
        if self._request.target == "mean":
            return response.respond(eta - self._shift.T[..., None], np.arange(len(eta)), None)
        return np.stack([each.back(eta[:, u]) for u, each in enumerate(response.transforms)], 1)

    def coefficients(self, coordinates: Floats) -> Floats:
        values = self._coefficients.summarize(coordinates)
        self.warnings = self.linear.warnings + self._coefficients.warnings
        return values


@kernel
def _summarize(
    route: Route,
    batch: Batch,
    weights: Weights,
    averaged_noise: Floats,
    transforms: Integers,
    levels: Floats,
    out: Floats,
) -> None:
    """Fill `out`, (responses, SUMMARY_ROWS, places), as `summarize_strip` does for each strip.

    Where `averaged_noise`, (responses, draws), is set, it is the expected square that is wanted.
    """
    summary, prepared = np.zeros((SUMMARY_ROWS, SINGLES), np.float32), unprepared()
    for index in range(len(route.strips)):
        prepared = eta_strip(route, index, prepared, weights, batch)
        for response in range(len(out)):
            means, variances = batch.eta[0, response], batch.eta[1, response]
            if averaged_noise[response, 0] > 0:
                noise = averaged_noise[response]
                summarize_expected_square(means, variances, noise, levels, summary)
            else:
                summarize_strip(means, variances, transforms[response], levels, summary)
            scatter(summary, strip_places(route, index), out[response])
