"""What a sweep gives back: its tables, with the methods that summarise, plot and write them."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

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
from jaxport.analysis.dating import dated
from jaxport.analysis.export import write_csv
from jaxport.analysis.info import RunInfo
from jaxport.analysis.luck import Luck, luck
from jaxport.analysis.orders import Ordering
from jaxport.analysis.plan import describe, first_trades, plan_tables
from jaxport.analysis.prose import summary
from jaxport.analysis.robustness.regrets import Regrets
from jaxport.analysis.robustness.stability import is_sampled, stability, stability_table
from jaxport.analysis.robustness.stress_tables import stresses_by_asset
from jaxport.analysis.tables import RunTables, Tables
from jaxport.errors import InputError, suggestion
from jaxport.home import expand_home
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.misspelling import KeywordError
from jaxport.report import figures
from jaxport.report.cell_figures import holdings_figure, wealth_figure
from jaxport.report.style import Figure, labels, to_plotly
from jaxport.report.surface import AXES, BANDED, Surface, build_surface

if TYPE_CHECKING:
    from plotly.graph_objects import Figure as PlotlyFigure

Setting = float | str  # one value of a varied setting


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
    stresses: pd.DataFrame | None  # stress, asset, move, weight, return; and hold_return, active_return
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
        figure = holdings_figure(self.weights, self._info)
        return to_plotly(figure, f"Holdings of cell {self.summary['cell']}")

    def plot_wealth(self) -> "PlotlyFigure":
        """Wealth by period. In a backtest it is realised, and the legend can add the planned line."""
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

    The plot methods give plotly figures. Left out, their `model`, `policy`, `cardinality`,
    `risk_aversion` and `vary` are those that the report opens at, and the title names them.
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
        return summary.as_html(self)

    def cell(
        self,
        cell: int | None = None,
        *,
        model: ModelName | None = None,
        cardinality: int | None = None,
        risk_aversion: float | None = None,
        policy: Policy | None = None,
        vary: Mapping[str, Setting] | None = None,
        **settings: Setting,
    ) -> Plan:
        """One cell's plan, by its number or by its value on each axis that has more than one.

        A varied setting is a keyword, as in `max_turnover=0.2`, or goes in `vary={"sector.max": 0.3}`.
        """
        choices = {
            "model": model,
            "cardinality": cardinality,
            "risk_aversion": risk_aversion,
            "policy": policy,
        }
        axes = [*choices, *self.info.varied]
        found = self._matching(cell=cell, **choices, **self._settings(vary, **settings))
        if len(found) > 1:
            open_axes = _open_axes(found, axes)
            raise InputError(f"{len(found):,} cells match. Give {open_axes} too, or a cell's number.")
        row = found.iloc[0]
        periods, weights, trades, limits, groups = plan_tables(self, row)
        trades = dated(trades, self.info.dates)
        wealth = wealth_figure(self, periods)
        first = (self._first_period, *self._later_estimates)[self.info.estimate_of(row["cell"])]
        stresses, info = stresses_by_asset(self, row), self.info.of_cell(row)
        return Plan(row, periods, trades, limits, groups, stresses, weights, wealth, info, first)

    def stability(
        self,
        *,
        cardinality: int | None = None,
        risk_aversion: float | None = None,
        policy: Policy | None = None,
        vary: Mapping[str, Setting] | None = None,
        **settings: Setting,
    ) -> pd.DataFrame:
        """How steadily each asset is held in the first period, over the draws and resamples of one setting.

        By asset, `held` is the share that hold it, and `mean`, `low` and `high` are of its weight (5% and
        95%). The setting is chosen as for `cell`.
        """
        if not is_sampled(self).any():
            raise InputError(
                "stability is taken over resamples or draws. Sweep with some, as in resamples=100."
            )
        choices = {"cardinality": cardinality, "risk_aversion": risk_aversion, "policy": policy}
        found = self._matching(**choices, **self._settings(vary, **settings))
        if open_axes := _open_axes(found, [*choices, *self.info.varied]):
            raise InputError(f"stability is for one setting of the sweep. Give {open_axes} too.")
        return stability(self, found)

    def luck(self, against: str = "equal weight") -> Luck:
        """Whether a backtest's best cell can be told from luck. `against` names one of `benchmarks`."""
        return luck(self, against)

    def plot_cardinality(
        self,
        *,
        risk_aversion: float | None = None,
        policy: Policy | None = None,
        realised: bool = False,
        vary: Mapping[str, Setting] | None = None,
    ) -> "PlotlyFigure":
        """Terminal wealth against K at one theta: a line for each model, in a band over all of them."""
        surface = self._surface(vary, risk_aversion=risk_aversion, policy=policy)
        figure = figures.along(surface, "cardinality", self._measure(realised))
        return _plot(surface, figure, "Terminal wealth against K", "model", "cardinality")

    def plot_risk_aversion(
        self,
        *,
        cardinality: int | None = None,
        policy: Policy | None = None,
        realised: bool = False,
        vary: Mapping[str, Setting] | None = None,
    ) -> "PlotlyFigure":
        """Terminal wealth against theta at one K, likewise."""
        surface = self._surface(vary, cardinality=cardinality, policy=policy)
        figure = figures.along(surface, "risk_aversion", self._measure(realised))
        return _plot(surface, figure, "Terminal wealth against θ", "model", "risk_aversion")

    def plot_setting(
        self,
        setting: str,
        measure: Literal["objective", "terminal_wealth", "realised_wealth", "realised_sharpe"] = "objective",
        *,
        cardinality: int | None = None,
        risk_aversion: float | None = None,
        policy: Policy | None = None,
        vary: Mapping[str, Setting] | None = None,
    ) -> "PlotlyFigure":
        """The objective or terminal wealth against a varied setting, likewise: what that limit costs."""
        self._settings({setting: 0})
        if measure not in BANDED:
            raise InputError(f"measure is {measure!r}. Give one of {', '.join(BANDED)}.")
        self._measure(measure.startswith("realised"))
        surface = self._surface(vary, cardinality=cardinality, risk_aversion=risk_aversion, policy=policy)
        title = f"{figures.TITLES[measure]} against {setting}"
        return _plot(surface, figures.along(surface, setting, measure), title, "model", setting)

    def plot_heatmap(
        self,
        *,
        model: ModelName | None = None,
        policy: Policy | None = None,
        realised: bool = False,
        vary: Mapping[str, Setting] | None = None,
    ) -> "PlotlyFigure":
        """Terminal wealth by K and theta."""
        surface = self._surface(vary, model=model, policy=policy)
        figure = figures.heat_map(surface, self._measure(realised))
        return _plot(surface, figure, "Terminal wealth by K and θ", "cardinality", "risk_aversion")

    def plot_frontier(
        self,
        *,
        model: ModelName | None = None,
        policy: Policy | None = None,
        vary: Mapping[str, Setting] | None = None,
    ) -> "PlotlyFigure":
        """Planned return against risk, with a line for each K. With one theta, a varied setting traces it."""
        surface = self._surface(vary, model=model, policy=policy)
        along = "cardinality", figures.frontier_axis(surface)
        return _plot(surface, figures.frontier(surface), "Planned risk and return", *along)

    def plot_assets(self) -> "PlotlyFigure":
        """How often each asset is held, over all cells and in each model."""
        models = self._surface(None).axes["model"]
        return to_plotly(figures.assets_held(self, models), "How often each asset is held")

    def plot_policies(
        self, *, model: ModelName | None = None, vary: Mapping[str, Setting] | None = None
    ) -> "PlotlyFigure":
        """How far the horizon policy's objective is above the forward policy's, by K and theta."""
        surface = self._surface(vary, model=model)
        if len(surface.axes["policy"]) < 2:
            raise InputError(
                "Only one policy was run. Sweep with policy=['forward', 'horizon'] to compare them."
            )
        figure, title = figures.heat_map(surface, "gain"), "Horizon's objective less forward's"
        return _plot(surface, figure, title, "policy", "cardinality", "risk_aversion")

    def to_csv(self, folder: FilePath) -> list[Path]:
        """Write each table in `folder`, and for a plan `trades.csv`, with each cell's first trades.

        Text that a spreadsheet would run gets an apostrophe in front. Gives back the files' paths.
        """
        place, written = expand_home(folder), []

        def write(name: str, table: pd.DataFrame | Iterator[pd.DataFrame]) -> None:
            written.append(place / f"{name}.csv")
            write_csv(table, written[-1])

        for name in ("cells", "periods", "weights", "checks", "benchmarks"):
            table = getattr(self, name)
            if name in ("cells", "periods", "weights") or (table is not None and len(table)):
                write(name, table)
            elif name == "checks":
                (place / "checks.csv").unlink(missing_ok=True)  # earlier checks do not vouch for these cells
        if "realised_wealth" not in self.cells:
            write("trades", first_trades(self))
        moves = None if self.moves is None else self.moves.reset_index(allow_duplicates=True)
        further = {"moves": moves, "stresses": self.stresses, "regrets": self.regrets}
        had_moves = (place / "stresses.csv").exists()  # or a moves.csv is the user's own
        for name, table in (further | {"stability": stability_table(self)}).items():
            if table is not None:
                write(name, table)
            elif name != "moves" or had_moves:
                (place / f"{name}.csv").unlink(missing_ok=True)
        return written

    def to_html(self, path: FilePath) -> Path:
        """Write the report, and give back its path."""
        from jaxport.report.page import write_page

        page = expand_home(path)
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
            column = found[axis]
            if column.dtype.kind not in "if" and not isinstance(value, str):
                value = f"{value:.12g}"  # such as a model's fraction, which the table gives as text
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
                hint = suggestion(value, known) if column.dtype.kind not in "if" else ""
                raise InputError(f"No cell has {axis} {value!r}.{hint} The values are {listed}.")
            found = found[matches]
        return found

    def _settings(self, vary: Mapping[str, Setting] | None, **more: Setting) -> dict[str, Setting]:
        if not isinstance(vary, Mapping | None):
            raise InputError(f"vary must map each varied setting to one value, not {vary!r}.")
        settings, axes = {**(vary or {}), **more}, [*AXES, *self.info.varied]
        for name in settings:
            if name not in self.info.varied:
                raise KeywordError(
                    f"{name!r} is not a varied setting of this run.{suggestion(name, axes)} "
                    f"Its axes are {', '.join(axes)}."
                )
        if settings.get("window", 0) in (None, "all"):
            settings["window"] = np.inf
        return settings

    def _surface(self, vary: Mapping[str, Setting] | None, **choices: Any) -> Surface:
        cells = self._matching(**choices, **self._settings(vary))
        return build_surface(cells, self.periods, self.info.varied)

    def _measure(self, realised: bool) -> str:
        if realised and "realised_wealth" not in self.cells:
            raise InputError("This run has no realised wealth. Build the market with walk_forward to get it.")
        return "realised_wealth" if realised else "terminal_wealth"


def build_result(
    tables: Tables,
    checks: pd.DataFrame | None,
    benchmarks: pd.DataFrame | None,
    info: RunInfo,
    first_periods: Sequence[FirstPeriod | None],
    regrets: Regrets | None,
) -> Result:
    """From the parts that a sweep makes and a run folder stores."""
    cells, periods, weights = tables
    cells, table = (regrets.added_to(cells), regrets.table()) if regrets else (cells, None)
    return Result(
        cells, periods, weights, checks, benchmarks, info, first_periods[0], first_periods[1:], table
    )


def _open_axes(cells: pd.DataFrame, axes: list[str]) -> str:
    return " and ".join(axis for axis in axes if cells[axis].nunique() > 1)


def _plot(surface: Surface, figure: Figure, title: str, *drawn: str) -> "PlotlyFigure":
    """`drawn` are the axes that the figure runs along. The title gives its place on the others."""
    at = surface.central()
    caption = surface.caption({axis: place for axis, place in at.items() if axis not in drawn})
    return to_plotly(surface.filled(figure, at), title, caption)
