"""What every section of the configuration shares."""

import os
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from standmap.config.scalars import as_meant
from standmap.errors import list_some

Place = tuple[str | int, ...]

# Words that people write for ours, and that spelling alone would not find.
_SYNONYMS = {
    "file": "path",
    "filename": "path",
    "epsg": "crs",
    "srs": "crs",
    "projection": "crs",
    "lon": "x",
    "longitude": "x",
    "easting": "x",
    "lat": "y",
    "latitude": "y",
    "northing": "y",
    "res": "resolution",
    "cell_size": "resolution",
    "extent": "bounds",
    "covariates": "predictors",
    "type": "kind",
    "buffer": "radius",
    "where": "filter",
    "phi": "decay",
    "nu": "smoothness",
    "iterations": "samples",
}


def nearest(word: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The valid word that `word` most resembles, if any is close."""
    by_folded = {name.casefold(): name for name in valid}
    folded = word.strip().casefold()
    if folded not in by_folded and _SYNONYMS.get(folded) in by_folded:
        return by_folded[_SYNONYMS[folded]]
    matches = get_close_matches(folded[:200], by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def suggest(word: str, valid: Iterable[str], what: str = "Choose from") -> str:
    """A sentence that names the nearest valid word, or else lists them."""
    names = list(valid)
    match = nearest(word, names)
    return f"Did you mean `{match}`?" if match else f"{what}: {list_some(names, 30) or 'none'}."


def faults(*found: tuple[Place, str], kind: str = "fault") -> ValidationError:
    """An error to raise in a validator, for faults at keys below the one being checked."""
    details = [
        InitErrorDetails(
            type=PydanticCustomError(kind, "{message}", {"message": message}),
            loc=place,
            input=None,
        )
        for place, message in found
    ]
    return ValidationError.from_exception_data("configuration", details)


class Section(BaseModel):
    """A block of keys. Each field's docstring is its entry in the key reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        types = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        types |= {name: field.annotation for name, field in cls.model_fields.items()}
        unknown = [key for key in given if key not in types]
        if unknown:
            # `candidates` is used up before a model is checked, but may be misspelled too.
            valid = [*types, "candidates"] if "varying" in types else list(types)
            found = [((str(key),), _unknown(str(key), given[key], valid)) for key in unknown[:20]]
            raise faults(*found, kind="unknown_key")
        return {key: as_meant(value, types[key]) for key, value in given.items()}


def _unknown(key: str, value: Any, valid: Iterable[str]) -> str:
    if key == "candidates":
        return "only a model with `varying`, in a site's configuration, has candidates."
    if re.match(r"\w+\s*[:=]", key):
        return "unknown key. Write a colon and a space between a key and its value."
    if value is None and nearest(key, valid) is None:
        return (
            "unknown key, with no value. Inside { }, a comma ends a value: write a list in [ ], "
            "text with commas in quotes, and numbers with a decimal point."
        )
    return f"unknown key. {suggest(key, valid, 'The keys here are')}"


def _portable(path: Any) -> Any:
    """Let a configuration written on Windows run elsewhere."""
    if not isinstance(path, str):
        return path
    if not path.strip():
        raise ValueError("the path is empty")
    if re.search(r"[\x00-\x1f\x85\u2028\u2029]", path):
        raise ValueError("the path holds a control character; write it with / in place of \\")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
        raise ValueError(
            f"{path} is a Windows path, and this is not Windows. "
            "Give the path relative to the configuration file"
        )
    return path.strip().replace("\\", "/")


def _beside_configuration(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    # Only `~/` is home: a name such as `~plots.csv` is just a name.
    return Path(folder) / (path.expanduser() if path.parts[:1] == ("~",) else path)


InputPath = Annotated[Path, BeforeValidator(_portable), AfterValidator(_beside_configuration)]
