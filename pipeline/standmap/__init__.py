"""Forest inventory plots and remote sensing in; maps with honest uncertainty out."""

from typing import TYPE_CHECKING, Any

from standmap.errors import StandmapError
from standmap.version import __version__

if TYPE_CHECKING:
    from standmap.api import FittedModel, fit, load

__all__ = ["FittedModel", "StandmapError", "__version__", "fit", "load"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts at once.
    if name in __all__:
        from standmap import api

        return getattr(api, name)
    raise AttributeError(f"module 'standmap' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
