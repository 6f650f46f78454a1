"""What each row of a statement is worth: its currency, minor units such as pence, and contract sizes."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.reading import headers
from jaxport.reading.frames import some
from jaxport.reading.holdings import positions
from jaxport.reading.holdings.corrections import Correction
from jaxport.reading.holdings.listings import Listing
from jaxport.reading.holdings.positions import AmountColumns
from jaxport.reading.holdings.stated_figures import LOAN

STALE = 0.03  # a value may differ so much from shares times price, if the two were taken hours apart
ACCRUED = 0.1  # and a bond's so much, with its interest
# What a price may be multiplied by: for minor units or percent of par, a bond of 1,000, or a contract.
USUAL_FACTORS = np.array([0.01, 10, 100, 1000])
HUNDREDFOLD = (25, 400)  # a value this many times its cost is more likely in pence than so great a gain
_CURRENCY = headers.keys("currency ccy währung devise")
_MULTIPLIER = headers.keys("multiplier mult contractmultiplier contractsize pointvalue")
_COST = headers.keys("cost costbasis bookcost bookvalue totalcost costbasistotal")
_SIGNS = {
    "US$": "USD", "CA$": "CAD", "AU$": "AUD", "NZ$": "NZD", "HK$": "HKD", "NT$": "TWD", "C$": "CAD",
    "A$": "AUD", "S$": "SGD", "R$": "BRL", "$": "USD", "€": "EUR", "£": "GBP", "CN¥": "CNY", "¥": "JPY",
    "￥": "JPY", "円": "JPY", "元": "CNY", "RMB": "CNY", "₩": "KRW", "원": "KRW", "₹": "INR", "₪": "ILS",
    "₽": "RUB", "₺": "TRY", "zł": "PLN", "Kč": "CZK", "Fr.": "CHF", "kr": "kr", "GBp": "GBP", "GBX": "GBP",
    "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS",
}  # fmt: skip
_MARK = re.compile("|".join(map(re.escape, _SIGNS)) + rf"|(?<![A-Z])({headers.CURRENCIES})(?![A-Z])")
_MINOR = re.compile(rf"{headers.MINOR_UNITS}|\d ?[pc]$")
_BOND_CLASS = re.compile(r"(?i)bond|fixed.income|treasur|\b(bills?|notes?|gilts?|cds?|debt)\b|anleihe|renten")
_BOND_NAME = re.compile(
    r"(?i)\b(due|matur\w+) \d|\d ?%.*\d\d|\d\.\d+ \d\d?/\d\d|\bt-?bill|treasury (bill|note|bond)"
)
_FUND = re.compile(r"(?i)\b(etfs?|etn|funds?|fonds|ucits|index|trust|ishares|vanguard|spdr)\b")
_OPTION = re.compile(r"(?i)\d{6}[CP]\d+$|\d\d.*\d [CP]$|\b(call|put)\b.*\d|\d.*\b(call|put)\b")


class Valuation(NamedTuple):
    values: np.ndarray
    currencies: list[str]  # that the values are surely in
    doubtful_currencies: list[str]  # that the rows name, though the values may have been converted
    corrections: list[Correction]
    conflicts: list[str]  # rows whose value is not their shares times their price


def value_rows(listing: Listing, amounts: AmountColumns, rows: pd.DataFrame, notices: list[str]) -> Valuation:
    """`rows` has a label, name, kind and shares for each row of the listing."""
    is_asset, is_cash = ((rows["kind"] == kind).to_numpy() for kind in ("asset", "cash"))
    stated, price = (positions.numbers_under(listing, column) for column in (amounts.value, amounts.price))
    shares, is_future = rows["shares"].to_numpy(), positions.mark_futures(listing)
    if amounts.value is not None and re.search(r"000|thousand", listing.header[amounts.value], re.I):
        stated *= 1000
    codes, describes_values = _currency_column(listing)
    is_minor = _mark_minor(listing, amounts.price) | (_matches(_MINOR, codes) & ~np.isnan(price))
    is_raw = np.isclose(np.abs(shares * price), np.abs(stated), 1e-3) & (stated != 0)
    is_minor_value = _mark_minor(listing, amounts.value) | (is_minor & is_raw)
    if is_asset.any() and (is_minor & is_raw)[is_asset].all() and not any(codes):
        is_minor_value[:] = True  # one column has one unit, in its rows of cash and totals too
    if (divided := np.where(np.isnan(stated), is_minor, is_minor_value) & is_asset).any():
        notices.append(
            f"Amounts in pence, cents or the like are divided by 100: {some(rows['ticker'][divided])}."
        )
    stated /= np.where(is_minor_value, 100, 1)
    is_percent = _matches(re.compile("%"), _cells(listing, amounts.price))
    multiplier = _numbers_headed(listing, _MULTIPLIER)
    is_sized = is_percent | (multiplier > 0)
    price = price / np.where(is_minor | is_percent, 100, 1) * np.where(multiplier > 0, multiplier, 1)
    product = np.where(shares == 0, 0, shares * price)
    # Cash among shares is a count of the currency's units. A future is worth nothing until it moves.
    at_par = np.where(np.isin(np.nan_to_num(price), (0, 100)), shares, product)
    own = np.select([is_future, is_cash, is_asset], [0 * shares, at_par, product], np.nan)
    is_derived = np.isnan(stated)
    values = np.where(is_derived, own, stated)

    value_marks, price_marks = _marks(listing, amounts.value), _marks(listing, amounts.price)
    row_marks = np.array([_currency(code) for code in codes], object)
    price_marks = np.where(price_marks != "", price_marks, row_marks)
    is_count = is_cash & is_derived & (at_par == shares)
    cash_marks = np.array([_currency(t) if len(t) == 3 else "" for t in rows["label"]], object)
    price_marks = np.where(is_count & (cash_marks != ""), cash_marks, price_marks)
    with np.errstate(all="ignore"):
        ratio = np.abs(stated / product)
    is_compared = is_asset & np.isfinite(ratio) & (np.abs(np.abs(stated) - np.abs(product)) > 1)
    is_off = is_compared & (np.abs(ratio - 1) > STALE + 0.005 / np.maximum(np.abs(price), 1e-9))
    is_local = (np.isfinite(ratio) & is_asset).any() and not (is_compared & (abs(ratio - 1) > 1e-3)).any()
    marks = np.where(is_derived | (is_local & (value_marks == "") & is_asset), price_marks, value_marks)
    if is_local and describes_values:
        marks = np.where(marks == "", row_marks, marks)
    is_counted = (is_asset | is_cash) & (np.nan_to_num(values) != 0)
    is_base = amounts.value is not None and "base" in headers.key(listing.header[amounts.value])
    is_unsure = describes_values and not is_base and not (np.isfinite(ratio) & is_asset).any()
    doubtful = np.where(marks == "", row_marks, marks) if is_unsure else marks

    is_bond = _mark_bonds(listing, rows, price) & is_asset & ~is_sized
    has_rate = any(
        re.search("fx|exchangerate|wechselkurs|devisenkurs", headers.key(h)) for h in listing.header
    )
    may_be_converted = has_rate | (price_marks != value_marks) | (len({*price_marks[is_counted]} - {""}) > 1)
    is_usual = np.abs(ratio[:, None] / USUAL_FACTORS - 1) <= np.where(is_bond, ACCRUED, STALE)[:, None]
    is_off &= ~is_usual.any(axis=1) & ~(is_bond & (np.abs(ratio - 1) <= ACCRUED))
    is_off &= ~may_be_converted & (ratio > 0)
    conflicts = [
        f"{rows['ticker'].iat[at]} has a value of {stated[at]:,.2f}, but its shares times its price are "
        f"{product[at]:,.2f}"
        for at in np.flatnonzero(is_off)
    ]
    is_priced = is_derived & is_asset & (np.nan_to_num(values) != 0)
    corrections = _price_factors(listing, amounts, rows, values, is_priced & ~is_sized & ~is_minor, is_bond)
    corrections += _cash_corrections(rows, values, is_future & is_cash & (ratio > 1 - STALE))
    return Valuation(
        values, _distinct(marks[is_counted]), _distinct(doubtful[is_counted]), corrections, conflicts
    )


def _price_factors(
    listing: Listing,
    amounts: AmountColumns,
    rows: pd.DataFrame,
    values: np.ndarray,
    is_open: np.ndarray,
    is_bond: np.ndarray,
) -> list[Correction]:
    """For the rows `is_open`, whose value is shares times a price of no stated unit."""
    classes = positions.classes(listing)
    is_option = _matches(_OPTION, rows["label"].tolist()) | _matches(re.compile("(?i)option"), classes)
    is_option |= _matches(_OPTION, rows["name"].tolist()) & ~_matches(_FUND, rows["name"].tolist())
    bonds, options = is_open & is_bond, is_open & is_option & ~is_bond
    others = is_open & ~bonds & ~options
    is_face = amounts.shares is not None and bool(
        re.search(r"(?i)\bpar\b|face|nomina", listing.header[amounts.shares])
    )
    with np.errstate(all="ignore"):
        gains = (values / _numbers_headed(listing, _COST))[others]
    is_hundredfold = gains.size > 1 and ((gains > HUNDREDFOLD[0]) & (gains < HUNDREDFOLD[1])).all()

    def correction(mask: np.ndarray, factor: float, what: str, *, is_likely: bool) -> Correction:
        if not mask.any():
            return Correction(mask, factor, "")
        at, names = int(mask.argmax()), some(rows["ticker"][mask])
        refusal = (
            f"{listing.table.place(at)}: {rows['ticker'].iat[at]} is worth {values[at]:,.2f} by shares times "
            f"price, but {values[at] * factor:,.2f} if its price is {what}. Add a column headed `value`, or "
            "a row with the account's total."
        )
        notice = f"The price of {names} is taken to be {what}."
        return Correction(mask, factor, notice, is_face and mask is bonds, refusal=refusal * is_likely)

    return [
        correction(bonds, 0.01, "in percent of a bond's face value", is_likely=not is_face),
        correction(options, 100, "for one of a contract's 100 shares", is_likely=True),
        correction(others, 0.01, "in pence, cents or the like", is_likely=bool(is_hundredfold)),
    ]


def _cash_corrections(rows: pd.DataFrame, values: np.ndarray, is_notional: np.ndarray) -> list[Correction]:
    is_loan = _matches(re.compile(rf"(?i)^{LOAN}\W*$"), rows["ticker"].tolist()) & (values > 0)
    futures, loans = some(rows["ticker"][is_notional]), some(rows["ticker"][is_loan])
    return [
        Correction(is_notional, 0, f"The face value of futures is not wealth: {futures}.", is_assumed=True),
        Correction(is_loan, -1, f"Taken as owed, though it has no minus sign: {loans}.", is_assumed=True),
    ]


def _mark_bonds(listing: Listing, rows: pd.DataFrame, price: np.ndarray) -> np.ndarray:
    """Single bonds, which are priced near 100. A fund of them has a short ticker, or says that it is one."""
    texts = [
        f"{label} {name}"[: headers.LONGEST] for label, name in zip(rows["label"], rows["name"], strict=True)
    ]
    is_listed = _matches(re.compile(r"^[A-Z]{1,5}([.:][A-Z]+)?$"), rows["label"].tolist())
    is_debt = _matches(_BOND_CLASS, positions.classes(listing)) | _matches(_BOND_NAME, texts)
    is_debt |= _matches(re.compile(r"^(US)?912[0-9A-Z]{6,7}$"), rows["label"].tolist())  # the US Treasury's
    return is_debt & ~is_listed & ~_matches(_FUND, texts) & (price > 20) & (price < 200)


def _currency_column(listing: Listing) -> tuple[list[str], bool]:
    """Each row's currency, and whether its header leaves open that the values are in it too."""
    if columns := positions.labels_under(listing, _CURRENCY):
        return columns[0], True
    for i, header in enumerate(listing.header):
        if i != listing.ticker_column and re.search(
            r"currency|ccy|währung|^cur$|^unit$", headers.key(header)
        ):
            cells = listing.labels(i)
            if any(cells) and all(_currency(cell) or _MINOR.search(cell) for cell in cells if cell):
                return cells, False
    return [""] * len(listing.rows), False


