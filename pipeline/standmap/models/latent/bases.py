"""How fields are represented at the plots, with their factors cached by decay and smoothness."""

import threading
from abc import ABC, abstractmethod
from collections import OrderedDict

import numpy as np
import psutil
from scipy import sparse

from standmap.arrays import Floats, Integers
from standmap.models.latent.factors import (
    CellFactor,
    ExactFactor,
    Factor,
    KnotFactor,
    NeighbourFactor,
)
from standmap.models.latent.hexagons import hexagon_ids
from standmap.spatial import nngp
from standmap.spatial.correlation import correlation_matrix
from standmap.spatial.neighbours import NeighbourGraph

_CACHE_BYTES = 4e9
_MOST_CELL_CLUSTERS = 256


class Clusters:
    """A partition of the plots into compact groups."""

    def __init__(self, labels: Integers) -> None:
        self.labels = labels
        self.sizes = np.bincount(labels)
        plots = np.arange(len(labels))
        self.sums = sparse.csr_array((np.ones(len(labels)), (labels, plots)))
        self.means = sparse.csr_array((1 / self.sizes[labels], (labels, plots)))

    @classmethod
    def split(cls, coordinates: Floats, count: int) -> "Clusters":
        """About equally large groups, made by cutting across the longer side again and again."""
        labels = np.empty(len(coordinates), dtype=np.intp)
        pending = [(np.arange(len(coordinates)), 0, min(count, len(coordinates)))]
        while pending:
            members, first, parts = pending.pop()
            if parts == 1:
                labels[members] = first
                continue
            along = coordinates[members, np.argmax(coordinates[members].std(axis=0))]
            members = members[np.argsort(along, kind="stable")]
            half = parts // 2
            cut = len(members) * half // parts
            pending += [(members[:cut], first, half), (members[cut:], first + half, parts - half)]
        return cls(labels)


class Basis(ABC):
    """Makes factors, and keeps the most recently used. It is shared by all chains."""

    size: int  # the length of u
    work: int  # multiplications in one F u
    corrected = False  # whether F u lacks variance, which independent noise makes up
    invertible = False

    def __init__(self, support: Floats, correlation: str, clusters: Clusters) -> None:
        self.support, self.correlation, self.clusters = support, correlation, clusters
        self._cache: OrderedDict[tuple[float, float], Factor | None] = OrderedDict()
        self._room = min(_CACHE_BYTES, psutil.virtual_memory().available / 4)
        self._lock = threading.Lock()

    @abstractmethod
    def _make(self, decay: float, smoothness: float) -> Factor: ...

    def factor(self, decay: float, smoothness: float) -> Factor | None:
        """None where the correlation matrix is not positive definite."""
        key = decay, smoothness
        with self._lock:
            if key in self._cache:
                self._cache.move_to_end(key)
                return self._cache[key]
        try:
            made = self._make(decay, smoothness)
        except np.linalg.LinAlgError:
            made = None
        with self._lock:
            if key not in self._cache:
                self._cache[key] = made
                self._room -= made.nbytes if made else 0
            while self._room < 0 and len(self._cache) > 1:
                oldest = self._cache.popitem(last=False)[1]
                self._room += oldest.nbytes if oldest else 0
        return made

    def _summarized(self, factor: Factor) -> Factor:
        labels, sizes = self.clusters.labels, self.clusters.sizes
        rows = [factor.pull_back((labels == label) / size) for label, size in enumerate(sizes)]
        factor.summarize(np.array(rows))
        return factor


class ExactBasis(Basis):
    invertible = True

    def __init__(self, coordinates: Floats, correlation: str, clusters: int) -> None:
        super().__init__(coordinates, correlation, Clusters.split(coordinates, clusters))
        self.size, self.work = len(coordinates), len(coordinates) ** 2

    def _make(self, decay: float, smoothness: float) -> Factor:
        matrix = correlation_matrix(self.correlation, self.support, None, decay, smoothness)
        lower = np.linalg.cholesky(matrix)
        factor = ExactFactor(lower)
        factor.summarize(self.clusters.means @ lower)
        return factor


class KnotBasis(Basis):
    corrected = True

    def __init__(self, coordinates: Floats, knots: Floats, correlation: str, clusters: int) -> None:
        super().__init__(knots, correlation, Clusters.split(coordinates, clusters))
        self.coordinates = coordinates
        self.size, self.work = len(knots), len(knots) * len(coordinates)

    def _make(self, decay: float, smoothness: float) -> Factor:
        name, knots = self.correlation, self.support
        lower = np.linalg.cholesky(correlation_matrix(name, knots, None, decay, smoothness))
        between = correlation_matrix(name, self.coordinates, knots, decay, smoothness)
        factor = KnotFactor(lower, between)
        factor.summarize(self.clusters.means @ factor.transposed.T)
        return factor


class NeighbourBasis(Basis):
    invertible = True

    def __init__(self, coordinates: Floats, neighbours: int, correlation: str, clusters: int):
        super().__init__(coordinates, correlation, Clusters.split(coordinates, clusters))
        self.graph = NeighbourGraph.build(coordinates, neighbours)
        self.links = np.ascontiguousarray(np.maximum(self.graph.neighbours, 0), dtype=np.uint32)
        # A substitution costs about ten dense multiplications for each link.
        self.size, self.work = len(coordinates), 10 * self.links.size

    def _make(self, decay: float, smoothness: float) -> Factor:
        weights, variances = nngp.factor(self.graph, self.correlation, decay, smoothness)
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("a conditional variance is not positive")
        weights = np.where(self.graph.neighbours < 0, 0, weights)
        return self._summarized(NeighbourFactor(self.graph.order, self.links, weights, variances))


class HexagonBasis(Basis):
    def __init__(self, coordinates: Floats, width: float) -> None:
        self.width = width
        self.ids, self.cells = np.unique(hexagon_ids(coordinates, width), return_inverse=True)
        few = len(self.ids) <= _MOST_CELL_CLUSTERS
        clusters = Clusters(self.cells) if few else Clusters.split(coordinates, _MOST_CELL_CLUSTERS)
        super().__init__(coordinates, "none", clusters)
        self.size, self.work = len(self.ids), len(coordinates)

    def _make(self, decay: float, smoothness: float) -> Factor:
        return self._summarized(CellFactor(self.cells))
