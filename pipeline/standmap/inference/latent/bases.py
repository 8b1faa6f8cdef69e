"""A process's square roots at every grid point, stored as the kernels take them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import psutil
from scipy.linalg import polar, solve_triangular

from standmap.arrays import Floats
from standmap.errors import StandmapError
from standmap.inference.context import FitContext
from standmap.inference.latent.clusters import Clusters
from standmap.inference.latent.factors import apply_transpose, blank_factors, sparse_root
from standmap.numerics.lanes import UNIT
from standmap.progress import progress
from standmap.spatial.process.base import Process
from standmap.spatial.process.exact import ExactProcess
from standmap.spatial.process.knots import KnotProcess
from standmap.spatial.process.sparse_root import SparseProcess


def _flushed(values: Floats) -> Floats:
    """Without the tiny values whose float32 products would be slow subnormal numbers."""
    return np.where(np.abs(values) < 1e-12, 0, values)


class Basis(ABC):
    """The factors of one process. All fields and all chains share them."""

    process: Process
    invertible = False

    def __init__(self, process: Process, clusters: Clusters) -> None:
        self.process, self.support, self.clusters = process, process.support, clusters
        self.size, self.plots = len(self.support), len(clusters.labels)

    def factorise(
        self, shapes: Sequence[tuple[float, float]], context: FitContext, reserved: float = 0
    ) -> None:
        """Factorise at each (decay, smoothness). Only positive definite ones are `usable`.

        `reserved` is the bytes that the rest of the fit will need.
        """
        clusters = len(self.clusters.sizes)
        rank = min(clusters, self.size)
        needed = reserved + 4 * len(shapes) * self.size * (rank + self._row_length())
        if needed > 0.8 * psutil.virtual_memory().total:
            raise StandmapError(
                f"This process's draws, and its factors at {len(shapes)} decays, would need about "
                f"{needed / 1e9:,.0f} GB of memory. Use process: nngp or fewer knots, narrow "
                "priors.decay, fix the smoothness, or lower maps.draws."
            )
        self.factors = blank_factors(len(shapes), self.size, rank, clusters)
        self.log_determinants = np.zeros(len(shapes))
        self._allocate(len(shapes))
        with progress(f"{context.label}: factors", len(shapes)) as advance:

            def fill(grid_index: int) -> bool:
                advance(1)
                try:
                    self._set_directions(grid_index, self._fill(grid_index, *shapes[grid_index]))
                except np.linalg.LinAlgError:
                    return False
                return True

            self.usable = np.array(context.map(fill, range(len(shapes))))

    def _set_directions(self, grid_index: int, cluster_means: Floats) -> None:
        orthonormal, triangle = np.linalg.qr(cluster_means.T)
        # With fixed signs the directions change smoothly from one decay to the next.
        signs = np.where(np.diagonal(triangle) < 0, -1.0, 1.0)
        self.factors.directions[grid_index] = _flushed(orthonormal * signs).T
        self.factors.cluster_basis[grid_index] = _flushed(triangle.T * signs)

    @abstractmethod
    def _row_length(self) -> int:
        """The memory of one grid point's F, in float32 numbers for each entry of u."""

    @abstractmethod
    def _allocate(self, points: int) -> None:
        """Make room in `factors` for F at so many grid points."""

    @abstractmethod
    def _fill(self, grid_index: int, decay: float, smoothness: float) -> Floats:
        """Store F, and return its rows averaged by cluster."""

    def at_support(self, grid_index: int, whitened: Floats, values: Floats) -> Floats:
        """A field at the places that prediction starts from, given u and F u."""
        return values

    def whiten(self, grid_index: int, values: Floats) -> Floats:
        """The u for which F u is `values`, if the basis is invertible."""
        raise TypeError(f"{type(self).__name__} cannot be inverted")


