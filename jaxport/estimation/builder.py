"""A table of returns and a method, checked, and the Market that they give for some windows."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.estimation import calendar, intervals
from jaxport.estimation.covariances import covariances
from jaxport.estimation.forecasts import DecisionDay, Forecasts
from jaxport.estimation.history import CALENDAR_ROWS, History, Window
from jaxport.estimation.method import METHOD_KEYS, Method, check_count
from jaxport.estimation.trail import NAMED, Trail
from jaxport.model.decisions import FEW_DAYS, periods_a_year
from jaxport.model.market import estimators
from jaxport.model.market.market import Market
from jaxport.model.market.samples import Sample
from jaxport.model.provenance import Provenance
from jaxport.reading.frames import check_returns, impossible_returns, notices_of, some
from jaxport.reading.prices.rows import clean_table, without_blank_rows
from jaxport.reading.spacing import PERIODS, frequency, label


class Replay(NamedTuple):
    """What a walk-forward has, and a plan does not."""

    first_rows: np.ndarray  # of each period
    realised: np.ndarray
    notices: list[str]


class MarketBuilder:
    """A table of returns and the way to estimate from it, both checked."""

    def __init__(
        self, returns: pd.DataFrame, window: int | None, estimator: str, options: Mapping[str, Any]
    ) -> None:
        for key in options.keys() - set(METHOD_KEYS):
            raise InputError(
                f"Unknown keyword {key!r}.{suggestion(key, (*METHOD_KEYS, 'window', 'periods'))}"
            )
        if window is not None:
            check_count("window", window, 2)
        self.window = window
        method = Method(estimator, **options)
        cleaned = clean_table(returns, "returns")
        # The market keeps these rows, so they must not change with the user's table.
        given = pd.DataFrame(cleaned.to_numpy().copy("K"), cleaned.index, cleaned.columns, copy=False)
        given.attrs = cleaned.attrs
        self.table, self.trail = without_blank_rows(given), Trail.of(given)
        self.blank_rows = len(given) - len(self.table)
        check_returns(self.table)
        self.method = replace(method, mean=self.read_mean(method.mean))
        dates = self.table.index[self.table.notna().any(axis=1).argmax() :]
        self.row = frequency(dates)
        if method.rebalance is not None:
            calendar.check_period(method.rebalance, "rebalance", dates)
            if self.row is None:
                raise InputError(
                    "rebalance needs daily, weekly, monthly or quarterly rows, and these are none of them. "
                    "Choose a `period` for the returns."
                )
        per_year = None if method.rebalance in (None, self.row) else PERIODS[str(method.rebalance)].per_year
        self.history = History(self.table, per_year)

    def read_mean(self, given: object) -> str | Forecasts:
        if given is None or isinstance(given, str):
            return Method(mean="sample" if given is None else given).mean
        return Forecasts(given, self.table.columns)

    def with_settings(self, window: int | None, **settings: Any) -> "MarketBuilder":
        """On the same returns. A `mean` is one that `read_mean` gave."""
        other = copy(self)
        other.window, other.method = window, replace(self.method, **settings)
        return other

    @property
    def has_last_prices(self) -> bool:
        """Whether the table still ends where `to_returns` ended it."""
        return self.trail.last_row == label(self.table.index[-1])

    @property
    def last_date(self) -> str | None:
        last_row = self.date_of(len(self.table) - 1)
        return self.trail.last_date if last_row and self.has_last_prices else last_row

    def date_of(self, row: int) -> str | None:
        """The day of the prices that close this row. Row -1 stands for the opening prices."""
        if not isinstance(self.table.index, pd.DatetimeIndex):
            return None
        own = label(self.table.index[max(row, 0)])
        return (
            self.trail.opening_date
            if row < 0 and own == self.trail.first_row
            else self.trail.closes.get(own, own)
        )

    def prices_before(self, row: int) -> dict[str, float]:
        """The prices that this row starts from, if the table still begins where `to_returns` began it."""
        if self.trail.first_row != label(self.table.index[0]):
            return {}
        first, growth = self.trail.first_prices, (1 + self.table.iloc[:row]).prod(min_count=1).dropna()
        return {str(name): first[str(name)] * factor for name, factor in growth.items() if str(name) in first}

    def periods(self) -> tuple[pd.Index, np.ndarray, int, list[str]]:
        """Every finished period's label and first row, the row after the last of them, and notices."""
        dates, rebalance = self.table.index, self.method.rebalance
        if rebalance is None:
            return dates, np.arange(len(dates)), len(dates), []
        if rebalance != self.row:  # the week to Friday 28 February is dated 2 March, but is February's
            dates = self.trail.closing_days(dates)
        ends = calendar.period_ends(dates, rebalance)
        labels = ends.unique()
        labels = labels.union(calendar.missed_periods(labels, rebalance))
        starts = ends.searchsorted(labels)
        if calendar.last_period_is_over(dates[self.history.first_known :], rebalance):
            return labels, starts, len(dates), []
        notice = f"The last {rebalance} is left out: it is unfinished on {label(dates[-1])}."
        return labels[:-1], starts[:-1], starts[-1], [notice]

    def decision_before(self, row: int) -> DecisionDay:
        """When the decision is made that this row is the first to follow."""
        own, day = self.table.index[row - 1], self.date_of(row - 1)
        if day is None:
            return DecisionDay(own if self.table.index.dtype.kind in "iu" else row - 1)
        close, period = pd.Timestamp(day), self.method.rebalance or self.row
        if period in (None, "day"):
            return DecisionDay(close)
        end = calendar.period_ends(pd.DatetimeIndex([close]), period)[0]
        # Between rows that are coarser than days, the market may have moved before the period's end.
        open_days = np.busday_count(*((each + pd.Timedelta(days=1)).date() for each in (close, end)))
        is_shut = self.row == "day" or open_days <= (PERIODS[period].holidays if period == self.row else 0)
        return DecisionDay(close, (own, end) if is_shut else (own,))

    def need_rows(self, rows: int, where: str) -> None:
        # A window that was sized to the table as given, with its blank rows, takes all the rows.
        if rows < 2 or rows + self.blank_rows < (self.window or 2):
            asked = (
                f"window = {self.window} needs that many rows" if self.window else "An estimate needs 2 rows"
            )
            raise InputError(
                f"{asked} of returns, but {where} {rows}. Lower `window`, replay fewer periods, or give more "
                "history."
            )

    def window_before(self, row: int) -> Window:
        return self.history.before(row, self.window, self.method.min_history)

    def unseen_halts(self, starts: np.ndarray, windows: list[Window]) -> list[str]:
        """A notice of the halts that were in force at a decision, but had not yet filled a row."""
        columns = {str(asset): at for at, asset in enumerate(self.table.columns)}
        decisions = {label(self.table.index[row - 1]): at for at, row in enumerate(starts)}
        missed = [
            f"{asset} at {row}"
            for asset, rows in self.trail.stale.items()
            for row in rows
            if asset in columns and row in decisions and windows[decisions[row]].trading[columns[asset]]
        ]
        notice = (
            f"Halted for less than a whole row, so it may be traded at a stale price: {some(missed, NAMED)}. "
            "To freeze it, leave out `period` and set `rebalance` instead; `window` then counts shorter rows."
        )
        return [notice] if missed else []

    def latest_window(self) -> Window:
        """What a plan knows, which may include prices from after the last row of returns."""
        trail = self.trail if self.has_last_prices else Trail()
        reopened = [asset for asset in trail.priced_later if asset not in trail.silent]
        rows, least = len(self.table), self.method.min_history
        return self.history.before(rows, self.window, least, reopened, list(trail.silent))

    def market(
        self,
        windows: list[Window],
        labels: pd.Index,
        stop: int,
        starts: list[Any],
        ends: list[Any],
        last_date: str | None,
        replay: Replay | None = None,
    ) -> Market:
        """The market of these periods, from one window for each or one for all. Rows end at `stop`."""
        method, assets = self.method, self.table.columns

        def by_period(rows: Any) -> pd.DataFrame:
            return pd.DataFrame(np.broadcast_to(rows, (len(labels), len(assets))).copy(), labels, assets)

        first = max(windows[0].first_row, self.history.first_known)
        provenance = self._provenance(first, starts, ends, last_date, replay)
        notices = self._data_notices(first, stop, provenance) + self._scaling_notices(windows)
        notices += replay.notices if replay else []
        last_days = self.trail.silent if replay is None and self.has_last_prices else {}
        notices += self.history.notices(windows, last_days, is_plan=replay is None)
        samples = [window.sample(method) for window in windows]
        tradable = np.array([window.trading | window.halted for window in windows])
        per_year = method.periods_per_year or self._periods_per_year(first, stop)
        if isinstance(method.mean, Forecasts):
            decisions = replay and [self.decision_before(row) for row in replay.first_rows]
            volatility = np.median(np.nanstd(samples[0].returns, axis=0)) * samples[0].rows_per_period ** 0.5
            means, remarks = method.mean.means(decisions, tradable, volatility)
            notices += remarks + method.mean.staleness(starts[: len(windows)], 365 / (per_year or 365))
        else:
            means = np.array([sample.means() for sample in samples])
        mean_error = method.mean_error
        if isinstance(mean_error, str):
            mean_error = tuple(
                map(by_period, np.stack([self._mean_interval(each) for each in samples], axis=1))
            )
        covariance_error, scale = method.covariance_error, method.covariance_scale
        if isinstance(covariance_error, str):
            covariance_error, scale = None, self._scale_interval(windows[0])
            notices.append(
                f"At {100 * method.confidence:g}% confidence, the covariance is {scale[0]:.3g} to "
                f"{scale[1]:.3g} times its estimate."
            )
        risks, cautions = covariances(samples, assets, method)
        market = Market(
            by_period(means),
            risks if len(windows) > 1 else risks[0],
            mean_error,
            covariance_error,
            covariance_scale=scale,
            realised=by_period(replay.realised) if replay else None,
            tradable=None if tradable.all() else by_period(tradable),
            halted=by_period([window.halted for window in windows]),
            periods_per_year=per_year,
            notices=(*notices, *cautions),
            repair=method.repair,
            provenance=provenance,
        )
        if replay and not method.periods_per_year:
            market.periods_per_year = self._by_time_passed(replay.first_rows, stop) or market.periods_per_year
        return market

    def _by_time_passed(self, first_rows: np.ndarray, stop: int) -> float | None:
        """The periods in a year, if they are rows that an exchange's calendar may make more or fewer."""
        if self.date_of(0) is None or self.history.per_year or self.row not in ("day", "week", None):
            return None
        first, dates, few = int(first_rows[0]), self.table.index, pd.Timedelta(days=FEW_DAYS)
        if dates[stop - 1] - dates[first] < few:  # so the last year's calendar stands for these days'
            first = min(first, max(dates.searchsorted(dates[stop - 1] - pd.DateOffset(years=1), "right"), 1))
            if self.row and dates[stop - 1] - dates[first] < few:
                return None
        opening, close = (pd.Timestamp(self.date_of(row - 1)) for row in (first, stop))
        return periods_a_year(stop - first, (close - opening) / pd.Timedelta(days=1))

    def _periods_per_year(self, first: int, stop: int) -> float | None:
        history = self.history
        if history.per_year or self.row != "day":
            return history.per_year or history.rows_per_year
        used = self.table.index[max(min(first, stop - CALENDAR_ROWS), history.first_known) : stop]
        return calendar.rows_per_year(used) or history.rows_per_year

    def _mean_interval(self, sample: Sample) -> np.ndarray:
        """The low and high ends of a period's errors, from the data."""
        method, ends = self.method, np.zeros((2, len(sample.trading)))
        for columns, returns in ((sample.trading, sample.returns), (sample.halted, sample.halted_returns)):
            if returns.size:
                ends[:, columns] = intervals.mean_interval(
                    returns, method.mean_error, method.confidence, method.seed
                )
        return ends * sample.rows_per_period

    def _scale_interval(self, first: Window) -> tuple[float, float]:
        """One interval serves every period, so it may use only what the first decision knew."""
        method, rows = self.method, float(len(first.returns))
        if method.covariance == "ewma":
            rows = 1 / np.square(estimators.ewma_weights(len(first.returns), method.halflife)).sum()
        return intervals.scale_interval(
            first.returns, rows, method.covariance_error, method.confidence, method.seed
        )

    def _provenance(
        self, first: int, starts: list[Any], ends: list[Any], last_date: str | None, replay: Replay | None
    ) -> Provenance:
        prices = self.trail.last_prices if self.has_last_prices else {}
        prices = {name: prices[name] for name in map(str, self.table.columns) if name in prices}
        mean = self.method.mean
        return Provenance(
            method="walk_forward" if replay else "plan",
            estimator=self.method.covariance,
            window=None if self.window is None else int(self.window),
            row=self.row,
            period=self.method.rebalance or self.row,
            files=[str(name) for name in self.table.attrs.get("files", ())],
            first_date=self.date_of(first - 1),
            last_date=last_date,
            starts=starts,
            ends=ends,
            last_prices=prices,
            prices_date=self.last_date if prices else None,
            start_prices=self.prices_before(replay.first_rows[0]) if replay else {},
            mean=mean if isinstance(mean, str) else "forecast",
            mean_files=[] if isinstance(mean, str) else mean.files,
        )

    def _data_notices(self, first: int, stop: int, provenance: Provenance) -> list[str]:
        """What there is to say of the rows that were used."""
        used = self.table.iloc[first:stop]
        since = until = None
        gaps = []
        if provenance.first_date and provenance.last_date:
            since = label(min(used.index[0], pd.Timestamp(provenance.first_date) + pd.Timedelta(days=1)))
            until = max(label(used.index[-1]), provenance.last_date)
            days = np.diff(used.index.to_numpy()) / np.timedelta64(1, "D")
            rows = np.flatnonzero(days > calendar.longest_usual_gap(self.row))
            gaps = [f"{label(used.index[row])} and {label(used.index[row + 1])}" for row in rows]
        notices = self.trail.narrow(notices_of(self.table), used.columns, since, until)
        if gaps:
            effect = (
                "A period without rows earns nothing"
                if self.method.rebalance
                else "Each row counts as one period"
            )
            notices.append(f"There is a gap in the rows between {some(gaps, NAMED // 2)}. {effect}.")
        return notices + impossible_returns(used)

    def _scaling_notices(self, windows: list[Window]) -> list[str]:
        if self.history.per_year is None:
            return []
        least, most = (f"{pick(window.rows_per_period for window in windows):.4g}" for pick in (min, max))
        factor = least if least == most else f"{least} to {most}"
        return [
            f"Means and covariances of the rows are multiplied by {factor} to make a {self.method.rebalance}."
        ]
