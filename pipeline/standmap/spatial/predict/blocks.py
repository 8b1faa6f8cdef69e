"""Blocks of nearby places that share one set of neighbours."""

from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import SINGLES
from standmap.spatial.predict.cubics import CLEARANCE, LEAST_PLACES

_DEEPEST = 16


class Blocks(NamedTuple):
    """Block b has places order[starts[b]:starts[b + 1]], and members likewise."""

    order: Integers
    starts: Integers
    members: Integers  # rows of the support
    member_starts: Integers


class Neighbours(NamedTuple):
    """How many nearest rows a place takes from the whole support, and from each thinned level.

    Near rows alone miss much where they all lie in one cluster, or on one side of the place.
    """

    near: int
    far: int = 0


class Gaps(NamedTuple):
    """Wider sets, for places whose nearest row is from `nearest` to `farthest` metres away."""

    neighbours: Neighbours
    nearest: float
    farthest: float


def joined(first: Blocks, second: Blocks) -> Blocks:
    """The blocks of both, whose orders must already number the same places."""
    return Blocks(
        np.append(first.order, second.order),
        np.append(first.starts, first.starts[-1] + second.starts[1:]),
        np.append(first.members, second.members),
        np.append(first.member_starts, first.member_starts[-1] + second.member_starts[1:]),
    )


def thin_out(support: Floats) -> Integers:
    """Each row's level. Level 0 and above is every row, and each next level is about a sixth of
    the one before, or fewer, spread evenly over the ground that the support covers."""
    low, extent = support.min(axis=0), np.ptp(support, axis=0).max() * 1.001 or 1.0
    depth = np.full(len(support), _DEEPEST)  # of the coarsest grid in which a row stands for a cell
    order = np.random.default_rng(0).permutation(len(support))
    for power in range(_DEEPEST - 1, 0, -1):
        cells = ((support[order] - low) / extent * 2**power).astype(np.int64)
        order = order[np.sort(np.unique(cells @ [1, 2**power], return_index=True)[1])]
        depth[order] = power
    levels, kept = np.zeros(len(support), np.int64), len(support)
    for power in range(_DEEPEST - 1, 0, -1):
        if 6 * np.sum(depth <= power) <= kept:
            levels[depth <= power] += 1
            kept = int(np.sum(depth <= power))
    return levels


def plan_blocks(
    support: Floats,
    levels: Integers,
    wanted: Integers,
    reach: float,
    coordinates: Floats,
    largest: int,
) -> Blocks:
    """Halve the places until each block's shared set is not much larger than one place's.

    For every place in the block, the set holds the nearest wanted[k] rows of level k or above.
    Rows of thinned levels beyond `reach` are left out, and so are all if none is within it.
    Unless its places coincide, no block has more than `largest`.
    """
    coordinates = np.ascontiguousarray(coordinates, dtype=float)
    order, starts, members, ends = _plan(support, levels, wanted, reach, coordinates, largest)
    return Blocks(order, starts, members[: ends[-1]], ends)


def members_numpy(support: Floats, levels: Integers, wanted: Integers, place: Floats) -> Integers:
    """What a block of one place holds: the plain twin of the search."""
    nearest = np.argsort(np.linalg.norm(support - place, axis=1))
    taken = [nearest[levels[nearest] >= level][:count] for level, count in enumerate(wanted)]
    return np.unique(np.concatenate(taken))


@kernel
def _could_be_nearest(
    support: Floats,
    levels: Integers,
    wanted: Integers,
    reach: float,
    candidates: Integers,
    box: Floats,
    out: Integers,
) -> int:
    """Keep a row unless, all over the box, each level's nearest to its centre are nearer."""
    centre_east, centre_north = (box[0, 0] + box[1, 0]) / 2, (box[0, 1] + box[1, 1]) / 2
    width, height = box[1, 0] - box[0, 0], box[1, 1] - box[0, 1]
    least = np.full((len(wanted), wanted.max()), np.inf)
    nearest = np.zeros(least.shape, np.int64)
    for row in candidates:
        square = (support[row, 0] - centre_east) ** 2 + (support[row, 1] - centre_north) ** 2
        for level in range(levels[row] + 1):
            slot = wanted[level] - 1
            if square < least[level, slot]:
                while slot > 0 and least[level, slot - 1] > square:
                    least[level, slot] = least[level, slot - 1]
                    nearest[level, slot] = nearest[level, slot - 1]
                    slot -= 1
                least[level, slot], nearest[level, slot] = square, row
    count, diagonal = 0, np.hypot(width, height)
    if least[0, 0] > (reach + diagonal / 2) ** 2:
        return 0
    bounds = np.empty(len(wanted))
    for level in range(len(wanted)):
        bounds[level] = (np.sqrt(least[level, wanted[level] - 1]) + diagonal) ** 2 * (1 + 1e-12)
        if level:
            bounds[level] = min(bounds[level], (reach + diagonal / 2) ** 2)
    for row in candidates:
        square = (support[row, 0] - centre_east) ** 2 + (support[row, 1] - centre_north) ** 2
        kept = False
        for level in range(levels[row] + 1):
            slot = wanted[level] - 1 if square <= bounds[level] else -1
            while slot >= 0 and not kept:
                # The difference of two squared distances is linear, so a corner is its extreme.
                east = abs(support[row, 0] - support[nearest[level, slot], 0])
                north = abs(support[row, 1] - support[nearest[level, slot], 1])
                kept = square - least[level, slot] <= width * east + height * north
                slot -= 1
        if kept:
            out[count] = row
            count += 1
    return count


@kernel
def _clears_if_halved(support: Floats, members: Integers, box: Floats, size: int) -> bool:
    """Whether a row is too near the box for `cubics`, and its halves could have them."""
    east, north = (box[0, 0] + box[1, 0]) / 2, (box[0, 1] + box[1, 1]) / 2
    needed = 1.5 * CLEARANCE * np.hypot(box[1, 0] - box[0, 0], box[1, 1] - box[0, 1])
    for row in members if size >= 4 * LEAST_PLACES else members[:0]:
        if np.hypot(support[row, 0] - east, support[row, 1] - north) < needed:
            return True
    return False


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
    support: Floats,
    levels: Integers,
    wanted: Integers,
    reach: float,
    coordinates: Floats,
    largest: int,
) -> tuple[Integers, Integers, Integers, Integers]:
    places, neighbours = len(coordinates), wanted.sum()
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
        count = _could_be_nearest(support, levels, wanted, reach, pool[begin:end], box, pool[end:])
        size = last - first
        # Small blocks put up with more, since each block pays for its own factorisations.
        allowed = neighbours + max(min(neighbours, 32), neighbours / 5) * (
            0.25 if size > 16 * SINGLES else 1 if size > 2 * SINGLES else 2
        )
        axis = int(box[1, 1] - box[0, 1] > box[1, 0] - box[0, 0])
        split, middle = first, (box[0, axis] + box[1, axis]) / 2
        if (
            size > largest
            or count > allowed
            or _clears_if_halved(support, pool[end : end + count], box, size)
        ):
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
