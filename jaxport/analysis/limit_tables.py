"""How plans stand against each limit of their mandate, and their weight in each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.accounting.drift import NO_TRADE
from jaxport.model.mandate.frozen_holdings import Widened, widened
from jaxport.model.mandate.terms import Terms
from jaxport.model.records import Rules

BINDS = 1e-7  # a value this near a bound is at it
LIMIT_COLUMNS = {"period": int, "limit": str, "value": float, "min": float, "max": float, "binds": bool}
GROUP_COLUMNS = {"period": int, "limit": str, "group": str, "weight": float, "holdings": int}
# A limit's name and unit, and by plan and period its value, least and greatest.
Line = tuple[str, str, np.ndarray, np.ndarray | float, np.ndarray | float]


class Standing(NamedTuple):
    """Arrays are (plan, period, limit). Bounds are as they applied, after any widening or relaxing."""

    names: list[str]
    units: list[str]  # count, share (of wealth), position (one asset's share), return, volatility or number
    value: np.ndarray
    low: np.ndarray  # infinite where there is none, as is `high`
    high: np.ndarray

    @property
    def applies(self) -> np.ndarray:
        return (np.isfinite(self.low) | np.isfinite(self.high)) & np.isfinite(self.value)

    @property
    def binds(self) -> np.ndarray:
        return (self.value <= self.low + BINDS) | (self.value >= self.high - BINDS)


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
    """A row for each period and limit in force. `weights` and `starts` are (T, n), `net` and `risk` (T,)."""
    one_plan = (np.array([each]) for each in (weights, starts, net, risk, cardinality, horizon))
    found = standing(rules, *one_plan)
    at = _, period, row = np.nonzero(found.applies)
    names = pd.Index(found.names, dtype=str)[row]
    columns = (period + 1, names, found.value[at], found.low[at], found.high[at], found.binds[at])
    return pd.DataFrame(dict(zip(LIMIT_COLUMNS, columns, strict=True)))


def standing(
    rules: Rules,
    weights: np.ndarray,
    starts: np.ndarray,
    net: np.ndarray,
    risk: np.ndarray,
    cardinality: np.ndarray,
    horizon: np.ndarray,
) -> Standing:
    """`weights` and `starts` are (C, T, n), `net` and `risk` (C, T), and the last two (C,)."""
    each = (widened(rules, at, cardinality, starts[:, at], horizon) for at in range(starts.shape[1]))
    in_force = Widened(*(np.stack(parts, axis=1) for parts in zip(*each, strict=True)))
    lines = [*_totals(rules, in_force, weights, starts, net, risk), *_positions(rules, weights, starts)]
    value, low, high = (
        np.stack([np.broadcast_to(part, net.shape) for part in parts], axis=2, dtype=float)
        for parts in list(zip(*lines, strict=True))[2:]
    )
    return Standing([line[0] for line in lines], [line[1] for line in lines], value, low, high)


def as_given(found: Standing, per_year: float | None) -> Standing:
    """Return and volatility by the year, if the mandate gave them so."""
    if not per_year:
        return found
    units = np.array(found.units)
    returns, risks = units == "return", units == "volatility"
    arrays = np.array([found.value, found.low, found.high])
    rates = arrays[..., returns]
    arrays[..., returns] = np.where(rates > -1, np.maximum(1 + rates, 0) ** per_year - 1, rates)
    arrays[..., risks] *= np.sqrt(per_year)
    names = [
        name + " a year" * bool(is_rate) for name, is_rate in zip(found.names, returns | risks, strict=True)
    ]
    return Standing(names, found.units, *arrays)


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
    yield "holdings", "count", held.sum(axis=2), fewest, in_force.cardinality
    yield "cash", "share", 1 - weights.sum(axis=2), in_force.min_cash, rules.max_cash
    if (most := rules.max_turnover) is not None:
        turnover = (size * traded).sum(axis=2)
        rose = rules.relax_turnover & (turnover > most + LIMIT_TOLERANCE)
        yield "turnover", "share", turnover, -np.inf, np.where(rose, turnover, most)
    if rules.min_return is not None:
        yield "return", "return", net, rules.min_return, np.inf
    if rules.max_volatility is not None:
        name = "volatility" if rules.benchmark is None else "tracking error"
        yield name, "volatility", np.sqrt(risk), -np.inf, rules.max_volatility
    if rules.max_gross is not None:
        yield "gross", "share", np.abs(weights).sum(axis=2), -np.inf, in_force.max_gross
    if rules.max_trades is not None:
        yield "trades", "count", traded.sum(axis=2), -np.inf, rules.max_trades
    for sums, amounts, highs, form, unit in (
        (rules.weight_sums, weights, in_force.weight_highs, "{}", "share"),
        (rules.holding_sums, held, in_force.holding_highs, "holdings of {}", "count"),
    ):
        if sums is not None:
            totals = (amounts.swapaxes(0, 1) @ sums.values.swapaxes(1, 2)).swapaxes(0, 1)
            for row, name in enumerate(sums.names):
                kind = unit if sums.is_group[row] else "number"
                yield form.format(name), kind, totals[..., row], sums.low[:, row], highs[..., row]


def _positions(rules: Rules, weights: np.ndarray, starts: np.ndarray) -> Iterator[Line]:
    """A limit on each asset shows as the asset that is nearest to its own bound."""
    free = True if rules.frozen is None else ~rules.frozen

    def nearest(name: str, sizes: np.ndarray, bounds: np.ndarray, *, is_most: bool) -> Line:
        applies = (sizes > 0) & free & (is_most | (bounds > 0))
        asset = np.where(applies, bounds - sizes if is_most else sizes - bounds, np.inf).argmin(axis=2)
        plan, period = np.indices(asset.shape)
        value = np.where(applies[plan, period, asset], sizes[plan, period, asset], np.nan)
        bound = bounds[period, asset]
        return (
            (name, "position", value, -np.inf, bound) if is_most else (name, "position", value, bound, np.inf)
        )

    yield nearest("largest position", weights, rules.max_position, is_most=True)
    yield nearest("smallest position", np.abs(weights), rules.min_position, is_most=False)
    if rules.max_short is not None:
        yield nearest("largest short", -weights, rules.max_short, is_most=True)
    if rules.min_trade is not None:
        size = np.abs(weights - starts)
        # Closing a small position is no trade at its least size: nothing smaller would have been better.
        counts = (size > NO_TRADE) & (size >= rules.min_trade - LIMIT_TOLERANCE)
        yield nearest("smallest trade", size * counts, rules.min_trade, is_most=False)


def group_limits(terms: Terms) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """Each distinct `GroupLimit`: its name, its groups' names, and each asset's group or -1."""
    seen = set()
    for limit in terms.limits:
        if limit.is_group and (key := (limit.name, limit.titles, limit.values.tobytes())) not in seen:
            seen.add(key)
            name = limit.name or ("group" if limit.labels else limit.titles[0])
            yield name, list(limit.labels or [name]), limit.values


def by_group(amounts: np.ndarray, members: np.ndarray, count: int) -> np.ndarray:
    """From (T, n) to (T, count)."""
    return np.array([np.bincount(members + 1, row, count + 1)[1:] for row in amounts])


def groups_table(terms: Terms, weights: np.ndarray) -> pd.DataFrame:
    """A row for each period and group of every `GroupLimit`, whether or not the group has a bound."""
    parts = []
    for name, groups, members in group_limits(terms):
        count = len(groups)
        columns = {
            "period": np.repeat(np.arange(1, len(weights) + 1), count),
            "limit": name,
            "group": groups * len(weights),
            "weight": by_group(weights, members, count).ravel(),
            "holdings": by_group(weights != 0, members, count).ravel().astype(int),
        }
        if terms.benchmark is not None:
            columns["benchmark"] = by_group(terms.benchmark, members, count).ravel()
        parts.append(pd.DataFrame(columns))
    if not parts:
        return no_rows(GROUP_COLUMNS)
    return pd.concat(parts).sort_values("period", kind="stable", ignore_index=True)
