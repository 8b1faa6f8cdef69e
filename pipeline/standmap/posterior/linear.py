"""A regression's linear predictors at new places: in each posterior draw, a normal distribution.

    mean = trend'x + sum_k c_k m_k,    variance = noise + smooth left_out(x) + sum_k c_k^2 s_k,

where m_k and s_k are field k's conditional mean and variance, and c_k its weight. Work goes in
strips of SINGLES places, so that all of a strip's draws stay in the cache.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from standmap.arrays import Floats, Integers
from standmap.cautions import Caution
from standmap.design.data import Locations, with_intercept
from standmap.design.smooth import NO_BASIS, KernelBasis, curved_strip
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, load, store
from standmap.numerics.strips import aligned, gather, multiply, scatter
from standmap.posterior.prediction import Request, Sampler
from standmap.posterior.regression import Regression
from standmap.spatial.predict.conditioning import Conditioner, Moments
from standmap.spatial.predict.route import Route, route_without_fields, strip_places
from standmap.spatial.predict.self_check import checked_conditioner, on_whole_support
from standmap.spatial.predict.strip_moments import Prepared, condition_strip, unprepared

# The worst error, in predictive sd, from some probes' rows and eta's fast and exact moments there.
Discrepancy = Callable[[Integers, Moments, Moments], float]


def normal_scores(rows: int, draws: int) -> Floats:
    """A Latin hypercube of standard normal values, (rows, draws), the same for every pixel.

    Draw d stands for its whole normal distribution through score d. That brings in the spread of
    a field between plots, without the speckle that a random number per pixel would give.
    """
    scores = ndtri((np.arange(draws) + 0.5) / draws)
    scores /= scores.std() or 1.0
    return np.random.default_rng(0).permuted(np.tile(scores, (rows, 1)), axis=1).astype(np.float32)


def shift_in_eta(noise: float = 0.0) -> Discrepancy:
    """The worst shift in eta's mean, or in its mean plus or minus two sd.

    `noise` is what a new plot's own randomness amounts to, as a variance on eta's scale.
    """

    def discrepancy(_: Integers, fast: Moments, exact: Moments) -> float:
        (centre, sd), (true_centre, true_sd) = (
            (means.mean(axis=1), np.sqrt(variances.mean(axis=1) + means.var(axis=1) + noise))
            for means, variances in (fast, exact)
        )
        shift = np.maximum(np.abs(centre - true_centre), 2 * np.abs(sd - true_sd))
        return float((shift / np.maximum(true_sd, 1e-30)).max())

    return discrepancy


class Weights(NamedTuple):
    """A regression's draws as the kernel takes them, in float32."""

    trend: Floats  # (equations, draws, columns of x and of the basis)
    noise: Floats  # (equations, draws)
    smooth_variance: Floats  # (equations, draws)
    runs: Integers  # (runs, 4): an equation, a field, and the first and the end of their links
    z_rows: Integers  # (links,)
    loadings: Floats  # (links, draws)
    basis: KernelBasis


class Batch(NamedTuple):
    """Some places, in float32, with the strips that the kernel works in."""

    x: Floats  # (places, linear columns), ones first
    z: Floats  # (places, varying terms)
    inputs: Floats  # (places, inputs of the basis)
    x_strip: Floats
    z_strip: Floats
    input_strip: Floats
    correlations: Floats
    fields: Floats  # means above variances: (2, fields x draws, SINGLES)
    eta: Floats  # likewise, (2, equations, draws, SINGLES)


