"""What is expected of the assets in each period, and how wrong that may be."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.aliases import (
    ByAsset,
    CovarianceError,
    CovarianceScale,
    Matrices,
    Matrix,
    MeanError,
)
from jaxport.errors import InputError
from jaxport.model.decisions import decisions_of, periods_a_year_of
from jaxport.model.labels import Axes, Labelled, Names, is_tables_by_period, read
from jaxport.model.market.covariance import (
    NOT_FINITE,
    FactorCovariance,
    asset_count,
    asset_names,
    build_risks,
    by_asset,
    read_covariance,
    symmetric,
    usable,
    with_periods_of,
)
from jaxport.model.market.hindsight import foresight
from jaxport.model.market.reestimation import Reestimator
from jaxport.model.provenance import Provenance
from jaxport.model.risk import DenseRisk, Risk

__all__ = ["FactorCovariance", "Market"]

MAX_ASSETS = 200_000


class Interval(NamedTuple):
    """Admissible errors, low <= 0 <= high. Each end is in the market's order, and broadcasts."""

    low: np.ndarray
    high: np.ndarray


class Market:
    """Expected returns and covariances by period, with their admissible errors.

    Args:
        mean: (n,) or (T, n). Whatever has no period axis holds for every period.
        covariance: (n, n), (T, n, n), a `FactorCovariance`, a list of T tables or `FactorCovariance`,
            a mapping from period to table, or one table with rows indexed by period and asset.
        mean_error: a half-width, or a tuple `(low, high)` with low <= 0 <= high. Each is one number or
            shaped like `mean`, with or without the period axis.
        covariance_error: the same for the entries of the covariance, or for the specific variances of a
            `FactorCovariance`.
        covariance_scale: `(low, high)` with 0 <= low <= 1 <= high, an interval of multipliers on the whole
            matrix. Unlike errors by entry, it cannot make the matrix indefinite.
        realised: (T, n) returns that came about, for a backtest.
        tradable: (T, n), false where an asset cannot be held.
        halted: (T, n), true where an asset can be neither bought nor sold, so that a holding stays as it
            is. Where `tradable` is false, it is sold all the same.
        periods_per_year: for rates given by the year and for annualised figures. A backtest whose
            periods are labelled by date needs none.
        notices: sentences to show with the results.
        repair: replace an indefinite covariance by the nearest semidefinite one, and say how far it moved.
        provenance: the files, dates and method behind the numbers, as `estimate` and `walk_forward` record.

    Labels are matched by name. Unlabelled inputs follow the order of `assets`.
    """

    def __init__(
        self,
        mean: ByAsset | Matrix,
        covariance: Matrices | FactorCovariance | Sequence[Matrix | FactorCovariance],
        mean_error: MeanError | None = None,
        covariance_error: CovarianceError | None = None,
        *,
        covariance_scale: CovarianceScale | None = None,
        realised: Matrix | None = None,
        tradable: ByAsset | Matrix | None = None,
        halted: ByAsset | Matrix | None = None,
        periods_per_year: float | None = None,
        notices: Iterable[str] = (),
        repair: bool = False,
        provenance: Provenance | None = None,
    ) -> None:
        means = read(mean, "mean")
        if means.values.ndim not in (1, 2) or not means.values.size:
            raise InputError(f"mean has shape {means.values.shape}. Give it by asset, or periods x assets.")
        if means.values.shape[-1] > MAX_ASSETS:
            raise InputError(f"mean has {means.values.shape[-1]:,} assets, past the limit of {MAX_ASSETS:,}.")
        sources = read_covariance(covariance)
        if means.values.shape[1:] == (1,) and 1 < asset_count(sources[0]) == len(means.values):
            raise InputError(
                "mean is a column, which reads as one asset. Give it as a vector: mean.squeeze()."
            )
        names = means.axes[-1] or asset_names(sources[0]) or tuple(map(str, range(means.values.shape[-1])))
        mean_ends = _read_interval(mean_error, "mean_error")
        risk_ends = _read_interval(covariance_error, "covariance_error")
        kinds = {isinstance(source, Labelled) for source in sources}
        if len(kinds) > 1 and covariance_error is not None:
            raise InputError(
                "covariance_error needs every period's covariance dense, or every one in factors."
            )
        risk_axes = 2 if kinds == {True} else 1
        outcomes = None if realised is None else read(realised, "realised")
        allowed = None if tradable is None else _read_flags(tradable, "tradable")
        halts = None if halted is None else _read_flags(halted, "halted")

        axes = with_periods_of(sources, Axes(names).including(means, 1))
        for given in (outcomes, allowed, halts, *mean_ends):
            axes = axes if given is None else axes.including(given, 1)
        for given in risk_ends:
            axes = axes.including(given, 2) if risk_axes == 2 else by_asset(given, axes)

        self.assets = _labels(names, mean, covariance)
        self.mean = axes.spread(_finite(means, axes, 1), 1)
        self.risks = build_risks(sources, axes)
        self.realised = None if outcomes is None else _realised(outcomes, axes)
        if not isinstance(provenance, Provenance | None):
            raise InputError("provenance is recorded by estimate and walk_forward. Leave it out.")
        self.provenance = provenance
        self.periods_per_year = None if periods_per_year is None else _frequency(periods_per_year)
        # What runs that were stored before the dates were counted took it to be.
        self.assumed_per_year = self.periods_per_year
        if periods_per_year is None and outcomes is not None and provenance is None:
            self.periods_per_year = periods_a_year_of(axes.period_names)
        # The inputs above belong to whole periods. Those from here on may be finer, as the mandate's may.
        decisions = decisions_of(axes.period_names, self.assumed_per_year, provenance)
        fits = decisions is not None and len(decisions.times) == axes.periods
        self.axes = axes = replace(axes, decisions=decisions if fits else None)
        self.mean_error = _interval(mean_ends, axes, 1)
        self.covariance_error = _interval(risk_ends, axes, risk_axes)
        self.covariance_scale = _scale(covariance_scale)
        self.tradable = None if allowed is None else axes.spread(_finite(allowed, axes, 1), 1) != 0
        self.halted = None if halts is None else _halted(halts, self.tradable, axes)
        # Set by `estimate`: the same market with its halted assets left out, for accounts that hold none.
        self.without_halts: Market | None = None
        self.reestimator: Reestimator | None = None  # set by `estimate` and `walk_forward`
        self.notices = (notices,) if isinstance(notices, str) else tuple(notices or ())
        if self.realised is not None:
            self.notices += tuple(foresight(self.mean, self.realised, self.tradable))
        if not isinstance(repair, bool | np.bool_):
            raise InputError(f"repair must be true or false, not {repair!r}.")
        self.repair = bool(repair)
        if repair:
            self._repair()

    @property
    def periods(self) -> int:
        return len(self.mean)

    @property
    def covariance(self) -> np.ndarray:
        """The nominal covariances written out in full, (T, n, n), for inspection."""
        return np.array([risk.block(np.arange(len(self.assets))) for risk in self.risks])

    def with_assumed_year(self) -> "Market":
        """This market as a run that was stored with `assumed_per_year` knows it."""
        market, assumed = copy(self), self.assumed_per_year
        market.periods_per_year = assumed
        stored = f"{assumed:.4g} periods a year" if assumed else "no yearly figures"
        market.notices += (
            f"This run was stored with {stored}, and stays so. The dates give {self.periods_per_year:.4g} "
            "periods a year: to use that, start afresh.",
        )
        return market

    def __repr__(self) -> str:
        form = "dense" if isinstance(self.risks[0], DenseRisk) else "factor"
        backtest = "" if self.realised is None else ", realised returns"
        return f"Market({len(self.assets)} assets, {self.periods} periods, {form} covariance{backtest})"

    def _repair(self) -> None:
        mended: dict[Risk, Risk] = {}
        for period, risk in enumerate(self.risks):
            if risk not in mended:
                whose = f"the nominal model in period {period + 1}"
                mended[risk], notice = usable(risk, risk, self.axes.assets, whose, repair=True)
                self.notices += (notice,) if notice else ()
        self.risks = tuple(mended[risk] for risk in self.risks)


