"""Where a job's rasters go, and the provenance that they carry."""

import json
from pathlib import Path
from typing import Any

from standmap.mapping.publish import Destination
from standmap.version import __version__
from standmap.workflow.job import Work


def destination(work: Work, folder: Path, **provenance: Any) -> Destination:
    """Each keyword becomes a tag such as STANDMAP_MODEL."""
    tags = {"TIFFTAG_SOFTWARE": f"standmap {__version__}"} | {
        f"STANDMAP_{key.upper()}": value if isinstance(value, str) else json.dumps(value)
        for key, value in {**provenance, "fingerprint": work.job.fingerprint}.items()
    }
    return Destination(folder, work.scratch, work.threads, work.job.label, tags, work.claim)
