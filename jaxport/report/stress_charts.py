"""The page's stress test: its figures, and the numbers that fill them for the chosen cell."""

from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.robustness.stability import is_sampled, stability_table
from jaxport.analysis.tables import RunTables
from jaxport.report import style
from jaxport.report.figures import scale, steady_and_marginal
from jaxport.report.style import Figure, axis, labels, numbers
from jaxport.report.surface import Surface

MOST_STRESSES, MOST_MODELS, MOST_ASSETS = 30, 12, 30
LONGEST_LABEL = 22  # a longer name would squeeze a chart on a narrow screen
_BY_NAME = {"type": "category", "autorange": "reversed", "showgrid": False, "dtick": 1}
_ACROSS = {
    "tickformat": ".1~%",
    "showgrid": True,
    "showline": False,
    "zeroline": True,
    "zerolinecolor": style.GREY,
}


def shown_stresses(run: RunTables) -> list[str]:
    """Worst first, for the present holdings or else for the plans."""
    if run.stresses is None:
        return []
    column = "hold_return" if "hold_return" in run.stresses else "return"
    worst = run.stresses.groupby("stress", sort=False, observed=True)[column].mean()
    return worst.sort_values(kind="stable").index[:MOST_STRESSES].tolist()


def _short(names: list[str]) -> list[str]:
    """Names that shortening would make alike stay whole, or a chart would join them."""
    cut = [
        name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 8]}…{name[-7:]}" for name in names
    ]
    return labels(cut if len(set(cut)) == len(cut) else names)


def _bars(title: str) -> Figure:
    tick = {"symbol": "line-ns", "size": 14, "line": {"color": style.TEAL, "width": 3}}
    traces = [
        {"type": "bar", "name": "Present holdings", "meta": "before", "marker": {"color": style.PALE}},
        {"type": "bar", "name": "This cell", "meta": "after", "marker": {"color": style.NAVY}},
        {"type": "scatter", "mode": "markers", "name": "Benchmark", "meta": "benchmark", "marker": tick},
    ]
    common = {"orientation": "h", "hovertemplate": "%{y}: %{x:.2%}"}
    layout = {"xaxis": axis(title, **_ACROSS), "yaxis": _BY_NAME, "bargap": 0.25, "showlegend": True}
    return {"data": [trace | common for trace in traces], "layout": layout}


def _regrets() -> Figure:
    trace = {
        "type": "heatmap",
        "colorscale": style.PALE_AMBERS,
        "zmin": 0,
        "showscale": False,
        "texttemplate": "%{z:,.3~r}",
        "textfont": {"color": style.INK},
        "xgap": 1,
        "ygap": 1,
        "hovertemplate": "The plan for %{y}, under %{x}: %{z:,.2f}<extra></extra>",
    }
    layout = {
        "xaxis": axis("If this model is true", type="category", showline=False, side="top", dtick=1),
        "yaxis": axis("The plan made for", **_BY_NAME),
        "margin": {"b": 8},
    }
    return {"data": [trace], "layout": layout}


def _stability() -> dict[str, Figure]:
    held = {"type": "bar", "orientation": "h", "marker": {"color": style.NAVY}}
    spread = {
        "type": "scatter",
        "mode": "markers",
        "name": "Mean, and 5% to 95%",
        "marker": {"color": style.NAVY},
    }
    spread["error_x"] = {"type": "data", "symmetric": False, "color": style.PALE, "thickness": 5, "width": 0}
    own = {"type": "scatter", "mode": "markers", "name": "This cell"}
    own_marker = {"marker": {"color": style.AMBER, "symbol": "diamond", "size": 8}}
    hover = {"hovertemplate": "%{y}: %{x:.1%}<extra></extra>"}
    return {
        "steadiness": {
            "data": [held | hover],
            "layout": {"xaxis": axis("Share of plans", **_ACROSS, range=[0, 1.02]), "yaxis": _BY_NAME},
        },
        "weight-ranges": {
            "data": [spread | hover, own | own_marker | hover],
            "layout": {"xaxis": axis("Weight", **_ACROSS), "yaxis": _BY_NAME},
        },
    }


def cell_charts(run: RunTables) -> dict[str, Figure]:
    charts: dict[str, Figure] = {}
    if run.stresses is not None:
        charts |= {"stresses": _bars("Return"), "stress-assets": _bars("Part of the return")}
    if run.regrets is not None:
        charts["regrets"] = _regrets()
    return charts | (_stability() if is_sampled(run).sum() > 1 else {})


