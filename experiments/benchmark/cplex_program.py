"""A mandate as CPLEX's variables and rows, with no more of either than the mandate needs.

Indicators are big-M rows, which CPLEX solves sooner here than semi-continuous variables or perspective cones.
"""

from collections import defaultdict
from typing import NamedTuple

import cplex
import numpy as np

from jaxport.checks.arithmetic import Ceilings, by_asset, in_period, largest_trades, selling_cost
from jaxport.model.records import Moments, Rules

# A linear expression: a factor for each column. The empty one is 0.
Linear = dict[int, float]
ONE = -1  # stands for the column of constants


class Position(NamedTuple):
    column: int  # of the weight
    long: Linear
    short: Linear
    is_long: Linear
    is_short: Linear


def combine(*parts: tuple[float, Linear]) -> Linear:
    total: Linear = defaultdict(float)
    for factor, part in parts:
        for column, value in part.items() if factor else ():
            total[column] += factor * value
    return total


def weighted(factors: np.ndarray | float, parts: list[Linear]) -> Linear:
    return combine(*zip(np.broadcast_to(factors, len(parts)).tolist(), parts, strict=True))


class Program:
    """Built period by period from the weights `previous`."""

    def __init__(self, moments: Moments, rules: Rules, previous: np.ndarray) -> None:
        self.moments, self.rules, self.previous = moments, rules, previous
        self.columns: list[tuple[float, float, str]] = []
        self.rows: list[tuple[Linear, str, float]] = []
        self.plan: list[list[Position]] = []
        self.periods: list[int] = []
        self.net: Linear = {}
        self.turnover: Linear = {}  # of the latest period

    def variable(self, lower: float = 0.0, upper: float = cplex.infinity, kind: str = "C") -> int:
        self.columns.append((float(lower), float(upper), kind))
        return len(self.columns) - 1

    def require(self, row: Linear, low: float = -np.inf, high: float = np.inf) -> None:
        constant, row = row.get(ONE, 0.0), {column: value for column, value in row.items() if column != ONE}
        for sense, side in [("E", low)] if low == high else [("G", low), ("L", high)]:
            if np.isfinite(side):
                self.rows.append((row, sense, float(side - constant)))

    def add_period(self, period: int, most: Ceilings) -> None:
        rules = self.rules
        frozen = by_asset(rules.frozen, period, rules)
        now = [self._kept(i) if stays else self._position(period, i) for i, stays in enumerate(frozen)]
        weights = [{each.column: 1.0} for each in now]
        if rules.max_purchase is not None or rules.max_sale is not None:  # of one period
            purchase, sale = largest_trades(rules, period, self.previous)
            for each, least, highest in zip(now, self.previous - sale, self.previous + purchase, strict=True):
                lower, upper, kind = self.columns[each.column]
                self.columns[each.column] = max(lower, float(least)), min(upper, float(highest)), kind
        held = [each.is_long | each.is_short for each in now]
        invested, fewest = weighted(1, weights), in_period(rules.min_holdings, period, -np.inf)
        self.require(weighted(1, held), fewest, most.holdings)
        may_be_short = rules.max_short is not None or rules.max_cash[period] < 1
        self.require(invested, 1 - rules.max_cash[period] if may_be_short else -np.inf, most.invested)
        self.require(weighted(1, [each.long | each.short for each in now]), high=most.gross)
        for sums, parts, highs in (
            (rules.weight_sums, weights, most.weight_sums),
            (rules.holding_sums, held, most.holding_sums),
        ):
            if sums is not None:
                for values, low, high in zip(sums.values[period], sums.low[period], highs, strict=True):
                    size = np.abs(values).max() or 1.0  # CPLEX's tolerances are absolute
                    self.require(weighted(values / size, parts), low / size, high / size)

        lending, mean = rules.lending_rate[period], self.moments.mean[period]
        net = [(1.0, weighted(mean - lending, weights)), (lending, {ONE: 1.0})]
        net.append((-1, weighted(by_asset(rules.short_fee, period, rules), [each.short for each in now])))
        if most.invested > 1:
            borrowed = {self.variable(): 1.0}
            self.require(combine((1, invested), (-1, borrowed)), high=1)
            net.append((lending - rules.borrowing_rate[period], borrowed))
        net.append((-1, self._charges(period, now, frozen)))
        if (least := in_period(rules.min_return, period, -np.inf)) > -np.inf:
            scale = 100 / (np.abs(mean).max() or 1.0)
            self.require(combine((scale, combine(*net))), low=scale * least)
        self.net = combine((1, self.net), *net)
        self.plan.append(now)
        self.periods.append(period)

    def load(self, model: cplex.Cplex, objective: Linear) -> None:
        lower, upper, kinds = zip(*self.columns, strict=True)
        losses = [float(objective.get(column, 0.0)) for column in range(len(self.columns))]
        model.variables.add(obj=losses, lb=lower, ub=upper, types="".join(kinds))
        model.objective.set_offset(float(objective.get(ONE, 0.0)))
        model.linear_constraints.add(
            lin_expr=[[list(row), [float(value) for value in row.values()]] for row, _, _ in self.rows],
            senses="".join(sense for _, sense, _ in self.rows),
            rhs=[side for *_, side in self.rows],
        )

    def _kept(self, asset: int) -> Position:
        if self.plan:
            return self.plan[-1][asset]
        weight = float(self.previous[asset])
        size, is_open = {ONE: abs(weight)}, {ONE: float(weight != 0)}
        column = self.variable(weight, weight)
        return (
            Position(column, {}, size, {}, is_open) if weight < 0 else Position(column, size, {}, is_open, {})
        )

    def _position(self, period: int, asset: int) -> Position:
        rules = self.rules
        least = rules.min_position[period, asset]
        if not self.plan and self.previous[asset] == 0:  # opening a position is then the only trade
            least = max(least, by_asset(rules.min_trade, period, rules)[asset])
        longest, shortest = rules.max_position[period, asset], by_asset(rules.max_short, period, rules)[asset]
        long, is_long = self._side(least, longest)
        if shortest == 0:
            return Position(next(iter(long)), long, {}, is_long, {})
        short, is_short = self._side(least, shortest)
        column = self.variable(-shortest, longest)
        self.require(combine((1, long), (-1, short), (-1, {column: 1.0})), 0, 0)
        self.require(is_long | is_short, high=1)
        return Position(column, long, short, is_long, is_short)

    def _side(self, least: float, most: float) -> tuple[Linear, Linear]:
        """A size that is 0 or from `least` to `most`, and whether it is not 0."""
        size, is_open = self.variable(0, max(most, 0)), self.variable(0, 1, "B")
        self.require({size: 1, is_open: -max(most, 0)}, high=0)
        if least > 0:
            self.require({size: 1, is_open: -least}, low=0)
        return {size: 1.0}, {is_open: 1.0}

    def _charges(self, period: int, now: list[Position], frozen: np.ndarray) -> Linear:
        """What the period's trades cost. Adds them, and the limits on them."""
        rules = self.rules
        buying, selling = rules.transaction_cost[period], selling_cost(rules, period)
        least, fee = (by_asset(each, period, rules) for each in (rules.min_trade, rules.trade_fee))
        count = in_period(rules.max_trades, period, np.inf)
        counted = (least > 0) | (fee > 0) | (count < np.inf)
        if not (buying.any() or selling.any() or counted.any() or rules.max_turnover is not None):
            return {}
        trades = [
            ({}, {}, {}) if frozen[i] else self._trade(period, i, position, least[i] if counted[i] else None)
            for i, position in enumerate(now)
        ]
        bought, sold, made = (list(each) for each in zip(*trades, strict=True))
        self.turnover = weighted(1, bought + sold)
        self.require(self.turnover, high=in_period(rules.max_turnover, period, np.inf))
        self.require(weighted(1, made), high=count)
        return weighted(np.concatenate([buying, selling, fee]), bought + sold + made)

    def _trade(
        self, period: int, asset: int, new: Position, least: float | None
    ) -> tuple[Linear, Linear, Linear]:
        """What is bought, what is sold, and, if there is a `least` trade, whether one is made."""
        rules, start = self.rules, float(self.previous[asset])
        if not self.plan and start == 0:
            return new.long, new.short, new.is_long | new.is_short
        made: Linear = {}
        if least is None:
            bought, sold = {self.variable(): 1.0}, {self.variable(): 1.0}
        else:
            longest, shortest = (
                rules.max_position[period, asset],
                by_asset(rules.max_short, period, rules)[asset],
            )
            bought, buys = self._side(min(least, -start) if start < 0 else least, longest - start)
            sold, sells = self._side(min(least, start) if start > 0 else least, shortest + start)
            made = buys | sells
            self.require(made, high=1)
        old = {self.plan[-1][asset].column: 1.0} if self.plan else {ONE: start}
        self.require(combine((1, {new.column: 1.0}), (-1, old), (-1, bought), (1, sold)), 0, 0)
        return bought, sold, made
