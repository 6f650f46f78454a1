"""Finding a table with a row for each ticker, among titles, small print and other tables."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.files.sheets import Sheet, load_sheets
from jaxport.reading.options import ReadOptions, read_options
from jaxport.reading.parsing.dates import read_stamp
from jaxport.reading.parsing.numbers import decimal_mark, looks_missing, looks_numeric, parse_numbers
from jaxport.reading.prices.dated_tables import Table, choose_tables

MAX_CELLS = 5 * 10**6
_TOO_SMALL = re.compile(r"^<\s*0[.,]0*1")  # as funds write the weight of their least holdings
_SHORT_TICKER = re.compile(r"[A-Z]{1,5}([./ -][A-Z]{1,2})*")
_DATED_ONLY = ("date_column", "date_order", "timezone", "layout")
# These mark a missing number, but are also tickers and labels: NA is a bank, a country and a region.
_ALSO_LABELS = ("NA", "NM", "ND", "NAN", "NAT", "NIL", "NULL", "NONE", "None", "Suspended", "Halted")


@dataclass
class Listing:
    """A table's rows as text, and which column names their assets."""

    table: Table
    header: list[str]
    rows: list[list[str]]
    ticker_column: int
    options: ReadOptions
    page: list[list[str]]  # every row of the sheet
    neighbours: list[Table] = field(default_factory=list)  # the file's other tables of this kind
    other_pages: list[list[list[str]]] = field(default_factory=list)  # its sheets that have none

    def labels(self, column: int) -> list[str]:
        """A column as text, which is empty where a cell is missing."""
        markers = self.options.missing or ()
        return ["" if is_absent(row[column]) or row[column] in markers else row[column] for row in self.rows]

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray | None]:
        """A column's values, and a mask of those written with a percent sign."""
        texts = [_TOO_SMALL.sub("0", row[column]) or None for row in self.rows]
        cells = pa.chunked_array([texts], pa.string())

        def place(row: int) -> str:
            return f"{self.table.place(row)}, column {self.header[column]!r}"

        return parse_numbers(cells, self.decimal, self.options.missing or (), place)

    def outside(self) -> dict[int, list[str]]:
        """The filled cells of the sheet's other rows, such as titles and headings, by row number."""
        own = set(self.table.rows.tolist())
        rows = enumerate(self.page, -(self.table.sheet.header is not None))
        return {at: list(filter(None, row)) for at, row in rows if at not in own and any(row)}

    def surroundings(self) -> list[list[list[str]]]:
        """The file's pages without its tables. Of several tables, each has the lines above it."""
        shift, sheet = self.table.sheet.header is not None, self.table.sheet
        own = self.table.rows + shift
        others = [table.rows + shift for table in self.neighbours if table.sheet is sheet]
        start = max((rows[-1] + 1 for rows in others if rows[-1] < own[0]), default=0)
        stop = own[-1] if any(rows[-1] > own[-1] for rows in others) else len(self.page)
        taken, blank = set(np.concatenate([own, *others]).tolist()), [""] * len(self.header)
        page = [
            blank if at in taken or self.page[at] == self.header else self.page[at]
            for at in range(start, stop)
        ]
        page = [row for at, row in enumerate(page) if any(row) or (at and any(page[at - 1]))]
        return [page] if self.neighbours else [page, *self.other_pages]

    def numbers_if_any(self, column: int) -> np.ndarray | None:
        try:
            return self.numbers(column)[0]
        except InputError:
            return None

    def keep(self, kept: list[bool] | np.ndarray) -> None:
        self.table.rows = self.table.rows[np.array(kept, bool)]
        self.rows = [row for row, is_kept in zip(self.rows, kept, strict=True) if is_kept]

    @cached_property
    def decimal(self) -> str | None:
        if self.options.decimal is not None:
            return self.options.decimal
        own = self.ticker_column
        cells = [c for row in self.rows[:2000] for c in row[:own] + row[own + 1 :] if looks_numeric(c)]
        return decimal_mark([cells], self.table.sheet.delimiter)

    @property
    def notices(self) -> list[str]:
        commas = self.decimal == "," and self.options.decimal is None
        return [
            *self.table.sheet.notices,
            *self.table.notices,
            *["Commas are read as decimal marks (decimal)."] * commas,
        ]


def listing_options(given: Mapping[str, Any], kind: str, *unused: str) -> ReadOptions:
    options = read_options(given)
    for key in (*_DATED_ONLY, *unused):
        if getattr(options, key) is not None:
            raise InputError(f"{key} does not apply to a file of {kind}. Remove it.")
    return options


def is_absent(label: str) -> bool:
    return looks_missing(label) and label not in _ALSO_LABELS


