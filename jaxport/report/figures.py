"""The figures that look across cells. Most hold cuts of a `Surface` in place of their numbers."""

from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.export import CHUNK_ROWS
from jaxport.analysis.prose.wording import spread
from jaxport.analysis.tables import RunTables
from jaxport.report import style
from jaxport.report.style import Figure, axis, labels, numbers
from jaxport.report.surface import MOST_LINES, Surface

TITLES = {
    "realised_wealth": "Realised terminal wealth",
    "terminal_wealth": "Planned terminal wealth",
    "objective": "Objective",
    "realised_sharpe": "Sharpe ratio",
    "realised_tracking_error": "Tracking error a year",
    "gain": "Gain in basis points",
}
FORMS = {"objective": ".4~g", "realised_sharpe": ".2f", "realised_tracking_error": ".1%", "gain": ",.2f"}
AXIS_TITLES = {"cardinality": "K, the most assets held", "risk_aversion": "θ, risk aversion"}
MOST_FRONTIERS = 12
MOST_ASSETS = 40
WIDE_RANGE = 8
MOST_MARKERS = 25  # on one line; more would hide it
MOST_TICKS = 12  # and rows or columns of a heat map with a number in each square


def _form(surface: Surface, measure: str) -> str:
    return FORMS.get(measure) or (",.0f" if (surface.values[measure] >= 1000).any() else ",.4f")


def scale(surface: Surface, name: str) -> tuple[list[Any], dict[str, Any]]:
    """An axis's values, and the settings of a chart's axis for them."""
    x = surface.axes[name]
    if isinstance(x[0], str) or not np.isfinite(x).all():  # "no limit" has no place on a scale
        return labels(surface.labels(name)), {"type": "category"}
    ticks: dict[str, Any] = {"tickvals": x} if len(x) <= MOST_TICKS else {}
    if name == "impact" and len(x) > 2 and x[-1] >= WIDE_RANGE * x[1]:  # the sizes of funds go by multiples
        return (
            (x, ticks | {"type": "log", "tickformat": "~g"})
            if x[0] > 0
            else (surface.labels(name), {"type": "category"})
        )
    return x, ticks


def along(surface: Surface, name: str, measure: str) -> Figure:
    """A measure against K, theta or a varied setting: a line for each model, and a band over all."""
    x, ticks = scale(surface, name)
    mode = (
        "markers"
        if isinstance(surface.axes[name][0], str)
        else "lines+markers"
        if len(x) <= MOST_MARKERS
        else "lines"
    )
    edge = {"type": "scatter", "x": x, "mode": "lines", "line": {"width": 0}, "connectgaps": True}
    edge |= {"hoverinfo": "skip", "showlegend": False, "fillcolor": style.BAND}
    traces: list[dict[str, Any]] = [
        edge | {"y": surface.cut(f"{end} {measure}", name), "fill": fill}
        for end, fill in (("least", "none"), ("most", "tonexty"))
        if surface.swept["model"] > 1
    ]
    for position, model in enumerate(labels(surface.axes["model"][:MOST_LINES])):
        traces.append(
            {
                "type": "scatter",
                "name": model,
                "x": x,
                "y": surface.cut(measure, name, model=position),
                "mode": mode,
                "line": {"color": style.model_colour(model, position), "width": 2},
                "marker": {"size": 11 if mode == "markers" else 6},
                "hovertemplate": f"%{{x}}: %{{y:{_form(surface, measure)}}}",
            }
        )
    layout = {
        "xaxis": axis(AXIS_TITLES.get(name) or labels([name])[0], **ticks),
        "yaxis": axis(TITLES[measure], exponentformat="none", separatethousands=True),
        "showlegend": surface.swept["model"] > 1,
    }
    return {"data": traces, "layout": layout}


def with_levels(figure: Figure, levels: dict[str, float]) -> Figure:
    """A figure of `along`, with a dashed line at each benchmark's value."""
    x = figure["data"][0]["x"]
    lines = [
        {
            "type": "scatter",
            "name": name.capitalize(),
            "x": x,
            "y": numbers([level] * len(x)),
            "mode": "lines",
            "line": {"color": style.RIVAL_COLOURS[name], "width": 1.5, "dash": "dash"},
            "hovertemplate": "%{y:.2f}",
        }
        for name, level in levels.items()
    ]
    return {"data": figure["data"] + lines, "layout": figure["layout"] | {"showlegend": True}}


def heat_map(surface: Surface, measure: str) -> Figure:
    """By K and theta."""
    sizes, thetas = surface.labels("cardinality"), surface.labels("risk_aversion")
    form, title = _form(surface, measure), {"size": 12, "color": style.MUTED}
    has_text = max(len(sizes), len(thetas)) <= MOST_TICKS
    trace = {
        "type": "heatmap",
        "x": thetas,
        "y": sizes,
        "z": surface.cut(measure, "cardinality", "risk_aversion"),
        "colorscale": style.PALE_BLUES if has_text else style.BLUES,
        "textfont": {"color": style.INK},
        "colorbar": {"title": {"text": TITLES[measure], "side": "right", "font": title}},
        "showscale": not has_text,
        "texttemplate": f"%{{z:{form.replace('.4f', '.3f')}}}" if has_text else "",
        "xgap": int(len(thetas) <= MOST_MARKERS),
        "ygap": int(len(sizes) <= MOST_MARKERS),
        "hovertemplate": f"K = %{{y}}, θ = %{{x}}: %{{z:{form}}}<extra></extra>",
    }
    if measure == "gain":
        most = float(np.nan_to_num(surface.values[measure]).max())
        trace |= {"zmin": 0, "zmax": most if most > 0 else 1}
    layout = {
        "xaxis": axis(AXIS_TITLES["risk_aversion"], type="category", showline=False, nticks=12, tickangle=0),
        "yaxis": axis(AXIS_TITLES["cardinality"], type="category", showgrid=False),
        "margin": {"t": 12},
    }
    return {"data": [trace], "layout": layout}


