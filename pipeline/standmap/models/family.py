"""What every model family offers. Validation, maps, areas and the report are written to this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from standmap.arrays import Floats, Integers
from standmap.cautions import Caution
from standmap.config.families.base import ModelConfig
from standmap.config.registry import FAMILIES, resolve
from standmap.design.data import Locations, TrainingData
from standmap.grid import Grid
from standmap.inference.context import FitContext
from standmap.inference.log_likelihood import LogLikelihood
from standmap.inference.parameters import Estimate
from standmap.posterior.prediction import Predictor, Request, Summary
from standmap.sample import Sample
from standmap.spatial.predict.field import Field

Config = TypeVar("Config", bound=ModelConfig)


class Settled(NamedTuple):
    config: ModelConfig
    reason: str = ""
    doubts: tuple[Caution, ...] = ()


class Fit(ABC, Generic[Config]):
    """A fitted model of the family whose keys are `Config`. It knows arrays, not files."""

    # Whether it warns if its predictions have not converged, which is all that a fold needs.
    judges_its_predictions = False
    outputs: tuple[str, ...]  # the responses, classes or taxa
    notes: tuple[str, ...] = ()  # choices made for the user, such as the process
    warnings: tuple[Caution, ...] = ()  # notes and warnings are saved and restored by the caller
    chosen: Mapping[str, object] = {}  # the keys that were left to the fit, as it settled them
    log_likelihood: LogLikelihood | None = None  # for ArviZ; the caller saves it too

    @classmethod
    def settle(cls, config: Config, sample: Sample) -> Settled:
        """The model to fit to these plots, which differs if this family only picks another."""
        return Settled(config)

    @classmethod
    @abstractmethod
    def fit(cls, config: Config, data: TrainingData, context: FitContext) -> Self: ...

    @abstractmethod
    def to_groups(self) -> dict[str, xr.Dataset]:
        """All that prediction needs, as netCDF groups. The caller adds ArviZ's `posterior`."""

    @classmethod
    @abstractmethod
    def from_groups(cls, config: Config, groups: Mapping[str, xr.Dataset]) -> Self:
        """The fit that `to_groups` described. `groups` also has `posterior`, if it was sampled."""

    @abstractmethod
    def parameters(self) -> Mapping[str, Floats | Estimate]:
        """By name, such as `beta[elev]`: draws of shape (chains, draws), or an estimate."""

    def criteria(self) -> Mapping[str, float | Floats]:
        """Such as dic, pd, waic, g, p, d, aic, aicc, bic: one number, or one for each output."""
        return {}

    @abstractmethod
    def predictor(self, request: Request, probe: Locations) -> Predictor:
        """Get ready to predict. A fast path checks itself at `probe`, a sample of the places."""

    def lattice(self) -> Grid | None:
        """For a family that predicts only at nodes: a grid centred on them, in local metres."""
        return None

    def leave_one_out(self, request: Request) -> tuple[Summary, Floats] | None:
        """Summaries and draws at each training plot without it, if a closed form exists."""
        return None


class BayesianFit(Fit[Config]):
    """A fit that can draw whole surfaces, given draws of its fields at the same places."""

    @property
    @abstractmethod
    def draw_count(self) -> int:
        """The number of posterior draws kept for prediction."""

    @abstractmethod
    def fields(self) -> Sequence[Field]:
        """The Gaussian processes under the predictions; none for a non-spatial or areal model."""

    @abstractmethod
    def respond(
        self,
        locations: Locations,
        surfaces: Sequence[Floats],
        draws: Integers,
        rng: np.random.Generator | None,
    ) -> Floats:
        """The response, or class probabilities, in the given draws: (draws, outputs, places).

        `surfaces` has each field's values, (draws, places). With `rng` the result is a new plot
        at each place; without, its expected value given the fields.
        """


def fit_class(config: Config) -> type[Fit[Config]]:
    """The code of a model's family."""
    return resolve(FAMILIES[config.family].code)
