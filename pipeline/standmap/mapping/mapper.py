"""A model's predictions over a window of the grid.

The predictor only ever sees the usable points of one tile, and tiles are tied to the grid. So a
pixel is the same for any chunk size, core count or scheduler, whatever the family does inside.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from standmap.arrays import Booleans, Floats, Integers
from standmap.design.data import Locations
from standmap.errors import StandmapError, list_some
from standmap.mapping.audit import Limits, Tally
from standmap.mapping.pooling import cell_means, pool
from standmap.mapping.rasters import Raster, map_rasters
from standmap.mapping.scene import Patch, Points, Scene
from standmap.models.model import Model
from standmap.posterior.prediction import STATISTICS, Predictor, Request, Summary

TILE = 64
_PROBE_TILES = 32
_PROBE_CELLS = 2048
_SEARCH = 8 * TILE
_CHUNK_BYTES = 128_000_000
_MEAN, _LOWER, _UPPER = (STATISTICS.index(name) for name in ("mean", "lower", "upper"))


def chunk_side(wanted: int, bands: int) -> int:
    """`wanted` rounded up to whole tiles, but small enough for `bands` rasters to fit in memory."""
    fitting = int((_CHUNK_BYTES / (4 * bands)) ** 0.5) // TILE
    return TILE * max(1, min(-(-wanted // TILE), fitting))


@dataclass(frozen=True)
class Mapper:
    """Turns a patch into every raster of a map. It is thread-safe and can be pickled."""

    model: Model
    predictor: Predictor
    scene: Scene
    request: Request
    rasters: tuple[Raster, ...]
    coefficients: bool
    blank: bool

    @classmethod
    def prepare(
        cls,
        model: Model,
        scene: Scene,
        request: Request,
        coefficients: bool = True,
        blank: bool = False,
    ) -> Self:
        """Check the model's fast path on a sample of this map. `blank` drops extrapolated cells."""
        predictor = model.fit.predictor(request, choose_probe(model, scene))
        terms = predictor.coefficient_terms if coefficients else ()
        if terms:  # so that any check of their own is made once, and its warnings are heard
            predictor.coefficients(scene.grid.centres(np.zeros(1, int), np.zeros(1, int)))
        rasters = map_rasters(model, predictor, request, terms)
        return cls(model, predictor, scene, request, rasters, bool(terms), blank)

    def chunk_side(self, wanted: int) -> int:
        """The side, in cells, of a chunk of about `wanted` points a side."""
        return chunk_side(wanted // self.scene.support.points, len(self.rasters))

    def without_reader(self) -> Self:
        """For patches that are handed to it, so that a task need not carry the whole inputs."""
        return replace(self, scene=replace(self.scene, read=_unread))

    def __call__(self, patch: Patch, top: int, left: int) -> tuple[Floats, Tally]:
        """float32 (rasters, rows, columns), for a patch whose corner is a tile's corner."""
        bands = np.full((len(self.rasters), *patch.mapped.shape), np.nan, dtype=np.float32)
        tally, limits = Tally.empty(len(self.model.outputs)), Limits.of(self.model)
        for points in _tiles(self.model, self.scene, patch, top, left):
            tally.count_unseen(points)
            if not len(points.rows):
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                summary = self.predictor.summarize(points.locations)
                outside = self.model.extrapolates(points.locations)
                places = points.locations.coordinates
                tally.add(Tally.of(places, summary.values[_MEAN], outside, limits))
                rows, columns, unlike = points.rows, points.columns, self._dissimilarity(points)
                if self.scene.support.points > 1:
                    rows, columns, summary, outside = self._by_cell(points, summary, outside)
                    places = self.scene.grid.centres(rows + top, columns + left)
                cells = rows * bands.shape[2] + columns
                found = self._bands(places, summary, unlike, outside)
                for band, values in zip(bands.reshape(len(bands), -1), found, strict=True):
                    band[cells] = values
        return bands, tally

    def _cells(self, points: Points) -> tuple[Integers, Integers, Booleans]:
        """Each point's cell, and whether it is that cell's first."""
        rows, columns = (index // self.scene.support.points for index in points[:2])
        return rows, columns, np.append(True, (np.diff(rows) != 0) | (np.diff(columns) != 0))

    def _dissimilarity(self, points: Points) -> list[Floats | Booleans]:
        """Each cell's mean, and whether it is in the area of applicability; nothing without one."""
        if (domain := self.model.applicability) is None:
            return []
        unlike = domain.dissimilarity(points.locations.predictors)
        if self.scene.support.points > 1:
            unlike = cell_means(unlike, np.flatnonzero(self._cells(points)[2]))
        return [unlike, unlike <= domain.threshold]

    def _by_cell(
        self, points: Points, summary: Summary, outside: Booleans
    ) -> tuple[Integers, Integers, Summary, Booleans]:
        """A cell is extrapolated if half its points are, or if those carry half its mean."""
        rows, columns, first = self._cells(points)
        starts, cells = np.flatnonzero(first), np.cumsum(first) - 1
        sizes = np.abs(summary.values[_MEAN])
        heavy = cell_means(sizes * outside, starts) > cell_means(sizes, starts) / 2
        flagged = cell_means(outside * 1.0, starts) >= 0.5
        if self.model.kind == "continuous":
            flagged |= heavy.any(axis=0)
        kept = ~outside | flagged[cells] if self.blank else np.ones(len(cells), bool)
        extras = {name: layer[kept] for name, layer in summary.extras.items()}
        begins = np.flatnonzero(np.diff(cells[kept], prepend=-1))
        pooled = pool(Summary(summary.values[..., kept], extras), begins, self.request)
        return rows[starts], columns[starts], pooled, flagged

    def _bands(
        self, centres: Floats, summary: Summary, unlike: list[Floats | Booleans], outside: Booleans
    ) -> Floats:
        values = np.concatenate([summary.values, [summary.values[_UPPER] - summary.values[_LOWER]]])
        extras = [summary.extras[name] + (name == "class") for name in self.predictor.extras]
        predictions = np.vstack([*values.swapaxes(0, 1), *extras])
        if self.blank:
            predictions[:, outside] = np.nan
        surfaces = []
        if self.coefficients:
            for term in self.predictor.coefficients(centres).swapaxes(0, 1):
                lower, upper = term[_LOWER], term[_UPPER]
                surfaces += [term[_MEAN], upper - lower, lower, upper, (lower > 0) | (upper < 0)]
        return np.vstack([predictions, *surfaces, *unlike, outside])


def _unread(rows: slice, columns: slice) -> Patch:
    raise TypeError("this mapper is given its patches")


def choose_probe(model: Model, scene: Scene) -> Locations:
    """Usable points scattered over the whole map; the same ones on every run."""
    down, across = (-(-side // TILE) for side in scene.grid.shape)
    # The lowest values of this dither pattern (Roberts' R2 sequence) lie evenly in any region.
    ranks = (0.5 + 0.7548776662 * np.arange(down)[:, None] + 0.5698402910 * np.arange(across)) % 1
    barren = np.zeros((down, across), dtype=bool)
    found: list[Locations] = []
    filled, points_a_tile = 0, TILE * scene.support.points
    for number in np.argsort(ranks, axis=None, kind="stable"):
        if barren.flat[number]:
            continue
        top, left = (TILE * index for index in divmod(int(number), across))
        tiles = [points.locations for points in _square(model, scene, top, left, TILE)]
        found += tiles
        filled += bool(tiles)
        if filled == _PROBE_TILES:
            break
        if not tiles:
            # Rule out its neighbours in one read, so that a nearly empty map is read only once.
            top, left = top - top % _SEARCH, left - left % _SEARCH
            block = barren[top // TILE :, left // TILE :][: _SEARCH // TILE, : _SEARCH // TILE]
            block[:] = True
            for points in _square(model, scene, top, left, _SEARCH):
                block[points.rows[0] // points_a_tile, points.columns[0] // points_a_tile] = False
    if not found:
        needs = f" with a value in every layer ({list_some(model.layers)})" if model.layers else ""
        raise StandmapError(
            f"The grid has no cell to map: none is inside the boundary and the mask{needs}. "
            "Check that the grid, boundary, mask and covariates cover the same ground."
        )
    cells = Locations(*(np.concatenate(part) for part in zip(*found, strict=True)))
    chosen = np.random.default_rng(0).permutation(len(cells.coordinates))[:_PROBE_CELLS]
    return cells.take(np.sort(chosen))


def _square(model: Model, scene: Scene, top: int, left: int, side: int) -> Iterator[Points]:
    height, width = scene.grid.shape
    patch = scene.read(slice(top, min(top + side, height)), slice(left, min(left + side, width)))
    return (points for points in _tiles(model, scene, patch, top, left) if len(points.rows))


def _tiles(model: Model, scene: Scene, patch: Patch, top: int, left: int) -> Iterator[Points]:
    """The points of each tile with mapped cells. Split cells are taken a few at a time."""
    n = scene.support.points
    for down, across in _spans(patch.mapped.shape, max(TILE // n, 1)):
        if patch.mapped[down, across].any():
            corner = top + down.start, left + across.start
            points = scene.points(model, patch.cut(down, across), *corner, by_cell=True)
            yield points._replace(
                rows=points.rows + n * down.start, columns=points.columns + n * across.start
            )


def _spans(shape: tuple[int, ...], side: int) -> Iterator[tuple[slice, slice]]:
    """Squares of up to `side` cells that cross no tile's edge."""
    rows, columns = (
        [
            slice(start, min(start + side, tile + TILE, length))
            for tile in range(0, length, TILE)
            for start in range(tile, min(tile + TILE, length), side)
        ]
        for length in shape
    )
    return ((down, across) for down in rows for across in columns)
