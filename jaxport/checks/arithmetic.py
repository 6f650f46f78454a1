"""A plan's objective and limits, worked out plainly. It shares no code with the solver or the tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxport.model.records import Moments, Rules
from jaxport.model.risk import FactorRisk

UNCHANGED = 1e-12  # a weight that moves by no more was not traded
KEPT = 1e-9  # how well a portfolio must keep each limit; a sum, relative to its largest coefficient


class Ceilings(NamedTuple):
    """The limits of one period that frozen holdings can raise."""

    holdings: float
    invested: float
    gross: float
    weight_sums: np.ndarray
    holding_sums: np.ndarray


def ceilings(rules: Rules, cardinality: int, periods: range, period: int, previous: np.ndarray) -> Ceilings:
    """Only what is frozen from the start of `periods` up to `period` is beyond the plan's choice."""
    stuck = np.zeros_like(previous)
    if rules.frozen is not None:
        stuck = np.where(rules.frozen[periods.start : period + 1].all(axis=0), previous, 0.0)
    highs = []
    for sums, amounts in ((rules.weight_sums, stuck), (rules.holding_sums, stuck != 0)):
        high = np.zeros(0)
        if sums is not None:
            members = sums.values[period]
            has_stuck = sums.is_group & members[:, stuck != 0].any(axis=1)
            high = np.where(has_stuck, np.maximum(sums.high[period], members @ amounts), sums.high[period])
        highs.append(high)
    return Ceilings(
        max(int(cardinality), int(np.count_nonzero(stuck))),
        max(1 - rules.min_cash[period], stuck.sum() if stuck.any() else -np.inf),
        max(in_period(rules.max_gross, period, np.inf), np.abs(stuck).sum()),
        *highs,
    )


def in_period(setting: np.ndarray | None, period: int, off: float) -> float:
    return off if setting is None else float(setting[period])


def by_asset(setting: np.ndarray | None, period: int, rules: Rules) -> np.ndarray:
    """A setting that is 0 when it is off."""
    return np.zeros(len(rules.initial_weights)) if setting is None else setting[period]


def changes(now: np.ndarray, previous: np.ndarray) -> np.ndarray:
    return np.where(np.abs(now - previous) > UNCHANGED, now - previous, 0.0)


def selling_cost(rules: Rules, period: int) -> np.ndarray:
    return (rules.transaction_cost if rules.selling_cost is None else rules.selling_cost)[period]


