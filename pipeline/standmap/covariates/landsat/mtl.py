"""The MTL metadata file, as text, XML or JSON, from any generation of Landsat products."""

import json
import math
import re
from dataclasses import dataclass
from datetime import date
from xml.etree import ElementTree

from standmap.errors import StandmapError

Groups = dict[str, dict[str, str]]

BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
BAND_NUMBERS = {"tm": (1, 2, 3, 4, 5, 7), "etm": (1, 2, 3, 4, 5, 7), "oli": (2, 3, 4, 5, 6, 7)}
SENSORS = {4: "tm", 5: "tm", 7: "etm", 8: "oli", 9: "oli"}
MOST_BYTES = 1_000_000

# Solar irradiance in W/(m2 um). Landsat 5's is what the gains of USGS's Collection 1 imply;
# the others are from Chander, Markham and Helder (2009).
SOLAR_IRRADIANCE = {
    4: (1983, 1795, 1539, 1028, 219.8, 83.49),
    5: (1944, 1759, 1490, 1033, 209.6, 82.24),
    7: (1997, 1812, 1533, 1039, 230.8, 84.90),
}

# Keys repeat across groups, so each is sought only where it belongs: newest layout first.
_PRODUCT = ("PRODUCT_CONTENTS", "PRODUCT_METADATA", "METADATA_FILE_INFO")
_IMAGE = ("IMAGE_ATTRIBUTES", "PRODUCT_METADATA", "PRODUCT_PARAMETERS")
_LEVEL_1 = ("LEVEL1_RADIOMETRIC_RESCALING", "RADIOMETRIC_RESCALING")
_LEVEL_2 = ("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS",)
_RANGES = ("MIN_MAX_RADIANCE", "MIN_MAX_PIXEL_VALUE")


def parse_groups(content: bytes, name: str) -> Groups:
    """Values by innermost group and key, all as text."""
    text = content.decode("utf-8-sig", errors="replace").strip("\0 \t\r\n")
    try:
        if len(content) > MOST_BYTES or "<!" in text.replace("<!--", ""):
            raise ValueError("it is too large, or declares entities")
        if text.startswith("<"):
            root = ElementTree.fromstring(text)
            return {group.tag: {key.tag: key.text or "" for key in group} for group in root}
        if text.startswith("{"):
            [root] = json.loads(text).values()
            return {group: {k: str(v) for k, v in keys.items()} for group, keys in root.items()}
        return _text_groups(text)
    except (ValueError, AttributeError, RecursionError, ElementTree.ParseError) as error:
        raise StandmapError(
            f"{name} is truncated, damaged or not a Landsat MTL file ({error}). Download it again."
        ) from error


def _text_groups(text: str) -> Groups:
    groups: Groups = {}
    inside: list[str] = []
    for line in text.splitlines():
        key, _, value = (part.strip() for part in line.partition("="))
        if key == "GROUP":
            inside.append(value)
        elif key == "END_GROUP":
            if not inside or inside.pop() != value:
                raise ValueError("its groups do not nest")
        elif inside and value:
            groups.setdefault(inside[-1], {})[key] = value.strip('"')
    if inside or not groups:
        raise ValueError("it stops inside a group" if inside else "it has no groups")
    return groups


