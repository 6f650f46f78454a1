"""The mandates that funds have, on seeded samples of the S&P 500: many limits at once, loose and tight."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxport as jp
from experiments import sp504
from experiments.workloads import Workload

STOCKS_PER_INDUSTRY = 9
USUAL: dict[str, Any] = {"max_cash": 0, "transaction_cost": 0.001, "rates_per": "year"}


class Sample(NamedTuple):
    returns: pd.DataFrame
    sectors: pd.Series
    benchmark: pd.Series  # with lognormal weights

    def workload(self, cardinality: list[int], thetas: list[float], **settings: Any) -> Workload:
        settings = USUAL | settings
        mandate = jp.Mandate(**settings)
        return Workload(
            jp.estimate(self.returns), mandate, {"cardinality": cardinality, "risk_aversion": thetas}
        )

    def bands(self, width: float) -> jp.GroupLimit:
        return jp.GroupLimit(self.sectors, min=-width, max=width, relative=True)


def sample(data: Path, stocks: int, seed: int) -> Sample:
    """Each seed has other stocks, and ends half a year sooner."""
    every, random = sp504.returns(data), np.random.default_rng(seed)
    complete = every.iloc[: len(every) - 26 * seed].iloc[-sp504.WINDOW :].dropna(axis=1)
    chosen = complete.iloc[:, np.sort(random.permutation(complete.shape[1])[:stocks])]
    size = pd.Series(random.lognormal(0, 1, chosen.shape[1]), chosen.columns)
    return Sample(chosen, sp504.sectors(data)[chosen.columns], size / size.sum())


def enhanced_index(data: Path, seed: int, tight: bool) -> Workload:
    stocks = sample(data, 200, seed)
    risk = {"benchmark": stocks.benchmark, "max_volatility": 0.04 if tight else 0.06}
    return stocks.workload(
        [40, 60], [0, 0.9], min_position=0.005, max_position=0.06, limits=[stocks.bands(0.03)], **risk
    )


def index_rebalance(data: Path, seed: int, tight: bool) -> Workload:
    stocks = sample(data, 120, seed)
    held = stocks.benchmark.nlargest(40).clip(upper=0.04)
    account = {"initial_weights": held / held.sum(), "max_turnover": 0.3 if tight else 0.6}
    risk = {"benchmark": stocks.benchmark, "max_volatility": 0.04 if tight else 0.05}
    positions = {"min_position": 0.005, "max_position": 0.08, "limits": [stocks.bands(0.03)]}
    return stocks.workload([35, 45], [0, 0.9], **positions, **account, **risk)


def sector_neutral(data: Path, seed: int, tight: bool) -> Workload:
    """130/30."""
    stocks = sample(data, 140, seed)
    sides = {"min_position": 0.01, "max_position": 0.08, "max_short": 0.04, "max_gross": 1.6}
    limits = [stocks.bands(0.005 if tight else 0.03)]
    return stocks.workload([30, 50], [0.5, 0.9], benchmark=stocks.benchmark, limits=limits, **sides)


def market_neutral(data: Path, seed: int, tight: bool) -> Workload:
    stocks = sample(data, 120, seed)
    index = stocks.returns @ stocks.benchmark
    beta, band = stocks.returns.apply(index.cov).rename("beta") / index.var(), 0.01 if tight else 0.1
    sides = {
        "min_position": 0.02,
        "max_position": 0.1,
        "max_short": 0.1,
        "max_gross": 2,
        "min_cash": 1,
        "max_cash": 1,
    }
    limits = [jp.ExposureLimit(beta, min=-band, max=band)]
    return stocks.workload([20, 30], [0, 0.5], max_volatility=0.1 if tight else 0.15, limits=limits, **sides)


def volatility_target(data: Path, seed: int, tight: bool) -> Workload:
    stocks = sample(data, 120, seed)
    target = (stocks.returns @ stocks.benchmark).std() * 52**0.5 * (0.8 if tight else 1)
    limits = [jp.GroupLimit(stocks.sectors, max=0.3)]
    return stocks.workload(
        [15, 25], [0, 0.5], min_position=0.01, max_position=0.1, max_volatility=target, limits=limits
    )


def industry_bands(data: Path, seed: int, tight: bool) -> Workload:
    stocks = sample(data, 480, seed)
    place = stocks.sectors.groupby(stocks.sectors).cumcount() // STOCKS_PER_INDUSTRY
    stocks = stocks._replace(sectors=(stocks.sectors + place.astype(str)).rename("industry"))
    limits = [stocks.bands(0.01 if tight else 0.02)]
    positions = {"min_position": 0.005, "max_position": 0.04, "benchmark": stocks.benchmark}
    return stocks.workload([50, 80], [0.5, 0.8, 0.9], limits=limits, **positions)


def least_volatility(data: Path, seed: int, tight: bool) -> Workload:
    """A cap at or near the least volatility that K = 8 allows."""
    stocks = sample(data, 14, seed)
    limits = [jp.GroupLimit(list(stocks.returns)[::3], max=0.4)]
    account = {"initial_weights": [0.2] * 5 + [0] * 9, "max_turnover": 1.2, "rates_per": "period"}
    settings = {"min_position": 0.03, "max_position": 0.6, "limits": limits, **account}
    least = stocks.workload([8], [1], **settings).sweep().cells["summed_variance"].item() ** 0.5
    return stocks.workload([5, 8], [0, 0.5, 0.99], max_volatility=least * (1 if tight else 1.01), **settings)


def market_value(data: Path, seed: int, tight: bool) -> Workload:
    """A band on the average market value, in dollars."""
    stocks = sample(data, 14, seed)
    values = stocks.benchmark.rename("value") * 1e12
    limits = [jp.ExposureLimit(values, min=1.2 * values.mean(), max=(1.21 if tight else 1.5) * values.mean())]
    return stocks.workload([5, 8], [0, 0.5, 0.99], min_position=0.03, limits=limits)


MANDATES: tuple[Callable[[Path, int, bool], Workload], ...] = (
    *(enhanced_index, index_rebalance, sector_neutral, market_neutral, volatility_target),
    *(industry_bands, least_volatility, market_value),
)


def single_cells(workload: Workload) -> Iterator[Workload]:
    for cardinality in workload.axes["cardinality"]:
        for theta in workload.axes["risk_aversion"]:
            yield Workload(
                workload.market, workload.mandate, {"cardinality": cardinality, "risk_aversion": theta}
            )
