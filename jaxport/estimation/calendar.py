"""How many rows make a period, which period each row falls in, and whether the last period is over."""

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.reading.frames import rows_between
from jaxport.reading.spacing import PERIODS, frequency, label

# A last row that follows the one before by less than this share of the usual spacing was cut short.
SHORT_ROW = 0.75
HOLIDAY_DAYS = 7
LONG_GAP_DAYS = 20  # longer than any market's holidays
# Rows in a year, by the days in a market's week. Markets that close at all also close for holidays.
ROWS_A_YEAR = {1: 52, 3: 156, 5: 252, 6: 252 * 6 / 5, 7: 365}
STRETCH_DAYS = 56  # a market's week is read from this many days at a time, since it may change
STRAY_DAYS = 0.15  # the odd Saturday session does not lengthen the week


def check_period(period: object, setting: str, dates: pd.Index) -> None:
    """Refuse an unknown period, or one that these rows cannot be grouped into."""
    if not isinstance(period, str) or period not in PERIODS:
        raise InputError(
            f"{setting} must be one of {', '.join(PERIODS)}, not {period!r}.{suggestion(period, PERIODS)}"
        )
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"{setting} = {period!r} needs rows indexed by date. Add dates, or leave it out.")
    rows = frequency(dates)
    if rows and PERIODS[rows].per_year < PERIODS[period].per_year:
        raise InputError(
            f"{setting} = {period!r} is shorter than the rows, which come once a {rows}. "
            f"Use {rows!r} or longer."
        )


def rows_per_year(dates: pd.Index) -> float | None:
    """For a whole table, for a window of it, or for the rows that one asset has."""
    rows = frequency(dates)
    if rows != "day":
        return PERIODS[rows].per_year if rows else None
    return float(np.interp(_days_a_week(dates), list(ROWS_A_YEAR), list(ROWS_A_YEAR.values())))


def longest_usual_gap(rows: str | None) -> float:
    """Rows that come this often, and lie more days apart than this, have some missing between them."""
    if rows == "week":
        return LONG_GAP_DAYS + 8  # each of the two rows may be dated some days from the closure
    return max(LONG_GAP_DAYS, 1.5 * _days_in(rows)) if rows else np.inf


def missed_periods(dates: pd.DatetimeIndex, period: str | None, blank: pd.Index | None = None) -> pd.Index:
    """A date for each week, month, quarter or year that `dates` skip. Days are not made up.

    A market may shut for a week or two, so such a gap counts only if rows in `blank` stand for it.
    """
    missed: list[pd.Timestamp] = []
    if period is not None and period != "day":
        days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
        for row in np.flatnonzero(days > 1.5 * _days_in(period)):
            before, count = dates[row], round(days[row] / _days_in(period)) - 1
            between = [] if blank is None else blank[(blank > before) & (blank < dates[row + 1])]
            if len(between) == count:
                missed.extend(between)
            elif days[row] > longest_usual_gap(period):
                missed.extend(_later(before, period, step + 1) for step in range(count))
    return pd.DatetimeIndex(missed, name=dates.name).as_unit(dates.unit)


def rows_within(dates: pd.Index, start: object, end: object) -> np.ndarray:
    """The positions of two or more rows of returns. Neither date may lie well outside them all."""
    rows = np.flatnonzero(rows_between(dates, start, end))
    runs = f"the returns run from {label(dates[0])} to {label(dates[-1])}"
    # The first return begins a row before its date, and a holiday may lie at either end.
    step, holiday = (dates[-1] - dates[0]) / max(len(dates) - 1, 1), pd.Timedelta(days=HOLIDAY_DAYS)
    edges = pd.DatetimeIndex([dates[0] - step - holiday, dates[rows[0]], dates[-1] + max(step, holiday)])
    early, _, late = rows_between(edges, start, end)
    for name, when, is_outside in (("start", start, early), ("end", end, late)):
        if when is not None and is_outside:
            raise InputError(
                f"{name} = {when} lies outside the prices: {runs}. Move it, or give more history."
            )
    if len(rows) < 2:
        raise InputError(
            f"An estimate needs 2 rows, but only {label(dates[rows[0]])} is within its dates. Widen them."
        )
    return rows