def _cells(listing: Listing, column: int | None) -> list[str]:
    return [""] * len(listing.rows) if column is None else listing.labels(column)


def _matches(pattern: re.Pattern[str], texts: list[str]) -> np.ndarray:
    return np.array([bool(pattern.search(text[: headers.LONGEST])) for text in texts], bool)


def _mark_minor(listing: Listing, column: int | None) -> np.ndarray:
    """A cell's own unit counts before its header's."""
    cells = _cells(listing, column)
    is_headed = column is not None and bool(re.search(headers.MINOR_UNITS, listing.header[column]))
    return _matches(_MINOR, cells) | (is_headed & ~_matches(_MARK, cells))


def _currency(text: str) -> str:
    if found := _MARK.search(text[: headers.LONGEST]):
        return _SIGNS.get(found[0], found[0])
    return text if re.fullmatch("[A-Z]{3}", text) else ""


def _marks(listing: Listing, column: int | None) -> np.ndarray:
    """The currency of each cell, by its own sign or else by its header's."""
    header = "" if column is None or len(listing.header[column]) == 3 else _currency(listing.header[column])
    marks = []
    for cell in _cells(listing, column):
        is_shared = header and re.search(r"(?<![A-Z])[$¥￥]|kr", cell)  # several currencies use these signs
        marks.append(header if is_shared else _currency(cell) or header)
    return np.array(marks, object)


def _distinct(marks: np.ndarray) -> list[str]:
    return sorted(set(marks) - {""})


def _numbers_headed(listing: Listing, words: tuple[str, ...]) -> np.ndarray:
    """NaN if there is no such column. One with words in it is left unread, as it was not asked for."""
    for i, header in enumerate(listing.header):
        if set(headers.spellings(header)) & set(words) and (numbers := listing.numbers_if_any(i)) is not None:
            return numbers
    return np.full(len(listing.rows), np.nan)
