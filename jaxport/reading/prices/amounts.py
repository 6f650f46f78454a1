"""The numbers in a table's chosen columns: their decimal mark, their units and their codes."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.numbers import decimal_mark, parse_numbers
from jaxport.reading.prices.columns import Columns
from jaxport.reading.prices.dated_tables import distinct_texts
from jaxport.reading.prices.layouts import Layout

# Research databases such as CRSP say why a return is missing, with one of these or with a letter.
RETURN_CODES = (-44, -55, -66, -77, -88, -99)
_SIGNED_PRICES = ("prc", "dlyprc", "mthprc", "altprc")


def read_numbers(
    columns: Columns,
    layout: Layout,
    kind: str,
    options: ReadOptions,
    notices: list[str],
    rows: np.ndarray | None = None,
) -> tuple[np.ndarray, bool]:
    """The values, and whether they were percentages. Rows outside the mask `rows` are left empty."""
    table, body = columns.table, columns.body

    def cells(i: int) -> pa.ChunkedArray:
        return (
            body.column(i)
            if rows is None
            else body.column(i).take(pa.array(np.arange(len(rows)), mask=~rows))
        )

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

        numbers, signed = _parse(cells(i), kind, decimal, options.missing or (), place, notices)
        if (
            kind == "prices"
            and layout.fields
            and headers.key(header) in _SIGNED_PRICES
            and (numbers < 0).any()
        ):
            numbers = np.abs(numbers)
            notices.append(
                f"A negative {header} is the midpoint of a bid and an ask, and is read as a price."
            )
        if signed is not None and kind == "prices":
            raise InputError(
                f"{place(int(signed.argmax()))} is a percentage. Are these returns? "
                "Then give them as returns (`returns` in [data], read_returns or --returns)."
            )
        is_labelled = bool(layout.fields) and (
            "%" in header or headers.word(header) in headers.PERCENT_RETURN
        )
        if kind != "prices" and (options.units == "percent" or (options.units is None and is_labelled)):
            numbers, in_percent = numbers / 100, True
        elif signed is not None:
            bare = ~signed & (np.nan_to_num(numbers) != 0)
            if bare.any() and options.units is None:
                raise InputError(
                    f"{place(int(bare.argmax()))} has no percent sign, though others in the column do. "
                    'Set units to "percent" or "fraction" for such numbers.'
                )
            numbers, in_percent = np.where(signed, numbers / 100, numbers), True
        elif (
            kind == "returns"
            and (numbers <= max(RETURN_CODES)).any()
            and (coded := np.isin(numbers, RETURN_CODES)).any()
        ):
            numbers = np.where(coded, np.nan, numbers)
            notices.append("Returns such as -66 and -99 are taken as codes for a missing value.")
        if kind != "prices" and layout.fields and re.match("logret|lnret", headers.key(header)):
            numbers = np.expm1(numbers)
            notices.append("Log returns are converted to simple returns.")
        values[:, position] = numbers
    if kind == "prices" and (zero := values == 0).any():
        values[zero] = np.nan
        notices.append("Prices of 0 are taken as missing.")
    return values, in_percent


def _parse(
    cells: pa.ChunkedArray,
    kind: str,
    decimal: str | None,
    missing: Sequence[str],
    place: Callable[[int], str],
    notices: list[str],
) -> tuple[np.ndarray, np.ndarray | None]:
    try:
        return parse_numbers(cells, decimal, missing, place)
    except InputError:
        texts = distinct_texts(cells)[0].to_pylist() if kind == "returns" else []
        if not (letters := [text.strip() for text in texts if re.fullmatch(r"\s*\.?[A-Z]\s*", text)]):
            raise
    notices.append("Single letters among the returns are taken as codes for a missing value.")
    return parse_numbers(cells, decimal, [*missing, *letters], place)


def factor_notices(columns: Columns, layout: Layout) -> list[str]:
    """Name a factor that changes beside unadjusted prices. Some vendors multiply by it, and some divide."""
    if not layout.fields or all(headers.value_word(field) in headers.ADJUSTED for field in layout.fields):
        return []
    factors = [
        layout.header[i]
        for i in columns.others
        if headers.FACTOR.search(headers.key(layout.header[i])) and _varies(columns.body.column(i))
    ]
    return [
        f"The column {factor!r} is not applied, so a split or dividend shows as a fall. "
        "Adjust the prices by it, in a column headed `adj_close`."
        for factor in dict.fromkeys(factors)
    ]


def _varies(cells: pa.ChunkedArray) -> bool:
    filled = cells.drop_null()
    return len(filled) > 0 and pc.any(pc.not_equal(filled, filled[0])).as_py()
