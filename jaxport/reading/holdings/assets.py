"""Reading facts about assets, such as each one's sector or beta."""

import re
import unicodedata
from collections import Counter
from typing import Unpack

import numpy as np
import pandas as pd

from jaxport.aliases import Files, ReadKeywords
from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.paths import describe_files, list_files, naming
from jaxport.reading.frames import select_assets, some
from jaxport.reading.holdings import positions
from jaxport.reading.holdings.listings import Listing, listing_options, load_listings
from jaxport.reading.holdings.subtotals import is_near, rounding_of
from jaxport.reading.parsing.numbers import looks_missing, looks_numeric


def read_assets(source: Files, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """Facts by ticker, such as sector, country and beta, from a file, a list of files or a folder.

    The columns keep their headers. Numbers become floats (2% is 0.02), labels stay text, and a missing
    cell is NaN. A fund's holdings file serves too. `attrs["notices"]` names every guess made.

    These keywords override the guesses: tickers, table, ticker_column, decimal, delimiter, encoding,
    missing and duplicates.
    """
    settings = listing_options(options, "assets", "column", "units")
    paths = list_files(source, settings)
    parts, notices, are_holdings = [], list[str](), True
    for path in paths:
        with naming(path):
            for listing in load_listings(path, settings, lambda header: sum(map(bool, header))):
                are_holdings &= _keep_assets(listing, notices)
                parts.append(_facts(listing, notices))
                notices += listing.notices
    with naming(describe_files(paths)):
        facts = pd.concat(parts)
        if facts.empty:
            raise InputError("It has no facts about any ticker. Add a column such as `sector` beside them.")
        if settings.tickers:
            select_assets(pd.DataFrame(columns=facts.index.unique()), settings.tickers)
            facts = facts.loc[list(dict.fromkeys(settings.tickers))]
        facts = _one_row_each(facts, settings.duplicates, are_holdings, notices)
    notices += headers.doubt_spellings(facts.index)
    facts.attrs["notices"] = list(dict.fromkeys(notices))
    return facts


def _keep_assets(listing: Listing, notices: list[str]) -> bool:
    """Drop the rows that are not assets, and say whether this is a holdings file."""
    if not any(listing.header):
        raise InputError("There is no header row. Add one, such as `ticker,sector`.")
    amounts = positions.listed_amounts(listing)
    is_holdings = len(amounts.sizes()) > 1
    tickers = listing.labels(listing.ticker_column)
    kept = np.array([bool(ticker) and not positions.is_total(ticker) for ticker in tickers])
    if is_holdings:
        kept &= positions.row_kinds(listing, amounts) == "asset"
    for at in np.flatnonzero([positions.may_be_ticker(ticker) for ticker in tickers])[:9]:
        kept[at] = _has_own_facts(listing, at, kept)
    if not kept.all():
        skipped = [tickers[at] or listing.table.place(at).lower() for at in np.flatnonzero(~kept).tolist()]
        notices.append(f"These rows are cash, totals or without a ticker, and are skipped: {some(skipped)}.")
    listing.keep(kept)
    return is_holdings


def _has_own_facts(listing: Listing, at: int, is_asset: np.ndarray) -> bool:
    """Whether a row has a label, or else numbers none of which is the sum of its column."""
    own = [
        i for i, cell in enumerate(listing.rows[at]) if i != listing.ticker_column and not looks_missing(cell)
    ]
    if any(not looks_numeric(cell := listing.rows[at][i]) and not positions.is_total(cell) for i in own):
        return True
    columns = [numbers for i in own if (numbers := listing.numbers_if_any(i)) is not None]
    others = np.arange(len(is_asset)) != at
    return bool(own) and not any(
        is_near(
            numbers[at],
            [np.nansum(numbers[others]), np.nansum(numbers[others & is_asset])],
            rounding_of(numbers),
        )
        for numbers in columns
    )


def _facts(listing: Listing, notices: list[str]) -> pd.DataFrame:
    listing.table.sheet.check_names(cell for row in [listing.header, *listing.rows] for cell in row)
    named = [i for i, name in enumerate(listing.header) if not headers.is_blank(name)]
    named = [i for i in named if i != listing.ticker_column]
    for name, count in Counter(listing.header[i] for i in named).items():
        same = [i for i in named if listing.header[i] == name] if count > 1 else []
        if any(listing.labels(i) != listing.labels(same[0]) for i in same):
            raise InputError(f"{count} different columns are headed {name!r}. Rename or remove all but one.")
    facts = pd.DataFrame({listing.header[i]: _column(listing, i, notices) for i in named})
    if named and listing.rows:
        facts.index = pd.Index(listing.labels(listing.ticker_column), name="ticker")
    return facts


def _column(listing: Listing, column: int, notices: list[str]) -> np.ndarray | list[str | None]:
    header, labels = listing.header[column], listing.labels(column)
    cells = [cell for cell in labels if not looks_missing(cell)]
    # Labels that look the same must make one group.
    texts = [" ".join(unicodedata.normalize("NFC", cell).split()) or None for cell in labels]
    if not any(labels):
        notices.append(f"The column {header!r} is empty.")
        return np.full(len(labels), np.nan)
    is_code = headers.word(header) in headers.TICKER or any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if is_code or sum(map(looks_numeric, cells)) <= len(cells) / 2:
        notices += headers.doubt_spellings(dict.fromkeys(filter(None, texts)), f"labels under {header!r}")
        return texts
    try:
        values, percent = listing.numbers(column)
    except InputError as error:
        # Nobody may need this column, so it does not stop the others from being read.
        notices.append(f"The column {header!r} is kept as text. {error}")
        return texts
    return values if percent is None else np.where(percent, values / 100, values)


def _one_row_each(
    facts: pd.DataFrame, keep: str | None, are_holdings: bool, notices: list[str]
) -> pd.DataFrame:
    """Rows of one ticker fill each other's gaps, as when each file has other columns."""
    if facts.index.is_unique:
        return facts
    groups = facts.groupby(level=0, sort=False)
    merged, clashes = groups.last() if keep == "last" else groups.first(), groups.nunique() > 1
    tickers = clashes.index[clashes.any(axis=1)]
    if tickers.empty:
        return merged
    if keep is not None:
        notices.append(f"These tickers are repeated, and the {keep} value is kept: {some(tickers)}.")
        return merged
    if are_holdings:  # which list a ticker once for each lot, account or exchange
        notices.append(f"These tickers are repeated, and what differs is left empty: {some(tickers)}.")
        return merged.mask(clashes)
    column = clashes.loc[tickers[0]].idxmax()
    first, second = facts.loc[tickers[0], column].dropna().unique().tolist()[:2]
    raise InputError(
        f"{tickers[0]} comes more than once, with two values for {column!r}: {first!r} and {second!r}. "
        'Keep one row, or set duplicates to "first" or "last".'
    )
