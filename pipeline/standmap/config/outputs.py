"""Keys for maps."""

from typing import Literal

from pydantic import Field

from standmap.config.base import Section


class MapsConfig(Section):
    """What is mapped, and how."""

    models: Literal["all", "best"] | list[str] = "all"
    """The models to map; `best` has the lowest validation CRPS."""
    level: float = Field(0.95, gt=0, lt=1)
    """The probability inside each interval."""
    target: Literal["plot", "mean"] = "plot"
    """Describe a new plot at each place, nugget included, or the expected value there."""
    draws: int = Field(500, ge=10, le=10_000)
    """The posterior draws behind each prediction."""
    chunk: int = Field(512, ge=1)
    """The side of a Dask chunk in cells. It changes memory use, never the result."""
