"""Refit a model without each fold, and score what it predicts there."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standmap.arrays import Booleans, Floats
from standmap.assessment.compare import score_table
from standmap.assessment.distances import typical_distances
from standmap.assessment.folds import Folds, make_folds
from standmap.assessment.gross_errors import far_from_prediction
from standmap.assessment.held_out import HeldOut
from standmap.assessment.verdicts import judge_classes, judge_response
from standmap.cautions import Caution, Concern, Severity, of_kind
from standmap.config.families.base import ModelConfig
from standmap.config.validation import ValidationConfig
from standmap.design.response import read_response, with_kind_fixed
from standmap.design.training import usable_plots
from standmap.errors import StandmapError, list_some
from standmap.findings import (
    Assessment,
    Scores,
    Suspect,
)
from standmap.inference.context import FitContext
from standmap.models.family import Fit, fit_class
from standmap.models.model import fit_model, summary_table
from standmap.posterior.prediction import STATISTICS, Request
from standmap.progress import progress
from standmap.sample import Sample

MOST_REFITS = 2000
_MOST_FOLD_NOTES = 5
_SIDE_BY_SIDE_PLOTS = 3000


@dataclass(frozen=True)
class Validation:
    """One model's validation."""

    predictions: pd.DataFrame
    scores: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[Caution, ...]
    assessment: Assessment
    suspects: list[Suspect]


def validate_model(
    name: str,
    config: ModelConfig,
    sample: Sample,
    validation_config: ValidationConfig,
    request: Request,
    context: FitContext,
    knots: Floats | None = None,
    mapped: Floats | None = None,
) -> Validation:
    """Validate a model. Models that share `sample` and `context.seed` share their folds.

    `mapped` samples the places to be predicted, for `knndm`.
    """
    request = replace(request, target="plot")  # what is held out is a plot, whatever is mapped
    folds = make_folds(sample, validation_config, context.seed, mapped)
    config = with_kind_fixed(config, sample.table)
    response = read_response(config, sample.table)
    usable, _ = usable_plots(config, sample, response)
    in_folds = folds.index >= 0
    wanted = usable & in_folds
    if response.kind != "continuous":
        wanted &= np.nansum(response.values, axis=1) > 0
    if not wanted.any():
        raise StandmapError(
            f"No held-out plot has the response and every predictor of '{name}'. Hold out others."
        )

    held = HeldOut(response, int(wanted.sum()))
    run = _Run(config, sample, folds, usable, wanted, held, request, context, knots)
    messages = run.in_closed_form() or run.by_refitting()
    notes, warnings = [*folds.notes, *messages[0]], messages[1]
    scored = held.predicted.any(axis=0)
    if not scored.any():
        raise StandmapError(
            f"'{name}' could predict none of the held-out plots. They may lie off its lattice or "
            "grid, or have categories that no training plot has. Hold out others."
        )
    if (missed := wanted & ~scored).any():
        warnings.append(
            Caution(
                Concern.MISSING,
                f"{missed.sum():,} held-out plots could not be predicted, and are not scored: "
                f"{list_some(sample.table.index[missed])}. They have a category that no training "
                "plot has, or lie where this family does not predict.",
            )
        )

    if response.kind == "continuous":
        verdicts = [judge_response(held, k, in_folds, request) for k in range(len(held.outputs))]
    else:
        label = config.responses[0] if len(config.responses) == 1 else "composition"
        verdicts = [judge_classes(held, label, in_folds, request, context.rng("rule intervals"))]
    rows = [Scores.model_validate({"model": name, **verdict.row}) for verdict in verdicts]
    judged = {row.response: verdict for row, verdict in zip(rows, verdicts, strict=True)}
    assessment = Assessment(
        kind=response.kind,
        responses=list(config.responses),
        spatial=held.spatial,
        scheme=folds.description,
        blocked=bool(validation_config.blocks or validation_config.buffer),
        matched=validation_config.knndm,
        distances=typical_distances(sample.coordinates, folds, mapped),
        losses={label: verdict.losses for label, verdict in judged.items()},
        figures={label: verdict.figures for label, verdict in judged.items()},
    )
    return Validation(
        _prediction_table(held, sample, folds),
        score_table(rows),
        tuple(notes),
        (*warnings, *(warning for verdict in verdicts for warning in verdict.warnings)),
        assessment,
        _suspects(held, sample),
    )


@dataclass(frozen=True)
class _Outcome:
    """Of one fold: whether its model is spatial, and the warnings of its fit and its predictor."""

    spatial: bool | None
    fit: tuple[Caution, ...]
    predictor: tuple[Caution, ...]


