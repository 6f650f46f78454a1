"""Checks on a table of dates by assets, and the notices that travel with it in `DataFrame.attrs`."""

from collections.abc import Iterable, Sequence
from datetime import date

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.reading.spacing import label

NAMES_SHOWN = 12
# Real returns almost never fall below -1, while a sizeable share of percentages do.
IMPOSSIBLE_SHARE = 0.01
# A quiet stock may close unchanged for a few days, but seldom for so many rows and so many days.
UNCHANGED_ROWS, UNCHANGED_DAYS = 5, 13


def notices_of(table: pd.DataFrame | pd.Series) -> list[str]:
    return list(table.attrs.get("notices", ()))


def some(names: Iterable[object], shown: int = NAMES_SHOWN) -> str:
    """The first few names, and a count of the rest."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:shown]) + (f" and {len(texts) - shown:,} more" if len(texts) > shown else "")


def first_entry(table: pd.DataFrame, marked: np.ndarray) -> str:
    """The value, asset and date of the earliest marked entry."""
    row, column = np.unravel_index(marked.argmax(), marked.shape)
    return f"{table.iat[row, column]:g} for {table.columns[column]} at {label(table.index[row])}"


def check_prices(prices: pd.DataFrame) -> pd.DataFrame:
    """Refuse negative prices, and take a price of 0 as missing."""
    values = prices.to_numpy()
    if (negative := values < 0).any():
        raise InputError(
            f"Prices cannot be negative, but there is {first_entry(prices, negative)}. Are these returns? "
            "Then give them as returns (`returns` in [data], read_returns or --returns). Prices adjusted by "
            "subtracting dividends can also turn negative: download them adjusted by ratio instead."
        )
    return prices.mask(values == 0) if (values == 0).any() else prices


def unchanged_runs(prices: pd.DataFrame) -> list[str]:
    """A notice of long runs of equal closes, which may be halts."""
    values, dates, runs = prices.to_numpy(), prices.index, []
    same = values[1:] == values[:-1]
    for i in np.flatnonzero(same.sum(axis=0) >= UNCHANGED_ROWS - 1):
        edges = np.flatnonzero(np.diff(same[:, i], prepend=False, append=False)).reshape(-1, 2)
        first, last = edges[np.diff(edges).argmax()]
        is_long = last - first >= UNCHANGED_ROWS - 1
        if is_long and isinstance(dates, pd.DatetimeIndex):
            is_long = (dates[last] - dates[first]).days >= UNCHANGED_DAYS
        if is_long:
            runs.append(
                (first - last, f"{prices.columns[i]} from {label(dates[first])} to {label(dates[last])}")
            )
    named = some((run for _, run in sorted(runs)), 6)
    notice = (
        f"These prices are unchanged for a long time, and look riskless: {named}. "
        "If an asset was halted, leave those prices empty."
    )
    return [notice] if runs else []


def check_returns(returns: pd.DataFrame) -> None:
    """Refuse prices and percentages given as returns."""
    values = returns.to_numpy()
    known = values[~np.isnan(values)]
    if known.size and known.min() > 0 and np.median(known) > 0.9:
        raise InputError(
            f"These returns are all positive, with a median of {np.median(known):g}. Are they prices? "
            "Then pass them through to_returns, or give them as `prices` in [data]."
        )
    impossible = values < -1
    if impossible.sum() > IMPOSSIBLE_SHARE * known.size:
        raise InputError(
            f"A return cannot be below -1, but there is {first_entry(returns, impossible)}. Are these "
            'percentages? Then divide them by 100, or set units = "percent" in [data].'
        )


def impossible_returns(returns: pd.DataFrame) -> list[str]:
    """A notice of the odd return that cannot be."""
    if (impossible := returns.to_numpy() < -1).any():
        return [f"Check {first_entry(returns, impossible)}: a simple return cannot be below -1."]
    return []


def select_assets(table: pd.DataFrame, tickers: Sequence[str] | None) -> pd.DataFrame:
    if tickers is None:
        return table
    if absent := [ticker for ticker in tickers if ticker not in table.columns]:
        hint = suggestion(absent[0], table.columns) or f" There are: {some(table.columns)}."
        raise InputError(f"tickers names {some(map(repr, absent))}, which the data does not have.{hint}")
    return table[list(dict.fromkeys(tickers))]


def rows_between(dates: pd.Index, start: object, end: object) -> np.ndarray:
    """Marks the dates from `start` to `end`, both included. Either may be None, a date, a month or a year."""
    inside = np.ones(len(dates), bool)
    if start is None and end is None:
        return inside
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("start and end need rows indexed by date.")
    if start is not None:
        inside &= dates >= _span(start, "start").start_time
    if end is not None:
        inside &= dates <= _span(end, "end").end_time
    if not inside.any():
        asked = " and ".join(f"{name} = {when}" for name, when in (("start", start), ("end", end)) if when)
        raise InputError(
            f"No rows lie within {asked}: the data runs from {label(dates[0])} to {label(dates[-1])}."
        )
    return inside


def _span(when: object, setting: str) -> pd.Period:
    if isinstance(when, date | np.datetime64):
        return pd.Period(pd.Timestamp(when).date(), "D")
    # Only year-first spellings, since 01/02/2020 could be either of two days.
    if str(when)[:4].isdigit():
        try:
            return pd.Period(str(when))
        except ValueError:
            pass
    raise InputError(f"{setting} must be a date such as 2015-03-31, not {when!r}.")
