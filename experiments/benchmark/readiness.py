"""What would decide a GPU's speed, measured on the CPU. None of it is a GPU's time."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import jax

import jaxport as jp
from experiments import check_gpu, sp504, workloads
from experiments.benchmark.rows import REPEATS, Row, clock
from experiments.workloads import Workload
from jaxport.solver.backend.build import interpreted
from jaxport.solver.backend.device import Device, Traffic
from jaxport.solver.backend.hardware import Hardware
from jaxport.solver.kernels.operations import xp
from jaxport.solver.policies import cells

CARD_BYTES = 80 * 10**9


@contextmanager
def counted() -> Iterator[Traffic]:
    """The traffic of every call of the solver in this block."""
    traffic = Traffic()
    with patch.object(cells, "Device", partial(Device, traffic=traffic)):
        yield traffic


def host_share(data: Path | None) -> list[Row]:
    cases = {"the paper's mandate": workloads.paper()}
    if data:
        cases["200 stocks, 300 cells of 3 periods"] = sp504.fat(data)
    return [_host_share(name, workload) for name, workload in cases.items()]


def _host_share(name: str, workload: Workload) -> Row:
    workload.sweep()
    runs = []
    for _ in range(REPEATS):
        with counted() as traffic:
            runs.append((clock(workload.sweep)[0], traffic.seconds))
    share = median(1 - inside / whole for whole, inside in runs)
    return Row(f"Outside compiled code, {name}", median(whole for whole, _ in runs), notes=f"{share:.0%}")


def _launches(sweep: Callable[[], object]) -> int:
    """The operations in XLA's trace, each of which a GPU would launch."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            sweep()
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        events = (event for plane in trace.planes for line in plane.lines for event in line.events)
        return sum(
            any(key == "hlo_op" for key, _ in event.stats)
            for event in events
            if not event.name.startswith(("while", "end"))
        )


def _loop_turns(sweep: Callable[[], object]) -> int:
    """XLA's GPU runtime waits for the host at each turn of a loop whose count is data.

    They are counted by interpreting the kernels, with the same lanes.
    """
    turns, plain = Counter[str](), dict(vars(xp))

    def counting(step: Callable) -> Callable:
        return lambda *carried: turns.update(["turns"]) or step(*carried)

    def fori_loop(first: int, stop: int, step: Callable, carried: Any) -> Any:
        return plain["fori_loop"](first, stop, step if isinstance(stop, int) else counting(step), carried)

    def solve_definite(matrix: Any, sides: Any, chosen: Any, least_pivot: Any) -> Any:
        turns["turns"] += int(chosen.sum(axis=-1).max())
        return plain["solve_definite"](matrix, sides, chosen, least_pivot)

    counters = {
        name: lambda test, step, carried, name=name: plain[name](test, counting(step), carried)
        for name in ("while_loop", "until_done")
    }
    with (
        patch.dict(vars(xp), counters, fori_loop=fori_loop, solve_definite=solve_definite),
        patch.object(Device, "build_for", lambda _, need: interpreted(need.ideal)),
    ):
        sweep()
    return turns["turns"]


def card_traffic(data: Path | None) -> list[Row]:
    rows = []
    for name, market, mandate, grid in check_gpu.workloads(thetas=1001, assets=2000, wide=0):
        how: dict[str, Any] = {"device": "cpu", "progress": False, "compile": "full"}
        with patch.object(cells, "select_hardware", lambda _: Hardware(memory=CARD_BYTES)), counted() as sent:
            solved = jp.sweep(market, mandate, **grid, **how).cells
            sent = replace(sent)
            turns, launches = (
                count(partial(jp.sweep, market, mandate, **grid, **how)) for count in (_loop_turns, _launches)
            )
        notes = (
            f"{sent.moved_bytes / 1e6:.0f} MB moved for {sent.needed_bytes / 1e6:.0f} needed; "
            f"{sent.real_lanes / sent.lanes:.0%} of lanes real, and "
            f"{sent.real_support_lanes / sent.support_lanes:.0%} of the supports'; "
            f"{sent.waits} waits in {sent.rounds} rounds, which make {turns:,} turns of loops and "
            f"{launches:,} launches; "
            f"{sent.nodes_fetched:,} of {sent.real_lanes:,} nodes fetched"
        )
        work = f"An 80 GB card's sizes, {name}, {len(solved):,} cells"
        rows.append(Row(work, float("nan"), notes=notes, sound=bool((solved["status"] == "optimal").all())))
    return rows
