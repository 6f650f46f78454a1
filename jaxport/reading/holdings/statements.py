"""From one table of holdings to signed numbers: each row's weight, value and shares."""

import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.frames import some
from jaxport.reading.holdings import positions
from jaxport.reading.holdings.listings import Listing
from jaxport.reading.holdings.positions import AmountColumns
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric

MAX_GROSS = 4  # weights whose sizes add up to more than this are not fractions of an account
MIN_PERCENT = 20  # and those that add up to less than this may not be percentages
CENTS = 1e-4  # a total this near the sum of its rows, relatively, differs only by rounding
MAX_ROUNDING = 0.03  # of a sum of weights
_SIDE = headers.keys("side longshort ls direction position positiontype positionside type")
_ACTION = headers.keys("action side buysell type transactiontype transcode activity")
_CURRENCY = headers.keys("currency ccy währung devise")


class Statement(NamedTuple):
    rows: pd.DataFrame  # ticker, kind, weight, value and shares, with NaN where the table is silent
    rounding: float  # how far rounding alone may take the sum of the weights
    currencies: list[str]  # of the values, where the rows say
    notices: list[str]


def read_statement(listing: Listing, traded: Container[str]) -> Statement:
    amounts, notices = _amounts(listing), list[str]()
    _keep_positions(listing, amounts, notices)
    _refuse_histories(listing)
    kinds = positions.row_kinds(listing, amounts, traded)
    value, shares, price = (positions.numbers_under(listing, column) for column in amounts[1:])
    if amounts.value is not None and re.search(r"000|thousand", listing.header[amounts.value], re.I):
        value *= 1000
    tickers = _tickers(listing, kinds, value, amounts, notices)
    listing.table.sheet.check_names(tickers)
    is_cash = kinds == "cash"
    is_local = np.isnan(value).all() or np.allclose(
        (shares * price)[~is_cash], value[~is_cash], 1e-3, equal_nan=True
    )
    # Cash among shares is a count of the currency's units.
    value = np.where(np.isnan(value), shares * np.where(is_cash, 1, np.where(shares == 0, 0, price)), value)
    weight, rounding = _weights(
        listing, amounts, kinds != "total", not np.isnan(value[kinds == "asset"]).any()
    )
    if np.isnan(value[kinds == "asset"]).all() and amounts.weight is not None and not is_cash.all():
        value[:] = np.nan
    is_short = (shares < 0) | (value < 0) | (weight < 0) | positions.under_short_heading(listing)
    for sides in positions.labels_under(listing, _SIDE):
        is_short |= np.array([side.lower() in ("short", "s") for side in sides]) & ~is_cash
    rows = pd.DataFrame({"weight": weight, "value": value, "shares": shares})
    rows.loc[is_short & (kinds == "asset")] = -rows.abs()
    rows = rows.assign(ticker=tickers, kind=kinds)
    if not is_cash.any() and amounts.weight is None and (cash := positions.cash_outside(listing)):
        rows.loc[len(rows)] = {"value": cash, "ticker": f"{cash:,.2f} outside the table", "kind": "cash"}
    used = [listing.header[i] for i in amounts.sizes()]
    if any(used) and not set(used) <= {"weight", "value", "shares"}:  # our own names are no guess
        notices.insert(0, f"The holdings are from the column{'s' * (len(used) > 1)} {some(map(repr, used))}.")
    currencies = _currencies(listing, amounts, kinds) if is_local else []
    return Statement(rows, rounding, currencies, notices + listing.notices)


def _amounts(listing: Listing) -> AmountColumns:
    header, named = listing.header, listing.options.column
    amounts = positions.listed_amounts(listing)
    numeric = [
        i
        for i, cells in enumerate(zip(*listing.rows, strict=True))
        if i != listing.ticker_column and any(map(looks_numeric, cells))
    ]
    if named is not None:
        matches = [i for i in numeric if header[i] == named]
        matches += [i for i in numeric if headers.key(header[i]) == headers.key(named)]
        if not matches:
            raise InputError(f"No column of numbers is headed {named!r} (column).{suggestion(named, header)}")
        alone = positions.amount_columns(header, set(range(len(header))) - {matches[0]})
        if alone.value is not None:
            return alone._replace(shares=amounts.shares if amounts.shares != alone.value else None)
        return (
            alone._replace(price=amounts.price)
            if alone.shares is not None
            else AmountColumns(matches[0], None, None, None)
        )
    if amounts.sizes():
        return amounts
    if len(numeric) == 1 and amounts.price is None:
        return AmountColumns(numeric[0], None, None, None)
    choices = some(header[i] for i in numeric if header[i] and i != amounts.price)
    raise InputError(
        "No column is known to hold weights, values or shares. Head one `weight`, `value` or `shares`."
        + f" Or set `column` to the one that holds weights: {choices}." * bool(choices)
    )


def _keep_positions(listing: Listing, amounts: AmountColumns, notices: list[str]) -> None:
    """Drop headings and notes, which have no amounts, and lots that a summary row already counts."""
    kept, empty = [], []
    summarised = {row[listing.ticker_column] for row in listing.rows if "Summary" in row}
    for at, (row, ticker) in enumerate(zip(listing.rows, listing.labels(listing.ticker_column), strict=True)):
        cells = [row[i] for i in amounts.sizes()]
        markers = listing.options.missing or ()
        is_empty = all(looks_missing(cell) or cell in markers for cell in cells)
        if ticker and is_empty and (errors := [c for c in cells if c.startswith("#") and c not in markers]):
            raise InputError(
                f"{listing.table.place(at)}: {ticker} has {errors[0]!r} for an amount. "
                "Correct it, or list it under `missing` to leave such rows out."
            )
        is_note = not any(map(looks_numeric, cells)) and len(ticker.split()) != 1
        kept.append(not is_empty and not is_note and not ("Lot" in row and ticker in summarised))
        if ticker and (is_empty or is_note):
            empty.append(ticker)
    if not any(kept):
        raise InputError("No row has a weight, a value or shares. Add them beside the tickers.")
    if empty:
        notices.append(f"These rows have no amount, and are skipped: {some(empty)}.")
    listing.keep(kept)


