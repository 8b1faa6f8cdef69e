import pytest

from standmap.config.inventory import PlotsConfig
from standmap.inventory.plots import read_plots


@pytest.fixture
def read_text(tmp_path):
    """Read plots from the text or bytes of a table."""

    def read(content, name="plots.csv", **keys):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_plots(PlotsConfig(**{"path": path, "id": "plot", "crs": "local"} | keys))

    return read
