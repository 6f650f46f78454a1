import gc
import itertools
import os
import signal
from pathlib import Path

import pytest

from jaxport.run import schedule, sweep
from tests.run.sweeps import Script

# Sweeps are interpreted unless a test asks for `compile="full"`, so that none depends on those before it.
# The processes that tests start inherit this.
os.environ["JAXPORT_COMPILER"] = "off"

# Never the user's own cache. This one outlasts a run, so that the next has less to compile.
os.environ["JAXPORT_CACHE"] = str(Path(__file__).resolve().parents[1] / ".pytest_cache" / "jaxport")

# Ray would start a spare worker for each CPU of each test cluster.
os.environ["RAY_enable_worker_prestart"] = "0"  # noqa: SIM112

# A background job starts with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


SLOW_FOLDERS = ["run", "solver", "report"]


def pytest_collection_modifyitems(items):
    """The slow files go first, so that no process is left waiting for another at the end."""
    items.sort(key=lambda item: item.path.parent.name not in SLOW_FOLDERS)
    gc.freeze()  # or every full collection would walk all that was imported


@pytest.fixture(scope="session")
def shared():
    """The folder of market data and reference answers, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the folder of reference data is absent")
    return folder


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
