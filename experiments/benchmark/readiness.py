"""What would decide a GPU's speed, measured on the CPU. None of it is a GPU's time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import jaxport as jp
from experiments import check_gpu, sp504, workloads
from experiments.benchmark.rows import REPEATS, Row, clock
from experiments.workloads import Workload
from jaxport.solver.backend.device import Device, Traffic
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


def card_traffic(data: Path | None) -> list[Row]:
    rows = []
    for name, market, mandate, grid in check_gpu.workloads(thetas=1001, assets=2000):
        how: dict[str, Any] = {"device": "cpu", "progress": False}
        with patch.object(Device, "memory", lambda _: CARD_BYTES), counted() as sent:
            cells = jp.sweep(market, mandate, **grid, **how).cells
        notes = (
            f"{sent.moved_bytes / 1e6:.0f} MB moved for {sent.needed_bytes / 1e6:.0f} needed; "
            f"{sent.real_lanes / sent.lanes:.0%} of lanes real, and "
            f"{sent.real_support_lanes / sent.support_lanes:.0%} of the supports'; "
            f"{sent.waits} waits in {sent.rounds} rounds; "
            f"{sent.nodes_fetched:,} of {sent.real_lanes:,} nodes fetched"
        )
        work = f"An 80 GB card's sizes, {name}, {len(cells):,} cells"
        rows.append(Row(work, float("nan"), notes=notes, sound=bool((cells["status"] == "optimal").all())))
    return rows
