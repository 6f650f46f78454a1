"""How time and the solver's memory grow with the cells and the periods."""

import tracemalloc
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

from experiments import workloads
from experiments.benchmark.rows import REPEATS, Row, clock
from experiments.workloads import Workload
from jaxport.model.records import Plans
from jaxport.solver.policies import cells


def tenfold(tenths: list[Workload], whole: Workload) -> tuple[float, float]:
    """The whole's seconds, and their ratio to a tenth's. They take turns, since the machine drifts."""
    for workload in (*tenths, whole):
        workload.sweep()
    runs = [(sum(clock(tenth.sweep)[0] for tenth in tenths), clock(whole.sweep)[0]) for _ in range(REPEATS)]
    return median(seconds for _, seconds in runs), median(len(tenths) * big / small for small, big in runs)


def solver_megabytes(workload: Workload) -> float:
    """The most that one call of the solver allocates on the host."""
    peaks, solve_cells = [], cells.solve_cells

    def traced(*arguments: Any) -> Plans:
        tracemalloc.start()
        plans = solve_cells(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return plans

    with patch.object(cells, "solve_cells", traced):
        workload.sweep()
    return max(peaks) / 1e6


def growth(data: Path | None) -> list[Row]:
    small, large = workloads.paper(thetas=500), workloads.paper(thetas=5000)
    seconds, ratio = tenfold([small] * 5, large)
    notes = f"{ratio:.1f} times the time of 15,000; the solver allocates {solver_megabytes(large):.0f} MB"
    cells = Row("150,000 cells", seconds, notes=f"{notes} against {solver_megabytes(small):.0f} MB")
    # Quarters differ in difficulty, so the short sweeps cover the very quarters of the long one.
    stretches = [workloads.paper(skipped=skipped) for skipped in range(0, 50, 5)]
    seconds, ratio = tenfold(stretches, workloads.paper(periods=50))
    notes = f"{ratio:.1f} times the mean time of its ten stretches of 5 periods"
    return [cells, Row("3,030 cells, 50 periods", seconds, notes=notes)]
