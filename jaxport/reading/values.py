"""From one table of cells to numbers by date and asset."""

import re
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.dates import DAY, parse_dates
from jaxport.reading.files import MAX_VALUES
from jaxport.reading.finding import Table, distinct_texts
from jaxport.reading.frames import some
from jaxport.reading.layouts import Columns, Layout, find_layout, rows_of_one_field
from jaxport.reading.numbers import decimal_mark, parse_numbers
from jaxport.reading.options import ReadOptions


class Block(NamedTuple):
    days: np.ndarray | None  # since 1970, distinct and rising; None where the rows have no dates
    assets: list[str]
    values: np.ndarray  # (days, assets)
    fields: list[str]  # the headers that the values came from
    notices: list[str]
    in_percent: bool = False  # the table said so, and the values are already divided by 100


def read_block(table: Table, kind: str, file_name: str, options: ReadOptions) -> Block:
    columns = Columns(table, table.body())
    field = ""
    if chosen := rows_of_one_field(columns, kind, options.column):
        position, field, kept = chosen
        table = replace(table, rows=table.rows[kept], date_codes=_fill_down(table.date_codes)[kept])
        columns = Columns(table, table.body())
        columns.others.remove(position)
        if headers.key(options.column or "") == headers.key(field):
            options = replace(options, column=None)
    layout = find_layout(columns, kind, file_name, options)
    if field:
        layout.fields = [field] * len(layout.columns)
    if not layout.columns:
        raise InputError(f"No column holds {kind}. If the columns were not told apart, set `delimiter`.")
    notices = table.sheet.notices + table.notices + layout.notices + _short_rows(table)
    values, in_percent = _numbers(columns, layout, kind, options, notices)
    if kind == "prices" and not layout.fields and options.layout is None and _are_bars(values):
        raise InputError(
            f"The columns {some(layout.assets)} move like one asset's open, high, low and close. "
            'Set `column` to the close, or `layout` to "wide" if they are different assets.'
        )
    assets, owners = layout.assets, None
    if layout.ticker_column is not None:
        assets, owners = _tickers(columns, layout.ticker_column, values[:, 0], file_name)
    if table.date_column is None:
        if owners is not None:
            raise InputError("No column of dates was found. Name it with `date_column`.")
        notices.append("There are no dates, so the rows are taken as oldest first.")
        return Block(None, assets, values, layout.fields, notices, in_percent)

    codes = table.date_codes
    if (codes < 0).any():
        if len(assets) < 2 or owners is None:
            raise InputError(
                f"{table.place(int(codes.argmin()))} has numbers but no date. Date or remove it."
            )
        codes = _fill_down(codes)
    times, guesses = parse_dates(table.date_texts, options.date_order, options.timezone)
    notices += guesses
    days, day_of_text = np.unique(times // DAY, return_inverse=True)
    check_count(len(days), len(assets))
    rows = day_of_text.astype(np.int32)[codes]
    if owners is None and len(days) == len(rows):
        in_order = values if (np.diff(rows) > 0).all() else values.T[:, np.argsort(rows)].T
        return Block(days, assets, in_order, layout.fields, notices, in_percent)
    placed, is_repeated = np.full((len(days), len(assets)), np.nan, order="F"), True
    if owners is not None:
        positions, seen = owners * np.int64(len(days)) + rows, np.zeros(placed.size, bool)
        placed.ravel("F")[positions] = values[:, 0]
        seen[positions] = True
        is_repeated = int(np.count_nonzero(seen)) < len(rows)
    if is_repeated:
        row, column = np.nonzero(~np.isnan(values))
        asset = column if owners is None else owners[row]
        entries = pd.DataFrame({"time": times[codes[row]], "asset": asset, "value": values[row, column]})
        kept = _one_a_day(entries.set_axis(row), assets, table, options.duplicates, notices)
        placed[rows[kept.index], kept["asset"]] = kept["value"]
    return Block(days, assets, placed, layout.fields, notices, in_percent)


def check_count(dates: int, assets: int) -> None:
    if dates * assets > MAX_VALUES:
        raise InputError(
            f"{dates:,} dates by {assets:,} assets is past the limit of {MAX_VALUES:,} values. "
            "Keep fewer of either."
        )


def _numbers(
    columns: Columns, layout: Layout, kind: str, options: ReadOptions, notices: list[str]
) -> tuple[np.ndarray, bool]:
    table, body = columns.table, columns.body
    samples = [
        [cell for i in chosen for cell in columns.samples[i]] for chosen in (layout.columns, columns.others)
    ]
    decimal = options.decimal or decimal_mark(samples, table.sheet.delimiter)
    if decimal is None:  # the sample showed nothing, so look at every cell
        decimal = decimal_mark((distinct_texts(body.column(i))[0].to_pylist() for i in layout.columns), ";")
    if decimal == "," and options.decimal is None:
        notices.append("Commas are read as decimal marks (decimal).")
    values, in_percent = np.empty((body.num_rows, len(layout.columns)), order="F"), False
    for position, i in enumerate(layout.columns):
        header = (layout.fields or layout.assets)[position]

        def place(row: int, header: str = header) -> str:
            return f"{table.place(row)}, column {header!r}"

        numbers, signed = parse_numbers(body.column(i), decimal, options.missing or (), place)
        if signed is not None and kind == "prices":
            raise InputError(
                f"{place(int(signed.argmax()))} is a percentage. Are these returns? "
                "Then give them as returns (`returns` in [data], read_returns or --returns)."
            )
        is_labelled = bool(layout.fields) and (
            "%" in header or headers.word(header) in headers.PERCENT_RETURN
        )
        if kind == "returns" and (options.units == "percent" or (options.units is None and is_labelled)):
            numbers, in_percent = numbers / 100, True
        elif signed is not None:
            bare = ~signed & (np.nan_to_num(numbers) != 0)
            if bare.any() and options.units is None:
                raise InputError(
                    f"{place(int(bare.argmax()))} has no percent sign, though others in the column do. "
                    'Set units to "percent" or "fraction" for such numbers.'
                )
            numbers, in_percent = np.where(signed, numbers / 100, numbers), True
        if kind == "returns" and layout.fields and re.match("logret|lnret", headers.key(header)):
            numbers = np.expm1(numbers)
            notices.append("Log returns are converted to simple returns.")
        values[:, position] = numbers
    if kind == "prices" and (zero := values == 0).any():
        values[zero] = np.nan
        notices.append("Prices of 0 are taken as missing.")
    return values, in_percent


def _tickers(
    columns: Columns, column: int, values: np.ndarray, file_name: str
) -> tuple[list[str], np.ndarray]:
    texts, codes = distinct_texts(columns.body.column(column))
    cleaned = np.array([headers.clean_text(text) or None for text in texts.to_pylist()], object)
    renumbered, assets = pd.factorize(cleaned)
    owners = renumbered.astype(np.int32)[codes]
    if (renumbered < 0).any():
        # A table sorted by ticker may name each only once, as a pivot table does.
        is_grouped = owners[0] >= 0 and (np.count_nonzero(owners >= 0) == len(assets) or len(assets) == 1)
        unowned = (owners < 0) & ~np.isnan(values)
        if unowned.any() and not is_grouped:
            raise InputError(
                f"{columns.table.place(int(unowned.argmax()))} has no ticker. Add it or remove the row."
            )
        owners = np.maximum(_fill_down(owners), 0)
    if len(assets) == 1 and assets[0] == file_name.lstrip("0"):
        return [file_name], owners  # a spreadsheet dropped the code's leading zeros
    return list(assets), owners


def _fill_down(codes: np.ndarray) -> np.ndarray:
    return codes[np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))]


