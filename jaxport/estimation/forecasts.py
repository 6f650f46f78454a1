"""The user's own forecasts, checked, and the row of them that each decision knew."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.estimation.trail import NAMED
from jaxport.model.labels import read
from jaxport.model.market.estimators import MEANS
from jaxport.reading.frames import IMPOSSIBLE_SHARE, first_entry, notices_of, some
from jaxport.reading.prices.rows import clean_table
from jaxport.reading.spacing import label

# A typical forecast is no return if it is this many of a period's standard deviations, within these ends.
# Ranks from 0 to 1 have a median of 0.5, and z-scores a median size of 0.67.
TOO_MANY_DEVIATIONS = 4
TOO_LARGE = (0.1, 0.45)
# A row is old after this many periods, or this many of the forecasts' own steps if that is longer.
STALE = 2.5
STALE_DAYS = 10  # but not over a long holiday


class DecisionDay(NamedTuple):
    """When a decision is made: on `day`, or on that row if there are no dates."""

    day: pd.Timestamp | int
    # Later days that stand for the same close, as Sunday 31 March does for the 29th.
    aliases: tuple[pd.Timestamp, ...] = ()


class Forecasts:
    """A table of forecasts over the market's assets, oldest first. Undated ones have a single row."""

    def __init__(self, given: object, assets: pd.Index) -> None:
        self.is_dated = isinstance(given, pd.DataFrame)
        table = clean_table(given, "forecasts") if self.is_dated else _one_row(given)
        names, wanted = table.columns.astype(str), assets.astype(str)
        if names.has_duplicates:
            raise InputError(f"mean repeats {some(names[names.duplicated()])}. Give each ticker once.")
        if not names.isin(wanted).any():
            raise InputError(
                f"The forecasts have no ticker in common with the prices. They have {some(names, NAMED)}, "
                f"and the prices have {some(wanted, NAMED)}. Give a forecast for each ticker, spelt as in "
                "the prices, with any dates down the rows."
            )
        self.notices = [f"Forecasts: {notice}" for notice in notices_of(table)]
        if len(unknown := names[~names.isin(wanted)]):
            self.notices.append(
                f"These have forecasts but no prices, and are left out: {some(unknown, NAMED)}."
            )
        self.files = [str(name) for name in table.attrs.get("files", ())]
        self.table = table.set_axis(names, axis=1).reindex(columns=wanted).dropna(how="all").copy()
        if self.table.empty:
            raise InputError("All the forecasts for these tickers are missing. Check how they were made.")

    def means(
        self, decisions: list[DecisionDay] | None, tradable: np.ndarray, volatility: float
    ) -> tuple[np.ndarray, list[str]]:
        """A row for each decision, and notices. A plan has None. `volatility` is typical of one period."""
        is_replayed = decisions is not None and self.is_dated
        rows = (
            self._rows_known(decisions or []) if is_replayed else np.full(len(tradable), len(self.table) - 1)
        )
        notices = self.notices + self._check_size(self.table.iloc[np.unique(rows)], volatility)
        means = self.table.to_numpy()[rows]
        if (missing := (np.isnan(means) & tradable).any(axis=0)).any():
            notices.append(
                "A missing forecast is no view, and gets the average of its row: "
                f"{some(self.table.columns[missing], NAMED)}."
            )
        return np.where(np.isnan(means), np.nanmean(means, axis=1, keepdims=True), means), notices

    def _rows_known(self, decisions: list[DecisionDay]) -> np.ndarray:
        dates, first = self.table.index, decisions[0].day
        if isinstance(first, pd.Timestamp) != isinstance(dates, pd.DatetimeIndex) or not (
            isinstance(first, pd.Timestamp) or (dates.dtype.kind in "iu" and dates.is_monotonic_increasing)
        ):
            raise InputError(
                "A backtest needs both the forecasts and the returns indexed by date. Date each row of "
                "forecasts by the day on which it was known. For the same ones throughout, give a Series."
            )
        rows = np.array([self._row_known(decision) for decision in decisions])
        if rows[0] < 0:
            raise InputError(
                f"The forecasts begin on {label(dates[0])}, after the first decision on {label(first)}. "
                "Start the backtest later, or extend them. A row is dated by the day on which it was known, "
                "and not by the period that it forecasts."
            )
        return rows

    def _row_known(self, decision: DecisionDay) -> int:
        dates, day = self.table.index, decision.day
        if not isinstance(day, pd.Timestamp) or day != day.normalize():
            return int(dates.searchsorted(day, "right")) - 1
        row = int(dates.searchsorted(day + pd.Timedelta(days=1))) - 1  # the decision is made at the close
        if row < 0 or dates[row] < day:
            return next((dates.get_loc(alias) for alias in decision.aliases if alias in dates), row)
        return row

    def staleness(self, days: list[str | None], period_days: float) -> list[str]:
        """A notice of the first decision whose latest row is old."""
        dates = self.table.index
        if not isinstance(dates, pd.DatetimeIndex) or None in days:
            return []
        times, one_day = pd.DatetimeIndex(days), pd.Timedelta(days=1)
        step = np.median((dates[1:] - dates[:-1]) / one_day) if len(dates) > 1 else 0
        known = dates[np.maximum(dates.searchsorted(times + one_day) - 1, 0)]
        old = np.flatnonzero((times - known) / one_day > max(STALE * max(step, period_days), STALE_DAYS))
        return [
            f"The decision on {label(times[at])} uses the forecasts of {label(known[at])}, as none is newer."
            for at in old[:1]
        ]

    def _check_size(self, used: pd.DataFrame, volatility: float) -> list[str]:
        values = used.to_numpy()
        sizes = np.abs(values[np.nan_to_num(values) != 0])
        typical = float(np.median(sizes)) if sizes.size else 0.0
        is_impossible = (values < -1).sum() > IMPOSSIBLE_SHARE * sizes.size
        if is_impossible or typical > np.clip(TOO_MANY_DEVIATIONS * volatility, *TOO_LARGE):
            example = first_entry(used, values < -1 if is_impossible else np.abs(values) >= typical)
            raise InputError(
                f"Forecasts such as {example.removesuffix(' at row 0')} look like scores or percentages, "
                "but each must be one period's return as a fraction: 1.5% is 0.015. Divide percentages by "
                "100. Multiply scores by the return that one unit of them is worth, such as 0.002."
            )
        if typical <= volatility:
            return []
        return [
            f"A typical forecast is {typical:.1%} a period, more than a typical standard deviation of "
            f"{volatility:.1%}. Check that each is one period's return, and not a year's or a percentage."
        ]


def _one_row(given: object) -> pd.DataFrame:
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(
            f"mean must be {', '.join(map(repr, MEANS))}, a DataFrame of dates by tickers, or a Series or "
            f"mapping by ticker, not a {type(given).__name__}."
        )
    row = read(given, "mean")
    if row.values.ndim != 1:
        raise InputError(
            "mean has several values for a ticker. Give them as a DataFrame of dates by tickers."
        )
    row.refuse(np.isinf(row.values), "Give a finite number, or NaN for no view.")
    table = pd.DataFrame(row.values[None], columns=list(row.axes[0] or ()))
    table.attrs = dict(getattr(given, "attrs", {}))
    return table
