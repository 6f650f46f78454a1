"""When each period is decided, and what a dated input said by then."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.model.provenance import Provenance

_DAY = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")
_PERIOD = re.compile(r"\d{4}(-\d\d|Q\d)|\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")
FINER = 0.75  # values that come within this share of a period of each other are finer than the periods
STALE_DAYS = 7  # a series may end this long before a decision, or a period before it if that is longer
YEAR_DAYS = 365.25
# A count of periods in a year that is this near the usual one is taken as that, as 52.18 weeks are as 52.
NEAR_USUAL = 0.004
USUAL_PER_YEAR = (52.0, 252.0, 365.0)  # floats, as run folders' fingerprints have them
FEW_DAYS = 60  # in fewer, one weekend or holiday counts for too much
MONTH_DAYS = 3  # a month may end on a trading day this many days early or late


class Decisions(NamedTuple):
    """The time of each period's decision. A plan makes them all at once."""

    times: tuple[pd.Timestamp, ...]
    period_days: float
    is_plan: bool = False

    def rows_known(self, names: Sequence[str], setting: str) -> np.ndarray | None:
        """The latest of these dated rows at each decision, or None if they label periods instead."""
        dates = dates_in(names)
        if dates is None:
            return None
        order = dates.argsort()
        dates, times = dates[order], pd.DatetimeIndex(self.times)
        # A decision that has only a date is made at that day's close.
        closes = times.where(times != times.normalize(), times + pd.Timedelta(days=1, seconds=-1))
        is_finer = len(dates) > 1 and _usual_days(dates) < FINER * self.period_days
        if not (is_finer or (self.is_plan and dates[-1] <= closes[0])):
            return None
        slack = pd.Timedelta(days=max(STALE_DAYS, self.period_days, _usual_days(dates)))
        if dates[0] > closes[0] or dates[-1] + slack < times[-1]:
            needed = times[0] if dates[0] > closes[0] else times[-1]
            raise InputError(
                f"{setting} runs from {dates[0].date()} to {dates[-1].date()}, and is read as of each "
                f"decision, but there is one on {needed.date()}. Extend it to that day, or give one value "
                "for each period."
            )
        return order[dates.searchsorted(closes, "right") - 1]


def decisions_of(
    period_names: Sequence[str] | None, periods_per_year: float | None, provenance: Provenance | None
) -> Decisions | None:
    """From the recorded starts, or else from periods that are labelled by their ends."""
    ends = None if period_names is None else dates_in(period_names, periods=True)
    days = 365 / periods_per_year if periods_per_year else None
    if ends is not None and len(ends) > 1:
        days = _usual_days(ends)
    if provenance is not None and provenance.starts and provenance.starts[0]:
        starts = [start or provenance.starts[0] for start in provenance.starts]
        return Decisions(tuple(map(pd.Timestamp, starts)), days or 0.0, provenance.method == "plan")
    if ends is None or not days:
        return None
    months = round(days * 12 / 365)
    is_monthly = months > 0 and ends.is_month_end.all()
    first = ends[0] - (pd.offsets.MonthEnd(months) if is_monthly else pd.Timedelta(days=days).round("s"))
    return Decisions((first, *ends[:-1]), days)


def periods_a_year(count: int, days: float) -> float:
    """From the time that `count` periods took."""
    measured = float(count * YEAR_DAYS / days)
    return next((usual for usual in USUAL_PER_YEAR if abs(measured / usual - 1) < NEAR_USUAL), measured)


def periods_a_year_of(period_names: Sequence[str] | None) -> float | None:
    """From periods that are labelled by date, oldest first."""
    ends = None if period_names is None else dates_in(period_names, periods=True)
    if ends is None or len(ends) < 2 or not ends.is_monotonic_increasing or ends[0] == ends[-1]:
        return None
    count, days = len(ends) - 1, (ends[-1] - ends[0]) / pd.Timedelta(days=1)
    months = round(_usual_days(ends) * 12 / YEAR_DAYS)
    if months and abs(days - count * months * YEAR_DAYS / 12) <= 2 * MONTH_DAYS:
        return 12 / months
    if days < FEW_DAYS and _usual_days(ends) >= 1 and (np.busday_count(*ends[[0, -1]].date) == count):
        return 252.0
    return periods_a_year(count, days)


def dates_in(names: Sequence[str], *, periods: bool = False) -> pd.DatetimeIndex | None:
    try:
        if all(map(_DAY.fullmatch, names)):
            return pd.to_datetime(list(names), format="ISO8601")
        if periods and all(map(_PERIOD.fullmatch, names)):
            return pd.DatetimeIndex([pd.Period(name[-10:]).end_time for name in names]).normalize()
    except ValueError:  # shaped like dates, but none
        pass
    return None


def _usual_days(dates: pd.DatetimeIndex) -> float:
    return float(np.median(np.diff(dates.to_numpy()) / np.timedelta64(1, "D"))) if len(dates) > 1 else 0.0
