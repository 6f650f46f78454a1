"""A sudden move of prices, as users give it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd

from jaxport.aliases import ByAsset, Label, SupportsArray
from jaxport.errors import InputError
from jaxport.model.labels import Labelled, listing, name_of, read
from jaxport.model.mandate.limits import labels_by_asset
from jaxport.model.misspelling import suggests_keywords

# A typical move of the first size, or any of the second, is taken for a percentage.
IMPLAUSIBLE_TYPICAL, IMPLAUSIBLE_MOVE = 3.0, 10.0
SAMPLED_ROWS = 20  # enough to tell returns from prices
AS_FRACTION = "A move is a fraction. Was a percentage meant? A fall of 30% is -0.3."
Groups = Mapping[Label, Label] | SupportsArray
Day = str | date | np.datetime64


class Stress:
    """A sudden move of prices, for asking what a portfolio would lose.

    Args:
        moves: simple returns by asset, such as `{"AAPL": -0.5}`.
        groups: each asset's label. A key of `moves` may then be a label, and an asset's own key overrides it.
        spread: whether the assets with no move of their own follow the others, by the market's covariance.
    """

    @suggests_keywords
    def __init__(self, moves: ByAsset, *, groups: Groups | None = None, spread: bool = True) -> None:
        given = _read_moves(moves)
        given.refuse(given.values < -1, f"No asset loses more than everything. {AS_FRACTION}")
        sizes = np.abs(given.values[given.values != 0])
        is_large = len(sizes) > 0 and np.median(sizes) >= IMPLAUSIBLE_TYPICAL
        given.refuse(given.values >= (IMPLAUSIBLE_TYPICAL if is_large else IMPLAUSIBLE_MOVE), AS_FRACTION)
        self._keep(given, groups, spread, None)
        self.notices = list(getattr(moves, "attrs", {}).get("notices", ()))  # the guesses in reading a file
        if isinstance(moves, pd.Series) and moves.hasnans:
            blank = listing([name_of(key) for key in moves.index[moves.isna()]])
            self.notices.append(f"No move is given for {blank}.")

    @classmethod
    @suggests_keywords
    def between(
        cls, prices: pd.DataFrame, start: Day, end: Day, *, groups: Groups | None = None, spread: bool = True
    ) -> "Stress":
        """Each asset's return from its last price on or before `start` to its last on or before `end`.

        An asset that was not yet listed at `start` has no move of its own. It follows the equal-weight
        portfolio of each of the `groups`, or without them that of all the assets that have one.
        """
        stress = cls.__new__(cls)
        first, last = _day(start, "start"), _day(end, "end")
        stress._keep(_returns_between(prices, first, last), groups, spread, (first, last))
        stress.notices = []
        return stress

    def _keep(
        self, moves: Labelled, groups: Groups | None, spread: bool, dates: tuple[date, date] | None
    ) -> None:
        if not isinstance(spread, bool | np.bool_):
            raise InputError(f"spread is {spread!r:.60}, but must be true or false.")
        if not isinstance(groups, Mapping | pd.Series | None):
            raise InputError(
                f"groups is a {type(groups).__name__}. Map each asset to its label, as assets['sector'] does."
            )
        self.given, self.spread, self.dates = moves, bool(spread), dates
        self.groups = None if groups is None else labels_by_asset(groups, "groups")

    def __repr__(self) -> str:
        dates = f", from {self.dates[0]} to {self.dates[1]}" if self.dates else ""
        return f"Stress({len(self.given.values)} moves{dates})"


def _read_moves(moves: ByAsset) -> Labelled:
    if isinstance(moves, pd.DataFrame) and moves.shape[1] == 1:
        moves = moves.iloc[:, 0]
    if isinstance(moves, pd.Series):
        moves = moves.dropna()  # pandas leaves a blank for an asset that had no price
    given = None if isinstance(moves, str) else read(moves, "A stress's move")
    if given is None or given.values.ndim != 1 or not given.values.size:
        raise InputError(
            "A Stress takes a move for each of some assets or groups, as in Stress({'AAPL': -0.5}). "
            "For the moves between two dates, use Stress.between(prices, start, end)."
        )
    given.refuse(~np.isfinite(given.values), "Give a number, or leave the asset out.")
    return given


def _day(given: Day, setting: str) -> date:
    # Text in any other form could be read with its day and month either way round, or have no day.
    is_plain = isinstance(given, str) and re.match(r"\s*\d{4}([-/.]\d\d?[-/.]\d\d?|\d{4}\b)", given)
    if is_plain or isinstance(given, date | np.datetime64):
        with suppress(ValueError):
            if not pd.isna(stamp := pd.Timestamp(given)):
                return stamp.date()
    raise InputError(f"The {setting} of a stress is {given!r:.60}. Give a day, as in '2008-09-12'.")


def _days_of(prices: pd.DataFrame) -> pd.DatetimeIndex:
    index = prices.index if isinstance(prices, pd.DataFrame) and not prices.empty else pd.Index([0])
    if isinstance(index, pd.PeriodIndex):
        index = index.end_time
    if not pd.api.types.is_numeric_dtype(index):
        with suppress(ValueError, TypeError):
            if not (times := pd.to_datetime(index, format="ISO8601")).hasnans:
                return times.tz_localize(None)
    raise InputError("Stress.between needs prices as a table of dates by assets, such as read_prices gives.")


def _returns_between(prices: pd.DataFrame, start: date, end: date) -> Labelled:
    times = _days_of(prices)
    order = times.argsort(kind="stable")
    days = times[order].date
    if start >= end:
        raise InputError(f"A stress runs from {start} to {end}. Its start must come before its end.")
    if start < days[0] or end > days[-1]:
        raise InputError(
            f"A stress runs from {start} to {end}, but the prices only from {days[0]} to {days[-1]}. "
            "Choose dates within them, or give more prices."
        )
    before, after = days.searchsorted(np.array([start, end]), side="right")
    if before == after:
        raise InputError(f"The prices have no row after {start} and up to {end}. Choose dates further apart.")

    def read_rows(rows: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        return read(prices.iloc[rows, columns].reset_index(drop=True), "A stress's price").values

    sample = read_rows(order[:: len(order) // SAMPLED_ROWS + 1])
    if (sample < 0).sum() > 0.1 * np.isfinite(sample).sum():
        raise InputError("Many of a stress's prices are negative. Give Stress.between prices, not returns.")

    def last_price(stop: int) -> np.ndarray:
        latest = read_rows(order[stop - 1 : stop])[0]
        gaps = np.flatnonzero(~np.isfinite(latest))  # only these need the earlier rows
        earlier = read_rows(order[:stop][::-1], gaps)
        latest[gaps] = earlier[np.isfinite(earlier).argmax(axis=0), np.arange(len(gaps))]
        return latest

    first, last = last_price(before), last_price(after)
    listed = np.flatnonzero(np.isfinite(first) & (first > 0))
    if not len(listed):
        raise InputError(f"No asset has a price by {start}, the start of a stress. Choose a later one.")
    names = tuple(map(name_of, prices.columns[listed].tolist()))
    return Labelled("A stress's move", np.maximum(last[listed] / first[listed] - 1, -1.0), (names,))
