"""The institutional mandates, a cell at a time, with the same time limit for jaxport and for CPLEX."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import institutional as mandates
from experiments.benchmark import peers
from experiments.benchmark.cplex_model import PeerAnswer
from experiments.benchmark.rows import Row
from experiments.convex import convex_optimum
from experiments.isolation import without_compiling
from experiments.workloads import Workload
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS

SEEDS, TIME_LIMIT, INDUSTRIES_TIME_LIMIT = 2, 10, 30
QUICK_SECONDS = 0.5  # a proof that takes no longer is never late
MOST_FOR_CPLEX = 300  # stocks, within the 1,000 rows of its free edition


class Contest(NamedTuple):
    status: str
    seconds: float
    gap: float
    above_convex: float  # the bound, as a share of the convex problem's optimum
    behind: float  # the objective, as a share of CPLEX's
    theirs: PeerAnswer


def contest(cell: Workload) -> Contest:
    ours = without_compiling(partial(cell.sweep, time_limit=TIME_LIMIT, node_limit=10**9))
    study, row = build_study(cell.market, cell.mandate), ours.cells.iloc[0]
    moments, rules, theirs = (
        study.moments(NAMED_MODELS["nominal"]),
        study.rules,
        PeerAnswer(np.nan, np.nan, False),
    )
    if len(study.assets) <= MOST_FOR_CPLEX:
        theirs = peers.CPLEX[0](
            moments,
            rules,
            int(row.cardinality),
            row.risk_aversion,
            range(1),
            rules.initial_weights,
            TIME_LIMIT,
        )
    convex = convex_optimum(moments, rules, row.risk_aversion)
    shares = (row.bound - convex) / abs(convex), (theirs.objective - row.objective) / abs(theirs.objective)
    return Contest(row.status, ours.info.seconds, row.gap, *shares, theirs)


def _row(mandate: Callable[[Path, int, bool], Workload], data: Path, seeds: range) -> Row:
    cells = [
        contest(cell)
        for seed in seeds
        for tight in (False, True)
        for cell in mandates.single_cells(mandate(data, seed, tight))
    ]
    settled = [cell.status in ("optimal", "infeasible") for cell in cells]
    late = [
        cell
        for cell, done in zip(cells, settled, strict=True)
        if cell.theirs.proven and not (done and cell.seconds <= max(cell.theirs.seconds, QUICK_SECONDS))
    ]
    gap, above, behind = np.fmax.reduce([cell[2:5] for cell in cells])
    delays = "".join(
        f" ({cell.status} in {cell.seconds:.1f} s against {cell.theirs.seconds:.1f})" for cell in late
    )
    failed = sum(cell.status == "failed" for cell in cells)
    notes = (
        f"{sum(settled)} of {len(cells)} settled, against {sum(cell.theirs.proven for cell in cells)}; "
        f"{len(late)} later than CPLEX{delays}; {failed} failed; "
        f"worst gap {gap:.3%}; at worst {behind:.3%} behind CPLEX, "
        f"with a bound {above:.3%} above the convex one; longest {max(cell.seconds for cell in cells):.1f} s"
    )
    seconds, theirs = sum(cell.seconds for cell in cells), sum(cell.theirs.seconds for cell in cells)
    return Row(mandate.__name__.replace("_", " "), seconds, "CPLEX", theirs, notes, not failed)


def institutional(data: Path) -> list[Row]:
    return [_row(mandate, data, range(SEEDS)) for mandate in mandates.MANDATES]


def industries(data: Path) -> list[Row]:
    rows = []
    for seed in range(SEEDS):
        workload = replace(
            mandates.industry_bands(data, seed, True), settings={"time_limit": INDUSTRIES_TIME_LIMIT}
        )
        result = without_compiling(workload.sweep)
        notes = (
            f"{result.cells['status'].value_counts().to_dict()}; worst gap {result.cells['gap'].max():.3%}"
        )
        rows.append(Row(f"Industry bands on 480 stocks, sample {seed + 1}", result.info.seconds, notes=notes))
    return rows
