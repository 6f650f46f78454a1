"""From a table of returns to a Market: one estimate for the future, or a replay of the past."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Unpack

import numpy as np
import pandas as pd

from jaxport.aliases import EstimateKeywords, Estimator
from jaxport.errors import InputError
from jaxport.estimation import calendar
from jaxport.estimation.axes import Choice, choices, idle_axes, read_axes
from jaxport.estimation.builder import MarketBuilder, Replay
from jaxport.estimation.covariances import SingularCovarianceWarning
from jaxport.estimation.history import Window
from jaxport.estimation.method import METHOD_KEYS, Method, check_count
from jaxport.model.market.covariance import digest
from jaxport.model.market.market import Market
from jaxport.model.market.reestimation import RowSpan, VariedMarkets
from jaxport.model.market.samples import Sample
from jaxport.reading.frames import rows_between
from jaxport.reading.spacing import label

__all__ = ["METHOD_KEYS", "Method", "SingularCovarianceWarning", "check_count", "estimate", "walk_forward"]


def estimate(
    returns: pd.DataFrame,
    periods: int = 1,
    window: int | None = None,
    covariance: Estimator = "ledoit_wolf",
    **options: Unpack[EstimateKeywords],
) -> Market:
    """Plan the future: one estimate from the last `window` rows (None: all), for each of `periods`.

    Args:
        returns: Simple returns as fractions, dates by assets, with NaN where unknown.
        covariance: "ledoit_wolf", "shrunk_correlation", "sample", "ewma" (with `halflife`, in rows) or
            "factor" (with `factors`).
        mean: "sample" (the default), "shrunk", or your own forecasts of a period's return: a table dated by
            the day on which each row was known, or a Series or mapping by ticker.
        mean_error, covariance_error: As for `Market`, per period. Or "standard_error" or "bootstrap",
            to take them from the data at `confidence` (0.95), resampling with `seed` (0).
        covariance_scale, repair: As for `Market`.
        rebalance: The length of a period, such as "month", where it is longer than a row.
        min_history: The returns that an asset needs within the window before it can be held.
        periods_per_year: For rates and figures per year, where the dates do not show it.
    """
    if "start" in options:
        raise InputError("start is the first date of a walk-forward, and a plan has none. Remove it.")
    check_count("periods", periods, 1)
    return _plan(MarketBuilder(returns, window, covariance, options), periods)


def walk_forward(
    returns: pd.DataFrame,
    periods: int | None = None,
    window: int | None = None,
    covariance: Estimator = "ledoit_wolf",
    *,
    start: str | date | None = None,
    **options: Unpack[EstimateKeywords],
) -> Market:
    """Replay the last `periods` rows, each estimated only from the `window` rows before it (None: all).

    Give `start` instead of `periods` to replay every period that ends on or after that date. Those rows
    are kept as the realised returns. With `rebalance`, the periods are finished calendar periods, and
    their rows are compounded. The other keywords are those of `estimate`.
    """
    if (periods is None) == (start is None):
        raise InputError(
            "A walk-forward needs `periods`, the number of last periods to replay, or `start`, the date to "
            "replay from. Give one of the two."
        )
    builder = MarketBuilder(returns, window, covariance, options)
    if periods is None:
        labels = builder.periods()[0]
        if not isinstance(labels, pd.DatetimeIndex) or labels.empty:
            raise InputError("start needs rows indexed by date, and a finished period. Give `periods`.")
        periods = int(rows_between(labels, start, None).sum())
    check_count("periods", periods, 1)
    return _replay(builder, periods, f"the last {periods} periods" if start is None else f"start = {start}")


def _plan(builder: MarketBuilder, periods: int) -> Market:
    rows = len(builder.table)
    builder.need_rows(rows, "there are")
    latest = builder.latest_window()
    unknown = [None] * periods
    dates = [builder.last_date, *unknown[1:]], unknown, builder.last_date

    def from_window(window: Window, *, has_halts: bool) -> Market:
        market = builder.market([window], pd.RangeIndex(periods), rows, *dates)
        market.reestimator = _KeptReturns(
            builder, periods, _estimated(builder, [window]), has_halts=has_halts
        )
        return market

    market = from_window(latest, has_halts=True)
    if market.halted is not None:
        with warnings.catch_warnings(action="ignore", category=SingularCovarianceWarning):  # given just now
            market.without_halts = from_window(latest.without_halts(), has_halts=False)
        market.without_halts.notices = market.notices
    return market


def _replay(builder: MarketBuilder, periods: int, where: str) -> Market:
    labels, starts, stop, notices = builder.periods()
    builder.need_rows(starts[-periods] if periods <= len(starts) else 0, f"before {where} there are")
    starts, stops = starts[-periods:], np.append(starts[1:], stop)[-periods:]
    windows = [builder.window_before(row) for row in starts]
    realised, endings = builder.history.realised(starts, stop, windows)
    replay = Replay(starts, realised, notices + endings + builder.unseen_halts(starts, windows))

    def end_of(period: int) -> str | None:
        first, after = (starts[period], stops[period]) if period >= 0 else (0, starts[0])
        return builder.date_of(after - 1) if after > first else label(labels[period - periods])

    ends = [end_of(period) for period in range(-1, periods)]
    market = builder.market(windows, labels[-periods:], stop, ends[:-1], ends[1:], ends[-1], replay)
    market.reestimator = _KeptReturns(builder, periods, _estimated(builder, windows), starts)
    return market


def _estimated(builder: MarketBuilder, windows: list[Window]) -> np.ndarray:
    return np.array([window.sample(builder.method).estimated for window in windows])


@dataclass(frozen=True, eq=False)
class _KeptReturns:
    """The `Reestimator` of a market from `estimate` or `walk_forward`."""

    builder: MarketBuilder
    periods: int
    estimated: np.ndarray
    first_rows: np.ndarray | None = None  # of a walk-forward's periods
    has_halts: bool = True  # false for a plan that leaves its halted assets out

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "samples"}  # they overlap

    @cached_property
    def samples(self) -> list[Sample]:
        builder = self.builder
        if self.first_rows is not None:
            return [builder.window_before(row).sample(builder.method) for row in self.first_rows]
        latest = builder.latest_window()
        return [(latest if self.has_halts else latest.without_halts()).sample(builder.method)]

    def span(self, start: object, end: object, whose: str) -> RowSpan:
        history = self.builder.history
        dates = history.table.index
        try:
            rows = history.first_known + calendar.rows_within(dates[history.first_known :], start, end)
        except InputError as error:
            raise InputError(f"{whose}: {error}") from None
        first, stop = int(rows[0]), int(rows[-1]) + 1
        fingerprint = digest(
            np.nan_to_num(history.values[first:stop], nan=np.inf), history.priced[first:stop]
        )
        return RowSpan(first, stop, str(self.builder.date_of(stop - 1)), fingerprint)

    def sample_of(self, span: RowSpan) -> Sample:
        method, rows = self.builder.method, span.stop - span.first
        least = method.min_history and min(method.min_history, rows)
        return self.builder.history.before(span.stop, rows, least, may_stop=False).sample(method)

    def varied(self, market: Market, vary: Mapping[str, object]) -> VariedMarkets:
        builder, method, axes = self.builder, self.builder.method, read_axes(vary)
        if "mean" in axes:
            axes["mean"] = {name: _named_mean(builder, name, given) for name, given in axes["mean"].items()}
        own = Choice(builder.window, method.covariance, method.halflife, method.factors, method.mean)
        wanted, built = list(choices(axes, own)), {own: market}
        risks = {own._replace(mean=""): market.risks}  # the solver factorises each of these objects once
        with warnings.catch_warnings(action="ignore", category=SingularCovarianceWarning):  # also a notice
            # The longest window goes first, so that one which the data cannot fill is refused at once.
            for choice in sorted(wanted, key=lambda each: -(each.window or 0)):
                if choice not in built:
                    again = built[choice] = self._again(market, builder.with_settings(**choice._asdict()))
                    again.risks = risks.setdefault(choice._replace(mean=""), again.risks)
        labels = {name: list(axis) for name, axis in axes.items()}
        return VariedMarkets(labels, [built[each] for each in wanted], idle_axes(axes, method.covariance))

    def _again(self, market: Market, builder: MarketBuilder) -> Market:
        if self.first_rows is None:
            return _plan(builder, self.periods)
        again = _replay(builder, self.periods, "the first period")
        again.periods_per_year = market.periods_per_year  # which a stored run may have fixed
        return again


def _named_mean(builder: MarketBuilder, name: object, given: object) -> object:
    try:
        return builder.read_mean(given)
    except InputError as error:
        raise InputError(f"vary's mean {name!r}: {error}") from None
