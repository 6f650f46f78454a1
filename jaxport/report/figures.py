"""The figures that look across cells. Models, policies, K and theta are positions along a `Surface`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxport.report import style
from jaxport.report.style import Figure, axis, labels, numbers, or_empty
from jaxport.report.surface import MOST_LINES, Surface, spread
from jaxport.results.export import CHUNK_ROWS
from jaxport.results.tables import RunTables

WEALTH_TITLES = {"terminal_wealth": "Planned terminal wealth", "realised_wealth": "Realised terminal wealth"}
AXIS_TITLES = {"cardinality": "K, the most assets held", "risk_aversion": "θ, risk aversion"}
MOST_FRONTIERS = 12
MOST_ASSETS = 30
MOST_MARKERS = 25  # on one line; more would hide it


def wealth_along(surface: Surface, along: str, measure: str, policy: int, other: int) -> Figure:
    """Wealth against K or theta, with the other one fixed: a line for each model, and a band over all."""
    cut = (policy, slice(None), other) if along == "cardinality" else (policy, other, slice(None))
    x = surface.axes[along]
    low, high = (edge[cut] for edge in surface.bands[measure])
    traces: list[dict[str, Any]] = []
    if surface.swept["model"] > 1:
        known = np.flatnonzero(np.isfinite(low))
        traces.append(
            {
                "type": "scatter",
                "x": [x[position] for position in [*known, *known[::-1]]],
                "y": numbers(np.concatenate([low[known], high[known][::-1]])),
                "mode": "none",
                "fill": "toself",
                "fillcolor": style.BAND,
                "hoverinfo": "skip",
                "showlegend": False,
            }
        )
    for position, name in enumerate(labels(surface.axes["model"][:MOST_LINES])):
        traces.append(
            {
                "type": "scatter",
                "name": name,
                "x": x,
                "y": numbers(surface.values[measure][(position, *cut)]),
                "mode": "lines+markers" if len(x) <= MOST_MARKERS else "lines",
                "line": {"color": style.model_colour(name, position), "width": 2},
                "hovertemplate": "%{x}: %{y:,.4f}",
            }
        )
    ticks = {"tickvals": x} if len(x) <= 12 else {}
    layout = {"xaxis": axis(AXIS_TITLES[along], **ticks), "yaxis": axis(WEALTH_TITLES[measure])}
    return or_empty({"data": traces, "layout": {**layout, "showlegend": True}}, low)


def heat_map(surface: Surface, measure: str, model: int, policy: int) -> Figure:
    return _grid(surface, surface.values[measure][model, policy], WEALTH_TITLES[measure], ",.4f", style.BLUES)


def policy_gain(surface: Surface, model: int) -> Figure:
    """How far the horizon policy's objective is above the forward policy's."""
    forward, horizon = surface.values["objective"][model]
    gain = np.round(1e4 * (horizon - forward), 4) + 0.0  # rounding noise is no gain, and has no sign
    figure = _grid(surface, gain, "Gain in basis points", ",.2f", style.GREENS)
    for trace in figure["data"]:
        trace |= {"zmin": 0, "zmax": float(np.nanmax(gain)) or 1}
    return figure


def _grid(surface: Surface, values: np.ndarray, title: str, form: str, colours: list[Any]) -> Figure:
    trace = {
        "type": "heatmap",
        "x": surface.theta_labels,
        "y": [str(count) for count in surface.axes["cardinality"]],
        "z": numbers(values),
        "colorscale": colours,
        "colorbar": {"title": {"text": title, "side": "right", "font": {"size": 12, "color": style.MUTED}}},
        "xgap": int(values.shape[1] <= MOST_MARKERS),
        "ygap": int(values.shape[0] <= MOST_MARKERS),
        "hovertemplate": f"K = %{{y}}, θ = %{{x}}: %{{z:{form}}}<extra></extra>",
    }
    layout = {
        "xaxis": axis(AXIS_TITLES["risk_aversion"], type="category", showline=False, nticks=12, tickangle=0),
        "yaxis": axis(AXIS_TITLES["cardinality"], type="category", showgrid=False),
        "margin": {"t": 12},
    }
    return or_empty({"data": [trace], "layout": layout}, values)


def frontier(surface: Surface, model: int, policy: int) -> Figure:
    """Planned return against volatility as theta varies: a line for each K."""
    returns, risks = (surface.values[name][model, policy] for name in ("mean_return", "volatility"))
    feasible = np.flatnonzero(np.isfinite(returns).any(axis=1))
    drawn = feasible[spread(len(feasible), MOST_FRONTIERS)] if len(feasible) > MOST_FRONTIERS else feasible
    traces = [
        {
            "type": "scatter",
            "name": f"K = {surface.axes['cardinality'][position]}",
            "x": numbers(risks[position]),
            "y": numbers(returns[position]),
            "customdata": surface.theta_labels,
            "mode": "lines+markers" if returns.shape[1] <= MOST_MARKERS else "lines",
            "line": {"color": style.ramp((rank + 1) / len(drawn)), "width": 1.5},
            "marker": {"size": 5},
            "hovertemplate": "θ = %{customdata}<br>return %{y:.3%}<br>volatility %{x:.3%}",
        }
        for rank, position in enumerate(drawn)
    ]
    legend = {"orientation": "v", "x": 1.01, "y": 1, "yanchor": "top", "traceorder": "reversed"}
    if len(drawn) < len(feasible):
        legend["title"] = {"text": f"{len(drawn)} of {surface.swept['cardinality']:,}"}
    layout = {
        "xaxis": axis("Planned volatility per period", tickformat=".2~%"),
        "yaxis": axis("Planned net return per period", tickformat=".3~%"),
        "legend": legend,
        "showlegend": True,
        "margin": {"t": 12},
    }
    return or_empty({"data": traces, "layout": layout}, returns)


def _held_shares(run: RunTables, models: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The share of portfolios that hold each asset: over all cells (n,), and in each of `models` (m, n)."""
    cells, weights, assets = run.cells, run.weights, run.info.assets
    groups, count = len(models) + 1, len(assets)
    group = pd.Index(models).get_indexer(cells["model"]) + 1  # 0 gathers the other models
    cell_index, asset_index = pd.Index(cells["cell"]), pd.Index(assets)
    held = np.zeros(groups * count)
    for start in range(0, len(weights), CHUNK_ROWS):
        chunk = weights.iloc[start : start + CHUNK_ROWS]
        codes, names = pd.factorize(chunk["asset"])
        pairs = group[cell_index.get_indexer(chunk["cell"])] * count + asset_index.get_indexer(names)[codes]
        held += np.bincount(pairs, minlength=len(held))
    by_group = held.reshape(groups, count)
    portfolios = np.bincount(group[cells["objective"].notna()], minlength=groups) * len(
        run.info.period_labels
    )
    overall = by_group.sum(axis=0) / max(portfolios.sum(), 1)
    return overall, by_group[1:] / np.where(portfolios > 0, portfolios, np.nan)[1:, None]


