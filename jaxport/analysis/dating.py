"""When each period starts and ends. A period's trades are made on the day that it starts."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.model.decisions import dates_in, decisions_of

MONTHS = {"month": 1, "quarter": 3, "year": 12}
UNIT = "M8[us]"


class PeriodDates(NamedTuple):
    """A date for each period, or NaT. The fields are named as the tables' columns are."""

    start: pd.DatetimeIndex
    end: pd.DatetimeIndex

    @property
    def known(self) -> bool:
        return bool(self.start.notna().any() or self.end.notna().any())


def period_dates(
    labels: Sequence[str], periods_per_year: float | None, provenance: Mapping[str, Any] | None
) -> PeriodDates:
    """From the market's record, or else from labels that are dates: those are the periods' ends."""
    count, recorded = len(labels), provenance or {}
    edges: list[Any] = [None] * (count + 1)
    if len(recorded.get("starts", ())) == count and recorded["starts"][0]:
        edges = [recorded["starts"][0], *recorded["ends"]]
        if recorded["method"] == "plan":
            with suppress(OverflowError, ValueError):  # past the last date that there can be
                edges = _ahead(pd.Timestamp(edges[0]), recorded["period"], periods_per_year, count)
    elif (ends := dates_in(labels, periods=True)) is not None:
        decisions = decisions_of(labels, periods_per_year, None)
        edges = [decisions and decisions.times[0], *ends]
    dates = pd.DatetimeIndex(np.array([pd.Timestamp(edge).to_datetime64() for edge in edges], UNIT))
    return PeriodDates(dates[:-1], dates[1:])


def _ahead(first: pd.Timestamp, period: str | None, per_year: float | None, count: int) -> list[Any]:
    """A plan's periods lie in the future, so they are counted off on the calendar, with no holidays."""
    if period in MONTHS:
        step = pd.offsets.MonthEnd if first.is_month_end else lambda months: pd.DateOffset(months=months)
        return [first + step(MONTHS[period] * at) for at in range(count + 1)]
    if period == "day" and (per_year or 0) < 300:
        return [first, *pd.bdate_range(first + pd.Timedelta(days=1), periods=count)]
    if period in ("day", "week"):
        return list(pd.date_range(first, periods=count + 1, freq="D" if period == "day" else "7D"))
    return [first, *[None] * count]


def dated(table: pd.DataFrame, dates: PeriodDates) -> pd.DataFrame:
    """The table with `start` and `end` for its `period`. With no dates at all, it stays as it is."""
    if "start" in table or not dates.known:
        return table
    period, table = table["period"].to_numpy(), table.copy(deep=False)
    for name, days in dates._asdict().items():
        # Periods count from 1. Indexing makes no copy of them, which `take` would.
        if period.dtype == np.int32:  # a table that is held compactly, for its size
            codes, distinct = days.factorize(sort=True)
            codes = np.append(-1, codes).astype(np.min_scalar_type(-len(distinct) - 1))
            table[name] = pd.Categorical.from_codes(codes[period], distinct, ordered=True)
        else:
            table[name] = np.append(np.array("NaT", UNIT), days.to_numpy())[period]
    return table


def day(date: pd.Timestamp) -> str:
    """Like 2021-03-31, with the time if it has one; empty if it is unknown."""
    return "" if pd.isna(date) else str(date).removesuffix(" 00:00:00")
