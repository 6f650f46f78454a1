"""The plans that the page carries, so that a reader can pick a cell. As many as fit, evenly spread."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxport.report.cell_figures import holdings_figure, wealth_figure
from jaxport.report.style import labels, numbers
from jaxport.report.surface import Surface, thin
from jaxport.results.plan import describe, positions
from jaxport.results.summary import STATUS_WORDS, money
from jaxport.results.tables import RunTables

# The page stays under 15 MB: plotly.js takes 5, and the charts of the largest surface about 4.
MOST_BYTES = 4_000_000
CELL_BYTES, PERIOD_BYTES, POSITION_BYTES = 250, 80, 24  # a first guess; the real size is then measured

FORMATS: dict[str, Callable[[float], str]] = {
    "wealth": money,
    "percent": "{:,.2%}".format,
    "ratio": "{:.2f}".format,
}
CELL_FIGURES = {
    "terminal_wealth": ("Wealth", "wealth"),
    "terminal_wealth_pessimistic": ("If pessimistic", "wealth"),
    "terminal_wealth_optimistic": ("If optimistic", "wealth"),
    "realised_wealth": ("Wealth", "wealth"),
    "realised_annual_return": ("Return a year", "percent"),
    "realised_annual_volatility": ("Volatility a year", "percent"),
    "realised_sharpe": ("Sharpe ratio", "ratio"),
    "realised_max_drawdown": ("Worst drawdown", "percent"),
    "realised_turnover": ("Turnover a period", "percent"),
}
PERIOD_COLUMNS = {
    "cash": ("percent", "Cash"),
    "turnover": ("percent", "Planned turnover"),
    "net_return": ("percent", "Planned return"),
    "wealth": ("wealth", "Planned wealth"),
    "realised_return": ("percent", "Realised return"),
    "realised_wealth": ("wealth", "Realised wealth"),
}


def plans_for_page(run: RunTables, surface: Surface) -> dict[str, Any] | None:
    """None if even one plan is too large for the page."""
    guess = CELL_BYTES + (PERIOD_BYTES * len(run.periods) + POSITION_BYTES * len(run.weights)) / len(
        run.cells
    )
    most = MOST_BYTES / guess
    while True:
        kept = thin(surface.row.shape, most)
        plans = _plans(run, surface, kept)
        size, count = len(json.dumps(plans, separators=(",", ":"))), np.prod([len(each) for each in kept])
        if size <= MOST_BYTES:
            return plans
        if count == 1:
            return None
        most = 0.9 * count * MOST_BYTES / size


def _plans(run: RunTables, surface: Surface, kept: list[np.ndarray]) -> dict[str, Any]:
    rows = np.full(surface.row.shape, -1)
    rows[np.ix_(*kept)] = surface.row[np.ix_(*kept)]
    cells = run.cells.iloc[rows[rows >= 0]]
    ids = cells["cell"].to_numpy()
    figure_names = [name for name in CELL_FIGURES if name in cells]
    if cells["terminal_wealth_optimistic"].equals(cells["terminal_wealth_pessimistic"]):
        figure_names = [name for name in figure_names if not name.endswith("istic")]  # there are no errors
    column_names = [name for name in PERIOD_COLUMNS if name in run.periods]

    periods = run.periods[run.periods["cell"].isin(ids)].sort_values(["cell", "period"])
    period_rows = _by_cell(periods["cell"], numbers(periods[column_names]))
    moves = positions(run, ids)
    used, asset = np.unique(moves["asset"], return_inverse=True)
    # Whole millionths of wealth are finer than the page shows, and short and quick to write.
    millionths = np.rint(1e6 * moves[["before", "after"]].to_numpy()).astype(np.int64)
    position_rows = _by_cell(moves["cell"], np.column_stack([moves["period"], asset, millionths]).tolist())

    described, variant = {}, surface.variant and f", {surface.variant}"
    places = np.argwhere(rows >= 0).tolist()
    for place, cell, values in zip(places, cells.itertuples(), numbers(cells[figure_names]), strict=True):
        gap = f", with a gap of {cell.gap:.2g}" if cell.status == "limit" else ""
        described[",".join(map(str, place))] = {
            "title": f"Cell {cell.cell}: {describe(cell)}{variant}",
            "status": f"{STATUS_WORDS[cell.status].capitalize()}{gap}. {cell.message}",
            "figures": values,
            "periods": period_rows.get(cell.cell),
            "positions": position_rows.get(cell.cell, []),
        }
    assets = [str(run.info.assets[position]) for position in used]
    return {
        "kept": [each.tolist() for each in kept],
        "cells": described,
        "assets": assets,
        "asset_labels": labels(assets),
        "period_labels": run.info.period_labels,
        "figures": [(name, *CELL_FIGURES[name]) for name in figure_names],
        "columns": [(name, *PERIOD_COLUMNS[name]) for name in column_names],
        "holdings": holdings_figure(pd.DataFrame(), run.info.period_labels),
        "wealth": wealth_figure(run, periods.head(0)),
    }


def _by_cell(cells: pd.Series, rows: list[Any]) -> dict[int, list[Any]]:
    """Split rows that are in order of cell."""
    ids, starts, counts = (each.tolist() for each in np.unique(cells, return_index=True, return_counts=True))
    return {cell: rows[start : start + count] for cell, start, count in zip(ids, starts, counts, strict=True)}
