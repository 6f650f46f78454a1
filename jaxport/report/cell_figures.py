"""The figures of one cell. The page fills in each trace that has a `meta` for the cell that is chosen."""

from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.dating import day
from jaxport.analysis.info import RunInfo
from jaxport.analysis.prose import performance
from jaxport.analysis.tables import RunTables
from jaxport.report import style
from jaxport.report.style import RIVAL_COLOURS, Figure, axis, labels, numbers

MOST_MARKERS, MOST_WRITTEN = 25, 12  # periods with a marker each, and with each weight written out
THIS_CELL = "This cell"


def trade_days(info: RunInfo) -> list[str]:
    """What to call each period where its trades and holdings are shown: the day that they are made."""
    start = info.dates.start
    return info.period_labels if start.hasnans else list(map(day, start))


def holdings_figure(weights: pd.DataFrame, info: RunInfo) -> Figure:
    days = trade_days(info)
    trace = {
        "type": "heatmap",
        "x": labels(days),
        "y": labels(weights.columns),
        "z": numbers(weights.where(weights != 0).T),
        "textfont": {"color": style.INK},
        "xgap": int(len(days) <= 100),
        "ygap": 1,
        "hovertemplate": "%{y}, %{x}: %{z:.2%}<extra></extra>",
        "colorbar": {"tickformat": ".1~%", "len": 200, "lenmode": "pixels", "y": 1, "yanchor": "top"},
    }
    is_written = len(days) <= MOST_WRITTEN
    trace |= {"texttemplate": "%{z:.1%}" if is_written else "", "showscale": not is_written}
    if "max_short" in info.mandate or "max_short" in info.varied:
        trace |= {"zmid": 0, "colorscale": style.PALE_SIGNED if is_written else style.SIGNED}
    else:
        trace |= {"colorscale": style.PALE_BLUES if is_written else style.MID_BLUES}
    is_dated = not info.dates.start.hasnans
    kind = "date" if is_dated and not is_written else "category"
    layout = {
        "xaxis": axis("Day of the trades" if is_dated else "Period", type=kind, showline=False),
        "yaxis": {"type": "category", "autorange": "reversed", "showgrid": False, "dtick": 1},
        "margin": {"t": 12},
    }
    return {"data": [trace], "layout": layout}


def _time(info: RunInfo) -> tuple[list[str], dict[str, Any]]:
    """The start and each period's end, and an axis for them."""
    start, end = info.dates
    if start.hasnans or end.hasnans:
        return ["Start", *labels(info.period_labels)], axis("End of period", type="category", nticks=12)
    return list(map(day, [start[0], *end])), {"type": "date"}


def _line(x: list[str], name: str, y: np.ndarray, colour: str, form: str, meta: str = "") -> dict[str, Any]:
    return {
        "type": "scatter",
        "name": name,
        "meta": meta,
        "x": x,
        "y": numbers(y),
        "mode": "lines+markers" if meta and len(x) <= MOST_MARKERS else "lines",
        "line": {"color": colour, "width": 2.5 if meta else 1.5},
        "hovertemplate": f"%{{y:{form}}}",
    }


def _wealth_form(info: RunInfo) -> str:
    return ",.0f" if info.initial_wealth >= 1000 else ",.4f"


def _path(info: RunInfo, wealth: Any) -> np.ndarray:
    return np.append(info.initial_wealth, wealth)


def planned_figure(info: RunInfo, wealth: Any = ()) -> Figure:
    x, time = _time(info)
    line = _line(x, "Planned", _path(info, wealth), style.NAVY, _wealth_form(info), "wealth")
    line["line"]["dash"] = "dash"
    layout = {"xaxis": time, "yaxis": axis("Wealth"), "hovermode": "x unified"}
    return {"data": [line | {"visible": bool(len(wealth))}], "layout": layout}


def realised_figure(run: RunTables, name: str = THIS_CELL, wealth: Any = ()) -> Figure:
    info, (x, time), form = run.info, _time(run.info), _wealth_form(run.info)
    traces = [_line(x, name, _path(info, wealth), style.NAVY, form, "realised_wealth")]
    for rival, rows in performance.rivals(run).items():
        traces.append(
            _line(x, rival.capitalize(), _path(info, rows["realised_wealth"]), RIVAL_COLOURS[rival], form)
        )
    return {"data": traces, "layout": {"xaxis": time, "yaxis": axis("Wealth"), "hovermode": "x unified"}}


