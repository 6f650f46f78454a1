import itertools
import os
from pathlib import Path

import jax
import pytest
from jaxtyping import install_import_hook

from jaxport.run import schedule, sweep
from tests.run.sweeps import Script
from tests.solver import shapes

# Kernels then compile in half the time and run slowly. The processes that tests start inherit this.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"

# Never the user's own cache. This one outlasts a run, so that the next has less to compile.
os.environ["JAXPORT_CACHE"] = str(Path(__file__).resolve().parents[1] / ".pytest_cache" / "jaxport")

# The shapes in the solver's annotations are checked at each call, and as each kernel is traced.
install_import_hook("jaxport.solver", f"{shapes.__name__}.checked")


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
def shipped_build(monkeypatch):
    """Kernels optimised as they are for users."""
    from jaxport.solver.backend import compilation
    from jaxport.solver.search import device_tables

    # XLA and the cache's key each read the flags once, and the other tests need them to see the quick build.
    compilation._build(jax.devices("cpu")[0])
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.setattr(compilation, "_loaded", {})
    monkeypatch.setattr(device_tables, "_spare", {})


@pytest.fixture
def small_shards(monkeypatch):
    """Four cells to a shard, however fast or slow the machine is."""
    monkeypatch.setattr(schedule.Schedule, "_size", lambda *_: 4)
