"""What a sweep gives back: its tables, with the methods that summarise, plot and write them."""

import html
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxport.aliases import (
    ByAsset,
    FilePath,
    Holdings,
    ModelName,
    Policy,
    Prices,
)
from jaxport.errors import InputError, suggestion
from jaxport.model.first_period import FirstPeriod
from jaxport.model.misspelling import KeywordError
from jaxport.report import figures
from jaxport.report.cell_figures import holdings_figure, wealth_figure
from jaxport.report.style import Figure, labels, to_plotly
from jaxport.report.surface import Surface, build_surface
from jaxport.results import summary
from jaxport.results.dates import dated
from jaxport.results.export import write_csv
from jaxport.results.info import RunInfo
from jaxport.results.orders import Ordering
from jaxport.results.plan import describe, first_trades, plan_tables
from jaxport.results.tables import RunTables

if TYPE_CHECKING:
    from plotly.graph_objects import Figure as PlotlyFigure


class NoPortfolioWarning(UserWarning):
    """The weights of an infeasible or failed cell were asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """One cell of a result, from `Result.cell`. Its tables are empty if it has no portfolio."""

    summary: pd.Series  # its row of `Result.cells`
    periods: pd.DataFrame  # its rows of `Result.periods`, indexed by period
    trades: pd.DataFrame  # period, asset, before, after, trade; and start, the day that it is made
    limits: pd.DataFrame  # period, limit, value, min, max, binds
    groups: pd.DataFrame  # period, limit, group, weight, holdings, and any benchmark's weight
    _weights: pd.DataFrame
    _wealth: Figure
    _info: RunInfo
    _first_period: FirstPeriod | None

    @property
    def weights(self) -> pd.DataFrame:
        """Periods x the assets that it ever holds. With no portfolio it is empty, and warns why."""
        if self.periods.empty:
            warnings.warn(f"There are no weights. {self._heading()}", NoPortfolioWarning, stacklevel=2)
        return self._weights

    def orders(
        self, prices: Prices, lot: float | ByAsset = 1, holdings: Holdings | None = None
    ) -> pd.DataFrame:
        """The first period's trades as `asset`, `shares` (negative to sell), `price` and `value`.

        Orders are whole lots, except that a position is closed in full. None sells more than is held, unless
        the plan is short, and with their costs they leave at least `min_cash`.

        Read `attrs["notices"]`: it says what rounding costs in objective, any limit that it crosses, and
        what was assumed. `attrs` also has `rounding_cost`, `crossed`, and in money `wealth`, `cost` and
        the `cash` that is left.

        Args:
            prices: a Series by asset, or a table of dates by assets whose last row is used.
            lot: the shares in a lot: one number, or by asset.
            holdings: a table from `read_holdings`, or shares by asset. By default, the mandate's holdings.
                If those had no shares, they are taken as weight x wealth / price.
        """
        self._need_portfolio()
        if (rules := self._info.rules_of(self.summary)) is None:
            raise InputError(
                "This run folder is from a version that did not store the mandate, which orders need. "
                "Run the same sweep again: its cells are kept."
            )
        target = self._weights.iloc[0].reindex(self._info.assets, fill_value=0.0).to_numpy(float)
        return Ordering(self.summary, target, rules, self._info, self._first_period).orders(
            prices, lot, holdings
        )

    def plot_holdings(self) -> "PlotlyFigure":
        """Weights by period and asset, as a plotly figure."""
        figure = holdings_figure(self.weights, self._info.period_labels)
        return to_plotly(figure, f"Holdings of cell {self.summary['cell']}")

    def plot_wealth(self) -> "PlotlyFigure":
        """Planned wealth by period and, after a walk-forward, realised wealth beside the benchmarks."""
        return to_plotly(self._wealth, f"Wealth of cell {self.summary['cell']}")

    def __repr__(self) -> str:
        body = self._weights.round(4).to_string() if self._weights.size else "It holds no assets."
        return f"{self._heading()}\n{body}"

    def _repr_html_(self) -> str:
        return f"<p>{labels([self._heading()])[0]}</p>{self._weights.round(4).to_html(max_rows=24)}"

    def _need_portfolio(self) -> None:
        if self.periods.empty:
            raise InputError(f"There are no orders, since there is no portfolio. {self._heading()}")

    def _heading(self) -> str:
        row, place = self.summary, describe(self.summary, self._info.varied)
        return f"Cell {row.cell}: {place}. Status: {row.status}. {row.message}".strip()


@dataclass(frozen=True, eq=False, repr=False)
class Result(RunTables):
    """The tables of a sweep. `checks` and `benchmarks` are None or empty when there are none.

    The plot methods give plotly figures. Left out, their `model`, `policy`, `cardinality` and
    `risk_aversion` are those that the report opens at, and the title names them.
    """

    @property
    def complete(self) -> bool:
        """Whether every requested cell is here. An interrupted run is partial."""
        return self.info.complete

    @property
    def ok(self) -> bool:
        """Whether no cell failed and no check disagreed."""
        return (
            "failed" not in summary.status_counts(self.cells)
            and not summary.check_counts(self.checks)["disagreed"]
        )

    def summary(self) -> str:
        """What `jaxport sweep` prints."""
        return summary.as_text(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(row.format(label, html.escape(text)) for label, text in summary.facts_of(self))
        return f"<b>{html.escape(summary.headline(self))}</b><table>{rows}</table>"

    def cell(
        self,
        cell: int | None = None,
        *,
        model: ModelName | None = None,
        cardinality: int | None = None,
        risk_aversion: float | None = None,
        policy: Policy | None = None,
        vary: Mapping[str, float] | None = None,
        **settings: float,
    ) -> Plan:
        """One cell's plan, by its number or by its value on each axis that has more than one.

        A varied setting is a keyword, as in `max_turnover=0.2`, or goes in `vary={"sector.max": 0.3}`.
        """
        if not isinstance(vary, Mapping | None):
            raise InputError(f"vary must map each varied setting to one value, not {vary!r}.")
        choices = {
            "model": model,
            "cardinality": cardinality,
            "risk_aversion": risk_aversion,
            "policy": policy,
        }
        settings = {**(vary or {}), **settings}
        axes = [*choices, *self.info.varied]
        for name in settings:
            if name not in self.info.varied:
                raise KeywordError(
                    f"{name!r} is not a varied setting of this run.{suggestion(name, axes)} "
                    f"Its axes are {', '.join(axes)}."
                )
        found = self._matching(cell=cell, **choices, **settings)
        if len(found) > 1:
            open_axes = " and ".join(axis for axis in axes if found[axis].nunique() > 1)
            raise InputError(f"{len(found):,} cells match. Give {open_axes} too, or a cell's number.")
        row = found.iloc[0]
        periods, weights, trades, limits, groups = plan_tables(self, row)
        trades = dated(trades, self.info.dates)
        wealth = wealth_figure(self, periods)
        return Plan(row, periods, trades, limits, groups, weights, wealth, self.info, self._first_period)

    def plot_cardinality(
        self, *, risk_aversion: float | None = None, policy: Policy | None = None, realised: bool = False
    ) -> "PlotlyFigure":
        """Terminal wealth against K at one theta: a line for each model, in a band over all of them."""
        surface, at = self._surface(risk_aversion=risk_aversion, policy=policy)
        figure = figures.wealth_along(surface, "cardinality", self._measure(realised), *at)
        return to_plotly(
            figure, "Terminal wealth against K", surface.caption(policy=at[0], risk_aversion=at[1])
        )

    def plot_risk_aversion(
        self, *, cardinality: int | None = None, policy: Policy | None = None, realised: bool = False
    ) -> "PlotlyFigure":
        """Terminal wealth against theta at one K, likewise."""
        surface, at = self._surface(cardinality=cardinality, policy=policy)
        figure = figures.wealth_along(surface, "risk_aversion", self._measure(realised), *at)
        return to_plotly(
            figure, "Terminal wealth against θ", surface.caption(policy=at[0], cardinality=at[1])
        )

    def plot_heatmap(
        self, *, model: ModelName | None = None, policy: Policy | None = None, realised: bool = False
    ) -> "PlotlyFigure":
        """Terminal wealth by K and theta."""
        surface, at = self._surface(model=model, policy=policy)
        figure = figures.heat_map(surface, self._measure(realised), *at)
        return to_plotly(figure, "Terminal wealth by K and θ", surface.caption(model=at[0], policy=at[1]))

    def plot_frontier(
        self, *, model: ModelName | None = None, policy: Policy | None = None
    ) -> "PlotlyFigure":
        """Planned return against planned volatility, with a line for each K."""
        surface, at = self._surface(model=model, policy=policy)
        figure = figures.frontier(surface, *at)
        return to_plotly(figure, "Planned risk and return", surface.caption(model=at[0], policy=at[1]))

    def plot_assets(self) -> "PlotlyFigure":
        """How often each asset is held, over all cells and in each model."""
        surface, _ = self._surface()
        return to_plotly(figures.assets_held(self, surface.axes["model"]), "How often each asset is held")

    def plot_policies(self, *, model: ModelName | None = None) -> "PlotlyFigure":
        """How far the horizon policy's objective is above the forward policy's, by K and theta."""
        surface, at = self._surface(model=model)
        if len(surface.axes["policy"]) < 2:
            raise InputError(
                "Only one policy was run. Sweep with policy=['forward', 'horizon'] to compare them."
            )
        figure = figures.policy_gain(surface, *at)
        return to_plotly(figure, "Horizon's objective less forward's", surface.caption(model=at[0]))

    def to_csv(self, folder: FilePath) -> None:
        """Write each table in `folder`, and for a plan `trades.csv`, with each cell's first trades.

        Text that a spreadsheet would run gets an apostrophe in front.
        """
        for name in ("cells", "periods", "weights", "checks", "benchmarks"):
            table, path = getattr(self, name), Path(folder).expanduser() / f"{name}.csv"
            if name in ("cells", "periods", "weights") or (table is not None and len(table)):
                write_csv(table, path)
            elif name == "checks":
                path.unlink(missing_ok=True)  # an earlier sweep's checks do not vouch for these cells
        if "realised_wealth" not in self.cells:
            write_csv(first_trades(self), Path(folder).expanduser() / "trades.csv")

    def to_html(self, path: FilePath) -> Path:
        """Write the report, and give back its path."""
        from jaxport.report.page import write_page

        page = Path(path).expanduser()
        write_page(self, page)
        return page

    def _matching(self, **choices: Any) -> pd.DataFrame:
        found = self.cells
        if found.empty:
            raise InputError("This run has no cells yet. Run the sweep again to carry on.")
        for axis, value in choices.items():
            if value is None:
                continue
            if not isinstance(value, str | int | float | np.number):
                raise InputError(f"{axis} must be one value, not {value!r}.")
            if axis == "model" and not isinstance(value, str):
                value = f"{value:.12g}"  # the table gives a fraction as text
            column = found[axis]
            if column.dtype.kind == "f" and isinstance(value, float | np.floating) and np.isfinite(value):
                distance = (column - value).abs()  # 0.3 finds 0.1 * 3
                matches = distance <= min(
                    distance.min(), 1e-7 * (1 if axis == "risk_aversion" else abs(float(value)))
                )
            else:
                matches = column == value
            if not matches.any():
                known = column.unique().tolist()
                listed = ", ".join(map(str, known[:12])) + (", ..." if len(known) > 12 else "")
                hint = suggestion(value, known) if axis in ("model", "policy") else ""
                raise InputError(f"No cell has {axis} {value!r}.{hint} The values are {listed}.")
            found = found[matches]
        return found

    def _surface(self, **choices: Any) -> tuple[Surface, list[int]]:
        """The cells that match, and where to cut them along each axis named, in the surface's order."""
        surface = build_surface(self._matching(**choices), self.periods, self.info.varied)
        return surface, [
            at for axis, at in zip(surface.axes, surface.central(), strict=True) if axis in choices
        ]

    def _measure(self, realised: bool) -> str:
        if realised and "realised_wealth" not in self.cells:
            raise InputError("This run has no realised wealth. Build the market with walk_forward to get it.")
        return "realised_wealth" if realised else "terminal_wealth"
