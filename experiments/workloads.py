"""The markets, mandates and grids that the benchmark and the stress test share."""

from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

import jaxport as jp
from jaxport.reading.prices.ready_made import read_orlib

MODELS = ["nominal", "optimistic", "pessimistic"]
PAPER_LIMITS: dict[str, Any] = {"min_position": 0.05, "max_position": 0.2, "min_cash": -0.5}
PAPER_RATES: dict[str, Any] = {"transaction_cost": 0.003, "lending_rate": 0.009, "borrowing_rate": 0.017}
PAPER_MANDATE = jp.Mandate(**PAPER_LIMITS, **PAPER_RATES)
FACTOR_MANDATE = jp.Mandate(min_position=0.005, max_position=0.2, transaction_cost=0.001, lending_rate=0.002)
WEEKLY_PRICES = {"sp476": "sp476/price476_time.txt", "nasdaq2196": "nasdaq2196/price_time.txt"}


@dataclass(frozen=True)
class Workload:
    market: jp.Market
    mandate: jp.Mandate
    axes: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)

    def sweep(self, **changes: Any) -> jp.Result:
        keywords: dict[str, Any] = {
            "progress": False,
            "compile": "full",
            **self.axes,
            **self.settings,
            **changes,
        }
        return jp.sweep(self.market, self.mandate, **keywords)


def example_returns(period: Literal["month", "quarter"] = "quarter") -> pd.DataFrame:
    return jp.to_returns(jp.read_prices(str(files("jaxport") / "example/prices.csv")), period=period)


def paper(
    thetas: int = 101,
    periods: int = 5,
    skipped: int = 0,
    market: jp.Market | None = None,
    policy: str = "forward",
) -> Workload:
    """The paper's mandate and grid, by default on the example's stocks less the `skipped` last quarters."""
    if market is None:
        returns = example_returns().iloc[: -skipped or None]
        market = jp.walk_forward(returns, periods=periods, window=32, covariance="sample", mean_error=0.015)
    axes = {
        "cardinality": range(10),
        "risk_aversion": np.linspace(0, 1, thetas),
        "model": MODELS,
        "policy": policy,
    }
    return Workload(market, PAPER_MANDATE, axes)


def backtest() -> Workload:
    """Twenty years of months, with the paper's quarterly rates divided by three."""
    market = jp.walk_forward(example_returns("month"), periods=240, window=60, covariance="sample")
    mandate = jp.Mandate(**PAPER_LIMITS, transaction_cost=0.003, lending_rate=0.003, borrowing_rate=0.0057)
    return Workload(market, mandate, {"cardinality": [4, 8], "risk_aversion": [0.5, 0.8]})


def draws() -> Workload:
    returns = example_returns().to_numpy()
    windows = [returns[end - 32 : end] for end in range(len(returns) - 5, len(returns))]
    covariance = np.array([np.cov(window.T) for window in windows])
    mean = np.array([window.mean(axis=0) for window in windows])
    market = jp.Market(mean, covariance, covariance_error=0.05 * np.abs(covariance))
    axes = {"cardinality": [4, 8], "risk_aversion": 0.8, "model": [], "draws": 200}
    return Workload(market, PAPER_MANDATE, axes)


def paper_with_limits() -> Workload:
    market = paper().market
    groups = jp.GroupLimit({asset: place // 5 for place, asset in enumerate(market.assets)}, max=0.4)
    mandate = jp.Mandate(**PAPER_LIMITS, **PAPER_RATES, limits=[groups], max_turnover=0.25)
    return Workload(market, mandate, {"cardinality": range(3, 10), "risk_aversion": np.linspace(0, 1, 101)})


def orlib(data: Path, name: str) -> Workload:
    market = jp.Market(*read_orlib(data / "orlib" / f"{name}.txt"))
    axes = {"cardinality": 10, "risk_aversion": np.linspace(0, 1, 50)}
    return Workload(market, jp.Mandate(min_position=0.01, max_cash=0), axes)


def published_portfolios(file: Path, assets: int) -> np.ndarray:
    """Each line has a label, the numbers of its assets and their weights, here rescaled to add up to 1."""
    rows = [row for line in file.read_text().splitlines() if len(row := np.array(line.split()[1:], float))]
    weights = np.zeros((len(rows), assets))
    for portfolio, row in zip(weights, rows, strict=True):
        numbers, held = np.split(row, 2)
        portfolio[numbers.astype(int) - 1] = held / held.sum()
    return weights


def frontier(data: Path, name: str) -> Workload:
    """From the return of the least risky portfolio up to that of the best asset."""
    plain = orlib(data, name)
    ends = plain.sweep(risk_aversion=[1, 0]).periods["net_return"]
    targets = np.linspace(ends.min(), ends.max(), 100)
    return replace(plain, axes={"cardinality": 10, "risk_aversion": 1, "vary": {"min_return": targets}})


def weekly(data: Path, name: str, thetas: int, periods: int = 5) -> Workload:
    prices = np.loadtxt(data / WEEKLY_PRICES[name])
    market = jp.walk_forward(pd.DataFrame(prices[1:] / prices[:-1] - 1), periods=periods)
    mandate = jp.Mandate(**PAPER_LIMITS, transaction_cost=0.0005, lending_rate=0.0007, borrowing_rate=0.0013)
    return Workload(market, mandate, {"cardinality": [4, 8, 10, 20], "risk_aversion": np.arange(thetas) / 10})


def factor_market(assets: int, *, singular: bool = False, seed: int = 0) -> jp.Market:
    """Monthly moments from 20 factors, the first of them the market. Singular is a sample of 60 months."""
    random = np.random.default_rng(seed)
    loadings = random.normal(0, 1, (assets, 20))
    loadings[:, 0] = random.normal(1, 0.3, assets)
    factor_covariance = np.diag(np.array([0.04] + [0.01] * 19) ** 2)
    specific = random.uniform(0.04, 0.12, assets) ** 2
    mean = 0.005 * loadings[:, 0] + random.normal(0, 0.004, assets)
    if singular:
        months = loadings @ np.sqrt(factor_covariance) @ random.normal(size=(20, 60))
        months += np.sqrt(specific)[:, None] * random.normal(size=months.shape)
        return jp.Market(mean, jp.FactorCovariance(months, np.eye(60) / 60, np.zeros(assets)))
    return jp.Market(mean, jp.FactorCovariance(loadings, factor_covariance, specific))


def factor_model(assets: int) -> Workload:
    axes = {"cardinality": [5, 10, 20, 50], "risk_aversion": np.arange(10) / 10}
    return Workload(factor_market(assets), FACTOR_MANDATE, axes)