def frontier_axis(surface: Surface) -> str:
    """What traces the frontier: theta, or a varied setting if theta has one value."""
    if len(surface.axes["risk_aversion"]) > 1 or not surface.varied:
        return "risk_aversion"
    scales = [name for name in surface.varied if not isinstance(surface.axes[name][0], str)]
    return next(
        (name for name in ("min_return", "max_volatility", *scales) if name in scales), "risk_aversion"
    )


def frontier(surface: Surface) -> Figure:
    """Planned return against risk: a line for each K, and a point for keeping the present holdings."""
    name, risk = frontier_axis(surface), "volatility" if "volatility" in surface.values else "tracking error"
    solved = np.isfinite(surface.values["mean_return"]).swapaxes(0, 2)
    feasible = np.flatnonzero(solved.reshape(len(solved), -1).any(axis=1))
    drawn = feasible[spread(len(feasible), MOST_FRONTIERS)].tolist()
    points = labels(f"{'θ' if name == 'risk_aversion' else name} = {value}" for value in surface.labels(name))
    traces: list[dict[str, Any]] = [
        {
            "type": "scatter",
            "name": f"K = {surface.axes['cardinality'][position]}",
            "x": surface.cut(risk, name, cardinality=position),
            "y": surface.cut("mean_return", name, cardinality=position),
            "customdata": points,
            "mode": "lines+markers" if len(points) <= MOST_MARKERS else "lines",
            "line": {"color": style.ramp((rank + 1) / len(drawn)), "width": 1.5},
            "marker": {"size": 5},
            "hovertemplate": f"%{{customdata}}<br>return %{{y:.3%}}<br>{risk} %{{x:.3%}}",
        }
        for rank, position in enumerate(drawn)
    ]
    if "kept return" in surface.values and drawn:
        x, y = (surface.cut(f"kept {what}", name, cardinality=drawn[-1]) for what in ("risk", "return"))
        marker = {"color": style.AMBER, "symbol": "diamond", "size": 10}
        kept = {"type": "scatter", "name": "Keep", "x": x, "y": y, "mode": "markers", "marker": marker}
        traces.append(kept | {"hovertemplate": f"return %{{y:.3%}}<br>{risk} %{{x:.3%}}"})
    legend = {"orientation": "v", "x": 1.01, "y": 1, "yanchor": "top", "traceorder": "reversed"}
    if len(drawn) < len(feasible):
        legend["title"] = {"text": f"{len(drawn)} of {surface.swept['cardinality']:,}"}
    layout = {
        "xaxis": axis(f"Planned {risk} per period", tickformat=".2~%"),
        "yaxis": axis("Planned net return per period", tickformat=".3~%"),
        "legend": legend,
        "showlegend": True,
        "margin": {"t": 12},
    }
    return {"data": traces, "layout": layout}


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


def steady_and_marginal(shares: np.ndarray, most: int) -> np.ndarray:
    """Which assets to show, most often held first: a few of those, and then the ones most in doubt."""
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    top = most // 4
    doubtful = np.argsort(np.abs(shares[order[top:]] - 0.5), kind="stable")[: most - top]
    return np.concatenate([order[:top], order[top:][np.sort(doubtful)]])


def assets_held(run: RunTables, models: list[str]) -> Figure:
    assets, models = run.info.assets, models[:MOST_LINES]
    overall, by_model = _held_shares(run, models)
    order = steady_and_marginal(overall, MOST_ASSETS)
    common = {"x": labels(assets[position] for position in order), "hovertemplate": "%{x}: %{y:.1%}"}
    traces: list[dict[str, Any]] = [
        {"type": "bar", "name": "all cells", "y": numbers(overall[order]), "marker": {"color": "#c5d6e6"}}
    ]
    for position, name in enumerate(labels(models) if len(models) > 1 else []):
        marker = {"color": style.model_colour(name, position), "size": 7}
        shares = numbers(by_model[position, order])
        dots = {"type": "scatter", "mode": "markers", "alignmentgroup": "models", "offsetgroup": name}
        traces.append({**dots, "name": name, "y": shares, "marker": marker, "cliponaxis": False})
    ever, cut = np.count_nonzero(overall), ""
    if len(order) < ever:
        cut = f"Of {ever:,} ever held: the {MOST_ASSETS // 4} most often, and those most in doubt"
    elif ever < len(assets):
        cut = f"{len(assets) - ever:,} of {len(assets):,} assets are never held"
    layout = {
        "xaxis": axis(cut, type="category"),
        "yaxis": axis("Share of portfolios", tickformat=".0%", rangemode="tozero"),
        "bargap": 0.3,
        "scattermode": "group",
        "scattergap": 0.4,
    }
    return {"data": [trace | common for trace in traces], "layout": layout} if overall.any() else style.EMPTY
