"""Means u'(L^-1 w) and variances 1 - u'u, a vector of places at a time. See `conditioning`."""

from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES, load, store
from standmap.numerics.strips import aligned, multiply, scatter
from standmap.spatial.correlation import (
    correlate,
)
from standmap.spatial.predict.block_factors import lag_lengths, prepare_block, solve_forward
from standmap.spatial.predict.cubics import (
    CLEARANCE,
    LEAST_PLACES,
    NODES,
    TERMS,
    fill_terms,
    fit_cubics,
)
from standmap.spatial.predict.field import JITTER
from standmap.spatial.predict.route import Route, Stack, strip_places


class Prepared(NamedTuple):
    """What the strips of one block share."""

    factors: Floats  # these two are from `prepare_block`
    whitened: Floats
    mean_cubics: Floats  # (rows, TERMS); no rows if cubics do not serve
    variance_cubics: Floats  # (groups, TERMS)
    box: Floats  # the centre above the half sides, in metres


@kernel
def unprepared() -> Prepared:
    nothing = np.empty((0, 0), np.float32)
    return Prepared(nothing, nothing, nothing, nothing, np.empty((2, 2)))


@kernel
def _condition_lanes(
    stack: Stack,
    members: Integers,
    factors: Floats,
    whitened: Floats,
    where: Floats,
    means: Floats,
    room: Floats,
) -> Floats:
    """Fill the means, (fields x draws, SINGLES), at `where`, (2, SINGLES) in metres.

    Returns each group's variances. `room`, shaped like the means, is overwritten.
    """
    count, targets = len(members), stack.targets
    offsets, lags = np.zeros(SINGLES, np.float32), np.empty((2, count * SINGLES), np.float32)
    for axis in range(2):
        origin, along = where[axis, 0], lags[axis]
        for lane in range(SINGLES):
            offsets[lane] = where[axis, lane] - origin
        for i in range(count):
            store(along, i, load(offsets, 0) - (stack.support[members[i], axis] - origin))
    distances = np.empty(count * SINGLES, np.float32)
    weights = aligned(count * SINGLES)
    variances = np.empty((len(stack.decays), SINGLES), np.float32)
    for group in range(len(stack.decays)):
        if group == 0 or len(stack.stretches):
            lag_lengths(stack, group, lags, distances)
        table = stack.tables[group]
        correlate(stack.kind, stack.decays[group], table, distances, len(distances), weights)
        solve_forward(factors[group], count, weights)
        variance = lanes.filled(weights, 1 + JITTER)
        for i in range(count):
            variance -= load(weights, i) * load(weights, i)
        store(variances, group, lanes.maximum(variance, JITTER))
        first, end = stack.group_starts[group], stack.group_starts[group + 1]
        multiply(whitened[:, first:end].T, weights, room)
        for row in range(first, end):
            store(means, targets[row], load(room, row - first))
    return variances


@kernel
def _enter_block(
    route: Route, block: int, members: Integers, means: Floats, room: Floats
) -> Prepared:
    """The block's factors, and its cubics if they serve. `means` and `room` are overwritten."""
    stack, blocks = route.stack, route.blocks
    factors, whitened = prepare_block(stack, members)
    places, blank = blocks.order[blocks.starts[block] : blocks.starts[block + 1]], unprepared()
    box = blank.box
    plain = Prepared(factors, whitened, blank.mean_cubics, blank.variance_cubics, box)
    if len(places) < LEAST_PLACES:
        return plain
    nodes = np.empty((2, SINGLES))
    for axis in range(2):
        low = high = route.coordinates[places[0], axis]
        for place in places:
            low, high = (
                min(low, route.coordinates[place, axis]),
                max(high, route.coordinates[place, axis]),
            )
        box[0, axis], box[1, axis] = (low + high) / 2, max((high - low) / 2, 1e-6)
        for lane in range(SINGLES):
            nodes[axis, lane] = box[0, axis] + box[1, axis] * NODES[axis, lane]
    for member in members:
        gap = np.hypot(stack.support[member, 0] - box[0, 0], stack.support[member, 1] - box[0, 1])
        if gap < CLEARANCE * 2 * np.hypot(box[1, 0], box[1, 1]):
            return plain
    variances = _condition_lanes(stack, members, factors, whitened, nodes, means, room)
    mean_cubics = np.empty((len(means), TERMS), np.float32)
    variance_cubics = np.empty((len(variances), TERMS), np.float32)
    for group in range(len(variances)):
        rows = stack.targets[stack.group_starts[group] : stack.group_starts[group + 1]]
        own, variance = np.full(1, group), load(variances, group)
        if not (
            fit_cubics(variances, own, variance * variance, variance_cubics)
            and fit_cubics(means, rows, variance, mean_cubics)
        ):
            return plain
    return Prepared(factors, whitened, mean_cubics, variance_cubics, box)


@kernel
def condition_strip(
    route: Route, index: int, prepared: Prepared, means: Floats, variances: Floats
) -> Prepared:
    """Fill means and variances, (fields x draws, SINGLES), for one strip of the route.

    Strips are taken in order, and each call is given what the last one returned.
    """
    stack, blocks = route.stack, route.blocks
    if not len(stack.decays):
        return prepared
    block, places = route.strips[index, 0], strip_places(route, index)
    members = blocks.members[blocks.member_starts[block] : blocks.member_starts[block + 1]]
    if route.strips[index, 1] == blocks.starts[block]:
        prepared = _enter_block(route, block, members, means, variances)
    (factors, whitened, mean_cubics, variance_cubics, box), where = prepared, np.empty((2, SINGLES))
    for axis in range(2):
        for lane in range(SINGLES):
            where[axis, lane] = route.coordinates[places[lane if lane < len(places) else 0], axis]
    if mean_cubics.size:
        terms = aligned(TERMS * SINGLES).reshape(TERMS, SINGLES)
        within = np.empty((2, SINGLES), np.float32)
        for axis in range(2):
            for lane in range(SINGLES):
                within[axis, lane] = (where[axis, lane] - box[0, axis]) / box[1, axis]
        fill_terms(within, terms)
        by_group = np.empty((len(variance_cubics), SINGLES), np.float32)
        multiply(mean_cubics, terms, means)
        multiply(variance_cubics, terms, by_group)
    else:
        by_group = _condition_lanes(stack, members, factors, whitened, where, means, variances)
    for group in range(len(by_group)):
        variance = load(by_group, group)
        for row in range(stack.group_starts[group], stack.group_starts[group + 1]):
            store(variances, stack.targets[row], variance)
    return prepared


@kernel
def condition_route(route: Route, means: Floats, variances: Floats) -> None:
    """Fill means and variances, (fields x draws, places)."""
    strips, prepared = np.empty((2, len(means), SINGLES), np.float32), unprepared()
    for index in range(len(route.strips)):
        prepared = condition_strip(route, index, prepared, strips[0], strips[1])
        scatter(strips[0], strip_places(route, index), means)
        scatter(strips[1], strip_places(route, index), variances)