def period_ends(dates: pd.DatetimeIndex, period: str) -> pd.DatetimeIndex:
    """The last calendar day of the period that each date is in."""
    ends = dates.to_period(PERIODS[period].code).end_time.normalize()
    return ends.as_unit(dates.unit).rename(dates.name)


def last_period_is_over(dates: pd.DatetimeIndex, period: str) -> bool:
    """Whether the rows reach the end of their last period, allowing for weekends and holidays."""
    last, end = dates[-1].normalize(), period_ends(dates[-1:], period)[0]
    rows, day = frequency(dates), pd.Timedelta(days=1)
    week = _open_days(dates[-STRETCH_DAYS:])
    if np.busday_count((last + day).date(), (end + day).date(), week) <= PERIODS[period].holidays:
        return True
    if rows is None or rows == "day":
        return False
    # Weekly and monthly rows may be dated by any day of their week or month.
    following = last + 7 * day if rows == "week" else period_ends(dates[-1:], rows)[0] + day
    return following > end and (last - dates[-2]) / day >= SHORT_ROW * _days_in(rows)


def first_period_is_whole(dates: pd.DatetimeIndex, period: str) -> bool:
    """Whether the rows begin at the start of their first period, allowing for weekends and holidays."""
    first, rows = dates[0], frequency(dates)
    start = first.to_period(PERIODS[period].code).start_time
    if rows in (None, "day"):
        week = _open_days(dates[:STRETCH_DAYS])
        return bool(np.busday_count(start.date(), first.date(), week) <= PERIODS[period].holidays)
    return bool(first.to_period(PERIODS[rows].code).start_time <= start)


def _days_in(period: str) -> float:
    return 365 / PERIODS[period].per_year


def _later(date: pd.Timestamp, period: str, steps: int) -> pd.Timestamp:
    if period == "week":
        return date + pd.Timedelta(weeks=steps)
    months = steps * 12 // PERIODS[period].per_year
    return date + (pd.offsets.MonthEnd(months) if date.is_month_end else pd.DateOffset(months=months))


def _days_a_week(dates: pd.DatetimeIndex) -> float:
    days = dates.to_numpy().astype("M8[D]").astype(np.int64)
    span = days[-1] - days[0] + 1
    if span < 14:  # too short to show a week of its own
        return 7 if np.mean(dates.day_of_week >= 5) > 0.25 else 5
    stretches = max(span // STRETCH_DAYS, 1)
    stretch = np.minimum((days[-1] - days) // STRETCH_DAYS, stretches - 1)
    counts = np.bincount(7 * stretch + days % 7, minlength=7 * stretches).reshape(-1, 7)
    rows, open_days = counts.sum(axis=1), _are_usual(counts).sum(axis=1)
    if span < STRETCH_DAYS or np.average(open_days, weights=rows) > 3 + STRAY_DAYS:
        open_days = np.maximum(open_days, 5)  # fewer is a matter of holidays
    average = len(days) / (rows / open_days).sum()
    return round(average) if abs(average - round(average)) < STRAY_DAYS else average


def _open_days(dates: pd.DatetimeIndex) -> list[bool]:
    """Monday to Sunday, whether the market of these rows is open."""
    if frequency(dates) == "day":
        usual = _are_usual(np.bincount(dates.day_of_week, minlength=7))
        if usual[5:].any():
            return usual.tolist() if usual.sum() >= 5 else [True] * 7
    return [True] * 5 + [False] * 2


def _are_usual(rows_by_weekday: np.ndarray) -> np.ndarray:
    return 2 * rows_by_weekday >= rows_by_weekday.max(axis=-1, keepdims=True)
