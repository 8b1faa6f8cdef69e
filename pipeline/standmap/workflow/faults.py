"""Any failure, in words for the user."""

import errno
import traceback
from contextlib import suppress
from pathlib import Path

from standmap.errors import StandmapError

_AGAIN = "run the same command again; finished work is kept."


def explain(error: Exception, log: Path | None = None) -> str:
    """The message for an error. A fault of our own also has its traceback printed, for a report."""
    if isinstance(error, StandmapError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Memory ran out. Use fewer --cores or a larger machine, and {_AGAIN}"
    if isinstance(error, OSError):
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"The disk is full ({error.strerror}). Free some space, and {_AGAIN}"
        if error.filename is not None and error.strerror:
            return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    with suppress(OSError):
        traceback.print_exception(error)
    where = f"in {log}" if log else "above"
    return (
        f"{type(error).__name__}: {error}. This may be a fault in standmap; please report it with "
        f"the details {where}."
    )
