"""Planned and realised returns of many plans at once. Weights are (C, T, n), and results (C, T)."""

from dataclasses import dataclass

import numpy as np

from jaxport.model.drift import realise
from jaxport.model.records import Limits

LIMIT_TOLERANCE = 1e-9  # what a returned portfolio may pass a limit by
STEADY = 1e-12  # a standard deviation of returns below this is rounding, and gives no Sharpe ratio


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


def trading(weights: np.ndarray, previous: np.ndarray, limits: Limits) -> Trading:
    cash = 1 - np.einsum("cti->ct", weights)
    trades = np.abs(weights - previous)
    return Trading(
        cash=cash,
        interest=cash * np.where(cash >= 0, limits.lending_rate, limits.borrowing_rate),
        cost=np.einsum("cti,ti->ct", trades, limits.transaction_cost),
        turnover=np.einsum("cti->ct", trades),
    )


def planned_trading(weights: np.ndarray, limits: Limits) -> Trading:
    """As in the paper: each period starts from the weights of the one before."""
    previous = np.empty_like(weights)
    previous[:, 0], previous[:, 1:] = limits.initial_weights, weights[:, :-1]
    return trading(weights, previous, limits)


def compound(returns: np.ndarray, limits: Limits) -> np.ndarray:
    """Wealth at each period's end. Once it reaches zero it stays there."""
    return limits.initial_wealth * np.cumprod(np.maximum(1 + returns, 0), axis=1)


def backtest(weights: np.ndarray, realised: np.ndarray, limits: Limits) -> Backtest:
    """Earn the realised returns, and pay for the trades from where the holdings drift to."""
    count, periods, _ = weights.shape
    returns, previous = np.empty((count, periods)), np.empty_like(weights)
    drifted = limits.initial_weights
    for period in range(periods):
        previous[:, period] = drifted
        returns[:, period], drifted = realise(weights[:, period], drifted, realised[period], limits, period)
    alive = np.ones((count, periods), dtype=bool)
    alive[:, 1:] = np.logical_and.accumulate(returns > -1, axis=1)[:, :-1]
    returns = np.where(alive, returns, 0.0)
    return Backtest(returns, compound(returns, limits), alive, trading(weights, previous, limits))


def backtest_figures(test: Backtest, limits: Limits, periods_per_year: float | None) -> dict[str, np.ndarray]:
    """One figure for each plan. Those by the year are NaN unless the length of a period is known."""
    per_year = periods_per_year or np.nan
    lived = test.alive.sum(axis=1)

    def average(values: np.ndarray) -> np.ndarray:
        return (values * test.alive).sum(axis=1) / lived

    def deviation(values: np.ndarray) -> np.ndarray:
        spread = average(np.square(values - average(values)[:, None]))
        return np.sqrt(spread * lived / np.where(lived > 1, lived - 1, np.nan))

    growth = test.wealth / limits.initial_wealth
    peak = np.maximum(np.maximum.accumulate(growth, axis=1), 1.0)
    excess = test.returns - limits.lending_rate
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


def breaches(weights: np.ndarray, cardinality: np.ndarray, limits: Limits) -> dict[str, np.ndarray]:
    """For each limit, where it is broken. A weight that is not a number breaks max_position."""
    held = weights != 0
    cash = 1 - np.einsum("cti->ct", weights)
    # An excluded asset must be exactly zero, and no weight may be negative by any amount.
    ceiling = np.where(limits.max_position > 0, limits.max_position + LIMIT_TOLERANCE, 0.0)
    floor = np.maximum(limits.min_position - LIMIT_TOLERANCE, 0.0)
    return {
        "max_position": ~(weights <= ceiling).all(axis=2),
        "min_position": (held & (weights < floor)).any(axis=2),
        "cardinality": held.sum(axis=2) > cardinality[:, None],
        "min_cash": cash < limits.min_cash - LIMIT_TOLERANCE,
        "max_cash": cash > limits.max_cash + LIMIT_TOLERANCE,
    }
