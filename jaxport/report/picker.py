"""The plans that the page carries, so that a reader can pick a cell. As many as fit, evenly spread."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.dating import day
from jaxport.analysis.plan import SMALLEST_TRADE, positions
from jaxport.analysis.prose import hold_comparison, performance
from jaxport.analysis.prose.summary import STATUS_WORDS
from jaxport.analysis.prose.wording import open_axes, setting
from jaxport.analysis.tables import RunTables
from jaxport.report import stress_charts
from jaxport.report.cell_figures import trade_days
from jaxport.report.plan_limits import groups_for_page, limits_for_page
from jaxport.report.style import labels, numbers
from jaxport.report.surface import AXES, Surface, thin

# The page stays under 15 MB: plotly.js takes 5, and the largest surface about 1.
MOST_BYTES = 5_000_000
CELL_BYTES, PERIOD_BYTES, POSITION_BYTES = 450, 140, 28  # a first guess; the real size is then measured
MOST_VARIANTS = 1000  # choices of the varied settings; the limits of each take a millisecond to work out
MOST_BARS = 24  # in a chart of weights

PLANNED = {
    "terminal_wealth": ("Terminal wealth", "wealth"),
    "terminal_wealth_pessimistic": ("If pessimistic", "wealth"),
    "terminal_wealth_optimistic": ("If optimistic", "wealth"),
}
PERIOD_COLUMNS = {
    "realised_return": ("Return", "percent"),
    "realised_wealth": ("Wealth", "wealth"),
    "realised_turnover": ("Turnover", "rough"),
    "realised_cost": ("Cost", "percent"),
    "holdings": ("Holdings", "count"),
    "trades": ("Trades", "count"),
    "cash": ("Cash", "rough"),
    "gross": ("Gross", "rough"),
    "turnover": ("Planned turnover", "rough"),
    "cost": ("Planned cost", "percent"),
    "net_return": ("Planned return", "percent"),
    "wealth": ("Planned wealth", "wealth"),
}
FLAGS = {"relaxed_turnover": "The turnover limit rose.", "widened_limit": "Frozen holdings widened a limit."}


def plans_for_page(run: RunTables, surface: Surface) -> dict[str, Any] | None:
    """If even one plan is too large for the page, its positions are left out. None if it is so still."""
    stability = stress_charts.stability_by_setting(run, surface)
    each_variant = math.prod(surface.row.shape[: len(AXES)])
    for position_bytes in (POSITION_BYTES, 0):
        in_all = PERIOD_BYTES * len(run.periods) + position_bytes * len(run.weights)
        most = min(MOST_BYTES / (CELL_BYTES + in_all / len(run.cells)), MOST_VARIANTS * each_variant)
        count = 0
        while count != 1:
            kept = thin(surface.row.shape, most)
            plans = _plans(run, surface, kept, with_positions=position_bytes > 0)
            settings = {place.partition(",")[2] for place in plans["cells"]}
            plans["stability"] = {place: rows for place, rows in stability.items() if place in settings}
            size, count = len(json.dumps(plans, separators=(",", ":"))), math.prod(map(len, kept))
            if size <= MOST_BYTES:
                return plans
            most = 0.9 * count * MOST_BYTES / size
    return None


def _plans(
    run: RunTables, surface: Surface, kept: list[np.ndarray], *, with_positions: bool
) -> dict[str, Any]:
    info, rows = run.info, np.full(surface.row.shape, -1)
    rows[np.ix_(*kept)] = surface.row[np.ix_(*kept)]
    cells = run.cells.iloc[rows[rows >= 0]]
    solved = cells[cells["objective"].notna()].sort_values("cell")
    periods = run.periods[run.periods["cell"].isin(solved["cell"])].sort_values(["cell", "period"])
    figures = {name: performance.REALISED[name] for name in performance.realised_names(run)} | PLANNED
    if cells["terminal_wealth_optimistic"].equals(
        cells["terminal_wealth_pessimistic"]
    ):  # there are no errors
        figures = {name: about for name, about in figures.items() if not name.endswith("istic")}
    columns, flags = _period_columns(run), [name for name in FLAGS if name in periods and periods[name].any()]
    first = hold_comparison.planned(run, solved)

    parts = {
        "periods": _by_cell(periods["cell"], numbers(periods[[*columns, *flags]])),
        "first": dict(zip(solved["cell"], numbers(first), strict=True)),
    }
    if present := hold_comparison.kept(info, solved):
        parts["keeping"] = dict(zip(solved["cell"], numbers(present.figures[first.columns]), strict=True))
        for cell, breaches in zip(solved["cell"], present.breaches or (), strict=False):
            parts.setdefault("breaches", {})[cell] = list(map(str, breaches))
    shared: dict[str, Any] = {}
    if with_positions:
        shared, parts["positions"], parts["limits"] = _holdings(run, solved, periods)
    stresses, parts["stressed"] = stress_charts.stresses_for_page(run, solved)
    regrets, parts["regrets"] = stress_charts.regrets_for_page(run, surface, solved)
    shared |= stresses | regrets

    described, axes = {}, open_axes(run.cells, info.varied)
    places = np.argwhere(rows >= 0).tolist()
    for place, cell, values in zip(
        places, cells.to_dict("records"), numbers(cells[list(figures)]), strict=True
    ):
        gap = f", with a gap of {cell['gap']:.2g}" if cell["status"] == "limit" else ""
        described[",".join(map(str, place))] = {
            "title": _title(cell, axes),
            "status": f"{STATUS_WORDS[cell['status']].capitalize()}{gap}. {cell['message']}",
            "figures": values,
            **{name: part[cell["cell"]] for name, part in parts.items() if cell["cell"] in part},
        }
    return shared | {
        "kept": [each.tolist() for each in kept],
        "cells": described,
        "days": trade_days(info),
        "ends": list(map(day, info.dates.end)),
        "year_ends": [year.last_period for year in performance.years(run)],
        "initial_wealth": info.initial_wealth,
        "wealth_at_trades": _wealth_at_trades(run),
        "figures": [(name, *about) for name, about in figures.items()],
        "columns": [(name, *PERIOD_COLUMNS[name]) for name in columns],
        "flags": [FLAGS[name] for name in flags],
        "first": [hold_comparison.FIRST_PERIOD[name] for name in first],
    }


def _title(cell: dict[str, Any], axes: list[str]) -> str:
    others = (
        cell[axis] if axis in ("model", "policy") else f"{axis} = {setting(cell[axis])}" for axis in axes
    )
    return ", ".join(
        [f"Cell {cell['cell']}: K = {cell['cardinality']}", f"θ = {cell['risk_aversion']:g}", *others]
    )


def _period_columns(run: RunTables) -> list[str]:
    names = [name for name in PERIOD_COLUMNS if name in run.periods]
    if not performance.is_backtest(run):
        return [name for name in names if not name.startswith("realised")]
    repeated = (
        ("turnover", "cost") if run.info.drift_returns else ()
    )  # under drift they are the realised ones
    return [name for name in names if name not in repeated]


def _wealth_at_trades(run: RunTables) -> str:
    """The column that turns later periods' trades into money. Without drift, a backtest's are not real."""
    if not performance.is_backtest(run):
        return "wealth"
    return "realised_wealth" if run.info.drift_returns else ""


def _holdings(
    run: RunTables, solved: pd.DataFrame, periods: pd.DataFrame
) -> tuple[dict[str, Any], dict[int, Any], dict[int, Any]]:
    """What the cells share, and by cell their positions and their limits."""
    info, moves = run.info, positions(run, solved["cell"].to_numpy())
    used, asset = np.unique(moves["asset"], return_inverse=True)
    before, after = moves[["before", "after"]].to_numpy().T
    before = np.where(np.abs(after - before) > SMALLEST_TRADE, before, after)
    # Whole millionths of wealth are finer than the page shows, and short and quick to write.
    rows = np.column_stack([moves["period"], asset, np.rint(1e6 * before), np.rint(1e6 * after)])
    own: dict[int, Any] = {cell: [] for cell in solved["cell"]}  # a plan may hold nothing
    own |= _by_cell(moves["cell"], rows.astype(np.int64).tolist())
    names = [str(info.assets[position]) for position in used]
    limits, by_cell = limits_for_page(info, solved, periods, moves)
    frozen = None if info.terms is None else info.terms.frozen
    shared = {
        "assets": names,
        "asset_labels": labels(names),
        "frozen": [] if frozen is None else [np.flatnonzero(row).tolist() for row in frozen[:, used]],
        "limits": limits,
        "groups": groups_for_page(info, used),
        "moves": stress_charts.moves_for_page(run, used),
        "most_bars": MOST_BARS,
    }
    return shared, own, by_cell


def _by_cell(cells: pd.Series, rows: list[Any]) -> dict[int, list[Any]]:
    """Split rows that are in order of cell."""
    ids, starts, counts = (each.tolist() for each in np.unique(cells, return_index=True, return_counts=True))
    return {cell: rows[start : start + count] for cell, start, count in zip(ids, starts, counts, strict=True)}
