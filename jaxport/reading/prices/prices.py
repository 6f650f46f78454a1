"""Reading prices and returns from files, lists of files and folders."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from jaxport.aliases import (
    Files,
    ReadKeywords,
)
from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.paths import describe_files, list_files, naming, stem
from jaxport.reading.files.sheets import Sheet, load_sheets
from jaxport.reading.frames import (
    check_prices,
    check_returns,
    first_entry,
    select_assets,
    some,
    unchanged_runs,
)
from jaxport.reading.options import ReadOptions, read_options
from jaxport.reading.parsing.dates import date_advice
from jaxport.reading.parsing.hints import is_ticker_list
from jaxport.reading.prices.dated_tables import SAMPLE_ROWS, NoTableError, choose_tables, find_tables
from jaxport.reading.prices.halts import without_halts
from jaxport.reading.prices.values import Block, check_count, read_block
from jaxport.reading.spacing import frequency

# Half of all returns beyond this would be extraordinary for fractions, and is usual for percentages.
LARGE_RETURN = {"day": 0.1, "week": 0.15, "quarter": 0.5, "year": 1.0}


def read_prices(source: Files, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """Prices by date (oldest first) and ticker, from a file, a list of files or a folder.

    Reads CSV, Excel and Parquet, whether wide, long or one file a ticker, and prefers the adjusted
    close. Missing prices are NaN. `attrs["notices"]` names the column used and every guess made.

    These keywords override the guesses: tickers, table, column, date_column, ticker_column, layout,
    date_order, timezone, decimal, delimiter, encoding, missing and duplicates.
    """
    if options.get("units") not in (None, "fraction"):
        raise InputError("units applies only to returns. Remove it, or give the file as returns.")
    return _read(source, "prices", read_options(options))


def read_returns(source: Files, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """Simple returns as fractions, read as `read_prices` reads prices. `units` is "fraction" or "percent"."""
    return _read(source, "returns", read_options(options))


def read_forecasts(source: Files, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """Forecasts of returns by date and ticker, read as returns are. Their sizes are the caller's to check."""
    return _read(source, "forecasts", read_options(options))


def _read(source: Files, kind: str, options: ReadOptions) -> pd.DataFrame:
    paths = list_files(source, options)
    blocks, empty = [], []
    # Where each wanted ticker has a file of its own name, no other file can stop the read.
    spare = set(map(stem, paths)) - set(options.tickers or ())
    if not options.tickers or not set(options.tickers) <= set(map(stem, paths)):
        spare = set()
    faulty = []
    for path in paths:
        try:
            with naming(path):
                found = _read_file(path, kind, options, is_alone=len(paths) == 1)
        except InputError:
            if stem(path) not in spare:
                raise
            faulty.append(path.name)
            continue
        blocks += found
        empty += [path.name] * (not found)
    with naming(describe_files(paths)):
        if not blocks:
            raise InputError(f"No file holds any {kind}.")
        blocks, split = _name_series(blocks, options.tickers or ())
        frame = select_assets(_join(blocks, options), options.tickers)
        notices = _field_notices(blocks, kind) + list(dict.fromkeys(n for b in blocks for n in b.notices))
        notices += headers.doubt_spellings(dict.fromkeys(name for block in blocks for name in block.assets))
        if split := [name for name in split if name in frame.columns]:
            notices.append(f"These are kept apart from their tickers' other series: {some(split)}.")
        if faulty:
            notices.append(f"These files cannot be read, and are not among the tickers: {some(faulty)}.")
        if empty:
            notices.append(f"These files hold no table, and are skipped: {some(empty)}.")
        known = ~np.isnan(frame.to_numpy())
        if not known.any():
            raise InputError(f"All its {kind} are missing.")
        if not known.any(axis=0).all():
            notices.append(f"Left out for having no {kind}: {some(frame.columns[~known.any(axis=0)])}.")
            frame = frame.loc[:, known.any(axis=0)]
        if (options.tickers or kind != "prices") and not known.any(axis=1).all():
            frame = frame[known.any(axis=1)]
        if kind == "prices":
            check_prices(frame)
            frame, halts = _without_halts(frame, blocks)
            notices += _doubt_prices(frame) + halts
        elif kind == "returns":
            check_returns(frame)
    frame.attrs.update(notices=notices, files=[str(path) for path in paths])
    return frame


