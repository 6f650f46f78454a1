"""Testing plans against every limit of their mandate. Weights are (C, T, n), and results (C, T)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxport.model.accounting.accounts import Positions
from jaxport.model.accounting.drift import NO_TRADE
from jaxport.model.mandate.frozen_holdings import Widened, widened
from jaxport.model.records import Rules

LIMIT_TOLERANCE = 1e-9  # what a returned portfolio may pass a limit by


@dataclass(frozen=True, eq=False)
class Conduct:
    """What some plans under one variant did."""

    weights: np.ndarray
    positions: Positions
    starts: Sequence[np.ndarray]  # (C, n) for each period: the weights before its trades
    cardinality: np.ndarray  # (C,)
    horizon: np.ndarray  # (C,)
    cash: np.ndarray
    turnover: np.ndarray
    relaxed: np.ndarray  # where the solver raised max_turnover
    net: np.ndarray
    risk: np.ndarray  # less what rounding can add to it

    def take(self, rows: np.ndarray | slice) -> "Conduct":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        starts = [start[rows] for start in self.starts]
        return Conduct(**arrays, positions=Positions(arrays["weights"]), starts=starts)


def limits_in_force(conduct: Conduct, rules: Rules) -> Widened:
    """The limits that frozen holdings can widen, with axes that broadcast to (C, T) or (C, T, m)."""
    if rules.frozen is None:
        highs = (
            np.zeros(0) if each is None else each.high for each in (rules.weight_sums, rules.holding_sums)
        )
        gross = np.array(np.inf) if rules.max_gross is None else rules.max_gross
        return Widened(
            conduct.cardinality[:, None], rules.min_cash, gross, next(highs), next(highs), np.array(False)
        )
    periods = (
        widened(rules, period, conduct.cardinality, start, conduct.horizon)
        for period, start in enumerate(conduct.starts)
    )
    return Widened(*(np.stack(each, axis=1) for each in zip(*periods, strict=True)))


def breaches(conduct: Conduct, rules: Rules, limits: Widened) -> Iterator[tuple[str, np.ndarray]]:
    """For each limit, where it is broken. A weight that is not a number breaks max_position."""
    positions, slack = conduct.positions, LIMIT_TOLERANCE
    yield from _of_positions(positions, rules)
    yield "cardinality", positions.held > limits.cardinality
    yield "min_cash", conduct.cash < limits.min_cash - slack
    yield "max_cash", conduct.cash > rules.max_cash + slack
    if rules.min_holdings is not None:
        yield "min_holdings", positions.held < rules.min_holdings
    if rules.max_gross is not None:
        yield "max_gross", positions.total(np.abs(positions.weight)) > limits.max_gross + slack
    if rules.max_turnover is not None:
        excused = conduct.relaxed & rules.relax_turnover
        yield "max_turnover", (conduct.turnover > rules.max_turnover + slack) & ~excused
    if rules.min_return is not None:
        yield "min_return", conduct.net < rules.min_return - slack
    if rules.max_volatility is not None:
        yield "max_volatility", conduct.risk > np.square(rules.max_volatility + slack)
    for sums, highs, counts in (
        (rules.weight_sums, limits.weight_highs, False),
        (rules.holding_sums, limits.holding_highs, True),
    ):
        if sums is not None:
            amounts = (conduct.weights != 0).astype(float) if counts else conduct.weights
            totals = (amounts.swapaxes(0, 1) @ sums.values.swapaxes(1, 2)).swapaxes(0, 1)
            broken = (totals < sums.low - slack) | (totals > highs + slack)
            for row in np.flatnonzero(broken.any(axis=(0, 1))):
                yield f"the limit on {'the holdings of ' * counts}{sums.names[row]}", broken[:, :, row]
    if not (rules.frozen is None and rules.min_trade is None and rules.max_trades is None):
        yield from _of_trades(conduct, rules)


def _of_positions(positions: Positions, rules: Rules) -> Iterator[tuple[str, np.ndarray]]:
    def ceiling(most: np.ndarray) -> np.ndarray:
        return np.where(most > 0, most + LIMIT_TOLERANCE, 0.0).take(place)  # a side that is shut is exactly 0

    weight, place = positions.weight, positions.place
    size = weight if rules.max_short is None else np.abs(weight)
    broken = {
        "max_position": ~(weight <= ceiling(rules.max_position)),
        "min_position": size < np.maximum(rules.min_position - LIMIT_TOLERANCE, 0.0).take(place),
    }
    if rules.max_short is not None:
        broken["max_short"] = -weight > ceiling(rules.max_short)
    for name, where in broken.items():
        if rules.frozen is not None:
            where &= ~rules.frozen.take(place) | np.isnan(weight)
        if where.any():
            yield name, positions.count(where) > 0


def _of_trades(conduct: Conduct, rules: Rules) -> Iterator[tuple[str, np.ndarray]]:
    before = np.stack(conduct.starts, axis=1)
    change = conduct.weights - before
    traded = np.abs(change) > NO_TRADE
    if rules.frozen is not None:
        yield "frozen", (traded & rules.frozen).any(axis=2)
    if rules.max_trades is not None:
        yield "max_trades", traded.sum(axis=2) > rules.max_trades
    if rules.min_trade is not None:
        least = np.where(change * before < 0, np.minimum(rules.min_trade, np.abs(before)), rules.min_trade)
        yield "min_trade", (traded & (np.abs(change) < least - LIMIT_TOLERANCE)).any(axis=2)
