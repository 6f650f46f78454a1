"""Reading ready-made means and covariances: OR-Library files, and a user's own labelled tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.decoding import to_utf8
from jaxport.reading.files.paths import naming
from jaxport.reading.files.sheets import MAX_BYTES, check_exists, check_size, load_sheets
from jaxport.reading.frames import some
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.dates import read_stamp
from jaxport.reading.parsing.numbers import decimal_mark, looks_missing, looks_numeric, parse_numbers

_MEAN_WORDS = ("mean", "means", "mu", "expectedreturn", "expectedreturns", "meanreturn", *headers.RETURN)


def read_orlib(path: Path) -> tuple[pd.Series, pd.DataFrame]:
    """n, then n pairs of mean and standard deviation, then `i j correlation`. Assets are 0 to n - 1."""
    check_exists(path)
    with naming(path):
        layout = (
            "An OR-Library file has n, then n lines of mean and deviation, then lines of i j correlation."
        )
        try:
            check_size(path.stat().st_size, MAX_BYTES)
            numbers = np.array(to_utf8(path.read_bytes(), None)[0].split(), float)
            count = int(numbers[0])
            mean, deviation = numbers[1 : 1 + 2 * count].reshape(count, 2).T
            first, second, value = numbers[1 + 2 * count :].reshape(-1, 3).T
        except InputError:
            raise
        except (ValueError, IndexError, OverflowError, OSError):
            raise InputError(layout) from None
        if count != numbers[0] or count < 1 or not np.isin([first, second], np.arange(1, count + 1)).all():
            raise InputError(f"{layout} Assets are counted from 1 to n.")
        if len(value) < count * (count - 1) // 2:
            raise InputError(f"It has {len(value)} correlations, too few for {count} assets. Is it cut off?")
        if (deviation < 0).any() or (np.abs(value) > 1).any():
            raise InputError(f"A deviation is negative or a correlation is beyond 1. {layout}")
        i, j = first.astype(int) - 1, second.astype(int) - 1
        correlation = np.where(np.eye(count), 1.0, np.nan)
        correlation[i, j] = correlation[j, i] = value
        if np.isnan(correlation).any():
            i, j = np.argwhere(np.isnan(correlation))[0] + 1
            raise InputError(f"It has no correlation of assets {i} and {j}.")
    return pd.Series(mean), pd.DataFrame(correlation * np.outer(deviation, deviation))


def read_mean(path: Path, options: ReadOptions) -> pd.Series | pd.DataFrame:
    """A column of means by ticker, a row of them under tickers, or one such row for each period."""
    with naming(path):
        table = _labelled_table(path, options)
        if table.shape[1] == 1 and not isinstance(table.index, pd.RangeIndex):
            return table.iloc[:, 0]
        if len(table) == 1 and options.column is None:
            return table.iloc[0]
        is_counted = list(table.index) in ([str(i + base) for i in range(len(table))] for base in (0, 1))
        is_dated = all((stamp := read_stamp(str(row))) and stamp.form == "text" for row in table.index)
        if options.column is None and (isinstance(table.index, pd.RangeIndex) or is_counted or is_dated):
            return table
        wanted = _MEAN_WORDS if options.column is None else (headers.key(options.column),)
        named = [name for name in table.columns if headers.key(str(name)) in wanted]
        if len(named) != 1:
            raise InputError(f"Set `column` to the one that holds the means: {some(table.columns)}.")
        return table[named[0]]


def read_covariance(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A square table under a row of tickers. One triangle may be empty."""
    with naming(path):
        table = _labelled_table(path, options)
        if len(table) != table.shape[1] or isinstance(table.columns, pd.RangeIndex):
            raise InputError(
                f"A covariance is a square table under a row of tickers, but this has {len(table)} rows and "
                f"{table.shape[1]} columns."
            )
        if isinstance(table.index, pd.RangeIndex):
            table.index = table.columns
        if table.index.is_unique and set(table.index) == set(table.columns):
            table = table.loc[table.columns]
            table = table.where(table.notna(), table.T)
            if len(table) > 1 and (np.diagonal(table) == 1).all():
                raise InputError("Its diagonal is all 1. Multiply correlations by both standard deviations.")
        return table


def _labelled_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    check_exists(path)
    sheets = [sheet for sheet in load_sheets(path, options) if sheet.cells.num_rows]
    if len(sheets) != 1:
        raise InputError(f"It must hold one table, but has {len(sheets)} sheets with any cells.")
    sheet = sheets[0]
    rows = [row for row in (sheet.header or []) + sheet.rows(0, sheet.cells.num_rows) if any(row)]
    sheet.check_names(row[0] for row in rows)
    # Titles and notes fill one cell, and unused columns none.
    rows = [row for row in rows if any(row[1:])] or rows
    rows = [list(row) for row in zip(*filter(any, zip(*rows, strict=True)), strict=True)]
    if not rows:
        raise InputError("It is empty.")

    def is_amount(cell: str) -> bool:
        return looks_numeric(cell) and not cell.isalnum() and not cell[-1].isalpha()

    corner = rows[0][0]
    has_header = headers.is_blank(corner) or headers.word(corner) in headers.KNOWN
    has_header |= not any(map(is_amount, rows[0][1:])) and len(rows) > 1
    header, body = (rows[0], rows[1:]) if has_header else (None, rows)
    labels = [row[0] for row in body]
    has_labels = not any(map(is_amount, labels)) or all(read_stamp(label) for label in labels)
    has_labels &= not all(map(looks_missing, labels)) or "NA" in labels
    start = int(has_labels and len(rows[0]) > 1)
    if header is None and not start:
        raise InputError("It has no tickers. Label the rows, the columns or both.")
    cells = [cell for row in body for cell in row[start:]]
    width = len(rows[0]) - start

    def place(cell: int) -> str:
        row, column = divmod(cell, width)
        return f"Row {labels[row] if start else row + 1}, column {header[start + column] if header else 2}"

    decimal = options.decimal or decimal_mark([cells[:20_000]], sheet.delimiter)
    column = pa.chunked_array([[cell or None for cell in cells]], pa.string())
    values, percent = parse_numbers(column, decimal, options.missing or (), place)
    values = values if percent is None else np.where(percent, values / 100, values)
    return pd.DataFrame(values.reshape(-1, width), labels if start else None, header and header[start:])
