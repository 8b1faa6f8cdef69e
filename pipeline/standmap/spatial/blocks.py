"""Blocks of nearby places that share one set of neighbours."""

from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.jit import kernel
from standmap.lanes import SINGLES


class Blocks(NamedTuple):
    """Block b has places order[starts[b]:starts[b + 1]], and members likewise."""

    order: Integers
    starts: Integers
    members: Integers  # rows of the support
    member_starts: Integers


def plan_blocks(support: Floats, coordinates: Floats, neighbours: int, largest: int) -> Blocks:
    """Halve the places until each block's shared set is not much larger than `neighbours`.

    The set always holds the nearest `neighbours` of every place in the block. No block has more
    than `largest` places.
    """
    coordinates = np.ascontiguousarray(coordinates, dtype=float)
    return Blocks(*_plan(support, coordinates, min(neighbours, len(support)), largest))


def nearest_numpy(support: Floats, coordinates: Floats, neighbours: int) -> Integers:
    """Each place's nearest rows of the support: what blocks of one place hold."""
    distances = np.linalg.norm(coordinates[:, None] - support, axis=2)
    return np.sort(np.argsort(distances, axis=1, kind="stable")[:, :neighbours], axis=1)


@kernel
def _could_be_nearest(
    support: Floats, candidates: Integers, box: Floats, neighbours: int, out: Integers
) -> int:
    """Keep those whose least distance to the box is within the k-th least greatest distance."""
    least = np.full(neighbours, np.inf)
    for row in candidates:
        east = max(support[row, 0] - box[0, 0], box[1, 0] - support[row, 0])
        north = max(support[row, 1] - box[0, 1], box[1, 1] - support[row, 1])
        greatest, slot = east * east + north * north, neighbours - 1
        if greatest < least[slot]:
            while slot > 0 and least[slot - 1] > greatest:
                least[slot] = least[slot - 1]
                slot -= 1
            least[slot] = greatest
    count = 0
    for row in candidates:
        east = max(box[0, 0] - support[row, 0], support[row, 0] - box[1, 0], 0.0)
        north = max(box[0, 1] - support[row, 1], support[row, 1] - box[1, 1], 0.0)
        if east * east + north * north <= least[neighbours - 1]:
            out[count] = row
            count += 1
    return count


@kernel
def _with_room(array: Integers, size: int) -> Integers:
    if size <= len(array):
        return array
    larger = np.empty(2 * size, np.int64)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger


@kernel
def _plan(
    support: Floats, coordinates: Floats, neighbours: int, largest: int
) -> tuple[Integers, Integers, Integers, Integers]:
    places = len(coordinates)
    order = np.arange(places)
    starts, member_starts = np.zeros(places + 1, np.int64), np.zeros(places + 1, np.int64)
    members, blocks = np.empty(64, np.int64), 0
    # Each pending half names its places, and its parent's candidates within `pool`.
    pool = np.arange(len(support))
    pending = [(0, places, 0, len(support))]
    box = np.empty((2, 2))
    while places and pending:
        first, last, begin, end = pending.pop()
        for axis in range(2):
            box[0, axis] = box[1, axis] = coordinates[order[first], axis]
            for index in range(first, last):
                box[0, axis] = min(box[0, axis], coordinates[order[index], axis])
                box[1, axis] = max(box[1, axis], coordinates[order[index], axis])
        pool = _with_room(pool, 2 * end - begin)
        count = _could_be_nearest(support, pool[begin:end], box, neighbours, pool[end:])
        size = last - first
        # Small blocks put up with more, since each block pays for its own factorisations.
        allowed = neighbours * (1.25 if size > 16 * SINGLES else 2 if size > 2 * SINGLES else 3)
        axis = int(box[1, 1] - box[0, 1] > box[1, 0] - box[0, 0])
        split, middle = first, (box[0, axis] + box[1, axis]) / 2
        if size > largest or count > allowed:
            for index in range(first, last):
                if coordinates[order[index], axis] < middle:
                    order[index], order[split] = order[split], order[index]
                    split += 1
        if first < split < last:
            pending.append((split, last, end, end + count))
            pending.append((first, split, end, end + count))
            continue
        used = member_starts[blocks]
        members = _with_room(members, used + count)
        for index in range(count):
            members[used + index] = pool[end + index]
        blocks += 1
        starts[blocks], member_starts[blocks] = last, used + count
    return order, starts[: blocks + 1], members, member_starts[: blocks + 1]
