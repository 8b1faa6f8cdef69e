"""Vecchia's (1988) approximation to a covariance of observations, vectorised across places.

The covariance of response u at place i with response v at place k is

    sum_j loadings[i, u, j] loadings[k, v, j] (correlation_j(i, k) + JITTER [i = k])
        + nugget[u, v] [i = k].

Conditioning each place on its neighbours alone gives a sparse whitening matrix W, with W'W
standing in for the inverse covariance. `decay` (per metre) and `smoothness` are (fields,),
`loadings` is (places, responses, fields) in the responses' units, and `nugget` is (responses,
responses) in their squares. `members`, (places, neighbours + 1), is the places that a row weighs.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from standmap.arrays import Booleans, Floats, Integers
from standmap.numerics import lanes
from standmap.numerics.jit import kernel
from standmap.numerics.lanes import DOUBLES, load, store
from standmap.numerics.packed import factor_in_place, inverse_row, triangle
from standmap.spatial.correlation import correlate, correlation, kernel_arguments
from standmap.spatial.predict.field import JITTER
from standmap.spatial.process.neighbours import NeighbourGraph

_FEW_COLUMNS = 3  # more are worth a vector


def whitening_rows(
    graph: NeighbourGraph,
    name: str,
    decay: Floats,
    smoothness: Floats,
    loadings: Floats,
    nugget: Floats,
    observed: Booleans,
) -> Floats:
    """The rows of W, shape (places, responses, neighbours + 1, responses); the place comes last.

    `observed` is (places, responses), and loadings are zero where it is false. Such an entry gets
    a row of the identity, and no weight in any other row.
    """
    places, responses = observed.shape
    rows = np.empty((places, responses, graph.neighbours.shape[1] + 1, responses))
    kind, tables = kernel_arguments(name, smoothness)
    arrays = [np.ascontiguousarray(array, dtype=float) for array in (decay, loadings, nugget)]
    flat = rows.reshape(places, responses, -1)
    _whiten(graph.coordinates, graph.neighbours, kind, tables, *arrays, observed, flat)
    if not np.isfinite(rows[:, :, -1]).all():
        raise np.linalg.LinAlgError("a neighbourhood is not positive definite")
    return rows


def whitening_rows_numpy(
    graph: NeighbourGraph,
    name: str,
    decay: Floats,
    smoothness: Floats,
    loadings: Floats,
    nugget: Floats,
    observed: Booleans,
) -> Floats:
    """The plain twin of `whitening_rows`."""
    places, responses = observed.shape
    size = graph.neighbours.shape[1] + 1
    rows = np.empty((places, responses, size, responses))
    for place in range(places):
        members = np.append(graph.neighbours[place], place)
        distances = cdist(graph.coordinates[members], graph.coordinates[members])
        covariance = np.kron(np.eye(size), nugget)
        for field in range(len(decay)):
            among = correlation(name, distances, decay[field], smoothness[field])
            spread = np.kron(among + JITTER * np.eye(size), np.ones((responses, responses)))
            weights = loadings[members, :, field].ravel()
            covariance += spread * np.outer(weights, weights)
        present = (observed[members] & (members >= 0)[:, None]).ravel()
        covariance = np.where(np.outer(present, present), covariance, np.eye(len(present)))
        inverse = np.linalg.inv(np.linalg.cholesky(covariance))
        rows[place] = inverse[-responses:].reshape(responses, size, responses)
    return rows


@kernel
def _sum_fields(
    matrix: Floats, among: Floats, weights: Floats, members: int, responses: int
) -> None:
    """`among` is each field's packed correlations, and `weights` its loadings at every slot."""
    entry, (fields, size, _), pairs = 0, weights.shape, triangle(members)
    for i in range(members):
        for row in range(i * responses, (i + 1) * responses):
            for k in range(i + 1):
                for column in range(k * responses, min((k + 1) * responses, row + 1)):
                    total = lanes.filled(matrix, 0)
                    for field in range(fields):
                        both = load(weights, field * size + row) * load(
                            weights, field * size + column
                        )
                        total += both * load(among, field * pairs + triangle(i) + k)
                    store(matrix, entry, total * (1 + JITTER) if k == i else total)
                    entry += 1


