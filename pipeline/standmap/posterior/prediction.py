"""What is asked of a prediction, and what every family answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from standmap.arrays import Floats
from standmap.cautions import Caution
from standmap.design.data import Locations

STATISTICS = ("mean", "sd", "median", "lower", "upper")

Sampler = Callable[[np.random.Generator], Floats]


@dataclass(frozen=True)
class Request:
    """What predictions should describe: a new plot, or the expected value."""

    level: float = 0.95
    target: Literal["plot", "mean"] = "plot"
    only_at_probe: bool = False  # no other places will be asked about, as in a fold

    @property
    def probabilities(self) -> tuple[float, float, float]:
        """Of the median, the lower end and the upper end."""
        return 0.5, (1 - self.level) / 2, (1 + self.level) / 2


@dataclass(frozen=True)
class Summary:
    """Predictions on the response's own scale, or class probabilities; NaN where there is none."""

    values: Floats  # (STATISTICS, outputs, places)
    extras: Mapping[str, Floats] = field(default_factory=dict)  # more layers by name, (places,)


class Predictor(ABC):
    """A fit made ready to predict. It is thread-safe, and can be pickled to reach a worker.

    Each call takes a few thousand places at most, and equal calls give equal results.
    """

    extras: tuple[str, ...] = ()  # the keys of Summary.extras
    coefficient_terms: tuple[str, ...] = ()
    self_check: Mapping[str, float] = {}  # how a fast path compared with exact conditioning
    warnings: tuple[Caution, ...] = ()

    @abstractmethod
    def summarize(self, locations: Locations) -> Summary:
        """Summaries at each place, with no random numbers."""

    @abstractmethod
    def sample(self, locations: Locations, rng: np.random.Generator) -> Floats:
        """Draws from each place's own predictive distribution, (draws, outputs, places).

        For scoring. Classes and composition give probabilities, a posterior draw to each row.
        """

    def sampler(self, locations: Locations) -> Sampler:
        """`sample` at these places, to call many times. A family may condition just once."""
        return partial(self.sample, locations)

    def summary_and_sampler(self, locations: Locations) -> tuple[Summary, Sampler]:
        """Both, for scoring. A family may condition just once for the two."""
        return self.summarize(locations), self.sampler(locations)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Varying coefficients, fixed part included: (STATISTICS, coefficient_terms, places)."""
        return np.empty((len(STATISTICS), 0, len(coordinates)))
