"""Knot factors in fewer rows, for many plots.

Over a patch of neighbouring plots, F's columns at every decay are combinations of a few patterns.
So F = P'R, where P is block diagonal and R has a row for each pattern of each patch. Products with
R and P take a quarter of the work of those with F, and fit in the processor's cache.
"""

import math
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.inference.latent.factors import Factors, copy
from standmap.numerics.jit import vector_kernel
from standmap.numerics.lanes import SINGLES, UNIT
from standmap.numerics.partition import split_evenly

_PLOTS = 256
_LEAST_PATCHES = 6
_MOST_LOST = 1e-4  # of a field's variance, at any plot and decay


class Patches(NamedTuple):
    """P. With no patches, it is the identity."""

    members: Integers  # (patches, size): plots; a spare slot repeats one, with no weight
    sizes: Integers  # (patches,): the slots that are not spare
    patterns: Floats  # (patches, rank, size), float32: orthogonal, and of length sqrt(size)


NO_PATCHES = Patches(
    np.zeros((0, 0), np.uint32), np.zeros(0, np.intp), np.zeros((0, 0, 0), np.float32)
)


def compress(factors: Factors, coordinates: Floats) -> tuple[Factors, Patches]:
    """Factors that hold R in place of F, and P; or the same, if little is gained."""
    count = math.ceil(len(coordinates) / _PLOTS)
    if not factors.rounded.size or count < _LEAST_PATCHES:
        return factors, NO_PATCHES
    labels, (points, knots, _) = split_evenly(coordinates, count), factors.rounded.shape
    size = SINGLES * math.ceil(np.bincount(labels).max() / SINGLES)
    members, patterns = np.zeros((count, size), np.uint32), np.zeros((count, size, size))
    rank = 0
    for patch in range(count):
        own = np.flatnonzero(labels == patch)
        rows = factors.rounded[:, :, own].astype(np.float32) / UNIT
        products = (rows.mT @ rows).astype(float)
        vectors = np.linalg.eigh(products.sum(axis=0))[1][:, ::-1].T
        members[patch, : len(own)], patterns[patch, : len(own), : len(own)] = own, vectors
        while rank < len(own):
            rest = np.eye(len(own)) - vectors[:rank].T @ vectors[:rank]
            if ((rest @ products) * rest).sum(axis=2).max() < _MOST_LOST:
                break
            rank += 4
    if rank * (1 / size + 0.5 / knots) > 0.6:
        return factors, NO_PATCHES
    reduced = np.empty((points, knots, count, rank), np.int16)
    for patch, own in enumerate(members):
        weights = (patterns[patch, :rank].T / size**0.5).astype(np.float32)
        reduced[:, :, patch] = np.rint(factors.rounded[:, :, own] @ weights)
    kept = (patterns[:, :rank] * size**0.5).astype(np.float32)
    whole_vectors = np.pad(
        reduced.reshape(points, knots, -1), [(0, 0), (0, 0), (0, -count * rank % SINGLES)]
    )
    return factors._replace(rounded=whole_vectors), Patches(members, np.bincount(labels), kept)


def reduced_rows(factors: Factors, plots: int) -> int:
    """The length of a vector that `reduce` fills, or that `expand` starts from."""
    return int(factors.rounded.shape[2]) or plots


@vector_kernel
def expand(patches: Patches, reduced: Floats, out: Floats) -> None:
    """Fill each row of `out`, (fields, plots), with P' times that of `reduced`."""
    count, rank, size = patches.patterns.shape
    if not count:
        for field in range(len(out)):
            copy(reduced[field], out[field])
    part, whole = np.empty((len(out), rank), np.float32), np.empty((len(out), size), np.float32)
    for patch in range(count):
        members = patches.members[patch, : patches.sizes[patch]]
        for field in range(len(out)):
            copy(reduced[field, patch * rank : (patch + 1) * rank], part[field])
        np.dot(part, patches.patterns[patch], whole)
        for field in range(len(out)):
            for slot in range(len(members)):
                out[field, members[slot]] = whole[field, slot]


@vector_kernel
def reduce(patches: Patches, values: Floats, out: Floats) -> None:
    """Fill each row of `out` with P times that of `values`, (fields, plots)."""
    count, rank, size = patches.patterns.shape
    if not count:
        for field in range(len(out)):
            copy(values[field], out[field])
    part, whole = np.empty((len(out), rank), np.float32), np.empty((len(out), size), np.float32)
    for patch in range(count):
        members = patches.members[patch]
        for field in range(len(out)):
            for slot in range(size):
                whole[field, slot] = values[field, members[slot]]
        np.dot(whole, patches.patterns[patch].T, part)
        for field in range(len(out)):
            copy(part[field], out[field, patch * rank :])


def expand_numpy(patches: Patches, reduced: Floats, plots: int) -> Floats:
    """The plain twin of `expand`, for columns. Its transpose is that of `reduce`."""
    count, rank, _ = patches.patterns.shape
    if not count:
        return reduced
    out = np.zeros((plots, reduced.shape[1]))
    parts = patches.patterns.mT @ reduced[: count * rank].reshape(count, rank, -1)
    np.add.at(out, patches.members, parts)
    return out
