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
from standmap.spatial.predict.field import JITTER
from standmap.spatial.predict.quadratics import (
    CLEARANCE,
    LEAST_PLACES,
    NODES,
    TERMS,
    fill_terms,
    fit_quadratics,
)
from standmap.spatial.predict.route import Route, Stack, strip_places


class Prepared(NamedTuple):
    """What the strips of one block share."""

    factors: Floats  # these two are from `prepare_block`
    whitened: Floats
    quadratics: Floats  # for means above variances, (2, rows, TERMS); no rows if they do not serve
    box: Floats  # the centre above the half sides, in metres


@kernel
def unprepared() -> Prepared:
    nothing = np.empty((0, 0), np.float32)
    return Prepared(nothing, nothing, np.empty((2, 0, TERMS), np.float32), np.empty((2, 2)))


@kernel
def _condition_lanes(
    stack: Stack,
    members: Integers,
    factors: Floats,
    whitened: Floats,
    where: Floats,
    means: Floats,
    variances: Floats,
) -> None:
    """Fill means and variances, (fields x draws, SINGLES), at `where`, (2, SINGLES) in metres."""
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
    zero = lanes.filled(weights, 0)
    for group in range(len(stack.decays)):
        if group == 0 or len(stack.stretches):
            lag_lengths(stack, group, lags, distances)
        table = stack.tables[group]
        correlate(stack.kind, stack.decays[group], table, distances, len(distances), weights)
        solve_forward(factors[group], count, weights)
        variance = zero + (1 + JITTER)
        for i in range(count):
            variance -= load(weights, i) * load(weights, i)
        variance = lanes.maximum(variance, JITTER)
        last = stack.group_starts[group + 1] - 1
        for a in range(stack.group_starts[group], last + 1, 2):
            b = min(a + 1, last)
            first = second = zero
            for i in range(count):
                weight = load(weights, i)
                first += whitened[i, np.uintp(a)] * weight
                second += whitened[i, np.uintp(b)] * weight
            store(means, targets[a], first)
            store(means, targets[b], second)
        for row in range(stack.group_starts[group], last + 1):
            store(variances, targets[row], variance)


@kernel
def _enter_block(
    route: Route, block: int, members: Integers, means: Floats, variances: Floats
) -> Prepared:
    """The block's factors, and its quadratics if they serve. The moments are overwritten."""
    stack, blocks = route.stack, route.blocks
    factors, whitened = prepare_block(stack, members)
    places, blank = blocks.order[blocks.starts[block] : blocks.starts[block + 1]], unprepared()
    plain, box = Prepared(factors, whitened, blank.quadratics, blank.box), blank.box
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
    _condition_lanes(stack, members, factors, whitened, nodes, means, variances)
    quadratics = np.empty((2, len(means), TERMS), np.float32)
    for group in range(len(stack.decays)):
        rows = stack.targets[stack.group_starts[group] : stack.group_starts[group + 1]]
        if not fit_quadratics(means, variances, rows, quadratics):
            return plain
    return Prepared(factors, whitened, quadratics, box)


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
    (factors, whitened, quadratics, box), where = prepared, np.empty((2, SINGLES))
    for axis in range(2):
        for lane in range(SINGLES):
            where[axis, lane] = route.coordinates[places[lane if lane < len(places) else 0], axis]
            if quadratics.size:
                where[axis, lane] = (where[axis, lane] - box[0, axis]) / box[1, axis]
    if not quadratics.size:
        _condition_lanes(stack, members, factors, whitened, where, means, variances)
        return prepared
    terms = np.empty((TERMS, SINGLES), np.float32)
    fill_terms(where, terms)
    multiply(quadratics[0], terms, means)
    multiply(quadratics[1], terms, variances)
    return prepared


@kernel
def condition_route(route: Route, means: Floats, variances: Floats) -> None:
    """Fill means and variances, (fields x draws, places)."""
    strips, prepared = np.empty((2, len(means), SINGLES), np.float32), unprepared()
    for index in range(len(route.strips)):
        prepared = condition_strip(route, index, prepared, strips[0], strips[1])
        scatter(strips[0], strip_places(route, index), means)
        scatter(strips[1], strip_places(route, index), variances)
