"""How near the relaxation's iteration runs to the machine's matrix-product rate."""

from functools import partial
from pathlib import Path

import numpy as np

from experiments import workloads
from experiments.benchmark.rows import Row, clock
from jaxport.model.grid import build_grid
from jaxport.model.study import build_study
from jaxport.solver.device import Device, select_device
from jaxport.solver.focus import Focus
from jaxport.solver.problems import pose
from jaxport.solver.workset import WorkingSet

ITERATIONS = 100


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
        study = build_study(workload.market, workload.mandate)
        grid, size = build_grid(study, **workload.axes), len(study.assets)
        cells = grid.cells(np.arange(1024 if size < 200 else 128) % len(grid))
        moments, start = [study.moments(model) for model in grid.models], np.zeros((len(cells), 1, size))
        device = Device(select_device("cpu"))
        with device.active():
            problems = pose(moments, study.rules, cells, slice(0, 1), start[:, 0])
            working = WorkingSet(problems, device, np.arange(size), Focus(size))
            roots = working.roots(np.arange(len(cells)), start, np.zeros((len(cells), 1, 2)))
            idle, busy = (
                min(clock(partial(working.relax, roots, iterations, np.float32))[0] for _ in range(5))
                for iterations in (0, ITERATIONS)
            )
        # An iteration has two products with a width x rank matrix. Its elementwise work is not counted.
        rate = 4 * working.root[0].size * len(cells) * ITERATIONS / (busy - idle)
        notes = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} float32 GFLOP/s, {rate / peak:.0%}"
        rows.append(Row(f"Inner loop, {name}", busy - idle, notes=notes))
    return rows