def _read_file(path: Path, kind: str, options: ReadOptions, is_alone: bool) -> list[Block]:
    sheets = load_sheets(path, options)
    try:
        tables = [t for sheet in sheets for t in find_tables(sheet, options)]
    except NoTableError:
        if is_alone:
            raise
        tables = []
    if is_alone and options.layout != "wide" and all(table.date_column is None for table in tables):
        _refuse_ticker_list(sheets, kind)
    tables = [table for table in tables if table.date_column is not None or is_alone]
    if not tables and not is_alone and _is_blank_or_prose(path):
        return []
    if not tables:
        cells = [cell for sheet in sheets for row in sheet.rows(0, 5) for cell in row]
        if not re.search(r"\d", "".join(cells)) and all(sheet.cells.num_rows <= 5 for sheet in sheets):
            state = "has no numbers" if any(cells) else "is empty"
            raise InputError(f"No rows of {kind} were found: it {state}. Fetch or export it again.")
        raise InputError(
            f"No rows of dates and {kind} were found. If it has dates, set `date_column` or `delimiter`, "
            f"or check their form. {date_advice(cells)}"
            + " If it has none, leave the file out."
            * (not is_alone)
        )
    blocks = []
    for table in choose_tables(tables, options.table):
        blocks.append(block := read_block(table, kind, stem(path), options))
        if kind == "returns" and options.units is None and not block.in_percent:
            _refuse_percentages(_frame(block.days, block.assets, block.values))
    return blocks


def _refuse_ticker_list(sheets: list[Sheet], kind: str) -> None:
    if any(is_ticker_list((sheet.header or []) + sheet.rows(0, SAMPLE_ROWS)) for sheet in sheets):
        raise InputError(
            f"It is a list of tickers with no dates, and not a history of {kind}. Add a column of dates. "
            'Today\'s prices serve only as quotes for orders. If each row is a date, set `layout` to "wide".'
        )


def _name_series(blocks: list[Block], wanted: Sequence[str]) -> tuple[list[Block], list[str]]:
    """A ticker with one series in all the files goes by its plain name. Also gives the names that do not."""
    tickers = {name: ticker for block in blocks for name, ticker in block.tickers.items()}
    counts = Counter(tickers.get(name, name) for name in {name for block in blocks for name in block.assets})
    plain = {name: ticker for name, ticker in tickers.items() if counts[ticker] == 1 and name not in wanted}
    renamed = [block._replace(assets=[plain.get(name, name) for name in block.assets]) for block in blocks]
    return renamed, [name for name in tickers if name not in plain]


def _is_blank_or_prose(path: Path) -> bool:
    """A download that came back with no rows, or a note beside the data."""
    with path.open("rb") as stream:
        return path.suffix.lower() == ".txt" or len(stream.read(2**12).strip().splitlines()) <= 3


def _frame(days: np.ndarray | None, assets: list[str], values: np.ndarray) -> pd.DataFrame:
    dates = None if days is None else pd.DatetimeIndex(days.astype("M8[D]").astype("M8[us]"), name="date")
    return pd.DataFrame(values, dates, assets, copy=False)


