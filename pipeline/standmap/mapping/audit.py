"""Checks on a map's means that need no polygons: what they rest on, and whether they can be so."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from standmap.arrays import Booleans, Floats
from standmap.cautions import Caution, Concern, Severity
from standmap.errors import list_some
from standmap.grid import metres_per_unit
from standmap.mapping import units
from standmap.mapping.scene import Points, Scene
from standmap.models.model import Model

# Shares of a total. With n plots, about 2 / n of any site is outside each predictor's range, so
# it is normal for a little to come from there, but not for it to exceed every plot.
_BEYOND_THE_PLOTS, _FAR_BEYOND, _MUCH, _OUT_OF_PROPORTION = 0.02, 0.1, 1 / 3, 3
_SOME_CELLS, _MANY_CELLS = 0.001, 0.01


class Limits(NamedTuple):
    """For each output: what it cannot pass, and its largest size at any plot."""

    lowest: Floats
    highest: Floats
    largest_seen: Floats

    @classmethod
    def of(cls, model: Model) -> Self:
        """Without `bounds`, a response that no plot has below zero is taken never to be."""
        if model.kind != "continuous":
            return cls(*np.outer([0, 1, 1], np.ones(len(model.outputs))))
        rows, bounds = [], getattr(model.config, "bounds", None) or (None, None)
        for output in model.outputs:
            least, most = model.observed.get(output, (-np.inf, np.inf))
            ceiling = units.ceiling(model.config.units_of(output))
            highest = ceiling if ceiling is not None and most <= ceiling else np.inf
            guesses = 0 if least >= 0 else -np.inf, highest
            ends = [
                guess if end is None else end for end, guess in zip(bounds, guesses, strict=True)
            ]
            rows.append((*ends, max(-least, most)))
        return cls(*np.array(rows, float).T)

    def breaches(self, means: Floats) -> tuple[Floats, Floats]:
        """How far means, (outputs, places), are too low and too high; positive beyond rounding."""
        rounding = 1e-5 * np.abs(means)
        return self.lowest[:, None] - means - rounding, means - self.highest[:, None] - rounding

    def excess(self, means: Floats) -> Floats:
        """How far each of the means, (outputs, places), is larger than any plot."""
        return np.maximum(np.abs(means) - self.largest_seen[:, None], 0)


@dataclass
class Tally:
    """Counts of points and sums of their means. Arrays have a row for each output."""

    points: int
    outside: int  # extrapolated points
    unseen: Counter[tuple[str, float]]
    size: Floats  # the sum of |mean|
    size_outside: Floats
    excess_outside: Floats
    peak: Floats  # the largest |mean| at an extrapolated point, then its x and y
    impossible: Floats  # the points below what is possible, and above
    extremes: Floats  # the largest of minus the mean, and of the mean

    @classmethod
    def empty(cls, outputs: int) -> Self:
        size, outside, excess = np.zeros((3, outputs))
        peak, impossible = np.zeros((outputs, 3)), np.zeros((outputs, 2))
        return cls(0, 0, Counter(), size, outside, excess, peak, impossible, impossible - np.inf)

    @classmethod
    def of(cls, coordinates: Floats, means: Floats, outside: Booleans, limits: Limits) -> Self:
        """Of places in metres and their means, (outputs, places)."""
        if not (finite := np.isfinite(means).all(axis=0)).any():
            return cls.empty(len(means))
        if not finite.all():
            coordinates, means, outside = coordinates[finite], means[:, finite], outside[finite]
        means = np.asarray(means, float)
        sizes = np.abs(means) * outside
        below, above = (breach > 0 for breach in limits.breaches(means))
        return cls(
            len(outside),
            int(outside.sum()),
            Counter(),
            np.abs(means).sum(axis=1),
            sizes.sum(axis=1),
            limits.excess(means) @ outside,
            np.column_stack([sizes.max(axis=1), coordinates[sizes.argmax(axis=1)]]),
            np.column_stack([below.sum(axis=1), above.sum(axis=1)]).astype(float),
            np.column_stack([-means.min(axis=1), means.max(axis=1)]),
        )

    def count_unseen(self, points: Points) -> None:
        self.unseen.update(points.unseen)

    def add(self, other: "Tally") -> None:
        self.points += other.points
        self.outside += other.outside
        self.unseen.update(other.unseen)
        self.size += other.size
        self.size_outside += other.size_outside
        self.excess_outside += other.excess_outside
        self.peak = np.where(other.peak[:, :1] > self.peak[:, :1], other.peak, self.peak)
        self.impossible += other.impossible
        self.extremes = np.maximum(self.extremes, other.extremes)


def audit(model: Model, scene: Scene, tally: Tally, blank: bool) -> list[Caution]:
    """Warnings about holes, extrapolation and impossible values. `blank` is as configured."""
    cautions = _holes(scene, tally)
    if model.kind == "continuous" and tally.points:
        limits = Limits.of(model)
        for index, output in enumerate(model.outputs):
            cautions += _extrapolation(output, index, scene, tally, limits, blank)
            cautions += _impossible(output, index, scene, tally, limits)
    return cautions


def amount(value: float) -> str:
    """Three figures, and no exponent for sizes that a forest has."""
    value = float(f"{value:.3g}")
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def share(value: float) -> str:
    return f"{value:.0%}" if 0.095 <= value < 0.99 else f"{100 * value:.{2 + (value > 0.5)}g}%"


def _holes(scene: Scene, tally: Tally) -> list[Caution]:
    cautions, everything = [], tally.points + tally.unseen.total()
    for layer in sorted({layer for layer, _ in tally.unseen}):
        codes = [(code, n) for (name, code), n in tally.unseen.most_common() if name == layer]
        lost = sum(count for _, count in codes) / everything
        named = (f"class {code:g} ({amount(n * scene.point_hectares)} ha)" for code, n in codes)
        text = (
            f"No plot is in {list_some(named)} of '{layer}', so {share(lost)} of the site has no "
            "prediction, and is a hole in the map and in every total. Merge such a class with a "
            "like one, add plots in it, or leave it out with grid.mask."
        )
        severity = Severity.MODERATE if lost >= _MANY_CELLS else Severity.MINOR
        cautions.append(Caution(Concern.MISSING, text, layer, severity))
    return cautions


def _extrapolation(
    output: str, index: int, scene: Scene, tally: Tally, limits: Limits, blank: bool
) -> list[Caution]:
    size, area = tally.size[index] or 1.0, tally.outside / tally.points
    carried, beyond = tally.size_outside[index] / size, tally.excess_outside[index] / size
    lopsided = carried > max(_OUT_OF_PROPORTION * area, _FAR_BEYOND)
    if beyond < _BEYOND_THE_PLOTS and carried < _MUCH and not lopsided:
        return []
    peak, x, y = tally.peak[index] / [1, *[metres_per_unit(scene.grid.crs)] * 2]
    seen = limits.largest_seen[index]
    text = (
        f"{share(carried)} of the site's total of '{output}' comes from extrapolated cells, where "
        "a predictor lies outside its range at the plots. They "
        f"cover {amount(tally.outside * scene.point_hectares)} ha ({share(area)} of the site). The "
        f"largest mean there is {amount(peak)}, at x {x:.0f}, y {y:.0f}"
        + (f"; the largest plot has {amount(seen)}. " if np.isfinite(seen) else ". ")
        + "They are blank in the map, but totals include them. " * blank
        + "Check the covariates there, and leave out faulty cells with grid.mask."
    )
    severity = Severity.SERIOUS if beyond > _FAR_BEYOND else Severity.MODERATE
    return [Caution(Concern.EXTRAPOLATION, text, output, severity)]


def _impossible(
    output: str, index: int, scene: Scene, tally: Tally, limits: Limits
) -> list[Caution]:
    highest, (deepest, tallest) = limits.highest[index], tally.extremes[index]
    faults = (
        ("negative", f"down to {amount(-deepest)}", "transform: sqrt, or family: hurdle"),
        (f"above {highest:g}", f"up to {amount(tallest)}", f"bounds: [0, {highest:g}]"),
    )
    return [
        Caution(
            Concern.MODEL,
            f"The mean of '{output}' is {fault} in {share(count / tally.points)} of the mapped "
            f"area ({amount(count * scene.point_hectares)} ha, {extreme}), though no plot is. If "
            f"it cannot be, use {cure}.",
            output,
            Severity.MODERATE if count >= _MANY_CELLS * tally.points else Severity.MINOR,
        )
        for count, (fault, extreme, cure) in zip(tally.impossible[index], faults, strict=True)
        if count >= _SOME_CELLS * tally.points
    ]
