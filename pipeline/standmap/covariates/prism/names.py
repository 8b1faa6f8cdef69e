"""What the name of a PRISM file says, in either naming scheme."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

from standmap.errors import StandmapError

Step = Literal["day", "month", "year"]

VARIABLES = {
    "ppt": ("mm", "precipitation"),
    "tmin": ("degrees C", "minimum temperature"),
    "tmax": ("degrees C", "maximum temperature"),
    "tmean": ("degrees C", "mean temperature"),
    "tdmean": ("degrees C", "mean dew point"),
    "vpdmin": ("hPa", "minimum vapour pressure deficit"),
    "vpdmax": ("hPa", "maximum vapour pressure deficit"),
    "soltotal": ("MJ/m2/day", "solar radiation on a level surface"),
    "solslope": ("MJ/m2/day", "solar radiation on the slope"),
    "solclear": ("MJ/m2/day", "clear-sky solar radiation"),
    "soltrans": ("", "atmospheric transmittance"),
}
# Normals are all dated in this leap year, as the newer names date them.
NORMAL_YEAR = 2020

_FLAGS = re.IGNORECASE | re.ASCII
_OLD = re.compile(
    r"prism_(?P<variable>[a-z]+)_(?P<status>stable|provisional|early|30yr_normal)"
    r"_(?:4km|800m)[a-z]\d+_(?P<date>annual|\d+)(?:_bil|_asc)?(?:\.\w+)?",
    _FLAGS,
)
_NEW = re.compile(
    r"prism_(?P<variable>[a-z]+)_[a-z]{2}_\d+[ms]_(?P<date>\d{4,})(?P<status>_avg_30y)?(?:\.\w+)?",
    _FLAGS,
)
_STEPS: dict[int, Step] = {4: "year", 6: "month", 8: "day"}


@dataclass(frozen=True)
class Product:
    """One grid: a variable over the day, month or year that begins on `start`."""

    variable: str
    step: Step
    start: date
    normal: bool
    provisional: bool


def parse_name(name: str) -> Product:
    """Read `PRISM_ppt_stable_4kmM3_200511_bil.bil` or `prism_ppt_us_25m_200511.tif`."""
    match = _OLD.fullmatch(name) or _NEW.fullmatch(name)
    if match is None or match["variable"].lower() not in VARIABLES:
        raise StandmapError(
            f"{name} is not named as a PRISM grid is (prism_ppt_us_25m_202002.tif, or "
            "PRISM_ppt_stable_4kmM3_200511_bil.bil), so its variable and date are unknown. "
            "Restore its name, or read it with `kind: raster`."
        )
    status, digits = (match["status"] or "").lower(), match["date"].lower()
    if status == "30yr_normal":
        digits = f"{NORMAL_YEAR}{digits.removeprefix('annual')}"
    elif status == "_avg_30y":
        digits = f"{NORMAL_YEAR}{digits[4:]}"
    try:
        step = _STEPS[len(digits)]
        start = date(int(digits[:4]), int(digits[4:6] or 1), int(digits[6:] or 1))
        if not 1800 <= start.year <= 9000:
            raise ValueError
    except (KeyError, ValueError):
        raise StandmapError(f"{name} has no valid date in its name. Restore its name.") from None
    return Product(
        variable=match["variable"].lower(),
        step=step,
        start=start,
        normal=status in ("30yr_normal", "_avg_30y"),
        provisional=status in ("provisional", "early"),
    )
