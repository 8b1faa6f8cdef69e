"""The prior of the covariance parameters, on coordinates that range over the whole real line.

Every variance belongs to a block with an inverse Wishart (df, diag(scale)) prior; an inverse gamma
(a, b) is the block of size one with df = 2a and scale = 2b. A block is LL', where
L = diag(sqrt(scale)) U diag(exp(a)) and U is unit lower triangular. The log density of (a, U) is

    sum_j (size - df + 1 - 2j) a_j - trace(diag(scale) (LL')^-1) / 2,   j = 1 ... size.

One variance that multiplies all blocks is conjugate and is integrated out, so the first nugget's
a is held at 0. A decay's coordinate is the probit of its place between the bounds on a log scale,
and a smoothness's is the probit of its place between its bounds.

By default one response's nugget and intercept variances are no such blocks. Their total is inverse
gamma, and their shares of it are flat Dirichlet, so that the plots alone say how it is split.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from standmap.arrays import Floats, Integers
from standmap.config.families.gaussian import GaussianConfig
from standmap.inference.collapsed.layout import Covariance, Layout, Observations
from standmap.inference.priors import (
    ANISOTROPY_SD,
    EFFECTS_LOG_SD,
    VARIANCE_SHAPE,
    Block,
    DecayPrior,
    StatedVariances,
    check_prior_names,
    decay_prior,
    prior_for,
)
from standmap.spatial.pattern import Pattern
from standmap.spatial.variogram import nugget_share

_LEAST_SHARE = 0.1
_SLOPES_SHARE = 0.25


class Shares(NamedTuple):
    """Variances whose total is inverse gamma (VARIANCE_SHAPE, scale), split at random."""

    members: Integers  # into the responses followed by the fields, as a block's are
    scale: float


class Decoded(NamedTuple):
    """The covariance with unit overall variance s. The prior is exp(log_density - rate / s)."""

    covariance: Covariance
    log_density: Floats
    rate: Floats


def _split_total(total: Floats, ratio: Floats) -> Floats:
    """Turn roots of Psi + K, and of K relative to Psi, into those of Psi and K, in place.

    Data fix the total well and its split poorly, so these coordinates straighten a curved ridge.
    Returns the log Jacobian: (a, U) measure triangular matrices invariantly under multiplication
    from the right, and multiplication by G from the left scales that by prod G_jj^(2j - size - 1).
    """
    size = total.shape[-1]
    total[...] = np.tril(total @ np.linalg.inv(np.linalg.cholesky(np.eye(size) + ratio @ ratio.mT)))
    ratio[...] = total @ ratio
    return np.log(total.diagonal(0, -2, -1)) @ (2.0 * np.arange(size) + 1 - size)


class CovariancePrior:
    """Coordinates are the decays, any smoothnesses, each a but the first, the entries of U, any
    ridge and smooth variances, and any anisotropy.

    `intercepts`, (responses, fields), marks each response's varying intercepts. It is given for
    smooth effects, whose variances are relative to those and the nugget together.
    """

    def __init__(
        self,
        responses: int,
        blocks: list[Block],
        decays: list[DecayPrior],
        smoothness: float | tuple[float, float],
        shares: Shares | None = None,
        intercepts: Floats | None = None,
        anisotropic: bool = False,
    ) -> None:
        self.responses, self.fields = responses, len(decays)
        self.blocks, self.decays, self.smoothness = blocks, decays, smoothness
        self.shares, self._intercepts, self.anisotropic = shares, intercepts, anisotropic
        self.decay = np.array([each[:2] for each in decays]).reshape(-1, 2)
        self._uniform = np.array([each.uniform for each in decays], float)
        size = responses + self.fields
        self._powers, self._root_scale, self._in_blocks = np.zeros((3, size))
        below = np.zeros((size, size), bool)
        for members, df, scale in blocks:
            self._powers[members] = len(members) - df - 1 - 2 * np.arange(len(members))
            self._root_scale[members], self._in_blocks[members] = np.sqrt(scale), 1
            below[np.ix_(members, members)] = np.tri(len(members), k=-1, dtype=bool)
        if shares is not None:
            self._root_scale[shares.members] = np.sqrt(2 * shares.scale)
        self._below = np.nonzero(below)
        first_two = [len(block.members) for block in blocks[:2]]
        self._shares_total = responses > 1 and first_two == [responses, responses]
        self._probits = self.fields * (2 if isinstance(smoothness, tuple) else 1)
        self._roots_end = self._probits + size - 1 + len(self._below[0])
        self._effects_end = self._roots_end + 2 * responses * (intercepts is not None)
        self.dimension = self._effects_end + 2 * anisotropic
        # Of the overall variance's inverse gamma.
        self.shape = -self._powers.sum() / 2 + VARIANCE_SHAPE * (shares is not None)

    @property
    def ridges(self) -> Floats:
        """Directions in which the likelihood may level off, (directions, dimension).

        They are the axes, and that of a vanishing nugget, which raises every other a at once.
        """
        axes = np.eye(self.dimension)
        ratios = axes[self._probits : self._probits + len(self._powers) - 1]
        return np.vstack([axes, ratios.sum(axis=0)]) if len(ratios) > 1 else axes

    def decode(self, point: Floats) -> Decoded:
        """Points are (..., dimension)."""
        size, lead = len(self._powers), point.shape[:-1]
        probits, rest = point[..., : self._probits], point[..., self._probits : self._roots_end]
        places = ndtr(probits)
        low, high = self.decay.T
        decay = low * (high / low) ** places[..., : self.fields]
        if isinstance(self.smoothness, tuple):
            smoothness = self.smoothness[0] + np.ptp(self.smoothness) * places[..., self.fields :]
        else:
            smoothness = np.full(decay.shape, self.smoothness)
        logs = np.concatenate([np.zeros((*lead, 1)), rest[..., : size - 1]], axis=-1)
        root = np.zeros((*lead, size, size)) + np.eye(size)
        root[..., self._below[0], self._below[1]] = rest[..., size - 1 :]
        root *= np.exp(logs)[..., None, :]
        root *= self._root_scale[:, None]
        noise = root[..., : self.responses, : self.responses]
        mixing = root[..., self.responses :, self.responses :]
        normals = np.concatenate([probits, point[..., self._roots_end :]], axis=-1)
        density = np.log(decay) @ self._uniform - (normals**2).sum(axis=-1) / 2
        if self._shares_total:
            ratio = mixing[..., : self.responses, : self.responses]
            ratio /= self._root_scale[: self.responses, None]
            density += _split_total(noise, ratio)
        unit = root / self._root_scale[:, None]
        density += np.log(unit.diagonal(0, -2, -1)) @ self._powers
        rate = np.square(np.linalg.inv(unit)).sum(axis=-1) @ self._in_blocks / 2
        if self.shares is not None:
            parts = 2 * logs[..., self.shares.members]
            total = np.logaddexp.reduce(parts, axis=-1)
            density += parts.sum(axis=-1) - (parts.shape[-1] + VARIANCE_SHAPE) * total
            rate += np.exp(-total) / 2
        nugget, effects, anisotropy = noise @ noise.mT, None, None
        if self._intercepts is not None:
            left = nugget.diagonal(0, -2, -1) + (mixing**2).sum(axis=-1) @ self._intercepts.T
            ratios = np.exp(EFFECTS_LOG_SD * point[..., self._roots_end : self._effects_end])
            effects = left[..., None] * ratios.reshape(*lead, self.responses, 2)
        if self.anisotropic:
            anisotropy = ANISOTROPY_SD * point[..., self._effects_end :]
        covariance = Covariance(decay, smoothness, mixing, nugget, effects, anisotropy)
        return Decoded(covariance, density, rate)

    def describe(self, layout: Layout) -> str:
        """The priors in words, since most come from the data."""
        names = [*layout.outputs, *layout.field_names]
        parts = []
        if self.shares is not None:
            total = " + ".join(["tau2", *(f"sigma2[{names[i]}]" for i in self.shares.members[1:])])
            law = f"inverse gamma ({VARIANCE_SHAPE:g}, {self.shares.scale:.3g})"
            parts.append(f"{total} {law}, in shares that are uniform")
        for members, df, scale in self.blocks:
            label, nugget = ", ".join(names[i] for i in members), members[0] < self.responses
            if len(members) == 1:
                law = f"inverse gamma ({df / 2:g}, {scale[0] / 2:.3g})"
                parts.append(f"{'tau2' if nugget else 'sigma2'}[{label}] {law}")
            else:
                law = f"inverse Wishart ({df:g}, diagonal {', '.join(f'{s:.3g}' for s in scale)})"
                parts.append(f"{'Psi' if nugget else 'K'}[{label}] {law}")
        for name, decay in zip(layout.field_names, self.decays, strict=True):
            parts.append(f"decay[{name}] {decay}")
        return f"Priors: {'; '.join(parts)}."


def _unexplained(layout: Layout, data: Observations, response: int) -> tuple[Floats, float]:
    """A response's least-squares residuals, or under smooth effects its ridge residuals, and
    their variance."""
    rows = data.observed[:, response]
    residuals, used = data.columns[rows, response, -1], np.sum(layout.fixed[:, 0] == response)
    if data.shrunk.size:
        columns = data.shrunk[rows] - data.shrunk[rows].mean(axis=0)
        products = columns.T @ columns
        inverse = np.linalg.inv(products + np.eye(len(products)))
        residuals = residuals - columns @ (inverse @ (columns.T @ residuals))
        used += np.vdot(inverse, products)
    return residuals, float(residuals @ residuals) / max(len(residuals) - used, 1)


def _variance_guesses(layout: Layout, data: Observations, even: bool) -> tuple[Floats, Floats]:
    """Nuggets and partial sills: the unexplained variance, split `even`ly or by its variogram.

    Varying slopes together are expected to add a quarter of the partial sill.
    """
    nuggets, sills = np.empty(len(layout.outputs)), np.empty(len(layout.varying))
    for response, rows in enumerate(data.observed.T):
        residuals, total = _unexplained(layout, data, response)
        own = np.flatnonzero(layout.varying[:, 0] == response)
        nuggets[response] = total
        if len(own):
            share = 0.5 if even else nugget_share(data.coordinates[rows], residuals)
            share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
            slopes = layout.varying[own, 1] > 0
            weights = np.where(slopes, _SLOPES_SHARE / max(slopes.sum(), 1), 1)
            sizes = np.mean(data.varying_design[rows, response][:, own] ** 2, axis=0)
            nuggets[response], sills[own] = share * total, (1 - share) * total * weights / sizes
    return nuggets, sills


def _sharing(config: GaussianConfig, layout: Layout) -> list[int]:
    """The nugget and the varying intercepts, if they take the default prior of shares."""
    priors, intercepts = config.priors, np.flatnonzero(layout.varying[:, 1] == 0)
    names = [layout.field_names[index] for index in intercepts]
    stated = priors.tau2 or priors.K or any(prior_for(priors.sigma2, name) for name in names)
    alone = len(layout.outputs) == 1 and len(layout.block_members) == len(layout.varying)
    return [0, *(1 + intercepts)] if names and alone and not stated else []


def build_prior(
    config: GaussianConfig,
    layout: Layout,
    data: Observations,
    pattern: Pattern | None = None,
    anisotropic: bool = False,
    tied: bool = False,
) -> CovariancePrior:
    """The user's priors, and defaults for the rest; those of blocks follow Babcock (2014) 2.4."""
    priors, outputs, names = config.priors, list(layout.outputs), layout.field_names
    check_prior_names("tau2", priors.tau2, config.responses)
    # Plots that are `tied` in place and value would take a uniform share of nugget down to nothing.
    sharing = [] if tied else _sharing(config, layout)
    nuggets, sills = _variance_guesses(layout, data, even=bool(sharing))
    everyone = np.arange(len(outputs))
    diagonal = config.nugget == "diagonal" or (config.nugget is None and priors.tau2 is not None)
    blocks = StatedVariances("tau2", priors.tau2, "Psi", priors.Psi).blocks(
        list(everyone[:, None]) if diagonal else [everyone], outputs, nuggets
    )
    if names or priors.K:
        stated = StatedVariances.of_processes(config)
        blocks += stated.blocks(layout.block_members, names, sills, len(outputs))
    pattern = pattern or Pattern(data.coordinates)
    intercepts = (layout.varying[:, 0] == everyone[:, None]) & (layout.varying[:, 1] == 0)
    return CovariancePrior(
        len(outputs),
        [block for block in blocks if block.members[0] not in sharing],
        [decay_prior(config, name, pattern) for name in names],
        priors.smoothness if config.estimates_smoothness else config.smoothness or 0.5,
        Shares(np.array(sharing), 2 * nuggets[0]) if sharing else None,
        intercepts.astype(float) if data.shrunk.size else None,
        anisotropic and bool(names),
    )
