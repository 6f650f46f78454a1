"""Each plan's first period, beside keeping the present holdings as they are."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.analysis.info import RunInfo
from jaxport.analysis.limit_tables import as_given, standing
from jaxport.analysis.prose.description import first_period
from jaxport.analysis.prose.wording import (
    Facts,
    TextTable,
    counted,
    open_axes,
    percent,
    place,
    setting,
    spread,
    written,
)
from jaxport.analysis.robustness.stability import is_sampled
from jaxport.analysis.tables import RunTables
from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.accounting.drift import trade
from jaxport.model.mandate.declarations import Reweighting, bounds_of
from jaxport.model.mandate.variants import ESTIMATE_AXES
from jaxport.model.records import Rules, Sums

FIRST_PERIOD = {
    "net_return": ("Return", "percent"),
    "volatility": ("Volatility", "percent"),
    "tracking_error": ("Tracking error", "percent"),
    "cost": ("Cost", "percent"),
    "turnover": ("Turnover", "rough"),
    "holdings": ("Holdings", "count"),
}
MOST_PLANS, MOST_BREACHES, MOST_BOUNDS = 15, 8, 4  # in the summary
KEPT = ("hold_return", "hold_variance", "hold_active_variance")


class Breach(NamedTuple):
    """As in ("cash is 12%", "above", "5%")."""

    fact: str
    side: str
    bound: str

    def __str__(self) -> str:
        return f"{self.fact}, {self.side} {self.bound}"


class Kept(NamedTuple):
    """What keeping the holdings would bring, under each cell's own model and mandate."""

    figures: pd.DataFrame  # the columns of FIRST_PERIOD
    breaches: list[list[Breach]] | None  # None for a folder of format 1, which does not store its limits


def planned(run: RunTables, cells: pd.DataFrame) -> pd.DataFrame:
    """The columns of FIRST_PERIOD that apply, with a row for each of these cells."""
    first = run.periods[(run.periods["period"] == 1) & run.periods["cell"].isin(cells["cell"])]
    first = first.set_index("cell").reindex(cells["cell"])
    first["volatility"] = np.sqrt(first["variance"])
    if "active_variance" in first:
        first["tracking_error"] = np.sqrt(first["active_variance"])
    return first[[name for name in FIRST_PERIOD if name in first]]


def kept(info: RunInfo, cells: pd.DataFrame) -> Kept | None:
    """None if nothing is held."""
    initial = np.array(info.initial_weights)
    if not initial.any():
        return None
    net, variance, active = cells.reindex(columns=KEPT).to_numpy(float).T
    risk = active if KEPT[2] in cells else variance
    cost, sizes = np.zeros(len(cells)), cells["cardinality"].to_numpy()
    breaches: list[list[Breach]] = [[] for _ in range(len(cells))]
    for rules, rows in info.variants_of(cells):
        cost[rows] = trade(initial[None], initial[None], rules, 0).cost  # shorts pay their fee
        for row, found in zip(rows, _breaches(info, rules, sizes[rows], net[rows], risk[rows]), strict=True):
            breaches[row] = found
    figures = (net, np.sqrt(variance), np.sqrt(active), cost, 0.0, np.count_nonzero(initial))
    table = pd.DataFrame(dict(zip(FIRST_PERIOD, figures, strict=True)))
    return Kept(table, None if info.terms is None else breaches)


def _breaches(
    info: RunInfo, rules: Rules, sizes: np.ndarray, net: np.ndarray, risk: np.ndarray
) -> Iterator[list[Breach]]:
    rules = _first_period_of(rules)
    held = np.broadcast_to(rules.initial_weights, (len(sizes), 1, len(info.assets)))
    found = standing(rules, held, held, net[:, None], risk[:, None], sizes, np.zeros(len(sizes), bool))
    above, broken = found.value > found.high, found.broken[:, 0]
    shown, of_positions = as_given(found, info.rates_per_year), list(_of_positions(info, rules))
    for plan in range(len(sizes)):
        own = []
        for limit in np.flatnonzero(broken[plan]):
            at, name = (plan, 0, limit), shown.names[limit]
            form = "{:.4g}".format if shown.units[limit] in ("count", "number") else percent
            side, bound = ("above", shown.high[at]) if above[at] else ("below", shown.low[at])
            name = f"the number of {name}" if name.startswith("holdings") else name
            own.append(Breach(f"{name} is {form(shown.value[at])}", side, form(bound)))
        yield own + of_positions


