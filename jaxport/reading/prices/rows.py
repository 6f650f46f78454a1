"""From a table of dates by assets, whoever made it, to floats in rows that are dated and in order."""

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.errors import InputError
from jaxport.reading.frames import first_entry, notices_of, some
from jaxport.reading.parsing.dates import parse_dates, read_stamp
from jaxport.reading.parsing.numbers import LARGEST
from jaxport.reading.spacing import PERIODS, frequency, label

# Assets with fewer prices a day than this have daily prices, and the odd live quote beside one.
INTRADAY = 1.5


def clean_table(given: object, kind: str) -> pd.DataFrame:
    """The table as floats, oldest row first, with dates in local time. Its `attrs` go with it."""
    table = _as_frame(given, kind)
    values, index = _floats(table, kind), table.index
    blank = np.isnan(values).all(axis=1)
    if (stray := blank & index.isna()).any() and not stray.all():
        values, index = values[~stray], index[~stray]
    dates, guesses = _row_labels(index)
    frame = pd.DataFrame(values, dates, table.columns, copy=False)
    if isinstance(dates, pd.DatetimeIndex):
        if dates.hasnans:
            raise InputError(f"A row of the {kind} has no date. Date it or drop it.")
        frame = _one_row_a_day(frame, kind, moved=bool(guesses))
        frame, joined = _one_row_a_period(frame)
        guesses += joined
    elif dates.is_monotonic_decreasing and _are_times(dates):
        frame = frame.iloc[::-1]
    if (infinite := (frame.to_numpy() > LARGEST) | (frame.to_numpy() < -LARGEST)).any():
        raise InputError(f"The {kind} hold {first_entry(frame, infinite)}. Use NaN where a value is missing.")
    frame.attrs = {**table.attrs, "notices": notices_of(table) + guesses}
    return frame


def without_blank_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Drop dated rows that have no value, from the first value on. Undated rows keep time by their place."""
    known = ~np.isnan(table.to_numpy()).all(axis=1)
    kept = known | ~np.logical_or.accumulate(known)
    return table if kept.all() or not isinstance(table.index, pd.DatetimeIndex) else table[kept]


def _as_frame(table: object, kind: str) -> pd.DataFrame:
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
    return table


def _floats(table: pd.DataFrame, kind: str) -> np.ndarray:
    others = np.flatnonzero([dtype.kind not in "fiu" for dtype in table.dtypes])
    for position in others:
        column = table.iloc[:, position].astype(object)
        is_number = table.dtypes.iloc[position].kind not in "Mmbc"
        if not is_number or pd.to_numeric(column, errors="coerce").count() < column.count():
            raise InputError(
                f"Column {column.name!r} of the {kind} is not numeric. "
                "Make the dates the index, and drop other text."
            )
    if len(others):
        table = table.astype(object).where(table.notna(), np.nan)
    return table.to_numpy(dtype=float, na_value=np.nan)


def _row_labels(index: pd.Index) -> tuple[pd.Index, list[str]]:
    """Local dates, if that is what the labels are, and notices of any guess."""
    if isinstance(index.dtype, pd.CategoricalDtype | pd.ArrowDtype) or index.dtype == object:
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return index.end_time.normalize(), []
    if isinstance(index, pd.DatetimeIndex):
        local = index.tz_localize(None)
        if index.tz is None or index.hasnans or (index.tz_convert(None) != local).any():
            return local, []
        # Joining two time zones gives UTC, from which local dates are found as they are in a file.
        dates, guesses = _read_dates([str(row) for row in index], index.name)
        return (dates if guesses else local), guesses
    texts = [str(row) for row in index.dropna()]
    if not texts or not all((stamp := read_stamp(text)) and stamp.form != "number" for text in texts):
        return index, []
    if index.hasnans:
        return pd.DatetimeIndex([pd.NaT] * len(index)), []
    return _read_dates(texts, index.name)


def _read_dates(texts: list[str], name: object) -> tuple[pd.DatetimeIndex, list[str]]:
    times, guesses = parse_dates(pa.array(texts))
    return pd.DatetimeIndex(times.astype("M8[s]"), name=name), guesses


def _are_times(labels: pd.Index) -> bool:
    """Years, a spreadsheet's days and Unix times may be mere row numbers, but at least they have an order."""
    return labels.is_unique and all(read_stamp(str(row)) for row in labels)


def _one_row_a_day(frame: pd.DataFrame, kind: str, *, moved: bool) -> pd.DataFrame:
    """Sort the rows, and join those of one day where markets close at different times."""
    frame = frame.sort_index(kind="stable")
    days = frame.index.normalize()
    if not days.has_duplicates:
        return frame.set_axis(days) if moved else frame
    known = frame.notna()
    repeated = (known.groupby(frame.index).sum() > 1).any(axis=1)
    if repeated.any():
        raise InputError(
            f"The {kind} have more than one row for {label(repeated.idxmax())}. Keep one of them."
        )
    a_day = known.groupby(days).sum().to_numpy()
    if a_day.max() <= 1 or (kind == "prices" and a_day[a_day > 0].mean() < INTRADAY):
        return frame.groupby(days).last()
    return frame.groupby(level=0).last() if frame.index.has_duplicates else frame


def _one_row_a_period(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Join the rows of one week or month, where markets date theirs by different days of it."""
    known = frame.notna()
    period = frequency(frame.index[known.iloc[:, known.sum().argmax()]])
    if period is None or period == "day":
        return frame, []
    rows = frame[known.any(axis=1)]
    periods = rows.index.to_period(PERIODS[period].code)
    if not periods.has_duplicates or rows.groupby(periods).count().to_numpy().max() > 1:
        return frame, []
    joined = rows.groupby(periods).last().set_axis(rows.index[~periods.duplicated(keep="last")])
    return joined, [
        f"The assets' rows fall on different days of the {period}, and are joined into one a {period}."
    ]
