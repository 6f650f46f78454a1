"""What the columns and rows of a holdings file are: amounts of assets, of cash, or totals."""

import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxport.reading import headers
from jaxport.reading.holdings.listings import Listing
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric, parse_numbers

PERCENT = re.compile(r"[%％]|percent(age)?|pct|prozent", re.IGNORECASE)
_CASH = (
    r"cash|money market|sweep|pending activity|settlement fund|core position"
    r"|payables?|receivables?|liquidit[^\W_]+"
    r"|margin (balance|loan|debit)|(net )?other (net )?assets|net current assets|(u\.?s\.? )?dollars?|euro"
    r"|(pound )?sterling|barmittel|bargeld|geldmarkt|kasse|guthaben|espèces|efectivo|现金|現金|현금|예수금"
)
_IS_CASH = re.compile(rf"\W*(({_CASH}|{headers.CURRENCIES})([\W_]+|$))+", re.IGNORECASE)
_NAMES_CASH = re.compile(rf"(?<![a-z])({_CASH})(?![a-z])", re.IGNORECASE)
_CASH_LABEL = re.compile(r"^cash[\s_&(:,]|[\s_](cash|sweep)\W*$|\scash balance", re.IGNORECASE)
_MONEY_FUND = re.compile(r"[A-Z]{3}XX|\w+\*\*")  # as American exchanges and brokers mark them
_CASH_LINE = re.compile(r"(total )?cash( balance| (&|and) [a-z ]+)?\W*", re.IGNORECASE)
_CASH_CLASS = re.compile(
    r"^(cash|money market|currenc|forex|fx$|futures?$|forwards?$|swaps?$|barmittel|geldmarkt|liquidit)",
    re.IGNORECASE,
)
_TOTAL = r"(sub-? ?)?totals?|totale|totaal|summe|gesamt\w*|合计|合計|总计|小计|합계"
_WHOLE = r"account|portfolio|grand|positions?|holdings|net|assets|market|value|equity|securities|cash"
_IS_TOTAL = re.compile(
    rf"(({_WHOLE}) )*({_TOTAL}|sum|net assets|net liquidation|(account|portfolio) value)( ({_WHOLE}))*"
    r"( ?\(.*\))?\W*",
    re.IGNORECASE,
)
NAMES_TOTAL = re.compile(rf"\b({_TOTAL})\b", re.IGNORECASE)
# Under "Type", these say how a position is financed, and not what it is.
_FINANCING = {"", "cash", "margin", "short", "long", "financing"}


class AmountColumns(NamedTuple):
    weight: int | None
    value: int | None
    shares: int | None
    price: int | None

    def sizes(self) -> list[int]:
        return [column for column in self[:3] if column is not None]


def amount_columns(header: list[str], unusable: Container[int] = ()) -> AmountColumns:
    ranked: list[list[tuple[int, bool, int]]] = [[], [], [], []]
    for i, cell in enumerate(header):
        if i in unusable:
            continue
        is_share = bool(PERCENT.search(cell))
        words = headers.spellings(PERCENT.sub("", cell))
        if is_share:
            words = [re.sub("^(of|des|du)(the)?", "", word) or "portfolio" for word in words[:1]] + words[1:]
        lists = (
            [headers.WHOLE] if is_share else [headers.WEIGHT, headers.WORTH, headers.SHARES, headers.QUOTE]
        )
        if words[1].endswith(("weight", "weighting", "weights", "weightings")):
            ranked[0].append((len(headers.WHOLE), False, i))
        # Of `Value` and `Value in EUR`, only the second is surely in one currency.
        for found, known in zip(ranked, lists, strict=False):
            found += [
                (known.index(word), not re.search(headers.CURRENCIES, cell), i)
                for word in words
                if word in known
            ]
    chosen: list[int | None] = []
    for found in ranked:
        chosen.append(next((i for *_, i in sorted(found) if i not in chosen), None))
    return AmountColumns(*chosen)


def listed_amounts(listing: Listing) -> AmountColumns:
    """As `amount_columns`, among the columns that hold any number."""
    columns = enumerate(zip(*listing.rows, strict=True))
    unusable = {i for i, cells in columns if not any(map(looks_numeric, cells))}
    return amount_columns(listing.header, {*unusable, listing.ticker_column})


def labels_under(listing: Listing, words: tuple[str, ...]) -> list[list[str]]:
    """The columns of text that have one of these headers, best first."""
    found = [(words.index(key), i) for i, key in enumerate(map(headers.key, listing.header)) if key in words]
    columns = [listing.labels(i) for _, i in sorted(found) if i != listing.ticker_column]
    return [cells for cells in columns if sum(map(looks_numeric, cells)) < len(cells) / 2]