@dataclass(frozen=True)
class Metadata:
    """The facts of one scene. `name` is the file, for messages."""

    name: str
    groups: Groups

    def find(self, groups: tuple[str, ...], *keys: str) -> str | None:
        values = (self.groups.get(group, {}).get(key) for group in groups for key in keys)
        return next((value.strip() for value in values if value), None)

    def text(self, groups: tuple[str, ...], *keys: str) -> str:
        if (value := self.find(groups, *keys)) is None:
            raise StandmapError(f"{self.name} lacks {keys[0]}. Download the scene again.")
        return value

    def number(
        self, groups: tuple[str, ...], *keys: str, above: float = -1e6, below: float = 1e6
    ) -> float:
        value = self.text(groups, *keys)
        try:
            if above < float(value) < below:
                return float(value)
        except ValueError:
            pass
        raise self._impossible(keys[0], value)

    def _impossible(self, key: str, value: str) -> StandmapError:
        return StandmapError(f"{self.name} gives {key} as {value!r}. Download the scene again.")

    @property
    def satellite(self) -> int:
        craft, sensor = self.text(_IMAGE, "SPACECRAFT_ID"), self.text(_IMAGE, "SENSOR_ID")
        match = re.fullmatch(r"landsat_?([45789])", craft, re.IGNORECASE)
        if match is None or not sensor.upper().startswith(SENSORS[int(match[1])].upper()):
            raise StandmapError(
                f"{self.name} is from {sensor} on {craft}. Only TM, ETM+ and OLI scenes of "
                "Landsat 4 to 9 are read; use `kind: raster` for others."
            )
        return int(match[1])

    @property
    def sensor(self) -> str:
        return SENSORS[self.satellite]

    @property
    def level(self) -> int:
        level = self.text(_PRODUCT, "PROCESSING_LEVEL", "DATA_TYPE", "PRODUCT_TYPE")
        if level[:2] not in ("L1", "L2"):
            raise self._impossible("PROCESSING_LEVEL", level)
        return int(level[1])

    @property
    def collection(self) -> int:
        """1 or 2, or 0 for a product older than the collections."""
        if self.find(_PRODUCT, "COLLECTION_NUMBER") is None:
            return 0
        return int(self.number(_PRODUCT, "COLLECTION_NUMBER", above=0, below=3))

    @property
    def has_reflectance_gains(self) -> bool:
        return self.find(_LEVEL_1, "REFLECTANCE_MULT_BAND_4") is not None

    def band_file(self, number: int) -> str | None:
        return self.find(_PRODUCT, f"FILE_NAME_BAND_{number}", f"BAND{number}_FILE_NAME")

    def reflectance(self, number: int) -> tuple[float, float]:
        """Gain and offset from a band's numbers to reflectance: surface for Level 2, else TOA.

        At Level 1 it is (gain * DN + offset) / sin(sun elevation) or, from radiance L,
        pi L d^2 / (irradiance * sin(sun elevation)), with d the Sun's distance in AU.
        """
        if self.level == 2:
            return self._linear(_LEVEL_2, "REFLECTANCE", number)
        sun = self.number(_IMAGE, "SUN_ELEVATION", above=-90.001, below=90.001)
        if sun < 1:
            raise StandmapError(f"{self.name} is of a scene in the dark. Use a daytime scene.")
        factor = 1 / math.sin(math.radians(sun))
        if self.has_reflectance_gains or self.satellite not in SOLAR_IRRADIANCE:
            gain, offset = self._linear(_LEVEL_1, "REFLECTANCE", number)
        else:
            gain, offset = self._radiance(number)
            irradiance = SOLAR_IRRADIANCE[self.satellite][BAND_NUMBERS[self.sensor].index(number)]
            factor *= math.pi * self._sun_distance() ** 2 / irradiance
        return gain * factor, offset * factor

    def _linear(self, groups: tuple[str, ...], quantity: str, number: int) -> tuple[float, float]:
        return (
            self.number(groups, f"{quantity}_MULT_BAND_{number}", above=0),
            self.number(groups, f"{quantity}_ADD_BAND_{number}"),
        )

    def _radiance(self, n: int) -> tuple[float, float]:
        """From the ranges, since old files round RADIANCE_MULT to as few as two digits."""
        low = self.number(_RANGES, f"RADIANCE_MINIMUM_BAND_{n}", f"LMIN_BAND{n}")
        high = self.number(_RANGES, f"RADIANCE_MAXIMUM_BAND_{n}", f"LMAX_BAND{n}", above=low)
        least = self.number(_RANGES, f"QUANTIZE_CAL_MIN_BAND_{n}", f"QCALMIN_BAND{n}")
        most = self.number(_RANGES, f"QUANTIZE_CAL_MAX_BAND_{n}", f"QCALMAX_BAND{n}", above=least)
        gain = (high - low) / (most - least)
        return gain, low - gain * least

    def _sun_distance(self) -> float:
        text = self.text(_IMAGE, "DATE_ACQUIRED", "ACQUISITION_DATE")
        try:
            days = (date.fromisoformat(text) - date(2000, 1, 1)).days
        except ValueError:
            raise self._impossible("DATE_ACQUIRED", text) from None
        anomaly = math.radians(357.529 + 0.98560028 * days)
        return 1.00014 - 0.01671 * math.cos(anomaly) - 0.00014 * math.cos(2 * anomaly)


def parse_mtl(content: bytes, name: str) -> Metadata:
    return Metadata(name, parse_groups(content, name))
