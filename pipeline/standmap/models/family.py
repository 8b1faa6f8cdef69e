"""What every model family offers. Validation, maps, areas and the report are written to this."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from standmap.arrays import Booleans, Floats, Integers
from standmap.grid import Grid
from standmap.models.checkpoint import Checkpoint
from standmap.spatial.field import Field

Kind = Literal["continuous", "classes", "composition"]
STATISTICS = ("mean", "sd", "median", "lower", "upper")
Item = TypeVar("Item")
Result = TypeVar("Result")


def with_intercept(predictors: Floats) -> Floats:
    """(places, 1 + terms), with ones first."""
    return np.column_stack([np.ones(len(predictors)), predictors])


class Locations(NamedTuple):
    """Places to predict at, with no missing value."""

    coordinates: Floats  # (places, 2), metres
    predictors: Floats  # (places, terms): after PCA, dummy coding and scaling; no intercept

    def take(self, rows: Integers | Booleans | slice) -> "Locations":
        return Locations(self.coordinates[rows], self.predictors[rows])


@dataclass(frozen=True)
class TrainingData:
    """The plots of one fit. Predictors are finite, and of full rank beside an intercept.

    `response` is (plots, outputs). Continuous: values on their own scale, NaN where one of
    several is missing. Classes: one-hot rows. Composition: counts.
    """

    ids: Sequence[str]
    coordinates: Floats
    predictors: Floats
    terms: tuple[str, ...]
    response: Floats
    outputs: tuple[str, ...]
    varying: tuple[str, ...] = ()  # the `varying` key as terms, "intercept" among them
    terms_of: Mapping[str, tuple[str, ...]] | None = None  # set if responses differ in predictors
    knots: Floats | None = None  # set if they come from a file; metres
    all_coordinates: Floats | None = None  # held-out plots too, so folds share one lattice
    grid: Grid | None = None


@dataclass(frozen=True)
class FitContext:
    """How a fit is run. Only `seed` and `draws` may change its result."""

    seed: int = 0
    draws: int = 500  # posterior draws to keep for prediction
    threads: int = 1
    checkpoints: Path | None = None  # a folder that belongs to this very fit
    checkpoint_interval: float = 30.0
    label: str = "fit"

    def rng(self, *stream: int | str) -> np.random.Generator:
        """An independent, repeatable generator for each `stream`, such as ("chain", 2)."""
        key = [zlib.crc32(str(part).encode()) for part in stream]
        return np.random.default_rng([self.seed, len(key), *key])

    def checkpoint(self, name: str) -> Checkpoint:
        path = None if self.checkpoints is None else self.checkpoints / f"{name}.npz"
        return Checkpoint(path, self.checkpoint_interval)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run on this fit's threads. BLAS has one thread, so results never depend on them."""
        if self.threads == 1:
            return [work(item) for item in items]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(work, items))


@dataclass(frozen=True)
class Request:
    """What predictions should describe: a new plot, or the expected value."""

    level: float = 0.95
    target: Literal["plot", "mean"] = "plot"

    @property
    def probabilities(self) -> tuple[float, float, float]:
        """Of the median, the lower end and the upper end."""
        return 0.5, (1 - self.level) / 2, (1 + self.level) / 2


@dataclass(frozen=True)
class Summary:
    """Predictions on the response's own scale, or class probabilities; NaN where there is none."""

    values: Floats  # (STATISTICS, outputs, places)
    extras: Mapping[str, Floats] = field(default_factory=dict)  # more layers by name, (places,)


class Estimate(NamedTuple):
    """A parameter that was not sampled. What is unknown is NaN."""

    value: float
    sd: float = np.nan
    lower: float = np.nan  # 2.5%
    upper: float = np.nan  # 97.5%


class Predictor(ABC):
    """A fit made ready to predict. It is thread-safe, and can be pickled to reach a worker.

    Each call takes a few thousand places at most, and equal calls give equal results.
    """

    extras: tuple[str, ...] = ()  # the keys of Summary.extras
    coefficient_terms: tuple[str, ...] = ()
    self_check: Mapping[str, float] = {}  # how a fast path compared with exact conditioning
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def summarize(self, locations: Locations) -> Summary:
        """Summaries at each place, with no random numbers."""

    @abstractmethod
    def sample(self, locations: Locations, rng: np.random.Generator) -> Floats:
        """Draws from each place's own predictive distribution, (draws, outputs, places).

        For scoring. Classes and composition give probabilities, a posterior draw to each row.
        """

    def coefficients(self, coordinates: Floats) -> Floats:
        """Varying coefficients, fixed part included: (STATISTICS, coefficient_terms, places)."""
        return np.empty((len(STATISTICS), 0, len(coordinates)))


class Fit(ABC):
    """A fitted model. It knows arrays, not files."""

    outputs: tuple[str, ...]  # the responses, classes or taxa
    notes: tuple[str, ...] = ()  # choices made for the user, such as the process
    warnings: tuple[str, ...] = ()  # notes and warnings are saved and restored by the caller

    @classmethod
    def kind(cls, config: Any, numeric_response: bool) -> Kind:
        """How the response columns are to be read."""
        return "continuous"

    @classmethod
    @abstractmethod
    def fit(cls, config: Any, data: TrainingData, context: FitContext) -> Self: ...

    @abstractmethod
    def to_groups(self) -> dict[str, xr.Dataset]:
        """All that prediction needs, as netCDF groups. The caller adds ArviZ's `posterior`."""

    @classmethod
    @abstractmethod
    def from_groups(cls, config: Any, groups: Mapping[str, xr.Dataset]) -> Self:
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


class BayesianFit(Fit):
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
