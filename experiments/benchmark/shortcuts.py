"""What each means of saving time gains: the rows that it bears on, with it and without it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from experiments import institutional, sp504, workloads
from experiments.benchmark.rows import Row, timed
from experiments.isolation import without_compiling
from experiments.workloads import Workload
from jaxport.solver.policies import cells
from jaxport.solver.search.tuning import Tuning

TIME_LIMIT = 3  # for the rows that are not proven


def shortcuts(data: Path) -> list[Row]:
    paper, port4, weeks = workloads.paper(), workloads.orlib(data, "port4"), sp504.weeks(data)
    nasdaq, factors = workloads.weekly(data, "nasdaq2196", 9), workloads.factor_model(10_000)
    index = next(institutional.single_cells(institutional.enhanced_index(data, 0, True)))
    timed_rows: dict[str, dict[str, Workload]] = {
        "larger_diagonal": {"port4": port4},
        "working_sets": {"nasdaq2196": nasdaq},
        "column_generation": {"52 weeks": weeks, "10,000 assets": factors},
        "shelf": {"nasdaq2196": nasdaq},
        "factor_form": {"nasdaq2196": replace(nasdaq, axes=nasdaq.axes | {"risk_aversion": [0.4, 0.8]})},
        "dominance": {"the paper's mandate": paper},
        "brackets": {"the paper's mandate": paper},
        "linked_periods": {"240 months": workloads.backtest()},
    }
    gap_rows: dict[str, dict[str, Workload]] = {
        "dives": {"enhanced index": index},
        "local_search": {"tracking": sp504.tracking(data, 100, 20)},
        "implied_counts": {
            "industry bands": next(institutional.single_cells(institutional.industry_bands(data, 0, True)))
        },
    }
    rows = []
    for means, cases in timed_rows.items():
        for name, workload in cases.items():
            on, off = (each.seconds for each in _both(means, partial(timed, workload)))
            rows.append(Row(f"{means}, {name}", on, "Without", off))
    for means, cases in gap_rows.items():
        for name, workload in cases.items():
            sweep = partial(workload.sweep, time_limit=TIME_LIMIT, node_limit=10**9)
            on, off = _both(means, partial(without_compiling, sweep))
            notes = " against ".join(
                f"{each.cells['status'].item()} at a gap of {each.cells['gap'].item():.2%}"
                for each in (on, off)
            )
            rows.append(Row(f"{means}, {name}", on.info.seconds, "Without", off.info.seconds, notes))
    return rows


def _both(means: str, measure: Callable[[], Any]) -> tuple[Any, Any]:
    switch: dict[str, Any] = {means: False}
    with patch.object(cells, "Tuning", partial(Tuning, **switch)):
        without = measure()
    return measure(), without
