"""Telling from a table's headers which columns hold whose values: wide, long or one asset's fields."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.files import text_rows
from jaxport.reading.finding import Table, distinct_texts
from jaxport.reading.frames import some
from jaxport.reading.numbers import looks_like_unit, looks_missing, looks_numeric
from jaxport.reading.options import ReadOptions

SAMPLE_CELLS = 20_000


@dataclass
class Layout:
    columns: list[int]  # that hold the values
    assets: list[str]  # one for each of them, unless there is a column of tickers
    fields: list[str] = field(default_factory=list)  # their headers, where those name a field
    ticker_column: int | None = None
    notices: list[str] = field(default_factory=list)


class Columns:
    """A table's columns, each with a sample of its cells from top to bottom."""

    def __init__(self, table: Table, body: pa.Table) -> None:
        self.table, self.body = table, body
        count = min(body.num_rows, int(np.clip(SAMPLE_CELLS // body.num_columns, 4, 24)))
        rows = np.linspace(0, body.num_rows - 1, count).astype(int)
        sample = text_rows(pa.concat_tables([body.slice(row, 1) for row in rows]).combine_chunks())
        self.samples = [
            [cell for cell in cells if not looks_missing(cell)] for cells in zip(*sample, strict=True)
        ]
        self.others = [i for i in range(body.num_columns) if i != table.date_column]

    def is_text(self, i: int) -> bool:
        """A column of words. One with any number in it is a column of numbers with faults to report."""
        if not self.samples[i] or any(map(looks_numeric, self.samples[i])):
            return False
        cells = self.body.column(i).drop_null().unique().to_pylist()
        return not any(looks_numeric(str(cell).strip()) for cell in cells)

    def is_empty(self, i: int) -> bool:
        if self.samples[i]:
            return False
        cells = self.body.column(i).drop_null().unique().to_pylist()
        return all(looks_missing(str(cell).strip()) for cell in cells)

    def is_date_part(self, i: int, header: str) -> bool:
        """A helper column beside the dates, such as the year. DAY and MES are also tickers."""
        sample = [cell.removesuffix(".0") for cell in self.samples[i]]
        is_whole = bool(sample) and all(map(str.isdecimal, sample)) and header not in ("DAY", "MES", "TAG")
        return is_whole and self.table.date_column is not None and headers.key(header) in headers.CALENDAR

    def is_row_number(self, i: int, header: str) -> bool:
        sample, dates = [cell.removesuffix(".0") for cell in self.samples[i]], self.table.date_column
        if not sample or not all(map(str.isdecimal, sample)):
            return False
        if headers.is_blank(header) and dates is not None and i < dates:
            return True
        names = ("", "index", "id", "no", "nr", "n", "row", "obs", "t", "序号", *headers.DATE)
        is_named = headers.is_blank(header) or headers.key(header) in names
        return is_named and abs(int(sample[-1]) - int(sample[0])) == self.body.num_rows - 1


def rows_of_one_field(columns: Columns, kind: str, wanted: str | None) -> tuple[int, str, np.ndarray] | None:
    """Where a column says which field each row holds: that column, the best field, and a mask of its rows."""
    table = columns.table
    if len(table.rows) < 2 * len(table.date_texts) or table.date_column is None:
        return None
    for i in columns.others:
        if not any(headers.word(cell) in headers.FIELDS for cell in columns.samples[i]):
            continue
        texts, codes = distinct_texts(columns.body.column(i))
        fields = [headers.clean_text(text) for text in texts.to_pylist()]
        words = [headers.value_word(name) for name in fields]
        if sum(word in headers.FIELDS for word in words) <= max(1, len(words) / 2):
            continue
        choices = [
            at for at, name in enumerate(fields) if wanted and headers.key(name) == headers.key(wanted)
        ]
        choices += [words.index(w) for w in headers.VALUES[kind] if w in words and w in headers.SURE_VALUES]
        if choices:
            return i, fields[choices[0]], codes == choices[0]
    return None


def find_layout(columns: Columns, kind: str, file_name: str, options: ReadOptions) -> Layout:
    table = columns.table
    header = _main_header(columns, options)
    ticker = None if options.layout in ("wide", "single") else _ticker_column(columns, header, options)
    data = [i for i in columns.others if i != ticker and not columns.is_row_number(i, header[i])]
    if any(header):
        _refuse_unheaded(columns, [i for i in data if not any(cells[i] for cells in table.header)])
    if ticker is not None:
        column = _value_column(columns, header, data, kind, options)
        return Layout([column], [], [header[column]], ticker)
    if options.layout == "long":
        raise InputError("No column of tickers was found. Name it with `ticker_column`.")
    if options.layout != "wide":
        is_lone = not any(header) and len(data) == 1 and table.date_column is not None
        is_fields = is_lone or _are_fields([header[i] for i in data], options.column)
        # "Close (AAPL)" and "Close (KO)" are not one field with two units.
        values = [headers.word(cell) for cell in set(header) if headers.word(cell) in headers.SURE_VALUES]
        # Nor is Close_NOK beside Close_KO a close in kroner.
        splits = [
            headers.split_header(c) for c in set(header) if values and headers.word(c) not in headers.KNOWN
        ]
        values += [headers.key(s[1]) for s in splits if s and s[0].isupper() and headers.key(s[1]) in values]
        may_be_joined = not is_fields or (len(set(values)) < len(values) and options.column is None)
        if (
            options.layout is None
            and may_be_joined
            and (joined := _joined(columns, header, data, kind, options))
        ):
            return joined
        if options.layout == "single" or is_fields:
            return _fields_layout(columns, header, data, kind, file_name, options)
    if options.column is not None:
        raise InputError(f"No column is headed {options.column!r}.{suggestion(options.column, header)}")
    return _wide_layout(columns, header, data)


def _are_fields(cells: list[str], column: str | None) -> bool:
    """Whether these headers name fields such as Open and Close, rather than assets."""
    if column is not None and headers.key(column) in map(headers.key, cells):
        return True
    words = [headers.word(cell) for cell in cells if cell]
    known = [word for word in words if word in headers.FIELDS]
    if headers.SURE_VALUES.intersection(known):
        return len(known) > 1 or len(words) <= 30
    is_bar = len(set(known)) > 2 or any(word in headers.VOLUME for word in known)
    return len(known) > len(words) / 2 and (is_bar or not headers.ALSO_NAMES.isdisjoint(known))


def _main_header(columns: Columns, options: ReadOptions) -> list[str]:
    """The row that names the fields; or if none does, the row that names the assets."""
    table = columns.table
    rows = [["" if headers.is_blank(cell) else cell for cell in cells] for cells in table.header[::-1]]
    if not rows:
        return [""] * columns.body.num_columns
    label = table.date_column or 0
    dated = [cells for cells in rows if headers.word(cells[label]) in headers.DATE]
    width = sum(not columns.is_empty(i) for i in columns.others) if len(rows) > 1 else 0

    def names(cells: list[str]) -> list[str]:
        return [cells[i] for i in columns.others if cells[i]]

    def rank(cells: list[str]) -> tuple[bool, ...]:
        distinct = len(set(names(cells))) >= width
        return distinct and headers.word(cells[label]) in headers.TICKER, distinct, cells in dated

    best = max(rows, key=rank)
    for cells in rows:
        # A title such as "Field, Close" over a row of tickers is not a row of fields.
        is_header = cells is best or len(names(cells)) >= width or not rank(best)[1]
        if options.layout != "wide" and is_header and _are_fields(names(cells), options.column):
            # pandas writes the names of the index on a row of their own.
            return [
                cell or (rows[0][i] if cells is not rows[0] and not all(rows[0][1:]) else "")
                for i, cell in enumerate(cells)
            ]
    return best


def _ticker_column(columns: Columns, header: list[str], options: ReadOptions) -> int | None:
    table = columns.table
    if options.ticker_column is not None:
        return _named(header, columns.others, options.ticker_column, "ticker_column")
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
        is_sole = count == 1 and (not is_digits or _are_fields(header, options.column))
        if rows_per_date > 1 or is_sole or (is_code and not is_digits):
            return i if len(columns.others) > 1 else None
    if rows_per_date >= 1.5 or options.layout == "long":
        texts = [i for i in columns.others if len(set(columns.samples[i])) > 1 and columns.is_text(i)]
        if len(texts) > 1:
            raise InputError(
                f"The tickers could be in {some(header[i] for i in texts)}. Set `ticker_column`."
            )
        return texts[0] if texts else None
    return None


def _named(header: list[str], candidates: list[int], name: str, setting: str) -> int:
    for same in (str.__eq__, lambda a, b: headers.key(a) == headers.key(b)):
        for i in candidates:
            if same(header[i], name):
                return i
    raise InputError(f"No column is headed {name!r} ({setting}). There are: {some(filter(None, header))}.")


def _value_column(
    columns: Columns, header: list[str], data: list[int], kind: str, options: ReadOptions
) -> int:
    """The best of one asset's columns that has any values."""
    if options.column is not None:
        return _named(header, data, options.column, "column")
    words = headers.VALUES[kind]
    meaning = {i: headers.value_word(header[i]) for i in data}
    known = [i for i in data if meaning[i] in words]
    if known:
        best = min(known, key=lambda i: (columns.is_empty(i), words.index(meaning[i])))
        twins = [i for i in known if meaning[i] == meaning[best]]
        if not all(columns.body.column(i).equals(columns.body.column(best)) for i in twins):
            raise InputError(
                f"Several columns could hold the {kind}: {some(header[i] for i in twins)}. "
                "Set `column`, or add a row of tickers above them."
            )
        return best
    numeric = [i for i in data if not columns.is_text(i) and not columns.is_empty(i)]
    if len(numeric) == 1 and headers.word(header[numeric[0]]) not in headers.FIELDS:
        return numeric[0]
    other = "returns" if kind == "prices" else "prices"
    hint = ' Or if each is an asset, set layout to "wide".'
    if any(headers.word(header[i]) in headers.VALUES[other] for i in data):
        hint = f" Or are these {other}? Then give them as {other} (`{other}` in [data], or read_{other})."
    listing = some(header[i] for i in numeric if header[i]) or "its columns, under a header row"
    raise InputError(f"No column is known to hold {kind}. Set `column` to one of: {listing}.{hint}")


def _fields_layout(
    columns: Columns, header: list[str], data: list[int], kind: str, file_name: str, options: ReadOptions
) -> Layout:
    """Fields in one row, and assets in another or else in the file's name."""
    table = columns.table
    data = [i for i in data if any(cells[i] for cells in table.header)] or data
    fields = _spread(header)
    label = table.date_column or 0
    rows = sorted(table.header, key=lambda cells: headers.word(cells[label]) not in headers.TICKER)
    for cells in rows:
        names = _spread(["" if headers.is_blank(cell) else cell for cell in cells])
        if options.layout == "single" or not all(names[i] and names[i] != fields[i] for i in data):
            continue
        if not any(cells[i] for i in data) or len({(names[i], fields[i]) for i in data}) < len(data):
            continue
        is_labelled = headers.word(cells[label]) in headers.TICKER + headers.NAME
        is_repeated = len({fields[i] for i in data}) < len(data)
        is_one_name = len({cells[i] for i in data}) == 1 < len(data) and not cells[label]
        is_one_name = is_one_name and not looks_like_unit(names[data[0]])
        if is_labelled or is_repeated or is_one_name:
            return _by_asset(columns, names, fields, data, kind, options)
    column = _value_column(columns, header, data, kind, options)
    name = table.title if options.table == "all" and table.title else file_name
    varying = [header[i] for i in data if len(set(columns.samples[i])) > 1 and columns.is_text(i)]
    doubt = f"All rows are read as one asset. If {some(varying)} names several, set ticker_column."
    return Layout(
        [column], [name], [header[column]], notices=[doubt] if varying and not options.layout else []
    )


def _joined(
    columns: Columns, header: list[str], data: list[int], kind: str, options: ReadOptions
) -> Layout | None:
    """The layout of a table in which each header names both an asset and a field."""
    splits = [headers.split_header(cell) or ("", "") for cell in header]
    names, fields = [name for name, _ in splits], [field for _, field in splits]
    joined = [i for i in data if fields[i]]
    wanted = (
        {headers.key(options.column)} if options.column else headers.SURE_VALUES & {*headers.VALUES[kind]}
    )
    if len(joined) <= len(data) / 2 or not any(headers.key(fields[i]) in wanted for i in joined):
        return None
    if all(looks_like_unit(names[i]) and names[i] != "NA" for i in joined):
        return None
    rest = [i for i in data if header[i] and not fields[i] and headers.word(header[i]) not in headers.KNOWN]
    is_one_each = len({names[i] for i in joined}) == len(joined)
    if is_one_each and options.column is None and not all(map(columns.is_text, rest)):
        return None  # "Gold Price" and "Oil Price" beside "Bitcoin" are just names
    layout = _by_asset(columns, names, fields, joined, kind, options)
    layout.notices += _skipped([header[i] for i in data if not fields[i]])
    return layout


def _spread(cells: list[str]) -> list[str]:
    """A merged cell's text stands only in its first column."""
    spread = list(cells)
    for i in range(1, len(spread)):
        spread[i] = spread[i] or spread[i - 1]
    return spread


def _by_asset(
    columns: Columns, names: list[str], fields: list[str], data: list[int], kind: str, options: ReadOptions
) -> Layout:
    groups: dict[str, list[int]] = {}
    for i in data:
        groups.setdefault(names[i], []).append(i)
    wanted = (headers.key(options.column),) if options.column else headers.VALUES[kind]
    valued = {
        name: group for name, group in groups.items() if any(headers.word(fields[i]) in wanted for i in group)
    }
    groups, others = valued or groups, [name for name in groups if valued and name not in valued]
    chosen = [_value_column(columns, fields, group, kind, options) for group in groups.values()]
    return Layout(chosen, list(groups), [fields[i] for i in chosen], notices=_skipped(others))


def _skipped(names: list[str]) -> list[str]:
    return [f"These columns are not read as assets: {some(names)}."] if any(names) else []


def _wide_layout(columns: Columns, header: list[str], data: list[int]) -> Layout:
    if not any(header):
        if columns.table.date_column is not None:
            raise InputError("There is no header row. Add one that names the assets or the fields.")
        data = [i for i in data if not columns.is_empty(i)]
        return Layout(data, [str(number) for number in range(len(data))])
    data = [i for i in data if header[i]]
    unused = [i for i in data if columns.is_text(i) or headers.word(header[i]) in headers.VOLUME]
    unused += [i for i in data if columns.is_date_part(i, header[i])]
    data = [i for i in data if i not in unused]
    names = [header[i] for i in data]
    if columns.table.date_column is None and (dates := [n for n in names if headers.word(n) in headers.DATE]):
        example = some(columns.samples[header.index(dates[0])][:1])
        raise InputError(f"Column {dates[0]!r} does not hold dates ({example}). Write them as 2020-01-31.")
    for name, count in Counter(names).items():
        same = [columns.body.column(i) for i in data if header[i] == name] if count > 1 else []
        if not all(column.equals(same[0]) for column in same):
            raise InputError(f"{count} different columns are headed {name!r}. Rename or remove all but one.")
    return Layout(data, names, notices=_skipped([header[i] for i in unused]))


def _refuse_unheaded(columns: Columns, unheaded: list[int]) -> None:
    """Numbers beyond the header usually mean that a row has shifted."""
    for i in unheaded:
        if not columns.is_empty(i) and not columns.is_text(i):
            cells = columns.body.column(i).to_pylist()
            row = next(row for row, cell in enumerate(cells) if not looks_missing(str(cell).strip()))
            raise InputError(
                f"{columns.table.place(row)}: {cells[row]!r} stands in column {i + 1}, which has no header. "
                "Name the column, or put quotes round numbers that contain the delimiter."
            )