@kernel
def _whiten(
    coordinates: Floats,
    neighbours: Integers,
    kind: int,
    tables: Floats,
    decay: Floats,
    loadings: Floats,
    nugget: Floats,
    observed: Booleans,
    rows: Floats,
) -> None:
    places, responses, size = rows.shape
    members, fields = neighbours.shape[1] + 1, len(decay)
    easting, northing = np.empty((members, DOUBLES)), np.empty((members, DOUBLES))
    weights, present = np.empty((fields, size, DOUBLES)), np.empty((size, DOUBLES))
    distances = np.empty(triangle(members) * DOUBLES)
    among = np.empty((fields, len(distances)))
    matrix, inverse = np.empty((triangle(size), DOUBLES)), np.empty((size, DOUBLES))
    for start in range(0, places, DOUBLES):
        for lane in range(DOUBLES):
            place = min(start + lane, places - 1)
            for i in range(members):
                member = neighbours[place, i] if i < members - 1 else place
                real, member = member >= 0, max(member, 0)
                easting[i, lane], northing[i, lane] = coordinates[member, 0], coordinates[member, 1]
                for u in range(responses):
                    present[i * responses + u, lane] = real & observed[member, u]
                    for field in range(fields):
                        weights[field, i * responses + u, lane] = real * loadings[member, u, field]
        for i in range(members):
            for k in range(i + 1):
                east, north = (
                    load(easting, i) - load(easting, k),
                    load(northing, i) - load(northing, k),
                )
                store(distances, triangle(i) + k, lanes.sqrt(east * east + north * north))
        for field in range(fields):
            correlate(kind, decay[field], tables[field], distances, len(distances), among[field])
        _sum_fields(matrix, among, weights, members, responses)
        for slot in range(size):
            u, here = slot % responses, load(present, slot)
            for v in range(u + 1):
                entry = triangle(slot) + slot - u + v
                value = nugget[u, v] * here * load(present, slot - u + v) + (1 - here) * (u == v)
                store(matrix, entry, load(matrix, entry) + value)
        factor_in_place(matrix, size)
        for u in range(responses):
            inverse_row(matrix, size - responses + u, inverse)
            for lane in range(min(DOUBLES, places - start)):
                for slot in range(size):
                    rows[start + lane, u, slot] = inverse[slot, lane]


def whiten_numpy(rows: Floats, members: Integers, values: Floats) -> Floats:
    """The plain twin of `whiten`."""
    return np.einsum("iukv,ikvc->iuc", rows, values[members])


def times_inverse_numpy(rows: Floats, members: Integers, values: Floats) -> Floats:
    """The plain twin of `times_inverse`."""
    out = np.zeros_like(values)
    np.add.at(out, members, np.einsum("iukv,iuc->ikvc", rows, whiten_numpy(rows, members, values)))
    return out


@kernel
def whiten(rows: Floats, members: Integers, values: Floats) -> Floats:
    """W values, for values of shape (places, responses, columns)."""
    places, responses, columns = values.shape
    out = np.empty_like(values)
    if columns <= _FEW_COLUMNS:
        for place, u, column in np.ndindex(places, responses, columns):
            total = 0.0
            for v in range(responses):
                for slot in range(members.shape[1]):
                    total += rows[place, u, slot, v] * values[members[place, slot], v, column]
            out[place, u, column] = total
        return out
    block, result = np.zeros((places, responses, DOUBLES)), np.empty(DOUBLES)
    for start in range(0, columns, DOUBLES):
        used = min(DOUBLES, columns - start)
        for place, u, lane in np.ndindex(places, responses, used):
            block[place, u, lane] = values[place, u, start + lane]
        for place, u in np.ndindex(places, responses):
            store(result, 0, _row_times(rows, members, place, u, block))
            for lane in range(used):
                out[place, u, start + lane] = result[lane]
    return out


@kernel
def _row_times(rows: Floats, members: Integers, place: int, u: int, values: Floats) -> Any:
    responses, total = values.shape[1], lanes.filled(values, 0)
    for v in range(responses):
        for slot in range(members.shape[1]):
            total += rows[place, u, slot, v] * load(values, members[place, slot] * responses + v)
    return total


@kernel
def times_inverse(rows: Floats, members: Integers, values: Floats) -> Floats:
    """W'W values, for values of shape (places, responses, DOUBLES)."""
    places, responses, _ = values.shape
    out = np.zeros_like(values)
    for place in range(places):
        for u in range(responses):
            total = _row_times(rows, members, place, u, values)
            for v in range(responses):
                for slot in range(members.shape[1]):
                    index = members[place, slot] * responses + v
                    store(out, index, load(out, index) + rows[place, u, slot, v] * total)
    return out
