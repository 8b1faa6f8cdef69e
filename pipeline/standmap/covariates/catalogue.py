"""From an entry under `covariates` to the code that reads it."""

from pathlib import Path
from typing import Any

from standmap.config.registry import COVARIATES, resolve
from standmap.covariates.source import Source


def open_source(key: str, config: Any, scratch: Path, threads: int = 1) -> Source:
    """The source for one covariate key. No file is opened yet."""
    return resolve(COVARIATES[config.kind].code)(key, config, scratch, threads)
