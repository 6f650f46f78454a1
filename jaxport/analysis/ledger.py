"""The accounts of a shard's plans, each under its own model and variant. Arrays are (C, T) unless stated."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from jaxport.model.accounting.accounts import (
    Backtest,
    backtest,
    backtest_figures,
    by_period,
    earnings,
    planned_starts,
    trading,
)
from jaxport.model.accounting.drift import Trading
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.study import Study
from jaxport.model.mandate.declarations import SETTINGS
from jaxport.model.records import Cells, Rules

# What the accounts depend on. Variants that share all of these are worked out together.
_CHARGES = tuple(keyword for keyword, setting in SETTINGS.items() if setting.is_charge)
Rows = np.ndarray | slice


class Expected(NamedTuple):
    """What the assets are expected to earn, and its variance."""

    earned: np.ndarray
    variance: np.ndarray
    risk: np.ndarray  # against the benchmark; the variance itself if there is none


@dataclass(frozen=True, eq=False)
class Ledger:
    trading: Trading
    starts: list[np.ndarray]  # (C, n) for each period: the weights that the plan trades from
    realised: dict[str, np.ndarray]  # these two are empty without realised returns
    figures: dict[str, np.ndarray]  # (C,)


def by_variant(grid: Grid, cells: Cells) -> list[tuple[Rules, Rows]]:
    """Each variant among these cells, and its rows."""
    order = np.argsort(cells.variant, kind="stable")
    used, first = np.unique(cells.variant[order], return_index=True)
    rows = [slice(None)] if len(used) == 1 else np.split(order, first[1:])
    return list(zip(grid.variants.take(used), rows, strict=True))


def laid_out(weights: np.ndarray, *, drift: bool) -> np.ndarray:
    """A copy in which each period's weights lie together, since the accounts go period by period.

    NumPy is quickest along a long contiguous axis. Drift needs it to be the assets', as in the solver.
    """
    if drift or len(weights) <= weights.shape[2]:
        return weights.swapaxes(0, 1).copy().swapaxes(0, 1)
    return weights.transpose(1, 2, 0).copy().transpose(2, 0, 1)


def build_ledger(
    study: Study, variants: list[tuple[Rules, Rows]], weights: np.ndarray, *, drift: bool
) -> Ledger:
    alike: dict[tuple[int, ...], list[tuple[Rules, Rows]]] = {}
    for rules, rows in variants:
        alike.setdefault(tuple(id(getattr(rules, name)) for name in _CHARGES), []).append((rules, rows))
    if len(alike) == 1:
        return _ledger(study, variants[0][0], weights, drift)
    each = np.arange(len(weights))
    groups = [(group[0][0], np.concatenate([each[rows] for _, rows in group])) for group in alike.values()]
    parts = [_ledger(study, rules, laid_out(weights[rows], drift=drift), drift) for rules, rows in groups]
    order = np.argsort(np.concatenate([rows for _, rows in groups]))

    def joined(arrays: Iterator[np.ndarray] | tuple[np.ndarray, ...]) -> np.ndarray:
        return np.concatenate(list(arrays))[order]

    return Ledger(
        Trading(*map(joined, zip(*(part.trading for part in parts), strict=True))),
        list(map(joined, zip(*(part.starts for part in parts), strict=True))),
        {name: joined(part.realised[name] for part in parts) for name in parts[0].realised},
        {name: joined(part.figures[name] for part in parts) for name in parts[0].figures},
    )


def _ledger(study: Study, rules: Rules, weights: np.ndarray, drift: bool) -> Ledger:
    starts, realised, figures = planned_starts(weights, rules), {}, {}
    if study.realised is not None:
        test = backtest(weights, study.realised, rules)
        realised, figures = realised_columns(test), backtest_figures(test, rules, study.periods_per_year)
        if drift:
            return Ledger(test.trading, test.starts, realised, figures)
    return Ledger(trading(weights, rules), starts, realised, figures)


def realised_columns(test: Backtest) -> dict[str, np.ndarray]:
    return {
        "realised_return": test.returns,
        "realised_cost": test.trading.cost * test.alive,
        "realised_turnover": test.trading.turnover * test.alive,
        "realised_wealth": test.wealth,
    }


def passive_rules(study: Study) -> Rules:
    """A benchmark pays the mandate's costs. Only a halt stops it from trading an asset."""
    return replace(study.rules, frozen=study.halted)


def tracking_error(returns: np.ndarray, study: Study) -> np.ndarray:
    """The yearly deviation (C,) of realised `returns` from those of the mandate's benchmark."""
    weights, realised = study.rules.benchmark, study.realised
    if weights is None or realised is None or len(realised) < 2 or not study.periods_per_year:
        return np.full(len(returns), np.nan)
    active = returns - backtest(weights[None], realised, passive_rules(study)).returns
    alive = np.ones(returns.shape, dtype=bool)  # as for the account's own volatility
    alive[:, 1:] = np.logical_and.accumulate(returns > -1, axis=1)[:, :-1]
    lived = alive.sum(axis=1)
    spread = alive * (active - (active * alive).sum(axis=1, keepdims=True) / lived[:, None])
    variance = np.square(spread).sum(axis=1) / np.where(lived > 1, lived - 1, np.nan)
    return np.sqrt(variance * study.periods_per_year)


def expected(study: Study, grid: Grid, cells: Cells, weights: np.ndarray) -> tuple[Expected, Expected | None]:
    """The plans' figures, and those (C, 1) of keeping the initial weights for a period, if there are any."""
    benchmark, initial = study.rules.benchmark, study.rules.initial_weights[None]
    earned, scale, variance = (by_period(weights) for _ in range(3))
    risk = variance if benchmark is None else by_period(weights)
    kept = Expected(*np.empty((3, len(weights), 1))) if initial.any() else None
    starts = np.flatnonzero(np.diff(cells.model, prepend=-1))
    runs = (
        (slice(start, stop), study.moments(grid.models[cells.model[start]]))
        for start, stop in pairwise([*starts, len(cells)])
    )
    # Models come one at a time, to bound memory. Neighbours with the same matrices share the products.
    for risks, alike in groupby(runs, key=lambda run: run[1].risks):
        spans = []
        for rows, moments in alike:
            earned[rows], scale[rows] = earnings(weights[rows], moments.mean), moments.risk_scale
            if kept:
                kept.earned[rows] = initial @ moments.mean[0]
            spans.append(rows)
        rows = slice(spans[0].start, spans[-1].stop)
        for period, matrix in enumerate(risks):
            variance[rows, period] = matrix.variance(weights[rows, period])
            if benchmark is not None:
                risk[rows, period] = matrix.variance(weights[rows, period] - benchmark[period])
        if kept:
            kept.variance[rows] = kept.risk[rows] = (
                np.maximum(risks[0].variance(initial), 0) * scale[rows, :1]
            )
            if benchmark is not None:
                kept.risk[rows] = np.maximum(risks[0].variance(initial - benchmark[0]), 0) * scale[rows, :1]
    variance = np.maximum(scale * variance, 0.0)
    return Expected(earned, variance, variance if benchmark is None else np.maximum(scale * risk, 0.0)), kept
