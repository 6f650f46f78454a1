"""What trades cost, and what one period's realised returns do to an account."""

from typing import NamedTuple

import numpy as np

from jaxport.model.mandate.declarations import NO_TRADE
from jaxport.model.records import Rules


class Trading(NamedTuple):
    """The part of a net return that does not depend on what the assets earn."""

    cash: np.ndarray
    interest: np.ndarray
    cost: np.ndarray  # of the trades, with their impact and the fees on trades and on shorts
    turnover: np.ndarray


def total(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The sum along each row of `values` (..., C, n) times `factors` (..., n).

    One period's contiguous rows are summed one by one, so that a row has the same bits in any batch.
    """
    if values.ndim == 2 and values.flags.c_contiguous:
        return np.add.reduce(values * factors, axis=1)
    if values.ndim == 2:
        return values @ factors
    return (values @ factors[..., None])[..., 0]


def trade(weights: np.ndarray, previous: np.ndarray, rules: Rules, period: int | slice) -> Trading:
    """Go from `previous` to `weights`, which are (C, n) for one period or (T, C, n) for a slice."""
    ones = np.ones(weights.shape[-1])
    size = np.subtract(weights, previous, out=np.empty_like(weights))
    np.abs(size, out=size)
    size *= size > NO_TRADE
    if rules.selling_cost is None:
        cost = total(size, rules.transaction_cost[period])
    else:
        sold = np.multiply(size, weights < previous, out=np.empty_like(weights))
        cost = total(size - sold, rules.transaction_cost[period]) + total(sold, rules.selling_cost[period])
    if rules.trade_fee is not None:
        cost += total(np.sign(size), rules.trade_fee[period])
    if rules.impact is not None:
        cost += total(np.square(size), rules.impact[period])
    if rules.short_fee is not None:
        cost += total(np.maximum(-weights, 0.0), rules.short_fee[period])
    cash = 1 - total(weights, ones)
    rate = np.where(cash >= 0, rules.lending_rate[period, None], rules.borrowing_rate[period, None])
    return Trading(cash, rate * cash, cost, total(size, ones))


def earn(weights: np.ndarray, trading: Trading, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The realised net return (C,) and the drifted weights (C, n).

    An account that is wiped out returns -1 and holds nothing.
    """
    net = total(weights, returns) + trading.interest - trading.cost
    drifted = weights * (1 + returns)
    drifted /= np.where(net > -1, 1 + net, np.inf)[:, None]
    return np.maximum(net, -1.0), drifted


def realise(
    weights: np.ndarray, previous: np.ndarray, returns: np.ndarray, rules: Rules, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """Trade from `previous` to `weights` (C, n), then `earn` the `returns` (n,).

    Each row has the same bits whatever the batch, so the tables start a period where the solver did.
    """
    weights = np.ascontiguousarray(weights)
    return earn(weights, trade(weights, previous, rules, period), returns)
