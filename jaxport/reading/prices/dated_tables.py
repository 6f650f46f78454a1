"""Finding the tables in a sheet: the column of dates, the rows of data, and the headers above them."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.files.sheets import Sheet, grid, text_rows
from jaxport.reading.frames import some
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.dates import are_dates, date_advice, read_stamp
from jaxport.reading.parsing.hints import numeric_date_columns, spell_dates
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric

SAMPLE_ROWS = 40
SAMPLE_COLUMNS = 40
HEADER_ROWS = 8  # the most lines above the data that are searched for headers
_DIGIT = re.compile(r"\d")
_LIKE_DATE = re.compile(r"\d\D+\d.*\d|\d{6}|^(19|20)\d\d\.\d$")


class NoTableError(InputError):
    """Lines of numbers that make no table."""


@dataclass
class Table:
    sheet: Sheet
    title: str
    header: list[list[str]]  # top first
    rows: np.ndarray  # of the sheet
    date_column: int | None = None
    date_texts: pa.Array = ()  # distinct
    date_codes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # -1 where a row's date is empty
    notices: list[str] = field(default_factory=list)

    def body(self) -> pa.Table:
        if self.rows[-1] - self.rows[0] == len(self.rows) - 1:
            return self.sheet.cells.slice(self.rows[0], len(self.rows))
        return self.sheet.cells.take(self.rows)

    def place(self, row: int) -> str:
        return f"{'Line' if self.sheet.delimiter else 'Row'} {self.rows[row] + 1}"


def find_tables(sheet: Sheet, options: ReadOptions) -> list[Table]:
    if not sheet.cells.num_rows:
        return []
    top = text_rows(_left(sheet).slice(0, SAMPLE_ROWS))
    if options.date_column is None and (joined := _join_date_parts(sheet, top)):
        return find_tables(joined, options)
    if spelt := spell_dates(sheet, top, options):
        sheet, top = spelt, text_rows(_left(spelt).slice(0, SAMPLE_ROWS))
    columns = _date_columns((sheet.header or []) + top, options.date_column)
    if not columns and sheet.cells.num_columns > SAMPLE_COLUMNS:  # far to the right
        columns = _date_columns((sheet.header or []) + sheet.rows(0, HEADER_ROWS), options.date_column)
    if not columns and sheet.cells.num_rows > SAMPLE_ROWS:  # under a long preamble
        middle = sheet.cells.num_rows // 2
        columns = _date_columns(text_rows(_left(sheet).slice(middle, SAMPLE_ROWS)), options.date_column)
    if not columns and options.date_column is not None:
        known = [cell for row in (sheet.header or []) + top[:HEADER_ROWS] for cell in row]
        named = options.date_column
        if headers.key(named) in map(headers.key, known):
            raise InputError(f"Column {named!r} does not hold dates (date_column). {date_advice(known)}")
        raise InputError(f"No column of dates is headed {named!r} (date_column).{suggestion(named, known)}")
    if not columns and (across := _dates_across(sheet, top)) is not None:
        rows = ((sheet.header or []) + sheet.rows(0, sheet.cells.num_rows))[across:]
        turned = [list(row) for row in zip(*rows, strict=True)]
        return _dated_tables(replace(sheet, cells=grid(turned), lengths=None, header=None), 0)
    columns = columns or numeric_date_columns(top)
    if not columns:
        return _undated_tables(sheet, top)
    if len(columns) > 1:
        return _side_by_side(sheet, top, columns)
    return _dated_tables(sheet, columns[0])


def choose_tables(tables: list[Table], wanted: int | str | None) -> list[Table]:
    """The tables that `table` names. Tables without dates count only where none has any."""
    tables = [table for table in tables if table.date_column is not None] or tables
    titles = list(dict.fromkeys(table.title for table in tables))
    if wanted == "all" or (wanted is None and len(titles) == 1):
        return tables
    listing = "; ".join(f"{number}: {title or 'untitled'}" for number, title in enumerate(titles[:20], 1))
    if wanted is None:
        raise InputError(
            f'It holds {len(titles)} tables. Set `table` to a number or title, or to "all" to join them. '
            f"They are {listing}."
        )
    matches = [title for title in titles if headers.key(title) == headers.key(str(wanted))]
    if isinstance(wanted, int) or (not matches and wanted.isdecimal()):
        matches = titles[int(wanted) - 1 : int(wanted)] if int(wanted) > 0 else []
    elif not matches:
        matches = [title for title in titles if headers.key(wanted) in headers.key(title)]
    if len(matches) != 1:
        raise InputError(f"table = {wanted!r} matches {len(matches)} of its tables, which are {listing}.")
    return [table for table in tables if table.title == matches[0]]


def distinct_texts(column: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """A column's distinct cells in order of appearance, and each row's position among them."""
    encoded = pc.dictionary_encode(column, null_encoding="encode").combine_chunks()
    return pc.fill_null(encoded.dictionary.cast(pa.string()), ""), encoded.indices.to_numpy()


def _left(sheet: Sheet) -> pa.Table:
    return sheet.cells.select(range(min(sheet.cells.num_columns, SAMPLE_COLUMNS)))


def _join_date_parts(sheet: Sheet, top: list[list[str]]) -> Sheet | None:
    """The sheet with its columns of year, month and day made into one, if it has them."""
    for cells in ((sheet.header or []) + top)[:HEADER_ROWS]:
        words = [headers.key(cell) for cell in cells]
        parts = [
            next((i for i, word in enumerate(words) if word in names), -1) for names in headers.DATE_PARTS
        ]
        if min(parts[:2]) < 0 or headers.DATE[0] in words:
            continue
        parts = [i for i in parts if i >= 0]
        texts = [pc.utf8_trim_whitespace(sheet.cells.column(i).cast(pa.string())) for i in parts]
        dates = pc.replace_substring_regex(pc.binary_join_element_wise(*texts, "-"), r"^\D+-\D+$", "date")
        rest = [i for i in range(sheet.cells.num_columns) if i not in parts]
        header = sheet.header and [["date", *(row[i] for i in rest)] for row in sheet.header]
        return replace(
            sheet, cells=sheet.cells.select(rest).add_column(0, "date", dates), header=header, lengths=None
        )
    return None


def _date_columns(rows: list[list[str]], named: str | None) -> list[int]:
    """The column of dates; or several, where each asset has its own."""
    ranks, labels = {}, {}
    for position, cells in enumerate(zip(*rows, strict=False)):  # a header may be wider than the sample
        filled = [(row, cell) for row, cell in enumerate(cells) if _DIGIT.search(cell)]
        dated = [(row, stamp) for row, cell in filled if (stamp := read_stamp(cell))]
        if not dated:
            continue
        above = [cell for cell in cells[: dated[len(dated) // 2][0]] if cell and not read_stamp(cell)]
        words = [headers.word(cell) for cell in above]
        if named is not None:
            if headers.key(named) in map(headers.key, above):
                return [position]
            continue
        rank = min((headers.DATE.index(word) for word in words if word in headers.DATE), default=None)
        form = dated[-1][1].form
        unheaded = position == 0 and _is_unheaded(rows, dated[0][0])
        is_date = rank is not None or form == "text" or unheaded or (form == "compact" and position == 0)
        if is_date and len(dated) > sum(row >= dated[0][0] for row, _ in filled) / 2 - (rank is not None):
            # A lone date is a title's, so the count matters before the header does.
            ranks[position] = (-min(len(dated), 2), len(headers.DATE) if rank is None else rank, -len(dated))
            labels[position] = words[-1] if words else ""
    if not ranks:
        return []
    best = min(ranks, key=ranks.__getitem__)
    stem = re.sub(r"\d+$", "", labels[best])
    same = [p for p in ranks if re.sub(r"\d+$", "", labels[p]) == stem and ranks[p][0] == ranks[best][0]]
    return same if all(b - a > 1 for a, b in pairwise(same)) else [best]


def _is_unheaded(rows: list[list[str]], first: int) -> bool:
    """Whether there is a header above row `first`, with nothing over the first column."""
    return first > 0 and headers.is_blank(rows[first - 1][0]) and any(rows[first - 1])


def _dates_across(sheet: Sheet, top: list[list[str]]) -> int | None:
    for number, row in enumerate(((sheet.header or []) + top)[:HEADER_ROWS]):
        stamps = [read_stamp(cell) for cell in row[1:] if cell]
        if len(stamps) > 1 and all(stamp and stamp.form != "number" for stamp in stamps):
            return number
    return None


def _side_by_side(sheet: Sheet, top: list[list[str]], sampled: list[int]) -> list[Table]:
    row = max(range(len(top)), key=lambda r: sum(bool(read_stamp(top[r][c])) for c in sampled))
    rows = sheet.rows(row, row + 3)
    starts = sampled + [
        column
        for column in range(SAMPLE_COLUMNS, sheet.cells.num_columns)
        if any((stamp := read_stamp(cells[column])) and stamp.form == "text" for cells in rows)
    ]
    tables = []
    for start, stop in pairwise([0, *starts[1:], sheet.cells.num_columns]):
        header = sheet.header and [cells[start:stop] for cells in sheet.header]
        part = replace(sheet, cells=sheet.cells.select(range(start, stop)), lengths=None, header=header)
        for table in _dated_tables(part, 0 if start else starts[0]):
            # The title over each block names its asset.
            table.header.insert(0, ["ticker", *[table.title.rpartition(": ")[2]] * (stop - start - 1)])
            tables.append(replace(table, title=sheet.title))
    return tables


def _dated_tables(sheet: Sheet, column: int) -> list[Table]:
    texts, codes = distinct_texts(sheet.cells.column(column))
    is_date = are_dates(texts)
    is_dated = is_date[codes]
    others = np.flatnonzero(~is_dated)
    cells_of = dict(zip(others.tolist(), text_rows(sheet.cells.take(others)), strict=True))
    # Runs of dated rows, each with the other rows above it.
    edges = np.flatnonzero(np.diff(is_dated, prepend=False, append=False)).reshape(-1, 2).tolist()
    found: list[tuple[str, list[list[str]], list[np.ndarray]]] = []
    skipped, titles, previous, are_named = [], set[str](), 0, False
    for start, stop in [*edges, (len(codes), len(codes))]:
        above = {row: cells_of[row] for row in range(previous, start) if any(cells_of[row])}
        if stop == start + 1 and not _has_numbers(sheet.rows(start, stop)[0], column) and not found:
            cells_of[start] = sheet.rows(start, stop)[0]  # a date in a title
            continue
        previous, is_footer = stop, start == stop
        for row, cells in above.items():
            is_between = bool(found) and not is_footer and looks_numeric(cells[column])
            if _is_misdated(cells, column) or (is_between and _has_numbers(cells, column)):
                advice = f" {date_advice([cells[column]])}" * bool(re.fullmatch(r"\d{6}", cells[column]))
                raise InputError(
                    f"Line {row + 1}: {cells[column]!r} is not a date. Correct or remove the row.{advice}"
                )
        is_headed = not found or any(_is_header(cells, column) for cells in above.values())
        # Under one header, a line of its own may name each block of rows.
        name = _block_name(above.get(start - 1, []))
        are_named = are_named if found else bool(name) and any(any(cells[1:]) for cells in above.values())
        if not is_footer and name and are_named and not is_headed:
            found.append((": ".join(filter(None, [sheet.title, name])), found[-1][1], []))
        elif not is_footer and is_headed:
            title, header = _title_and_header(sheet, above, column, start)
            # A header that comes again, as on each page of a printout, carries the same table on.
            if not found or header[-1:] != found[-1][1][-1:] or title not in (sheet.title, found[-1][0]):
                if title in titles:
                    title = f"{title} from line {start + 1}".strip()
                found.append((title, header, []))
        elif found:
            for row, cells in above.items():
                if not _has_numbers(cells, column):
                    continue
                is_grouped = not is_footer or _continues_group(cells, column, row, found[-1][2][-1][-1])
                if looks_missing(cells[column]) and is_grouped:
                    found[-1][2].append(np.array([row]))
                else:
                    skipped.append(row + 1)
        if not is_footer:
            found[-1][2].append(np.arange(start, stop))
            titles.add(found[-1][0])
    notices = [f"Rows with numbers but no date are skipped: line {some(skipped)}."] if skipped else []
    tables = []
    for title, header, runs in found:
        rows = np.concatenate(runs)
        own, used = codes[rows], np.zeros(len(texts), bool)
        used[own] = True
        used &= is_date
        renumbered = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)[own]
        tables.append(Table(sheet, title, header, rows, column, texts.filter(used), renumbered, notices))
    return tables


def _block_name(cells: list[str]) -> str:
    """A row's only cell, if that could be a ticker rather than a note or a year's heading."""
    filled = [cell for cell in cells if cell]
    is_name = len(filled) == 1 and filled[0].isupper() and len(filled[0].split()) <= 3
    return filled[0] if is_name and not filled[0].startswith("#") else ""


def _has_numbers(cells: list[str], column: int) -> bool:
    return any(map(looks_numeric, cells[:column] + cells[column + 1 :]))


def _continues_group(cells: list[str], column: int, row: int, last_row: int) -> bool:
    """Whether an undated last row is another ticker under the same date, rather than a total."""
    return row == last_row + 1 and any(cell and not looks_numeric(cell) for cell in cells[column + 1 :][:1])


def _is_misdated(cells: list[str], column: int) -> bool:
    text = cells[column]
    is_like_date = len(re.sub(r"[\W\d]", "", text)) < 10 and _LIKE_DATE.search(text)
    return bool(is_like_date) and not text.startswith("#") and _has_numbers(cells, column)


def _is_header(cells: list[str], column: int) -> bool:
    if headers.word(cells[column]) in headers.DATE:
        return any(cells[:column] + cells[column + 1 :])
    words = [cell for cell in cells[column + 1 :] if not looks_missing(cell)]
    is_full = len(words) > (len(cells) - column - 1) / 2 or (len(words) > 1 and not cells[column])
    return is_full and not any(map(looks_numeric, words)) and not cells[0].startswith("#")


def _title_and_header(
    sheet: Sheet, above: dict[int, list[str]], column: int, start: int
) -> tuple[str, list[list[str]]]:
    header, titles = [], []
    for row, cells in above.items():
        if any(cells[:column] + cells[column + 1 :]) and any(cells[1:]):
            # R writes no header cell over its row names.
            is_short = sheet.lengths is not None and sheet.lengths[row] == sheet.lengths[start] - 1
            is_short &= row == start - 1
            if (
                is_short
                and headers.word(cells[column]) not in headers.DATE
                and sheet.rows(start, start + 1)[0][-1]
            ):
                cells = ["", *cells[:-1]]
            header.append(cells)
        elif headers.word(cells[column]) not in headers.DATE:
            titles.append(next(filter(None, cells)))
    return ": ".join(filter(None, [sheet.title, *titles[-1:]])), sheet.header or header[-HEADER_ROWS:]


def _undated_tables(sheet: Sheet, top: list[list[str]]) -> list[Table]:
    """Rows of numbers with no dates, under a header or none."""

    def is_data(cells: list[str]) -> bool:
        return any(map(looks_numeric, cells)) and all(looks_numeric(c) or looks_missing(c) for c in cells)

    first = next((row for row, cells in enumerate(top) if is_data(cells)), None)
    if first is None:
        return []
    if sheet.header is None and len(top) > first + 1 and not any(any(cells[1:]) for cells in top[:first]):
        codes, following = [c for c in top[first] if c], [c for c in top[first + 1] if c]
        first += all(map(str.isdecimal, codes)) and not all(map(str.isdecimal, following))
    header = sheet.header or [cells for cells in sheet.rows(0, first) if any(cells)][-1:]
    filled = np.any([np.array(pc.is_valid(column)) for column in sheet.cells.columns], axis=0)
    rows = first + np.flatnonzero(filled[first:])
    has_names = any(cell and not looks_numeric(cell) for cells in header for cell in cells)
    if not has_names and _are_short_days(firsts := [cells[0] for cells in top[first:] if any(cells[1:])]):
        raise InputError(f"Its first column looks like dates ({firsts[0]}). {date_advice(firsts)}")
    if sheet.lengths is not None and not has_names:
        # With neither names nor dates, only the shape shows that these numbers are a table at all.
        lengths = sheet.lengths[filled & (np.arange(len(filled)) >= first - bool(header))]
        if lengths.min() < lengths.max():
            what = (
                "Its first line is not a row of the table"
                if lengths[0] < lengths.max()
                else "It is not a table"
            )
            raise NoTableError(
                f"{what}: its lines hold from {lengths.min()} to {lengths.max()} numbers. "
                "Write a header of tickers, then one row for each date."
            )
    return [Table(sheet, sheet.title, header, rows)]


def _are_short_days(cells: list[str]) -> bool:
    """Whether these are different days in six digits, such as 200113, which would pass for prices."""
    parts = [re.fullmatch(r"(\d\d)(\d\d)(\d\d)", cell) for cell in cells]
    are_days = all(part and read_stamp("/".join(part.groups())) for part in parts)
    return are_days and len(set(cells)) > 2 and not all(cell.endswith("0") for cell in cells)
