"""How near the relaxation's iteration runs to the machine's matrix-product rate."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

from experiments import workloads
from experiments.benchmark.rows import Row, clock
from experiments.workloads import Workload
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.solver.backend.compilation import CPU_OPTIONS, jax_settings
from jaxport.solver.backend.device import Device
from jaxport.solver.backend.hardware import CPU
from jaxport.solver.kernels.relaxation.admm import relax
from jaxport.solver.kernels.traced import tracing
from jaxport.solver.problem.arrays import Multipliers
from jaxport.solver.problem.posing import Posing
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.search.tuning import Tuning
from jaxport.solver.search.working_set import WorkingSet, padded_width

ITERATIONS = 1000


def inner_loop(data: Path | None) -> list[Row]:
    square = np.random.default_rng(0).random((1500, 1500), dtype=np.float32)
    peak = 2 * len(square) ** 3 / min(clock(lambda: square @ square)[0] for _ in range(5))
    cases = {"20 stocks": workloads.paper()}
    if data:
        cases |= {
            "port4": workloads.orlib(data, "port4"),
            "sp476": workloads.weekly(data, "sp476", thetas=10),
        }
    rows = []
    for name, workload in cases.items():
        seconds, operations = _iterate(workload)
        rate = operations / seconds
        notes = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} float32 GFLOP/s, {rate / peak:.0%}"
        rows.append(Row(f"Inner loop, {name}", seconds, notes=notes))
    return rows


def _iterate(workload: Workload) -> tuple[float, int]:
    """The seconds that one round of roots takes over the iterations, and the operations in their products."""
    study = build_study(workload.market, workload.mandate)
    grid, size, device = build_grid(study, **workload.axes), len(study.assets), Device(CPU)
    lanes = device.capacity(size, len(grid)).lanes
    cells = grid.cells(np.linspace(0, len(grid) - 1, lanes).astype(int))
    posing = Posing([study.moments(model) for model in grid.models], [study.rules])
    problems = posing.pose(cells, slice(0, 1), np.zeros((lanes, size)))
    working = WorkingSet(
        SearchContext(device, Tuning(), AssetScores(size), lanes, 1, size),
        problems,
        np.arange(size),
        padded_width(size),
        np.float32,
    )
    zeros = partial(np.zeros, dtype=np.float32)
    start = Multipliers(
        zeros((lanes, 1, working.width)), zeros((lanes, 1, 2)), zeros((lanes, 0, working.width))
    )
    with jax_settings(CPU.device), tracing():
        given = (
            working.groups,
            working.covariances,
            working.posed(problems),
            working.columns(problems.allowed, 1),
        )
        given = jax.device_put((*given, start, zeros(lanes) + 1, zeros(lanes) + 1))
        lowered = jax.jit(partial(relax, form=problems.form)).lower(*given, np.int32(0))
        compiled = lowered.compile(CPU_OPTIONS)

        def iterate(count: int) -> None:
            jax.block_until_ready(compiled(*given, np.int32(count)))

        idle, busy = (min(clock(partial(iterate, count))[0] for _ in range(5)) for count in (0, ITERATIONS))
    # An iteration has two products with a width x rank matrix. Its elementwise work is not counted.
    return busy - idle, 4 * working.covariances.to_modes.size * lanes * ITERATIONS
