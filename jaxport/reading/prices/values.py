"""From one table of cells to numbers by date and asset."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.sheets import MAX_VALUES, text_rows
from jaxport.reading.frames import some
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.dates import DAY, parse_dates, times_of_day
from jaxport.reading.parsing.hints import bar_header
from jaxport.reading.parsing.numbers import decimal_mark, parse_numbers
from jaxport.reading.prices.amounts import factor_notices, read_numbers
from jaxport.reading.prices.columns import Columns
from jaxport.reading.prices.dated_tables import Table, distinct_texts
from jaxport.reading.prices.halts import mark_traded
from jaxport.reading.prices.layouts import Layout, find_layout, rows_of_one_field
from jaxport.reading.prices.tickers import fill_down, read_tickers, separating_columns, split_series

BAR_ROWS = 100  # enough to tell bars from four assets


class Block(NamedTuple):
    days: np.ndarray | None  # since 1970, distinct and rising; None where the rows have no dates
    assets: list[str]
    values: np.ndarray  # (days, assets)
    fields: list[str]  # the headers that the values came from
    notices: list[str]
    in_percent: bool = False  # the table said so, and the values are already divided by 100
    tickers: Mapping[str, str] = {}  # of the assets that are named TICKER:SERIES
    traded: np.ndarray | None = None  # (days, assets): whether there was any volume, if the table says


def read_block(table: Table, kind: str, file_name: str, options: ReadOptions) -> Block:
    """All the table's assets, since together they show its units; or failing that, those in `tickers`."""
    table = _with_bar_header(table, kind, options)
    try:
        return _read_block(table, kind, file_name, options, None)
    except InputError:
        if options.tickers is None:
            raise
    return _read_block(table, kind, file_name, options, set(options.tickers))


def _with_bar_header(table: Table, kind: str, options: ReadOptions) -> Table:
    """Exchanges and trading terminals export bars with no header."""
    if table.header or table.date_column is None or kind != "prices" or options.layout == "wide":
        return table
    rows = text_rows(table.body().slice(0, BAR_ROWS))
    numbers = {}
    for i, cells in enumerate(list(zip(*rows, strict=True))[: table.date_column + 7]):
        decimal = options.decimal or decimal_mark([cells], table.sheet.delimiter) or "."
        with suppress(InputError):
            numbers[i] = parse_numbers(pa.chunked_array([cells]), decimal, options.missing or (), str)[0]
    times = np.zeros(len(rows), int)
    with suppress(InputError):  # the dates' own fault is reported later
        times = parse_dates(table.date_texts, options.date_order, options.timezone)[0][
            table.date_codes[:BAR_ROWS]
        ]
    if not (header := bar_header(rows, table.date_column, numbers, times)):
        return table
    close = header.index("close") + 1
    notice = f"There is no header row. The prices move like bars, with the close in column {close}."
    return replace(table, header=[header], notices=[*table.notices, notice])


