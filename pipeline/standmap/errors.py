"""The one error type that users see."""

from collections.abc import Iterable


class StandmapError(Exception):
    """A fault the user can cure. The message names the file, the plot or key, and the cure."""


def list_some(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
