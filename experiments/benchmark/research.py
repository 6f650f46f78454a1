"""A signal over windows and estimators, the size of trades, and the test for luck."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import jaxport as jp
from experiments import sp504, workloads
from experiments.benchmark import peers
from experiments.benchmark.rows import REPEATS, Row, against, clock, proven, timed
from experiments.isolation import peak_gigabytes
from experiments.workloads import Workload
from jaxport.aliases import Estimator

ESTIMATES: dict[str, list[Any]] = {"window": [104, 156], "covariance": ["ledoit_wolf", "factor"]}
LIMITS: dict[str, Any] = {
    "min_position": 0.01,
    "max_position": 0.1,
    "max_cash": 0,
    "transaction_cost": 0.001,
    "impact": 0.02,
}


def momentum(weekly: pd.DataFrame) -> pd.DataFrame:
    """The year's return up to four weeks ago, ranked, and worth up to half a point a month either way."""
    ranks = np.log1p(weekly).rolling(48).sum().shift(4).rank(axis=1, pct=True)
    return 0.008 + 0.01 * (ranks - 0.5)


def estimate_axes(data: Path, months: int = 120) -> list[Row]:
    """Against a sweep for each estimate. Both sides' times include estimating."""
    weekly = sp504.returns(data)
    signal = momentum(weekly)
    mandate = jp.Mandate(**LIMITS, limits=[jp.GroupLimit(sp504.sectors(data), max=0.25)])
    axes = {"cardinality": [15, 30], "risk_aversion": [0.5, 0.7, 0.9], "drift": True}
    choices = list(product(*ESTIMATES.values()))

    def workload(window: int, covariance: Estimator) -> Workload:
        market = jp.walk_forward(weekly, months, window, covariance, rebalance="month", mean=signal)
        return Workload(market, mandate, axes)

    def together() -> jp.Result:
        return workload(*choices[0]).sweep(vary=ESTIMATES)

    def apart() -> pd.DataFrame:
        return pd.concat([workload(*choice).sweep().cells for choice in choices])

    result = together()
    gigabytes = peak_gigabytes()
    seconds = median(clock(together)[0] for _ in range(REPEATS))
    separate = [clock(apart) for _ in range(REPEATS)]
    # Each chain starts a period from its own weights, so they agree less closely than single problems.
    agree = np.allclose(result.cells["objective"], separate[0][1]["objective"], rtol=1e-4, atol=1e-7)
    notes = f"{proven(result)}; {gigabytes:.2f} GB{'' if agree else '; DISAGREE'}"
    work = f"A signal on all of sp504, {months} months, four estimates, {len(result.periods):,} problems"
    theirs = median(each for each, _ in separate)
    return [Row(work, seconds, "Four sweeps", theirs, notes, agree)]


def with_impact(data: Path) -> Workload:
    random, account = np.random.default_rng(0), np.zeros(200)
    account[random.permutation(200)[:15]] = 1 / 15
    mandate = jp.Mandate(**LIMITS, max_sale=0.03, initial_weights=account)
    axes = {"cardinality": [15, 20, 30], "risk_aversion": np.linspace(0.5, 0.95, 10)}
    return Workload(sp504.market(data, 200, 8), mandate, axes)


def trade_sizes(data: Path) -> list[Row]:
    return [
        against("200 stocks with impact and max_sale, 240 problems", with_impact(data), "CPLEX", peers.CPLEX)
    ]


def luck(data: Path | None) -> list[Row]:
    axes = {"cardinality": range(3, 13), "risk_aversion": np.linspace(0, 0.9, 100)}
    swept = timed(replace(workloads.backtest(), axes=axes), repeats=1)
    seconds = median(clock(swept.result.luck)[0] for _ in range(REPEATS))
    notes = f"a p-value of {swept.result.luck().p_value:.2f}"
    return [Row("luck on 1,000 cells of 240 periods", seconds, "Their sweep", swept.seconds, notes)]