def _read_block(
    table: Table, kind: str, file_name: str, options: ReadOptions, wanted: set[str] | None
) -> Block:
    columns = Columns(table, table.body())
    field, whole = "", table
    if chosen := rows_of_one_field(columns, kind, options.column):
        position, field, kept = chosen
        table = replace(table, rows=table.rows[kept], date_codes=fill_down(table.date_codes)[kept])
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
    notices += factor_notices(columns, layout) if kind == "prices" else []
    assets, owners, tickers, unowned = layout.assets, None, dict[str, str](), np.zeros(0, int)
    if layout.ticker_column is not None:
        assets, owners, unowned = read_tickers(columns, layout.ticker_column, file_name)
    elif (
        len(assets) == 1
        and layout.fields
        and table.date_column is not None
        and len(table.date_texts) < len(table.rows)
    ):
        owners = np.zeros(len(table.rows), np.int32)
    if owners is not None and table.date_column is not None:
        assets, owners, tickers = split_series(columns, layout.header, assets, owners)
    table.sheet.check_names(set(assets) - {file_name})
    if wanted is None:
        values, in_percent = read_numbers(columns, layout, kind, options, notices)
        _refuse_bars(values, layout, kind, options)
    else:
        is_wanted = np.array([bool({name, tickers.get(name)} & wanted) for name in assets], bool)
        values, in_percent = _wanted_numbers(columns, layout, is_wanted, owners, kind, options, notices)
    if len(unowned := unowned[~np.isnan(values[unowned, 0])]):
        other = _other_tickers(columns, layout)
        raise InputError(f"{table.place(unowned[0])} has no ticker. Add it or remove the row.{other}")
    if table.date_column is None:
        if owners is not None:
            raise InputError("No column of dates was found. Name it with `date_column`.")
        _refuse_times(values, assets)
        notices.append("There are no dates, so the rows are taken as oldest first.")
        return Block(None, assets, values, layout.fields, notices, in_percent)

    codes = table.date_codes
    if (codes < 0).any():
        if len(assets) < 2 or owners is None:
            raise InputError(
                f"{table.place(int(codes.argmin()))} has numbers but no date. Date or remove it."
            )
        codes = fill_down(codes)
    times, guesses = parse_dates(table.date_texts, options.date_order, options.timezone)
    notices += guesses
    days, day_of_text = np.unique(times // DAY, return_inverse=True)
    check_count(len(days), len(assets))
    rows = day_of_text.astype(np.int32)[codes]
    traded = None
    if kind == "prices":
        is_traded = _traded_rows(whole, position, kept, layout) if field else _traded_columns(columns, layout)
        traded = None if is_traded is None else _by_day(is_traded, rows, owners, (len(days), len(assets)))
    if owners is None and len(days) == len(rows):
        in_order = values if (np.diff(rows) > 0).all() else values.T[:, np.argsort(rows)].T
        return Block(days, assets, in_order, layout.fields, notices, in_percent, traded=traded)
    placed, is_repeated = np.full((len(days), len(assets)), np.nan, order="F"), True
    if owners is not None:
        positions, seen = owners * np.int64(len(days)) + rows, np.zeros(placed.size, bool)
        placed.ravel("F")[positions] = values[:, 0]
        seen[positions] = True
        is_repeated = int(np.count_nonzero(seen)) < len(rows)
    if is_repeated:
        row, column = np.nonzero(~np.isnan(values))
        asset = column if owners is None else owners[row]
        clock = _clock(columns, layout)[row] if options.duplicates is None and not (times % DAY).any() else 0
        entries = pd.DataFrame(
            {"time": times[codes[row]] + clock, "asset": asset, "value": values[row, column]}
        )
        entries = _one_a_time(entries.set_axis(row), assets, columns, layout, options.duplicates, notices)
        kept = _one_a_day(entries, kind, notices)
        placed[rows[kept.index], kept["asset"]] = kept["value"]
    return Block(days, assets, placed, layout.fields, notices, in_percent, tickers, traded)


def _traded_columns(columns: Columns, layout: Layout) -> np.ndarray | None:
    """Whether each of the layout's values has any volume beside it."""
    if all(i is None for i in layout.volumes):
        return None
    absent = np.zeros(columns.body.num_rows, bool)
    return np.column_stack(
        [absent if i is None else mark_traded(columns.body.column(i)) for i in layout.volumes]
    )


def _traded_rows(table: Table, position: int, kept: np.ndarray, layout: Layout) -> np.ndarray | None:
    """The same, where the column at `position` names each row's field, and `kept` marks the prices."""
    body = table.body()
    texts, codes = distinct_texts(body.column(position))
    is_volume = np.array([headers.word(text) in headers.TRADED for text in texts.to_pylist()])[codes]
    keys = fill_down(table.date_codes).astype(np.int64)
    if layout.ticker_column is not None:
        keys = keys * len(keys) + distinct_texts(body.column(layout.ticker_column))[1]
    if not is_volume.any():
        return None
    return np.column_stack(
        [np.isin(keys[kept], keys[is_volume & mark_traded(body.column(i))]) for i in layout.columns]
    )


def _by_day(
    marks: np.ndarray, days: np.ndarray, owners: np.ndarray | None, shape: tuple[int, int]
) -> np.ndarray:
    """Whether any of an asset's rows of each day is marked."""
    row, column = np.nonzero(marks)
    placed = np.zeros(shape, bool)
    placed[days[row], column if owners is None else owners[row]] = True
    return placed


def check_count(dates: int, assets: int) -> None:
    if dates * assets > MAX_VALUES:
        raise InputError(
            f"{dates:,} dates by {assets:,} assets is past the limit of {MAX_VALUES:,} values. "
            "Keep fewer of either."
        )


def _wanted_numbers(
    columns: Columns,
    layout: Layout,
    is_wanted: np.ndarray,
    owners: np.ndarray | None,
    kind: str,
    options: ReadOptions,
    notices: list[str],
) -> tuple[np.ndarray, bool]:
    """As `read_numbers`, with the cells of unwanted assets left empty, whatever they hold."""
    if owners is not None:
        return read_numbers(columns, layout, kind, options, notices, is_wanted[owners])
    assets, fields = (list(compress(names, is_wanted)) for names in (layout.assets, layout.fields))
    chosen = list(compress(layout.columns, is_wanted))
    values = np.full((columns.body.num_rows, len(is_wanted)), np.nan, order="F")
    values[:, is_wanted], in_percent = read_numbers(
        columns, Layout(chosen, assets, fields), kind, options, notices
    )
    return values, in_percent


def _clock(columns: Columns, layout: Layout) -> np.ndarray:
    """Each row's seconds since midnight, where a column beside the dates gives them."""
    for i in columns.others:
        if columns.is_time(i, layout.header[i]):
            texts, codes = distinct_texts(columns.body.column(i))
            return times_of_day(texts.to_pylist())[codes]
    return np.zeros(columns.body.num_rows, int)


def _one_a_time(
    entries: pd.DataFrame,
    assets: list[str],
    columns: Columns,
    layout: Layout,
    keep: str | None,
    notices: list[str],
) -> pd.DataFrame:
    """Of an asset's values at one time, the one that `keep` says. The result is in order of time."""
    repeated = entries[entries.duplicated(["time", "asset"], keep=False)]
    distinct = repeated.drop_duplicates()
    clashes = distinct[distinct.duplicated(["time", "asset"], keep=False)]
    if len(clashes) and keep is None:
        time, asset = clashes["time"].iloc[0], clashes["asset"].iloc[0]
        pair = clashes[(clashes["time"] == time) & (clashes["asset"] == asset)]
        day = pd.Timestamp(time, unit="s").date()
        first, second = (
            f"{value:.10g} ({columns.table.place(row).lower()})" for row, value in pair["value"][:2].items()
        )
        raise InputError(
            f"{assets[asset]} has two values for {day}: {first} and {second}. "
            f'Set duplicates to "first" or "last".{_other_tickers(columns, layout)}'
        )
    if len(repeated):
        notices.append(f"Some dates are repeated, and the {keep or 'first'} value is kept.")
    return entries.drop_duplicates(["time", "asset"], keep=keep or "first").sort_values("time", kind="stable")


def _one_a_day(entries: pd.DataFrame, kind: str, notices: list[str]) -> pd.DataFrame:
    """Each asset's latest price of a day, or its return over all the day's rows."""
    days = entries.assign(time=entries["time"] // DAY)
    earlier = days.duplicated(["time", "asset"], keep="last").to_numpy()
    if earlier.any() and kind == "returns":
        growth = days.assign(value=1 + days["value"]).groupby(["time", "asset"])["value"].cumprod()
        is_later = days.duplicated(["time", "asset"]).to_numpy()
        entries = entries.assign(value=np.where(is_later, growth - 1, entries["value"]))
        notices.append("Where a day has several times, its returns are compounded.")
    elif earlier.any():
        notices.append("Where a day has several times, its latest value is kept.")
    return entries[~earlier]


def _other_tickers(columns: Columns, layout: Layout) -> str:
    names = [layout.header[i] for i in separating_columns(columns, layout.header) if layout.header[i]]
    return f" Or tell the assets apart by setting `ticker_column` to one of: {some(names)}." * bool(names)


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


def _refuse_times(values: np.ndarray, assets: list[str]) -> None:
    """A spreadsheet writes Unix times as 1.70415E+12, or with separators, and they then pass for prices."""
    first, steps = values[:, 0], np.diff(values[:, 0])
    is_vast = values.shape[1] > 1 and first.min() > max(1e9, 1000 * values[0, 1])
    if is_vast and ((steps >= 0).all() or (steps <= 0).all()):
        raise InputError(
            f"Column {assets[0]!r} looks like Unix times that a spreadsheet has reformatted. "
            "Use the file as it was downloaded, or write the dates as 2020-01-31."
        )


def _refuse_bars(values: np.ndarray, layout: Layout, kind: str, options: ReadOptions) -> None:
    if kind == "prices" and not layout.fields and options.layout is None and _are_bars(values):
        remedy = "Set `column` to the close" if any(layout.header) else "Add a header row"
        raise InputError(
            f"The columns {some(layout.assets)} move like one asset's open, high, low and close. "
            f'{remedy}, or set `layout` to "wide" if they are different assets.'
        )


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
