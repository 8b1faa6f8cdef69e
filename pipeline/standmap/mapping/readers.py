"""The inputs of a map, window by window: from GeoTIFFs on its grid, or from arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import RasterioError
from rasterio.windows import Window

from standmap.arrays import Booleans, Floats
from standmap.errors import StandmapError
from standmap.mapping.mapper import Patch


@dataclass(frozen=True)
class FileReader:
    """Reads the mask and layers that a run wrote. It keeps no file open, so it can go anywhere."""

    mask: Path
    layers: Mapping[str, Path]

    def __call__(self, rows: slice, columns: slice) -> Patch:
        mapped = self.read_mapped(rows, columns)
        return Patch(mapped, self.read_layers(rows, columns) if mapped.any() else {})

    def read_mapped(self, rows: slice, columns: slice) -> Booleans:
        return _read(self.mask, rows, columns) == 1

    def read_layers(self, rows: slice, columns: slice) -> dict[str, Floats]:
        return {name: _read(path, rows, columns) for name, path in self.layers.items()}


@dataclass(frozen=True)
class ArrayReader:
    """Reads NumPy or Dask arrays of the grid's shape."""

    mapped: Any
    layers: Mapping[str, Any]

    def __call__(self, rows: slice, columns: slice) -> Patch:
        import dask

        arrays = [array[rows, columns] for array in (self.mapped, *self.layers.values())]
        mapped, *layers = dask.compute(*arrays)
        return Patch(mapped, dict(zip(self.layers, layers, strict=True)))


def _read(path: Path, rows: slice, columns: slice) -> np.ndarray:
    try:
        with rasterio.open(path) as raster:
            return raster.read(1, window=Window.from_slices(rows, columns))
    except RasterioError as error:
        raise StandmapError(
            f"{path} cannot be read ({error.__cause__ or error}). Delete it and run again."
        ) from None
