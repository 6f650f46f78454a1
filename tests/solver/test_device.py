"""What can be known of a GPU without one."""

import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxport.errors import InputError
from jaxport.model.records import SolverSettings, Status
from jaxport.model.risk import DenseRisk
from jaxport.solver.backend.compilation import jax_settings, traces
from jaxport.solver.backend.device import Device
from jaxport.solver.backend.hardware import CPU, select_hardware
from jaxport.solver.backend.runtime import ArrayType, runtime_for
from jaxport.solver.backend.sizing import capacity_for
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search.device_tables import DeviceTables
from tests.solver.instances import grid, hard_instance
from tests.solver.mandates import random_mandate


@pytest.fixture
def searches(monkeypatch):
    """The device of each search, and what it needed."""
    seen, build_for = [], Device.build_for
    monkeypatch.setattr(
        Device, "build_for", lambda self, need: seen.append((self, need)) or build_for(self, need)
    )
    return seen


def solve(thetas, periods=1, horizon=False, **settings):
    moments, rules = hard_instance(assets=20, periods=periods)
    return solve_cells([moments], [rules], grid([2, 3, 4], thetas, horizon), SolverSettings(**settings))


def test_compilations_do_not_grow_with_the_grid_or_the_periods(searches):
    solve(np.linspace(0, 0.5, 100), periods=2)
    solve(np.linspace(0, 0.5, 150), periods=7)
    assert len({need.ideal for _, need in searches}) == 1


def test_every_kernel_lowers_for_cuda_with_no_callback_and_no_tf32(searches):
    solve([0.5], periods=3, horizon=True)
    moments, rules = random_mandate(0, shorts=True, trading=True)
    solve_cells([moments], [rules], grid([2, 3, 4, 7], [0, 0.5, 1]), SolverSettings(precision="double"))
    shapes = {need.ideal.form: need.ideal for _, need in searches}.values()
    assert {shape.periods for shape in shapes} == {1, 3}
    products = []
    for traced in (each for shape in shapes for each in traces(shape, CPU.device).values()):
        with jax_settings(CPU.device):
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.custom_call" not in text  # which is how a host callback is lowered
        assert "stablehlo.sort" not in text
        products += [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


def test_a_tree_is_searched_without_its_nodes_reaching_the_host(searches):
    plans = solve([1], compile="full")
    traffic = searches[0][0].traffic
    assert plans.nodes.sum() > 30
    assert traffic.waits < traffic.rounds
    assert traffic.nodes_fetched < plans.nodes.sum() / 2


def test_cells_with_different_covariances_share_calls(searches):
    moments, rules = hard_instance(assets=20)
    matrix = moments.risks[0].matrix
    models = [
        replace(moments, risks=(DenseRisk(matrix + extra * np.eye(20)),)) for extra in np.arange(12) / 100
    ]
    cell = grid([3], [0.5])
    cells = replace(cell.take(np.zeros(12, int)), model=np.arange(12))
    together = solve_cells(models, [rules], cells, SolverSettings())
    assert searches[0][0].traffic.waits < 12
    alone = [solve_cells([model], [rules], cell, SolverSettings()).weights[0] for model in models]
    np.testing.assert_allclose(together.weights, alone, atol=1e-9)


def test_mixed_precision_proves_the_same_optima():
    mixed, double = (solve(np.linspace(0, 1, 21), precision=name) for name in ("mixed", "double"))
    assert (mixed.status == Status.OPTIMAL).all()
    assert (double.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(mixed.weights, double.weights, atol=1e-9)


def test_the_callers_jax_settings_neither_change_nor_matter():
    before, expected = dict(jax.config.values), solve([0.5], compile="full")
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        np.testing.assert_array_equal(solve([0.5], compile="full").weights, expected.weights)
    assert dict(jax.config.values) == before
    assert jnp.ones(1).dtype == np.float32


def test_a_kernel_refuses_an_array_of_another_type_and_gives_its_own_as_a_gpu_would():
    runtime, values = runtime_for(None, os.getpid()), np.arange(4.0)
    with pytest.raises(TypeError, match="int64"):
        runtime.sent(values.astype(np.int64), ArrayType((4,), values.dtype))
    # A GPU's memory cannot be viewed, so NumPy calls this method of JAX's instead.
    np.testing.assert_array_equal(runtime.resident(values).__array__(), values)


def test_a_missing_gpu_is_an_error():
    if select_hardware("auto") != CPU:
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match="no usable GPU"):
        select_hardware("gpu")


def test_a_round_follows_the_devices_memory_and_the_size_of_the_sweep():
    def lanes(gigabytes, crowd, **sizes):
        return capacity_for(gigabytes << 30, 500, crowd, **sizes).lanes

    assert lanes(8, crowd=10**6) == 4 * lanes(2, crowd=10**6)
    assert lanes(80, crowd=5) <= 16
    # Each lane's own copy of a covariance, in float64 and twice in float32.
    assert lanes(8, crowd=10**6, gathered=500**2) * 500**2 * 16 <= 2 << 30


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_a_round_halves_until_it_fits_and_stays_so(monkeypatch, halvings, error):
    thetas = np.linspace(0, 0.5, 100)
    expected, tried, run = solve(thetas), [], DeviceTables.run

    def cramped(self, request):
        tried.append(self.working.need.ideal.sizes.lanes)
        if tried[-1] > 32:
            raise error("RESOURCE_EXHAUSTED: out of memory")
        return run(self, request)

    monkeypatch.setattr(DeviceTables, "run", cramped)
    for _ in range(2):
        np.testing.assert_allclose(solve(thetas).weights, expected.weights, atol=1e-9)
    assert [lanes for lanes in tried if lanes > 32] == [120, 64]
