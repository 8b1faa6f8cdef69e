"""Keys for validation."""

from pydantic import PositiveFloat

from standmap.config.base import Section


class ValidationConfig(Section):
    """How plots are held out to score the models."""

    holdout: str | None = None
    """A column that is 1 for held-out plots and 0 for the rest."""
    folds: int | str | None = None
    """The number of random folds, or a column that gives each plot's fold."""
    blocks: PositiveFloat | None = None
    """The side, in metres, of square blocks that are held out whole."""
