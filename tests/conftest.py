import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference answers, which is not part of the repository."""
    folder = os.environ.get("STANDMAP_TEST_DATA")
    if not folder:
        pytest.skip("STANDMAP_TEST_DATA is not set")
    path = Path(folder).resolve()
    assert path.is_dir(), f"STANDMAP_TEST_DATA names {path}, which is not a folder"
    return path
