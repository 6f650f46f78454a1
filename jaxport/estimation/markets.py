"""From a table of returns to a Market: one estimate for the future, or a replay of the past."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxport.aliases import (
    EstimateKeywords,
    Estimator,
)
from jaxport.errors import InputError, suggestion
from jaxport.estimation import calendar, estimators, intervals
from jaxport.estimation.history import History, Window
from jaxport.estimation.returns import carried_rows
from jaxport.model.market import FactorCovariance, Market
from jaxport.model.risk import FactorRisk
from jaxport.reading import spacing
from jaxport.reading.frames import check_returns, notices_of, numeric_table


class SingularCovarianceWarning(UserWarning):
    """Some portfolios have no estimated risk, and an optimiser will favour them."""


@dataclass(frozen=True)
class Method:
    """The keywords that `estimate` and `walk_forward` share."""

    covariance: str = "ledoit_wolf"
    mean_error: Any = None
    covariance_error: Any = None
    covariance_scale: Any = None
    repair: bool = False
    rebalance: str | None = None
    min_history: int | None = None
    halflife: float | None = None
    factors: int | None = None
    confidence: float = 0.95
    seed: int = 0
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        _check_choice("covariance", self.covariance, estimators.ESTIMATORS)
        for name in ("mean_error", "covariance_error"):
            if isinstance(getattr(self, name), str):
                _check_choice(name, getattr(self, name), intervals.METHODS, "a number or ")
        if isinstance(self.covariance_error, str) and self.covariance_scale is not None:
            raise InputError(
                f"covariance_error = {self.covariance_error!r} sets covariance_scale. Give only one of them."
            )
        for name, least in (("min_history", 2), ("factors", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name, floor in (("halflife", 0.1), ("periods_per_year", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and floor < float(value) < np.inf):
                raise InputError(f"{name} must be a number above {floor}, not {value!r}.")
        if not (isinstance(self.confidence, Real) and 0 < self.confidence < 1):
            raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence!r}.")
        for name, estimator in (("halflife", "ewma"), ("factors", "factor")):
            if getattr(self, name) is not None and self.covariance != estimator:
                raise InputError(
                    f'{name} applies only to covariance = "{estimator}". Set that, or remove it.'
                )


METHOD_KEYS = tuple(field.name for field in fields(Method))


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
        covariance: "ledoit_wolf", "sample", "ewma" (with `halflife`, in rows) or "factor" (with `factors`).
        mean_error, covariance_error: As for `Market`, per period. Or "standard_error" or "bootstrap",
            to take them from the data at `confidence` (0.95), resampling with `seed` (0).
        covariance_scale, repair: As for `Market`.
        rebalance: The length of a period, such as "month", where it is longer than a row.
        min_history: The returns that an asset needs within the window before it can be held.
        periods_per_year: For rates and figures per year, where the dates do not show it.
    """
    estimation = _Estimation(returns, periods, window, covariance, options)
    estimation.need_rows(len(estimation.table), "there are")
    return estimation.market([estimation.window_before(len(estimation.table))], pd.RangeIndex(periods))


def walk_forward(
    returns: pd.DataFrame,
    periods: int,
    window: int | None = None,
    covariance: Estimator = "ledoit_wolf",
    **options: Unpack[EstimateKeywords],
) -> Market:
    """Replay the last `periods` rows, each estimated only from the `window` rows before it (None: all).

    Those rows are kept as the realised returns. With `rebalance`, the periods are the last finished
    calendar periods, and their rows are compounded. The other keywords are those of `estimate`.
    """
    estimation = _Estimation(returns, periods, window, covariance, options)
    dates, rebalance = estimation.table.index, estimation.method.rebalance
    starts, labels, stop = np.arange(len(dates)), dates, len(dates)
    if rebalance is not None:
        ends = calendar.period_ends(dates, rebalance)
        starts, labels = np.flatnonzero(~ends.duplicated()), ends.unique()
        if not calendar.last_period_is_over(dates, rebalance):
            estimation.notices.append(
                f"The last {rebalance} is left out: it is unfinished on {spacing.label(dates[-1])}."
            )
            starts, labels, stop = starts[:-1], labels[:-1], starts[-1]
    estimation.need_rows(
        starts[-periods] if periods <= len(starts) else 0, f"before the last {periods} periods there are"
    )
    windows = [estimation.window_before(start) for start in starts[-periods:]]
    realised, notices = estimation.history.realised(starts[-periods:], stop, windows)
    estimation.notices += notices
    return estimation.market(windows, labels[-periods:], realised)


