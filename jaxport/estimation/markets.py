"""From a table of returns to a Market: one estimate for the future, or a replay of the past."""

import warnings
from collections.abc import Mapping
from datetime import date
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxport.aliases import EstimateKeywords, Estimator
from jaxport.errors import InputError, suggestion
from jaxport.estimation import calendar, estimators, intervals
from jaxport.estimation.covariances import SingularCovarianceWarning, covariances, estimable
from jaxport.estimation.history import CALENDAR_ROWS, History, Window
from jaxport.estimation.method import METHOD_KEYS, Method, check_count
from jaxport.estimation.trail import NAMED, Trail
from jaxport.model.market.market import Market
from jaxport.model.provenance import Provenance
from jaxport.reading.frames import check_returns, impossible_returns, notices_of, rows_between, some
from jaxport.reading.prices.rows import clean_table, without_blank_rows
from jaxport.reading.spacing import PERIODS, frequency, label

__all__ = ["METHOD_KEYS", "Method", "SingularCovarianceWarning", "check_count", "estimate", "walk_forward"]


def estimate(
    returns: pd.DataFrame,
    periods: int = 1,
    window: int | None = None,
    covariance: Estimator = "ledoit_wolf",
    **options: Unpack[EstimateKeywords],
) -> Market:
    """Plan the future: one estimate from the last `window` rows (None: all), for each of `periods`.

    Args:
        returns: Simple returns as fractions, dates by assets, with NaN where unknown.
        covariance: "ledoit_wolf", "shrunk_correlation", "sample", "ewma" (with `halflife`, in rows) or
            "factor" (with `factors`).
        mean_error, covariance_error: As for `Market`, per period. Or "standard_error" or "bootstrap",
            to take them from the data at `confidence` (0.95), resampling with `seed` (0).
        covariance_scale, repair: As for `Market`.
        rebalance: The length of a period, such as "month", where it is longer than a row.
        min_history: The returns that an asset needs within the window before it can be held.
        periods_per_year: For rates and figures per year, where the dates do not show it.
    """
    if "start" in options:
        raise InputError("start is the first date of a walk-forward, and a plan has none. Remove it.")
    check_count("periods", periods, 1)
    estimation = _Estimation(returns, window, covariance, options)
    rows = len(estimation.table)
    estimation.need_rows(rows, "there are")
    latest = estimation.latest_window()
    unknown = [None] * periods
    dates = [estimation.last_date, *unknown[1:]], unknown, estimation.last_date
    market = estimation.market([latest], pd.RangeIndex(periods), rows, *dates)
    if market.halted is not None:
        with warnings.catch_warnings(action="ignore", category=SingularCovarianceWarning):  # given just now
            market.without_halts = estimation.market(
                [latest.without_halts()], pd.RangeIndex(periods), rows, *dates
            )
        market.without_halts.notices = market.notices
    return market


def walk_forward(
    returns: pd.DataFrame,
    periods: int | None = None,
    window: int | None = None,
    covariance: Estimator = "ledoit_wolf",
    *,
    start: str | date | None = None,
    **options: Unpack[EstimateKeywords],
) -> Market:
    """Replay the last `periods` rows, each estimated only from the `window` rows before it (None: all).

    Give `start` instead of `periods` to replay every period that ends on or after that date. Those rows
    are kept as the realised returns. With `rebalance`, the periods are finished calendar periods, and
    their rows are compounded. The other keywords are those of `estimate`.
    """
    if (periods is None) == (start is None):
        raise InputError(
            "A walk-forward needs `periods`, the number of last periods to replay, or `start`, the date to "
            "replay from. Give one of the two."
        )
    estimation = _Estimation(returns, window, covariance, options)
    labels, starts, stop = estimation.periods()
    if periods is None:
        if not isinstance(labels, pd.DatetimeIndex) or labels.empty:
            raise InputError("start needs rows indexed by date, and a finished period. Give `periods`.")
        periods = int(rows_between(labels, start, None).sum())
    check_count("periods", periods, 1)
    where = f"the last {periods} periods" if start is None else f"start = {start}"
    estimation.need_rows(starts[-periods] if periods <= len(starts) else 0, f"before {where} there are")
    starts, stops = starts[-periods:], np.append(starts[1:], stop)[-periods:]
    windows = [estimation.window_before(row) for row in starts]
    realised, notices = estimation.history.realised(starts, stop, windows)
    estimation.notices += notices + estimation.unseen_halts(starts, windows)

    def end_of(period: int) -> str | None:
        first, after = (starts[period], stops[period]) if period >= 0 else (0, starts[0])
        return estimation.date_of(after - 1) if after > first else label(labels[period - periods])

    ends = [end_of(period) for period in range(-1, periods)]
    estimation.start_prices = estimation.prices_before(starts[0])
    return estimation.market(windows, labels[-periods:], stop, ends[:-1], ends[1:], ends[-1], realised)


