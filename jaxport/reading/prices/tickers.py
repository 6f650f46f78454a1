"""In a table with a row for each date and asset: which column names the assets, and whose each row is."""

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.sheets import MAX_VALUES
from jaxport.reading.frames import some
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.numbers import looks_numeric
from jaxport.reading.prices.columns import Columns, named_column
from jaxport.reading.prices.dated_tables import distinct_texts

# An ordinary share moves between these series as its rules of settlement change, and stays one asset.
_ORDINARY_SERIES = ("", "EQ", "BE", "BZ", "SM", "ST")


def find_ticker_column(
    columns: Columns, header: list[str], are_fields: bool, options: ReadOptions
) -> int | None:
    """`are_fields` says that the other headers name fields such as Close, rather than assets."""
    table = columns.table
    if options.ticker_column is not None:
        return named_column(header, columns.others, options.ticker_column, "ticker_column")
    rows_per_date = len(table.rows) / len(table.date_texts) if len(table.date_texts) else 1
    words = headers.TICKER + headers.NAME
    named = [i for i in columns.others if headers.word(header[i]) in words and not columns.is_empty(i)]
    for i in sorted(named, key=lambda i: words.index(headers.word(header[i]))):
        is_amounts = any(
            looks_numeric(cell) and not cell.removesuffix(".0").isalnum() and cell[-1].isdigit()
            for cell in columns.samples[i]
        )
        is_digits = all(map(looks_numeric, columns.samples[i]))
        is_code = headers.word(header[i]) in headers.TICKER
        if rows_per_date > 1 and not is_digits:
            return i
        count = len(columns.body.column(i).drop_null().unique())
        if is_amounts or (is_digits and count == len(table.rows) > 1):
            continue
        is_identifier = are_fields and columns.is_identifier(i, header[i])
        is_sole = count == 1 and (not is_digits or are_fields)
        if rows_per_date > 1 or is_sole or (is_code and not is_digits) or is_identifier:
            return i if len(columns.others) > 1 else None
    if are_fields and (blocks := [i for i in columns.others if not header[i] and _names_blocks(columns, i)]):
        return blocks[0]
    if rows_per_date >= 1.5 or options.layout == "long":
        texts = [i for i in columns.others if len(set(columns.samples[i])) > 1 and columns.is_text(i)]
        texts = [i for i in texts if not columns.is_time(i, header[i])]
        apart = separating_columns(columns, header) if len(texts) != 1 else []
        if len(apart) > 1 or (len(texts) > 1 and not apart):
            names = some(header[i] or f"column {i + 1} (give it a header)" for i in apart or texts)
            raise InputError(f"The tickers could be in {names}. Set `ticker_column`.")
        return next(iter(apart or texts), None)
    return None


def separating_columns(columns: Columns, header: list[str]) -> list[int]:
    """The columns of names or codes under which no date comes twice."""
    dates, found = fill_down(columns.table.date_codes).astype(np.int64), []
    for i in columns.others if len(dates) else []:
        if columns.is_time(i, header[i]) or not (columns.is_identifier(i, header[i]) or columns.is_text(i)):
            continue
        texts, codes = distinct_texts(columns.body.column(i))
        is_complete = "" not in texts.to_pylist() and 1 < len(texts) < len(codes) + (dates.max() == 0)
        if is_complete and len(pd.unique(dates * len(texts) + codes)) == len(codes):
            found.append(i)
    return found


def _names_blocks(columns: Columns, i: int) -> bool:
    """Whether a column of text has several names, each of which opens or fills one run of rows."""
    if any(map(looks_numeric, columns.samples[i])) or not columns.body.column(i)[0].is_valid:
        return False
    texts, codes = distinct_texts(columns.body.column(i).drop_null())
    is_in_runs = np.count_nonzero(np.diff(codes)) == len(texts) - 1
    return 1 < len(texts) <= columns.body.num_rows / 2 and bool(is_in_runs) and columns.is_text(i)


def read_tickers(columns: Columns, column: int, file_name: str) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The assets, each row's position among them, and the rows that have none."""
    unowned = np.zeros(0, int)
    texts, codes = distinct_texts(columns.body.column(column))
    cleaned = np.array([headers.clean_text(text) or None for text in texts.to_pylist()], object)
    renumbered, assets = pd.factorize(cleaned)
    owners = renumbered.astype(np.int32)[codes]
    if (renumbered < 0).any():
        # A table sorted by ticker may name each only once, as a pivot table does.
        is_grouped = owners[0] >= 0 and (np.count_nonzero(owners >= 0) == len(assets) or len(assets) == 1)
        if not len(assets):
            raise InputError("Its column of tickers is empty. Fill it in, or set `ticker_column` to another.")
        unowned = unowned if is_grouped else np.flatnonzero(owners < 0)
        owners = np.maximum(fill_down(owners), 0)
    if len(assets) == 1 and assets[0] == file_name.lstrip("0"):
        return [file_name], owners, unowned  # a spreadsheet dropped the code's leading zeros
    return list(assets), owners, unowned


def split_series(
    columns: Columns, header: list[str], assets: list[str], owners: np.ndarray
) -> tuple[list[str], np.ndarray, dict[str, str]]:
    """Keep a ticker's series apart, as TICKER:SERIES. Also gives the ticker of each name that this makes."""
    tickers: dict[str, str] = {}
    for i in columns.others:
        word = headers.key(header[i])
        if word not in headers.SERIES and not (
            word in headers.VENUE and _may_repeat(columns, len(assets), owners)
        ):
            continue
        texts, codes = distinct_texts(columns.body.column(i))
        series = [headers.clean_text(text) for text in texts.to_pylist()]
        if series == assets or set(series) <= set(_ORDINARY_SERIES):
            continue
        is_split = np.ones(len(assets), bool)
        if word in headers.VENUE:  # a stock that moves to another exchange is still one asset
            rows = pd.DataFrame(
                {"asset": owners, "date": fill_down(columns.table.date_codes), "venue": codes}
            )
            rows = rows.drop_duplicates()
            is_split = np.isin(np.arange(len(assets)), rows["asset"][rows.duplicated(["asset", "date"])])
        pair_of_row, pairs = pd.factorize(owners.astype(np.int64) * len(series) + codes)
        names = []
        for owner, own in zip(*np.divmod(pairs, len(series)), strict=True):
            name = assets[owner]
            if is_split[owner] and series[own] not in _ORDINARY_SERIES:
                tickers[f"{name}:{series[own]}"] = tickers.get(name, name)
                name = f"{name}:{series[own]}"
            names.append(name)
        renumbered, distinct = pd.factorize(np.array(names, object))
        assets, owners = list(distinct), renumbered.astype(np.int32)[pair_of_row]
    return assets, owners, tickers


def _may_repeat(columns: Columns, count: int, owners: np.ndarray) -> bool:
    """A quick test of whether any asset has two rows of one date."""
    dates = len(columns.table.date_texts)
    if count * dates > MAX_VALUES:
        return True
    seen = np.zeros(count * dates, bool)
    seen[owners * np.int64(dates) + columns.table.date_codes] = True
    return bool(np.count_nonzero(seen) < len(owners))


def fill_down(codes: np.ndarray) -> np.ndarray:
    return codes[np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))]
