"""Which kernel a search runs on, when one is compiled, and the cache that keeps it."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest

import jaxport as jp
from jaxport.cli.main import main
from jaxport.model.records import SolverSettings, Status
from jaxport.solver.backend import builds, warm
from jaxport.solver.backend.compiler_process import CompilerProcess
from jaxport.solver.backend.device import Device
from jaxport.solver.backend.general_shapes import general_shapes
from jaxport.solver.backend.hardware import CPU
from jaxport.solver.backend.kernel_cache import KernelCache, cache_folder
from jaxport.solver.backend.shapes import Shape
from jaxport.solver.policies import cells
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.policies.watch import Watch
from jaxport.solver.search.tuning import Tuning
from tests.run.sweeps import wait_until
from tests.solver.instances import grid, hard_instance

SMALLEST = general_shapes(None)[0]
LINEAR = next(shape for shape in general_shapes(None) if shape.form.counts.sums and shape.room.width == 64)


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXPORT_CACHE", str(tmp_path))
    monkeypatch.delenv("JAXPORT_COMPILER")
    yield builds.builds_for(CPU)
    if compiling := builds.builds_for(CPU).compiling:
        compiling.stop()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The file of a general kernel, which `jaxport warm` has built."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPORT_CACHE", str(tmp_path_factory.mktemp("warm")))
        patch.setattr(warm, "general_shapes", lambda _: (LINEAR,))
        assert warm.warm("cpu", lambda *_: None) == (1, 1)
        return KernelCache(cache_folder(), "cpu").stored()[LINEAR]


@pytest.fixture
def warm_cache(stored, empty_cache, tmp_path):
    shutil.copy(stored, tmp_path / "kernels")
    return empty_cache


@pytest.fixture
def used(monkeypatch):
    """The need and the build of each search."""
    seen, build_for = [], Device.build_for

    def watched(self, need):
        seen.append((need, build_for(self, need)))
        return seen[-1][1]

    monkeypatch.setattr(Device, "build_for", watched)
    return seen


def study(stocks=50, cardinality=(8, 12), thetas=3, periods=1, factors=False, sector=None, **settings):
    random = np.random.default_rng(stocks)
    loadings, specific = random.normal(0.03, 0.02, (stocks, 3)), random.uniform(0.004, 0.02, stocks)
    risk = (
        jp.FactorCovariance(loadings, np.eye(3), specific)
        if factors
        else loadings @ loadings.T + np.diag(specific)
    )
    limits = [jp.GroupLimit({asset: asset % 11 for asset in range(stocks)}, max=sector)] if sector else []
    held = dict.fromkeys(range(10), 0.1)
    mandate = jp.Mandate(
        min_position=0.02, max_position=0.2, max_cash=0, initial_weights=held, limits=limits, **settings
    )
    market = jp.Market(random.normal(0.01, 0.01, (periods, stocks)), risk)
    return jp.sweep(
        market, mandate, cardinality=cardinality, risk_aversion=np.linspace(0.1, 0.5, thetas)
    ).cells


EDITS = [
    {},
    {"cardinality": [15, 25]},
    {"thetas": 30},
    {"sector": 0.3},
    {"sector": 0.3, "max_turnover": 0.8},
    {"min_return": 0.01},
    {"stocks": 35},
    {"stocks": 300},
    {"stocks": 300, "factors": True},
    {"periods": 3, "transaction_cost": 0.002},
    {"impact": 0.01, "max_sale": 0.08, "cardinality": 15},
]


def test_ordinary_edits_of_a_study_share_one_kernel(warm_cache, used):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPORT_COMPILER", "off")
        expected = [study(**edit) for edit in EDITS]
    warm_cache.exactly(LINEAR, lambda: None)
    for edit, interpreted in zip(EDITS, expected, strict=True):
        used.clear()
        found = study(**edit)
        assert used[0][1].shape == LINEAR, edit
        assert (found["status"] == "optimal").all()
        np.testing.assert_allclose(found["objective"], interpreted["objective"], rtol=2e-6)
    assert warm_cache.started == 0


@pytest.mark.parametrize(
    "edit",
    [
        {"min_trade": 0.01},
        {"max_short": 0.1, "max_gross": 1.6},
        {"max_short": 0.1, "max_trades": 8, "max_volatility": 0.2},
        {"stocks": 500, "cardinality": 60, "sector": 0.2, "max_turnover": 1.5},
        {"periods": 12},
        {"stocks": 12, "cardinality": 12, "thetas": 1100, "max_short": 0.1},
    ],
    ids=str,
)
def test_other_kinds_of_study_start_on_a_general_kernel(edit, used, monkeypatch):
    monkeypatch.setattr(cells, "Tuning", partial(Tuning, brackets=False))  # so that all thetas are searched
    study(**edit)
    assert builds.general_for(used[0][0], None)


def test_a_small_sweep_needs_neither_jax_nor_a_compiler(empty_cache, tmp_path):
    script = (
        "import sys, numpy as np, psutil, jaxport as jp; market = jp.Market([.1, .08], .04 * np.eye(2));"
        "result = jp.sweep(market, jp.Mandate(), cardinality=2, risk_aversion=.5);"
        "assert result.ok and 'jax' not in sys.modules and not psutil.Process().children()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_stored_kernel_needs_no_jax_and_survives_a_fork_and_an_exit_while_it_loads(warm_cache):
    script = """
