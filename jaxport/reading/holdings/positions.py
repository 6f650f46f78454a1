"""What the columns and rows of a holdings file are: amounts of assets, of cash, or totals."""

import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from jaxport.reading import headers
from jaxport.reading.holdings.listings import Listing
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric

PERCENT = re.compile(r"[%％]|percent(age)?|pct|prozent", re.IGNORECASE)
_CASH = (
    r"cash|money market|sweep|pending activity|settlement fund|core position"
    r"|payables?|receivables?|liquidit[^\W_]+"
    r"|margin (balance|loan|debit|debt)( balance)?|debit balance|accrued (interest|income|dividends?)"
    r"|(net )?other (net )?assets|net current assets|(u\.?s\.? )?dollars?|euro"
    r"|(pound )?sterling|barmittel|bargeld|geldmarkt|kasse|guthaben|espèces|efectivo|现金|現金|현금|예수금"
)
_IS_CASH = re.compile(rf"\W*(({_CASH}|{headers.CURRENCIES})([\W_]+|$))+", re.IGNORECASE)
_NAMES_CASH = re.compile(rf"(?<![a-z])({_CASH})(?![a-z])", re.IGNORECASE)
_CASH_LABEL = re.compile(r"^cash[\s_&(:,]|[\s_](cash|sweep)\W*$|\scash balance", re.IGNORECASE)
_MONEY_FUND = re.compile(r"[A-Z]{3}XX|\w+\*\*")  # as American exchanges and brokers mark them
_MONEY_FUND_NAME = re.compile(
    r"money (market|mkt|fund)|\b(mmf|mmkt|stif)\b|\b(tre?a?su?r?y|treas|govt?|government|prime)\b.*"
    r"\b(oblig\w*|mm|reserves?|liq\w*|inst\w*)\b|\bliquid\w* (fund|assets|reserves?)",
    re.IGNORECASE,
)
_FUTURE_CLASS = re.compile(r"((index|equity) )?futures?( contracts?)?|fut", re.IGNORECASE)
_FUTURE_NAME = re.compile(r"\b(e-?mini|fut|futr|futures?)\b", re.IGNORECASE)
_FUTURE_CODE = re.compile(r"/?[A-Z\d]{1,4} ?[FGHJKMNQUVXZ]\d\d?( Index| Comdty)?")  # a month and a year
_EXPIRY = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[ '-]*(20)?\d\d\b")
_CASH_CLASS = re.compile(
    r"^(cash|money market|currenc|forex|fx$|futures?$|forwards?$|swaps?$|barmittel|geldmarkt|liquidit)",
    re.IGNORECASE,
)
_TOTAL = r"(sub-? ?)?totals?|totale|totaal|summe|gesamt\w*|合计|合計|总计|小计|합계"
_WHOLE = r"account|portfolio|grand|positions?|holdings|net|assets|market|value|equity|securities|cash"
_IS_TOTAL = re.compile(
    rf"(({_WHOLE}) )*({_TOTAL}|sum|net assets|net asset value|net liquidation"
    rf"|(account|portfolio) value)( ({_WHOLE}))*"
    r"( ?\(.*\))?\W*|total (unreali[sz]ed )?(gains?|loss|gain/loss|cost( basis)?|change|income|p[&/]l)\W*",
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
        cell = re.sub(rf"(\s+in)?[\s_]*({headers.MINOR_UNITS})", "", cell[: headers.LONGEST])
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


def names_total(label: str) -> bool:
    return is_total(label) or bool(NAMES_TOTAL.search(label))


def may_be_ticker(label: str) -> bool:
    """Of a label that reads as a total: SUM and TOTAL have both been tickers."""
    return label in ("SUM", "TOTAL")


def classes(listing: Listing) -> list[str]:
    """Each row's class of asset, where the file gives one."""
    columns = [c for c in labels_under(listing, headers.CLASS) if {*map(str.lower, c)} - _FINANCING]
    return [next((cells[at] for cells in columns if cells[at]), "") for at in range(len(listing.rows))]


def mark_futures(listing: Listing) -> np.ndarray:
    """By their class, or by two of a contract's code, its name and its expiry."""
    marks = []
    for ticker, name, group in zip(
        listing.labels(listing.ticker_column), descriptions(listing), classes(listing), strict=True
    ):
        text = f"{ticker} {name}"[: headers.LONGEST]
        signs = (_FUTURE_CODE.fullmatch(ticker), _FUTURE_NAME.search(text), _EXPIRY.search(text))
        marks.append(bool(_FUTURE_CLASS.fullmatch(group)) or sum(map(bool, signs)) > 1)
    return np.array(marks, bool)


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
    groups, is_future = classes(listing), mark_futures(listing)
    tickers, names = listing.labels(listing.ticker_column), descriptions(listing)
    quote, shares, value = (numbers_under(listing, i) for i in (amounts.price, amounts.shares, amounts.value))
    with np.errstate(all="ignore"):
        price = np.where(np.isnan(quote), value / shares, quote)
    lacks_shares = np.isnan(shares) & ~np.isnan(shares).all()
    kinds = []
    for at, (row, ticker, name) in enumerate(zip(listing.rows, tickers, names, strict=True)):
        texts = [ticker] if ticker else [cell for cell in row if not looks_missing(cell)]
        is_sum = any(map(is_total, texts)) or (lacks_shares[at] and any(map(NAMES_TOTAL.search, texts)))
        is_priced = (
            quote[at] > 0 and ticker.isupper() and name and not is_total(name)
        )  # TOTAL may be a ticker
        if ticker in traded and not lacks_shares[at]:
            kinds.append("asset")
        elif is_sum and not is_priced:
            kinds.append("total")
        else:
            is_cash = is_future[at] or _is_cash(
                ticker, name if ticker else " ".join(texts), groups[at], price[at]
            )
            kinds.append("cash" if is_cash else "asset")
    return np.array(kinds, object)


def _is_cash(ticker: str, name: str, group: str, price: float) -> bool:
    # Cash is quoted at par, or not at all.
    is_quoted = bool(np.isfinite(price)) and round(price, 3) not in (0, 1, 100)
    name = name[: headers.LONGEST]
    is_named = bool(_NAMES_CASH.search(name) or reads_as_cash(name))
    if reads_as_cash(ticker):  # CASH and USD are also tickers
        is_listed = ticker.isupper() and ticker.isalpha() and not is_named and not _CASH_CLASS.search(group)
        return not (is_listed and (is_quoted or (name and price != 1)))
    if _CASH_CLASS.search(group):  # a fund of bills that someone files under Cash is still an asset
        return not (is_quoted and ticker and group.lower() == "cash")
    if not ticker:
        return is_named or price == 1 or (not is_quoted and bool(_MONEY_FUND_NAME.search(name)))
    if is_quoted:
        return False
    is_fund = bool(_MONEY_FUND.fullmatch(ticker)) or "money market" in f"{ticker} {name}".lower()
    is_fund |= price == 1 and bool(_MONEY_FUND_NAME.search(name))
    return is_fund or bool(_CASH_LABEL.search(ticker) or reads_as_cash(name)) or (price == 1 and is_named)
