"""Coordinates z that are centred where the plots outweigh the prior, and non-centred elsewhere.

This is partial centring (Papaspiliopoulos, Roberts and Sköld 2007). With W the likelihood's
curvature, X the design, Q the coefficients' prior precision, and f all that the fields add to eta,

    u_i = z_i / sqrt(1 + sigma^2 h_i),                   h_i = (F'Z (W - W X P) Z F)_ii
    beta = prior mean + z / sqrt(Q + information) - P f,     P = (X'WX + Q)^-1 X'W

So what the plots say of a field stays put as its variance and decay move, and the coefficients
give way to the fields' trends. Each z then has a posterior sd near one, and few steps cross it.
Any h, P and `information` give the same posterior: good ones only make it quicker to draw.
"""

import math
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats
from standmap.inference.latent.factors import Factors
from standmap.inference.latent.joint.interpolation import pull_back
from standmap.inference.latent.joint.patches import Patches, reduce, reduced_rows
from standmap.inference.latent.model import LatentModel
from standmap.numerics.jit import vector_kernel
from standmap.numerics.logarithms import sum_of_logs

# Other entries of u, and other columns, take up much of what the plots would say of one alone.
_FIELD_SHARE, _RIDGE_SHARE = 0.2, 0.1
_PROBES = 16


class Centring(NamedTuple):
    information: Floats  # (equations, terms)
    projection: Floats  # P, (equations, the first terms, plots): not those of a smooth effect
    evidence: Floats  # h, (equations, fields, points of the field's grid, size), float32


def centring_for(
    model: LatentModel, factors: Factors, patches: Patches, weights: Floats
) -> Centring:
    """`weights` is W, (equations, plots). Each h is a mean square over random probes."""
    free = model.columns[:1] if model.shrinkage else model.columns
    weighted = free * weights[:, None]
    precision = weighted @ free.T + np.diag(model.priors.beta_precision[: len(free)])
    projection = np.linalg.solve(precision, weighted)
    information = _RIDGE_SHARE * weights @ model.columns.T**2
    information[:, : len(free)] = np.einsum("jtp,tp->jt", weighted, free)

    grids, varying = model.priors.grids, model.plots.embedding.T @ model.columns
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, weights.shape[1]))
    rows, pulled = reduced_rows(factors, weights.shape[1]), np.empty(len(factors.links))
    evidence = np.zeros((len(weights), len(grids), grids[:, 1].max(), len(pulled)), np.float32)
    for j, k in np.ndindex(evidence.shape[:2]):
        probes, reduced = signs * np.sqrt(weights[j]), np.zeros((_PROBES, rows))
        reduce(patches, (probes - probes @ free.T @ projection[j]) * varying[k], reduced)
        first, count = grids[k, :2]
        for point in range(count):
            below = min(point, count - 2)
            for probe in reduced:
                pull_back(factors, first + below, float(point - below), probe, probe, pulled)
                evidence[j, k, point] += _FIELD_SHARE / _PROBES * pulled**2
    return Centring(information, projection, evidence)


@vector_kernel
def shrink(
    evidence: Floats, share: float, variance: float, z: Floats, whitened: Floats, ratios: Floats
) -> float:
    """Fill `whitened` with u and `ratios` with u / z. Returns log p(z) + z'z / 2.

    `evidence` starts with the two rows of h that `share` lies between. The rest are (size,).
    """
    lower, upper, total = evidence[0], evidence[1], 0.0
    for row in range(len(z)):
        ratio = 1 / math.sqrt(1 + variance * (lower[row] + share * (upper[row] - lower[row])))
        ratios[row], whitened[row] = ratio, ratio * z[row]
        total += (1 - ratio * ratio) * z[row] * z[row] / 2
    return total + sum_of_logs(ratios, 0.0)


@vector_kernel
def pull_through(
    evidence: Floats, variance: float, z: Floats, ratios: Floats, gradient: Floats
) -> tuple[float, float]:
    """Turn a `gradient` in u into one in z, with that of `shrink`'s result added.

    Returns what both add to the gradients in log sigma and in the share.
    """
    lower, upper, by_sigma, by_share = evidence[0], evidence[1], 0.0, 0.0
    for row in range(len(z)):
        ratio = ratios[row]
        slope = ratio * (gradient[row] - ratio * z[row])
        by_log_ratio = slope * z[row] + 1
        by_sigma -= by_log_ratio * (1 - ratio * ratio)
        by_share -= by_log_ratio * ratio * ratio * (upper[row] - lower[row])
        gradient[row] = slope + z[row]
    return by_sigma, by_share * variance / 2
