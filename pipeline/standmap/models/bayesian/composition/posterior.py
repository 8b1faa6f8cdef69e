"""The posterior of alpha and sigma, with the trees' latent variables integrated out.

The model is the composition paper's (section 2), for counts y in cell i of taxon p:

    prod_ip theta_p(alpha_i)^y_ip  prod_p N(alpha_p; 0, sigma2_p Q^-1) IG(sigma2_p; shape, scale).

Adding one surface to every taxon changes no share, so that surface is integrated out as well.
With w = 1 / sigma2 and x = alpha minus its w-weighted mean over the taxa, alpha's prior is

    (prod w / sum w)^(rank / 2) exp(-sum_p w_p x_p' Q x_p / 2).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from standmap.arrays import Floats, Integers
from standmap.models.bayesian.composition.quadrature import fill_score, log_likelihood, shares
from standmap.numerics.sparse_cholesky import Factor, Pattern
from standmap.spatial.process.car import CarStructure


class Gradient(NamedTuple):
    """The log posterior's gradient."""

    alpha: Floats  # (cells, taxa)
    log_sigma: Floats  # (taxa,)


class Posterior:
    """`counts`, (counted cells, taxa) in independent trees, at `cells` of a lattice.

    `prior` is sigma2's shape and scale. `alpha` is always (cells, taxa) in float32, and `log_sigma`
    (taxa,). Both alpha and sigma are in probit units: the sd of one tree's latent value.
    """

    def __init__(
        self, lattice: CarStructure, cells: Integers, counts: Floats, prior: tuple[float, float]
    ) -> None:
        self.lattice = lattice
        self.cells = np.ascontiguousarray(cells, np.int64)
        self.counts = np.ascontiguousarray(counts, np.float32)
        self.trees = self.counts.sum(axis=1, keepdims=True)
        self.prior_shape, self.prior_scale = prior
        self.shape = (lattice.structure.shape[0], counts.shape[1])
        self.pattern = Pattern(lattice.structure)
        self._structure = lattice.structure.astype(np.float32)
        self._averager = np.full(self.shape[0], 1 / self.shape[0], np.float32)

    def prior_terms(self, alpha: Floats, log_sigma: Floats) -> tuple[Floats, Floats]:
        """w_p Q x_p, (cells, taxa), and the quadratic forms w_p x_p' Q x_p, (taxa,)."""
        weights = np.exp(-2 * log_sigma).astype(np.float32)
        contrasts = alpha - (alpha @ (weights / weights.sum()))[:, None]
        weighted = self._structure @ contrasts
        weighted *= weights
        return weighted, np.einsum("ip,ip->p", weighted, contrasts)

    def score(self, alpha: Floats) -> Floats:
        """The gradient in alpha of the likelihood and the levels' prior, which lack sigma."""
        fill_score(alpha, self.cells, self.counts, gradient := np.zeros_like(alpha))
        if self.lattice.level_precision:
            gradient -= self.level_pull(self._averager @ alpha)
        return gradient

    def level_pull(self, levels: Floats) -> Floats:
        """Minus the gradient of the levels' prior in each cell's alpha, given the taxa's means."""
        return (levels - levels.mean()) * (self.lattice.level_precision / self.shape[0])

    def gradient(self, alpha: Floats, log_sigma: Floats) -> Gradient:
        gradient = self.score(alpha)
        weighted, forms = self.prior_terms(alpha, log_sigma)
        gradient -= weighted
        return Gradient(gradient, self.in_log_sigma(forms, np.exp(-2 * log_sigma)))

    def in_log_sigma(self, forms: Floats, weights: Floats) -> Floats:
        """The gradient in log sigma, from the quadratic forms of `prior_terms`, and w."""
        spread = forms - self.lattice.rank * (1 - weights / weights.sum())
        return spread + 2 * (self.prior_scale * weights - self.prior_shape)

    def log_likelihood(self, alpha: Floats) -> float:
        return log_likelihood(alpha, self.cells, self.counts)

    def quadratic_forms(self, alpha: Floats) -> Floats:
        """alpha' Q alpha, (taxa, taxa): all that sigma's conditional needs."""
        precise = alpha.astype(float)
        return precise.T @ (self.lattice.structure @ precise)

    def log_prior(self, forms: Floats, log_sigma: Floats) -> float:
        """The density of alpha's contrasts and of log sigma, but for the levels' term."""
        weights = np.exp(-2 * log_sigma)
        both = weights.sum()
        squares = weights @ forms.diagonal() - weights @ forms @ weights / both
        return float(
            -(self.lattice.rank + 2 * self.prior_shape) * log_sigma.sum()
            - self.lattice.rank * np.log(both) / 2
            - self.prior_scale * both
            - squares / 2
        )

    def log_density(self, alpha: Floats, log_sigma: Floats) -> float:
        levels = alpha.mean(axis=0, dtype=float)
        return (
            self.log_likelihood(alpha)
            + self.log_prior(self.quadratic_forms(alpha), log_sigma)
            - self.lattice.level_precision * len(levels) * float(levels.var()) / 2
        )

    def information(self, alpha: Floats) -> Floats:
        """Roughly the counts' curvature in alpha, (counted cells, taxa). It only tunes samplers.

        It is the logit model's n theta (1 - theta), times the squared slope of logit(theta) in
        alpha.
        """
        theta = np.clip(shares(alpha[self.cells]).astype(float), 1e-12, 1 - 1e-6)
        density = np.exp(-(special.ndtri(theta) ** 2) / 2) / np.sqrt(2 * np.pi)
        variance = 1.5 + 0.5 / (self.shape[1] - 1)  # of one W less the largest of the others
        return self.trees * density**2 / (theta * (1 - theta)) / variance

    def factorize(self, log_sigma: Floats, information: Floats) -> Factor:
        """Each taxon's approximate posterior precision."""
        diagonals = np.full(self.shape, self.lattice.level_precision / self.shape[0])
        diagonals[self.cells] += information
        return self.pattern.factorize(np.exp(-2 * log_sigma), diagonals)

    def start(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A chain's first alpha and log sigma: random sigmas, and noise about alpha's mode."""
        size, taxa = self.shape
        log_sigma = np.log(rng.uniform(0.3, 0.9, taxa))
        pooled = (self.counts.sum(axis=0) + 0.5) / (self.trees.sum() + taxa / 2)
        alpha = np.tile(special.ndtri(pooled).astype(np.float32), (size, 1))
        for _ in range(8):
            # A count far above its expectation curves the likelihood more than is expected.
            information = np.maximum(self.information(alpha), self.counts)
            factor = self.factorize(log_sigma, information)
            alpha += np.clip(factor.solve(self.gradient(alpha, log_sigma).alpha), -1, 1)
        return alpha + factor.backward(rng.standard_normal(self.shape, np.float32)), log_sigma
