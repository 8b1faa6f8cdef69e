"""Finding the rectangular lattice under plots that have holes, a rotation and position errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from standmap.arrays import Booleans, Floats, Integers
from standmap.errors import StandmapError, list_some
from standmap.grid import Grid

# How far a place may lie from its node along each axis, in spacings: five standard deviations of
# the plots' position errors, kept between these two.
TOLERANCE, _MOST_TOLERANCE = 0.35, 0.45
_MOSTLY = 0.85  # with fewer of the plots than this at nodes, it is no lattice
_FEWEST_NODES = 6
_MOST_SHEAR = np.sin(np.radians(10))
_MOST_ASPECT = 25
_ANCHORS = 200
_OTHERS = "family: kriging, gaussian or hurdle, which take plots anywhere"


@dataclass(frozen=True)
class Lattice:
    """Node (row, column) lies at `origin + (row, column) @ steps`, in metres.

    Columns run along the axis nearer to east, and rows along the other, southwards.
    """

    origin: Floats  # (2,)
    steps: Floats  # (2, 2)
    tolerance: float = TOLERANCE

    @property
    def spacing(self) -> Floats:
        """Metres from one row to the next, and from one column to the next."""
        return np.linalg.norm(self.steps, axis=1)

    def locate(self, coordinates: Floats) -> tuple[Integers, Booleans]:
        """Each place's nearest node, (places, 2), and whether it is near enough to be at it."""
        position = self.position(coordinates)
        nodes = np.rint(position)
        return nodes.astype(np.int64), np.abs(position - nodes).max(axis=1) <= self.tolerance

    def position(self, coordinates: Floats) -> Floats:
        return (coordinates - self.origin) @ np.linalg.inv(self.steps)

    def grid(self, shape: tuple[int, int]) -> Grid:
        """Cells centred on the first rows and columns of nodes."""
        (row_x, row_y), (column_x, column_y) = self.steps.tolist()
        x, y = (self.origin - self.steps.sum(axis=0) / 2).tolist()
        return Grid(shape, Affine(column_x, row_x, x, column_y, row_y, y), None)

    def describe(self) -> str:
        angle = round(float(np.degrees(np.arctan2(self.steps[1, 1], self.steps[1, 0]))), 1)
        turn = f", turned {angle:g} degrees anticlockwise" if angle else ""
        return f"a lattice of {self.spacing[1]:.5g} m by {self.spacing[0]:.5g} m{turn}"


class NodeIndex:
    """Finds nodes among a set of distinct ones, in memory that does not grow with the holes."""

    def __init__(self, nodes: Integers) -> None:
        keys = self._keys(nodes)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    @staticmethod
    def _keys(nodes: Integers) -> Integers:
        return nodes[..., 0].astype(np.int64) * 2**32 + nodes[..., 1]

    def find(self, nodes: Integers) -> Integers:
        """The place in the set of each (row, column) on the last axis; -1 for a hole."""
        keys = self._keys(nodes)
        slots = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[slots] == keys, self._order[slots], -1)


def detect_lattice(coordinates: Floats, name: Callable[[Floats], str] | None = None) -> Lattice:
    """The lattice that has every place at a node, with row 0 and column 0 the first in use.

    Guesses at the two steps come from the commonest offsets between near plots. Each guess is
    refined by least squares outwards from the middle. `name` names a place in a message.
    """
    places = np.unique(coordinates, axis=0)
    if len(places) < _FEWEST_NODES:
        raise StandmapError(
            f"A lattice needs plots at {_FEWEST_NODES} or more places, and these are at "
            f"{len(places)}. Add plots, or use family: linear."
        )
    nearly: tuple[Lattice, Floats] | None = None
    for steps in _guess_steps(places):
        lattice = _refine(places, steps)
        if lattice.locate(places)[1].mean() < _MOSTLY:
            # Where cruise lines change direction, the usual step across them skips nodes.
            lattice = _refine(places, np.array([[-steps[1, 1], steps[1, 0]], steps[1]]))
        close = places[lattice.locate(places)[1]]
        if len(close) < _MOSTLY * len(places) or not _is_credible(lattice, close):
            continue
        error = np.std(lattice.position(close) - lattice.locate(close)[0], axis=0).max()
        lattice = replace(lattice, tolerance=float(np.clip(5 * error, TOLERANCE, _MOST_TOLERANCE)))
        at_node = lattice.locate(places)[1]
        if at_node.all():
            if _is_credible(lattice, places):
                return _tidy(lattice, places)
        elif nearly is None or (~at_node).sum() < len(nearly[1]):
            nearly = _tidy(lattice, places[at_node]), places[~at_node]
    if nearly is None:
        raise StandmapError(f"The plots are not on a rectangular lattice. Use {_OTHERS}.")
    lattice, strays = nearly
    names = [name(x) if name else f"({x[0]:.10g}, {x[1]:.10g})" for x in strays]
    raise StandmapError(
        f"The plots are not all on a lattice. Most are on {lattice.describe()}, but these lie more "
        f"than {lattice.tolerance:.0%} of the spacing from a node: {list_some(names)}. Correct or "
        f"remove them, or use {_OTHERS}."
    )


