"""What the conditioning kernels take: the fields' draws, and an order for the places."""

from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES
from standmap.spatial.predict.blocks import Blocks


class Stack(NamedTuple):
    """Fields as the kernels take them. A row is one draw of one field, sorted by group."""

    support: Floats
    kind: int
    decays: Floats  # (groups,)
    tables: Floats  # (groups, nodes, 2)
    stretches: Floats  # (groups, 2, 2), or empty if all are isotropic
    group_starts: Integers  # (groups + 1,) into rows
    targets: Integers  # (rows,): field x draws + draw
    values: Floats  # (support, rows + padding), float32


NO_FIELDS = Stack(
    np.empty((0, 2)),
    0,
    np.empty(0),
    np.empty((0, 1, 2)),
    np.empty((0, 2, 2)),
    np.zeros(1, np.int64),
    np.empty(0, np.int64),
    np.empty((0, SINGLES), np.float32),
)


class Route(NamedTuple):
    """The order in which some places are conditioned: block by block, a strip at a time."""

    stack: Stack
    blocks: Blocks
    coordinates: Floats
    strips: Integers  # (strips, 3): the block, and the start and end within `blocks.order`

    @classmethod
    def through(cls, stack: Stack, blocks: Blocks, coordinates: Floats) -> "Route":
        counts = -(-np.diff(blocks.starts) // SINGLES)
        block = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(block)) - (np.cumsum(counts) - counts)[block]
        starts = blocks.starts[block] + SINGLES * within
        ends = np.minimum(starts + SINGLES, blocks.starts[block + 1])
        coordinates = np.require(coordinates, float, ["C", "W"])
        return cls(stack, blocks, coordinates, np.column_stack([block, starts, ends]))


def route_without_fields(coordinates: Floats) -> Route:
    count, nothing = len(coordinates), np.zeros(2, np.int64)
    blocks = Blocks(np.arange(count), np.array([0, count]), nothing, nothing)
    return Route.through(NO_FIELDS, blocks, coordinates)


@kernel
def strip_places(route: Route, index: int) -> Integers:
    return route.blocks.order[route.strips[index, 1] : route.strips[index, 2]]
