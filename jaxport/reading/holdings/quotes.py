"""The latest prices by ticker, for putting a value on shares."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.reading.frames import check_prices, some
from jaxport.reading.prices.rows import clean_table
from jaxport.reading.spacing import label


class Quotes:
    """Prices under the caller's spellings, with a record of what was looked up."""

    def __init__(self, prices: object) -> None:
        if isinstance(prices, Mapping | pd.Series):
            prices = pd.Series(prices).to_frame().T.reset_index(drop=True)
        self._table = pd.DataFrame() if prices is None else check_prices(clean_table(prices, "prices"))
        self._table = self._table.rename(columns=str)
        self.tickers = frozenset(self._table.columns)
        self._spellings: dict[str, list[str]] = {}
        for ticker in self._table.columns:
            self._spellings.setdefault(_bare(ticker), []).append(ticker)
        self._renamed: dict[str, str] = {}
        self._priced: list[str] = []

    def spelling(self, ticker: str) -> str:
        """The prices' name for a ticker, where only one fits."""
        fits = self._spellings.get(_bare(ticker), [])
        if ticker in self.tickers or len(fits) != 1:
            return ticker
        return self._renamed.setdefault(ticker, fits[0])

    def of(self, tickers: list[str]) -> np.ndarray:
        if not tickers:
            return np.zeros(0)
        latest = self._table.reindex(columns=tickers).ffill().iloc[-1]
        if absent := list(latest.index[latest.isna()].unique()):
            fits = [name for name in self._spellings.get(_bare(absent[0]), []) if name != absent[0]]
            hint = (
                f" It could be {' or '.join(fits)}."
                if fits
                else suggestion(absent[0], self.tickers - {*absent})
            )
            raise InputError(
                f"There is no price for {some(absent)}.{hint} Spell each ticker as the prices do, "
                "or give its value in a column headed `value`."
            )
        self._priced += tickers
        return latest.to_numpy()

    def notices(self) -> list[str]:
        notices = []
        if self._renamed:
            pairs = some(f"{old} as {new}" for old, new in self._renamed.items())
            notices.append(f"Tickers are spelt as in the prices: {pairs}.")
        if self._priced and isinstance(self._table.index, pd.DatetimeIndex):
            notices.append(f"Shares are valued at the prices of {label(self._table.index[-1])}.")
        if stale := [name for name in dict.fromkeys(self._priced) if np.isnan(self._table[name].iloc[-1])]:
            dates = some(f"{name} ({label(self._table[name].last_valid_index())})" for name in stale)
            notices.append(f"These have no price in the last row, so an earlier one is used: {dates}.")
        return notices


def _bare(ticker: str) -> str:
    return re.sub(r"[\s./_-]", "", ticker).casefold()
