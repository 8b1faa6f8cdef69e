"""What a model is applied to: a grid, its inputs, and the points in its cells to predict at."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from standmap.arrays import Booleans, Floats, Integers
from standmap.cautions import Caution, Concern, Severity
from standmap.design.data import Locations
from standmap.grid import Grid, split_window
from standmap.mapping.ground import cell_hectares
from standmap.models.family import BayesianFit
from standmap.models.model import Model
from standmap.spatial.correlation import effective_range
from standmap.support import Grain, PlotSize, Support, choose_support, times_into


class Patch(NamedTuple):
    """The inputs over a window of cells.

    `mapped` is (rows, columns). A layer has a value for each cell, or for each of its parts, and
    so a whole multiple of that shape. So has `inside`, the boundary and mask within split cells.
    """

    mapped: Booleans
    layers: Mapping[str, Floats]
    inside: Booleans | None = None

    def cut(self, rows: slice, columns: slice) -> "Patch":
        """The inputs of some of its cells."""

        def part(array: np.ndarray) -> np.ndarray:
            return array[split_window(rows, columns, len(array) // len(self.mapped))]

        layers = {name: part(layer) for name, layer in self.layers.items()}
        return Patch(part(self.mapped), layers, None if self.inside is None else part(self.inside))


class Reader(Protocol):
    def __call__(self, rows: slice, columns: slice) -> Patch: ...


class Points(NamedTuple):
    """The points of a patch that have every predictor, cell by cell.

    `unseen` counts those that were dropped for a class that no plot had, by layer and code.
    """

    rows: Integers  # of the lattice, within the patch
    columns: Integers
    locations: Locations
    unseen: Mapping[tuple[str, float], int]


@dataclass(frozen=True)
class Scene:
    """It is thread-safe and can be pickled, if `read` is and can."""

    grid: Grid
    read: Reader
    support: Support = field(default_factory=Support)

    @cached_property
    def lattice(self) -> Grid:
        """The grid whose centres are the points."""
        return self.grid.split(self.support.points)

    @property
    def plots_across(self) -> int:
        """The plots that would fit between neighbouring points, and that each stands for."""
        return times_into(self.lattice.resolution, self.support.plot_side)

    @property
    def coarse(self) -> bool:
        """Whether a cell holds several plots."""
        return self.support.points * self.plots_across > 1

    @cached_property
    def point_hectares(self) -> float:
        """The ground around a typical point."""
        middle = (slice(side // 2, side // 2 + 1) for side in self.lattice.shape)
        return float(cell_hectares(self.lattice.window(*middle))[0, 0])

    def points(self, model: Model, patch: Patch, top: int, left: int, by_cell: bool) -> Points:
        """Of a patch whose first cell is (top, left).

        Maps go `by_cell`, and take only mapped cells. Totals follow the boundary within cells.
        """
        n, (height, width) = self.support.points, patch.mapped.shape
        wanted = np.broadcast_to(patch.mapped[..., None, None], (height, width, n, n))
        if patch.inside is not None:
            inside = patch.inside.reshape(height, n, width, n).swapaxes(1, 2)
            missed = ~inside.any(axis=(2, 3), keepdims=True)
            wanted = wanted & (inside | missed) if by_cell else inside
        rows, columns = _points_by_cell(height, width, n)
        if not wanted.all():
            rows, columns = rows[wanted.ravel()], columns[wanted.ravel()]
        values = {name: np.empty(0) for name in model.layers}
        for name, layer in patch.layers.items():
            parts = len(layer) // height
            down, across = (
                index if parts == n else (2 * index + 1) * parts // (2 * n)
                for index in (rows, columns)
            )
            values[name] = layer.take(down * layer.shape[1] + across)
        centres = self.lattice.centres(rows + n * top, columns + n * left)
        locations, usable = model.locate(centres, values)
        return Points(rows[usable], columns[usable], locations, _unseen(model, values, ~usable))


@lru_cache(maxsize=8)
def _points_by_cell(height: int, width: int, n: int) -> tuple[Integers, Integers]:
    """The rows and columns of a patch's points, n by n in each cell. They are shared: read only."""
    cell_rows, cell_columns, down, across = np.indices((height, width, n, n)).reshape(4, -1)
    return n * cell_rows + down, n * cell_columns + across


def _unseen(
    model: Model, values: Mapping[str, Floats], dropped: Booleans
) -> dict[tuple[str, float], int]:
    found: dict[tuple[str, float], int] = {}
    for name, levels in model.design.levels.items() if dropped.any() else ():
        codes = values[name][dropped]
        new = np.unique(codes[np.isfinite(codes) & ~np.isin(codes, levels)], return_counts=True)
        found |= {(name, float(code)): int(count) for code, count in zip(*new, strict=True)}
    return found


def support_of(model: Model, grid: Grid, plot: PlotSize, grains: Sequence[Grain]) -> Support:
    """Where a model predicts on a grid, given the grains of its covariates."""
    if model.kind == "composition":  # it is a model of the cells themselves
        return Support(grid.resolution, assumed=False)
    fields = model.fit.fields() if isinstance(model.fit, BayesianFit) else ()
    ranges = [np.median(effective_range(f.correlation, f.decay, f.smoothness)) for f in fields]
    reach = float(min(ranges)) if ranges else None
    return choose_support(grid.resolution, grid.size, plot, grains, reach)


def coarse_covariates(scene: Scene, plot: PlotSize, grains: Sequence[Grain]) -> list[Caution]:
    """A warning if cells are wider than plots, and the covariates cannot follow the plots."""
    cell, side = scene.grid.resolution, scene.support.plot_side
    if times_into(cell, side) == 1:
        return []
    if not plot.outlined and any(grain.needs_area for grain in grains):
        text = (
            f"Cells are {cell:,.0f} m wide, and with no `radius` each plot takes the height "
            "metrics of its whole cell. The fit and its totals then change with "
            "grid.resolution. Set plots.radius."
        )
        return [Caution(Concern.SETTINGS, text, "plots.radius")]
    if not grains or (finest := min(grain.finest for grain in grains)) < 2 * side:
        return []
    about = "taken as" if scene.support.assumed else "about"
    text = (
        f"Cells are {cell:,.0f} m wide and plots are {about} "
        f"{side:,.0f} m, but the covariates are coarser than plots: the finest has pixels "
        f"of {finest:,.0f} m. What varies within a pixel is left to the spatial field and the "
        "scatter, so small areas are estimated less well, and means are biased if the model was "
        "fitted to finer pixels. Use covariates near the plot's size if there are any."
    )
    return [Caution(Concern.TOTALS, text, "covariates", Severity.MINOR)]


def describe_support(scene: Scene) -> list[str]:
    """A note on what coarse cells hold."""
    points, cell = scene.support.points, scene.grid.resolution
    if points == 1:
        return []
    how = "an evenly spaced sample of its parts" if scene.support.unread_share else "its parts"
    return [
        f"Each {cell:,.0f} m cell has the mean of plots predicted at {points} by {points} points, "
        f"{how}. Its interval is for one plot placed anywhere in it."
    ]