def load_listings(path: Path, options: ReadOptions, worth: Callable[[list[str]], int]) -> list[Listing]:
    """The file's tables that `table` names. Of those in one sheet, only the headers of most `worth` count."""
    sheets = []
    for sheet in load_sheets(path, options, by_ticker=True):
        if sheet.cells.num_rows * sheet.cells.num_columns > MAX_CELLS:
            raise InputError(f"It is past the limit of {MAX_CELLS:,} cells. Keep fewer rows or columns.")
        sheets.append((sheet, (sheet.header or [])[-1:] + sheet.rows(0, sheet.cells.num_rows)))
    found = [listing for sheet, rows in sheets for listing in _headed(sheet, rows, options, worth)]
    if not found and (named := options.ticker_column) is not None:
        known = [cell for _, rows in sheets for row in rows[:20] for cell in row]
        raise InputError(f"No column is headed {named!r} (ticker_column).{suggestion(named, known)}")
    found = found or [listing for sheet, rows in sheets for listing in _unheaded(sheet, rows, options)]
    if not found:
        raise InputError(
            "No table of tickers was found. It needs a header row with `ticker` and at least one more "
            "column, then a row for each asset. If it has them, set `delimiter`."
        )
    for listing in found:
        listing.neighbours = [other.table for other in found if other is not listing]
        listing.other_pages = [rows for sheet, rows in sheets if sheet is not listing.table.sheet]
    chosen = {id(table) for table in choose_tables([listing.table for listing in found], options.table)}
    return [_checked(listing) for listing in found if id(listing.table) in chosen]


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _ticker_columns(row: list[str], named: str | None) -> list[int]:
    """Surest first."""
    if named is not None:
        return [i for i, cell in enumerate(row) if cell and headers.key(cell) == headers.key(named)]
    ranks = {
        i: rank for i, cell in enumerate(row) if cell and (rank := headers.ticker_rank(cell)) is not None
    }
    return sorted(ranks, key=ranks.__getitem__)


def _headed(
    sheet: Sheet, rows: list[list[str]], options: ReadOptions, worth: Callable[[list[str]], int]
) -> list[Listing]:
    """The tables whose headers name a column of tickers."""
    sections: dict[tuple[str, ...], tuple[int, list[int]]] = {}
    header: list[str] = []
    body: list[int] = []
    for at, row in enumerate(rows):
        if row == header:
            continue  # as on each page of a printout, or for each account
        is_apart = at > 0 and _filled(rows[at - 1]) < 2
        # Within a table, "Stock" or "Fund" is a label, so a new header must stand out in some other way.
        stands_out = not header or _filled(row) > 2 * _filled(header) or _is_new_header(row, is_apart)
        stands_out |= is_apart and (_filled(row) > _filled(header) or len({*row} & {*header} - {""}) > 1)
        if not stands_out or _filled(row) < 2 or row[0].startswith("# "):
            body.append(at)
        elif _ticker_columns(row, options.ticker_column) and sum(map(looks_numeric, row)) < _filled(row) - (
            at > 0
        ):
            header, body = row, sections.setdefault(tuple(row), (at, []))[1]
        elif _is_new_header(row, is_apart):
            header, body = [], []
        else:
            body.append(at)
    found = [_listing(sheet, rows, start, own, options) for start, own in sections.values()]
    found = [listing for listing in found if listing.rows]
    merits = [(worth(each.header), _has_codes(each)) for each in found]
    best = max(merits, default=None)
    found = [listing for listing, merit in zip(found, merits, strict=True) if merit == best]
    if len(found) > 1:
        for listing in found:
            listing.table.title = f"{sheet.title} from {listing.table.place(0).lower()}".strip()
    return found


def _has_codes(listing: Listing) -> bool:
    """Rather than only names."""
    return (headers.ticker_rank(listing.header[listing.ticker_column]) or 0) < len(headers.TICKER)


def _is_new_header(row: list[str], is_apart: bool) -> bool:
    """Several known headers in a row without numbers. Where no gap sets it apart, it takes more of them."""
    words = {headers.word(cell) for cell in row if len(cell) < 40} & headers.LISTED
    if "Header" in row[:2] and _filled(row) > 2:
        return True  # a statement of many tables, which marks each row's role
    return len(words) >= (2 if is_apart else 3) and not any(map(looks_numeric, row))


