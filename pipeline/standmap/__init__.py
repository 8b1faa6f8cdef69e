"""Forest inventory plots and remote sensing in; maps with honest uncertainty out."""

from standmap.errors import StandmapError
from standmap.version import __version__

__all__ = ["StandmapError", "__version__"]
