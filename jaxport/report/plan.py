"""One cell's plan: what it holds, what it trades and how its wealth grows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxport.report import style
from jaxport.report.style import Figure, axis, labels, numbers

if TYPE_CHECKING:
    from jaxport.run.result import Result

SMALLEST_TRADE = 1e-9  # weights keep their limits only to this, so a smaller change is rounding


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """One cell of a result, from `Result.cell`. Its tables are empty if it has no portfolio."""

    summary: pd.Series  # its row of `Result.cells`
    periods: pd.DataFrame  # its rows of `Result.periods`, indexed by period
    weights: pd.DataFrame  # periods x the assets that it ever holds
    trades: pd.DataFrame  # period, asset, before, after, trade
    _wealth: Figure
    _labels: list[str]

    def plot_holdings(self) -> Any:
        """Weights by period and asset, as a plotly figure."""
        figure = holdings_figure(self.weights, self._labels)
        return style.to_plotly(figure, f"Holdings of cell {self.summary['cell']}")

    def plot_wealth(self) -> Any:
        """Planned wealth by period and, after a walk-forward, realised wealth beside the benchmarks."""
        return style.to_plotly(self._wealth, f"Wealth of cell {self.summary['cell']}")

    def __repr__(self) -> str:
        body = self.weights.round(4).to_string() if self.weights.size else "It holds no assets."
        return f"{self._heading()}\n{body}"

    def _repr_html_(self) -> str:
        return f"<p>{labels([self._heading()])[0]}</p>{self.weights.round(4).to_html(max_rows=24)}"

    def _heading(self) -> str:
        row = self.summary
        return f"Cell {row.cell}: {describe(row)}. Status: {row.status}. {row.message}".strip()


def describe(cell: Any) -> str:
    """A row of the cells table, by its place in the grid."""
    return f"{cell.model}, K = {cell.cardinality}, θ = {cell.risk_aversion:g}, {cell.policy}"


def build_plan(result: "Result", row: pd.Series) -> Plan:
    periods = result.periods[result.periods["cell"] == row["cell"]].set_index("period").drop(columns="cell")
    moves = positions(result, np.array([row["cell"]]))
    held = moves[moves["after"] > 0].pivot(index="period", columns="asset", values="after")
    assets = pd.Index(result.info.assets, name="asset")
    weights = held.reindex(periods.index).fillna(0.0).set_axis(assets[held.columns.astype(int)], axis=1)
    moves = moves.assign(asset=assets[moves["asset"]], trade=moves["after"] - moves["before"])
    trades = moves[moves["trade"].abs() > SMALLEST_TRADE].drop(columns="cell").reset_index(drop=True)
    return Plan(row, periods, weights, trades, wealth_figure(result, periods), result.info.period_labels)


def positions(result: "Result", ids: np.ndarray) -> pd.DataFrame:
    """Each position of these cells `before` and `after` each period's trades. `asset` is a position."""
    info = result.info
    held = result.weights[result.weights["cell"].isin(ids)]
    periods = result.periods[result.periods["cell"].isin(ids)]
    codes, names = pd.factorize(held["asset"])
    cell, period = held["cell"].to_numpy(np.int64), held["period"].to_numpy(np.int64)
    asset, weight = pd.Index(info.assets).get_indexer(names)[codes], held["weight"].to_numpy()

    carried = weight
    if info.drift_returns is not None:
        earned = held[["cell", "period"]].merge(periods, how="left")["realised_return"].to_numpy()
        growth = np.where(earned > -1, 1 + earned, np.inf)
        carried = weight * (1 + np.array(info.drift_returns)[period - 1, asset]) / growth

    initial = np.array(info.initial_weights)
    owned, solved = np.flatnonzero(initial), periods["cell"].unique().astype(np.int64)
    shape = (int(ids.max(initial=0)) + 1, len(info.period_labels) + 1, len(info.assets))
    goes_on = (period < len(info.period_labels)) & (carried > 0)
    after_keys = np.ravel_multi_index((cell, period, asset), shape)
    carried_keys = after_keys[goes_on] + shape[2]  # the same cell and asset, one period later
    initial_keys = np.ravel_multi_index((solved[:, None], np.array(1), owned), shape).ravel()

    keys, slot = np.unique(np.concatenate([after_keys, carried_keys, initial_keys]), return_inverse=True)
    before, after = np.zeros((2, len(keys)))
    after[slot[: len(weight)]] = weight
    before[slot[len(weight) :]] = np.concatenate([carried[goes_on], np.tile(initial[owned], len(solved))])
    index = dict(zip(("cell", "period", "asset"), np.unravel_index(keys, shape), strict=True))
    return pd.DataFrame({**index, "before": before, "after": after})


def holdings_figure(weights: pd.DataFrame, period_labels: list[str]) -> Figure:
    trace = {
        "type": "heatmap",
        "x": labels(period_labels),
        "y": labels(weights.columns),
        "z": numbers(weights.where(weights > 0).T),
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


def wealth_figure(result: "Result", periods: pd.DataFrame) -> Figure:
    """Each line of the cell's own names its column in `meta`, so that the page can refill it."""
    dates = ["Start", *labels(result.info.period_labels)]

    def line(name: str, wealth: pd.Series, colour: str, dash: str, column: str = "") -> dict[str, Any]:
        return {
            "type": "scatter",
            "name": name,
            "meta": column,
            "x": dates,
            "y": numbers([result.info.initial_wealth, *wealth]),
            "visible": bool(wealth.notna().any()),
            "mode": "lines+markers" if column and len(dates) <= 25 else "lines",
            "line": {"color": colour, "dash": dash, "width": 2 if column else 1.25},
            "hovertemplate": "%{x}: %{y:,.4f}",
        }

    traces = [line("Planned", periods["wealth"], style.NAVY, "dash", "wealth")]
    if "realised_wealth" in periods:
        traces.append(line("Realised", periods["realised_wealth"], style.AMBER, "solid", "realised_wealth"))
    if result.benchmarks is not None and len(result.benchmarks):
        for name, rows in result.benchmarks.groupby("benchmark", sort=False):
            dash = "dot" if name == "cash" else "solid"
            traces.append(line(f"{name.capitalize()}, realised", rows["realised_wealth"], "#8b96a1", dash))
    layout = {"xaxis": axis("End of period", type="category", nticks=12), "yaxis": axis("Wealth")}
    return {"data": traces, "layout": {**layout, "showlegend": True}}
