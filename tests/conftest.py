import itertools
from pathlib import Path

import pytest
from jaxtyping import install_import_hook

from jaxport.run import schedule, sweep
from tests.run.sweeps import Script
from tests.solver import shapes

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
def quick_build(monkeypatch):
    """Kernels that compile in half the time and run slowly, for tests of many small shapes."""
    from jaxport.solver import compilation

    monkeypatch.setitem(compilation.CPU_OPTIONS, "xla_backend_optimization_level", 0)


@pytest.fixture
def small_shards(monkeypatch):
    """Four cells to a shard, however fast or slow the machine is."""
    monkeypatch.setattr(schedule.Schedule, "_size", lambda *_: 4)
