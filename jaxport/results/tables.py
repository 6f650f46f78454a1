"""From the solver's weights to the three tables. Every figure is computed here, from those weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.model.accounts import (
    Backtest,
    Positions,
    backtest,
    backtest_figures,
    breaches,
    by_period,
    compound,
    earnings,
    trading,
)
from jaxport.model.grid import POLICIES, Grid
from jaxport.model.models import NAMED_FRACTIONS
from jaxport.model.records import Cells, Plans, Status
from jaxport.model.study import Study
from jaxport.results.info import RunInfo

STATUS_NAMES = tuple(status.name.lower() for status in Status)
HINDSIGHT = "No realised wealth: a horizon plan uses later periods' estimates, which is hindsight."
# Of the size of the objective's terms. Limits kept to 1e-9 can put an objective this far past its bound.
BOUND_TOLERANCE = 1e-7


class Tables(NamedTuple):
    cells: pd.DataFrame
    periods: pd.DataFrame
    weights: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class RunTables:
    """Every table of a run, and what was run. The summary and the report need nothing else."""

    cells: pd.DataFrame
    periods: pd.DataFrame
    weights: pd.DataFrame
    checks: pd.DataFrame | None
    benchmarks: pd.DataFrame | None
    info: RunInfo


def build_tables(study: Study, grid: Grid, ids: np.ndarray, plans: Plans, *, drift: bool) -> Tables:
    """The rows of these cells. One that breaks a limit or beats its own bound becomes `failed`.

    Infeasible and failed cells have NaN for their figures, and no rows of periods or weights.
    """
    ids = np.asarray(ids, dtype=np.int64)
    cells, rules = grid.cells(ids), study.rules
    status, message = np.array(plans.status, dtype=np.int64), np.array(plans.message, dtype=object)

    def fail(rows: np.ndarray, reason: str) -> None:
        rows = rows & (status <= Status.LIMIT)
        status[rows], message[rows] = Status.FAILED, f"{reason} This is a fault in jaxport; please report it."

    positions = Positions(plans.weights)
    for limit, broken in breaches(positions, cells.cardinality, rules).items():
        for period in np.unique(np.flatnonzero(broken) % broken.shape[1]):
            fail(broken[:, period], f"The solver's portfolio broke {limit} in period {period + 1}.")
    weights, unsolved = plans.weights, status > Status.LIMIT
    if unsolved.any():
        weights = np.where(unsolved[:, None, None], 0.0, weights)
    if len(weights) > len(study.assets):
        # NumPy is quickest along a long contiguous axis, which here is that of the cells.
        weights = np.ascontiguousarray(weights.transpose(1, 2, 0)).transpose(2, 0, 1)

    test = None if study.realised is None else backtest(weights, study.realised, rules)
    trades = test.trading if drift and test else trading(weights, rules)
    earned, variance = _earnings_and_variance(study, grid, cells, weights)
    net = earned + trades.interest - trades.cost
    wealth = compound(net, rules)
    theta = cells.risk_aversion
    objective = (1 - theta) * net.sum(axis=1) - theta * variance.sum(axis=1)

    typical = (np.abs(study.mean) + rules.transaction_cost).mean(axis=1) + np.abs(rules.borrowing_rate)
    terms = np.abs(earned) + np.abs(trades.interest) + trades.cost + typical
    risk = variance.sum(axis=1) + study.risks[0].diagonal().mean()
    slack = BOUND_TOLERANCE * ((1 - theta) * terms.sum(axis=1) + theta * np.abs(risk))
    fail(~(objective <= plans.bound + slack), "The solver's bound does not cover its own portfolio.")
    fail((status == Status.OPTIMAL) & ~np.isfinite(plans.bound), "The solver gave no bound as proof.")
    solved = status <= Status.LIMIT

    figures = {
        "objective": objective,
        "bound": np.maximum(plans.bound, objective),
        "gap": plans.gap,
        "terminal_wealth": wealth[:, -1],
        "summed_return": net.sum(axis=1),
        "summed_variance": variance.sum(axis=1),
    }
    for name, fraction in NAMED_FRACTIONS.items():
        mean = study.mean + study.admissible.mean_part_way(fraction)
        there = earnings(weights, mean) + trades.interest - trades.cost
        figures[f"terminal_wealth_{name}"] = compound(there, rules)[:, -1]
    period_columns = {
        "net_return": net,
        "variance": variance,
        "cost": trades.cost,
        "turnover": trades.turnover,
        "cash": trades.cash,
        "holdings": positions.count(),
        "wealth": wealth,
    }
    if test:
        for name, values in backtest_figures(test, rules, study.periods_per_year).items():
            figures[name] = np.where(cells.horizon, np.nan, values)
        for name, values in _realised_columns(test).items():
            period_columns[name] = np.where(cells.horizon[:, None], np.nan, values)
        hindsight = cells.horizon & solved
        message[hindsight] += np.where(message[hindsight] == "", HINDSIGHT, f" {HINDSIGHT}").astype(object)

    models, model_rows = np.unique(cells.model, return_inverse=True)
    cell_table = {
        "cell": ids,
        "model": _labels([grid.models[model].name for model in models], model_rows),
        "cardinality": cells.cardinality,
        "risk_aversion": theta,
        "policy": _labels(POLICIES, cells.horizon.astype(np.intp)),
        "status": _labels(STATUS_NAMES, status),
        "message": _labels(message, np.arange(len(ids))),
        **{name: np.where(solved, values, np.nan) for name, values in figures.items()},
        "nodes": np.asarray(plans.nodes, dtype=np.int64),
    }
    if not solved.all():
        ids, positions = ids[solved], Positions(weights[solved])
        period_columns = {name: values[solved] for name, values in period_columns.items()}
    return Tables(
        pd.DataFrame(cell_table, copy=False),
        _periods(ids, period_columns),
        _weights(ids, positions, study.assets),
    )


def benchmarks(study: Study) -> pd.DataFrame | None:
    """The backtests of equal weight and of cash, with a row for each benchmark and period.

    Both start from the initial weights and pay the mandate's costs, but ignore its limits. Equal weight is
    restored each period over the assets that are tradable then. The figures of the whole backtest, named as
    in the cells table, stand on every row, except that wealth and turnover are the period's own.
    """
    if study.realised is None:
        return None
    equal = study.tradable / np.maximum(study.tradable.sum(axis=1, keepdims=True), 1)
    test = backtest(np.array([equal, np.zeros_like(equal)]), study.realised, study.rules)
    figures = backtest_figures(test, study.rules, study.periods_per_year)
    periods = len(equal)
    columns = {name: values.ravel() for name, values in _realised_columns(test).items()}
    return pd.DataFrame(
        {
            "benchmark": _labels(["equal weight", "cash"], np.repeat([0, 1], periods)),
            "period": np.tile(np.arange(1, periods + 1), 2),
            **columns,
            **{name: np.repeat(values, periods) for name, values in figures.items() if name not in columns},
        }
    )


def _realised_columns(test: Backtest) -> dict[str, np.ndarray]:
    return {
        "realised_return": test.returns,
        "realised_cost": test.trading.cost * test.alive,
        "realised_turnover": test.trading.turnover * test.alive,
        "realised_wealth": test.wealth,
    }


def _earnings_and_variance(
    study: Study, grid: Grid, cells: Cells, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the assets are expected to earn, and its variance, each under the cell's own model."""
    earned, variance = by_period(weights), by_period(weights)
    starts = np.flatnonzero(np.diff(cells.model, prepend=-1))
    runs = (
        (slice(start, stop), study.moments(grid.models[cells.model[start]]))
        for start, stop in pairwise([*starts, len(cells)])
    )
    # Models come one at a time, to bound memory. Neighbours with the same matrices share the products.
    for risks, alike in groupby(runs, key=lambda run: run[1].risks):
        spans = []
        for rows, moments in alike:
            earned[rows], variance[rows] = earnings(weights[rows], moments.mean), moments.risk_scale
            spans.append(rows)
        rows = slice(spans[0].start, spans[-1].stop)
        for period, risk in enumerate(risks):
            variance[rows, period] *= risk.variance(weights[rows, period])
    return earned, np.maximum(variance, 0.0)


def _labels(labels: Sequence[Any] | np.ndarray, rows: np.ndarray) -> Any:
    """A column of `labels[rows]`, without making a Python object for each row."""
    numbered = len(labels) and isinstance(labels[0], int)
    return np.array(labels)[rows] if numbered else pd.Index(labels, dtype=str).array.take(rows)


def _periods(ids: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    periods = columns["wealth"].shape[1]
    keys = {"cell": np.repeat(ids, periods), "period": np.tile(np.arange(1, periods + 1), len(ids))}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()}, copy=False)


def _weights(ids: np.ndarray, positions: Positions, assets: Sequence[Any]) -> pd.DataFrame:
    columns = {
        "cell": ids.take(positions.plan),
        "period": positions.period + 1,
        "asset": _labels(assets, positions.asset),
        "weight": positions.weight,
    }
    return pd.DataFrame(columns, copy=False)