def _labels(names: Names, *inputs: Any) -> tuple[str, ...] | tuple[int, ...]:
    """Asset labels are text, unless there were none or they were given as integers."""
    for given in inputs:
        if is_tables_by_period(given):
            given = next(iter(given.values()))
        while isinstance(given, list | tuple | FactorCovariance):
            given = given.loadings if isinstance(given, FactorCovariance) else given[0]
            if isinstance(given, pd.DataFrame):
                given = given.iloc[:, :1].T
        labels = list(given.keys()) if hasattr(given, "keys") else []
        if labels:
            return tuple(map(int, names)) if all(type(label) is int for label in labels) else names
    return tuple(map(int, names)) if names == tuple(map(str, range(len(names)))) else names


def _read_flags(given: Any, setting: str) -> Labelled:
    try:
        flags = given if isinstance(given, pd.Series | pd.DataFrame) else np.asarray(given)
        return read(flags.astype(float), setting)
    except (TypeError, ValueError):
        raise InputError(f"{setting} must be a table of true and false, with each label once.") from None


def _halted(given: Labelled, tradable: np.ndarray | None, axes: Axes) -> np.ndarray | None:
    halted = (axes.spread(_finite(given, axes, 1), 1) != 0) & (True if tradable is None else tradable)
    return halted if halted.any() else None


