"""What was known at each decision: the rows to estimate from, and the assets that can be held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.estimation import calendar
from jaxport.estimation.method import Method
from jaxport.estimation.trail import NAMED, carried_rows
from jaxport.model.market.samples import Sample
from jaxport.reading.frames import some
from jaxport.reading.spacing import PERIODS, label

# An asset with no price in this many rows, or in a whole holding period if that is fewer, has stopped.
STALE_ROWS = 5
# By default an asset joins with half the window, but is never asked for more than a year or this many rows.
ENOUGH_ROWS = 24
# A calendar is read from at least this many rows, where there are that many, and never from very few.
CALENDAR_ROWS = 60
FEW_ROWS = 6


@dataclass(frozen=True, eq=False)
class Window:
    """The returns known at one decision. The masks and `last_priced` have an entry for each asset."""

    returns: np.ndarray  # (rows, assets that can be traded), NaN where unknown
    halted_returns: np.ndarray  # (the same rows, halted assets)
    rows_per_period: float
    first_row: int
    short: np.ndarray  # too few returns
    delisted: np.ndarray  # no recent price, and none to come
    halted: np.ndarray  # no recent price, but one may come
    last_priced: np.ndarray  # the last row with a new price
    needed: int

    @property
    def trading(self) -> np.ndarray:
        return ~(self.short | self.delisted | self.halted)

    def sample(self, method: Method) -> Sample:
        """What there is to estimate from. A halted asset needs only half the usual number of returns."""
        enough = (~np.isnan(self.halted_returns)).sum(axis=0) >= max(2, self.needed // 2)
        halted = self.halted.copy()
        halted[halted] = enough
        return Sample(
            self.returns,
            self.halted_returns[:, enough],
            self.trading,
            halted,
            self.rows_per_period,
            method.covariance,
            method.halflife,
            method.factors,
            method.mean if isinstance(method.mean, str) else "forecast",
        )

    def without_halts(self) -> "Window":
        """This window with its halted assets left out."""
        return replace(
            self,
            halted_returns=self.halted_returns[:, :0],
            delisted=self.delisted | self.halted,
            halted=np.zeros_like(self.halted),
        )


class History:
    """A table of returns, cut into periods of which `per_year` make a year (None: a period is a row)."""

    def __init__(self, returns: pd.DataFrame, per_year: float | None) -> None:
        self.table, self.per_year = returns, per_year
        self.values = returns.to_numpy()
        self.known = ~np.isnan(self.values)
        self.priced = self.known & ~carried_rows(returns)
        self.first_known = int(self.known.any(axis=1).argmax())
        self.rows_per_year = calendar.rows_per_year(returns.index[self.first_known :])
        self.last_known = _last_rows(self.known)
        # The last row that an asset is listed in. A carried price shows that a new one is to come.
        self.listed_until = np.where(self._ends_on_days_off(), len(returns) - 1, self.last_known)

    def _ends_on_days_off(self) -> np.ndarray:
        """Marks the assets that lack only the last rows, on days of the week when they never trade."""
        marks, rows = np.zeros(len(self.last_known), bool), len(self.table)
        if rows >= 14 and (self.rows_per_year or 0) > PERIODS["day"].per_year:
            weekdays = self.table.index.day_of_week.to_numpy()
            for i in np.flatnonzero((self.last_known < rows - 1) & (self.last_known >= rows - 3)):
                traded = weekdays[-CALENDAR_ROWS:][self.priced[-CALENDAR_ROWS:, i]]
                marks[i] = not np.isin(weekdays[self.last_known[i] + 1 :], traded).any()
        return marks

    def before(
        self,
        stop: int,
        window: int | None,
        min_history: int | None,
        reopened: Sequence[str] = (),
        silent: Sequence[str] = (),
        *,
        may_stop: bool = True,
    ) -> Window:
        """What the `window` rows before row `stop` say.

        Finer prices may show that some assets have `reopened` since, and that others have fallen `silent`.
        Without `may_stop`, an asset with enough returns counts as trading, however they end.
        """
        first = 0 if window is None else max(stop - window, 0)
        priced = self.priced[:stop]
        last_priced = _last_rows(priced)
        # The rows since an asset's last price are unknown, not zero.
        known = self.values[first:stop]
        if not priced[-1].all():
            known = np.where(np.arange(first, stop)[:, None] > last_priced, np.nan, known)
        known = _rows(known, ~np.isnan(known).all(axis=1))

        recent = slice(max(min(first, stop - CALENDAR_ROWS), min(self.first_known, stop - 1)), stop)
        rows_per_year = self._rows_per_year(recent)
        needed = min_history or max(2, min(-(-len(known) // 2), max(ENOUGH_ROWS, int(rows_per_year or 0))))
        holding_rows = rows_per_year / self.per_year if rows_per_year and self.per_year else 1
        open_rows = np.cumsum(priced.any(axis=1))  # on a holiday nobody has a price
        silent_rows = open_rows[-1] - open_rows[last_priced]
        stopped = may_stop & (last_priced >= 0) & (silent_rows >= np.clip(round(holding_rows), 1, STALE_ROWS))
        if reopened or silent:
            names = self.table.columns.astype(str)
            stopped = (stopped & ~names.isin(reopened)) | (names.isin(silent) & (last_priced >= 0))
        # The one use of later rows: an investor would have known a halt from a delisting.
        halted = stopped & ((self.listed_until >= stop) | (stop == len(self.values)))
        short = ((~np.isnan(known)).sum(axis=0) < needed) & ~stopped
        trading = ~(short | stopped)
        if not trading.any():
            raise InputError(
                f"No asset has {needed} returns and a recent price by {label(self.table.index[stop - 1])}. "
                "Give more history, or lower `periods` or `min_history`."
            )
        returns = known if trading.all() else known[:, trading]
        used = ~np.isnan(returns).all(axis=1)
        returns, of_halted, rows_per_period = _rows(returns, used), known[:, halted][used], 1.0
        if rows_per_year is not None:
            common = self._rows_per_year(recent, trading) or rows_per_year
            returns = _on_one_calendar(returns, self._shares(recent, trading, common))
            of_halted = _on_one_calendar(of_halted, self._shares(recent, halted, common))
            rows_per_period = common / (self.per_year or rows_per_year)
        delisted = stopped & ~halted
        return Window(
            returns, of_halted, rows_per_period, first, short, delisted, halted, last_priced, needed
        )

    def _rows_per_year(self, rows: slice, assets: np.ndarray | slice = slice(None)) -> float | None:
        """How often any of these assets has a return, in these rows."""
        if self.rows_per_year is None:
            return None
        dates = self.table.index[rows][self.known[rows, assets].any(axis=1)]
        return (len(dates) >= FEW_ROWS and calendar.rows_per_year(dates)) or self.rows_per_year

    def _shares(self, rows: slice, assets: np.ndarray, common: float) -> np.ndarray:
        """Each asset's own rows in a year, as a share of the `common` rows in a year."""
        known = self.known[rows, assets]
        known = known[known.any(axis=1)] if common > PERIODS["day"].per_year else known
        counts, shares = known.sum(axis=0), np.ones(known.shape[1])
        if len(known):
            # Within a five-day week, a calendar of its own leaves most of an asset's rows empty.
            spans = _last_rows(known) + 1 - known.argmax(axis=0)
            patchy = (
                2 * counts < spans if common <= PERIODS["day"].per_year else counts < len(self.known[rows])
            )
            columns = np.flatnonzero(assets)
            for i in np.flatnonzero(patchy & (counts >= FEW_ROWS)):
                shares[i] = (self._rows_per_year(rows, columns[i : i + 1]) or common) / common
        return shares

    def notices(self, windows: list[Window], last_days: Mapping[str, str], *, is_plan: bool) -> list[str]:
        """Who was left out of which periods or frozen in them, and why. `last_days` date their stops."""
        assets, notices = self.table.columns, []
        if (short := np.array([window.short for window in windows])).any():
            names = [f"{assets[i]}{_periods(short[:, i])}" for i in np.flatnonzero(short.any(axis=0))]
            needed = sorted({window.needed for window in windows})
            least = str(needed[0]) if len(needed) == 1 else f"{needed[0]} to {needed[-1]}"
            notices.append(f"Left out for having fewer than {least} returns (min_history): {some(names)}.")
        if delisted := self._stops(windows, [window.delisted for window in windows], {}):
            notices.append(f"Delisted, so left out; a holding is sold at its last price: {delisted}.")
        if halted := self._stops(windows, [window.halted for window in windows], last_days):
            notices.append(
                f"Halted or delisted, so none is bought and a holding is frozen: {halted}."
                if is_plan
                else f"Halted, so a holding is frozen until prices resume: {halted}."
            )
        partial = np.zeros(len(assets), bool)
        for window in windows:
            partial[window.trading] |= np.isnan(window.returns).any(axis=0)
        if partial.any():
            notices.append(f"Estimated from only the rows that they have: {some(assets[partial], NAMED)}.")
        return notices

    def _stops(self, windows: list[Window], masks: list[np.ndarray], last_days: Mapping[str, str]) -> str:
        """The marked assets, latest stop first, each with the date of its last price."""
        marked = np.array(masks)
        stops = [
            (windows[marked[:, i].argmax()].last_priced[i], i) for i in np.flatnonzero(marked.any(axis=0))
        ]
        names, dates = self.table.columns.astype(str), self.table.index
        return some(
            f"{names[i]} after {last_days.get(names[i]) or label(dates[row])}{_periods(marked[:, i])}"
            for row, i in sorted(stops, key=lambda stop: -stop[0])
        )

    def realised(self, starts: np.ndarray, stop: int, windows: list[Window]) -> tuple[np.ndarray, list[str]]:
        """Each holding period's compounded returns, and a notice of holdings that lost their price."""
        stops = np.append(starts[1:], stop)
        values, has_rows = np.nan_to_num(self.values[:stop]), stops > starts
        growth = np.zeros((len(starts), values.shape[1]))
        if stop - starts[0] > has_rows.sum():
            growth[has_rows] = np.multiply.reduceat(1 + values, starts[has_rows]) - 1
        else:
            growth[has_rows] = values[starts[has_rows]]
        ended = (self.listed_until < stops[:, None] - 1) & np.array([window.trading for window in windows])
        names = [
            f"{self.table.columns[i]} after {label(self.table.index[self.last_known[i]])}"
            for i in np.flatnonzero(ended.any(axis=0))
        ]
        notice = f"Valued at the last price when its prices end, with no loss on delisting: {some(names)}."
        return growth, [notice] if names else []