def _one_a_day(
    entries: pd.DataFrame, assets: list[str], table: Table, keep: str | None, notices: list[str]
) -> pd.DataFrame:
    """Of an asset's values on one day, the latest; and of several at one time, the one that `keep` says."""
    repeated = entries[entries.duplicated(["time", "asset"], keep=False)]
    distinct = repeated.drop_duplicates()
    clashes = distinct[distinct.duplicated(["time", "asset"], keep=False)]
    if len(clashes) and keep is None:
        time, asset = clashes["time"].iloc[0], clashes["asset"].iloc[0]
        pair = clashes[(clashes["time"] == time) & (clashes["asset"] == asset)]
        day = pd.Timestamp(time, unit="s").date()
        first, second = (
            f"{value:.10g} ({table.place(row).lower()})" for row, value in pair["value"][:2].items()
        )
        raise InputError(
            f"{assets[asset]} has two values for {day}: {first} and {second}. "
            'Set duplicates to "first" or "last"; or if they are different assets, set `ticker_column`.'
        )
    if len(repeated):
        notices.append(f"Some dates are repeated, and the {keep or 'first'} value is kept.")
    entries = entries.drop_duplicates(["time", "asset"], keep=keep or "first").sort_values(
        "time", kind="stable"
    )
    earlier = entries.assign(time=entries["time"] // DAY).duplicated(["time", "asset"], keep="last")
    if earlier.any():
        notices.append("Where a day has several times, its latest value is kept.")
    return entries[~earlier.to_numpy()]


def _short_rows(table: Table) -> list[str]:
    sheet = table.sheet
    if sheet.lengths is None or not table.header:
        return []
    width = max(i for i, cell in enumerate(table.header[-1]) if cell) + 1
    short = table.rows[sheet.lengths[table.rows] < width] + 1
    if sheet.ends_abruptly and short.tolist() == [len(sheet.lengths)]:
        raise InputError(
            f"Line {short[0]} stops short, as if the file were cut off. Fetch it again or remove the line."
        )
    notice = f"Rows shorter than the header are taken to end in empty cells: line {some(short)}."
    return [notice] if len(short) else []


def _are_bars(values: np.ndarray) -> bool:
    """Whether two columns always bound two others, more tightly than the level itself wanders."""
    if not 4 <= values.shape[1] <= 10:
        return False
    values = values[~np.isnan(values).any(axis=1)][:250]
    if len(values) < 15:
        return False
    never_below = (values[:, :, None] >= values[:, None, :]).all(axis=0)
    for a, b in combinations(range(values.shape[1]), 2):
        highs, lows = never_below[:, a] & never_below[:, b], never_below[a] & never_below[b]
        if never_below[a, b] or never_below[b, a] or not highs.any() or not lows.any():
            continue
        spread = np.median(values[:, highs].min(axis=1) - values[:, lows].max(axis=1))
        if spread < 5 * np.median(np.abs(np.diff(values[:, a]))) and spread < 0.3 * np.ptp(values[:, a]):
            return True
    return False
