"""Scenes as USGS delivers them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from standmap.arrays import Floats
from standmap.covariates.landsat import quality
from standmap.covariates.landsat.mtl import (
    BAND_NUMBERS,
    BANDS,
    MOST_BYTES,
    SENSORS,
    Metadata,
    parse_mtl,
)
from standmap.covariates.pixels.file import RasterFile, read_header
from standmap.covariates.pixels.surface import Surface, offset_on
from standmap.errors import StandmapError

_MEMBER = re.compile(
    r"(?P<stem>.+?)_(?:(?P<mtl>MTL\.(?:txt|xml|json))|(?:(?P<collection_2>SR_B[1-7])"
    r"|(?P<collection_1>sr_band[1-7])|(?<!_ST_)B[1-7]0?|QA_PIXEL|BQA|pixel_qa)\.tiff?)",
    re.IGNORECASE,
)
_SATELLITE = re.compile(r"L[CTEO]0?([45789])", re.IGNORECASE)
_SURFACE_SCALING = {1: (1e-4, 0.0), 2: (2.75e-5, -0.2)}
# Collection 1 surface reflectance marks fill and saturation so; every other product's fill is 0.
_COLLECTION_1_SURFACE_FILL = (-9999, 20000)


def scene_stem(name: str) -> str | None:
    """The product that a file belongs to, if it is one of those that are read."""
    match = _MEMBER.fullmatch(Path(name).name)
    return match["stem"] if match else None


@dataclass(frozen=True)
class Scene:
    """One product. `files` are those of its folder, by lower-case name."""

    stem: str
    folder: Path
    files: dict[str, Path]
    metadata: Metadata | None
    sensor: str
    level: int
    collection: int

    @property
    def quality_layout(self) -> quality.Layout | None:
        if self.collection == 2:
            return quality.COLLECTION_2
        if self.collection == 1:
            return quality.COLLECTION_1 if self.level == 1 else quality.COLLECTION_1_SURFACE
        return quality.EARLY_OLI if self.sensor == "oli" else None

    def open(self, bands: Sequence[str], radiometry: str, cloud_mask: bool) -> Surface:
        parts = [self._band(band, radiometry) for band in bands]
        layout = self.quality_layout if cloud_mask else None
        if layout is not None:
            cure = "Add it, or set `cloud_mask: false` to keep clouds."
            path = self._file([f"{self.stem}_{layout.suffix}.TIF"], "quality band", cure)
            parts.append(RasterFile(read_header(path), scales=[1], offsets=[0]))
        return ClearBands(self.stem, parts, layout)

    def _band(self, band: str, radiometry: str) -> RasterFile:
        number = BAND_NUMBERS[self.sensor][BANDS.index(band)]
        older_surface = (self.level, self.collection) == (2, 1)
        suffix = "B" if self.level == 1 else "sr_band" if older_surface else "SR_B"
        names = [f"{self.stem}_{suffix}{number}.TIF"]
        if self.metadata is None:
            gain, offset = _SURFACE_SCALING[self.collection]
        else:
            names.append(self.metadata.band_file(number) or "")
            gain, offset = (1.0, 0.0) if radiometry == "dn" else self.metadata.reflectance(number)
        header = read_header(self._file(names, f"{band} band", "Download it."))
        if np.dtype(header.types[0]).kind == "f" and radiometry != "dn":
            raise StandmapError(
                f"{header.path} holds floats, not the integers that USGS delivers, so it may be "
                "scaled already. Use the original, or a band stack with `sensor`."
            )
        fill = _COLLECTION_1_SURFACE_FILL if older_surface else (0,)
        return RasterFile(header, nodata=fill, scales=[gain], offsets=[offset])

    def _file(self, names: Sequence[str], what: str, cure: str) -> Path:
        for name in names:
            for spelling in (name.lower(), f"{name.lower()}f"):
                if spelling in self.files:
                    return self.files[spelling]
        raise StandmapError(f"The scene in {self.folder} lacks its {what}, {names[0]}. {cure}")


def find_scenes(files: Iterable[Path]) -> list[Scene]:
    """The scenes among these files, in their order. A product met twice counts once."""
    folders: dict[Path, dict[str, Path]] = {}
    products: dict[tuple[Path, str], dict[str, Path]] = {}
    for file in files:
        if match := _MEMBER.fullmatch(file.name):
            folders.setdefault(file.parent, {})[file.name.lower()] = file
            roles = products.setdefault((file.parent, match["stem"]), {})
            role = next((key for key in ("mtl", "collection_1", "collection_2") if match[key]), "")
            roles.setdefault(role, file)
    scenes: dict[str, Scene] = {}
    for (folder, stem), roles in products.items():
        if stem not in scenes and set(roles) != {""}:
            scenes[stem] = _scene(stem, folder, folders[folder], roles)
    for (folder, stem), roles in products.items():
        # The oldest ETM+ products put band 7 under a stem of its own, L72 for L71.
        if stem not in scenes and f"L71{stem[3:]}" not in scenes:
            raise StandmapError(
                f"{roles[''].name} in {folder} has no {stem}_MTL.txt beside it to calibrate it. "
                "Add the scene's MTL file."
            )
    return list(scenes.values())


def _scene(stem: str, folder: Path, files: dict[str, Path], roles: dict[str, Path]) -> Scene:
    metadata = None
    if "mtl" in roles:
        with roles["mtl"].open("rb") as file:
            metadata = parse_mtl(file.read(MOST_BYTES + 1), str(roles["mtl"]))
        # Collection 1 surface reflectance comes with the MTL of the Level-1 scene behind it.
        if "collection_1" not in roles:
            facts = metadata.sensor, metadata.level, metadata.collection
            return Scene(stem, folder, files, metadata, *facts)
    if metadata is not None:
        sensor = metadata.sensor
    elif match := _SATELLITE.match(stem):
        sensor = SENSORS[int(match[1])]
    else:
        raise StandmapError(
            f"The scene {stem} in {folder} has no MTL file, and its name does not give its "
            "satellite. Add the MTL file."
        )
    return Scene(stem, folder, files, None, sensor, 2, 1 if "collection_1" in roles else 2)


class ClearBands(Surface):
    """A scene's bands, NaN where its quality band, the last part if there is a layout, objects."""

    def __init__(self, name: str, parts: Sequence[Surface], layout: quality.Layout | None) -> None:
        super().__init__(name, parts[0].lattice, len(parts) - (layout is not None))
        for part in parts:
            if offset_on(self.lattice, part.lattice) != (0, 0):
                raise StandmapError(
                    f"{part.name} and {parts[0].name} are not on the same pixels. "
                    "Use the scene as delivered, or clip all its files alike."
                )
        self.parts = parts
        self.layout = layout

    def _read(self, rows: slice, columns: slice) -> Floats:
        values = np.concatenate([part.read(rows, columns) for part in self.parts])
        if self.layout is not None:
            values[:, quality.rejected(values[-1], self.layout)] = np.nan
        return values[: self.count]
