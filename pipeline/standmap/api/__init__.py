"""The Python interface for notebooks. Import its names from `standmap`."""

from standmap.api.fitted import FittedModel, fit, load

__all__ = ["FittedModel", "fit", "load"]
