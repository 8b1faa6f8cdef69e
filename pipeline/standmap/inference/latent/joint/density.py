"""A class model's log posterior and its gradient. See `model`, and `centring` for the coordinates.

A position is one flat vector. Its head has a block for each equation: z for each coefficient, then
each field's theta (see `priors`). Its tail is near standard normal: the scores of any ridge and
smooth variances, z for every u, and every e.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from standmap.arrays import Floats, Integers
from standmap.inference.latent.factors import Factors, add_multiple, inner
from standmap.inference.latent.joint.centring import Centring, centring_for, pull_through, shrink
from standmap.inference.latent.joint.interpolation import (
    between,
    by_depth,
    colour,
    factor_between_numpy,
    pull_back,
)
from standmap.inference.latent.joint.patches import (
    Patches,
    compress,
    expand,
    expand_numpy,
    reduce,
    reduced_rows,
)
from standmap.inference.latent.model import LatentModel
from standmap.inference.latent.priors import Priors
from standmap.inference.priors import EFFECTS_LOG_SD
from standmap.likelihoods.categorical import Categorical, all_classes
from standmap.numerics.jit import vector_kernel

_LEAST_VARIANCE = 1e-12


class Target(NamedTuple):
    """A model as the kernels take it."""

    columns: Floats  # the design, (terms, plots)
    varying: Floats  # Z', (fields, plots)
    chosen: Floats  # one-hot without the baseline, (equations, plots)
    factors: Factors
    patches: Patches
    priors: Priors  # with the ridge and smooth variances at their medians
    kinds: Integers  # (terms,): the score that sets each coefficient's variance, or -1
    scores: int
    centring: Centring

    @classmethod
    def of(cls, model: LatentModel) -> "Target":
        columns, chosen = model.columns, model.likelihood.response
        kinds = np.append(-1, model.shrinkage.kinds) if model.shrinkage else [-1] * len(columns)
        assert model.basis is not None
        factors = compress(by_depth(model.factors), model.basis.process.coordinates)
        fixed = columns, model.plots.embedding.T @ columns, chosen, *factors, model.priors
        weights = model.likelihood.curvature(model.starting_state().eta, 1.0)
        centring = centring_for(model, *factors, weights)
        return cls(*fixed, np.array(kinds), 2 * bool(model.shrinkage), centring)

    def centred_by(self, model: LatentModel, weights: Floats) -> "Target":
        return self._replace(centring=centring_for(model, self.factors, self.patches, weights))


class Values(NamedTuple):
    """What follows from a position. `log_density` fills these in."""

    beta: Floats  # (equations, terms)
    whitened: Floats  # u, (equations, fields, size)
    ratios: Floats  # u / z, likewise
    reduced: Floats  # R u, (equations x fields, rows of the factors); see `patches`
    slopes: Floats  # likewise; see `interpolation`
    fields: Floats  # v, (equations x fields, plots), float32
    eta: Floats  # (equations, plots)
    spread: Floats  # s, as `eta`

    @classmethod
    def blank(cls, target: Target) -> "Values":
        (equations, plots), count = target.chosen.shape, len(target.varying)
        size, rows = len(target.factors.links), reduced_rows(target.factors, plots)
        return cls(
            beta=np.zeros((equations, len(target.columns))),
            whitened=np.zeros((equations, count, size)),
            ratios=np.zeros((equations, count, size)),
            reduced=np.zeros((equations * count, rows)),
            slopes=np.zeros((equations * count, rows)),
            fields=np.zeros((equations * count, plots), np.float32),
            eta=np.zeros((equations, plots)),
            spread=np.zeros((equations, plots)),
        )


@vector_kernel
def parts(target: Target, position: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Views: head (equations, block), scores, z (equations, fields, size) and e (equations, ..)."""
    (equations, terms), count = target.centring.information.shape, len(target.varying)
    block, size = terms + 2 * count, len(target.factors.links)
    head, first = equations * block, equations * block + target.scores
    last = first + equations * count * size
    return (
        position[:head].reshape(equations, block),
        position[head:first],
        position[first:last].reshape(equations, count, size),
        position[last:].reshape(equations, (len(position) - last) // equations),
    )


@vector_kernel
def grid_place(grids: Integers, field: int, logit: float) -> tuple[int, float]:
    """The grid point below a field's decay, and the share of the way to the next."""
    steps = grids[field, 1] - 1
    place = steps / (1 + math.exp(-logit))
    whole = int(place) if place < steps else steps - 1  # not a number ends up here too
    return grids[field, 0] + whole, place - whole


@vector_kernel
def _precision(target: Target, scores: Floats, term: int) -> float:
    kind, median = target.kinds[term], target.priors.beta_precision[term]
    return median if kind < 0 else median * math.exp(-EFFECTS_LOG_SD * scores[kind])


@vector_kernel
def _by_decay(target: Target, head: Floats) -> Integers:
    """Every field, as equation x fields + field, in an order that keeps factors in the cache."""
    count, terms = len(target.varying), len(target.columns)
    order = np.arange(len(head) * count)
    logits = np.array([head[each // count, terms + 2 * (each % count) + 1] for each in order])
    for done in range(len(order)):
        for at in range(done, 0, -1):
            if logits[order[at]] < logits[order[at - 1]]:
                order[at], order[at - 1] = order[at - 1], order[at]
    return order


@vector_kernel
def _fill_values(target: Target, position: Floats, out: Values) -> float:
    """Returns the sum of what `shrink` does."""
    head, scores, z, noise = parts(target, position)
    terms, correction = len(target.columns), target.factors.variance_correction
    centring, grids, total = target.centring, target.priors.grids, 0.0
    for each in _by_decay(target, head):
        j, k = divmod(each, len(target.varying))
        below, share = grid_place(grids, k, head[j, terms + 2 * k + 1])
        evidence, variance = centring.evidence[j, k], math.exp(2 * head[j, terms + 2 * k])
        own, u = evidence[below - grids[k, 0] :], out.whitened[j, k]
        total += shrink(own, share, variance, z[j, k], u, out.ratios[j, k])
        colour(target.factors, below, share, u, out.reduced[each], out.slopes[each])
    expand(target.patches, out.reduced, out.fields)
    for j in range(len(head)):
        eta, spread, beta = out.eta[j], out.spread[j], out.beta[j]
        for plot in range(len(eta)):
            eta[plot], spread[plot] = 0.0, _LEAST_VARIANCE
        for k in range(len(target.varying)):
            sigma, x = math.exp(head[j, terms + 2 * k]), target.varying[k]
            field = out.fields[j * len(target.varying) + k]
            below, share = grid_place(grids, k, head[j, terms + 2 * k + 1])
            for plot in range(len(eta)):
                eta[plot] += sigma * x[plot] * field[plot]
            lower, upper = correction[below], correction[below + 1]
            for plot in range(noise.shape[1]):
                lost = lower[plot] + share * (upper[plot] - lower[plot])
                spread[plot] += sigma * sigma * x[plot] * x[plot] * lost
        for plot in range(noise.shape[1]):
            spread[plot] = math.sqrt(spread[plot])
            eta[plot] += spread[plot] * noise[j, plot]
        for term in range(terms):
            scale = 1 / math.sqrt(_precision(target, scores, term) + centring.information[j, term])
            beta[term] = target.priors.beta_mean[term] + scale * head[j, term]
        for term in range(centring.projection.shape[1]):
            beta[term] -= inner(centring.projection[j, term], eta)
        for term in range(terms):
            add_multiple(beta[term], target.columns[term], eta)
    return total


@vector_kernel
def log_density(target: Target, position: Floats, gradient: Floats, out: Values) -> float:
    """The log posterior over a standard normal density of the tail. Fills `gradient` and `out`."""
    total = _fill_values(target, position, out)
    score, by_fields = np.empty(out.eta.shape), np.empty_like(out.fields)
    total += all_classes(target.chosen, out.eta, score)
    head, scores, z, noise = parts(target, position)
    by_head, by_scores, by_z, by_noise = parts(target, gradient)
    priors, terms, by_variance = target.priors, len(target.columns), np.empty(noise.shape[1])
    correction, pulls = target.factors.variance_correction, np.zeros(out.slopes.shape)
    centring, by_beta = target.centring, np.empty(terms)
    for kind in range(len(scores)):
        by_scores[kind] = 0.0
    for j in range(len(head)):
        for term in range(terms):
            precision = _precision(target, scores, term)
            away = out.beta[j, term] - priors.beta_mean[term]
            variance = 1 / (precision + centring.information[j, term])
            weight, penalty = precision * variance, precision * away * away
            total += (math.log(weight) - penalty) / 2
            by_beta[term] = inner(target.columns[term], score[j]) - precision * away
            by_head[j, term] = by_beta[term] * math.sqrt(variance)
            if target.kinds[term] >= 0:
                change = 1 - weight - penalty - by_head[j, term] * head[j, term] * weight
                by_scores[target.kinds[term]] -= EFFECTS_LOG_SD * change / 2
        for term in range(centring.projection.shape[1]):
            add_multiple(-by_beta[term], centring.projection[j, term], score[j])
        for plot in range(noise.shape[1]):
            by_noise[j, plot] = score[j, plot] * out.spread[j, plot]
            by_variance[plot] = score[j, plot] * noise[j, plot] / (2 * out.spread[j, plot])
        for k in range(len(target.varying)):
            log_sigma, logit = head[j, terms + 2 * k], head[j, terms + 2 * k + 1]
            sigma, varying = math.exp(log_sigma), target.varying[k]
            below, share = grid_place(priors.grids, k, logit)
            each = j * len(target.varying) + k
            pull = by_fields[each]
            for plot in range(len(pull)):
                pull[plot] = sigma * varying[plot] * score[j, plot]
            by_sigma = inner(pull, out.fields[each])
            by_share = 0.0
            lower, upper = correction[below], correction[below + 1]
            for plot in range(noise.shape[1]):
                by_lost = by_variance[plot] * sigma * sigma * varying[plot] * varying[plot]
                by_sigma += 2 * by_lost * (lower[plot] + share * (upper[plot] - lower[plot]))
                by_share += by_lost * (upper[plot] - lower[plot])
            rise = priors.grid_points[below + 1, 2] - priors.grid_points[below, 2]
            rate, along = priors.scales[k] / (sigma * sigma), 1 / (1 + math.exp(-logit))
            total += priors.grid_points[below, 2] + share * rise + math.log(along * (1 - along))
            total -= 2 * priors.shapes[k] * log_sigma + rate
            by_head[j, terms + 2 * k] = by_sigma - 2 * priors.shapes[k] + 2 * rate
            by_head[j, terms + 2 * k + 1] = by_share + rise
    reduce(target.patches, by_fields, pulls)
    for each in _by_decay(target, head):
        j, k = divmod(each, len(target.varying))
        place, slopes = terms + 2 * k + 1, out.slopes[each]
        below, share = grid_place(priors.grids, k, head[j, place])
        by_share = pull_back(target.factors, below, share, pulls[each], slopes, by_z[j, k])
        own = centring.evidence[j, k][below - priors.grids[k, 0] :]
        variance = math.exp(2 * head[j, place - 1])
        by_sigma, more = pull_through(own, variance, z[j, k], out.ratios[j, k], by_z[j, k])
        by_head[j, place - 1] += by_sigma
        along = 1 / (1 + math.exp(-head[j, place]))
        stretch = (priors.grids[k, 1] - 1) * along * (1 - along)
        by_head[j, place] = (by_head[j, place] + by_share + more) * stretch + 1 - 2 * along
    return total


def position_under(target: Target, position: Floats, other: Target) -> Floats:
    """The same point of the posterior, in the coordinates of a target with another centring."""
    moved, wanted, found = position.copy(), Values.blank(target), Values.blank(target)
    head, scores, z, _ = parts(other, moved)
    _fill_values(target, position, wanted)
    _fill_values(other, moved, found)
    z[:] = wanted.whitened / found.ratios
    _fill_values(other, moved, found)
    scales = (_precisions_numpy(other, scores) + other.centring.information) ** -0.5
    head[:, : len(other.columns)] += (wanted.beta - found.beta) / scales
    return moved


def _precisions_numpy(target: Target, scores: Floats) -> Floats:
    own = np.append(scores, 0)[target.kinds]
    return target.priors.beta_precision * np.exp(-EFFECTS_LOG_SD * own)


def log_density_numpy(target: Target, position: Floats) -> tuple[float, Floats]:
    """The plain twin of `log_density`, from SciPy's distributions: its value, and eta."""
    head, scores, z, noise = parts(target, position)
    priors, terms, centring = target.priors, len(target.columns), target.centring
    variances, logits = np.exp(2 * head[:, terms::2]), head[:, terms + 1 :: 2]
    total = stats.invgamma.logpdf(variances, priors.shapes, scale=priors.scales).sum()
    total += (np.log(variances) + stats.logistic.logpdf(logits)).sum()
    eta, lost = np.zeros(target.chosen.shape), np.zeros(noise.shape)
    for (j, k), variance in np.ndenumerate(variances):
        whole, share = divmod((priors.grids[k, 1] - 1) * special.expit(logits[j, k]), 1)
        place = priors.grids[k, 0] + int(whole), share
        sds = np.sqrt(1 + variance * between(centring.evidence[j, k], int(whole), share))
        total += (stats.norm.logpdf(z[j, k], 0, sds) - stats.norm.logpdf(z[j, k])).sum()
        loading = np.sqrt(variance) * target.varying[k]
        factor = expand_numpy(
            target.patches, factor_between_numpy(target.factors, *place), len(loading)
        )
        eta[j] += loading * (factor @ (z[j, k] / sds))
        total += between(priors.grid_points[:, 2], *place)
        if noise.size:
            lost[j] += loading**2 * between(target.factors.variance_correction, *place)
    if noise.size:
        eta += np.sqrt(lost) * noise
    precision = _precisions_numpy(target, scores)
    scales = (precision + centring.information) ** -0.5
    beta = priors.beta_mean + scales * head[:, :terms]
    beta[:, : centring.projection.shape[1]] -= np.einsum("jtp,jp->jt", centring.projection, eta)
    total += (stats.norm.logpdf(beta, priors.beta_mean, precision**-0.5) + np.log(scales)).sum()
    eta += beta @ target.columns
    return total + Categorical(target.chosen).pointwise(eta, 1.0).sum(), eta