def _last_rows(marks: np.ndarray) -> np.ndarray:
    """Each column's last marked row, or -1."""
    return np.where(marks.any(axis=0), len(marks) - 1 - marks[::-1].argmax(axis=0), -1)


def _rows(returns: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return returns if kept.all() else returns[kept]


def _on_one_calendar(returns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Restate assets that trade in only a share of the rows, so that every row counts alike for all.

    Each gets that share of its own mean and variance, and does not deviate while its market is shut. So
    two assets of one market keep their correlation.
    """
    if (shares == 1).all():
        return returns
    returns = returns.copy()
    for column in np.flatnonzero(shares != 1):
        own, share = returns[:, column], shares[column]
        rows = np.flatnonzero(~np.isnan(own))
        if len(rows) >= 2:
            shut = int(np.ceil(2 / share))  # more rows than this at either end come before or after its life
            life = slice(
                0 if rows[0] <= shut else rows[0], None if len(own) - rows[-1] <= shut else rows[-1] + 1
            )
            mean = own[rows].mean()
            stretch = np.sqrt(share * (len(own[life]) - 1) / (len(rows) - 1))
            own[life] = share * mean + stretch * np.nan_to_num(own[life] - mean)
    return returns


def _periods(marked: np.ndarray) -> str:
    numbers = np.flatnonzero(marked) + 1
    if marked.all():
        return ""
    if len(numbers) == 1:
        return f" (period {numbers[0]})"
    unbroken = numbers[-1] - numbers[0] < len(numbers)
    return f" (periods {numbers[0]}-{numbers[-1]})" if unbroken else f" (periods {some(numbers, 4)})"
