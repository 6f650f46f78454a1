"""From prices to simple returns, with the rules for suspensions, listings and an unfinished period."""

import json
from datetime import date

import numpy as np
import pandas as pd

from jaxport.aliases import (
    CalendarPeriod,
)
from jaxport.errors import InputError
from jaxport.estimation.calendar import check_period, first_period_is_whole, last_period_is_over, period_ends
from jaxport.reading.frames import check_prices, first_entry, notices_of, numeric_table, rows_between, some
from jaxport.reading.spacing import PERIODS, frequency, label

# Longer than any market's holidays. Where rows have no dates, each counts as a day.
LONG_GAP_DAYS = 20
LEAP = 8  # a price that is multiplied or divided by more than this in one period is doubtful
PATCHY_SHARE = 0.25  # as when weekly and daily files are joined, or weekday and weekend markets


def to_returns(
    prices: pd.DataFrame,
    period: CalendarPeriod | None = None,
    *,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """Simple returns between the last prices of successive periods, dated by each period's last day.

    `period` is "day", "week", "month", "quarter" or "year"; None takes the rows as they are. Only
    periods that close from `start` to `end` are used, and the first of them gives the opening prices.

    A suspended asset carries its last price. Before its first price and after its last, its returns are
    missing. An unfinished last period is left out. `attrs["notices"]` says where these rules applied.
    """
    table = check_prices(numeric_table(prices, "prices"))
    notices = notices_of(prices) if isinstance(prices, pd.DataFrame) else []
    quoted = np.flatnonzero(table.notna().any(axis=1))
    if not len(quoted):
        raise InputError("All the prices are missing.")
    table = table.iloc[quoted[0] : quoted[-1] + 1]
    whole = table.index
    wanted = rows_between(whole, None, end)
    trades_again = table[~wanted].notna().any().to_numpy()
    table = table[wanted]
    closes, unfinished = table, False
    if period is not None:
        check_period(period, "period", whole)
        ends = period_ends(table.index, period)
        closes = table.groupby(ends).last()
        if period not in ("day", "week"):
            # A market may shut for a week, but a month without any row is a suspension of every asset.
            closes = closes.asfreq(PERIODS[period].code + "E")
        following = whole[len(table) : len(table) + 1]
        cut_at_its_end = len(following) and period_ends(following, period)[0] > ends[-1]
        unfinished = not cut_at_its_end and not last_period_is_over(table.index, period)
    listed = closes.bfill().notna().to_numpy() | trades_again
    if unfinished:
        notices.append(f"The last {period} is left out: it is unfinished on {label(table.index[-1])}.")
        closes = closes.iloc[:-1]
    if len(closes) < 2 or (kept := rows_between(closes.index, start, None)).sum() < 2:
        raise InputError(
            f"A return needs the closing prices of two {period or 'row'}s, and there are fewer. "
            "Give more history or a shorter period."
        )

    levels = closes.ffill().where(listed[: len(closes)]).to_numpy()[kept]
    returns = pd.DataFrame(levels[1:] / levels[:-1] - 1, closes.index[kept][1:], closes.columns)

    idle = closes.isna().to_numpy()[kept][1:] & returns.notna().to_numpy()
    if gaps := long_gaps(table, since=None if start is None else closes.index[kept][0]):
        notices.append(f"Suspended, and carried at the last price: {some(gaps)}.")
    if (patchy := idle.sum(axis=0) > PATCHY_SHARE * returns.count().to_numpy()).any():
        notices.append(
            f"Carried at the last price in over {PATCHY_SHARE:.0%} of rows, which understates correlations "
            f"(a longer `period` helps): {some(returns.columns[patchy])}."
        )
    growth = 1 + returns.to_numpy()
    if (leaps := (growth > LEAP) | (growth < 1 / LEAP)).any():
        names = [first_entry(returns.iloc[:, [i]], leaps[:, [i]]) for i in np.flatnonzero(leaps.any(axis=0))]
        notices.append(f"Check these returns for a split or a change of units in the prices: {some(names)}.")
    if (ended := ~listed[len(closes) - 1] & table.notna().any().to_numpy()).any():
        lasts = [f"{name} on {label(own.last_valid_index())}" for name, own in table.loc[:, ended].items()]
        notices.append(f"Last priced before the data ends, so later returns are missing: {some(lasts)}.")
    returns.attrs["notices"] = notices
    if idle.any():
        # One string, because pandas copies attrs deeply at every step and stores them in Parquet as JSON.
        rows = returns.index.astype(str).to_numpy()
        returns.attrs["carried"] = json.dumps(
            {str(returns.columns[i]): rows[idle[:, i]].tolist() for i in np.flatnonzero(idle.any(axis=0))}
        )
    return returns


def compound(returns: pd.DataFrame, period: str) -> pd.DataFrame:
    """Returns over longer periods. A period in which an asset is not yet listed throughout is missing."""
    check_period(period, "period", returns.index)
    dates, notices = returns.index, notices_of(returns)
    if frequency(dates) == period:
        return returns
    ends = period_ends(dates, period)
    unlisted = returns.ffill().isna().groupby(ends).any()
    longer = ((1 + returns).groupby(ends).prod(min_count=1) - 1).mask(unlisted)
    if not first_period_is_whole(dates, period):
        notices.append(f"The first {period} is left out: the returns begin within it, on {label(dates[0])}.")
        longer = longer.iloc[1:]
    if not last_period_is_over(dates, period):
        notices.append(f"The last {period} is left out: it is unfinished on {label(dates[-1])}.")
        longer = longer.iloc[:-1]
    longer.attrs["notices"] = notices
    return longer


def carried_rows(returns: pd.DataFrame, attrs: dict) -> np.ndarray:
    """Marks the zero returns that `to_returns` got by carrying a price rather than from a new one."""
    marks = np.zeros(returns.shape, bool)
    if carried := json.loads(attrs.get("carried", "{}")):
        rows = returns.index.astype(str)
        for column, asset in enumerate(returns.columns):
            if str(asset) in carried:
                marks[:, column] = rows.isin(carried[str(asset)])
    return marks & (returns.to_numpy() == 0)


def long_gaps(table: pd.DataFrame, since: object = None) -> list[str]:
    """Each asset's longest run of missing rows between two values, where it is long. Longest first."""
    present = table.notna().to_numpy()
    dated = isinstance(table.index, pd.DatetimeIndex)
    days = (table.index - table.index[0]).days.to_numpy() if dated else np.arange(len(table))
    first = 0 if since is None else table.index.searchsorted(since)
    found = []
    for column in np.flatnonzero(~present.all(axis=0)):
        rows = np.flatnonzero(present[:, column])
        lengths = np.diff(days[rows]) * (np.diff(rows) > 1) * (rows[1:] > first)
        if count := int((lengths > LONG_GAP_DAYS).sum()):
            before, after = table.index[rows[lengths.argmax() :][:2]]
            others = f" (the longest of {count})" if count > 1 else ""
            found.append(
                (lengths.max(), f"{table.columns[column]} {label(before)} to {label(after)}{others}")
            )
    return [text for _, text in sorted(found, key=lambda gap: -gap[0])]