class LinearPredictor:
    """Conditions a regression's fields by the fast path, which it checks at `probe`.

    `noise`, (equations, draws), is added to the variances. Strips hold (eta - centre) / unit, with
    a centre and unit for each equation from `scaling`, so that float32 serves for any response.
    A `conditioner` that is given is used unchecked.
    """

    def __init__(
        self,
        regression: Regression,
        request: Request,
        probe: Locations,
        discrepancy: Discrepancy,
        noise: Floats | None = None,
        scaling: tuple[Floats, Floats] | None = None,
        conditioner: Conditioner | None = None,
    ) -> None:
        self.regression, self.scaling, self.conditioner = regression, scaling, conditioner
        self.equations, self.draws, _ = regression.beta.shape
        noise = np.zeros((self.equations, self.draws)) if noise is None else noise
        self._z_terms = np.unique(regression.links[:, 2])
        self.weights = self._weights(noise)
        self.self_check: dict[str, float] = {}
        self.warnings: tuple[Caution, ...] = ()
        if regression.fields and conditioner is None and request.only_at_probe:
            self.conditioner = on_whole_support(regression.fields, len(probe.coordinates))
        if regression.fields and self.conditioner is None:
            means, variances = regression.fixed_moments(probe.predictors)
            variances += noise[..., None]

            def error_of(draws: Integers, rows: Integers, fast: Moments, exact: Moments) -> float:
                fixed = means[:, draws][..., rows], variances[:, draws][..., rows]
                fast, exact = (
                    regression.add_fields(fixed, probe.predictors[rows], fields, draws)
                    for fields in (fast, exact)
                )
                return discrepancy(rows, fast, exact)

            checked = checked_conditioner(regression.fields, probe.coordinates, error_of)
            self.conditioner, self.self_check, self.warnings = checked

    def _weights(self, noise: Floats) -> Weights:
        regression, smooth = self.regression, self.regression.smooth
        centres, units = self.scaling or (np.zeros(self.equations), np.ones(self.equations))
        trend, variance = regression.beta.copy(), 0 * noise
        if smooth is not None:
            trend, variance = np.dstack([trend[..., 0], smooth.weights]), smooth.variance
        trend[..., 0] -= centres[:, None]
        order = np.lexsort(regression.links[:, 1::-1].T)
        links = regression.links[order]
        pairs, firsts, sizes = np.unique(links[:, :2], True, return_counts=True, axis=0)

        def single(values: Floats) -> Floats:
            return np.ascontiguousarray(values, np.float32)

        return Weights(
            single(trend / units[:, None, None]),
            single(noise / units[:, None] ** 2),
            single(variance / units[:, None] ** 2),
            np.column_stack([pairs, firsts, firsts + sizes]).astype(np.int64, "C"),
            np.searchsorted(self._z_terms, links[:, 2]),
            single(regression.loadings[order] / units[links[:, 0], None]),
            NO_BASIS if smooth is None else smooth.basis.for_kernel,
        )

    def prepare(self, locations: Locations) -> tuple[Route, Batch]:
        """What `eta_strip` needs for these places."""
        regression, predictors = self.regression, locations.predictors
        x: Floats
        if regression.smooth is None:
            x, inputs = predictors - regression.centre, predictors[:, :0]
        else:
            inputs = regression.smooth.basis.inputs.scaled(predictors)
            x = regression.smooth.basis.inputs.linear_columns(inputs)
        z = with_intercept(regression.varying_values(predictors))[:, self._z_terms]
        fields = regression.links[:, 1].max(initial=-1) + 1
        rows = (self.weights.trend.shape[2] + 1, z.shape[1], inputs.shape[1])
        shapes = [(count,) for count in (*rows, len(self.weights.basis.inducing))]
        shapes += [(2, fields * self.draws), (2, self.equations, self.draws)]  # type: ignore[list-item]
        batch = Batch(
            *(np.ascontiguousarray(part, np.float32) for part in (with_intercept(x), z, inputs)),
            *(aligned(math.prod(shape) * SINGLES).reshape(*shape, SINGLES) for shape in shapes),
        )
        if self.conditioner is None:
            return route_without_fields(locations.coordinates), batch
        return self.conditioner.route(locations.coordinates), batch

    def strips(self, locations: Locations) -> Iterator[tuple[Integers, Floats]]:
        """Each strip's places and `Batch.eta`. The array is reused; spare lanes mean nothing."""
        (route, batch), prepared = self.prepare(locations), unprepared()
        for index, (_, start, stop) in enumerate(route.strips.tolist()):
            places = route.blocks.order[start:stop]
            if self.regression.hexagons is not None:
                here = locations.coordinates[np.resize(places, SINGLES)]
                fields = batch.fields.reshape(2, -1, self.draws, SINGLES)
                fields[0], fields[1] = self.regression.hexagons.at(here)
            prepared = eta_strip(route, index, prepared, self.weights, batch)
            yield places, batch.eta

    def moments(self, locations: Locations) -> Moments:
        """Eta's means and variances, each (equations, draws, places)."""
        out = np.empty((2 * self.equations * self.draws, len(locations.coordinates)), np.float32)
        for places, eta in self.strips(locations):
            scatter(eta.reshape(-1, SINGLES), places, out)
        means, variances = out.reshape(2, self.equations, self.draws, out.shape[1])
        if self.scaling is None:
            return means, variances
        centres, units = (part[:, None, None] for part in self.scaling)
        return means * units + centres, variances * units**2

    def sampler(self, locations: Locations) -> Sampler:
        """Gives a value of eta in each draw, independently by place: (draws, equations, places)."""
        return sampler_of(self.moments(locations))


def strips_of(moments: Moments) -> Iterator[tuple[Integers, Floats]]:
    """As `LinearPredictor.strips` gives them, from moments that are already known."""
    count = moments[0].shape[-1]
    for start in range(0, count, SINGLES):
        places = np.arange(start, min(start + SINGLES, count))
        yield places, np.array([part.take(np.resize(places, SINGLES), -1) for part in moments])


def sampler_of(moments: Moments) -> Sampler:
    means, sds = moments[0], np.sqrt(moments[1])
    return lambda rng: (means + sds * rng.standard_normal(means.shape)).swapaxes(0, 1)


@kernel
def eta_strip(
    route: Route, index: int, prepared: Prepared, weights: Weights, batch: Batch
) -> Prepared:
    """Fill `batch.eta` for one strip of the route. Pass the result on to the next call."""
    places, fields = strip_places(route, index), batch.fields
    prepared = condition_strip(route, index, prepared, fields[0], fields[1])
    equations, draws, columns = weights.trend.shape
    gather(batch.x, places, batch.x_strip)
    gather(batch.z, places, batch.z_strip)
    gather(batch.inputs, places, batch.input_strip)
    curved = batch.x_strip[batch.x.shape[1] :]
    curved_strip(weights.basis, batch.input_strip, batch.correlations, curved)
    left_out, loadings, z_rows = load(batch.x_strip, columns), weights.loadings, weights.z_rows
    for equation in range(equations):
        multiply(weights.trend[equation], batch.x_strip, batch.eta[0, equation])
        variances, smooth = batch.eta[1, equation], weights.smooth_variance[equation]
        for draw, noise in enumerate(weights.noise[equation]):
            store(variances, draw, left_out * smooth[draw] + noise)
    field_means, field_variances, z = fields[0], fields[1], batch.z_strip
    for run in range(len(weights.runs)):
        equation, field, first, end = weights.runs[run]
        means, variances = batch.eta[0, equation], batch.eta[1, equation]
        first_loadings, first_z = loadings[first], load(z, z_rows[first])
        for draw in range(draws):
            weight, row = first_loadings[np.uintp(draw)] * first_z, field * draws + draw
            for link in range(first + 1, end):
                weight += loadings[link, draw] * load(z, z_rows[link])
            store(means, draw, load(means, draw) + weight * load(field_means, row))
            spread = weight * weight * load(field_variances, row)
            store(variances, draw, load(variances, draw) + spread)
    return prepared
