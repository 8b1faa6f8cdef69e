"""Shares of the taxa from their latent means, and the likelihood of counts, by quadrature.

A tree belongs to the taxon p with the largest W_p ~ N(alpha_p, 1), so its probability is

    theta_p = integral of m(w - alpha_p) F(w) dw,  m = phi / Phi,  F(w) = prod_q Phi(w - alpha_q).

All taxa of a cell share 32 evenly spaced nodes around the largest alpha. Each taxon's values at
the nodes are then two adjacent rows of a table, blended. Shares above 1e-5 are within 0.1%.
This is theta of the composition paper's section 3.5, which estimates it from simulated trees.
"""

import numpy as np
from scipy import special

from standmap.arrays import Floats, Integers
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, filled, load, load_at, maximum, store, total

NODES = SINGLES
SPACING = 0.4
NODES_BELOW = 19  # how many lie under the largest alpha
_SHIFT = 6
FRACTIONS = 1 << _SHIFT  # table rows to one spacing
LARGEST_GAP = 40  # in spacings; a taxon further behind has a share of about 1e-17
ROW = NODES + LARGEST_GAP


def _tables() -> tuple[Floats, Floats]:
    steps = np.arange(ROW) - NODES_BELOW + np.arange(FRACTIONS + 2)[:, None] / FRACTIONS
    x = steps * SPACING
    ratio = np.exp(-(x**2) / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi)
    # The floor keeps products clear of float32's subnormal numbers.
    return special.ndtr(x).astype(np.float32), np.maximum(ratio, 1e-17).astype(np.float32)


_CDF, _RATIO = _tables()


@kernel
def _integrate(
    alpha: Floats,
    cells: Integers,
    counts: Floats,
    cdf: Floats,
    ratio: Floats,
    result: Floats,
    want_shares: bool,
    want_value: bool,
) -> float:
    """The trapezoid rule for theta at rows `cells` of `alpha`, (all cells, taxa) in probit units.

    `cdf` and `ratio` tabulate Phi and m, (FRACTIONS + 2, ROW). With `want_shares`, `result` gets
    theta, (len(cells), taxa). With `want_value`, sum counts log theta is returned, for `counts` of
    (len(cells), taxa) trees. With neither, those rows of `result` get that sum's gradient.
    """
    taxa = counts.shape[1]
    ratios = np.empty((taxa, NODES), np.float32)
    weights = np.empty(taxa, np.float32)
    value = 0.0
    for row in range(len(cells)):
        cell = cells[row]
        top = alpha[cell, 0]
        for p in range(1, taxa):
            top = max(top, alpha[cell, p])
        product, ratio_sum = filled(cdf, 1.0), filled(cdf, 0.0)
        for p in range(taxa):
            gap = (top - alpha[cell, p]) * np.float32(FRACTIONS / SPACING)
            if not gap < LARGEST_GAP * FRACTIONS:  # NaN too, so the tables are never overrun
                gap = np.float32(LARGEST_GAP * FRACTIONS)
            whole = np.int32(gap)
            start = (whole & (FRACTIONS - 1)) * ROW + (whole >> _SHIFT)
            blend = gap - np.float32(whole)
            low = load_at(cdf, start)
            product = product * (low + blend * (load_at(cdf, start + ROW) - low))
            product = maximum(product, 1e-20)
            low = load_at(ratio, start)
            own = low + blend * (load_at(ratio, start + ROW) - low)
            store(ratios, p, own)
            ratio_sum = ratio_sum + own
        density = product * ratio_sum
        scale = np.float32(1.0) / total(density)
        product, density = product * scale, density * scale
        if want_shares:
            for p in range(taxa):
                result[row, p] = total(product * load(ratios, p))
            continue
        if want_value:
            for p in range(taxa):
                if counts[row, p] > 0:
                    value += counts[row, p] * np.log(np.float64(total(product * load(ratios, p))))
            continue
        weighted = filled(cdf, 0.0)
        for p in range(taxa):
            weights[p] = 0
            if counts[row, p] > 0:
                own = load(ratios, p)
                share = total(product * own)
                weights[p] = counts[row, p] / share
                weighted = weighted + weights[p] * own
        weighted = weighted * product
        for p in range(taxa):
            slope = weights[p] * density - weighted
            result[cell, p] = total(slope * load(ratios, p))
    return value


def shares(alpha: Floats) -> Floats:
    """Theta for each row of `alpha`; both are (..., taxa). Each row sums to 1."""
    rows = np.ascontiguousarray(alpha, np.float32).reshape(-1, alpha.shape[-1])
    result = np.empty_like(rows)
    _integrate(rows, np.arange(len(rows)), result[:0], _CDF, _RATIO, result, True, False)
    return result.reshape(alpha.shape)


def log_likelihood(alpha: Floats, cells: Integers, counts: Floats) -> float:
    """Sum of count times log theta.

    `counts` is (len(cells), taxa), and `alpha` (all cells, taxa); both are C-contiguous float32.
    """
    return float(_integrate(alpha, cells, counts, _CDF, _RATIO, counts[:0], False, True))


def fill_score(alpha: Floats, cells: Integers, counts: Floats, out: Floats) -> None:
    """Set those rows of `out` to the gradient of `log_likelihood`. It and `alpha` may be padded.

    That is the integral of F m_q (r_q sum_p m_p - sum_p r_p m_p), where r = count / theta.
    """
    _integrate(alpha, cells, counts, _CDF, _RATIO, out, False, False)


def _integrands(alpha: Floats) -> tuple[Floats, Floats]:
    spacing = 0.125
    nodes = alpha.max(axis=-1, keepdims=True) + np.arange(-14, 8, spacing)
    x = nodes[..., None, :] - alpha[..., None]
    log_cdf = special.log_ndtr(x)
    ratio = np.exp(-(x**2) / 2 - log_cdf) / np.sqrt(2 * np.pi)
    return ratio, spacing * np.exp(log_cdf.sum(axis=-2, keepdims=True))


def shares_numpy(alpha: Floats) -> Floats:
    """The twin of `shares`, in float64 on finer nodes."""
    ratio, product = _integrands(alpha)
    return (ratio * product).sum(axis=-1)


def log_likelihood_numpy(alpha: Floats, cells: Integers, counts: Floats) -> tuple[float, Floats]:
    """The twin of `log_likelihood` and `fill_score`."""
    ratio, product = _integrands(alpha[cells].astype(float))
    theta = (ratio * product).sum(axis=-1)
    weights = (counts / theta)[..., None]
    slope = weights * ratio.sum(axis=1, keepdims=True) - (weights * ratio).sum(1, keepdims=True)
    gradient = np.zeros(alpha.shape)
    gradient[cells] = (product * ratio * slope).sum(axis=-1)
    return float(np.sum(counts * np.log(theta))), gradient
