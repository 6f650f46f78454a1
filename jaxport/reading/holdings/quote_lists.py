"""Reading one number for each ticker: today's prices, or the sizes of lots."""

import pandas as pd

from jaxport.errors import InputError
from jaxport.reading import headers
from jaxport.reading.frames import notices_of, some
from jaxport.reading.holdings.assets import read_assets
from jaxport.reading.prices.prices import read_prices
from jaxport.reading.spacing import label

# An order is placed at a quote, so here an adjusted price comes last. In a list, `value` is a holding's.
QUOTES = tuple(
    word
    for word in headers.CLOSE + headers.PRICE + headers.ADJUSTED
    if word not in ("value", "wert", "valeur", "valor")
)
LOTS = headers.keys("lot lots lotsize boardlot roundlot")


def read_quotes(path: str) -> pd.Series:
    """Prices by ticker, from a list of them or from a history's last row. Its name is that row's date."""
    try:
        facts = read_assets(path)
    except InputError as error:
        fault = error
    else:
        if header := _header(facts, QUOTES):
            return _numbers(facts, header, path)
        fault = InputError(f"{path} has no column of prices. Head one `price`, beside `ticker`.")
    try:
        history = read_prices(path)
    except InputError as error:
        if str(error) == str(fault):
            raise
        raise InputError(
            f"As a list of tickers and prices: {fault}\nAs a history of prices: {error}"
        ) from None
    is_dated = isinstance(history.index, pd.DatetimeIndex)
    if not is_dated and history.shape[1] == 1:
        raise fault
    return history.iloc[-1].rename(label(history.index[-1]) if is_dated else None)


def read_lots(path: str) -> pd.Series:
    facts = read_assets(path)
    if header := _header(facts, LOTS):
        return _numbers(facts, header, path).dropna()
    raise InputError(f"{path} has no column headed `lot`. Its columns are {some(facts.columns)}.")


def _header(facts: pd.DataFrame, words: tuple[str, ...]) -> str | None:
    known = [name for name in facts.columns if headers.word(name) in words]
    return min(known, key=lambda name: words.index(headers.word(name)), default=None)


def _numbers(facts: pd.DataFrame, header: str, path: str) -> pd.Series:
    if facts[header].dtype.kind != "f":
        why = [notice for notice in notices_of(facts) if repr(header) in notice]
        raise InputError(" ".join([f"{path}: the column {header!r} must be numbers.", *why]))
    numbers = facts[header].rename(None)
    numbers.attrs = {}  # the notices are about other rows and columns
    return numbers
