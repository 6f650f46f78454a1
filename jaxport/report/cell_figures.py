"""The figures of one cell: what it holds, and how its wealth grows."""

from typing import Any

import pandas as pd

from jaxport.report import style
from jaxport.report.style import Figure, axis, labels, numbers
from jaxport.results.tables import RunTables


def holdings_figure(weights: pd.DataFrame, period_labels: list[str]) -> Figure:
    trace = {
        "type": "heatmap",
        "x": labels(period_labels),
        "y": labels(weights.columns),
        "z": numbers(weights.where(weights != 0).T),
        "zmin": 0,
        "colorscale": style.PALE_BLUES,
        "textfont": {"color": style.INK},
        "showscale": False,
        "xgap": 2,
        "ygap": 2,
        "texttemplate": "%{z:.1%}" if len(period_labels) <= 12 else "",
        "hovertemplate": "%{y}, %{x}: %{z:.2%}<extra></extra>",
    }
    layout = {
        "xaxis": axis("Period", type="category", showline=False, nticks=12),
        "yaxis": {"type": "category", "autorange": "reversed", "showgrid": False},
        "margin": {"t": 12},
    }
    return {"data": [trace], "layout": layout}


def wealth_figure(run: RunTables, periods: pd.DataFrame) -> Figure:
    """Each line of the cell's own names its column in `meta`, so that the page can refill it."""
    dates = ["Start", *labels(run.info.period_labels)]

    def line(name: str, wealth: pd.Series, colour: str, dash: str, column: str = "") -> dict[str, Any]:
        return {
            "type": "scatter",
            "name": name,
            "meta": column,
            "x": dates,
            "y": numbers([run.info.initial_wealth, *wealth]),
            "visible": bool(wealth.notna().any()),
            "mode": "lines+markers" if column and len(dates) <= 25 else "lines",
            "line": {"color": colour, "dash": dash, "width": 2 if column else 1.25},
            "hovertemplate": "%{x}: %{y:,.4f}",
        }

    traces = [line("Planned", periods["wealth"], style.NAVY, "dash", "wealth")]
    if "realised_wealth" in periods:
        traces.append(line("Realised", periods["realised_wealth"], style.AMBER, "solid", "realised_wealth"))
    if run.benchmarks is not None and len(run.benchmarks):
        for name, rows in run.benchmarks.groupby("benchmark", sort=False):
            dash = "dot" if name == "cash" else "solid"
            traces.append(line(f"{name.capitalize()}, realised", rows["realised_wealth"], "#8b96a1", dash))
    layout = {"xaxis": axis("End of period", type="category", nticks=12), "yaxis": axis("Wealth")}
    return {"data": traces, "layout": {**layout, "showlegend": True}}
