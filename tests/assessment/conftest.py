import sys

import pytest

from assessment import toy
from standmap.config.registry import FAMILIES, Entry


@pytest.fixture(autouse=True)
def fits(monkeypatch):
    """Registers the toy family, and lists the data and context of each of its fits."""
    monkeypatch.setitem(sys.modules, "standmap.toy", toy)
    monkeypatch.setitem(FAMILIES, "toy", Entry("toy:ToyConfig", "toy:ToyFit"))
    monkeypatch.setattr(toy.ToyFit, "seen", [])
    return toy.ToyFit.seen
