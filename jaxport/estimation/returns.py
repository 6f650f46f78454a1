"""From prices to simple returns, with the rules for suspensions, listings and an unfinished period."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pandas as pd

from jaxport.aliases import CalendarPeriod
from jaxport.errors import InputError
from jaxport.estimation import calendar
from jaxport.estimation.calendar import check_period, first_period_is_whole, last_period_is_over, period_ends
from jaxport.estimation.history import CALENDAR_ROWS, STALE_ROWS
from jaxport.estimation.trail import PATCHY_SHARE, Remark, Trail, notices_from, texts_by_asset
from jaxport.reading.frames import check_prices, notices_of, rows_between, unchanged_runs
from jaxport.reading.prices.rows import clean_table, without_blank_rows
from jaxport.reading.spacing import frequency, label

LEAP = 8  # a price that is multiplied or divided by more than this in one period is doubtful
FEW_ROWS = 4  # fewer priced rows than this say less about their spacing than the blank ones among them do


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
    given = clean_table(prices, "prices")
    notices = notices_of(given)
    whole = _price_rows(_by_day(check_prices(given), period, notices))
    if not given.attrs.get("files"):  # read_prices has judged its own, with their volumes
        notices += unchanged_runs(whole)
    wanted = rows_between(whole.index, None, end)
    trades_again = whole[~wanted].notna().any().to_numpy()
    table = closes = whole[wanted]
    unfinished = False
    if period is not None:
        check_period(period, "period", whole.index)
        ends = period_ends(table.index, period)
        closes = _with_missed_periods(table.groupby(ends).last(), period)
        following = whole.index[len(table) : len(table) + 1]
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

    levels, dates = closes.ffill().where(listed[: len(closes)]).to_numpy()[kept], closes.index[kept]
    with np.errstate(over="ignore"):  # an estimate refuses such a return by name
        returns = pd.DataFrame(levels[1:] / levels[:-1] - 1, dates[1:], closes.columns)
    carried = closes.isna().to_numpy()[kept][1:] & returns.notna().to_numpy()
    remarks = [
        *_suspensions(table, since=None if start is None else dates[0]),
        *_doubts(returns, carried),
        *_endings(table, ~listed[len(closes) - 1]),
    ]
    returns.attrs.update(notices=notices + notices_from(remarks), files=given.attrs.get("files", []))
    priced_later = unfinished and table[table.index.normalize() > dates[-1]].notna().any().to_numpy()
    days = _closing_days(table.index, period)
    Trail(
        remarks,
        closes=days,
        first_row=label(dates[1]),
        opening_date=days.get(label(dates[0]), label(dates[0])),
        first_prices=_by_asset(pd.DataFrame(levels, columns=closes.columns).bfill().iloc[0]),
        last_row=label(dates[-1]),
        last_date=label(table.index[-1]),
        last_prices=_by_asset(table.ffill().iloc[-1]),
        priced_later=[str(asset) for asset in table.columns[carried[-1] & priced_later]],
        silent=_silent(table),
        stale=_stale_closes(whole, period, closes),
    ).attach(returns, carried)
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
    longer.attrs = {"notices": notices, "files": returns.attrs.get("files", [])}
    if period == "week":  # its last day may fall in the next month
        Trail(closes=_closing_days(dates, period)).attach(longer, np.zeros(0, bool))
    return longer


def long_gaps(prices: pd.DataFrame) -> list[str]:
    """Each asset's longest gap between two prices, where it is long. Longest first."""
    return texts_by_asset(_suspensions(without_blank_rows(prices), None))


def _by_day(prices: pd.DataFrame, period: str | None, notices: list[str]) -> pd.DataFrame:
    """With a period, only each day's latest prices count, as in a file."""
    if not isinstance(prices.index, pd.DatetimeIndex) or (days := prices.index.normalize()).is_unique:
        return prices
    if period is None:
        notices.append('A day has several rows, and each gives a return. For one a day, set period to "day".')
        return prices
    return prices.groupby(days).last()


