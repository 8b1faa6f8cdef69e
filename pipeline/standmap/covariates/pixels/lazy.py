"""Windows of a grid as Dask chunks."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from standmap.grid import Grid

Reader = Callable[[slice, slice], np.ndarray]


def lazy_layers(
    read: Reader, names: Sequence[str], grid: Grid, chunk: int, dtype: type = np.float32
) -> xr.Dataset:
    """A lazy (y, x) variable for each name; `read(rows, columns)` gives (names, rows, columns)."""
    token = uuid.uuid4().hex
    stack = da.map_blocks(
        _block,
        # One node of the graph, so that a cluster sends the reader to each worker once.
        dask.delayed(read, name=f"reader-{token}", traverse=False),
        chunks=da.core.normalize_chunks((-1, chunk, chunk), (len(names), *grid.shape)),
        name=f"layers-{token}",
        dtype=dtype,
        meta=np.empty((0, 0, 0), dtype),
    )
    height, width = grid.shape
    t = grid.transform
    coordinates = {
        "y": t.f + t.e * (np.arange(height) + 0.5),
        "x": t.c + t.a * (np.arange(width) + 0.5),
    }
    variables = {name: (("y", "x"), stack[index]) for index, name in enumerate(names)}
    return xr.Dataset(variables, coordinates if t.is_rectilinear else None)


def _block(read: Reader, block_info: Any = None) -> np.ndarray:
    _, rows, columns = block_info[None]["array-location"]
    return read(slice(*rows), slice(*columns)).astype(block_info[None]["dtype"], copy=False)