def _join(blocks: list[Block], options: ReadOptions) -> pd.DataFrame:
    """One table of all the blocks. An asset may come in several, as when each file holds a year."""
    if len(blocks) == 1 and len(set(blocks[0].assets)) == len(blocks[0].assets):
        return _frame(blocks[0].days, blocks[0].assets, blocks[0].values)
    dated = [block.days for block in blocks if block.days is not None]
    if len(dated) < len(blocks):
        raise InputError("Rows without dates cannot be matched up. Give every table a column of dates.")
    days = np.sort(pd.unique(np.concatenate(dated)))
    assets = {name: i for i, name in enumerate(dict.fromkeys(a for block in blocks for a in block.assets))}
    check_count(len(days), len(assets))
    values = np.full((len(days), len(assets)), np.nan, order="F")
    keep, wanted = options.duplicates, set(options.tickers or assets)
    for block, own in zip(blocks, dated, strict=True):
        rows = np.searchsorted(days, own)
        for name, new in zip(block.assets, block.values.T, strict=True):
            old = values[rows, assets[name]]
            if keep is None and name in wanted and (clash := np.abs(old - new) > 0).any():
                row = clash.argmax()
                other = ' Or if each file holds a different asset, set layout to "single".'
                other *= options.layout != "single" and all(len(b.assets) == 1 for b in blocks)
                raise InputError(
                    f"{name} comes more than once, with two values for {own.astype('M8[D]')[row]}: "
                    f'{old[row]:.10g} and {new[row]:.10g}. Set duplicates to "first" or "last".{other}'
                )
            best, other = (new, old) if keep == "last" else (old, new)
            values[rows, assets[name]] = np.where(np.isnan(best), other, best)
    return _frame(days, list(assets), values)


def _without_halts(prices: pd.DataFrame, blocks: list[Block]) -> tuple[pd.DataFrame, list[str]]:
    """An index or a fund has no volume on any day, which says nothing of halts."""
    idle, has_volume = np.zeros(prices.shape, bool), np.zeros(prices.shape[1], bool)
    for block in blocks:
        if block.traded is not None and block.days is not None:
            days = prices.index.to_numpy().astype("M8[D]").astype(int)
            rows = np.minimum(np.searchsorted(days, block.days), len(days) - 1)
            is_kept, columns = days[rows] == block.days, prices.columns.get_indexer(pd.Index(block.assets))
            traded = block.traded[:, columns >= 0]
            idle[np.ix_(rows[is_kept], columns[columns >= 0])] = ~traded[is_kept]
            has_volume[columns[columns >= 0]] |= traded.any(axis=0)
    notices: list[str] = []
    if has_volume.any():
        prices, notices = without_halts(prices, idle & has_volume)
    return prices, notices + unchanged_runs(prices.loc[:, ~has_volume] if has_volume.any() else prices)


def _field_notices(blocks: list[Block], kind: str) -> list[str]:
    counts = Counter(field for block in blocks for field in block.fields if field)
    if not counts:
        return []
    used = some(f"{field!r}" + (f" ({count})" if len(counts) > 1 else "") for field, count in counts.items())
    unadjusted = kind == "prices" and any(
        headers.value_word(field) not in headers.ADJUSTED for field in counts
    )
    caution = " It is not marked as adjusted for splits and dividends." if unadjusted else ""
    return [f"The {kind} are from the column {used}.{caution}"]


def _doubt_prices(prices: pd.DataFrame) -> list[str]:
    """Returns that happen to be all positive pass for the prices of penny stocks, but jump about."""
    if np.nanmax(prices.to_numpy()) >= 1 or not np.log(prices).diff().abs().stack().median() > 0.3:
        return []
    return ["The prices are all below 1 and change wildly. If they are returns, give them as returns."]


def _refuse_percentages(returns: pd.DataFrame) -> None:
    """With no units stated, refuse returns that are more likely to be percentages."""
    values = returns.to_numpy()
    moves = np.abs(values[np.nan_to_num(values) != 0])
    if not moves.size or (np.nanmin(values) > 0 and np.median(moves) > 0.9):
        return  # check_returns asks whether they are prices
    is_large = moves.size >= 20 and np.median(moves) > LARGE_RETURN.get(frequency(returns.index) or "", 0.25)
    if (values < -1).any() or is_large:
        example = first_entry(
            returns, values < -1 if (values < -1).any() else np.abs(values) >= np.median(moves)
        )
        raise InputError(
            f'Returns such as {example} look like percentages. Set units to "percent" or "fraction".'
        )