@dataclass(frozen=True)
class _Run:
    """The two ways to fill `held`. Each returns its notes and warnings."""

    config: ModelConfig
    sample: Sample
    folds: Folds
    usable: Booleans
    wanted: Booleans
    held: HeldOut
    request: Request
    context: FitContext
    knots: Floats | None

    def in_closed_form(self) -> tuple[list[str], list[Caution]] | None:
        if (
            not self.folds.one_plot_each
            or fit_class(self.config).leave_one_out is Fit.leave_one_out
        ):
            return None
        context = self._context("all")
        model = fit_model(self.config, self.sample, context, self.knots)
        if (answer := model.fit.leave_one_out(self.request)) is None:
            return None
        self.held.spatial = model.spatial
        rows = np.flatnonzero(self.usable)
        self.held.take(model.outputs, answer[0].values, answer[1], rows, context.rng("score"))
        self.held.set_baseline(rows, self.usable)
        note = (
            "Leave-one-out predictions come in closed form from one fit. Components, selected "
            "predictors and covariance parameters are those of all the plots, which flatters a "
            "small sample slightly; a number of folds refits them."
        )
        return [note], []

    def by_refitting(self) -> tuple[list[str], list[Caution]]:
        numbers = np.unique(self.folds.index[self.wanted])
        if len(numbers) > MOST_REFITS:
            raise StandmapError(
                f"validation would fit this model {len(numbers):,} times, and the limit is "
                f"{MOST_REFITS:,}. Use folds: 10, with blocks if plots are clustered."
            )
        # Folds run side by side while memory allows, and share out the threads.
        small = len(self.sample) <= _SIDE_BY_SIDE_PLOTS and self.sample.grid is None
        at_once = min(self.context.threads, len(numbers)) if small else 1
        with progress(f"{self.context.label}: folds", len(numbers)) as advance:

            def refit(number: int) -> _Outcome:
                try:
                    outcome = self._fold(number, self.context.threads // at_once)
                except StandmapError as error:
                    label = self.folds.labels[number]
                    raise StandmapError(f"In validation fold {label}: {error}") from error
                advance(1)
                return outcome

            outcomes = replace(self.context, threads=at_once).map(refit, numbers.tolist())
        remarks: dict[str, list[str]] = {}
        unconverged, inexact = [], []
        for number, outcome in zip(numbers, outcomes, strict=True):
            label = self.folds.labels[number]
            self.held.spatial = self.held.spatial or outcome.spatial
            inexact += [each.within(f"In validation fold {label}") for each in outcome.predictor]
            if of_kind(outcome.fit, Concern.CONVERGENCE):
                unconverged.append(label)
            for caution in outcome.fit:
                if caution.kind != Concern.CONVERGENCE:
                    remarks.setdefault(caution.text, []).append(label)
        notes = [
            f"In validation fold {list_some(labels, 3)}: {text}"
            for text, labels in list(remarks.items())[:_MOST_FOLD_NOTES]
        ]
        warnings = inexact[:1]
        if unconverged:
            warnings.insert(
                0,
                Caution(
                    Concern.CONVERGENCE,
                    f"NOT CONVERGED in {len(unconverged)} of {len(numbers)} validation fits (fold "
                    f"{list_some(unconverged)}), so its scores are uncertain. Raise `samples`.",
                    severity=Severity.SERIOUS,
                ),
            )
        return notes, warnings

    def _fold(self, number: int, threads: int) -> _Outcome:
        context = replace(self._context(number + 1), threads=threads)
        training = self.usable & self.folds.training(number, self.sample.coordinates)
        model = fit_model(
            self.config, self.sample.take(training), context, self.knots, self.sample.coordinates
        )
        rows = np.flatnonzero(self.wanted & (self.folds.index == number))
        self.held.set_baseline(rows, training)
        plots = self.sample.take(rows)
        locations, located = model.locate(plots.coordinates, plots.table)
        if not located.any():
            return _Outcome(model.spatial, model.warnings, ())
        predictor = model.predictor_for(locations, replace(self.request, only_at_probe=True))
        self.held.predict(predictor, model.outputs, locations, rows[located], context)
        return _Outcome(model.spatial, model.warnings, tuple(predictor.warnings))

    def _context(self, fold: int | str) -> FitContext:
        folder = self.context.checkpoints
        return replace(
            self.context,
            reported=False,
            seed=int(self.context.rng("fold", fold).integers(2**31)),
            checkpoints=None if folder is None else folder / f"fold-{fold}",
            label=f"{self.context.label}, fold {fold}",
        )


def _suspects(held: HeldOut, sample: Sample) -> list[Suspect]:
    if held.kind != "continuous":
        return []
    ids, medians = sample.table.index.astype(str).tolist(), held.summary[STATISTICS.index("median")]
    each = zip(held.outputs, held.observed, medians, strict=True)
    return [suspect for response in each for suspect in far_from_prediction(ids, *response)]


def _prediction_table(held: HeldOut, sample: Sample, folds: Folds) -> pd.DataFrame:
    """For classes `observed` is 1 or 0, and for composition the taxon's share of the trees."""
    rows = np.flatnonzero(held.predicted.any(axis=0))
    observed = held.observed[:, rows]
    if held.kind != "continuous":
        observed = observed / observed.sum(axis=0)
    table = summary_table(sample.table.index[rows], held.outputs, held.summary[:, :, rows])
    labels = np.array(folds.labels, dtype=object)[folds.index[rows]]
    return table.assign(fold=np.repeat(labels, len(held.outputs)), observed=observed.T.ravel())