def _guess_steps(places: Floats) -> Iterator[Floats]:
    """Pairs of steps, shortest first: plots remeasured near one node make the first too short."""
    anchors = places[np.random.default_rng(0).permutation(len(places))[:_ANCHORS]]
    distances, found = KDTree(places).query(anchors, min(len(places), 65))
    offsets = (places[found[:, 1:]] - anchors[:, None]).reshape(-1, 2)
    lengths = distances[:, 1:].ravel()
    scales = [np.quantile(distances[:, 1], 0.1), *np.median(distances[:, 1:41], axis=0)]
    tried = 0.0
    for scale in scales:
        if scale < 1.1 * tried:
            continue
        tried = scale
        ring = offsets[(lengths > 0.75 * scale) & (lengths < 1.3 * scale)][:1000]
        if len(ring):
            first = _commonest(ring, offsets, 0.3 * scale)
            yield np.array([_step_across(first, places, anchors), first])


def _commonest(candidates: Floats, offsets: Floats, radius: float) -> Floats:
    """The densest of the candidates, moved to the middle of the offsets around it, up to sign."""
    offsets = np.vstack([offsets, -offsets])
    crowd = (cdist(candidates, np.vstack([candidates, -candidates])) < radius).sum(axis=1)
    centre = candidates[np.argmax(crowd)]
    for _ in range(10):
        centre = offsets[np.linalg.norm(offsets - centre, axis=1) < radius].mean(axis=0)
    return centre


def _step_across(first: Floats, places: Floats, anchors: Floats) -> Floats:
    """The usual offset to the nearest plot on another line; a square's, if there is one line."""
    frame = np.array([first, [-first[1], first[0]]])
    along, across = (places @ np.linalg.inv(frame)).T
    nearest = []
    for own_along, own_across in anchors @ np.linalg.inv(frame):
        strip = np.flatnonzero(np.abs(along - own_along) < 0.6)
        gaps = np.column_stack([along[strip] - own_along, across[strip] - own_across])
        for side in (gaps, -gaps):
            beyond = side[side[:, 1] > 2 * TOLERANCE]
            if len(beyond):
                nearest.append(beyond[np.argmin(beyond[:, 1])])
    if not nearest:
        return frame[1]
    return _commonest(np.array(nearest), np.array(nearest), 0.4) @ frame


def _refine(places: Floats, steps: Floats) -> Lattice:
    """Regress places on their nodes within a growing reach, so that no error adds up to a node."""
    scaled = (places - np.median(places, axis=0)) @ np.linalg.inv(steps)
    inner = np.argsort(np.linalg.norm(scaled, axis=1))[: max(len(places) // 4, 1)][:_ANCHORS]
    crowd = KDTree(scaled).query_ball_point(scaled[inner], 2.5, return_length=True)
    start = inner[np.argmax(crowd)]
    around = scaled - scaled[start]
    reach = np.linalg.norm(around, axis=1)
    # The starting plot has a position error of its own, which its neighbours average away.
    phase = np.angle(np.exp(2j * np.pi * around[reach < 2.5]).sum(axis=0)) / (2 * np.pi)
    lattice = Lattice(places[start] + phase @ steps, steps)
    for limit in 2.5 * 1.4 ** np.arange(np.log(reach.max() + 1) / np.log(1.4) + 2):
        near = places[reach < limit]
        nodes, at_node = lattice.locate(near)
        design = np.column_stack([np.ones(len(nodes)), nodes])[at_node]
        misses = (near - lattice.origin - nodes @ lattice.steps)[at_node]
        # The slight ridge leaves a step alone while the plots in reach say nothing about it.
        change = np.linalg.solve(design.T @ design + 1e-6 * np.eye(3), design.T @ misses)
        lattice = Lattice(lattice.origin + change[0], lattice.steps + change[1:])
    return lattice


def _is_credible(lattice: Lattice, places: Floats) -> bool:
    """Rectangular, with many nodes side by side, and a closer fit than scattered plots get."""
    spacing = lattice.spacing
    shear = abs(lattice.steps[0] @ lattice.steps[1]) / spacing.prod()
    if shear > _MOST_SHEAR or spacing.max() > _MOST_ASPECT * spacing.min():
        return False
    nodes = lattice.locate(places)[0]
    worst = np.abs(lattice.position(places) - nodes).max()
    nodes = np.unique(nodes, axis=0)
    if len(nodes) < _FEWEST_NODES or (2 * worst) ** (2 * (len(nodes) - 3)) > 1e-7:
        return False
    sides = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])
    return bool((NodeIndex(nodes).find(nodes[:, None] + sides) >= 0).any(axis=1).mean() > 0.25)


def _tidy(lattice: Lattice, places: Floats) -> Lattice:
    """Orient the axes like a raster's, and drop a rotation that position errors explain.

    A guess may have been a whole number of times too fine, so steps grow to skip empty lines.
    """
    columns = int(np.argmax(np.abs(lattice.steps[:, 0]) / lattice.spacing))
    steps = lattice.steps[[1 - columns, columns]]
    steps = steps * np.array([[-np.sign(steps[0, 1])], [np.sign(steps[1, 0])]])
    nodes = Lattice(lattice.origin, steps).locate(places)[0]
    nodes -= nodes.min(axis=0)
    stride = np.maximum(np.gcd.reduce(nodes, axis=0), 1)
    nodes, steps = nodes // stride, steps * stride[:, None]

    def through_the_plots(steps: Floats) -> Lattice:
        steps = steps.round(9) + 0.0
        return Lattice((places - nodes @ steps).mean(axis=0).round(6), steps, lattice.tolerance)

    turned = through_the_plots(steps)
    upright = through_the_plots(steps * np.array([[0, 1], [1, 0]]))
    loose, tight = (np.sum((each.position(places) - nodes) ** 2) for each in (turned, upright))
    explained = tight - loose <= 14 * loose / (2 * len(places) - 6)  # chi-squared on 2, at 0.001
    return upright if explained and upright.locate(places)[1].all() else turned
