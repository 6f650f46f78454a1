"""Planned and realised returns of many plans at once. Weights are (C, T, n), and results (C, T)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxport.model.drift import realise
from jaxport.model.records import Rules

LIMIT_TOLERANCE = 1e-9  # what a returned portfolio may pass a limit by
STEADY = 1e-12  # a standard deviation of returns below this is rounding, and gives no Sharpe ratio


class Positions:
    """The weights that are not zero, which are few, in the order of plan, period and asset."""

    def __init__(self, weights: np.ndarray) -> None:
        self.shape = weights.shape
        self.flat = np.flatnonzero(weights != 0)
        self.weight = weights.take(self.flat)
        self.portfolio = self.flat // self.shape[2]  # plan * T + period
        self.asset = self.flat - self.portfolio * self.shape[2]
        self.plan = self.portfolio // self.shape[1]
        self.period = self.portfolio - self.plan * self.shape[1]

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.portfolio, values, self.shape[0] * self.shape[1]).reshape(self.shape[:2])

    def count(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.bincount(self.portfolio[which], None, self.shape[0] * self.shape[1]).reshape(self.shape[:2])


@dataclass(frozen=True, eq=False)
class Trading:
    """The part of a period's net return that does not depend on what the assets earn."""

    cash: np.ndarray
    interest: np.ndarray
    cost: np.ndarray
    turnover: np.ndarray


@dataclass(frozen=True, eq=False)
class Backtest:
    returns: np.ndarray  # net; -1 in the period that wipes an account out, and 0 from then on
    wealth: np.ndarray
    alive: np.ndarray  # whether anything was left at the period's start
    trading: Trading  # from the drifted holdings


def by_period(weights: np.ndarray) -> np.ndarray:
    """An empty result for these plans, laid out so that sums over periods are quick."""
    return np.empty(weights.shape[:2], order="F")


def trading(weights: np.ndarray, rules: Rules, starts: Sequence[np.ndarray] | None = None) -> Trading:
    """Each period trades from its entry in `starts`, or as in the paper from the weights before it."""
    if starts is None:
        starts = [rules.initial_weights, *weights[:, :-1].swapaxes(0, 1)]
    cash, cost, turnover = (by_period(weights) for _ in range(3))
    ones, trades = np.ones(weights.shape[2]), np.empty_like(weights[:, 0])
    for period, start in enumerate(starts):
        np.abs(np.subtract(weights[:, period], start, out=trades), out=trades)
        cost[:, period], turnover[:, period] = trades @ rules.transaction_cost[period], trades @ ones
        cash[:, period] = 1 - weights[:, period] @ ones
    return Trading(cash, cash * np.where(cash >= 0, rules.lending_rate, rules.borrowing_rate), cost, turnover)


def earnings(weights: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """What the risky assets return if they earn `mean` (T, n)."""
    return (weights.swapaxes(0, 1) @ mean[:, :, None])[:, :, 0].T


def compound(returns: np.ndarray, rules: Rules) -> np.ndarray:
    """Wealth at each period's end. Once it reaches zero it stays there."""
    return rules.initial_wealth * np.cumprod(np.maximum(1 + returns, 0), axis=1)


def backtest(weights: np.ndarray, realised: np.ndarray, rules: Rules) -> Backtest:
    """Earn the realised returns, and pay for the trades from where the holdings drift to."""
    returns, starts = by_period(weights), [rules.initial_weights]
    for period in range(len(realised)):
        returns[:, period], drifted = realise(weights[:, period], starts[-1], realised[period], rules, period)
        starts.append(drifted)
    alive = np.ones_like(returns, dtype=bool)
    alive[:, 1:] = np.logical_and.accumulate(returns > -1, axis=1)[:, :-1]
    returns = np.where(alive, returns, 0.0)
    return Backtest(returns, compound(returns, rules), alive, trading(weights, rules, starts[:-1]))


def backtest_figures(test: Backtest, rules: Rules, periods_per_year: float | None) -> dict[str, np.ndarray]:
    """One figure for each plan. Those by the year are NaN unless the length of a period is known."""
    per_year = periods_per_year or np.nan
    lived = test.alive.sum(axis=1)

    def average(values: np.ndarray) -> np.ndarray:
        return (values * test.alive).sum(axis=1) / lived

    def deviation(values: np.ndarray) -> np.ndarray:
        spread = average(np.square(values - average(values)[:, None]))
        return np.sqrt(spread * lived / np.where(lived > 1, lived - 1, np.nan))

    growth = test.wealth / rules.initial_wealth
    peak = np.maximum(np.maximum.accumulate(growth, axis=1), 1.0)
    excess = test.returns - rules.lending_rate
    risk = deviation(excess)
    with np.errstate(over="ignore"):
        yearly = growth[:, -1] ** (per_year / growth.shape[1]) - 1
    return {
        "realised_wealth": test.wealth[:, -1],
        "realised_annual_return": yearly if periods_per_year else np.full(len(lived), np.nan),
        "realised_annual_volatility": deviation(test.returns) * np.sqrt(per_year),
        "realised_sharpe": average(excess) / np.where(risk > STEADY, risk, np.nan) * np.sqrt(per_year),
        "realised_max_drawdown": (1 - growth / peak).max(axis=1),
        "realised_turnover": average(test.trading.turnover),
    }


def breaches(positions: Positions, cardinality: np.ndarray, rules: Rules) -> dict[str, np.ndarray]:
    """For each limit, where it is broken. A weight that is not a number breaks max_position."""
    # An excluded asset must be exactly zero, and no weight may be negative by any amount.
    ceiling = np.where(rules.max_position > 0, rules.max_position + LIMIT_TOLERANCE, 0.0)
    floor = np.maximum(rules.min_position - LIMIT_TOLERANCE, 0.0)
    place = positions.flat - positions.plan * ceiling.size
    cash = 1 - positions.total(positions.weight)
    return {
        "max_position": positions.count(~(positions.weight <= ceiling.take(place))) > 0,
        "min_position": positions.count(positions.weight < floor.take(place)) > 0,
        "cardinality": positions.count() > cardinality[:, None],
        "min_cash": cash < rules.min_cash - LIMIT_TOLERANCE,
        "max_cash": cash > rules.max_cash + LIMIT_TOLERANCE,
    }
