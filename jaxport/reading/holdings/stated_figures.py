"""What a statement says outside its table of positions: the account's value, its cash and its loans."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

import pyarrow as pa

from jaxport.errors import InputError
from jaxport.reading.headers import CURRENCIES, LONGEST, keys, word
from jaxport.reading.holdings.listings import Listing
from jaxport.reading.parsing.dates import parse_dates, read_stamp
from jaxport.reading.parsing.numbers import decimal_mark, looks_numeric, parse_numbers

MAX_LINES = 5000  # of each sheet; the summary of an account comes before its history
Meaning = Literal["account", "total", "sum", "cash", "loan", "securities"]
LOAN = r"(margin )?(loans?|debit|debt|borrowings?)( balance| outstanding)?"
NET = r"net (asset value|assets|liq(uidation|uidating)?( value)?|account value|equity|worth|value)|nav"
_MEANINGS: dict[Meaning, str] = {
    "account": rf"{NET}|account (value|total|balance|equity|net worth)|gesamtvermögen",
    "total": r"(portfolio|total( market)?) value|portfolio total|grand total|depotwert|gesamtwert|总资产",
    "sum": r"totals?|summe",
    "cash": r"cash( balance| (&|and) [a-z ]+)?|margin balance|barbestand|kontostand|guthaben|liquidität",
    "loan": LOAN,
    "securities": r"(stocks?|equit(y|ies)|securities|positions|investments|holdings)( value)?",
}
_LABELS = {
    meaning: re.compile(
        rf"((total|net|ending|closing|current) )*({words})( \(.*\)| (in )?({CURRENCIES})| as (of|at) .*)?\W*",
        re.IGNORECASE,
    )
    for meaning, words in _MEANINGS.items()
}
_NOT_NOW = re.compile(r"(?i)prior|previous|last|start|begin|open|change|long|short|cost|gain|%|percent")
_NOW = re.compile(r"(?i)total|current|end|clos|value|amount|balance")
_AS_OF = re.compile(r"(?i)\bas (of|at)\b|stichtag|^(holdings |statement |report )?date\b")
_DAY = re.compile(r"\d{1,4}[-/. ]+(\d\d?|[^\W\d]{3,9})[-/. ]+\d{2,4}|[^\W\d]{3,9}\.? \d\d?,? \d{4}")
_DATE_HEADERS = keys("date asof asofdate effectivedate datum stichtag")
_IS_LIST = re.compile(r"(?i)date|symbol|ticker")
_NOT_MONEY = re.compile(r"(?i)%|percent|gain|change|p[&/]l")
_UNIT = re.compile(rf"{CURRENCIES}|\W*|(?i:base currency.*)")
_SCALED = re.compile(r"(?i)000|thousand|million|billion|\b(mm?|mil|bn)\b|per share|%")


class Figure(NamedTuple):
    meaning: Meaning  # an "account" includes its cash, a "total" may, and a "sum" may be of anything
    label: str
    amount: float


def meaning_of(label: str) -> Meaning | None:
    if len(label) > LONGEST or _SCALED.search(label):
        return None
    return next((meaning for meaning, pattern in _LABELS.items() if pattern.fullmatch(label)), None)


def stated_figures(listing: Listing) -> list[Figure]:
    figures: list[Figure] = []
    for page in listing.surroundings():
        has_securities, start = False, len(figures)
        for label, text in _labelled_numbers(page[:MAX_LINES]):
            meaning, start = meaning_of(label), start if label else len(figures)
            # Under the value of the securities, a plain total is the account's.
            has_securities = bool(label) and (has_securities or meaning == "securities")
            if meaning is None or meaning == "securities":
                continue
            is_whole = meaning == "sum" and has_securities
            meaning = "total" if is_whole else meaning
            decimal = listing.options.decimal or decimal_mark([[text]], ";") or listing.decimal
            with suppress(InputError):  # such as 1.2B, which is too rough to check against
                amount = float(parse_numbers(pa.chunked_array([[text]]), decimal, (), str)[0][0])
                figures.append(Figure(meaning, label.rstrip(": "), amount))
                if is_whole and amount == 100:  # the block gives percentages
                    del figures[start:]
    return [figure for figure in figures if figure.amount == figure.amount]


def stated_date(listing: Listing) -> str | None:
    """The day that the holdings are as of, by a title or by a column that has only that day."""
    lines = [" ".join(filter(None, row))[:LONGEST] for row in listing.surroundings()[0][:30]]
    texts = [
        found[0]
        for line in lines
        if (start := _AS_OF.search(line)) and (found := _DAY.search(line, start.end()))
    ]
    for i, header in enumerate(listing.header):
        days = set(listing.labels(i)) - {""}
        if len(days) == 1 and word(header) in _DATE_HEADERS:
            texts += days
    for text in texts:
        with suppress(InputError):  # such as 01/02/2024, which could be either of two days
            if (stamp := read_stamp(text)) and stamp.form != "number":
                return str(parse_dates(pa.array([text]))[0].astype("M8[s]").astype("M8[D]")[0])
    return None


def _labelled_numbers(page: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Numbers with the label beside or above them. An empty label marks the start of another block."""
    header: list[str] = []
    is_first = False
    for row in page:
        numbers = [i for i, cell in enumerate(row) if looks_numeric(cell) and "%" not in cell]
        for cell in row:
            label, _, text = cell.rpartition(":")
            if label and looks_numeric(text.strip()) and "%" not in text:
                yield label.strip(), text.strip()
        if not numbers:
            header, is_first = row, True
            yield "", ""
            continue
        found = list(_beside(row, header)) or list(_beside(row[::-1], header[::-1]))
        yield from found
        if not found and is_first and not any(_IS_LIST.search(cell) for cell in header):
            yield from ((header[i], row[i]) for i in numbers if meaning_of(header[i]) in ("account", "cash"))
        is_first = False


def _beside(row: list[str], header: list[str]) -> Iterator[tuple[str, str]]:
    """Each label that opens the row or follows a number, with the number after it that is of today."""
    header = header or [""] * len(row)
    # A statement of many tables starts each row with its table's name, and marks the header rows.
    start = next((i + 1 for i, cell in enumerate(header) if cell.lower() == "header"), 0)
    label = ""
    own: list[int] = []
    for i in range(start, len(row) + 1):
        if i < len(row) and looks_numeric(row[i]):
            own += [i] * ("%" not in row[i] and not _NOT_MONEY.search(header[i]))
        elif i == len(row) or not _UNIT.fullmatch(row[i]):
            if label and i < len(row) and not any(map(looks_numeric, row[start:i])):
                return  # several cells of text, as in a list of transactions
            if len(own) > 1:
                own = [j for j in own if _NOW.search(header[j]) and not _NOT_NOW.search(header[j])]
            if own and meaning_of(label):
                yield label, row[own[0]]
            label, own = "".join(row[i : i + 1]), []
