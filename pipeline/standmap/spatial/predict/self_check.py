"""The fast path's check against exact conditioning, which sets its neighbours and groups."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from standmap.arrays import Floats, Integers
from standmap.cautions import Caution, Concern, Severity
from standmap.numerics.lanes import DOUBLES
from standmap.spatial.predict.blocks import Gaps, Neighbours, thin_out
from standmap.spatial.predict.conditioning import (
    Conditioner,
    Moments,
    condition_exactly,
    group_draws,
)
from standmap.spatial.predict.field import Field

# Maps promise 0.02 predictive sd at every pixel, and the worst pixel errs two or three times as
# much as the worst of a sample. So the sample's errors are held well below the promise.
PROMISE = 0.02
TOLERANCE, _GROUP_TOLERANCE = 0.007, 0.004
# The widest sets are so dear that they are taken only as far as the promise itself. They err most
# far from the plots, where the `cubics` err least.
_WIDEST_TOLERANCE = PROMISE - _GROUP_TOLERANCE
_PROBES = 384
_MOST_NEIGHBOURS = 400
_LARGEST_DENSE = 2_500
_WIDE, _WIDEST = Neighbours(128, 40), Neighbours(800, 120)
_WORST_PROBES = 32
_MARGIN = 1.3  # on the distances of the probes that erred
_PRIOR = np.array([0.0, 1.0]).reshape(2, 1, 1, 1)  # a mean and a variance
_ENOUGH_FOR_GROUPS = Neighbours(32, 8)
_ENOUGH_DECAYS = 64  # so many groups put each within a few percent of its own
_ROUGH = ("exponential", "spherical")
_MOST_WHOLE = 600  # rows; with more, a factor for every group costs more than the check

ErrorOf = Callable[[Integers, Integers, Moments, Moments], float]


class Checked(NamedTuple):
    conditioner: Conditioner
    figures: dict[str, float]
    warnings: tuple[Caution, ...]


def _spread(total: int, count: int) -> Integers:
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(int))


def _wider(neighbours: Neighbours, near: float, far: float) -> Neighbours:
    more_far = max(round(far * neighbours.far), 4) if far > 1 else neighbours.far
    return Neighbours(round(near * neighbours.near + 0.49 * (near > 1)), more_far)


class _Check:
    """Probe places are conditioned alone: in a map, their blocks hold these rows and more."""

    def __init__(self, fields: Sequence[Field], coordinates: Floats, error_of: ErrorOf) -> None:
        self.fields, self.error_of = fields, error_of
        self.places, self.total = len(fields[0].support), len(fields[0].decay)
        self.rough = fields[0].correlation in _ROUGH
        self.affordable_draws = int(np.clip(1e7 / self.places / len(fields), 64, 500))
        self.rows = _spread(len(coordinates), _PROBES)
        self.probe, self.levels = coordinates[self.rows], thin_out(fields[0].support)

    def moments(self, fields: Sequence[Field], neighbours: Neighbours) -> Moments:
        return Conditioner(fields, neighbours, self.total, self.levels).at(self.probe, alone=True)

    def error(self, draws: Integers, fast: Moments, exact: Moments) -> float:
        worst = self.error_of(draws, self.rows, fast, exact)
        return worst if np.isfinite(worst) else np.inf

    def size(self, neighbours: Neighbours) -> int:
        return neighbours.near + neighbours.far * int(self.levels.max())

    def choose_neighbours(self, across_gaps: bool) -> tuple[Neighbours, Gaps | None, float]:
        """The fewest found whose error is in tolerance.

        Where the support is too large for dense algebra, exact conditioning is stood in for by a
        set about twice as wide as any that is tried. The widest sets are tried only at the probes
        where narrower ones erred most, and serve only places about as far from the support as
        those that erred at all.
        """
        dense = self.places <= _LARGEST_DENSE
        if self.rough:
            # Rough fields bear a slightly wrong decay, so many draws can share a few factors.
            draws = _spread(self.total, self.affordable_draws // 2)
            fields = [
                group_draws(field.take(draws), DOUBLES // min(len(self.fields), 4))
                for field in self.fields
            ]
        else:
            affordable = np.clip(3e10 / self.places**3 / len(self.fields), 16, 128) if dense else 16
            draws = _spread(self.total, int(affordable))
            fields = [field.take(draws) for field in self.fields]
        first = Neighbours(max(self.fields[0].neighbours or 0, 16))
        exact = condition_exactly(fields, self.probe) if dense else self.moments(fields, _WIDE)
        most = _MOST_NEIGHBOURS if dense else _WIDE.near // 2
        best, error = self.widen(first, most, TOLERANCE, fields, draws, exact)
        if dense or not across_gaps or error <= _WIDEST_TOLERANCE:
            return best, None, error
        errors = self.error_at_each(draws, self.moments(fields, best), exact)
        erring = self.probe[errors >= min(TOLERANCE, errors.max())]
        distances = KDTree(fields[0].support, balanced_tree=False).query(erring)[0]
        worst, rows = copy.copy(self), np.argsort(errors)[-_WORST_PROBES:]
        worst.rows, worst.probe = self.rows[rows], self.probe[rows]
        fields = [group_draws(field, 2 if len(fields) == 1 else 1) for field in fields]
        exact = worst.widest_moments(fields)
        wide, error = worst.widen(best, _MOST_NEIGHBOURS, _WIDEST_TOLERANCE, fields, draws, exact)
        return best, Gaps(wide, distances.min() / _MARGIN, distances.max() * _MARGIN), error

    def widen(
        self,
        best: Neighbours,
        most: int,
        tolerance: float,
        fields: Sequence[Field],
        draws: Integers,
        exact: Moments,
    ) -> tuple[Neighbours, float]:
        """Add near or far neighbours, whichever helps more, until the error is in tolerance."""
        options = [best]
        while True:
            error, best = min(
                (self.error(draws, self.moments(fields, o), exact), o) for o in options
            )
            if error <= tolerance or best.near >= self.places or best.near + best.far >= most:
                return best, error
            options = [_wider(best, 1.4, 1)]
            if best.far < min(int(np.sum(self.levels > 0)), best.near):
                options += [_wider(best, 1, 1.5)]

    def error_at_each(self, draws: Integers, fast: Moments, exact: Moments) -> Floats:
        errors = np.empty(len(self.rows))
        for probe in range(len(errors)):
            one, other = ((m[..., [probe]], v[..., [probe]]) for m, v in (fast, exact))
            errors[probe] = self.error_of(draws, self.rows[[probe]], one, other)
        return np.where(np.isfinite(errors), errors, np.inf)

    def widest_moments(self, fields: Sequence[Field]) -> Moments:
        """By dense algebra, which suits sets this large."""
        blocks = (
            Conditioner(fields, _WIDEST, self.total, self.levels).route(self.probe, True).blocks
        )
        out = np.empty((2, len(fields), len(fields[0].decay), len(self.probe)))
        for block in range(len(blocks.starts) - 1):
            places = blocks.order[slice(*blocks.starts[block : block + 2])]
            rows = blocks.members[slice(*blocks.member_starts[block : block + 2])]
            near = [replace(f, support=f.support[rows], values=f.values[:, rows]) for f in fields]
            out[..., places] = condition_exactly(near, self.probe[places]) if len(rows) else _PRIOR
        return out[0], out[1]

    def choose_groups(self, neighbours: Neighbours) -> tuple[list[int], float]:
        """Double the groups of the field that errs most, until the error is in tolerance."""
        if self.rough:
            # The nearest rows carry nearly all that a wrong decay changes, and cost is cubic.
            neighbours = Neighbours(*map(min, neighbours, _ENOUGH_FOR_GROUPS))
        draws = _spread(self.total, self.affordable_draws)
        most = self.total
        if self.rough and all(field.anisotropy is None for field in self.fields):
            most = min(most, _ENOUGH_DECAYS)
        finest = [group_draws(field, most).take(draws) for field in self.fields]
        ungrouped = self.moments(finest, neighbours)
        groups = [min(4, self.total)] * len(self.fields)
        fast = self.moments(
            [group_draws(f, groups[0]).take(draws) for f in self.fields], neighbours
        )

        def blame(index: int) -> float:
            if groups[index] == most:
                return -1.0
            only = (np.arange(len(groups)) == index)[:, None, None]
            mixed = np.where(only, fast[0], ungrouped[0]), np.where(only, fast[1], ungrouped[1])
            return self.error(draws, mixed, ungrouped)

        blames = [blame(index) for index in range(len(groups))]
        while (error := self.error(draws, fast, ungrouped)) > _GROUP_TOLERANCE and max(blames) >= 0:
            index = int(np.argmax(blames))
            groups[index] = min(2 * groups[index], most)
            finer = group_draws(self.fields[index], groups[index]).take(draws)
            fast[0][index], fast[1][index] = (part[0] for part in self.moments([finer], neighbours))
            blames[index] = blame(index)
        return groups, error


def on_whole_support(fields: Sequence[Field], places: int) -> Conditioner | None:
    """One that leaves nothing out, if at so few places that is quicker than a check."""
    size, plain = len(fields[0].support), all(field.anisotropy is None for field in fields)
    if places > _PROBES or size > _MOST_WHOLE or fields[0].correlation not in _ROUGH or not plain:
        return None
    return Conditioner(fields, size, _ENOUGH_DECAYS)


def _severity(error: float) -> Severity:
    """A shift of under a tenth of a standard deviation changes no conclusion."""
    return Severity.MINOR if error < 0.1 else Severity.MODERATE


def checked_conditioner(
    fields: Sequence[Field], coordinates: Floats, error_of: ErrorOf, across_gaps: bool = True
) -> Checked:
    """The cheapest conditioner found whose error at a sample of `coordinates` is in tolerance.

    `error_of(draws, rows, fast, exact)` gives the worst error, in predictive sd, from the moments
    in those draws at `coordinates[rows]`. Without `across_gaps`, the widest sets are not tried.
    """
    if not len(coordinates):
        return Checked(Conditioner(fields, 32, len(fields[0].decay)), {}, ())
    check = _Check(fields, coordinates, error_of)
    neighbours, gaps, neighbour_error = check.choose_neighbours(across_gaps)
    groups, group_error = check.choose_groups(neighbours)
    error, count = (
        neighbour_error + group_error,
        min(check.size(gaps.neighbours if gaps else neighbours), check.places),
    )
    warning = Caution(
        Concern.APPROXIMATION,
        f"Predictions differ from exact conditioning by up to {error:.3f} predictive sd, even with "
        f"{count} neighbours. This happens with smooth correlations, and far from the plots.",
        severity=_severity(error),
    )
    return Checked(
        Conditioner(fields, neighbours, groups, check.levels, gaps),
        {"error": float(error), "neighbours": count, "groups": max(groups)},
        (warning,) if error > PROMISE else (),
    )
