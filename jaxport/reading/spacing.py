"""How often a table's rows come, and what to call one."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Period(NamedTuple):
    code: str  # pandas' name for it
    per_year: int
    spacing: tuple[float, float]  # days between rows that come this often
    holidays: int  # weekdays at its end on which a market may be shut


PERIODS = {
    "day": Period("D", 252, (0.9, 4), 0),
    "week": Period("W", 52, (5, 9), 0),
    "month": Period("M", 12, (26, 35), 1),
    "quarter": Period("Q", 4, (85, 97), 3),
    "year": Period("Y", 1, (355, 375), 3),
}


def frequency(dates: pd.Index) -> str | None:
    """The period that usually lies between rows, if it is one of PERIODS."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return None
    days = np.median(np.diff(dates.to_numpy()) / np.timedelta64(1, "D"))
    return next((name for name, p in PERIODS.items() if p.spacing[0] <= days <= p.spacing[1]), None)


def label(row: object) -> str:
    """A row's date, or its number, for a message."""
    if isinstance(row, pd.Timestamp):
        return str(row.date() if row == row.normalize() else row)
    return f"row {row}"