class _Estimation:
    """A table of returns and the way to estimate from it, both checked."""

    def __init__(
        self,
        returns: pd.DataFrame,
        periods: int,
        window: int | None,
        estimator: str,
        options: Mapping[str, Any],
    ) -> None:
        for key in options.keys() - set(METHOD_KEYS):
            raise InputError(f"Unknown keyword {key!r}.{suggestion(key, METHOD_KEYS)}")
        check_count("periods", periods, 1)
        if window is not None:
            check_count("window", window, 2)
        self.window = window
        self.method = method = Method(estimator, **options)
        self.table = numeric_table(returns, "returns")
        attrs = getattr(returns, "attrs", {})
        self.notices = (notices_of(returns) if attrs else []) + check_returns(self.table)
        rows_per_year = calendar.rows_per_year(self.table.index)
        self.history = History(self.table, carried_rows(self.table, attrs), rows_per_year)
        self.periods_per_year, self.rows_per_period = method.periods_per_year or rows_per_year, 1.0
        if method.rebalance is not None:
            calendar.check_period(method.rebalance, "rebalance", self.table.index)
            if rows_per_year is None:
                raise InputError(
                    "rebalance needs daily, weekly, monthly or quarterly rows, and these are none of them. "
                    "Choose a `period` for the returns."
                )
            if method.rebalance != spacing.frequency(self.table.index):
                per_year = spacing.PERIODS[method.rebalance].per_year
                self.periods_per_year = method.periods_per_year or per_year
                self.rows_per_period = rows_per_year / per_year
                self.notices.append(
                    f"Means and covariances of the rows are multiplied by {self.rows_per_period:.4g} "
                    f"to make a {method.rebalance}."
                )

    def need_rows(self, rows: int, where: str) -> None:
        if rows < (self.window or 2):
            asked = (
                f"window = {self.window} needs that many rows" if self.window else "An estimate needs 2 rows"
            )
            raise InputError(
                f"{asked} of returns, but {where} {rows}. Lower `window` or `periods`, or give more history."
            )

    def window_before(self, row: int) -> Window:
        return self.history.before(row, self.window, self.method.min_history, self.rows_per_period)

    def market(self, windows: list[Window], labels: pd.Index, realised: np.ndarray | None = None) -> Market:
        """The market of these periods, from one window for each or one for all."""
        method, assets = self.method, self.table.columns

        def by_period(rows: Any) -> pd.DataFrame:
            return pd.DataFrame(np.broadcast_to(rows, (len(labels), len(assets))).copy(), labels, assets)

        def per_period(estimates: list[np.ndarray]) -> pd.DataFrame:
            rows = np.zeros((len(windows), len(assets)))
            rows[tradable] = np.concatenate(estimates)
            return by_period(rows * self.rows_per_period)

        tradable = np.array([window.tradable for window in windows])
        self.notices += self.history.notices(windows)
        mean_error, covariance_error = method.mean_error, method.covariance_error
        scale = method.covariance_scale
        if isinstance(mean_error, str):
            ends = [
                intervals.mean_interval(w.returns, mean_error, method.confidence, method.seed)
                for w in windows
            ]
            mean_error = tuple(per_period([end[side] for end in ends]) for side in (0, 1))
        if isinstance(covariance_error, str):
            covariance_error, scale = None, self._scale_interval(windows[0])
        covariances = self._covariances(windows, covariance_error)
        return Market(
            per_period([np.nanmean(window.returns, axis=0) for window in windows]),
            covariances if len(windows) > 1 else covariances[0],
            mean_error,
            covariance_error,
            covariance_scale=scale,
            realised=None if realised is None else by_period(realised),
            tradable=None if tradable.all() else by_period(tradable),
            periods_per_year=self.periods_per_year,
            notices=tuple(self.notices),
            repair=method.repair,
        )

    def _scale_interval(self, first: Window) -> tuple[float, float]:
        """One interval serves every period, so it may use only what the first decision knew."""
        method, rows = self.method, float(len(first.returns))
        if method.covariance == "ewma":
            rows = 1 / np.square(estimators.ewma_weights(len(first.returns), method.halflife)).sum()
        low, high = intervals.scale_interval(
            first.returns, rows, method.covariance_error, method.confidence, method.seed
        )
        self.notices.append(
            f"At {100 * method.confidence:g}% confidence, the covariance is {low:.3g} to {high:.3g} times "
            "its estimate."
        )
        return low, high

    def _covariances(self, windows: list[Window], error: Any) -> list[Any]:
        method, assets = self.method, self.table.columns
        centred = [estimators.deviations(window.returns) for window in windows]
        if method.covariance in ("sample", "ewma"):
            self._warn_if_singular(centred)
        risks = [self._risk(rows, window.tradable) for rows, window in zip(centred, windows, strict=True)]
        wide = len(assets) > min(map(len, centred)) and not _is_entrywise(error, len(assets))
        if method.covariance != "factor" and not wide:
            everything = np.arange(len(assets))
            return [pd.DataFrame(risk.block(everything), assets, assets) for risk in risks]
        if error is not None:
            self.notices.append(
                "The covariance is in factor form, so covariance_error moves only its diagonal."
            )
        return [
            FactorCovariance(
                pd.DataFrame(risk.root, assets, copy=False),
                np.eye(risk.root.shape[1]),
                pd.Series(risk.specific, assets),
            )
            for risk in risks
        ]

    def _risk(self, centred: np.ndarray, tradable: np.ndarray) -> FactorRisk:
        method = self.method
        if method.covariance == "ewma":
            risk = estimators.ewma(centred, method.halflife)
        elif method.covariance == "factor":
            risk = estimators.statistical_factors(centred, method.factors)
        else:
            risk = (estimators.sample if method.covariance == "sample" else estimators.ledoit_wolf)(centred)
        root, specific = risk.root, risk.specific
        if not tradable.all():
            # An asset that cannot be held gets a typical variance, which keeps the matrix well scaled.
            root = np.zeros((len(tradable), risk.root.shape[1]))
            specific = np.full(len(tradable), np.median(risk.diagonal()))
            root[tradable], specific[tradable] = risk.root, risk.specific
        root *= np.sqrt(self.rows_per_period)
        return FactorRisk(root, specific * self.rows_per_period)

    def _warn_if_singular(self, centred: list[np.ndarray]) -> None:
        singular = next(filter(estimators.is_singular, centred), None)
        if singular is not None:
            self.notices.append(
                f"The {self.method.covariance} covariance of {singular.shape[1]} assets from {len(singular)} "
                'rows is singular, so some portfolios seem riskless. Prefer covariance = "ledoit_wolf".'
            )
            warnings.warn(self.notices[-1], SingularCovarianceWarning, stacklevel=5)


def _is_entrywise(error: Any, assets: int) -> bool:
    """Whether an error is given as an n x n matrix, which only a dense covariance can take."""
    side = error[0] if isinstance(error, tuple) and error else error
    return not isinstance(side, Mapping) and getattr(side, "shape", ())[-2:] == (assets, assets)


def _check_choice(name: str, value: object, choices: tuple[str, ...], other: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be {other}one of {', '.join(choices)}, not {value!r}.{suggestion(value, choices)}"
        )


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
