"""What only a whole column shows: how its digits spell dates, or that it is part of a bar."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.sheets import Sheet
from jaxport.reading.options import ReadOptions
from jaxport.reading.parsing.dates import TIME_OF_DAY, read_stamp
from jaxport.reading.parsing.numbers import looks_numeric

WIDEST_BAR = 0.5  # a usual bar's range, as a share of its close
TIGHT_BAR = 8  # a usual bar's range, in usual moves of its close
_MONTH = r"(0[1-9]|1[0-2])"
_TICKER = re.compile(r"(?!NA$|NAN$|NULL$)[A-Z]{1,5}([./ -][A-Z]{1,2})?|\d{4,6}\.[A-Z]{1,2}")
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


def is_ticker_list(rows: list[list[str]]) -> bool:
    """Whether undated rows are each an asset's. Tickers may be numbers, as in much of Asia."""
    start = next((at for at, row in enumerate(rows) if any(map(looks_numeric, row[1:]))), len(rows))
    body = [row for row in rows[start:] if any(row)]
    for i, cell in enumerate(rows[start - 1] if start and len(body) > 1 else []):
        is_named = headers.ticker_rank(cell) is not None and cell not in ("ID", "CODE", "FUND", "SYM", "TIC")
        codes = {row[i] for row in body if not re.fullmatch(r"[-+]?\d*[.,]\d+%?", row[i])}
        has_fields = any(headers.word(other) in headers.FIELDS for other in rows[start - 1])
        if is_named and has_fields and len(codes) == len(body):
            return True
    labels = [row[0] for row in body]
    if len(labels) < 2 or len(set(labels)) < len(labels):
        return False
    if all(re.fullmatch(r"\d{4,6}", label) for label in labels):
        # No history of prices leaps about as those of different assets do.
        prices = np.array([row[1] for row in body if re.fullmatch(r"\d+\.?\d*", row[1])], float)
        return (
            len(prices) == len(body)
            and bool(prices.all())
            and bool(np.median(abs(np.diff(np.log(prices)))) > 0.3)
        )
    return any(
        _TICKER.fullmatch(row[0]) and any(map(looks_numeric, row[1:])) for row in body[: 1 if start else None]
    )


def bar_header(
    rows: list[list[str]], date_column: int, numbers: dict[int, np.ndarray], times: np.ndarray
) -> list[str] | None:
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
    clocks = [i for i in others if all(TIME_OF_DAY.fullmatch(row[i]) for row in rows)]
    clocks += [i for i in others if i == date_column + 1 and all(row[i].isdecimal() for row in rows)]
    names = [i for i in others if i not in clocks and i not in numbers and not read_stamp(rows[0][i])]
    for name, columns in (("time", clocks), ("ticker", names)):
        if columns:
            header[columns[0]] = name
    owners = [row[names[0]] if names else "" for row in rows]
    hours = [row[clocks[0]].zfill(9) if clocks else "" for row in rows]
    order = np.lexsort((np.array(hours), times, np.array(owners)))
    opening, close = header.index("open"), header.index("close")
    follows = (np.array(owners)[order][1:] == np.array(owners)[order][:-1]) & times.any()
    if _is_close_first(numbers[opening][order], numbers[close][order], follows):
        header[opening], header[close] = "close", "open"
    if start + 4 in numbers and (numbers[start + 4] % 1 == 0).all():
        header[start + 4] = "volume"
    return header


def _is_close_first(first: np.ndarray, second: np.ndarray, follows: np.ndarray) -> bool:
    """A bar opens near the close before it. `follows` marks the rows that carry on the one above."""
    gaps = np.abs([first[1:] - second[:-1], second[1:] - first[:-1]])[:, follows]
    gaps = gaps[:, ~np.isnan(gaps).any(axis=0)]
    usual, swapped = gaps.sum(axis=1)
    if swapped >= usual:
        return False
    if swapped > usual * (0.8 if gaps.shape[1] >= 10 else 0.2):
        raise InputError(
            "There is no header row, and the bars do not show which price is the open and which the close. "
            "Add a header row, such as `date,open,high,low,close`."
        )
    return True


def _bar_fields(prices: np.ndarray) -> list[str] | None:
    """The high and the low stand side by side and bound the other two. The open usually comes first."""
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
