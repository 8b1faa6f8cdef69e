"""Reading a site from YAML, or from a mapping."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter, ValidationError

from standmap.config.families.base import ModelConfig
from standmap.config.site import AnyModel, Site
from standmap.errors import StandmapError


def load_site(path: Path | str) -> Site:
    path = Path(path).absolute()
    return parse_site(yaml.safe_load(path.read_text()), path.parent)


def parse_site(mapping: Mapping[str, Any], folder: Path | str) -> Site:
    try:
        return Site.model_validate(mapping, context={"folder": Path(folder).absolute()})
    except ValidationError as error:
        raise StandmapError(str(error)) from None


def parse_model(mapping: Mapping[str, Any]) -> ModelConfig:
    try:
        return TypeAdapter(AnyModel).validate_python(mapping)
    except ValidationError as error:
        raise StandmapError(str(error)) from None
