"""How plans stand against each limit of their mandate, and their weight in each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.mandate.declarations import Reweighting, Unit, bounds_of
from jaxport.model.mandate.frozen_holdings import Widened, widened
from jaxport.model.mandate.terms import Terms
from jaxport.model.records import Rules

BINDS = 1e-7  # a value this near a bound is at it; for a sum, times its row's size
LIMIT_COLUMNS = {"period": int, "limit": str, "value": float, "min": float, "max": float, "binds": bool}
GROUP_COLUMNS = {"period": int, "limit": str, "group": str, "weight": float, "holdings": int}


class Line(NamedTuple):
    """One limit. The numbers broadcast to (plan, period)."""

    name: str
    unit: Unit
    value: np.ndarray
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    size: np.ndarray | float = 1.0  # what tolerances are relative to


class Standing(NamedTuple):
    """Arrays are (plan, period, limit). Bounds are as they applied, after any widening or relaxing."""

    names: list[str]
    units: list[Unit]
    value: np.ndarray
    low: np.ndarray  # infinite where there is none, as is `high`
    high: np.ndarray
    size: np.ndarray

    @property
    def applies(self) -> np.ndarray:
        return (np.isfinite(self.low) | np.isfinite(self.high)) & np.isfinite(self.value)

    @property
    def binds(self) -> np.ndarray:
        return np.minimum(self.value - self.low, self.high - self.value) <= BINDS * self.size

    @property
    def broken(self) -> np.ndarray:
        """For the limits on totals. A limit on each asset shows only one of them."""
        excess = np.maximum(self.low - self.value, self.value - self.high)
        return (excess > LIMIT_TOLERANCE * self.size) & (np.array(self.units) != "position")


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
    step = Reweighting(starts, weights, rules)
    lines = [*_totals(step, in_force, net, risk), *_sums(step, in_force), *_of_assets(step)]
    arrays = (
        np.stack([np.broadcast_to(part, net.shape) for part in parts], axis=2, dtype=float)
        for parts in list(zip(*lines, strict=True))[2:]
    )
    return Standing([line.name for line in lines], [line.unit for line in lines], *arrays)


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
    return found._replace(names=names, value=arrays[0], low=arrays[1], high=arrays[2])


def _totals(step: Reweighting, in_force: Widened, net: np.ndarray, risk: np.ndarray) -> list[Line]:
    """A minimum and a maximum of the same total share a line."""
    rules = step.rules
    lines = {"holdings": Line("holdings", "count", (step.after != 0).sum(axis=2), high=in_force.cardinality)}
    for bound in bounds_of(rules, "period"):
        name, end = bound.label, in_force.of(bound.keyword, rules)
        if bound.part is not None:
            value = bound.start + bound.parts(step).sum(axis=2)
        elif bound.unit == "return":
            value = net
        else:
            name, value = name if rules.benchmark is None else "tracking error", np.sqrt(risk)
        if bound.keyword == "max_turnover" and rules.relax_turnover:
            end = np.where(value > end + LIMIT_TOLERANCE, value, end)
        line = lines.get(name, Line(name, bound.unit, value))
        lines[name] = (
            line._replace(high=end)
            if bound.is_most
            else line._replace(low=np.where(end == bound.off, -np.inf, end))
        )
    return list(lines.values())


def _sums(step: Reweighting, in_force: Widened) -> Iterator[Line]:
    for sums, highs, counts in (
        (step.rules.weight_sums, in_force.weight_highs, False),
        (step.rules.holding_sums, in_force.holding_highs, True),
    ):
        if sums is not None:
            totals, sizes = sums.totals(step.after != 0 if counts else step.after), sums.sizes()
            for row, name in enumerate(sums.names):
                is_share = sums.is_group[row] or sums.stress_of(row) is not None
                unit: Unit = "count" if counts else "share" if is_share else "number"
                numbers = totals[..., row], sums.low[:, row], highs[..., row], sizes[:, row]
                yield Line("holdings of " * counts + name, unit, *numbers)


def _of_assets(step: Reweighting) -> Iterator[Line]:
    """A limit on each asset shows as the asset that is nearest to its own bound."""
    rules = step.rules
    free = True if rules.frozen is None else ~rules.frozen
    for bound in bounds_of(rules, "asset"):
        if (ends := getattr(rules, bound.keyword)) is None:
            continue
        sizes = bound.parts(step)
        room = ends - sizes if bound.is_most else sizes - ends
        applies = free & (bound.is_most | (ends > 0)) & (sizes > 0)
        if (
            bound.in_force
        ):  # a trade that may pass the stated value, as to close a position, is not held by it
            applies &= room >= -LIMIT_TOLERANCE
        asset = np.where(applies, room, np.inf).argmin(axis=2)
        plan, period = np.indices(asset.shape)
        value = np.where(applies[plan, period, asset], sizes[plan, period, asset], np.nan)
        line, end = Line(bound.label, bound.unit, value), ends[period, asset]
        yield line._replace(high=end) if bound.is_most else line._replace(low=end)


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