def descriptions(listing: Listing) -> list[str]:
    columns = labels_under(listing, headers.NAME + headers.DESCRIPTION + headers.keys("security stock"))
    return [next((cells[at] for cells in columns if cells[at]), "") for at in range(len(listing.rows))]


def is_total(label: str) -> bool:
    return bool(_IS_TOTAL.fullmatch(label))


def cash_outside(listing: Listing) -> float | None:
    """The account's cash, if one line above or below the table gives it, as `Total cash: 20,000` does."""
    lines = {
        at: cells[1]
        for at, cells in listing.outside().items()
        if len(cells) == 2
        and _CASH_LINE.fullmatch(cells[0])
        and looks_numeric(cells[1])
        and "%" not in cells[1]
    }
    if len(set(lines.values())) != 1:
        return None
    at, text = lines.popitem()
    cells = pa.chunked_array([[text]])
    return float(parse_numbers(cells, listing.decimal, (), lambda _: f"Line {at + 1}")[0][0])


def under_short_heading(listing: Listing) -> np.ndarray:
    """Marks the rows between a heading such as `Short positions` and the next heading."""
    headings = {at: cells[0] for at, cells in listing.outside().items() if len(cells) == 1}
    are_short = [
        bool(re.fullmatch(r"(?i)shorts?( positions?| sales| stocks)?\W*", h)) for h in headings.values()
    ]
    return np.array([False, *are_short])[np.searchsorted(list(headings), listing.table.rows)]


def reads_as_cash(label: str) -> bool:
    return bool(_IS_CASH.fullmatch(label[: headers.LONGEST]))


def numbers_under(listing: Listing, column: int | None) -> np.ndarray:
    return np.full(len(listing.rows), np.nan) if column is None else listing.numbers(column)[0].copy()


def row_kinds(listing: Listing, amounts: AmountColumns, traded: Container[str] = ()) -> np.ndarray:
    """Whether each row is an "asset", "cash" or a "total". A ticker in `traded` is known to be an asset."""
    classes = [c for c in labels_under(listing, headers.CLASS) if {*map(str.lower, c)} - _FINANCING]
    tickers, names = listing.labels(listing.ticker_column), descriptions(listing)
    quote, shares, value = (numbers_under(listing, i) for i in (amounts.price, amounts.shares, amounts.value))
    with np.errstate(all="ignore"):
        price = np.where(np.isnan(quote), value / shares, quote)
    lacks_shares = np.isnan(shares) & ~np.isnan(shares).all()
    kinds = []
    for at, (row, ticker, name) in enumerate(zip(listing.rows, tickers, names, strict=True)):
        texts = [ticker] if ticker else [cell for cell in row if not looks_missing(cell)]
        group = next((cells[at] for cells in classes if cells[at]), "")
        is_sum = any(map(is_total, texts)) or (lacks_shares[at] and any(map(NAMES_TOTAL.search, texts)))
        is_priced = (
            quote[at] > 0 and ticker.isupper() and name and not is_total(name)
        )  # TOTAL may be a ticker
        if ticker in traded and not lacks_shares[at]:
            kinds.append("asset")
        elif is_sum and not is_priced:
            kinds.append("total")
        else:
            is_cash = _is_cash(ticker, name if ticker else " ".join(texts), group, price[at])
            kinds.append("cash" if is_cash else "asset")
    return np.array(kinds, object)


def _is_cash(ticker: str, name: str, group: str, price: float) -> bool:
    # Cash is quoted at par, or not at all.
    is_quoted = bool(np.isfinite(price)) and round(price, 3) not in (0, 1, 100)
    is_named = bool(_NAMES_CASH.search(name) or reads_as_cash(name))
    if reads_as_cash(ticker):  # CASH and USD are also tickers
        is_listed = ticker.isupper() and ticker.isalpha() and not is_named and not _CASH_CLASS.search(group)
        return not (is_listed and (is_quoted or (name and price != 1)))
    if _CASH_CLASS.search(group):  # a fund of bills that someone files under Cash is still an asset
        return not (is_quoted and ticker and group.lower() == "cash")
    if not ticker:
        return is_named or price == 1
    if is_quoted:
        return False
    is_fund = bool(_MONEY_FUND.fullmatch(ticker)) or "money market" in f"{ticker} {name}".lower()
    return is_fund or bool(_CASH_LABEL.search(ticker) or reads_as_cash(name)) or (price == 1 and is_named)
