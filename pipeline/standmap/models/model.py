"""A fit of any family together with its design: what validation, maps and the API work with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS
from scipy.spatial import KDTree

from standmap.arrays import Booleans, Floats, Integers
from standmap.cautions import Caution, Concern, of_kind
from standmap.config.families.base import Kind, ModelConfig
from standmap.config.families.composition import CompositionConfig
from standmap.design.applicability import Applicability
from standmap.design.columns import Reading
from standmap.design.data import Locations
from standmap.design.matrix import Design
from standmap.design.training import prepare_training
from standmap.inference.context import FitContext
from standmap.inference.parameters import (
    convergence_notes,
    convergence_warning,
    summarize_parameters,
)
from standmap.models.bayesian.auto import describe_choice
from standmap.models.family import BayesianFit, Fit, fit_class
from standmap.posterior.prediction import STATISTICS, Predictor, Request
from standmap.sample import Layer, Sample
from standmap.support import PlotSize

_BATCH = 2048
_PROBES = 512
_SPATIAL_BASELINES = {
    "linear": False,
    "kriging": True,
    "lattice": True,
    "lattice_zero_inflated": True,
}


@dataclass(frozen=True)
class Model:
    """A fitted model. `left_out` gives, by id, why a plot took no part."""

    config: ModelConfig
    fit: Fit
    design: Design
    kind: Kind
    crs: CRS | None
    plot_count: int
    varying: tuple[str, ...]
    seed: int
    parameters: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[Caution, ...] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)
    applicability: Applicability | None = None  # older fits lack it, as do validation's
    observed: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # each output's range
    plot_size: PlotSize | None = None
    meanings: tuple[Layer, ...] = ()  # of the layers that it needs; older fits lack them

    @property
    def outputs(self) -> tuple[str, ...]:
        """The responses, classes or taxa."""
        return tuple(self.fit.outputs)

    @property
    def layers(self) -> tuple[str, ...]:
        """The layers and plot columns that prediction needs."""
        return self.design.columns

    @property
    def plot_columns(self) -> dict[str, Reading]:
        """The predictors that have no raster, and how to read each at other places."""
        return {
            name: "labels" if self.design.holds_labels(name) else "numbers"
            for name in self.design.plot_columns
        }

    @property
    def mappable(self) -> bool:
        return not self.design.plot_columns

    @property
    def spatial(self) -> bool | None:
        """Whether nearby places share errors. None for imputation, which does not model them."""
        if isinstance(self.config, CompositionConfig):
            return self.config.spatial != "independent"
        if self.varying or isinstance(self.fit, BayesianFit) or hasattr(self.config, "varying"):
            return bool(self.varying)
        return _SPATIAL_BASELINES.get(self.config.family)

    @property
    def converged(self) -> bool:
        return not of_kind(self.warnings, Concern.CONVERGENCE)

    def locate(self, coordinates: Floats, columns: Mapping[str, Any]) -> tuple[Locations, Booleans]:
        """The usable places ready to predict at, and which they are. Columns are (places,)."""
        return self.design.locate(coordinates, columns)

    def extrapolates(self, locations: Locations) -> Booleans:
        """Where a predictor lies outside its range over the plots."""
        return self.design.extrapolates(locations)

    def parameter_table(self) -> pd.DataFrame:
        """parameter, mean, sd, q025, q50, q975, ess, rhat."""
        return self.parameters.copy()

    def predictor_for(self, locations: Locations, request: Request) -> Predictor:
        """A predictor whose fast path has been checked on a sample of `locations`."""
        count = len(locations.coordinates)
        rows = np.random.default_rng(0).choice(count, min(count, _PROBES), replace=False)
        return self.fit.predictor(request, locations.take(np.sort(rows)))

    def predict_sample(self, sample: Sample, request: Request) -> pd.DataFrame:
        """id, response, mean, sd, median, lower, upper; blank where a place lacks a predictor."""
        locations, usable = self.locate(sample.coordinates, sample.table)
        values = np.full((len(STATISTICS), len(self.outputs), len(sample)), np.nan)
        if usable.any():
            predictor = self.predictor_for(locations, request)
            rows = np.flatnonzero(usable)
            for batch in nearby_batches(locations.coordinates):
                values[:, :, rows[batch]] = predictor.summarize(locations.take(batch)).values
        return summary_table(sample.table.index, self.outputs, values)


def fit_model(
    config: ModelConfig,
    sample: Sample,
    context: FitContext,
    knots: Floats | None = None,
    all_coordinates: Floats | None = None,
) -> Model:
    """Fit a model to the plots of `sample` that have its response and predictors."""
    config, reason, doubts = fit_class(config).settle(config, sample)
    training = prepare_training(config, sample, knots, all_coordinates)
    fit = fit_class(config).fit(config, training.data, context)
    drawn = fit.parameters()
    parameters = summarize_parameters(drawn)
    read = context.reported or not fit.judges_its_predictions
    warning = convergence_warning(parameters) if read else None
    return Model(
        config=config,
        fit=fit,
        design=training.design,
        kind=training.kind,
        crs=sample.crs,
        plot_count=len(training.data.ids),
        varying=training.data.varying,
        seed=context.seed,
        parameters=parameters,
        notes=(
            *([describe_choice(config, fit.chosen, reason)] if reason else []),
            *training.notes,
            *fit.notes,
            *(convergence_notes(drawn, parameters) if context.reported else ()),
        ),
        warnings=(*([warning] if warning else []), *doubts, *training.warnings, *fit.warnings),
        left_out=training.left_out,
        observed={
            output: (float(np.nanmin(values)), float(np.nanmax(values)))
            for output, values in zip(training.data.outputs, training.data.response.T, strict=True)
        },
        plot_size=sample.plot_size,
        meanings=tuple(layer for layer in sample.layers if layer.name in training.design.columns),
    )


def nearby_batches(coordinates: Floats, size: int = _BATCH) -> list[Integers]:
    """Rows in batches of places that lie together, and so share their nearest plots."""
    order = KDTree(coordinates, leafsize=32).indices
    return [order[start : start + size] for start in range(0, len(order), size)]


def summary_table(ids: pd.Index, outputs: tuple[str, ...], values: Floats) -> pd.DataFrame:
    """A row for each place and output, from (STATISTICS, outputs, places)."""
    return pd.DataFrame(
        {
            "id": np.repeat(np.asarray(ids, dtype=object), len(outputs)),
            "response": np.tile(np.array(outputs, dtype=object), len(ids)),
            **{name: layer.T.ravel() for name, layer in zip(STATISTICS, values, strict=True)},
        }
    )
