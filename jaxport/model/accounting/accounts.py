"""Planned and realised returns of many plans at once. Weights are (C, T, n), and results (C, T)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxport.model.accounting.drift import Trading, earn, trade
from jaxport.model.records import Rules

CACHED_WEIGHTS = 2**15
STEADY = 1e-12  # a standard deviation of returns below this is rounding, and gives no Sharpe ratio
# Longs and shorts that nearly cancel could reach a total only at an absurd scale, and are left as planned.
CANCELLED, MOST_HEDGED_SCALE = 1e-9, 2.0


class Positions:
    """The weights that are not zero, which are few, in the order of plan, period and asset."""

    def __init__(self, weights: np.ndarray) -> None:
        self.shape = weights.shape
        self.flat = np.flatnonzero(weights != 0)
        self.weight = weights.take(self.flat)
        self.portfolio = self.flat // self.shape[2]  # plan * T + period
        self.plan = self.portfolio // self.shape[1]
        self.place = self.flat - self.plan * (self.shape[1] * self.shape[2])  # period * n + asset

    @cached_property
    def held(self) -> np.ndarray:
        return self.count()

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.portfolio, values, self.shape[0] * self.shape[1]).reshape(self.shape[:2])

    def count(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.bincount(self.portfolio[which], None, self.shape[0] * self.shape[1]).reshape(self.shape[:2])


class Backtest(NamedTuple):
    returns: np.ndarray  # net; -1 in the period that wipes an account out, and 0 from then on
    wealth: np.ndarray
    alive: np.ndarray  # whether anything was left at the period's start
    trading: Trading  # from the drifted holdings
    starts: list[np.ndarray]  # those holdings, (C, n) for each period


def by_period(weights: np.ndarray) -> np.ndarray:
    """An empty result for these plans, laid out so that sums over periods are quick."""
    return np.empty(weights.shape[:2], order="F")


def planned_starts(weights: np.ndarray, rules: Rules) -> list[np.ndarray]:
    """As in the paper, each period starts from the weights of the one before."""
    return [np.broadcast_to(rules.initial_weights, weights[:, 0].shape), *weights[:, :-1].swapaxes(0, 1)]


def trading(weights: np.ndarray, rules: Rules) -> Trading:
    """From the `planned_starts`, as many periods at a time as stay in the processor's cache."""
    plan, step = weights.swapaxes(0, 1), max(CACHED_WEIGHTS // max(weights[:, 0].size, 1), 1)
    parts = [trade(plan[:1], rules.initial_weights, rules, slice(0, 1))]
    for first in range(1, len(plan), step):
        span = slice(first, min(first + step, len(plan)))
        parts.append(trade(plan[span], plan[first - 1 : span.stop - 1], rules, span))
    return Trading(*(np.concatenate(each).T for each in zip(*parts, strict=True)))


def _over_periods(periods: list[Trading]) -> Trading:
    return Trading(*(np.array(each).T for each in zip(*periods, strict=True)))


def earnings(weights: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """What the risky assets return if they earn `mean` (T, n)."""
    return (weights.swapaxes(0, 1) @ mean[:, :, None])[:, :, 0].T


def compound(returns: np.ndarray, rules: Rules) -> np.ndarray:
    """Wealth at each period's end. Once it reaches zero it stays there."""
    return rules.initial_wealth * np.cumprod(np.maximum(1 + returns, 0), axis=1)


def backtest(weights: np.ndarray, realised: np.ndarray, rules: Rules) -> Backtest:
    """Earn the realised returns, and pay for the trades from where the holdings drift to."""
    returns, trades = by_period(weights), []
    starts = [np.broadcast_to(rules.initial_weights, weights[:, 0].shape)]
    for period in range(len(realised)):
        held = weights[:, period]
        if rules.frozen is not None and rules.frozen[period].any():
            held = _around_frozen(held, starts[-1], rules.frozen[period])
        trades.append(trade(held, starts[-1], rules, period))
        returns[:, period], drifted = earn(held, trades[-1], realised[period])
        starts.append(drifted)
    alive = np.ones_like(returns, dtype=bool)
    alive[:, 1:] = np.logical_and.accumulate(returns > -1, axis=1)[:, :-1]
    returns = np.where(alive, returns, 0.0)
    return Backtest(returns, compound(returns, rules), alive, _over_periods(trades), starts[:-1])


def _around_frozen(planned: np.ndarray, drifted: np.ndarray, frozen: np.ndarray) -> np.ndarray:
    """Frozen assets stay as they drifted, and the others are scaled to the planned total if they can be."""
    others = planned * ~frozen
    total, shortfall = others.sum(axis=1), (planned - drifted)[:, frozen].sum(axis=1)
    scale = 1 + shortfall / np.where(np.abs(total) > CANCELLED, total, np.inf)
    hedged = (others < 0).any(axis=1) & (others > 0).any(axis=1)
    scale = np.where(hedged & ((scale < 0) | (scale > MOST_HEDGED_SCALE)), 1.0, np.maximum(scale, 0.0))
    held = np.multiply(others, scale[:, None], out=np.empty_like(planned))
    held[:, frozen] = drifted[:, frozen]
    return held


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
