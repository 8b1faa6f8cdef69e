"""Fill values that a raster fails to declare."""

import numpy as np
from rasterio.windows import Window

from standmap.arrays import Floats
from standmap.covariates.pixels.file import RasterFile, opened

_SAMPLES = 17
# These are hardly ever measurements. The others may be, so they count only along the border.
_NEVER_DATA = (-9999, -99999, -32768, -32767)
_SOMETIMES_DATA = (0, 255, -999, 9999, 32767, 65535)


def undeclared_fill(raster: RasterFile) -> str | None:
    """A warning if a regular sample of the pixels, edges included, shows likely fill."""
    sample = sample_pixels(raster)
    sides = np.stack([sample[:, 0], sample[:, -1], sample[:, :, 0], sample[:, :, -1]], axis=1)
    inner = sample[:, 1:-1, 1:-1]
    for code in (*_NEVER_DATA, *_SOMETIMES_DATA):
        if code in _NEVER_DATA:
            suspect, where = (sample == code).any(), "in places"
        else:
            excess = (sides == code).mean(axis=(1, 2)) - (inner == code).mean(axis=(1, 2))
            whole_side = (sides == code).all(axis=2).any(axis=1)
            suspect, where = (whole_side | (excess > 0.2)).any(), "along its border"
        if suspect:
            return (
                f"{raster.name} holds {code} {where}, and does not declare it as nodata, so it "
                f"is read as a value. If it is fill, add `nodata: {code}`; if not, `nodata: []` "
                "ends this warning."
            )
    return None


def sample_pixels(raster: RasterFile) -> Floats:
    """Stored values, shape (bands, _SAMPLES, _SAMPLES); NaN if there are too few to judge."""
    height, width = raster.lattice.shape
    if min(height, width) < 5:
        return np.full((raster.count, _SAMPLES, _SAMPLES), np.nan)
    rows, columns = (np.linspace(0, size - 1, _SAMPLES).astype(int) for size in (height, width))
    lines = []
    with opened(raster.header.path, raster.header.address) as dataset:
        for row in rows:
            if width <= 10_000:
                lines.append(raster.stored(dataset, Window(0, row, width, 1))[:, 0, columns])
            else:
                pixels = [raster.stored(dataset, Window(column, row, 1, 1)) for column in columns]
                lines.append(np.concatenate(pixels, axis=2)[:, 0])
    return np.stack(lines, axis=1)
