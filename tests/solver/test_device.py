"""Compilation, its cache, and what can be known of a GPU without one."""

import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxport.errors import InputError
from jaxport.model.records import SolverSettings, Status
from jaxport.model.risk import DenseRisk
from jaxport.solver.backend import compilation, device
from jaxport.solver.backend.compilation import Kernel
from jaxport.solver.backend.device import Device, select_device
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search import device_tables
from tests.solver.instances import grid, hard_instance
from tests.solver.mandates import random_mandate


@pytest.fixture
def kernels(monkeypatch):
    """Each search kernel that gets called, with the shapes of its arguments."""
    seen = {}

    def watched(kernel, hardware, arguments, watch):
        if kernel.name == "run_rounds":
            shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
            seen[kernel, *jax.tree.leaves(shapes)] = kernel, shapes
        return compilation.compiled(kernel, hardware, arguments, watch)

    monkeypatch.setattr(device, "compiled", watched)
    monkeypatch.setattr(device_tables, "_spare", {})
    return seen


@pytest.fixture
def devices(monkeypatch):
    """The device of each call of the solver."""
    seen, active = [], Device.active
    monkeypatch.setattr(Device, "active", lambda self: seen.append(self) or active(self))
    return seen


def solve(thetas, periods=1, horizon=False, **settings):
    moments, rules = hard_instance(assets=20, periods=periods)
    return solve_cells([moments], [rules], grid([2, 3, 4], thetas, horizon), SolverSettings(**settings))


def test_compilations_do_not_grow_with_the_grid_or_the_periods(kernels):
    solve(np.linspace(0, 1, 100), periods=2)
    solve(np.linspace(0, 1, 300), periods=7)
    assert len(kernels) == 1


def test_every_kernel_lowers_for_cuda_with_no_callback_and_no_tf32(kernels):
    solve([0.5], periods=3, horizon=True)
    moments, rules = random_mandate(0, shorts=True, trading=True)
    solve_cells([moments], [rules], grid([2, 3, 4, 7], [0, 0.5, 1]), SolverSettings(precision="double"))
    assert len(kernels) >= 3
    products = []
    for kernel, shapes in kernels.values():
        with Device(select_device("cpu")).active():
            text = jax.export.export(kernel.jitted(), platforms=["cuda"])(*shapes).mlir_module()
        assert "stablehlo.custom_call" not in text  # which is how a host callback is lowered
        assert "stablehlo.sort" not in text
        products += [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


def test_a_tree_is_searched_without_its_nodes_reaching_the_host(devices):
    plans = solve([1])
    traffic = devices[0].traffic
    assert plans.nodes.sum() > 30
    assert traffic.waits < traffic.rounds
    assert traffic.nodes_fetched < plans.nodes.sum() / 2


def test_cells_with_different_covariances_share_calls(devices):
    moments, rules = hard_instance(assets=20)
    matrix = moments.risks[0].matrix
    models = [
        replace(moments, risks=(DenseRisk(matrix + extra * np.eye(20)),)) for extra in np.arange(12) / 100
    ]
    cell = grid([3], [0.5])
    cells = replace(cell.take(np.zeros(12, int)), model=np.arange(12))
    together = solve_cells(models, [rules], cells, SolverSettings())
    assert devices[0].traffic.waits < 12
    alone = [solve_cells([model], [rules], cell, SolverSettings()).weights[0] for model in models]
    np.testing.assert_allclose(together.weights, alone, atol=1e-9)


def test_mixed_precision_proves_the_same_optima():
    mixed, double = (solve(np.linspace(0, 1, 21), precision=name) for name in ("mixed", "double"))
    assert (mixed.status == Status.OPTIMAL).all()
    assert (double.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(mixed.weights, double.weights, atol=1e-9)


def test_the_callers_jax_settings_neither_change_nor_matter():
    before, expected = dict(jax.config.values), solve([0.5])
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        np.testing.assert_array_equal(solve([0.5]).weights, expected.weights)
    assert dict(jax.config.values) == before
    assert jnp.ones(1).dtype == np.float32


def test_a_missing_gpu_is_an_error():
    if select_device("auto").platform != "cpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match="no usable GPU"):
        select_device("gpu")


def test_a_round_follows_the_devices_memory_and_the_size_of_the_sweep(monkeypatch):
    def lanes(gigabytes, crowd):
        monkeypatch.setattr(Device, "memory", lambda _: gigabytes << 30)
        return Device(select_device("cpu")).capacity(5000, crowd).lanes

    assert lanes(16, crowd=10**6) == 8 * lanes(2, crowd=10**6)
    assert lanes(80, crowd=5) <= 16


def test_a_round_halves_until_it_fits(monkeypatch):
    expected, tried, run = solve(np.linspace(0, 1, 100)), [], device_tables.DeviceTables.run

    def cramped(self, request):
        tried.append(self.sizes.lanes)
        if self.sizes.lanes > 32:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return run(self, request)

    monkeypatch.setattr(device_tables.DeviceTables, "run", cramped)
    np.testing.assert_allclose(solve(np.linspace(0, 1, 100)).weights, expected.weights, atol=1e-9)
    assert list(dict.fromkeys(tried)) == [120, 64, 32]


def make_zeros():
    hardware = Device(select_device("cpu"))
    kernel = Kernel("moving", "blank", (("shapes", (jax.ShapeDtypeStruct((3,), np.int32),)),))
    with hardware.active():
        np.testing.assert_array_equal(hardware.compiled(kernel)(), [[0, 0, 0]])


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """The compilations of a process that has an empty cache folder."""
    calls, compile_kernel = [], compilation._compile
    monkeypatch.setenv("JAXPORT_CACHE", str(tmp_path))
    monkeypatch.setattr(compilation, "_loaded", {})
    monkeypatch.setattr(compilation, "_compile", lambda *given: calls.append(given) or compile_kernel(*given))
    return calls


def test_a_later_process_loads_the_kernel_unless_it_is_damaged(compilations, tmp_path):
    def in_a_new_process():
        compilation._loaded.clear()
        make_zeros()
        return len(compilations)

    assert [in_a_new_process(), in_a_new_process()] == [1, 1]
    (stored,) = (tmp_path / "kernels").iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert [in_a_new_process(), in_a_new_process()] == [2, 2]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_to_is_not_used(compilations, tmp_path):
    make_zeros()
    assert (tmp_path / "kernels").stat().st_mode & 0o777 == 0o700
    (tmp_path / "kernels").chmod(0o777)
    compilation._loaded.clear()
    make_zeros()
    assert len(compilations) == 2
