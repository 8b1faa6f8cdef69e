"""Metropolis steps on each taxon's sigma, with alpha held still.

A surface of many cells all but fixes its sigma, so the two can only creep along together. A step to
the mirror image about the conditional mode goes further than a fresh draw would (overrelaxation:
Adler 1981; Brown and Woch 1987). The mirror does not depend on that sigma, so the step undoes
itself, and is accepted with the plain ratio of densities.
"""

import numpy as np

from standmap.arrays import Floats
from standmap.models.bayesian.composition.posterior import Posterior

_WALK_SHARE = 0.15  # reflections alone would keep sigma at one distance from its mode
_LEAST_SIGMA2 = 0.01


def update_given_alpha(
    posterior: Posterior, alpha: Floats, log_sigma: Floats, rng: np.random.Generator
) -> Floats:
    forms = posterior.quadratic_forms(alpha)
    density = posterior.log_prior(forms, log_sigma)
    step = 2.4 / np.sqrt(posterior.lattice.rank + 4 * posterior.prior_shape)
    for taxon in rng.permutation(len(log_sigma)):
        for walking in (True, False) if rng.random() < _WALK_SHARE else (False,):
            proposal = log_sigma.copy()
            if walking:
                proposal[taxon] += step * rng.normal()
            else:
                proposal[taxon] = 2 * rough_mode(posterior, forms, log_sigma, taxon)
                proposal[taxon] -= log_sigma[taxon]
            proposed = posterior.log_prior(forms, proposal)
            if proposed - density > -rng.exponential():
                log_sigma, density = proposal, proposed
    return log_sigma


def rough_mode(posterior: Posterior, forms: Floats, log_sigma: Floats, taxon: int) -> float:
    """Of a taxon's log sigma, given alpha and the other taxa's.

    Its surface less their weighted mean has the variance sigma2 plus that of the mean.
    """
    weights = np.exp(-2 * log_sigma)
    weights[taxon] = 0
    shared, rank = 1 / weights.sum(), posterior.lattice.rank
    contrast = -shared * weights
    contrast[taxon] = 1
    squares = contrast @ forms @ contrast - rank * shared + 2 * posterior.prior_scale
    return float(np.log(max(squares / (rank + 2 * posterior.prior_shape), _LEAST_SIGMA2)) / 2)
