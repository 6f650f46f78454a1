"""Workloads on the weekly prices of S&P 500 members: fully invested, at a cost of 0.001."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxport as jp
from experiments.workloads import Workload

WINDOW = 156


@cache
def returns(data: Path) -> pd.DataFrame:
    return jp.to_returns(jp.read_prices(data / "sp504/weekly_prices.csv"))


def sectors(data: Path) -> pd.Series:
    by_symbol = pd.read_csv(data / "sp504/constituents.csv", index_col=0)["Sector"]
    return by_symbol.reindex(returns(data).columns, fill_value="Unknown").rename("sector")


def market(data: Path, stocks: int, periods: int, history: int | None = None) -> jp.Market:
    """A seeded sample of the stocks with no gap in their last `history` weeks. The matrices are dense."""
    from sklearn.covariance import ledoit_wolf

    complete = returns(data).iloc[-(history or 0) :].dropna(axis=1)
    chosen = complete.iloc[:, np.sort(np.random.default_rng(0).permutation(complete.shape[1])[:stocks])]
    windows = [chosen.iloc[end - WINDOW : end] for end in range(len(chosen) - periods, len(chosen))]
    mean = pd.DataFrame([window.mean() for window in windows])
    return jp.Market(mean, np.array([ledoit_wolf(window)[0] for window in windows]))


def _mandate(smallest: float, largest: float, **settings: Any) -> jp.Mandate:
    settings = {"max_cash": 0, "transaction_cost": 0.001} | settings
    return jp.Mandate(min_position=smallest, max_position=largest, **settings)


def _axes(cardinality: list[int], thetas: int, last: float = 0.95) -> dict[str, Any]:
    return {"cardinality": cardinality, "risk_aversion": np.linspace(0.5, last, thetas)}


def weeks(data: Path) -> Workload:
    axes = {"cardinality": [15, 30], "risk_aversion": [0.8, 0.95]}
    return Workload(market(data, 200, 52), _mandate(0.01, 0.1), axes)


def wide(data: Path) -> Workload:
    return Workload(market(data, 200, 1), _mandate(0.005, 0.03), _axes([40, 50, 60], 10, 0.99))


def fat(data: Path) -> Workload:
    return Workload(market(data, 200, 3), _mandate(0.01, 0.2), _axes([8, 10, 12], 100))


def sector_limits(data: Path) -> Workload:
    mandate = _mandate(0.01, 0.1, limits=[jp.GroupLimit(sectors(data), max=0.25)], max_turnover=0.2)
    return Workload(market(data, 200, 8), mandate, _axes([15, 20, 30], 10))


def long_short(data: Path) -> Workload:
    mandate = _mandate(0.02, 0.15, max_short=0.15, max_gross=1.6)
    return Workload(market(data, 100, 1), mandate, _axes([15, 20], 20))


def rebalance(data: Path) -> Workload:
    random, account = np.random.default_rng(0), np.zeros(100)
    account[random.permutation(100)[:30]] = random.uniform(0.5, 1.5, 30)
    mandate = _mandate(0.01, 0.1, min_trade=0.01, initial_weights=account / account.sum())
    return Workload(market(data, 100, 1), mandate, _axes([30], 20) | {"vary": {"max_trades": [4, 6, 10]}})


def five_years(data: Path) -> Workload:
    walk = jp.walk_forward(returns(data), periods=60, window=WINDOW, rebalance="month")
    limits = [jp.GroupLimit(sectors(data), max=0.25)]
    mandate = _mandate(0.01, 0.1, limits=limits, max_turnover=0.2, relax_turnover=True)
    return Workload(walk, mandate, _axes([30], 5), {"drift": True})


def tracking(data: Path, stocks: int, cardinality: int) -> Workload:
    """Of the equal-weight portfolio."""
    mandate = _mandate(0.005, 0.2, transaction_cost=0, benchmark=np.full(stocks, 1 / stocks))
    axes = {"cardinality": cardinality, "risk_aversion": 1}
    return Workload(market(data, stocks, 1, history=WINDOW + 1), mandate, axes)