def assets_held(run: RunTables, models: list[str]) -> Figure:
    assets, models = run.info.assets, models[:MOST_LINES]
    overall, by_model = _held_shares(run, models)
    order = np.argsort(-overall, kind="stable")[:MOST_ASSETS]
    common = {"x": labels(assets[position] for position in order), "hovertemplate": "%{x}: %{y:.1%}"}
    traces: list[dict[str, Any]] = [
        {"type": "bar", "name": "all cells", "y": numbers(overall[order]), "marker": {"color": "#c5d6e6"}}
    ]
    for position, name in enumerate(labels(models) if len(models) > 1 else []):
        marker = {"color": style.model_colour(name, position), "size": 7}
        shares = numbers(by_model[position, order])
        dots = {"type": "scatter", "mode": "markers", "alignmentgroup": "models", "offsetgroup": name}
        traces.append({**dots, "name": name, "y": shares, "marker": marker, "cliponaxis": False})
    cut = f"The {len(order)} most often held of {len(assets):,} assets" if len(order) < len(assets) else ""
    layout = {
        "xaxis": axis(cut, type="category"),
        "yaxis": axis("Share of portfolios", tickformat=".0%", rangemode="tozero"),
        "bargap": 0.3,
        "scattermode": "group",
        "scattergap": 0.4,
    }
    return or_empty({"data": [trace | common for trace in traces], "layout": layout}, overall[overall > 0])
