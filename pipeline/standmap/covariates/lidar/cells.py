"""Metrics for the cells of a grid, block by block."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.covariates.lidar.heights import Heights
from standmap.covariates.lidar.metrics import metric_count, summarize
from standmap.covariates.lidar.points import TICKS_PER_METRE, Box
from standmap.covariates.lidar.sweep import POINTS_AT_ONCE, REGION, Region, refuse_too_large
from standmap.covariates.pixels.surface import extent, overlap, shifted
from standmap.grid import Grid, Window, metres_per_unit

_MOST_CELLS_A_SIDE = 512


class Cells:
    """A grid in ticks. A point on an edge belongs to the cell east or south of it."""

    def __init__(self, grid: Grid) -> None:
        self.shape = grid.shape
        scaled = np.array(grid.transform[:6]) * metres_per_unit(grid.crs) * TICKS_PER_METRE
        # Rounding error must not move an edge off the whole tick that it was meant to be on.
        self._transform = np.where(abs(scaled - np.rint(scaled)) < 1e-4, np.rint(scaled), scaled)
        self._side = int(
            np.clip(REGION * TICKS_PER_METRE // self.box(0, 0).span, 1, _MOST_CELLS_A_SIDE)
        )
        self.name = hashlib.sha256(
            repr((scaled.tolist(), self.shape, self._side)).encode()
        ).hexdigest()[:16]

    def under(self, x: np.ndarray, y: np.ndarray) -> tuple[Integers, Integers]:
        """The row and column under places in ticks; they may lie off the grid."""
        a, b, c, d, e, f = self._transform
        east, north = x - c, y - f
        if b == 0 and d == 0:
            rows, columns = north / e, east / a
        else:
            rows, columns = (a * north - d * east), (e * east - b * north)
            rows, columns = rows / (a * e - b * d), columns / (a * e - b * d)
        return np.floor(rows).astype(np.int64), np.floor(columns).astype(np.int64)

    def box(self, row: int, column: int, height: int = 1, width: int = 1) -> Box:
        a, b, c, d, e, f = self._transform
        rows, columns = np.meshgrid([row, row + height], [column, column + width])
        return Box.around(a * columns + b * rows + c, d * columns + e * rows + f)

    def regions(self, covered: Sequence[Box]) -> list[Region]:
        """The blocks that reach into any of these boxes, in rows that cross the shorter way."""
        blocks: set[tuple[int, int]] = set()
        for box in covered:
            rows, columns = self.under(*np.meshgrid(box[::2], box[1::2]))
            spans = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
            if window := overlap(spans, self.shape):
                blocks.update(self._blocks(window))
        across = -1 if self.shape[1] > self.shape[0] else 1
        regions = []
        for block in sorted(blocks, key=lambda block: block[::across]):
            window = self._window(*block)
            measure = partial(self._measure, window)
            regions.append(Region(self._name(*block), self._box_of(window), measure))
        return regions

    def read(
        self, load: Callable[[str], Floats | None], count: int, rows: slice, columns: slice
    ) -> Floats:
        """Assemble a window, (count, rows, columns), from measured blocks."""
        shape = extent((rows, columns))
        out = np.full((count, *shape), np.nan, np.float32)
        for block in self._blocks((rows, columns)):
            values = load(self._name(*block))
            window = shifted(self._window(*block), -rows.start, -columns.start)
            if values is not None and (inner := overlap(window, shape)):
                out[:, *inner] = values[:, *shifted(inner, -window[0].start, -window[1].start)]
        return out

    def _blocks(self, window: Window) -> Iterator[tuple[int, int]]:
        rows, columns = (
            range(s.start // self._side, (s.stop - 1) // self._side + 1) for s in window
        )
        return ((row, column) for row in rows for column in columns)

    def _name(self, row: int, column: int) -> str:
        return f"grid-{self.name}/{row}/{column}"

    def _window(self, row: int, column: int) -> Window:
        rows, columns = (
            slice(index * self._side, min((index + 1) * self._side, size))
            for index, size in zip((row, column), self.shape, strict=True)
        )
        return rows, columns

    def _box_of(self, window: Window) -> Box:
        return self.box(window[0].start, window[1].start, *extent(window))

    def _measure(self, window: Window, heights: Heights) -> Floats:
        box, (height, width) = self._box_of(window), extent(window)
        if height * width > 1 and heights.store.count(box) > POINTS_AT_ONCE:
            axis = int(width > height)
            start, stop = window[axis].start, window[axis].stop
            halves = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
            parts = [(window[0], half) if axis else (half, window[1]) for half in halves]
            return np.concatenate([self._measure(part, heights) for part in parts], axis=axis + 1)
        refuse_too_large(heights.store, box, "A cell of the grid", "Use a finer `grid.resolution`.")
        points, frame = heights.returns_in(box)
        if not len(points):
            return np.full((metric_count(heights.config), height, width), np.nan, np.float32)
        rows, columns = self.under(
            points[:, 0] + float(frame.west), points[:, 1] + float(frame.south)
        )
        rows -= window[0].start
        columns -= window[1].start
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        cells = (rows * width + columns)[inside]
        del rows, columns
        points = points.compress(inside, axis=0)
        values = summarize(cells, heights.of(points, frame), height * width, heights.config)
        return values.reshape(-1, height, width)
