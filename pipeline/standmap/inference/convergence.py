"""The one definition of convergence, for stopping chains and for judging a finished fit.

It is that of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021): a rank-normalised split R-hat
under 1.01, and bulk and tail effective sample sizes (ESS) of 400, for every quantity.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from standmap.arrays import Floats
from standmap.config.families.base import SampledConfig
from standmap.inference.context import FitContext
from standmap.inference.diagnostics import ess, rhat, tail_ess


class Mixing(NamedTuple):
    """How well chains have mixed, or must. Among several quantities, each figure is the worst."""

    rhat: float
    bulk_ess: float
    tail_ess: float

    @classmethod
    def of(cls, quantities: Iterable[Floats], tails: bool = True) -> Self:
        """Each quantity's draws are (chains, draws). Constants count as perfectly mixed."""
        worst = cls(1.0, np.inf, np.inf)
        for draws in quantities:
            if not np.isfinite(draws).all():
                return cls(np.inf, 0.0, 0.0)
            worst = cls(
                float(np.fmax(worst.rhat, rhat(draws))),
                float(np.fmin(worst.bulk_ess, ess(draws))),
                float(np.fmin(worst.tail_ess, tail_ess(draws) if tails else np.nan)),
            )
        return worst

    def meets(self, standard: "Mixing") -> bool:
        enough = self.bulk_ess >= standard.bulk_ess and self.tail_ess >= standard.tail_ess
        return enough and self.rhat < standard.rhat

    def lengthening(self, standard: "Mixing") -> float:
        """About how many times as long the chains must be: ESS and 1 / (R-hat - 1) grow in step."""
        return max(
            (self.rhat - 1) / (standard.rhat - 1),
            standard.bulk_ess / max(self.bulk_ess, 1),
            standard.tail_ess / max(self.tail_ess, 1),
        )

    def __str__(self) -> str:
        return (
            f"R-hat is up to {self.rhat:.3f}, and effective sample sizes are as low as "
            f"{self.bulk_ess:.0f} in the bulk and {self.tail_ess:.0f} in the tails"
        )


CONVERGED = Mixing(rhat=1.01, bulk_ess=400, tail_ess=400)
# A fit that misses even this is called not converged. One between the two gets a note.
USABLE = Mixing(rhat=1.05, bulk_ess=100, tail_ess=0)


def standard_for(context: FitContext) -> Mixing:
    """A fold's predictions average over its parameters, whose own quantiles nobody reads."""
    return CONVERGED if context.reported else USABLE


def chains_for(config: SampledConfig, context: FitContext) -> int:
    """A fold's chains are so short that four warm-ups would be much of its time."""
    return config.chains if context.reported or config.samples else 2


def short_of_converged(mixing: Mixing, where: str = "") -> str:
    """What to tell the user of chains that are USABLE but not CONVERGED."""
    return (
        f"The chains are usable but short of full convergence: {where}{mixing}. The standard is "
        f"R-hat under {CONVERGED.rhat} and {CONVERGED.bulk_ess} effective draws in each. The ends "
        "of intervals may shift a little with another seed; raise `samples` to steady them."
    )
