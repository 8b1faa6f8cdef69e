"""A scene's bands in one raster, as users export them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from standmap.config.rasters import LandsatConfig
from standmap.covariates.landsat.mtl import BAND_NUMBERS, BANDS
from standmap.covariates.pixels.file import Header, RasterFile, read_header
from standmap.covariates.pixels.fill import sample_pixels
from standmap.covariates.raster import find_band
from standmap.errors import StandmapError

# Even a scene of fresh snow has a median reflectance below this.
_BRIGHTEST = 1.6


def open_stack(path: Path, config: LandsatConfig, bands: Sequence[str]) -> RasterFile:
    """The named bands of a stack, scaled to the radiometry that the configuration states."""
    header = read_header(path)
    numbers = _band_numbers(header, config, bands)
    unsigned = np.dtype(header.types[0]).kind == "u"
    fill = [code for code in (-9999, 0 if unsigned else None, config.nodata) if code is not None]
    scales, offsets = (
        None if stated is None else [stated] * len(numbers)
        for stated in (config.scale, config.offset)
    )
    stack = RasterFile(header, numbers, fill, scales, offsets)
    stored = sample_pixels(stack)[0]
    stored = stored[~np.isnan(stored) & (stored != 0)]
    typical = np.median(stored) * stack.scales[0] + stack.offsets[0] if stored.size else np.nan
    if config.radiometry != "dn" and typical > _BRIGHTEST:
        raise StandmapError(
            f"{path} holds values near {typical:.4g}, which are not reflectances of 0 to 1. "
            "Give `scale` and `offset`: 0.0000275 and -0.2 for Collection 2 Level-2, or a scale "
            "of 0.0001 for Collection 1."
        )
    if config.radiometry == "dn" and typical < 1:
        raise StandmapError(
            f"{path} holds values near {typical:.4g}, which are not raw numbers. "
            "Set `radiometry` to surface or toa."
        )
    return stack


def _band_numbers(header: Header, config: LandsatConfig, bands: Sequence[str]) -> list[int]:
    positions = [BANDS.index(band) for band in bands]
    if config.bands is not None:
        return [find_band(header, config.bands[position]) for position in positions]
    assert config.sensor is not None
    matches = [
        [
            number
            for number, text in enumerate(header.descriptions, 1)
            if re.fullmatch(rf"(.*_)?(B0?{own}|{band})(_median|_mean)?", text, re.IGNORECASE)
        ]
        for band, own in zip(BANDS, BAND_NUMBERS[config.sensor], strict=True)
    ]
    if all(len(matches[position]) == 1 for position in positions):
        return [matches[position][0] for position in positions]
    if len(header.bands) == len(BANDS) and not any(matches):
        return [header.bands[position] for position in positions]
    raise StandmapError(
        f"{header.path} has {len(header.bands)} bands, and their descriptions do not say which is "
        "which. List those for blue, green, red, NIR, SWIR1 and SWIR2 in `bands`, such as "
        f"{list(BAND_NUMBERS[config.sensor])}."
    )
