"""A file of forecasts: a table of dates and tickers, or a list by ticker."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.files.paths import naming
from jaxport.reading.frames import some
from jaxport.reading.holdings.listings import Listing, load_listings
from jaxport.reading.holdings.positions import is_total, may_be_ticker
from jaxport.reading.options import READ_KEYS, ReadOptions, read_options
from jaxport.reading.parsing.dates import read_stamp
from jaxport.reading.parsing.numbers import looks_numeric
from jaxport.reading.prices.prices import read_forecasts

ROWS_SEARCHED = 5  # for a date, which would come under any rows of headers


def forecasts_in(paths: list[Path], options: Mapping[str, Any]) -> pd.DataFrame | pd.Series:
    """`options` override the reader's guesses."""
    try:
        return _read(paths, options)
    except InputError as error:
        if not any(f"`{key}`" in str(error) or f"et {key} " in str(error) for key in READ_KEYS):
            raise
        raise InputError(
            f'{error} Settings for forecasts go beside the file: mean = {{ file = "{paths[0].name}", ... }}.'
        ) from None


def _read(paths: list[Path], options: Mapping[str, Any]) -> pd.DataFrame | pd.Series:
    settings = read_options(options)
    try:
        table = read_forecasts(paths, **options)
    except InputError:
        if (listing := _undated_list(paths, settings)) is None:
            raise
    else:
        # Tickers such as 2002 pass for years, and then a list seems to be one asset's history.
        if table.shape[1] > 1 or (listing := _undated_list(paths, settings)) is None:
            return table.iloc[0] if len(table) == 1 and isinstance(table.index, pd.RangeIndex) else table
    with naming(paths[0]):
        forecasts = _listed(listing, settings)
    forecasts.attrs = {"notices": listing.notices, "files": [str(paths[0])]}
    return forecasts


def _undated_list(paths: list[Path], options: ReadOptions) -> Listing | None:
    """A list holds in every period, so a file with any sign of dates is not taken for one."""
    if len(paths) != 1 or not paths[0].is_file() or options.date_column:
        return None
    try:
        listings = load_listings(paths[0], options, lambda header: sum(map(bool, header)))
    except InputError:
        return None
    listing = listings[0]
    tickers = listing.labels(listing.ticker_column)
    is_dated = any(headers.word(cell) in headers.DATE for cell in listing.header) or any(
        (stamp := read_stamp(cell))
        and (stamp.form == "text" or (cell.isdigit() and len(cell) == len("yyyymmdd")))
        for row in (listing.header, *listing.rows[:ROWS_SEARCHED])
        for cell in row
    )
    has_tickers = any(ticker.isdigit() or not looks_numeric(ticker) for ticker in tickers)
    is_list = has_tickers and (any(listing.header) or len(listing.header) == 2)
    return listing if len(listings) == 1 and is_list and not is_dated else None


def _listed(listing: Listing, options: ReadOptions) -> pd.Series:
    tickers = listing.labels(listing.ticker_column)
    listing.keep([bool(ticker) and (may_be_ticker(ticker) or not is_total(ticker)) for ticker in tickers])
    names = {at: name for at, name in enumerate(listing.header) if at != listing.ticker_column}
    if options.column is not None:
        columns = [at for at, name in names.items() if headers.key(name) == headers.key(options.column)]
    else:
        words = {at: headers.value_word(name) for at, name in names.items()}
        columns = [at for word in headers.VALUES["forecasts"] for at in names if words[at] == word]
        numeric = [at for at in names if any(map(looks_numeric, listing.labels(at)))]
        columns = columns or (numeric if len(numeric) == 1 else [])
    if not columns:
        raise InputError(
            f"No column is known to hold forecasts. Set `column` to one of: {some(names.values())}."
        )
    values, signed = listing.numbers(columns[0])
    in_percent = options.units == "percent" or (options.units is None and "%" in names[columns[0]])
    values = np.where(in_percent or (signed is not None and signed), values / 100, values)
    return pd.Series(values, listing.labels(listing.ticker_column))