def wealth_figure(run: RunTables, periods: pd.DataFrame) -> Figure:
    """A backtest's planned line starts hidden, since it can run high enough to flatten all the others."""
    figure = planned_figure(run.info, periods["wealth"])
    if "realised_wealth" in periods and periods["realised_wealth"].notna().any():
        figure["data"][0]["visible"] = "legendonly"
        realised, *rivals = realised_figure(run, "Realised", periods["realised_wealth"])["data"]
        figure["data"] += [realised, *(line | {"name": f"{line['name']}, realised"} for line in rivals)]
    return figure | {"layout": figure["layout"] | {"showlegend": True}}


def range_of_cells(run: RunTables) -> list[dict[str, Any]]:
    """A band from the least realised wealth of any cell to the most."""
    if run.cells["realised_wealth"].count() < 2:
        return []
    paths = run.periods["realised_wealth"].to_numpy().reshape(-1, len(run.info.period_labels))
    edge = {
        "type": "scatter",
        "x": _time(run.info)[0],
        "mode": "lines",
        "line": {"width": 0},
        "hoverinfo": "skip",
    }
    low, high = (edge | {"y": numbers(_path(run.info, pick.reduce(paths)))} for pick in (np.fmin, np.fmax))
    band = {"name": "Range of all cells", "fill": "tonexty", "fillcolor": style.BAND, "legendrank": 2000}
    return [low | {"showlegend": False}, high | band]


def drawdown_figure(run: RunTables) -> Figure:
    x, time = _time(run.info)
    own = _line(x, THIS_CELL, np.zeros(0), style.NAVY, ".1%", "drawdown")
    traces = [own | {"fill": "tozeroy", "fillcolor": style.BAND}]
    for rival, rows in performance.rivals(run).items():
        if rival != "cash":
            path = _path(run.info, rows["realised_wealth"])
            fall = path / np.maximum.accumulate(path) - 1
            traces.append(_line(x, rival.capitalize(), fall, RIVAL_COLOURS[rival], ".1%"))
    layout = {"xaxis": time, "yaxis": axis("", tickformat=".1~%"), "hovermode": "x unified"}
    return {"data": traces, "layout": layout}


def years_figure(run: RunTables) -> Figure:
    x = [year.label.replace(" ", "<br>") for year in performance.years(run)]
    bar = {"type": "bar", "x": x, "hovertemplate": "%{y:.1%}"}
    traces = [bar | {"name": THIS_CELL, "meta": "by_year", "marker": {"color": style.NAVY}}]
    for rival, rows in performance.rivals(run).items():
        if rival != "cash":
            returns = numbers(performance.yearly_returns(run, rows)[0])
            traces.append(
                bar | {"name": rival.capitalize(), "y": returns, "marker": {"color": RIVAL_COLOURS[rival]}}
            )
    layout = {
        "xaxis": {"type": "category", "showline": False},
        "yaxis": axis("", tickformat=".1~%", zeroline=True, zerolinecolor=style.GREY),
        "hovermode": "x unified",
        "bargap": 0.3,
    }
    return {"data": traces, "layout": layout}


def weights_figure() -> Figure:
    """Bars by asset or by group, before and after one period's trades."""
    common = {"orientation": "h", "hovertemplate": "%{y}: %{x:.2%}"}
    tick = {"symbol": "line-ns", "size": 14, "line": {"color": style.TEAL, "width": 3}}
    traces = [
        {"type": "bar", "name": "Before", "meta": "before", "marker": {"color": style.PALE}},
        {"type": "bar", "name": "After", "meta": "after", "marker": {"color": style.NAVY}},
        {"type": "scatter", "mode": "markers", "name": "Benchmark", "meta": "benchmark", "marker": tick},
    ]
    layout = {
        "xaxis": axis(
            "", tickformat=".1~%", showgrid=True, showline=False, zeroline=True, zerolinecolor=style.GREY
        ),
        "yaxis": {"type": "category", "autorange": "reversed", "showgrid": False, "dtick": 1},
        "bargap": 0.25,
        "margin": {"b": 24},
        "showlegend": True,
    }
    return {"data": [trace | common for trace in traces], "layout": layout}
