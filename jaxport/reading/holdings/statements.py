"""From one table of holdings to signed numbers: each row's weight, value and shares."""

import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.reading import headers
from jaxport.reading.frames import some
from jaxport.reading.holdings import positions, subtotals
from jaxport.reading.holdings.corrections import Correction
from jaxport.reading.holdings.listings import Listing
from jaxport.reading.holdings.positions import AmountColumns
from jaxport.reading.holdings.stated_figures import Figure, meaning_of, stated_figures
from jaxport.reading.holdings.valuation import value_rows
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric

MAX_GROSS = 4  # weights whose sizes add up to more than this are not fractions of an account
MIN_PERCENT = 20  # and those that add up to less than this may not be percentages
DUST = 5e-4  # a weight this small may be a contract's gain or loss, whose sign is not the position's
MAX_ROUNDING = 0.03  # of a sum of weights
_CODES = headers.keys("isin cusip sedol wkn")
_SIDE = headers.keys("side longshort ls direction position positiontype positionside type")
_ACTION = headers.keys("action side buysell type transactiontype transcode activity")
_GROUP = re.compile("account|acct|portfolio|depot|konto|class|type|category|currency")
_AIM = re.compile("target|model|benchmark|index|allocation|goal")


class Statement(NamedTuple):
    # Its columns are ticker, label (as the file has it), name, code (such as an ISIN), kind, place,
    # has_price, is_apart (from the row above), any groups, and weight, value and shares, NaN if not given.
    rows: pd.DataFrame
    rounding: float  # how far rounding alone may take the sum of the weights
    are_weights_held: bool  # their header does not suggest that they are only aimed at
    is_alone: bool  # beside other tables, the weights may be shares of them all
    figures: list[Figure]
    corrections: list[Correction]
    currencies: list[str]  # these three are as in `Valuation`
    doubtful_currencies: list[str]
    conflicts: list[str]


def read_statement(listing: Listing, traded: Container[str], notices: list[str]) -> Statement:
    amounts = _amounts(listing)
    used = [listing.header[i] for i in amounts.sizes()]
    if any(used) and not set(used) <= {"weight", "value", "shares"}:  # our own names are no guess
        notices.append(f"The holdings are from the column{'s' * (len(used) > 1)} {some(map(repr, used))}.")
    _keep_positions(listing, amounts, notices)
    _refuse_histories(listing)
    figures, is_short = stated_figures(listing), positions.under_short_heading(listing)
    rows = _labelled_rows(listing, amounts, traded)
    sizes = positions.numbers_under(listing, amounts.sizes()[0] if amounts.value is None else amounts.value)
    are_lots = subtotals.mark_lots(rows, sizes, notices)
    is_kept = ~are_lots & ~subtotals.mark_column_sum(rows, sizes, are_lots, notices)
    listing.keep(is_kept)
    rows, sizes, is_short = rows[is_kept].reset_index(drop=True), sizes[is_kept], is_short[is_kept]
    for sides in positions.labels_under(listing, _SIDE):
        is_short |= np.array([side.lower() in ("short", "s") for side in sides])
    is_short &= (rows["kind"] == "asset").to_numpy()
    rows["kind"] = _kinds(rows, sizes, is_short, notices)
    is_asset, is_total = ((rows["kind"] == kind).to_numpy() for kind in ("asset", "total"))
    if unlisted := rows["name"][is_asset & (rows["label"] == "")].tolist():
        notices.append(f"These have no ticker, and go by their names: {some(unlisted)}.")
    listing.table.sheet.check_names(rows["ticker"][~is_total])
    valuation = value_rows(listing, amounts, rows, notices)
    value = valuation.values
    for at in np.flatnonzero(is_total & np.isnan(value) & rows["shares"].notna()):
        if meaning_of(label := rows["ticker"].iat[at]) == "account":  # a line of two cells, under the table
            figures.append(Figure("account", label, rows["shares"].iat[at]))
    weight, rounding = _weights(listing, amounts, ~is_total, not np.isnan(value[is_asset]).any())
    if np.isnan(value[is_asset]).all() and amounts.weight is not None and is_asset.any():
        value[:] = np.nan
    rows = _signed(rows.assign(weight=weight, value=value), is_short, notices)
    sizes = np.where(is_short, -np.abs(sizes), sizes)
    corrections = subtotals.repeated_lots(rows, sizes, listing) + subtotals.unnamed_subtotals(rows, sizes)
    notices += listing.notices
    return Statement(
        rows,
        rounding,
        amounts.weight is None or not _AIM.search(headers.key(listing.header[amounts.weight])),
        not listing.neighbours,
        figures,
        corrections + valuation.corrections,
        valuation.currencies,
        valuation.doubtful_currencies,
        valuation.conflicts,
    )


def _labelled_rows(listing: Listing, amounts: AmountColumns, traded: Container[str]) -> pd.DataFrame:
    labels, names = listing.labels(listing.ticker_column), positions.descriptions(listing)
    kinds = positions.row_kinds(listing, amounts, traded)
    tickers = [label or name or "cash" for label, name in zip(labels, names, strict=True)]
    for at, row in enumerate(listing.rows):
        if not labels[at] and (kinds[at] == "total" or (kinds[at] == "asset" and not names[at])):
            tickers[at] = next(filter(positions.names_total, row), "total")
    groups = [i for i, header in enumerate(listing.header) if _GROUP.search(headers.key(header))]
    return pd.DataFrame(
        {
            "ticker": tickers,
            "label": labels,
            "name": names,
            "code": next(iter(positions.labels_under(listing, _CODES)), ""),
            "kind": kinds,
            "place": [listing.table.place(at) for at in range(len(labels))],
            "is_apart": np.diff(listing.table.rows, prepend=listing.table.rows[0]) > 1,
            "shares": positions.numbers_under(listing, amounts.shares),
            "has_price": np.nan_to_num(positions.numbers_under(listing, amounts.price)) > 0,
            **{f"group {i}": listing.labels(i) for i in groups if i not in amounts},
        }
    )


def _kinds(rows: pd.DataFrame, sizes: np.ndarray, is_short: np.ndarray, notices: list[str]) -> np.ndarray:
    """Short positions that are written with no sign may be added to a total, or taken from it."""
    try:
        return subtotals.settle_totals(rows, sizes, notices)
    except InputError:
        return subtotals.settle_totals(rows, np.where(is_short, -np.abs(sizes), sizes), notices)


def _signed(rows: pd.DataFrame, is_short: np.ndarray, notices: list[str]) -> pd.DataFrame:
    """One minus sign makes a position short, since files often leave it off the other amounts."""
    is_asset, amounts = rows["kind"] == "asset", ["weight", "value", "shares"]
    is_short = is_short | (rows["shares"] < 0) | (rows["value"] < 0)
    is_odd = is_asset & ~is_short & (rows["weight"] < 0) & (rows["weight"] > -DUST) & (rows["shares"] > 0)
    if is_odd.any():
        notices.append(
            f"These have a tiny negative weight, but are not short: {some(rows['ticker'][is_odd])}."
        )
        rows.loc[is_odd, "weight"] = 0.0
    is_short |= rows["weight"] < 0
    rows[amounts] = rows[amounts].mask(is_short & is_asset, -rows[amounts].abs(), axis=0)
    # The total of short positions has their sign.
    last = pd.Series(np.where(is_asset, is_short, np.nan)).ffill().eq(1)
    is_of_shorts = (rows["kind"] == "total") & last & rows["ticker"].str.contains("(?i)short")
    rows[amounts] = rows[amounts].mask(is_of_shorts, -rows[amounts].abs(), axis=0)
    return rows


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
