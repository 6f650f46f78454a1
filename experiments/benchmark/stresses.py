"""Resamples, the robust plan, and regrets and stresses on a large factor model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jaxport as jp
from experiments import sp504, workloads
from experiments.benchmark import peers
from experiments.benchmark.rows import Row, against, proven, timed
from experiments.workloads import Workload

REGIMES = {
    "bust": ("2000-04-01", "2003-03-31"),
    "boom": ("2003-04-01", "2007-06-30"),
    "crisis": ("2007-07-01", "2009-03-31"),
    "recovery": ("2009-04-01", "2019-12-31"),
    "pandemic": ("2020-01-01", "2021-03-31"),
}


def resampled(data: Path, stocks: int = 200, count: int = 200) -> Workload:
    market = jp.estimate(_sample(sp504.returns(data).iloc[-sp504.WINDOW :], stocks))
    mandate = jp.Mandate(min_position=0.01, max_position=0.1, max_cash=0, transaction_cost=0.001)
    axes = {"cardinality": 20, "risk_aversion": [0.5, 0.9], "model": [], "resamples": count}
    return Workload(market, mandate, axes)


def resamples(data: Path) -> list[Row]:
    """Each sweep estimates its resamples anew. CPLEX is timed on solving alone."""
    return [against("200 stocks, 200 resamples, 400 problems", resampled(data), "CPLEX", peers.CPLEX)]


def robust_plan(data: Path, stocks: int = 60) -> list[Row]:
    market = jp.estimate(_sample(sp504.returns(data).loc["2000-03":], stocks))
    scenarios = {name: {"start": start, "end": end} for name, (start, end) in REGIMES.items()}
    axes = {
        "cardinality": [5, 10, 20],
        "risk_aversion": [0.5, 0.9],
        "model": "robust",
        "scenarios": scenarios,
    }
    ours = timed(
        Workload(market, jp.Mandate(min_position=0.01, max_position=0.3, max_cash=0), axes), repeats=1
    )
    cells = ours.result.cells
    robust, others = cells[cells["model"] == "robust"], cells[cells["model"] != "robust"]
    bound = robust["regret_bound"].to_numpy()
    above = robust["worst_regret"].to_numpy() / bound - 1
    plain = others["worst_regret"].to_numpy().reshape(len(REGIMES), -1).min(axis=0) / bound - 1
    notes = (
        f"worst regret at most {above.max():.2%} above its bound; "
        f"the best of the regimes' own plans, {plain.min():.0%} to {plain.max():.0%}"
    )
    work = f"The robust plan, {stocks} stocks, five regimes, {len(robust)} settings"
    return [Row(work, ours.seconds, notes=notes, sound=bool(above.min() >= 0))]


def regrets(data: Path | None, assets: int = 2000) -> list[Row]:
    random = np.random.default_rng(0)
    scenarios = {
        f"scenario {number}": {
            "mean_shift": random.normal(0, 0.002, assets),
            "volatility": random.uniform(0.8, 2),
            "correlation": random.uniform(0, 0.5),
        }
        for number in range(1, 21)
    }
    stresses = {
        f"stress {number}": jp.Stress(dict.fromkeys(random.choice(assets, 10, replace=False).tolist(), -0.2))
        for number in range(1, 51)
    }
    axes = {"cardinality": [10, 20], "risk_aversion": np.linspace(0.1, 0.9, 5), "scenarios": scenarios}
    plain = Workload(workloads.factor_market(assets), workloads.FACTOR_MANDATE, axes, {"regret": False})
    without = timed(plain)
    ours = timed(replace(plain, settings={"stresses": stresses}))
    tables = ours.result.stresses, ours.result.regrets
    notes = (
        f"{proven(ours.result)}; {ours.gigabytes:.2f} GB; "
        f"regrets and stresses add {ours.seconds / without.seconds - 1:.0%}"
    )
    work = f"{assets:,} assets, 20 scenarios, 50 stresses, {len(ours.result.cells)} cells"
    return [Row(work, ours.seconds, notes=notes, sound=all(t is not None for t in tables))]


def _sample(returns: pd.DataFrame, stocks: int) -> pd.DataFrame:
    """A seeded sample of the stocks with no gap."""
    complete = returns.dropna(axis=1)
    return complete.iloc[:, np.sort(np.random.default_rng(0).permutation(complete.shape[1])[:stocks])]