def _price_rows(prices: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a price, and an empty one for each period between them that has none."""
    quoted = np.flatnonzero(prices.notna().any(axis=1))
    if not len(quoted):
        raise InputError("All the prices are missing.")
    prices = prices.iloc[quoted[0] : quoted[-1] + 1]
    prices.attrs = {}  # pandas would copy them at every step
    priced = without_blank_rows(prices)
    rows = frequency(priced.index if len(priced) >= FEW_ROWS else prices.index) or frequency(prices.index)
    return _with_missed_periods(priced, rows, prices.index.difference(priced.index)) if rows else priced


def _with_missed_periods(prices: pd.DataFrame, period: str, blank: pd.Index | None = None) -> pd.DataFrame:
    missed = calendar.missed_periods(prices.index, period, blank)
    return prices.reindex(prices.index.union(missed)) if len(missed) else prices


def _closing_days(dates: pd.Index, period: str | None) -> dict[str, str]:
    """The last row of each period that closes before its last calendar day."""
    if period is None:
        return {}
    ends = period_ends(dates, period)
    if frequency(dates) == period:  # such a row may be dated by its period's first day
        if period != "week":
            return {}
        if np.median(dates.day_of_week) == 0:
            dates = ends - pd.Timedelta(days=2)  # and holds Friday's close
    early = ~ends.duplicated(keep="last") & (dates < ends)
    return {label(end): label(day) for end, day in zip(ends[early], dates[early], strict=True)}


def _by_asset(prices: pd.Series) -> dict[str, float]:
    return {str(asset): float(price) for asset, price in prices.dropna().items()}


def _silent(prices: pd.DataFrame) -> dict[str, str]:
    present = prices.notna().to_numpy()
    return {
        str(prices.columns[i]): label(prices.iloc[:, i].last_valid_index())
        for i in np.flatnonzero(~present[-STALE_ROWS:].any(axis=0))
        if _is_priced_often(present[:, i])
    }


def _is_priced_often(present: np.ndarray) -> bool:
    """A fund that is priced monthly, among daily rows, is not halted in between."""
    gaps = np.diff(np.flatnonzero(present))[-CALENDAR_ROWS:]
    return len(gaps) > 0 and bool(2 * np.median(gaps) < STALE_ROWS)


def _stale_closes(prices: pd.DataFrame, period: str | None, closes: pd.DataFrame) -> dict[str, list[str]]:
    """For each asset, the periods in which a halt begins and runs on past the close."""
    present = prices.notna().to_numpy()
    if period is None or present.all():
        return {}
    stops = period_ends(prices.index, period).searchsorted(closes.index, "right")
    recent = np.maximum(stops[:, None] - np.arange(1, STALE_ROWS + 1), 0)
    resumes = stops[:, None] < len(present) - present[::-1].argmax(axis=0)
    stale = closes.notna().to_numpy() & ~present[recent].any(axis=1) & resumes
    return {
        str(prices.columns[i]): [label(day) for day in closes.index[stale[:, i]]]
        for i in np.flatnonzero(stale.any(axis=0))
        if _is_priced_often(present[:, i])
    }


def _suspensions(prices: pd.DataFrame, since: object) -> list[Remark]:
    """The long gaps between an asset's prices, longest first. A row without a date counts as a day."""
    present, dates = prices.notna().to_numpy(), prices.index
    dated = isinstance(dates, pd.DatetimeIndex)
    days = (dates - dates[0]).days.to_numpy() if dated else np.arange(len(dates))
    usual = calendar.longest_usual_gap(frequency(dates))
    first = 0 if since is None else dates.searchsorted(since)
    found = []
    for column in np.flatnonzero(~present.all(axis=0) | (np.diff(days) > usual).any()):
        rows, asset = np.flatnonzero(present[:, column]), str(prices.columns[column])
        lengths = np.diff(days[rows])
        is_long = lengths > np.where(np.diff(rows) > 1, calendar.LONG_GAP_DAYS, usual)
        for gap in np.flatnonzero(is_long & (rows[1:] > first)):
            before, after = label(dates[rows[gap]]), label(dates[rows[gap + 1]])
            found.append(
                (lengths[gap], Remark("suspended", asset, before, after, f"{asset} {before} to {after}"))
            )
    return [remark for _, remark in sorted(found, key=lambda gap: -gap[0])]


def _doubts(returns: pd.DataFrame, carried: np.ndarray) -> Iterator[Remark]:
    assets, dates, values = returns.columns, returns.index, returns.to_numpy()
    for column in np.flatnonzero(carried.sum(axis=0) > PATCHY_SHARE * returns.count().to_numpy()):
        idle, asset = dates[carried[:, column]], str(assets[column])
        yield Remark("patchy", asset, label(idle[0]), label(idle[-1]), asset)
    for column, row in np.argwhere(((1 + values > LEAP) | (1 + values < 1 / LEAP)).T):
        asset, day = str(assets[column]), label(dates[row])
        yield Remark("leap", asset, day, day, f"{values[row, column]:g} for {asset} at {day}")


def _endings(prices: pd.DataFrame, ended: np.ndarray) -> Iterator[Remark]:
    for asset, own in prices.loc[:, ended & prices.notna().any().to_numpy()].items():
        day = label(own.last_valid_index())
        yield Remark("ended", str(asset), day, day, f"{asset} on {day}")