import multiprocessing, sys
from jaxport.solver.backend import builds, hardware
from jaxport.solver.policies.cells import solve_cells
from jaxport.model.records import SolverSettings
from tests.solver.instances import grid, hard_instance

def solve():
    at_hand = builds.builds_for(hardware.CPU)
    (shape,) = at_hand.cache.stored()
    at_hand.exactly(shape, lambda: None).spare.clear()
    moments, rules = hard_instance(assets=12)
    assert not solve_cells([moments], [rules], grid([3], [0.9]), SolverSettings()).status.any()
    assert at_hand.loaded[shape].spare and "jax" not in sys.modules
    return shape, at_hand.cache.writable

shape, folder = solve()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(solve).get(180)
builds.Builds(hardware.CPU, folder).at_hand(builds.Need(shape, shape), seconds_left=1e9)
"""
    ended = subprocess.run(
        [sys.executable, "-Wignore", "-c", script], cwd=Path(__file__).parents[2], capture_output=True
    )
    assert (ended.returncode, ended.stderr) == (0, b"")


def test_a_better_build_takes_over_a_search_and_is_kept(empty_cache, used, monkeypatch):
    monkeypatch.setattr(builds, "cores", lambda: 1)  # so that the search waits while it is loaded
    moments, rules = hard_instance(assets=32)
    given = [moments], [rules], grid([4, 6], [0.97, 1])

    def pause_until_it_is_built(stage, share):
        if empty_cache.compiling and len(used) == 1:
            empty_cache.compiling.has_ended(within=180)

    # So much work is said to come that any build repays it.
    empty_cache.patience_seconds = 0
    plans = solve_cells(*given, SolverSettings(), watch=Watch(pause_until_it_is_built, calls_to_come=1e9))
    assert used[0][1].hardware is None
    assert used[1][1].shape in general_shapes(None)
    assert used[1][1].shape in KernelCache(cache_folder(), "cpu").stored()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPORT_COMPILER", "off")
        interpreted = solve_cells(*given, SolverSettings())
    assert (plans.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(plans.weights, interpreted.weights, atol=1e-9)


def test_a_cache_that_can_only_be_read_is_read(stored, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    read_only = builds.Builds(CPU, stored.parent)
    assert read_only.exactly(LINEAR, lambda: None).shape == LINEAR
    assert read_only.started == 0
    assert read_only.cache.writable != stored.parent


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_kernel_is_not_used_if_it_is_damaged_or_others_could_have_written_it(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(builds, "cores", lambda: 1)

    def is_used(folder):
        return builds.Builds(CPU, folder).at_hand(builds.Need(LINEAR, LINEAR), seconds_left=1e9) is not None

    folder = tmp_path / "kernels"
    KernelCache(folder, "cpu")
    assert folder.stat().st_mode & 0o777 == 0o700
    copy = shutil.copy(stored, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAXPORT_COMPILER")
        assert is_used(folder)
        folder.chmod(0o777)
        assert not is_used(folder)
        folder.chmod(0o700)
        os.truncate(copy, stored.stat().st_size - 9)
        assert not is_used(folder)


def test_of_two_processes_that_want_a_kernel_one_waits_for_the_other(tmp_path):
    from filelock import FileLock

    path = tmp_path / "kernel"
    with FileLock(f"{path}.lock"):
        second = CompilerProcess(SMALLEST, path, "cpu")
        assert not second.has_ended(within=0.5)
        path.write_text("the first one's")
    assert second.has_ended(within=180)
    assert path.read_text() == "the first one's"


def test_a_compiler_ends_with_a_process_that_is_killed(tmp_path):
    script = (
        "import sys, pathlib; from jaxport.solver.backend import compiler_process as c, general_shapes as g;"
        "kept = c.CompilerProcess(g.general_shapes(None)[0], pathlib.Path(sys.argv[1]), 'cpu');"
        "print(flush=True); input()"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path / "kernel"], stdin=pipe, stdout=pipe
    ) as parent:
        parent.stdout.readline()
        (compiler,) = psutil.Process(parent.pid).children()
        parent.kill()
    wait_until(lambda: not compiler.is_running() or compiler.status() == psutil.STATUS_ZOMBIE)
    assert not (tmp_path / "kernel").exists()


def test_warm_builds_nothing_twice_and_refuses_a_folder_that_it_cannot_use(warm_cache, monkeypatch, capsys):
    monkeypatch.setattr(warm, "general_shapes", lambda _: (LINEAR,))
    assert main(["warm"]) == 0
    assert capsys.readouterr().out.startswith("Compiled 0 kernels.")
    cache_folder().chmod(0o777)
    assert main(["warm"]) == 2
    assert "JAXPORT_CACHE" in capsys.readouterr().err


def test_a_shape_is_read_back_from_its_name():
    assert all(Shape.named(shape.name) == shape for shape in general_shapes(80 << 30))
