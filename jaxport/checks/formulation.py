"""The portfolios that a mandate allows, as SCIP's variables and constraints. Weights are in percent."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Model, quicksum

from jaxport.checks.arithmetic import Ceilings, by_asset, in_period, largest_trades, selling_cost
from jaxport.model.records import Moments, Rules
from jaxport.model.risk import DenseRisk

# SCIP's tolerances are absolute, so the model is put in units where they are far below any gap of ours.
FEASIBILITY = 1e-7
WEIGHT_UNITS = 100.0
RISK_UNITS = 1e3  # the size of a limit on risk
NULL_EIGENVALUE = 1e-13  # of the largest: a direction with less risk is left out
# A variable, an expression in variables, or a number.
Term = Any


class Holding(NamedTuple):
    """One asset in one period. At most one of its sides is open."""

    weight: Term
    long: Term
    short: Term  # a size
    is_long: Term
    is_short: Term


class Trade(NamedTuple):
    bought: Term
    sold: Term
    is_made: Term | None  # None unless a rule counts trades


@dataclass
class Squares:
    """The sum of `coefficient (variable - centre)^2`, plus a constant."""

    terms: list[tuple[float, Term, float]]
    constant: float


def dot(coefficients: np.ndarray, terms: Sequence[Term]) -> Term:
    return quicksum(c * each for c, each in zip(coefficients.tolist(), terms, strict=True) if c)


def new_model() -> Any:
    scip = Model()
    scip.hideOutput()
    scip.setParam("numerics/feastol", FEASIBILITY)
    # On these problems presolving, general cutting planes, strong branching and the interior-point
    # heuristics each cost more time than they save. The squares keep their own cuts.
    scip.setPresolve(SCIP_PARAMSETTING.OFF)
    scip.setHeuristics(SCIP_PARAMSETTING.FAST)
    for name in scip.getParams():
        if name.startswith("separating/") and name.endswith("/freq"):
            scip.setParam(name, -1)
    scip.setParam("branching/pscost/priority", 10**8)
    scip.setParam("nlhdlr/perspective/probingfreq", -1)
    scip.setParam("nlp/disable", True)
    # Its search for symmetry can divide by zero, which ends the whole process.
    scip.setParam("misc/usesymmetry", 0)
    return scip


class Formulation:
    """A SCIP model, built period by period. It remembers its limits, so that they can be met exactly."""

    def __init__(self, moments: Moments, rules: Rules, previous: np.ndarray) -> None:
        self.scip, self.moments, self.rules = new_model(), moments, rules
        self.rows: list[tuple[Term, float, float]] = []  # linear limits, with their least and greatest value
        self.risk_limits: list[tuple[Squares, float]] = []
        self.holdings = [
            [
                Holding(weight, max(weight, 0.0), max(-weight, 0.0), float(weight > 0), float(weight < 0))
                for weight in (WEIGHT_UNITS * previous).tolist()
            ]
        ]
        self.trades: list[list[Trade]] = []

    def require(self, expression: Term, low: float = -np.inf, high: float = np.inf) -> None:
        if low == -np.inf and high == np.inf:
            return
        expression = quicksum([expression])
        self.rows.append((expression, float(low), float(high)))
        if low == high:
            self.scip.addCons(expression == float(low))
            return
        if low > -np.inf:
            self.scip.addCons(expression >= float(low))
        if high < np.inf:
            self.scip.addCons(expression <= float(high))

    def add_period(self, period: int, most: Ceilings, *, needs_trades: bool) -> None:
        """Its holdings, its trades, and every limit but those on return and risk."""
        rules, before = self.rules, self.holdings[-1]
        frozen = by_asset(rules.frozen, period, rules).tolist()
        limits = (
            rules.min_position[period],
            rules.max_position[period],
            by_asset(rules.max_short, period, rules),
        )
        sizes = (WEIGHT_UNITS * np.array(limits)).T.tolist()
        now = [
            old if stays else self._holding(*size)
            for old, stays, size in zip(before, frozen, sizes, strict=True)
        ]
        self.holdings.append(now)
        weights, held = [each.weight for each in now], [each.is_long + each.is_short for each in now]
        self.require(
            quicksum(held), in_period(rules.min_holdings, period, 0) or -np.inf, min(most.holdings, len(now))
        )
        self.require(
            quicksum(weights), WEIGHT_UNITS * (1 - rules.max_cash[period]), WEIGHT_UNITS * most.invested
        )
        self.require(quicksum(each.long + each.short for each in now), high=WEIGHT_UNITS * most.gross)
        for sums, terms, highs, units in (
            (rules.weight_sums, weights, most.weight_sums, WEIGHT_UNITS),
            (rules.holding_sums, held, most.holding_sums, 1.0),
        ):
            if sums is not None:
                for values, low, high in zip(sums.values[period], sums.low[period], highs, strict=True):
                    scale = np.abs(values).max() or 1.0
                    self.require(dot(values / scale, terms), units * low / scale, units * high / scale)

        turnover, count = (
            in_period(rules.max_turnover, period, np.inf),
            in_period(rules.max_trades, period, np.inf),
        )
        least = WEIGHT_UNITS * by_asset(rules.min_trade, period, rules)
        counted = (least > 0) | (by_asset(rules.trade_fee, period, rules) > 0) | (count < np.inf)
        priced = needs_trades or turnover < np.inf
        trades = [
            self._trade(before[asset], now[asset], sizes[asset], float(least[asset]), counted[asset])
            if not frozen[asset] and (priced or counted[asset])
            else Trade(0.0, 0.0, None)
            for asset in range(len(now))
        ]
        self.trades.append(trades)
        self.require(self.turnover(), high=WEIGHT_UNITS * turnover)
        self.require(quicksum(each.is_made for each in trades if each.is_made is not None), high=count)
        if rules.max_purchase is not None or rules.max_sale is not None:
            start = self._start()
            purchases, sales = largest_trades(rules, period, start / WEIGHT_UNITS)
            lows, highs = start - WEIGHT_UNITS * sales, start + WEIGHT_UNITS * purchases
            for weight, low, high, stays in zip(weights, lows, highs, frozen, strict=True):
                if not stays:
                    self.require(weight, low, high)

    def _start(self) -> np.ndarray:
        """The weights before the latest period, where they must be known."""
        weights = [each.weight for each in self.holdings[-2]]
        if len(self.holdings) > 2:
            raise ValueError("impact, max_purchase and max_sale are defined for one period at a time.")
        return np.array(weights)

    def turnover(self) -> Term:
        """Of the latest period, as are the next two."""
        return quicksum(each.bought + each.sold for each in self.trades[-1])

    def net_return(self, period: int, most: Ceilings) -> Term:
        """Before impact. Nothing gains by both lending and borrowing, or by trading more than it must."""
        rules, now, trades = self.rules, self.holdings[-1], self.trades[-1]
        weights = [each.weight for each in now]
        lending, borrowing = float(rules.lending_rate[period]), float(rules.borrowing_rate[period])
        net = dot(self.moments.mean[period] - lending, weights) + lending * WEIGHT_UNITS
        if borrowing > lending and most.invested > 1:
            borrowed = self.scip.addVar()
            self.require(borrowed - quicksum(weights), low=-WEIGHT_UNITS)
            net -= (borrowing - lending) * borrowed
        made = [0.0 if each.is_made is None else each.is_made for each in trades]
        return (
            net
            - dot(rules.transaction_cost[period], [each.bought for each in trades])
            - dot(selling_cost(rules, period), [each.sold for each in trades])
            - dot(by_asset(rules.short_fee, period, rules), [each.short for each in now])
            - dot(WEIGHT_UNITS * by_asset(rules.trade_fee, period, rules), made)
        )

    def impact(self, period: int, price: float) -> Term:
        """An upper estimate of `price` times the latest period's impact, in percent squared."""
        if price == 0 or self.rules.impact is None:
            return 0.0
        return quicksum(self._estimates(self._around(self.rules.impact[period], self._start()), price))

    def risk(self, period: int, price: float) -> Term:
        """An upper estimate of `price` times the risk, which is kept within max_volatility.

        It is a sum of squares, which SCIP cuts one by one.
        """
        most = (WEIGHT_UNITS * in_period(self.rules.max_volatility, period, np.inf)) ** 2
        if price == 0 and most == np.inf:
            return 0.0
        squares = self._squares(period, limited=most < np.inf)
        largest = max((coefficient for coefficient, *_ in squares.terms), default=1.0)
        units = max(price, RISK_UNITS / max(most, 1e-6 * largest * WEIGHT_UNITS**2))
        estimates = self._estimates(squares, units)
        if most < np.inf:
            self.scip.addCons(quicksum(estimates) <= units * most)
            self.risk_limits.append((squares, most))
        return price / units * quicksum(estimates)

    def _estimates(self, squares: Squares, units: float) -> list[Term]:
        estimates = [units * squares.constant]
        for coefficient, variable, centre in squares.terms:
            if isinstance(variable, float):
                estimates.append(units * coefficient * (variable - centre) ** 2)
            else:
                estimates.append(self.scip.addVar())
                offset = variable - centre if centre else variable
                self.scip.addCons(units * coefficient * offset * offset <= estimates[-1])
        return estimates

    def _holding(self, least: float, longest: float, shortest: float) -> Holding:
        (long, is_long), (short, is_short) = self._side(least, longest), self._side(least, shortest)
        if isinstance(short, float):
            return Holding(long, long, short, is_long, is_short)
        self.require(is_long + is_short, high=1)
        return Holding(long - short, long, short, is_long, is_short)

    def _side(self, least: float, most: float) -> tuple[Term, Term]:
        """A size that is 0 or from `least` to `most`, and whether it is open."""
        if most <= 0 or most < least:
            return 0.0, 0.0
        size, is_open = self.scip.addVar(ub=most), self.scip.addVar(vtype="B")
        self.require(size - most * is_open, high=0)
        if least > 0:
            self.require(size - least * is_open, low=0)
        return size, is_open

    def _trade(self, old: Holding, new: Holding, sizes: list[float], least: float, counted: bool) -> Trade:
        start, (_, longest, shortest) = old.weight, sizes
        if not counted:
            if isinstance(start, float) and start == 0:
                return Trade(new.long, new.short, None)
            bought, sold, is_made = self.scip.addVar(), self.scip.addVar(), None
        elif isinstance(start, float):
            bought, buys = self._side(min(least, -start) if start < 0 else least, longest - start)
            sold, sells = self._side(min(least, start) if start > 0 else least, shortest + start)
            is_made = buys + sells
            self.require(is_made, high=1)
        else:
            raise ValueError("min_trade, max_trades and trade_fee are defined for one period at a time.")
        self.require(new.weight - start - bought + sold, 0, 0)
        return Trade(bought, sold, is_made)

    def _squares(self, period: int, *, limited: bool) -> Squares:
        risk, scale, now = self.moments.risks[period], self.moments.risk_scale, self.holdings[-1]
        root, specific = _factors(risk) if isinstance(risk, DenseRisk) else (risk.root, risk.specific)
        target = WEIGHT_UNITS * by_asset(self.rules.benchmark, period, self.rules)
        weights, terms = [each.weight for each in now], []
        for loadings in root.T:
            if (length := np.linalg.norm(loadings)) > 0:
                exposure, direction = self.scip.addVar(lb=None), loadings / length
                definition, value = dot(direction, weights) - exposure, float(direction @ target)
                if limited:
                    self.require(definition, value, value)
                else:
                    self.scip.addCons(definition == value)
                terms.append((float(scale * length**2), exposure, 0.0))
        own = self._around(scale * specific, target)
        return Squares([term for term in terms if term[0] > 0] + own.terms, own.constant)

    def _around(self, coefficients: np.ndarray, centres: np.ndarray) -> Squares:
        """Each of the latest weights' squared distance from its centre, times its coefficient."""
        terms, constant = [], 0.0
        for factor, each, centre in zip(
            coefficients.tolist(), self.holdings[-1], centres.tolist(), strict=True
        ):
            terms.append((factor, each.long, centre))
            if not (isinstance(each.short, float) and each.short == 0):  # one side at most is not 0
                terms.append((factor, each.short, -centre))
                constant -= factor * centre**2
        return Squares([term for term in terms if term[0] > 0], constant)


def _factors(risk: DenseRisk) -> tuple[np.ndarray, np.ndarray]:
    """Root and specific variances. The latter take the smallest eigenvalue of the correlations, since SCIP
    strengthens the square of a weight that may be switched off.
    """
    deviation = np.sqrt(np.maximum(risk.matrix.diagonal(), 0))
    divisor = np.where(deviation > 0, deviation, 1.0)
    values, vectors = np.linalg.eigh(risk.matrix / divisor / divisor[:, None])
    common = values[0] if values[0] > NULL_EIGENVALUE * values[-1] else 0.0
    kept = values - common > NULL_EIGENVALUE * values[-1]
    return deviation[:, None] * vectors[:, kept] * np.sqrt(values[kept] - common), common * deviation**2
