"""Scenarios as users give them, checked and turned into models."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Axes, Labelled, listing, match, read
from jaxport.model.market.covariance import NOT_FINITE, symmetric
from jaxport.model.market.market import Market
from jaxport.model.market.models import ERROR_KEYS, SCENARIO_KEYS, Admissible, Departure, Errors, Model
from jaxport.model.market.reestimation import NEEDS_RETURNS, Reestimator, RowSpan
from jaxport.model.records import Moments
from jaxport.model.risk import DenseRisk, FactorRisk, Risk

ON_THE_EDGE = 1e-6  # of the interval's width: a scenario at its end may have been rounded past it
MOST_VOLATILITY = 100  # times the nominal one; more is a percentage
OTHER_LENGTH = 1.5  # periods that differ by more than this factor are not the same kind of period
NO_ERRORS = Errors(np.zeros(()), np.zeros(()), 1.0)


def read_scenario(
    name: str, given: object, axes: Axes, admissible: Admissible, risk_axes: int, source: Reestimator | None
) -> tuple[Model, list[str]]:
    """From a Market, a pair (mean error, covariance error) or a mapping of SCENARIO_KEYS. With notices."""
    if isinstance(given, Market):
        departure = Departure(moments=_moments_of(given, axes, f"Scenario {name!r}"))
        return Model(name, errors=NO_ERRORS, departure=departure), _doubts(name, given, axes)
    if isinstance(given, tuple) and len(given) == 2:
        given = dict(zip(ERROR_KEYS, given, strict=False))
    if not isinstance(given, Mapping):
        raise InputError(
            f"Scenario {name!r} must be a tuple (mean error, covariance error), a Market, or a table with "
            f"any of {', '.join(SCENARIO_KEYS)}."
        )
    for key in given:
        if key not in SCENARIO_KEYS:
            raise InputError(
                f"Scenario {name!r} has the unknown key {key!r}.{suggestion(key, SCENARIO_KEYS)} "
                f"The keys are {', '.join(SCENARIO_KEYS)}."
            )

    def numbers(key: str, default: float, asset_axes: int) -> Labelled:
        labelled = read(default if given.get(key) is None else given[key], f"{key} of scenario {name!r}")
        if not asset_axes and labelled.values.ndim:
            raise InputError(f"{labelled.setting} must be one number.")
        aligned = axes.align(labelled, asset_axes, fill=0.0 if asset_axes == 1 else None)
        aligned.refuse(~np.isfinite(aligned.values), NOT_FINITE)
        return aligned

    def error(key: str, default: float, ends: tuple[np.ndarray | float, ...], asset_axes: int) -> np.ndarray:
        aligned = numbers(key, default, asset_axes)
        _check_inside(aligned, ends, key, axes, asset_axes)
        return symmetric(aligned) if asset_axes == 2 else aligned.values

    errors = Errors(
        error("mean_error", 0.0, admissible.mean, 1),
        error("covariance_error", 0.0, admissible.covariance, risk_axes),
        float(error("covariance_scale", 1, admissible.scale, 0)),
    )
    if all(key in ERROR_KEYS or value is None for key, value in given.items()):
        return Model(name, errors=errors), []
    shift, volatility = numbers("mean_shift", 0, 1), numbers("volatility", 1, 0)
    correlation = numbers("correlation", 0, 0)
    shift.refuse(np.abs(shift.values) > 1, "It is a fraction a period: a fall of 2% is -0.02.")
    volatility.refuse(
        (volatility.values < 0) | (volatility.values > MOST_VOLATILITY),
        f"It multiplies every standard deviation, so 2 doubles them. Give 0 to {MOST_VOLATILITY}.",
    )
    correlation.refuse(
        (correlation.values < 0) | (correlation.values > 1),
        "Give 0 to 1: it is the share of the way that every correlation moves towards 1.",
    )
    span = _span(name, given, source)
    departure = Departure(span, None, shift.values, float(volatility.values), float(correlation.values))
    return Model(name, errors=errors, departure=departure), _hindsight(name, span and span.last_date, axes)


def _check_inside(
    given: Labelled, ends: tuple[np.ndarray | float, ...], key: str, axes: Axes, asset_axes: int
) -> None:
    values, low, high = np.broadcast_arrays(given.values, *ends)
    slack = ON_THE_EDGE * (high - low)
    outside = (values < low - slack) | (values > high + slack)
    if outside.any():
        unlabelled = Labelled(given.setting, values, (None,) * values.ndim)
        beyond = "mean_shift" if key == "mean_error" else "volatility"
        replace(axes, sorted_input="").align(unlabelled, asset_axes).refuse(
            outside,
            f"That is outside the market's interval, {low[outside][0]:.6g} to {high[outside][0]:.6g}. "
            f"Move the scenario inside it, or widen the market's {key}. The key {beyond} needs no interval.",
        )


def _span(name: str, given: Mapping[str, object], source: Reestimator | None) -> RowSpan | None:
    start, end = given.get("start"), given.get("end")
    if start is None and end is None:
        return None
    if source is None:
        raise InputError(
            f"Scenario {name!r} has dates, so it {NEEDS_RETURNS}. Build the market with one of them, or give "
            "the scenario as a whole Market."
        )
    return source.span(start, end, f"Scenario {name!r}")


def _moments_of(market: Market, axes: Axes, whose: str) -> Moments:
    """The market's means and covariances, in the order of `axes`."""
    size, count = len(market.assets), axes.periods or 1
    order = match(np.arange(size), 0, market.axes.assets, axes.assets, whose)
    periods = np.zeros(count, int)
    if len(set(market.risks)) > 1 or (market.mean != market.mean[0]).any():
        positions = Labelled(whose, np.arange(market.periods), (market.axes.period_names,))
        periods = axes.align(positions, 0).values
    risks = {risk: _reordered(risk, order) for risk in {market.risks[period] for period in periods}}
    return Moments(market.mean[np.ix_(periods, order)], tuple(risks[market.risks[t]] for t in periods))


def _reordered(risk: Risk, order: np.ndarray) -> Risk:
    if (np.diff(order) > 0).all():
        return risk
    if isinstance(risk, DenseRisk):
        return DenseRisk(risk.block(order))
    return FactorRisk(risk.root[order], risk.specific[order])


def _doubts(name: str, market: Market, axes: Axes) -> list[str]:
    record, own, ours = market.provenance, market.axes.decisions, axes.decisions
    notices = _hindsight(name, record.starts[0] if record and record.starts else None, axes)
    if record and market.tradable is not None and not market.tradable.any(axis=0).all():
        blank = [market.axes.assets[i] for i in np.flatnonzero(~market.tradable.any(axis=0))]
        notices.append(
            f"Scenario {name!r} has no estimates for {listing(blank)}, so each has a mean of 0 and a typical "
            "variance there. A scenario with start and end gives such assets their beta."
        )
    days = (own.period_days, ours.period_days) if own and ours else (0, 0)
    if min(days) and max(days) > OTHER_LENGTH * min(days):
        notices.append(
            f"Scenario {name!r} has periods of about {days[0]:.0f} days, and the market of {days[1]:.0f}. "
            "Its means and covariances are used as they are."
        )
    return notices


def _hindsight(name: str, known_on: str | None, axes: Axes) -> list[str]:
    decisions = axes.decisions
    if not known_on or not decisions or decisions.is_plan or pd.Timestamp(known_on) <= decisions.times[0]:
        return []
    return [
        f"Scenario {name!r} uses returns up to {known_on}, after the first decision on "
        f"{decisions.times[0].date()}. Its backtest has hindsight."
    ]
