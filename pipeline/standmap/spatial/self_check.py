"""The fast path's check against exact conditioning, which sets its neighbours and groups."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.spatial.conditioning import Conditioner, Moments, condition_exactly, group_draws
from standmap.spatial.field import Field

# Maps promise 0.02 predictive sd at every pixel, so a sample of them is held to half of that.
PROMISE = 0.02
TOLERANCE = PROMISE / 2
_PROBES = 256
_MOST_NEIGHBOURS = 512
_LARGEST_DENSE_NEIGHBOUR_PROCESS = 2_000

ErrorOf = Callable[[Integers, Integers, Moments, Moments], float]


class Checked(NamedTuple):
    conditioner: Conditioner
    figures: dict[str, float]
    warnings: tuple[str, ...]


def _spread(total: int, count: int) -> Integers:
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(int))


def checked_conditioner(fields: Sequence[Field], coordinates: Floats, error_of: ErrorOf) -> Checked:
    """The cheapest conditioner found whose error at a sample of `coordinates` is in tolerance.

    `error_of(draws, rows, fast, exact)` gives the worst error, in predictive sd, from the moments
    in those draws at `coordinates[rows]`. A nearest-neighbour process too large for dense algebra
    is held to its own definition: conditioning on its neighbours, with each draw's own decay.
    """
    places, total = len(fields[0].support), len(fields[0].decay)
    least = fields[0].neighbours
    neighbours = min(least or 16, places)
    if not len(coordinates):
        return Checked(Conditioner(fields, neighbours, total), {}, ())
    by_neighbours = least is not None and places > _LARGEST_DENSE_NEIGHBOUR_PROCESS
    affordable = 128 if by_neighbours else int(np.clip(3e10 / places**3 / len(fields), 16, 128))
    draws, rows = _spread(total, affordable), _spread(len(coordinates), _PROBES)
    probe, checked = coordinates[rows], [field.take(draws) for field in fields]

    def moments(some: Sequence[Field]) -> Moments:
        return Conditioner(some, neighbours, total).at(probe, alone=True)

    ungrouped = moments(checked)
    exact = ungrouped if by_neighbours else condition_exactly(checked, probe)

    def error(fast: Moments) -> float:
        worst = error_of(draws, rows, fast, exact)
        return worst if np.isfinite(worst) else np.inf

    while error(ungrouped) > 0.7 * TOLERANCE and neighbours < min(places, _MOST_NEIGHBOURS):
        neighbours = min(round(1.4 * neighbours + 1), places, _MOST_NEIGHBOURS)
        ungrouped = moments(checked)

    groups = np.full(len(fields), min(4, total))
    pairs = zip(fields, groups, strict=True)
    fast = moments([group_draws(field, count).take(draws) for field, count in pairs])

    def blame(index: int) -> float:
        """The error that this field's grouping adds by itself."""
        if groups[index] == total:
            return -1.0
        only = (np.arange(len(fields)) == index)[:, None, None]
        mixed = np.where(only, fast[0], ungrouped[0]), np.where(only, fast[1], ungrouped[1])
        return error_of(draws, rows, mixed, ungrouped)

    blames = [blame(index) for index in range(len(fields))]
    allowed = max(TOLERANCE, 1.2 * error(ungrouped))
    while (worst := error(fast)) > allowed and groups.min() < total:
        index = int(np.argmax(blames))
        groups[index] = min(2 * groups[index], total)
        finer = moments([group_draws(fields[index], groups[index]).take(draws)])
        fast[0][index], fast[1][index] = finer[0][0], finer[1][0]
        blames[index] = blame(index)

    figures = {"error": float(worst), "neighbours": neighbours, "groups": int(groups.max())}
    warning = (
        f"Predictions differ from exact conditioning by up to {worst:.3f} predictive sd, even "
        f"with {neighbours} neighbours. A rougher correlation, such as exponential, avoids this."
    )
    warnings = (warning,) if worst > PROMISE else ()
    return Checked(Conditioner(fields, neighbours, groups.tolist()), figures, warnings)