def largest_trades(rules: Rules, period: int, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each asset, the most that may be bought and sold. What its position limits force is allowed."""
    longest, shortest = (
        np.where(most < rules.min_position[period], 0.0, most)
        for most in (rules.max_position[period], by_asset(rules.max_short, period, rules))
    )
    forced = np.clip(previous, -shortest, longest) - previous
    purchase, sale = (
        np.inf if most is None else most[period] for most in (rules.max_purchase, rules.max_sale)
    )
    return np.maximum(purchase, forced), np.maximum(sale, -forced)


def charges(rules: Rules, period: int, previous: np.ndarray, now: np.ndarray) -> float:
    change = changes(now, previous)
    return float(
        rules.transaction_cost[period] @ change.clip(min=0)
        - selling_cost(rules, period) @ change.clip(max=0)
        - by_asset(rules.short_fee, period, rules) @ now.clip(max=0)
        + by_asset(rules.trade_fee, period, rules) @ (change != 0)
        + by_asset(rules.impact, period, rules) @ change**2
    )


def net_and_risk(
    moments: Moments, rules: Rules, period: int, previous: np.ndarray, now: np.ndarray
) -> tuple[float, float]:
    cash, active = 1 - now.sum(), now - by_asset(rules.benchmark, period, rules)
    interest = min(cash * rules.lending_rate[period], cash * rules.borrowing_rate[period])
    net = moments.mean[period] @ now + interest - charges(rules, period, previous, now)
    matrix, held = moments.risks[period], np.flatnonzero(active)
    if isinstance(matrix, FactorRisk):  # a benchmark may hold too many assets for a block
        risk = np.sum((active @ matrix.root) ** 2) + matrix.specific @ active**2
    else:
        risk = active[held] @ matrix.block(held) @ active[held]
    return float(net), float(moments.risk_scale * risk)


def evaluate(
    moments: Moments,
    rules: Rules,
    risk_aversion: float,
    periods: range,
    previous: np.ndarray,
    weights: np.ndarray,
) -> float:
    """The objective of one plan, with a row of `weights` for each of `periods`."""
    total = 0.0
    for period, now in zip(periods, weights, strict=True):
        net, risk = net_and_risk(moments, rules, period, previous, now)
        total += (1 - risk_aversion) * net - risk_aversion * risk
        previous = now
    return total


def drifted(
    rules: Rules, period: int, previous: np.ndarray, now: np.ndarray, returns: np.ndarray
) -> np.ndarray:
    """The weights at the period's end, worked out in amounts of money."""
    cash = 1 - now.sum()
    cash *= 1 + (rules.lending_rate if cash >= 0 else rules.borrowing_rate)[period]
    holdings = now * (1 + returns)
    wealth = holdings.sum() + cash - charges(rules, period, previous, now)
    return holdings / wealth if wealth > 0 else np.zeros_like(holdings)


def broken_limit(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    periods: range,
    previous: np.ndarray,
    weights: np.ndarray,
) -> str:
    """The first limit that a plan breaks, with its period, or nothing if it keeps them all."""
    before = previous
    for period, now in zip(periods, weights, strict=True):
        most = ceilings(rules, cardinality, periods, period, previous)
        for name, excess in _excesses(moments, rules, most, period, before, now):
            if not np.all(excess <= KEPT):
                return f"{name} in period {period + 1}"
        before = now
    return ""


def _excesses(
    moments: Moments, rules: Rules, most: Ceilings, period: int, before: np.ndarray, now: np.ndarray
) -> Iterator[tuple[str, np.ndarray | float]]:
    held, change = now != 0, changes(now, before)
    frozen = by_asset(rules.frozen, period, rules) != 0
    yield "frozen", change[frozen] != 0
    yield "max_position", (now - rules.max_position[period])[~frozen]
    yield "max_short", (-now - by_asset(rules.max_short, period, rules))[~frozen]
    yield "min_position", (rules.min_position[period] - np.abs(now))[held & ~frozen]
    yield "cardinality", held.sum() - most.holdings
    yield "min_holdings", in_period(rules.min_holdings, period, 0) - held.sum()
    yield "min_cash", now.sum() - most.invested
    yield "max_cash", 1 - now.sum() - rules.max_cash[period]
    yield "max_gross", np.abs(now).sum() - most.gross
    yield "max_turnover", np.abs(change).sum() - in_period(rules.max_turnover, period, np.inf)
    yield "max_trades", np.count_nonzero(change) - in_period(rules.max_trades, period, np.inf)
    least = by_asset(rules.min_trade, period, rules)
    least = np.where(change * before < 0, np.minimum(least, np.abs(before)), least)
    yield "min_trade", (least - np.abs(change))[change != 0]
    purchase, sale = largest_trades(rules, period, before)
    yield "max_purchase", change - purchase
    yield "max_sale", -change - sale
    if rules.min_return is not None or rules.max_volatility is not None:
        net, risk = net_and_risk(moments, rules, period, before, now)
        rounding = 1e-15 * moments.risks[period].diagonal().max()
        yield "min_return", in_period(rules.min_return, period, -np.inf) - net
        yield (
            "max_volatility",
            np.sqrt(max(risk - rounding, 0)) - in_period(rules.max_volatility, period, np.inf),
        )
    for sums, amounts, highs in (
        (rules.weight_sums, now, most.weight_sums),
        (rules.holding_sums, held, most.holding_sums),
    ):
        if sums is not None:
            totals, largest = sums.values[period] @ amounts, np.abs(sums.values[period]).max(axis=1)
            excess = np.maximum(sums.low[period] - totals, totals - highs) / np.where(largest, largest, 1.0)
            yield from zip(sums.names, excess, strict=True)


def contradicts_itself(rules: Rules) -> bool:
    """Whether some minimum is above its own maximum."""
    pairs = [(rules.lending_rate, rules.borrowing_rate), (rules.min_cash, rules.max_cash)]
    pairs += [(each.low, each.high) for each in (rules.weight_sums, rules.holding_sums) if each is not None]
    pairs += [
        (rules.min_position * (most > 0), most)
        for most in (rules.max_position, rules.max_short)
        if most is not None
    ]
    return any((low > high).any() for low, high in pairs)
