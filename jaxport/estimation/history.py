"""What was known at each decision: the rows to estimate from, and the assets that can be held."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.reading.frames import some
from jaxport.reading.spacing import label

# An asset with no price in this many rows, or in a whole holding period if that is fewer, has stopped.
STALE_ROWS = 5
# By default an asset joins with half the window, but is never asked for more than a year or this many rows.
ENOUGH_ROWS = 24


@dataclass(frozen=True, eq=False)
class Window:
    """The returns known at one decision. Arrays other than `returns` have one entry for each asset."""

    returns: np.ndarray  # (rows, assets that can be held), NaN where unknown
    short: np.ndarray  # too few returns
    stopped: np.ndarray  # no recent price
    last_priced: np.ndarray  # the last row with a new price
    needed: int

    @property
    def tradable(self) -> np.ndarray:
        return ~(self.short | self.stopped)


class History:
    def __init__(self, returns: pd.DataFrame, carried: np.ndarray, rows_per_year: float | None) -> None:
        self.table = returns
        self.values = returns.to_numpy()
        self.priced = ~np.isnan(self.values) & ~carried
        self.enough = max(ENOUGH_ROWS, int(rows_per_year or 0))

    def before(self, stop: int, window: int | None, min_history: int | None, holding_rows: float) -> Window:
        """What the `window` rows before row `stop` say."""
        first = 0 if window is None else stop - window
        priced = self.priced[:stop]
        ever = priced.any(axis=0)
        last_priced = np.where(ever, stop - 1 - priced[::-1].argmax(axis=0), -1)
        # Until a price comes again a suspension looks like a delisting, so both count as unknown.
        known = self.values[first:stop]
        if not priced[-1].all():
            known = np.where(np.arange(first, stop)[:, None] > last_priced, np.nan, known)
        known = _without_empty_rows(known)
        needed = min_history or max(2, min(-(-len(known) // 2), self.enough))
        open_rows = np.cumsum(priced.any(axis=1))  # on a holiday nobody has a price
        stopped = ever & (open_rows[-1] - open_rows[last_priced] >= min(round(holding_rows), STALE_ROWS))
        short = ((~np.isnan(known)).sum(axis=0) < needed) & ~stopped
        if (short | stopped).all():
            raise InputError(
                f"No asset has {needed} returns and a recent price by {label(self.table.index[stop - 1])}. "
                "Give more history, or lower `periods` or `min_history`."
            )
        if (short | stopped).any():
            known = _without_empty_rows(known[:, ~(short | stopped)])
        return Window(known, short, stopped, last_priced, needed)

    def notices(self, windows: list[Window]) -> list[str]:
        """Who was left out of which periods, and why."""
        assets, dates = self.table.columns, self.table.index
        short = np.array([window.short for window in windows])
        stopped = np.array([window.stopped for window in windows])
        notices = []
        if short.any():
            names = [f"{assets[i]}{_periods(short[:, i])}" for i in np.flatnonzero(short.any(axis=0))]
            needed = sorted({window.needed for window in windows})
            least = str(needed[0]) if len(needed) == 1 else f"{needed[0]} to {needed[-1]}"
            notices.append(f"Left out for having fewer than {least} returns (min_history): {some(names)}.")
        if stopped.any():
            names = [
                f"{assets[i]} after {label(dates[windows[stopped[:, i].argmax()].last_priced[i]])}"
                + _periods(stopped[:, i])
                for i in np.flatnonzero(stopped.any(axis=0))
            ]
            notices.append(
                "Left out because their prices stop (delisted or suspended); a holding is sold at its last "
                f"price: {some(names)}."
            )
        partial = np.zeros(len(assets), bool)
        for window in windows:
            partial[window.tradable] |= np.isnan(window.returns).any(axis=0)
        if partial.any():
            notices.append(f"Estimated from only the rows that they have: {some(assets[partial])}.")
        return notices

    def realised(self, starts: np.ndarray, stop: int, windows: list[Window]) -> tuple[np.ndarray, list[str]]:
        """Each holding period's compounded returns, and a notice of holdings that lost their price."""
        values = self.values[:stop]
        growth = np.nan_to_num(values)
        if stop - starts[0] > len(starts):
            growth = np.multiply.reduceat(1 + growth, starts) - 1
        else:
            growth = growth[starts]
        ends = np.append(starts[1:], stop) - 1
        unpriced = np.isnan(values[ends]) & np.array([window.tradable for window in windows])
        names = []
        for i in np.flatnonzero(unpriced.any(axis=0)):
            last = np.flatnonzero(self.priced[: ends[unpriced[:, i].argmax()], i])[-1]
            names.append(f"{self.table.columns[i]} after {label(self.table.index[last])}")
        notice = (
            "Prices end during a period in which the asset can be held, so the backtest values it at its "
            f"last price, without any loss on delisting: {some(names)}."
        )
        return growth, [notice] if names else []


def _without_empty_rows(returns: np.ndarray) -> np.ndarray:
    empty = np.isnan(returns).all(axis=1)
    return returns[~empty] if empty.any() else returns


def _periods(marked: np.ndarray) -> str:
    numbers = np.flatnonzero(marked) + 1
    if marked.all():
        return ""
    if len(numbers) == 1:
        return f" (period {numbers[0]})"
    unbroken = numbers[-1] - numbers[0] < len(numbers)
    return f" (periods {numbers[0]}-{numbers[-1]})" if unbroken else f" (periods {some(numbers, 4)})"