class _Estimation:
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
        self.method = method = Method(estimator, **options)
        given = clean_table(returns, "returns")
        self.table, self.trail = without_blank_rows(given), Trail.of(given)
        self.blank_rows = len(given) - len(self.table)
        check_returns(self.table)
        self.notices: list[str] = []
        self.start_prices: dict[str, float] = {}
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

    def periods(self) -> tuple[pd.Index, np.ndarray, int]:
        """Every finished period's label and first row, and the row after the last of them."""
        dates, rebalance = self.table.index, self.method.rebalance
        if rebalance is None:
            return dates, np.arange(len(dates)), len(dates)
        ends = calendar.period_ends(dates, rebalance)
        labels = ends.unique()
        labels = labels.union(calendar.missed_periods(labels, rebalance))
        starts = ends.searchsorted(labels)
        if calendar.last_period_is_over(dates[self.history.first_known :], rebalance):
            return labels, starts, len(dates)
        self.notices.append(f"The last {rebalance} is left out: it is unfinished on {label(dates[-1])}.")
        return labels[:-1], starts[:-1], starts[-1]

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
        realised: np.ndarray | None = None,
    ) -> Market:
        """The market of these periods, from one window for each or one for all. Rows end at `stop`."""
        method, assets = self.method, self.table.columns

        def by_period(rows: Any) -> pd.DataFrame:
            return pd.DataFrame(np.broadcast_to(rows, (len(labels), len(assets))).copy(), labels, assets)

        first = max(windows[0].first_row, self.history.first_known)
        provenance = self._provenance(first, starts, ends, last_date, is_plan=realised is None)
        notices = self._data_notices(first, stop, provenance) + self._scaling_notices(windows) + self.notices
        last_days = self.trail.silent if realised is None and self.has_last_prices else {}
        notices += self.history.notices(windows, last_days, is_plan=realised is None)
        means = np.array([self._means(window) for window in windows]).swapaxes(0, 1)
        mean_error = tuple(map(by_period, means[1:])) if len(means) > 1 else method.mean_error
        covariance_error, scale = method.covariance_error, method.covariance_scale
        if isinstance(covariance_error, str):
            covariance_error, scale = None, self._scale_interval(windows[0])
            notices.append(
                f"At {100 * method.confidence:g}% confidence, the covariance is {scale[0]:.3g} to "
                f"{scale[1]:.3g} times its estimate."
            )
        risks, cautions = covariances(windows, assets, method)
        tradable = np.array([window.trading | window.halted for window in windows])
        return Market(
            by_period(means[0]),
            risks if len(windows) > 1 else risks[0],
            mean_error,
            covariance_error,
            covariance_scale=scale,
            realised=None if realised is None else by_period(realised),
            tradable=None if tradable.all() else by_period(tradable),
            halted=by_period([window.halted for window in windows]),
            periods_per_year=method.periods_per_year or self._periods_per_year(first, stop),
            notices=(*notices, *cautions),
            repair=method.repair,
            provenance=provenance,
        )

    def _periods_per_year(self, first: int, stop: int) -> float | None:
        history = self.history
        if history.per_year or self.row != "day":
            return history.per_year or history.rows_per_year
        used = self.table.index[max(min(first, stop - CALENDAR_ROWS), history.first_known) : stop]
        return calendar.rows_per_year(used) or history.rows_per_year

    def _means(self, window: Window) -> np.ndarray:
        """A period's means, followed by the low and high ends of their errors if those come from the data."""
        method, error = self.method, self.method.mean_error
        means = np.zeros((3 if isinstance(error, str) else 1, len(window.trading)))
        for columns, returns in ((window.trading, window.returns), estimable(window)):
            if returns.size:
                means[0, columns] = np.nanmean(returns, axis=0)
                if isinstance(error, str):
                    means[1:, columns] = intervals.mean_interval(
                        returns, error, method.confidence, method.seed
                    )
        return means * window.rows_per_period

    def _scale_interval(self, first: Window) -> tuple[float, float]:
        """One interval serves every period, so it may use only what the first decision knew."""
        method, rows = self.method, float(len(first.returns))
        if method.covariance == "ewma":
            rows = 1 / np.square(estimators.ewma_weights(len(first.returns), method.halflife)).sum()
        return intervals.scale_interval(
            first.returns, rows, method.covariance_error, method.confidence, method.seed
        )

    def _provenance(
        self, first: int, starts: list[Any], ends: list[Any], last_date: str | None, *, is_plan: bool
    ) -> Provenance:
        prices = self.trail.last_prices if self.has_last_prices else {}
        prices = {name: prices[name] for name in map(str, self.table.columns) if name in prices}
        return Provenance(
            method="plan" if is_plan else "walk_forward",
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
            start_prices=self.start_prices,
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
