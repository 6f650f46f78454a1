"""Which calendar period each row falls in, and whether the last period is over."""

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.reading.spacing import PERIODS, frequency

# A last row that follows the one before by less than this share of the usual spacing was cut short.
SHORT_ROW = 0.75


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
    rows = frequency(dates)
    if rows == "day" and _trades_every_day(dates):
        return 365
    return PERIODS[rows].per_year if rows else None


def period_ends(dates: pd.DatetimeIndex, period: str) -> pd.DatetimeIndex:
    """The last calendar day of the period that each date is in."""
    ends = dates.to_period(PERIODS[period].code).end_time.normalize()
    return ends.as_unit(dates.unit).rename(dates.name)


def last_period_is_over(dates: pd.DatetimeIndex, period: str) -> bool:
    """Whether the rows reach the end of their last period, allowing for weekends and holidays."""
    last, end = dates[-1].normalize(), period_ends(dates[-1:], period)[0]
    rows, day = frequency(dates), pd.Timedelta(days=1)
    week = "1111111" if rows == "day" and _trades_every_day(dates) else "1111100"
    if np.busday_count((last + day).date(), (end + day).date(), week) <= PERIODS[period].holidays:
        return True
    if rows is None or rows == "day":
        return False
    # Weekly and monthly rows may be dated by any day of their week or month.
    following = last + 7 * day if rows == "week" else period_ends(dates[-1:], rows)[0] + day
    return following > end and (last - dates[-2]) / day >= SHORT_ROW * 365 / PERIODS[rows].per_year


def first_period_is_whole(dates: pd.DatetimeIndex, period: str) -> bool:
    """Whether the rows begin at the start of their first period, allowing for weekends and holidays."""
    first, rows = dates[0], frequency(dates)
    start = first.to_period(PERIODS[period].code).start_time
    if rows in (None, "day"):
        return bool(np.busday_count(start.date(), first.date()) <= PERIODS[period].holidays)
    return bool(first.to_period(PERIODS[rows].code).start_time <= start)


def _trades_every_day(dates: pd.DatetimeIndex) -> bool:
    return bool(np.mean(dates.day_of_week >= 5) > 0.25)
