import itertools

import pytest

from jaxport.run import schedule, sweep
from tests.run.sweeps import Script


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """Call this to put a freshly scripted solver in the place of the real one."""
    numbers = itertools.count()

    def install(**behaviour):
        folder = tmp_path / f"script-{next(numbers)}"
        folder.mkdir()
        script = Script(folder, **behaviour)
        monkeypatch.setattr(sweep, "Job", script.job)
        return script

    return install


@pytest.fixture
def small_shards(monkeypatch):
    """Four cells to a shard, however fast or slow the machine is."""
    monkeypatch.setattr(schedule.Schedule, "_size", lambda *_: 4)
