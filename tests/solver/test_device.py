"""Compilation, its cache, and what can be known of a GPU without one."""

import os
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxport.errors import InputError
from jaxport.model.records import SolverSettings, Status
from jaxport.solver import compilation, device
from jaxport.solver.device import Device, over_tiles, select_device
from jaxport.solver.policies import solve_cells
from tests.solver.instances import grid, hard_instance


@pytest.fixture
def kernels(monkeypatch):
    """Each kernel that gets called, by its name and shapes."""
    seen = {}

    def watched(kernel, hardware, arguments, tile):
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        seen[kernel.__name__, tile, shapes] = (partial(kernel, tile=tile), arguments)
        return compilation.compiled(kernel, hardware, arguments, tile)

    monkeypatch.setattr(device, "compiled", watched)
    return seen


def solve(thetas, periods=1, horizon=False, **settings):
    moments, rules = hard_instance(assets=20, periods=periods)
    return solve_cells([moments], [rules], grid([2, 3, 4], thetas, horizon), SolverSettings(**settings))


def test_compilations_do_not_grow_with_the_grid_or_the_periods(kernels):
    solve([0.5], precision="double")
    few = set(kernels)
    solve(np.linspace(0, 1, 300), periods=7, precision="double")
    assert set(kernels) == few
    assert len(few) == 2


def test_every_kernel_lowers_for_cuda_with_no_callback_and_no_tf32(kernels):
    for precision in ("mixed", "double"):
        solve([0.5], periods=3, horizon=True, precision=precision)
    assert {name for name, _, _ in kernels} == {"relax", "solve_supports"}
    products = []
    for kernel, arguments in kernels.values():
        with Device(select_device("cpu")).active():
            text = jax.export.export(jax.jit(kernel), platforms=["cuda"])(*arguments).mlir_module()
        assert "stablehlo.custom_call" not in text  # which is how a host callback is lowered
        assert "stablehlo.sort" not in text
        products += [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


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


def test_a_batch_follows_the_devices_memory():
    small, large = (
        Device(SimpleNamespace(memory_stats=lambda size=size: {"bytes_limit": size << 30})).tiling(5000)
        for size in (2, 16)
    )
    assert large.capacity == 8 * small.capacity


def doubled(lanes, count, *, tile):
    return over_tiles(lambda part: 2 * part, lanes, count, tile)


def double_a_range():
    found = Device(select_device("cpu")).map(doubled, (), np.arange(1000, dtype=np.float32), 32)
    np.testing.assert_array_equal(found, 2 * np.arange(1000))


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """The compilations of a process that has an empty cache folder."""
    calls, compile_kernel = [], compilation._compile
    monkeypatch.setenv("JAXPORT_CACHE", str(tmp_path))
    monkeypatch.setattr(compilation, "_loaded", {})
    monkeypatch.setattr(compilation, "_compile", lambda *given: calls.append(given) or compile_kernel(*given))
    return calls


def test_a_batch_halves_until_it_fits(monkeypatch, compilations):
    tiles = []

    def cramped(kernel, hardware, arguments, tile):
        tiles.append(tile)
        if tile > 32:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return compilation.compiled(kernel, hardware, arguments, tile)

    monkeypatch.setattr(device, "compiled", cramped)
    double_a_range()
    assert tiles == [128, 64, 32]


def test_a_later_process_loads_the_kernel_unless_it_is_damaged(compilations, tmp_path):
    def in_a_new_process():
        compilation._loaded.clear()
        double_a_range()
        return len(compilations)

    assert [in_a_new_process(), in_a_new_process()] == [1, 1]
    (stored,) = (tmp_path / "kernels").iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert [in_a_new_process(), in_a_new_process()] == [2, 2]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_to_is_not_used(compilations, tmp_path):
    double_a_range()
    assert (tmp_path / "kernels").stat().st_mode & 0o777 == 0o700
    (tmp_path / "kernels").chmod(0o777)
    compilation._loaded.clear()
    double_a_range()
    assert len(compilations) == 2
