"""Telling from a table's headers which columns hold whose values: wide, long or one asset's fields."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.frames import some
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.dates import date_advice
from jaxport.reading.parsing.numbers import looks_like_unit, looks_missing
from jaxport.reading.prices.columns import Columns, named_column
from jaxport.reading.prices.dated_tables import distinct_texts
from jaxport.reading.prices.tickers import find_ticker_column


@dataclass
class Layout:
    columns: list[int]  # that hold the values
    assets: list[str]  # one for each of them, unless there is a column of tickers
    fields: list[str] = field(default_factory=list)  # their headers, where those name a field
    ticker_column: int | None = None
    notices: list[str] = field(default_factory=list)
    header: list[str] = field(default_factory=list)  # the table's row of fields or assets
    volumes: list[int | None] = field(default_factory=list)  # the column beside each of `columns`, if any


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
    codes = {i for i in columns.others if columns.is_identifier(i, header[i])}
    # Beside a code, even a lone PRC shows that the other columns are fields. NAV and PX are also tickers.
    is_coded = bool(codes) and any(
        headers.word(cell) in headers.VALUES[kind] and cell not in ("NAV", "PX") for cell in header
    )
    ticker = None
    if options.layout not in ("wide", "single"):
        rest = [header[i] for i in columns.others if i not in codes]
        are_fields = (
            is_coded
            or _are_fields(header, options.column)
            or (bool(codes) and _are_fields(rest, options.column))
        )
        ticker = find_ticker_column(columns, header, are_fields, options)
    data = [i for i in columns.others if i != ticker and not columns.is_row_number(i, header[i])]
    if any(header):
        _refuse_unheaded(columns, [i for i in data if not any(cells[i] for cells in table.header)])
    values = [i for i in data if i not in codes]
    if is_coded and ticker is None and options.layout is None:
        layout = _fields_layout(columns, header, values, kind, file_name, options)
    else:
        layout = _arrange(columns, header, values, ticker, kind, file_name, options)
    if not layout.fields:
        layout.notices += _skipped([header[i] for i in data if i in codes])
    layout.header = header
    return layout


def _arrange(
    columns: Columns,
    header: list[str],
    data: list[int],
    ticker: int | None,
    kind: str,
    file_name: str,
    options: ReadOptions,
) -> Layout:
    table = columns.table
    if ticker is not None:
        column = _value_column(columns, header, data, kind, options)
        return Layout([column], [], [header[column]], ticker, volumes=[_volume_column(header, data)])
    if options.layout == "long":
        raise InputError("No column of tickers was found. Name it with `ticker_column`.")
    if options.layout != "wide":
        is_lone = not any(header) and len(data) == 1 and table.date_column is not None
        is_fields = is_lone or _are_fields([header[i] for i in data], options.column)
        is_fields |= kind == "forecasts" and any(
            headers.word(cell) in headers.FORECAST[:5] for cell in header
        )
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
    return _wide_layout(columns, header, data, options.tickers)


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


def _value_column(
    columns: Columns, header: list[str], data: list[int], kind: str, options: ReadOptions
) -> int:
    """The best of one asset's columns that has any values."""
    if options.column is not None:
        return named_column(header, data, options.column, "column")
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
    is_row_a_date = len(columns.table.date_texts) in (0, len(columns.table.rows))
    hint = ' Or if each is an asset, set layout to "wide".' * is_row_a_date
    if any(headers.word(header[i]) in headers.VALUES[other] for i in data):
        hint = f" Or are these {other}? Then give them as {other} (`{other}` in [data], or read_{other})."
    listing = some(header[i] for i in numeric if header[i]) or "its columns, under a header row"
    raise InputError(f"No column is known to hold {kind}. Set `column` to one of: {listing}.{hint}")


def _volume_column(header: list[str], data: list[int]) -> int | None:
    return next((i for i in data if headers.word(header[i]) in headers.TRADED), None)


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
    notices = [doubt] if varying and not options.layout else []
    return Layout([column], [name], [header[column]], notices=notices, volumes=[_volume_column(header, data)])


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
    volumes = [_volume_column(fields, group) for group in groups.values()]
    return Layout(
        chosen, list(groups), [fields[i] for i in chosen], notices=_skipped(others), volumes=volumes
    )


def _skipped(names: list[str]) -> list[str]:
    return [f"These columns are not read as assets: {some(names)}."] if any(names) else []


def _wide_layout(
    columns: Columns, header: list[str], data: list[int], wanted: Sequence[str] | None
) -> Layout:
    if not any(header):
        if columns.table.date_column is not None:
            raise InputError("There is no header row. Add one that names the assets or the fields.")
        data = [i for i in data if not columns.is_empty(i)]
        return Layout(data, [str(number) for number in range(len(data))])
    data = [i for i in data if header[i]]
    unused = [i for i in data if columns.is_text(i) or headers.word(header[i]) in headers.VOLUME]
    unused += [i for i in data if columns.is_date_part(i, header[i])]
    data = sorted(set(data) - set(unused))
    names = [header[i] for i in data]
    if columns.table.date_column is None and (dates := [n for n in names if headers.word(n) in headers.DATE]):
        example = columns.samples[header.index(dates[0])][:1]
        raise InputError(f"Column {dates[0]!r} does not hold dates ({some(example)}). {date_advice(example)}")
    for name, count in Counter(names).items():
        is_repeated = count > 1 and (wanted is None or name in wanted)
        same = [columns.body.column(i) for i in data if header[i] == name] if is_repeated else []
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