def protection(surface: Surface) -> Figure:
    """Planned return against `max_loss`, in the chosen model."""
    x, ticks = scale(surface, "max_loss")
    line = {"type": "scatter", "x": x, "hovertemplate": "max_loss %{x}: %{y:.3%}"}
    plans = {"name": "Plans", "mode": "lines+markers", "line": {"color": style.NAVY, "width": 2}}
    traces = [line | plans | {"y": surface.cut("mean_return", "max_loss")}]
    if "kept return" in surface.values:
        kept = {"name": "Keep the holdings", "mode": "lines", "line": {"color": style.AMBER, "dash": "dash"}}
        traces.append(line | kept | {"y": surface.cut("kept return", "max_loss")})
    layout = {
        "xaxis": axis("max_loss", **ticks),
        "yaxis": axis("Planned net return per period", tickformat=".3~%"),
        "showlegend": len(traces) > 1,
    }
    return {"data": traces, "layout": layout}


def stresses_for_page(run: RunTables, solved: pd.DataFrame) -> tuple[dict[str, Any], dict[int, Any]]:
    """What the cells share, and by cell its estimate and the rows that the chart of stresses draws."""
    if run.stresses is None:
        return {}, {}
    names, table = shown_stresses(run), run.stresses.set_index(["cell", "stress"])
    table = table.reindex(
        pd.MultiIndex.from_product([solved["cell"], names]),
        columns=["hold_return", "return", "active_return"],
    )
    table["active_return"] = table["return"] - table["active_return"]  # the benchmark's own
    returns = numbers(table.to_numpy().reshape(len(solved), len(names), 3))
    estimates = run.info.estimate_of(solved["cell"].to_numpy()).tolist()
    by_cell = {
        cell: {"estimate": estimate, "returns": own}
        for cell, estimate, own in zip(solved["cell"], estimates, returns, strict=True)
    }
    return {"stresses": names, "stress_labels": _short(names)}, by_cell


def moves_for_page(run: RunTables, assets: np.ndarray) -> list[Any]:
    """By estimate, shown stress and asset."""
    names = shown_stresses(run)
    return [
        numbers(terms.moves[[terms.stresses.index(name) for name in names]][:, assets])
        for each in run.info.estimates
        if (terms := each.terms) is not None and terms.moves is not None
    ]


def regrets_for_page(
    run: RunTables, surface: Surface, solved: pd.DataFrame
) -> tuple[dict[str, Any], dict[int, Any]]:
    """In basis points: by cell, its regret under each model that is shown, and then its worst."""
    if run.regrets is None:
        return {}, {}
    plain = set(run.cells["model"][~is_sampled(run)])
    models = [(at, name) for at, name in enumerate(surface.axes["model"]) if name in plain][:MOST_MODELS]
    known = set(run.regrets["under"].unique())
    under = [name for _, name in models if name in known]
    cells = solved[solved["model"].isin([name for _, name in models])]
    table = run.regrets[run.regrets["cell"].isin(cells["cell"])].astype({"under": str})
    table = table.pivot(index="cell", columns="under", values="regret").reindex(cells["cell"], columns=under)
    points = np.round(1e4 * np.column_stack([table.to_numpy(float), cells["worst_regret"]]), 3) + 0.0
    shared = {
        "regret_rows": list(zip([at for at, _ in models], _short([name for _, name in models]), strict=True)),
        "regret_columns": _short([*under, "worst of all"]),
    }
    return shared, dict(zip(cells["cell"], numbers(points), strict=True))


def stability_by_setting(run: RunTables, surface: Surface) -> dict[str, list[Any]]:
    """By the place of a setting on every axis but the model: each asset's name, share, mean, low and high."""
    table = stability_table(run) if is_sampled(run).sum() > 1 else None
    if table is None:
        return {}
    axes = list(surface.axes)[1:]
    places = np.column_stack([pd.Index(surface.axes[name]).get_indexer(table[name]) for name in axes])
    table = table.assign(place=[",".join(map(str, row)) for row in places.tolist()])[
        (places >= 0).all(axis=1)
    ]
    found = {}
    for place, rows in table.groupby("place"):
        rows = rows.iloc[steady_and_marginal(rows["held"].to_numpy(), MOST_ASSETS)]
        figures = numbers(rows[["held", "mean", "low", "high"]].round(5))
        found[str(place)] = [[name, *own] for name, own in zip(labels(rows["asset"]), figures, strict=True)]
    return found
