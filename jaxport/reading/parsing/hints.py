"""What only a whole column shows: how its digits spell dates, or that it is part of a bar."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.reading import headers
from jaxport.reading.files.sheets import Sheet
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.dates import TIME_OF_DAY, read_stamp
from jaxport.reading.parsing.numbers import looks_numeric

WIDEST_BAR = 0.5  # a usual bar's range, as a share of its close
TIGHT_BAR = 8  # a usual bar's range, in usual moves of its close
_MONTH = r"(0[1-9]|1[0-2])"
_EPOCH = re.compile(r"(1\d{9}|[6-9]\d{8})(\d{3}){0,3}(\.0+)?")  # 1989 to 2033


def spell_dates(sheet: Sheet, top: list[list[str]], options: ReadOptions) -> Sheet | None:
    """The sheet with dates such as 200113, 2019.1 or 202001130930 written plainly, if it has any."""
    named = headers.key(options.date_column or "")
    for position, cells in enumerate(zip(*(sheet.header or []), *top, strict=False)):
        sample = [cell for cell in cells if re.fullmatch(r"[\d.]+", cell)]
        forms = r"\d{12}|\d{4}\.\d\d?" + r"|\d{6}" * (options.date_order is not None)
        if not sample or not all(re.fullmatch(forms, cell) for cell in sample):
            continue
        is_headed = any(headers.word(c) in headers.DATE or (named and headers.key(c) == named) for c in cells)
        if position and not is_headed:
            continue
        column = pc.utf8_trim_whitespace(sheet.cells.column(position).cast(pa.string()))
        texts = [text for text in column.drop_null().unique().to_pylist() if re.fullmatch(r"[\d.]+", text)]
        if rule := _spelling(texts, options.date_order):
            spelt = pc.replace_substring_regex(column, *rule)
            return replace(sheet, cells=sheet.cells.set_column(position, str(position), spelt))
    return None


def _spelling(texts: list[str], order: str | None) -> tuple[str, str] | None:
    """A pattern and its replacement."""

    def every(pattern: str) -> bool:
        return all(re.fullmatch(pattern, text) for text in texts)

    if every(rf"(19|20)\d\d{_MONTH}[0-3]\d[0-2]\d[0-5]\d") and (len(texts) > 1 or texts[0][-5:] != "00000"):
        return r"^(\d{8})(\d\d)(\d\d)$", r"\1 \2:\3"
    if order and every(r"\d{6}") and not every(rf"(1[89]|20)\d\d{_MONTH}"):
        return r"^(\d\d)(\d\d)(\d\d)$", r"\1/\2/\3"
    months = {text[5:] for text in texts}
    if every(rf"(1[89]|20)\d\d\.({_MONTH}|1)") and "1" in months and len(months) > 1:
        # Saved as a number, October loses its zero; but January has none where 2019.10 kept it.
        return r"^(\d{4})\.1$", r"\1.01" if "10" in months else r"\1.10"
    if every(r"(1[89]|20)\d\d\.([1-9]|1[0-2])") and months >= {"9", "10"}:
        return r"^(\d{4})\.(\d)$", r"\1.0\2"
    return None


def numeric_date_columns(top: list[list[str]]) -> list[int]:
    """The first column that runs one way through Unix times or days such as 20200131, whatever its header."""
    for position, column in enumerate(list(zip(*top, strict=True))[:3]):
        cells = [cell for cell in column if looks_numeric(cell)]
        are_days = all(re.fullmatch(r"(19|20)\d{6}", cell) and read_stamp(cell) for cell in cells)
        if cells and (are_days or (position == 0 and all(map(_EPOCH.fullmatch, cells)))):
            steps = np.diff(np.array(cells, float))
            if ((steps >= 0).all() or (steps <= 0).all()) and (steps.any() or len(cells) == 1):
                return [position]
    return []


def bar_header(rows: list[list[str]], date_column: int, numbers: dict[int, np.ndarray]) -> list[str] | None:
    """Headers for rows with none, if the prices after the date are an open, high, low and close."""
    header = [f"column {i + 1}" for i in range(len(rows[0]))]
    header[date_column] = "date"
    for start in range(date_column + 1, date_column + 4):  # a time or a ticker may come between
        if any(i not in numbers for i in range(start, start + 4)):
            continue
        if fields := _bar_fields(np.column_stack([numbers[i] for i in range(start, start + 4)])):
            break
    else:
        return None
    header[start : start + 4] = fields
    others = [i for i in range(start) if i != date_column and any(row[i] for row in rows)]
    times = [i for i in others if all(TIME_OF_DAY.fullmatch(row[i]) for row in rows)]
    times += [i for i in others if i == date_column + 1 and all(row[i].isdecimal() for row in rows)]
    names = [i for i in others if i not in times and i not in numbers and not read_stamp(rows[0][i])]
    for name, columns in (("time", times), ("ticker", names)):
        if columns:
            header[columns[0]] = name
    return header


def _bar_fields(prices: np.ndarray) -> list[str] | None:
    """The high and the low stand side by side and bound the other two, of which the open comes first."""
    prices = prices[(prices > 0).all(axis=1)]
    if not len(prices):
        return None
    for high, low in ((1, 2), (2, 1), (1, 0), (0, 1), (2, 3), (3, 2)):
        opening, close = (i for i in range(4) if i not in (high, low))
        bounded = (prices[:, high] == prices.max(axis=1)) & (prices[:, low] == prices.min(axis=1))
        ranges = prices[:, high] - prices[:, low]
        if bounded.mean() < 0.95 or np.median(ranges / prices[:, close]) > WIDEST_BAR:
            continue
        # Four assets can keep their order too, but then the middle two seldom cross, and the range is wide.
        rises = prices[:, close] - prices[:, opening]
        is_tight = len(prices) > 1 and np.median(ranges) <= TIGHT_BAR * np.median(
            abs(np.diff(prices[:, close]))
        )
        if rises.min() <= 0 <= rises.max() or is_tight or (high == 1 and low == 2 and len(prices) < 8):
            names = {opening: "open", high: "high", low: "low", close: "close"}
            return [names[i] for i in range(4)]
    return None
