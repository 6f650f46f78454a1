"""Limits, shorts and trading rules, against CPLEX where it can take them."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from experiments import sp504, workloads
from experiments.benchmark import peers
from experiments.benchmark.rows import Row, against, alone, in_total
from experiments.isolation import without_compiling
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS

# CPLEX needs minutes for these in full.
FRONTIER_SAMPLE = 25
TRACKING_SECONDS = 10


def group_limits(data: Path | None) -> list[Row]:
    work = "The paper's mandate with groups and turnover, 3,535 problems"
    rows = [against(work, workloads.paper_with_limits(), "CPLEX", peers.CPLEX)]
    if data:
        work = "200 stocks with sectors and turnover, 240 problems"
        rows.append(against(work, sp504.sector_limits(data), "CPLEX", peers.CPLEX))
    return rows


def frontiers(data: Path) -> list[Row]:
    rows = [
        against(f"Frontier of {name}", workloads.frontier(data, name), "CPLEX", peers.CPLEX, FRONTIER_SAMPLE)
        for name in ("port2", "port3", "port4", "port5")
    ]
    return [*rows, in_total("The four frontiers in total", rows)]


def trading_rules(data: Path) -> list[Row]:
    return [
        against("130/30 on 100 stocks, 40 problems", sp504.long_short(data), "CPLEX", peers.CPLEX),
        against("Rebalancing among 100 stocks, 60 problems", sp504.rebalance(data), "CPLEX", peers.CPLEX),
    ]


def five_years(data: Path) -> list[Row]:
    return [alone("Five years of all of sp504, 300 problems", sp504.five_years(data))]


def tracking(data: Path) -> list[Row]:
    return [_tracking(data, stocks, cardinality) for stocks in (100, 480) for cardinality in (20, 50)]


def _tracking(data: Path, stocks: int, cardinality: int) -> Row:
    workload = replace(sp504.tracking(data, stocks, cardinality), settings={"node_limit": 10**9})
    soon = without_compiling(partial(workload.sweep, time_limit=TRACKING_SECONDS))
    study = build_study(workload.market, workload.mandate)
    problem = (
        study.moments(NAMED_MODELS["nominal"]),
        study.rules,
        cardinality,
        1.0,
        range(1),
        np.zeros(stocks),
    )
    theirs = np.fmax.reduce([peer(*problem, TRACKING_SECONDS).objective for peer in peers.CPLEX])
    errors = np.sqrt(-52 * np.array([soon.cells["objective"].item(), theirs]))
    notes = (
        f"tracking error {errors[0]:.3%} a year, at a gap of {soon.cells['gap'].item():.1%}; "
        f"CPLEX {errors[1]:.3%}"
    )
    return Row(f"Tracking {stocks} stocks with {cardinality}", soon.info.seconds, notes=notes)