def _read_interval(error: Any, setting: str) -> tuple[Labelled, ...]:
    """A half-width alone, or both ends."""
    if isinstance(error, tuple) and len(error) == 2:
        return read(error[0], f"The low end of {setting}"), read(error[1], f"The high end of {setting}")
    return (read(0.0 if error is None else error, setting),)


def _finite(given: Labelled, axes: Axes, asset_axes: int) -> Labelled:
    aligned = axes.align(given, asset_axes)
    aligned.refuse(~np.isfinite(aligned.values), NOT_FINITE)
    return aligned


def _interval(given: tuple[Labelled, ...], axes: Axes, asset_axes: int) -> Interval:
    ends = [_finite(end, axes, asset_axes) for end in given]
    if len(ends) == 1:
        ends[0].refuse(ends[0].values < 0, "A half-width cannot be negative. For two ends, give (low, high).")
    else:
        rule = "A tuple is (low, high) with low <= 0 <= high. For half-widths by asset, give a list."
        ends[0].refuse(ends[0].values > 0, rule)
        ends[1].refuse(ends[1].values < 0, rule)
    arrays = [symmetric(end) if asset_axes == 2 else end.values for end in ends]
    return Interval(np.asarray(0.0 - arrays[0]) if len(arrays) == 1 else arrays[0], arrays[-1])


def _scale(given: Any) -> tuple[float, float]:
    ends = read((1, 1) if given is None else given, "covariance_scale").values
    if ends.shape != (2,) or not 0 <= ends[0] <= 1 <= ends[1] < np.inf:
        raise InputError(f"covariance_scale is {given!r}. Give (low, high) with 0 <= low <= 1 <= high.")
    return float(ends[0]), float(ends[1])


def _realised(given: Labelled, axes: Axes) -> np.ndarray:
    if given.values.ndim != 2:
        raise InputError(f"realised has shape {given.values.shape}. Give it as periods x assets.")
    aligned = _finite(given, axes, 1)
    aligned.refuse(aligned.values < -1, "No asset loses more than everything. Were percentages meant?")
    return aligned.values


def _frequency(given: Any) -> float:
    number = read(given, "periods_per_year").values
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"periods_per_year is {given!r}. Give one positive number, such as 12 for months.")
    return float(number)
