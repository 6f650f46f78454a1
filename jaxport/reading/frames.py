"""Checks on a table of dates by assets, and the notices that travel with it in `DataFrame.attrs`."""

from collections.abc import Iterable, Sequence
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.errors import InputError, suggestion
from jaxport.reading.dates import parse_dates, read_stamp
from jaxport.reading.spacing import label

NAMES_SHOWN = 12
# Real returns almost never fall below -1, while a sizeable share of percentages do.
IMPOSSIBLE_SHARE = 0.01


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


def numeric_table(table: object, kind: str) -> pd.DataFrame:
    """`table` as floats, oldest row first, with dates in local time."""
    if isinstance(table, pd.Series):
        table = table.to_frame()
    elif not isinstance(table, pd.DataFrame) and getattr(table, "ndim", None) == 2:
        table = pd.DataFrame(np.asanyarray(table))
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"The {kind} must be a DataFrame of dates by assets, not {type(table).__name__}. "
            f"read_{kind} makes one from a file."
        )
    if table.empty:
        raise InputError(f"The table of {kind} is empty.")
    if isinstance(table.columns, pd.MultiIndex) or isinstance(table.index, pd.MultiIndex):
        raise InputError(f"The {kind} need one row a date and one column an asset, with no further levels.")
    if table.columns.has_duplicates:
        raise InputError(f"The {kind} repeat the asset {some(table.columns[table.columns.duplicated()])}.")
    frame = pd.DataFrame(_floats(table, kind), _row_labels(table.index), table.columns, copy=False)
    if isinstance(frame.index, pd.DatetimeIndex):
        if frame.index.hasnans:
            raise InputError(f"A row of the {kind} has no date. Date it or drop it.")
        if frame.index.has_duplicates:
            repeated = label(frame.index[frame.index.duplicated()][0])
            raise InputError(f"The {kind} have more than one row for {repeated}. Keep one of them.")
        frame = frame.sort_index()
    if (infinite := np.isinf(frame.to_numpy())).any():
        raise InputError(f"The {kind} hold {first_entry(frame, infinite)}. Use NaN where a value is missing.")
    return frame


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


def check_returns(returns: pd.DataFrame) -> list[str]:
    """Refuse prices and percentages given as returns, and name the odd impossible return."""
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
    if impossible.any():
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
        raise InputError(
            f"No rows lie between start = {start} and end = {end}: "
            f"the data runs from {label(dates[0])} to {label(dates[-1])}."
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


def _floats(table: pd.DataFrame, kind: str) -> np.ndarray:
    for position in np.flatnonzero([dtype.kind not in "fiu" for dtype in table.dtypes]):
        column = table.iloc[:, position]
        if column.dtype.kind in "Mmb" or pd.to_numeric(column, errors="coerce").count() < column.count():
            raise InputError(
                f"Column {column.name!r} of the {kind} is not numeric. "
                "Make the dates the index, and drop other text."
            )
    return table.to_numpy(dtype=float, na_value=np.nan)


def _row_labels(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex) and not index.hasnans:
        index = index.astype(index.categories.dtype)
    if isinstance(index, pd.PeriodIndex):
        return index.end_time.normalize()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    if index.inferred_type in ("string", "date", "datetime", "integer"):
        texts = [str(row) for row in index]
        if all((stamp := read_stamp(text)) and stamp.form != "number" for text in texts):
            return pd.DatetimeIndex(parse_dates(pa.array(texts))[0].astype("M8[s]"), name=index.name)
    return index
