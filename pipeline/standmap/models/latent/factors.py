"""Square roots F of correlation matrices: a field at the plots is F u, with u standard normal."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import solve_triangular

from standmap.arrays import Floats, Integers
from standmap.jit import vector_kernel


def single(values: Floats) -> Floats:
    """As float32, without the tiny values whose products would be slow subnormal numbers."""
    return np.ascontiguousarray(np.where(np.abs(values) < 1e-12, 0, values), dtype=np.float32)


class Factor(ABC):
    """One square root, and the directions of u that the data see best.

    The means of F u over clusters of plots are `heights @ directions @ u`, where the rows of
    `directions` are orthonormal.
    """

    directions: Floats  # (rank, size), float32
    heights: Floats  # (clusters, rank)
    shortfall: Floats | None = None  # on knots, the variance that F u lacks at each plot

    @abstractmethod
    def colour(self, white: Floats) -> Floats:
        """F u."""

    @abstractmethod
    def pull_back(self, gradient: Floats) -> Floats:
        """F' g."""

    def at_support(self, white: Floats) -> Floats:
        """The field at the places that prediction starts from."""
        return self.colour(white)

    def summarize(self, cluster_means: Floats) -> None:
        """Set the directions from F's rows averaged by cluster, (clusters, size)."""
        orthonormal, triangle = np.linalg.qr(np.asarray(cluster_means.T, dtype=np.float64))
        # With fixed signs the directions change smoothly from one decay to the next.
        signs = np.where(np.diagonal(triangle) < 0, -1.0, 1.0)
        self.directions = single((orthonormal * signs).T)
        self.heights = np.ascontiguousarray(triangle.T * signs)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))


class SquareFactor(Factor):
    """A factor that can be inverted."""

    log_determinant: float

    @abstractmethod
    def whiten(self, values: Floats) -> Floats:
        """The u for which F u is `values`."""


class ExactFactor(SquareFactor):
    """The lower Cholesky factor at the plots."""

    def __init__(self, lower: Floats) -> None:
        self.matrix = single(lower)
        self.log_determinant = float(np.log(np.diagonal(lower)).sum())

    def colour(self, white: Floats) -> Floats:
        return self.matrix.dot(white.astype(np.float32))

    def pull_back(self, gradient: Floats) -> Floats:
        return gradient.astype(np.float32).dot(self.matrix)

    def whiten(self, values: Floats) -> Floats:
        values = values.astype(np.float32)
        return solve_triangular(self.matrix, values, lower=True, check_finite=False)


class KnotFactor(Factor):
    """The predictive process: F = C L^-T, with L L' among the knots and C from plots to knots."""

    def __init__(self, lower: Floats, between: Floats) -> None:
        inverse = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
        transposed = inverse @ between.T
        self.lower = lower
        self.transposed = single(transposed)
        self.shortfall = np.maximum(1 - np.einsum("kp,kp->p", transposed, transposed), 0)

    def colour(self, white: Floats) -> Floats:
        return white.astype(np.float32).dot(self.transposed)

    def pull_back(self, gradient: Floats) -> Floats:
        return self.transposed.dot(gradient.astype(np.float32))

    def at_support(self, white: Floats) -> Floats:
        return self.lower @ white


class CellFactor(Factor):
    """One independent effect for each cell; `cells` gives each plot's."""

    def __init__(self, cells: Integers) -> None:
        self.cells = cells

    def colour(self, white: Floats) -> Floats:
        return white[self.cells]

    def pull_back(self, gradient: Floats) -> Floats:
        return np.bincount(self.cells, gradient)

    def at_support(self, white: Floats) -> Floats:
        return white


@vector_kernel
def substitute_forward(links: Integers, weights: Floats, values: Floats) -> None:
    """Solve (I - B) x = values in place. Row i of B has `weights[i]` at the earlier `links[i]`."""
    for row in range(links.shape[0]):
        total = values[row]
        for slot in range(links.shape[1] - 1, -1, -1):
            total += weights[row, slot] * values[links[row, slot]]
        values[row] = total


@vector_kernel
def substitute_backward(links: Integers, weights: Floats, values: Floats) -> None:
    """Solve (I - B)' x = values in place."""
    for row in range(links.shape[0] - 1, -1, -1):
        value = values[row]
        for slot in range(links.shape[1]):
            values[links[row, slot]] += weights[row, slot] * value


def substitute_numpy(links: Integers, weights: Floats, values: Floats, backward: bool) -> Floats:
    """The twin of both substitutions, by dense algebra."""
    system = np.eye(len(links))
    np.subtract.at(system, (np.arange(len(links))[:, None], links), weights)
    return np.linalg.solve(system.T if backward else system, values)


class NeighbourFactor(SquareFactor):
    """The nearest-neighbour process: F = (I - B)^-1 D^1/2, with the plots taken in `order`.

    `links` is unsigned, and an unused slot has weight zero.
    """

    def __init__(self, order: Integers, links: Integers, weights: Floats, variances: Floats):
        self.order, self.links = order, links
        self.weights = np.ascontiguousarray(weights, dtype=np.float64)
        self.sds = np.sqrt(variances)
        self.log_determinant = float(np.log(self.sds).sum())

    def colour(self, white: Floats) -> Floats:
        ordered = self.sds * white
        substitute_forward(self.links, self.weights, ordered)
        values = np.empty_like(ordered)
        values[self.order] = ordered
        return values

    def pull_back(self, gradient: Floats) -> Floats:
        ordered = gradient[self.order].astype(np.float64, copy=False)
        substitute_backward(self.links, self.weights, ordered)
        return self.sds * ordered

    def whiten(self, values: Floats) -> Floats:
        ordered = values[self.order]
        return (ordered - np.einsum("ps,ps->p", self.weights, ordered[self.links])) / self.sds
