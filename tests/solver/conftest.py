from collections import Counter

import pytest

from jaxport.solver.backend import device


@pytest.fixture
def halvings(monkeypatch):
    """A process remembers that it ran out of memory. Other tests must not."""
    monkeypatch.setattr(device, "_halvings", Counter())
    return device._halvings
