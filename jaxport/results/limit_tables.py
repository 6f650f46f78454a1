"""How one plan stands against each limit of its mandate, and its weight in each group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxport.model.breaches import LIMIT_TOLERANCE
from jaxport.model.drift import NO_TRADE
from jaxport.model.records import Rules
from jaxport.model.terms import Terms
from jaxport.model.widening import Widened, widened

BINDS = 1e-7  # a value this near a bound is at it
LIMIT_COLUMNS = {"period": int, "limit": str, "value": float, "min": float, "max": float, "binds": bool}
GROUP_COLUMNS = {"period": int, "limit": str, "group": str, "weight": float, "holdings": int}
# A limit's name, and by period its value, least and greatest.
Line = tuple[str, np.ndarray, np.ndarray | float, np.ndarray | float]


def no_rows(columns: dict[str, type]) -> pd.DataFrame:
    return pd.DataFrame(columns=list(columns)).astype(columns)


def limits_table(
    rules: Rules,
    weights: np.ndarray,
    starts: np.ndarray,
    net: np.ndarray,
    risk: np.ndarray,
    *,
    cardinality: int,
    horizon: bool,
) -> pd.DataFrame:
    """A row for each period and limit in force. `weights` and `starts` are (T, n), and `net` and `risk` (T,).

    The bounds are those that applied, after any widening or relaxing. A missing one is infinite.
    """
    each = (
        widened(rules, at, np.array([cardinality]), start[None], horizon) for at, start in enumerate(starts)
    )
    in_force = Widened(*map(np.concatenate, zip(*each, strict=True)))
    lines = [*_totals(rules, in_force, weights, starts, net, risk), *_positions(rules, weights, starts)]
    names = [name for name, *_ in lines]
    value, low, high = (
        np.array([np.broadcast_to(line[at], len(weights)) for line in lines], dtype=float).T
        for at in (1, 2, 3)
    )
    period, row = np.nonzero((np.isfinite(low) | np.isfinite(high)) & np.isfinite(value))
    value, low, high = value[period, row], low[period, row], high[period, row]
    binds = (value <= low + BINDS) | (value >= high - BINDS)
    columns = (period + 1, pd.Index(names, dtype=str)[row], value, low, high, binds)
    return pd.DataFrame(dict(zip(LIMIT_COLUMNS, columns, strict=True)))


def _totals(
    rules: Rules,
    in_force: Widened,
    weights: np.ndarray,
    starts: np.ndarray,
    net: np.ndarray,
    risk: np.ndarray,
) -> Iterator[Line]:
    held, size = weights != 0, np.abs(weights - starts)
    traded = size > NO_TRADE
    fewest = (
        -np.inf
        if rules.min_holdings is None
        else np.where(rules.min_holdings > 0, rules.min_holdings, -np.inf)
    )
    yield "holdings", held.sum(axis=1), fewest, in_force.cardinality
    yield "cash", 1 - weights.sum(axis=1), in_force.min_cash, rules.max_cash
    if (most := rules.max_turnover) is not None:
        turnover = (size * traded).sum(axis=1)
        rose = rules.relax_turnover & (turnover > most + LIMIT_TOLERANCE)
        yield "turnover", turnover, -np.inf, np.where(rose, turnover, most)
    if rules.min_return is not None:
        yield "return", net, rules.min_return, np.inf
    if rules.max_volatility is not None:
        name = "volatility" if rules.benchmark is None else "tracking error"
        yield name, np.sqrt(risk), -np.inf, rules.max_volatility
    if rules.max_gross is not None:
        yield "gross", np.abs(weights).sum(axis=1), -np.inf, in_force.max_gross
    if rules.max_trades is not None:
        yield "trades", traded.sum(axis=1), -np.inf, rules.max_trades
    for sums, amounts, highs, form in (
        (rules.weight_sums, weights, in_force.weight_highs, "{}"),
        (rules.holding_sums, held, in_force.holding_highs, "holdings of {}"),
    ):
        if sums is not None:
            totals = (sums.values @ amounts[:, :, None])[:, :, 0]
            for row, name in enumerate(sums.names):
                yield form.format(name), totals[:, row], sums.low[:, row], highs[:, row]


def _positions(rules: Rules, weights: np.ndarray, starts: np.ndarray) -> Iterator[Line]:
    """A limit on each asset shows as the asset that is nearest to its own bound."""
    free = True if rules.frozen is None else ~rules.frozen

    def nearest(name: str, sizes: np.ndarray, bounds: np.ndarray, *, is_most: bool) -> Line:
        applies = (sizes > 0) & free & (is_most | (bounds > 0))
        room = np.where(applies, bounds - sizes if is_most else sizes - bounds, np.inf)
        at = np.arange(len(sizes)), room.argmin(axis=1)
        value = np.where(applies[at], sizes[at], np.nan)
        return (name, value, -np.inf, bounds[at]) if is_most else (name, value, bounds[at], np.inf)

    yield nearest("largest position", weights, rules.max_position, is_most=True)
    yield nearest("smallest position", np.abs(weights), rules.min_position, is_most=False)
    if rules.max_short is not None:
        yield nearest("largest short", -weights, rules.max_short, is_most=True)
    if rules.min_trade is not None:
        size = np.abs(weights - starts)
        # Closing a small position is no trade at its least size: nothing smaller would have been better.
        counts = (size > NO_TRADE) & (size >= rules.min_trade - LIMIT_TOLERANCE)
        yield nearest("smallest trade", size * counts, rules.min_trade, is_most=False)


def groups_table(terms: Terms, weights: np.ndarray) -> pd.DataFrame:
    """A row for each period and group of every `GroupLimit`, whether or not the group has a bound."""
    parts, seen = [], set()
    for limit in terms.limits:
        if not limit.is_group or (key := (limit.name, limit.titles, limit.values.tobytes())) in seen:
            continue
        seen.add(key)
        count = len(limit.titles)

        def by_group(
            amounts: np.ndarray, members: np.ndarray = limit.values + 1, count: int = count
        ) -> np.ndarray:
            return np.concatenate([np.bincount(members, row, count + 1)[1:] for row in amounts])

        columns = {
            "period": np.repeat(np.arange(1, len(weights) + 1), count),
            "limit": limit.name or ("group" if limit.labels else limit.titles[0]),
            "group": list(limit.labels or [limit.name or limit.titles[0]]) * len(weights),
            "weight": by_group(weights),
            "holdings": by_group(weights != 0).astype(int),
        }
        benchmark = {} if terms.benchmark is None else {"benchmark": by_group(terms.benchmark)}
        parts.append(pd.DataFrame(columns | benchmark))
    if not parts:
        return no_rows(GROUP_COLUMNS)
    return pd.concat(parts).sort_values("period", kind="stable", ignore_index=True)