class TriangularBasis(Basis):
    process: ExactProcess
    invertible = True

    def _row_length(self) -> int:
        return self.plots

    def _allocate(self, points: int) -> None:
        transposed = np.zeros((points, self.size, self.plots), np.float32)
        self.factors = self.factors._replace(transposed=transposed)

    def _fill(self, grid_index: int, decay: float, smoothness: float) -> Floats:
        lower = self.process.root(decay, smoothness)
        self.factors.transposed[grid_index] = _flushed(lower.T)
        self.log_determinants[grid_index] = np.log(np.diagonal(lower)).sum()
        return self.clusters.means @ lower

    def whiten(self, grid_index: int, values: Floats) -> Floats:
        lower, single = self.factors.transposed[grid_index].T, values.astype(np.float32)
        return solve_triangular(lower, single, lower=True, check_finite=False).astype(float)


class LowRankBasis(Basis):
    process: KnotProcess

    def _row_length(self) -> int:
        return self.plots // 2 + 2 * self.size

    def _allocate(self, points: int) -> None:
        rounded = np.zeros((points, -(-self.size // 4) * 4, self.plots), np.int16)
        corrections = np.zeros((points, self.plots))
        self.factors = self.factors._replace(rounded=rounded, variance_correction=corrections)
        self._lowers = np.zeros((points, self.size, self.size))

    def _fill(self, grid_index: int, decay: float, smoothness: float) -> Floats:
        root = self.process.root(decay, smoothness)
        rows, self.factors.variance_correction[grid_index] = root.rows(self.process.distances())
        self._lowers[grid_index] = root.lower
        self.factors.rounded[grid_index, : self.size] = np.rint(UNIT * np.clip(rows, -1, 1)).T
        return self.clusters.means @ rows

    def at_support(self, grid_index: int, whitened: Floats, values: Floats) -> Floats:
        return self._lowers[grid_index] @ whitened

    def align(self, middle: int) -> None:
        """Rotate u, so that each entry is one pattern, which the decay does little but scale.

        The patterns are F's principal components at the grid point `middle`. Every root is turned
        to match them (orthogonal Procrustes), which leaves FF' alone. The directions go stale.
        """
        rounded = self.factors.rounded[:, : self.size]
        rows = rounded[middle].astype(float)
        wanted = self._lowers[middle] @ np.linalg.eigh(rows @ rows.T)[1]
        for grid_index in np.flatnonzero(self.usable):
            rotation = polar(self._lowers[grid_index].T @ wanted)[0]
            self._lowers[grid_index] = self._lowers[grid_index] @ rotation
            rounded[grid_index] = np.rint(np.clip(rotation.T @ rounded[grid_index], -UNIT, UNIT))


class SparseBasis(Basis):
    """Invertible if its support is the plots; else its effects are independent, as in hexagons."""

    process: SparseProcess

    def __init__(self, process: SparseProcess, clusters: Clusters) -> None:
        super().__init__(process, clusters)
        self.invertible = process.support is process.coordinates

    def _row_length(self) -> int:
        return self.process.links.shape[1]

    def _allocate(self, points: int) -> None:
        links, positions = self.process.links, self.process.positions
        weights = np.zeros((points, *links.shape), np.float32)
        self.factors = self.factors._replace(links=links, weights=weights, positions=positions)

    def _fill(self, grid_index: int, decay: float, smoothness: float) -> Floats:
        root = self.process.root(decay, smoothness)
        self.factors.weights[grid_index] = _flushed(root.weights)
        self.factors.sds[grid_index] = root.sds
        self.log_determinants[grid_index] = np.log(root.sds).sum()
        means = np.zeros((len(self.clusters.sizes), self.size))
        for label, size in enumerate(self.clusters.sizes):
            shares = (self.clusters.labels == label) / size
            apply_transpose(self.factors, grid_index, shares, means[label])
        return _flushed(means)

    def at_support(self, grid_index: int, whitened: Floats, values: Floats) -> Floats:
        return values if self.invertible else whitened

    def whiten(self, grid_index: int, values: Floats) -> Floats:
        return sparse_root(self.factors, grid_index).whiten(values)


def basis_for(process: Process, clusters: Clusters) -> Basis:
    """The storage that suits the form of the process's square root."""
    if isinstance(process, SparseProcess):
        return SparseBasis(process, clusters)
    if isinstance(process, KnotProcess):
        return LowRankBasis(process, clusters)
    return TriangularBasis(process, clusters)