def _refuse_histories(listing: Listing) -> None:
    """Rows of one ticker add up, which would be wrong for trades, or for holdings on several dates."""
    for actions in positions.labels_under(listing, _ACTION):
        if any(action.lower() in ("sell", "sold") for action in actions):
            raise InputError("It lists purchases and sales. Give a file of the positions now held.")
    tickers = listing.labels(listing.ticker_column)
    for i, header in enumerate(listing.header):
        if headers.word(header) in headers.DATE and i != listing.ticker_column:
            pairs = {pair for pair in zip(listing.labels(i), tickers, strict=True) if all(pair)}
            dates, names = {date for date, _ in pairs}, {name for _, name in pairs}
            if len(dates) > 1 and len(pairs) >= 1.5 * max(len(dates), len(names)):
                raise InputError(
                    f"It lists holdings on {len(dates):,} dates. Keep the rows of one date; or if they are "
                    f"lots that add up, remove the column {header!r}."
                )


def _tickers(
    listing: Listing, kinds: np.ndarray, value: np.ndarray, amounts: AmountColumns, notices: list[str]
) -> list[str]:
    """A row with no ticker goes by its name. One with neither must be a total, and joins `kinds` as one."""
    tickers, names = listing.labels(listing.ticker_column), positions.descriptions(listing)
    sizes = np.nan_to_num(
        value if amounts.value is not None else positions.numbers_under(listing, amounts.sizes()[0])
    )
    unlisted, section, whole = [], 0.0, 0.0
    for at, ticker in enumerate(tickers):
        if not ticker and kinds[at] == "asset":
            if names[at]:
                unlisted.append(names[at])
            elif np.isclose(sizes[at], [section, whole, 0], rtol=5e-3).any():
                kinds[at] = "total"
            else:
                raise InputError(f"{listing.table.place(at)} has no ticker. Add it or remove the row.")
        elif positions.NAMES_TOTAL.search(ticker) and np.isclose(sizes[at], [section, whole], CENTS).any():
            kinds[at] = "total"
        section = 0.0 if kinds[at] == "total" else section + sizes[at]
        whole += 0.0 if kinds[at] == "total" else sizes[at]
    if unlisted:
        notices.append(f"These have no ticker, and go by their names: {some(unlisted)}.")
    return [ticker or name or "cash" for ticker, name in zip(tickers, names, strict=True)]


def _weights(
    listing: Listing, amounts: AmountColumns, counted: np.ndarray, has_values: bool
) -> tuple[np.ndarray, float]:
    """As fractions, and how far rounding may take their sum. Doubtful ones give way to values."""
    unknown = np.full(len(listing.rows), np.nan), 0.0
    if amounts.weight is None:
        return unknown
    header, units = listing.header[amounts.weight], listing.options.units
    numbers, signed = listing.numbers(amounts.weight)
    signed = np.zeros(len(numbers), bool) if signed is None else signed
    bare = np.nan_to_num(numbers[counted & ~signed])
    gross, is_labelled = np.abs(bare).sum(), bool(positions.PERCENT.search(header))
    is_weight = positions.amount_columns([header]).weight is not None or listing.options.column is not None
    if units is None and signed.any():
        units = None if gross else "percent"
    elif units is None and gross <= MAX_GROSS:
        # A spreadsheet keeps 30% as 0.3, whatever the header says.
        is_whole = abs(bare.sum() - 1) < MAX_ROUNDING or listing.table.sheet.delimiter is None
        is_count = not is_weight and gross > 1 and (bare == bare.round()).all()
        units = "fraction" if (is_whole or not is_labelled) and not is_count else None
    elif units is None and (is_labelled or (is_weight and gross >= MIN_PERCENT)):
        units = "percent"
    scale = np.where(signed | (units == "percent"), 100, 1)
    weights = numbers / scale
    is_large = (
        np.nansum(np.abs(numbers[counted] / np.where(units == "fraction", scale[counted], 100))) > MAX_GROSS
    )
    if has_values and (units is None or is_large):
        return unknown
    column = f"the column {header!r}" if header else "its column"
    if is_large:
        raise InputError(
            f"The numbers in {column} add up to {np.nansum(numbers[counted]):,.6g}, which is too much for "
            "weights. If they are values or shares, head the column `value` or `shares`."
        )
    if units is None:
        raise InputError(
            f'The numbers in {column} could be fractions or percentages. Set units to "percent" or '
            '"fraction"; or if they are not weights, head the column `value` or `shares`.'
        )
    places = next((n for n in range(12) if np.allclose(weights, weights.round(n), 0, 1e-13, True)), 12)
    return weights, min(max(counted.sum() * 0.5 * 10.0**-places, 1e-9), MAX_ROUNDING) + 1e-12


def _currencies(listing: Listing, amounts: AmountColumns, kinds: np.ndarray) -> list[str]:
    if amounts.value is not None and re.search(headers.CURRENCIES, listing.header[amounts.value]):
        return []
    columns = positions.labels_under(listing, _CURRENCY)
    return (
        sorted({code for code in np.array(columns[0])[kinds != "total"].tolist() if code}) if columns else []
    )