def _unheaded(sheet: Sheet, rows: list[list[str]], options: ReadOptions) -> list[Listing]:
    """A table whose first column has the tickers, under an unknown or empty header, or with no header."""
    wide = [at for at, row in enumerate(rows) if any(row[1:]) and not row[0].startswith("#")]
    if not wide:
        return []
    start = wide[0]
    first = next(i for i in range(len(rows[0])) if any(rows[at][i] for at in wide[:50]))
    top, below = rows[start], [rows[at] for at in wide[1:]]
    is_data = any(
        looks_numeric(cell) or any(cell == row[i] for row in below)
        for i, cell in enumerate(top)
        if cell and i > first
    )
    if is_data and top[first] and sheet.header is None:
        listing = _listing(
            sheet, [*rows, [""] * len(top)], len(rows), [*range(start, len(rows))], options, first
        )
    else:
        if below and sheet.lengths is not None and sheet.lengths[start] == sheet.lengths[wide[1]] - 1:
            rows[start] = ["", *top[:-1]] if below[0][-1] else top  # R writes no header over its row names
        listing = _listing(sheet, rows, start, [*range(start + 1, len(rows))], options, first)
    labels = [row[first] for row in listing.rows]
    if labels and all(re.fullmatch(r"[-+]?\d*[.,]\d+%?|\d+%", label) or _is_date(label) for label in labels):
        return []  # the tickers run across, as in a table of prices
    if not headers.is_blank(listing.header[first]):
        listing.table.notices.append(f"The tickers are from the column {top[first]!r} (ticker_column).")
    return [listing] if listing.rows else []


def _is_date(label: str) -> bool:
    return (stamp := read_stamp(label)) is not None and stamp.form == "text"


def _listing(
    sheet: Sheet,
    rows: list[list[str]],
    start: int,
    body: list[int],
    options: ReadOptions,
    ticker: int | None = None,
) -> Listing:
    header = rows[start]
    body = [at for at in body if any(rows[at]) and not rows[at][0].startswith("# ")]
    if ticker is None:
        ticker = _best_ticker_column(header, [rows[at] for at in body if _filled(rows[at]) > 1], options)
    body = _without_notes(rows, body, ticker)
    table = Table(sheet, sheet.title, [header], np.array(body, int) - (sheet.header is not None))
    return Listing(table, header, [rows[at] for at in body], ticker, options, rows)


def _best_ticker_column(header: list[str], rows: list[list[str]], options: ReadOptions) -> int:
    columns = _ticker_columns(header, options.ticker_column)
    cells = {i: [row[i] for row in rows if not is_absent(row[i])] for i in columns}
    any_varies = any(len(set(own)) > 1 for own in cells.values())

    def faults(i: int) -> tuple[bool, ...]:
        is_the_funds_own = any_varies and len(set(cells[i])) == 1 and len(cells[i]) == len(rows)
        is_unsure = (headers.ticker_rank(header[i]) or 0) >= headers.TICKER.index("isin")
        are_short = 2 * sum(bool(_SHORT_TICKER.fullmatch(cell)) for cell in cells[i]) > len(cells[i])
        return not cells[i], is_the_funds_own, is_unsure and not are_short

    return min(columns, key=faults)


def _without_notes(rows: list[list[str]], body: list[int], ticker: int) -> list[int]:
    """A note has no numbers, and stands alone in its row or has more words than any ticker above it."""
    kept: list[int] = []
    longest, is_apart = 1, False
    for at in body:
        row, words = rows[at], len(rows[at][ticker].split())
        is_apart = bool(kept) and (is_apart or at > kept[-1] + 1)
        if _filled(row) == 1:
            is_note = not any(map(looks_numeric, row[:ticker] + row[ticker + 1 :])) and (
                is_apart or not 0 < words <= longest or not headers.key(row[ticker])
            )
        else:
            is_note = is_apart and not 0 < words <= longest and not any(map(looks_numeric, row))
        if not is_note:
            kept.append(at)
            longest, is_apart = max(longest, words), False
    return kept


def _checked(listing: Listing) -> Listing:
    """Refuse rows that have shifted or were cut off."""
    table, sheet = listing.table, listing.table.sheet
    if not any(listing.header) or sheet.lengths is None:
        return listing
    width = max(i for i, cell in enumerate(listing.header) if cell) + 1
    for at, row in enumerate(listing.rows):
        if extra := next(filter(None, row[width:]), None):
            raise InputError(
                f"{table.place(at)}: {extra!r} stands beyond the last header. "
                "Name the column, or put quotes round cells that contain the delimiter."
            )
    last = table.rows[-1]
    is_footnote = len(table.rows) > 1 and table.rows[-2] < last - 1
    if (
        sheet.ends_abruptly
        and not is_footnote
        and last == len(sheet.lengths) - 1
        and sheet.lengths[last] < width
    ):
        raise InputError(
            f"Line {last + 1} stops short, as if the file were cut off. Fetch it again or remove the line."
        )
    return listing
