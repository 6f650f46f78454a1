"""Numbers from text: decimal commas, thousands separators, currency signs and missing-value markers."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.errors import InputError
from jaxport.reading.headers import CURRENCIES, LONGEST

_MISSING = (
    r"[-–—.?*/]*|na|n/a|n\.a\.?|n\.?d\.?|n/d|k\.a\.?|nan|nat|null|none|nil|missing|<na>|\\n|nm|suspended|halted"
    r"|停牌|#.*|\$\$er.*"
)
_MISSING_CELL = re.compile(_MISSING, re.IGNORECASE)
SENTINELS = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
LARGEST = 1e30  # some programs write the largest float for "no value", and sums of its squares overflow
_CURRENCY_WORDS = r"kr\.?|Rs\.?|Fr\.|Rp\.?|zł|Kč|Ft|TL|руб\.?"
_CURRENCY = (
    rf"(?:US|HK|NT|NZ|AU|CA|CN|JP|[ACRS])?\p{{Sc}}|\b(?:{CURRENCIES}|THB|IDR|MYR|VND)|{_CURRENCY_WORDS}"
    "|[元円원]|[pc]$"
)
# Whole numbers with groups of three (or two, in India), then an optional fraction and exponent.
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{0}]\d{{2,3}})*[{0}]\d{{3}})(?:[{1}]\d*)?|[{1}]\d+)(?:[eE][+-]?\d+)?%?"
)
_VALID = {".": _NUMBER.format(",", "."), ",": _NUMBER.format(".", ",")}
_SURE_POINT = re.compile(r"\.(?!\d{3}\b)|\b(?:0|\d{4,})\.")  # that cannot be dividing thousands
_NUMBER_LIKE = re.compile(
    rf"[^\w]*(?:[A-Z]{{1,3}}[\s$]+|(?:{_CURRENCY_WORDS})\s?)?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?"
    rf"(?:\s?(?:[A-Z]{{3}}|GBp|ZAc)|{_CURRENCY_WORDS}|\W*\w?\W*)"
)


def looks_numeric(cell: str) -> bool:
    """A quick, generous test, for telling rows and columns of data from headers and notes."""
    return len(cell) <= LONGEST and bool(_NUMBER_LIKE.fullmatch(cell))


def looks_missing(cell: str) -> bool:
    return bool(_MISSING_CELL.fullmatch(cell))


def looks_like_unit(cell: str) -> bool:
    return looks_missing(cell) or bool(_matches(pa.array([cell]), rf"[(\[]?(?:{_CURRENCY}|%)[)\]]?")[0])


def decimal_mark(samples: Iterable[Sequence[str]], delimiter: str | None) -> str | None:
    """The mark shown by the first sample that shows one. 1.234 and 1,234 show nothing."""
    undecided, has_points = "", False
    for sample in samples:
        joined = " ".join(sample)
        if "," not in joined and delimiter != ";":
            if _SURE_POINT.search(joined):
                return "."
            has_points |= "." in joined
            continue
        texts = _bare(pa.array(sample, pa.string()))
        point, comma = (_matches(texts, _VALID[mark]) for mark in ".,")
        if (point != comma).any():
            return "." if (point & ~comma).sum() >= (comma & ~point).sum() else ","
        undecided += "".join(texts.filter(point).to_pylist())
    # Where commas divide the columns, they are not also the decimal mark unless some number shows it.
    return "." if has_points or delimiter == "," or not re.search("[.,]", undecided) else None


def parse_numbers(
    cells: pa.ChunkedArray, decimal: str | None, missing: Sequence[str], place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The cells' values, and a mask of those written with a percent sign (None if none is)."""
    percent = None
    values = _plain(cells) if (decimal == "." and not missing) or not pa.types.is_string(cells.type) else None
    if values is None:
        texts = _bare(cells)
        absent = _matches(texts, f"(?i:{_MISSING})%?")
        if missing:
            absent |= pc.is_in(pc.utf8_trim_whitespace(cells), pa.array(missing)).to_numpy()
        bad = ~absent & ~_matches(texts, _VALID[decimal] if decimal else r"[+-]?\d+%?")
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{place(row)}: {_why_not(cells[row].as_py(), texts[row].as_py(), decimal)}")
        percent = pc.ends_with(texts, "%").to_numpy() & ~absent
        texts = pc.utf8_rtrim(pc.if_else(absent, None, texts), "%")
        texts = pc.replace_substring(
            pc.replace_substring(texts, "." if decimal == "," else ",", ""), ",", "."
        )
        values = pc.cast(texts, pa.float64()).to_numpy()
    markers = [float(text) for text in missing if re.fullmatch(r"-?\d+\.?\d*", text)]
    if markers or (values <= max(SENTINELS)).any():
        values = np.where(np.isin(values, [*SENTINELS, *markers]), np.nan, values)
    if values.size and max(np.fmax.reduce(values), -np.fmin.reduce(values)) > LARGEST:
        row = int((np.abs(values) > LARGEST).argmax())
        raise InputError(f"{place(row)}: the value is infinite, or as good as. Correct it or leave it empty.")
    return values, percent if percent is not None and percent.any() else None


def _plain(cells: pa.ChunkedArray) -> np.ndarray | None:
    """The quick way, for a column in which every cell is empty or an ordinary number."""
    try:
        return pc.cast(cells, pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        return None


def _bare(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without currency, padding or spaces between thousands, and with an ordinary minus sign."""
    texts = pc.fill_null(cells, "")
    if _matches(texts, r"[-+]?[\d.,]*%?|[nN][a-zA-Z/]*").all():
        return texts
    texts = pc.utf8_normalize(texts, "NFKC")
    for pattern, replacement in (
        (_CURRENCY, ""),
        (r"([\d])[\s\p{Z}'’](\d{3})", r"\1\2"),
        (r"([\d])[\s\p{Z}'’](\d{3})", r"\1\2"),  # again, because neighbouring matches overlap
        (r"^[\s\p{Z}\p{Cf}'\"=]+|[\s\p{Z}\p{Cf}\"]+$", ""),
        (r"^[−–]", "-"),
        (r"^\(\s*(\d.*?)\s*\)$|^([\d.,]*\d)-$", r"-\1\2"),
        (r"^([+-])[\s\p{Z}]+", r"\1"),
        (r"[\s\p{Z}]*%$", "%"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _matches(texts: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return np.array(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def _why_not(cell: str, bare: str, decimal: str | None) -> str:
    if not any(re.fullmatch(pattern, bare, re.ASCII) for pattern in _VALID.values()):
        return (
            f"{cell!r} is not a number. Correct it, or list it under `missing` if it marks a missing value."
        )
    if decimal is None:
        return f'{cell!r} could have a decimal mark or a thousands separator. Set decimal to "." or ",".'
    return f"{cell!r} does not fit the decimal mark {decimal!r}. Write all numbers one way, or set `decimal`."