def _of_positions(info: RunInfo, rules: Rules) -> Iterator[Breach]:
    """For each limit on single assets, the one that is furthest past it."""
    held = rules.initial_weights
    step = Reweighting(held, held, rules, lambda values: values[0])
    for bound in sorted(bounds_of(rules, "asset"), key=lambda bound: not bound.is_most):
        excess = bound.excess(step)
        if count := np.count_nonzero(excess > LIMIT_TOLERANCE):
            worst = excess.argmax()
            side = "below" if not bound.is_most else "above" if held[worst] > 0 else "past"
            fact = f"{info.assets[worst]} is {percent(held[worst])}"
            if count > 1:
                fact = f"{count:,} positions, such as {info.assets[worst]} at {percent(held[worst])}"
                side = f"are {side}"
            end = np.broadcast_to(bound.applied(step), held.shape)[worst]
            yield Breach(fact, f"{side} a {bound.keyword} of", percent(end))


def _first_period_of(rules: Rules) -> Rules:
    cut: dict[str, Any] = {}
    for name, value in vars(rules).items():
        if isinstance(value, Sums):
            cut[name] = replace(value, values=value.values[:1], low=value.low[:1], high=value.high[:1])
        elif isinstance(value, np.ndarray) and name != "initial_weights":
            cut[name] = value[:1]
    return replace(rules, **cut)


def first_periods(run: RunTables) -> Facts:
    """For the summary: some plans, each under the row of keeping that it is to be compared with."""
    has_plan = run.cells["objective"].notna().to_numpy()
    solved, own = np.flatnonzero(has_plan), np.flatnonzero(has_plan & ~np.asarray(is_sampled(run)))
    if not len(solved):
        return []
    shown = own if len(own) else solved  # draws and resamples would crowd out the plans to choose from
    cells = run.cells.iloc[shown[spread(len(shown), MOST_PLANS)]]
    plans, keeping = planned(run, cells), kept(run.info, cells)

    def figures(row: pd.Series) -> list[str]:
        return [written(row[name], FIRST_PERIOD[name][1]) for name in plans]

    rows, keep_row, axes = [], None, open_axes(cells, run.info.varied)
    expectations = [axis for axis in axes if axis in ("model", *ESTIMATE_AXES)]
    for at, cell in enumerate(cells.to_dict("records")):
        under = (cell[axis] if axis == "model" else f"{axis} {setting(cell[axis])}" for axis in expectations)
        label = ", ".join(["Keep the holdings", *under])
        if keeping and (now := [label, *figures(keeping.figures.iloc[at])]) != keep_row:
            rows.append(keep_row := now)
        rows.append([f"{cell['cell']}: {place(cell, axes)}", *figures(plans.iloc[at])])
    note = f"What is expected of {first_period(run.info)}. Return is net of costs."
    if len(cells) < len(solved):
        note += f" These are {len(cells)} of the {len(solved):,} plans: cells.csv and periods.csv have all."
    facts: Facts = [
        ("Plans", note),
        ("", TextTable(["Cell", *(FIRST_PERIOD[name][0] for name in plans)], rows)),
    ]
    if keeping and keeping.breaches is not None:
        facts.append(("Keeping", _gathered(keeping.breaches)))
    return facts


def _size(bound: str) -> float:
    return float(bound.replace(",", "").removesuffix("%"))


def _gathered(breaches: list[list[Breach]]) -> str:
    bounds: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for breach in (breach for own in breaches for breach in own):
        bounds[breach.fact, breach.side][breach.bound] = None
    if not bounds:
        return "The present holdings break no limit."
    said = [
        str(Breach(*key, " or ".join(each[:MOST_BOUNDS]) + " and others" * (len(each) > MOST_BOUNDS)))
        for key, each in zip(bounds, (sorted(each, key=_size) for each in bounds.values()), strict=True)
    ]
    more = f"; and {len(said) - MOST_BREACHES:,} more" if len(said) > MOST_BREACHES else ""
    return (
        f"The present holdings break {counted(len(said), 'limit')}: {'; '.join(said[:MOST_BREACHES])}{more}."
    )
