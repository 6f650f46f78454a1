"""The settings that override each guess made in reading a file."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo

from jaxport.errors import InputError, suggestion

CHOICES = {
    "layout": ("wide", "long", "single"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("first", "last"),
    "units": ("fraction", "percent"),
}
HELP = {
    "tickers": "the assets to keep, in this order",
    "table": 'which table or sheet: its number, part of its title, or "all"',
    "column": "the header of the column that holds the values",
    "date_column": "the header of the column that holds the dates",
    "ticker_column": "the header of the column that holds the tickers",
    "layout": "a column an asset, a row a date and ticker, or one asset a file",
    "date_order": "the order of day, month and year in dates such as 01/02/03",
    "timezone": "the market's time zone, for times given in another, such as Asia/Tokyo",
    "decimal": "the decimal mark",
    "delimiter": "the character between columns",
    "encoding": "the text encoding, such as cp1252 or gbk",
    "missing": "further markers of a missing value",
    "duplicates": "which value to keep where a date is repeated with different values",
    "units": "of returns",
}
LISTS = ("tickers", "missing")


@dataclass(frozen=True)
class ReadOptions:
    """See HELP. None leaves the choice to the reader."""

    tickers: Sequence[str] | None = None
    table: int | str | None = None
    column: str | None = None
    date_column: str | None = None
    ticker_column: str | None = None
    layout: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: Sequence[str] | None = None
    duplicates: str | None = None
    units: str | None = None


READ_KEYS = tuple(field.name for field in fields(ReadOptions))


def read_options(given: Mapping[str, Any]) -> ReadOptions:
    values = {key: value for key, value in given.items() if value is not None}
    for key, value in values.items():
        if key not in READ_KEYS:
            raise InputError(
                f"Unknown setting {key!r}.{suggestion(key, READ_KEYS)} There are: {', '.join(READ_KEYS)}."
            )
        if key in LISTS:
            several = hasattr(value, "__iter__") and not isinstance(value, str)
            values[key] = tuple(str(item).strip() for item in (value if several else [value]))
        elif key in CHOICES and value not in CHOICES[key]:
            raise InputError(f"{key} must be {' or '.join(map(repr, CHOICES[key]))}, not {value!r}.")
        elif not isinstance(value, str) and not (key == "table" and isinstance(value, int)):
            raise InputError(f"{key} must be text ({HELP[key]}), not {value!r}.")
    if values.get("tickers") == ():
        raise InputError("tickers is empty. Name the assets to keep, or leave it out.")
    if values.get("delimiter") in ("tab", "\\t"):
        values["delimiter"] = "\t"
    if len(values.get("delimiter", ",").encode()) != 1:
        raise InputError(f"delimiter must be one ASCII character, or 'tab', not {values['delimiter']!r}.")
    for key, look_up in (("encoding", codecs.lookup), ("timezone", ZoneInfo)):
        try:
            if key in values:
                look_up(values[key])
        except (LookupError, ValueError, OSError):
            raise InputError(f"Unknown {key} {values[key]!r}: give {HELP[key]}.") from None
    return ReadOptions(**values)
