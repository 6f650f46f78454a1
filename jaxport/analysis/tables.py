"""From the solver's weights to the three tables. Every figure is computed here, from those weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.analysis.dating import dated
from jaxport.analysis.info import RunInfo
from jaxport.analysis.ledger import (
    Expected,
    Rows,
    build_ledger,
    by_variant,
    expected,
    laid_out,
    passive_rules,
    realised_columns,
    tracking_error,
)
from jaxport.analysis.robustness.stress_tables import moves_table, stress_table
from jaxport.model.accounting.accounts import Positions, backtest, backtest_figures, compound, earnings
from jaxport.model.accounting.breaches import Conduct, breaches, limits_in_force
from jaxport.model.accounting.drift import NO_TRADE, trade
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.grid.grid import POLICIES, Grid, estimate_columns
from jaxport.model.grid.study import Study
from jaxport.model.mandate.variants import varied_columns
from jaxport.model.market.models import NAMED_FRACTIONS
from jaxport.model.records import Plans, Rules, Status

STATUS_NAMES = tuple(status.name.lower() for status in Status)
HINDSIGHT = "No realised wealth: a horizon plan uses later periods' estimates, which is hindsight."
# Of the size of the objective's terms. Limits kept to 1e-9 can put an objective this far past its bound.
BOUND_TOLERANCE = 1e-7
VARIANCE_ROUNDING = 1e-15  # of an asset's variance: what a portfolio with no risk may show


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
    _first_period: FirstPeriod | None = None  # for valuing orders
    _later_estimates: Sequence[FirstPeriod | None] = ()  # the same for each estimate after the first
    regrets: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        # Dates follow from the period, so no shard stores them, and older folders gain them too.
        for name in ("periods", "weights", "benchmarks"):
            if (table := getattr(self, name)) is not None:
                object.__setattr__(self, name, dated(table, self.info.dates))

    @cached_property
    def moves(self) -> pd.DataFrame | None:
        """The completed moves, assets by stresses."""
        return moves_table(self.info)

    @cached_property
    def stresses(self) -> pd.DataFrame | None:
        """What each cell's first portfolio would return in each stress, before costs."""
        return stress_table(self.cells, self.weights, self.info)


def build_tables(study: Study, grid: Grid, ids: np.ndarray, plans: Plans, *, drift: bool) -> Tables:
    """The rows of these cells. One that breaks a limit or beats its own bound becomes `failed`.

    Infeasible and failed cells have NaN for their figures, and no rows of periods or weights.
    """
    ids = np.asarray(ids, dtype=np.int64)
    cells = grid.cells(ids)
    variants = by_variant(grid, cells)
    rules = variants[0][0]  # for what all of them have in common
    status, message = np.array(plans.status, dtype=np.int64), np.array(plans.message, dtype=object)

    def fail(rows: np.ndarray, reason: str) -> None:
        rows = rows & (status <= Status.LIMIT)
        status[rows], message[rows] = Status.FAILED, f"{reason} This is a fault in jaxport; please report it."

    weights = laid_out(plans.weights, drift=drift)
    weights[status > Status.LIMIT] = 0.0
    positions = Positions(plans.weights)
    if not np.isfinite(positions.weight).all():
        np.nan_to_num(weights, copy=False, posinf=0.0, neginf=0.0)  # such a cell fails below
    ledger = build_ledger(study, variants, weights, drift=drift)
    trades, (outlook, kept) = ledger.trading, expected(study, grid, cells, weights)
    net = outlook.earned + trades.interest - trades.cost
    wealth = compound(net, rules)
    theta, risk = cells.risk_aversion, outlook.risk.sum(axis=1)
    objective = (1 - theta) * net.sum(axis=1) - theta * risk

    usual_variance = study.risks[0].diagonal().mean()
    conduct = Conduct(
        weights=plans.weights,
        positions=positions,
        starts=ledger.starts,
        cardinality=cells.cardinality,
        horizon=cells.horizon,
        cash=trades.cash,
        turnover=trades.turnover,
        relaxed=plans.relaxed_turnover,
        net=net,
        risk=outlook.risk - VARIANCE_ROUNDING * usual_variance,
    )
    widened = np.zeros(net.shape, dtype=bool)
    for variant, rows in variants:
        part = conduct.take(rows)
        limits = limits_in_force(part, variant)
        widened[rows] = limits.flagged
        for limit, broken in breaches(part, variant, limits):
            for period in np.flatnonzero(broken.any(axis=0)) if broken.any() else ():
                guilty = np.zeros(len(ids), dtype=bool)
                guilty[rows] = broken[:, period]
                fail(guilty, f"The solver's portfolio broke {limit} in period {period + 1}.")

    typical = (np.abs(study.mean) + rules.transaction_cost).mean(axis=1) + np.abs(rules.borrowing_rate)
    terms = np.abs(outlook.earned) + np.abs(trades.interest) + trades.cost + typical
    slack = BOUND_TOLERANCE * ((1 - theta) * terms.sum(axis=1) + theta * np.abs(risk + usual_variance))
    robust = grid.is_robust(ids)  # the bound of such a cell is on its worst regret
    fail(
        ~(objective <= plans.bound + slack) & ~robust, "The solver's bound does not cover its own portfolio."
    )
    fail((status == Status.OPTIMAL) & ~np.isfinite(plans.bound), "The solver gave no bound as proof.")
    solved = status <= Status.LIMIT

    figures = {
        "objective": objective,
        "bound": np.where(robust, np.nan, np.maximum(plans.bound, objective)),
        "gap": plans.gap,
        "terminal_wealth": wealth[:, -1],
        "summed_return": net.sum(axis=1),
        "summed_variance": outlook.variance.sum(axis=1),
    }
    for name, fraction in NAMED_FRACTIONS.items():
        mean = study.mean + study.admissible.mean_part_way(fraction)
        there = earnings(weights, mean) + trades.interest - trades.cost
        figures[f"terminal_wealth_{name}"] = compound(there, rules)[:, -1]
    period_columns = {
        "net_return": net,
        "variance": outlook.variance,
        "cost": trades.cost,
        "turnover": trades.turnover,
        "cash": trades.cash,
        "holdings": positions.held,
        "wealth": wealth,
    }
    if ledger.realised:
        for name, values in ledger.figures.items():
            figures[name] = np.where(cells.horizon, np.nan, values)
        for name, values in ledger.realised.items():
            period_columns[name] = np.where(cells.horizon[:, None], np.nan, values)
        if rules.benchmark is not None:
            error = tracking_error(ledger.realised["realised_return"], study)
            figures["realised_tracking_error"] = np.where(cells.horizon, np.nan, error)
        hindsight = cells.horizon & solved
        message[hindsight] += np.where(message[hindsight] == "", HINDSIGHT, f" {HINDSIGHT}").astype(object)
    if rules.benchmark is not None:
        figures["summed_active_variance"] = risk
    figures |= _of_keeping(kept, variants, len(ids)) if kept else {}
    period_columns |= _further_columns(rules, conduct, outlook, widened)

    models, model_rows = np.unique(cells.model, return_inverse=True)
    cell_table = {
        "cell": ids,
        "model": _labels([grid.models[model].name for model in models], model_rows),
        "cardinality": cells.cardinality,
        "risk_aversion": theta,
        "policy": _labels(POLICIES, cells.horizon.astype(np.intp)),
        **estimate_columns(grid.estimates, grid.estimate_of(ids)),
        **varied_columns(grid.variants.axes, cells.variant),
        "status": _labels(STATUS_NAMES, status),
        "message": _messages(message),
        **{name: np.where(solved, values, np.nan) for name, values in figures.items()},
        "nodes": np.asarray(plans.nodes, dtype=np.int64),
    }
    if robust.any():
        cell_table["regret_bound"] = np.where(solved & robust, plans.bound, np.nan)
    if not solved.all():
        ids, positions = ids[solved], Positions(plans.weights[solved])
        period_columns = {name: values[solved] for name, values in period_columns.items()}
    return Tables(
        pd.DataFrame(cell_table, copy=False),
        _periods(ids, period_columns),
        _weights(ids, positions, study.assets),
    )


def _further_columns(
    rules: Rules, conduct: Conduct, outlook: Expected, widened: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of periods that only some mandates have."""
    columns = {}
    if rules.benchmark is not None:
        columns["active_variance"] = outlook.risk
    if rules.max_short is not None or rules.max_gross is not None:
        columns["gross"] = conduct.positions.total(np.abs(conduct.positions.weight)).astype(float)
    if not (rules.min_trade is None and rules.max_trades is None and rules.trade_fee is None):
        change = np.abs(conduct.weights - np.stack(conduct.starts, axis=1))
        columns["trades"] = np.count_nonzero(change > NO_TRADE, axis=2)
    if rules.relax_turnover:
        columns["relaxed_turnover"] = np.asarray(conduct.relaxed, dtype=bool)
    if rules.frozen is not None:
        columns["widened_limit"] = widened
    return columns


def _of_keeping(kept: Expected, variants: list[tuple[Rules, Rows]], count: int) -> dict[str, np.ndarray]:
    """The first period's figures if nothing were traded."""
    initial, net = variants[0][0].initial_weights[None], np.empty(count)
    for rules, rows in variants:
        idle = trade(initial, initial, rules, 0)
        net[rows] = kept.earned[rows, 0] + idle.interest - idle.cost
    active = {} if rules.benchmark is None else {"hold_active_variance": kept.risk[:, 0]}
    return {"hold_return": net, "hold_variance": kept.variance[:, 0], **active}


def benchmarks(study: Study) -> pd.DataFrame | None:
    """The backtests of equal weight, cash and the mandate's benchmark, with a row for each and period.

    Each starts from the initial weights and pays the mandate's costs, but ignores its limits. None can trade
    a halted asset. Equal weight is restored each period over the assets that are tradable then. The figures
    of the whole backtest, named as in the cells table, stand on every row, except that wealth and turnover
    are the period's own.
    """
    if study.realised is None:
        return None
    equal = study.tradable / np.maximum(study.tradable.sum(axis=1, keepdims=True), 1)
    rules, plans = passive_rules(study), {"equal weight": equal, "cash": 0 * equal}
    if rules.benchmark is not None:
        plans["benchmark"] = rules.benchmark
    test = backtest(np.array(list(plans.values())), study.realised, rules)
    figures = backtest_figures(test, rules, study.periods_per_year)
    if rules.benchmark is not None:
        figures["realised_tracking_error"] = tracking_error(test.returns, study)
    periods = len(equal)
    columns = {name: values.ravel() for name, values in realised_columns(test).items()}
    return pd.DataFrame(
        {
            "benchmark": _labels(list(plans), np.repeat(np.arange(len(plans)), periods)),
            "period": np.tile(np.arange(1, periods + 1), len(plans)),
            **columns,
            **{name: np.repeat(values, periods) for name, values in figures.items() if name not in columns},
        }
    )


def _labels(labels: Sequence[Any], rows: np.ndarray) -> Any:
    """A column of `labels[rows]`, without making a Python object for each row."""
    numbered = len(labels) and isinstance(labels[0], int)
    return np.array(labels)[rows] if numbered else _as_text(tuple(labels)).take(rows)


@lru_cache(maxsize=8)  # the same few come with every shard
def _as_text(labels: tuple[str, ...]) -> Any:
    return pd.Index(labels, dtype=str).array


def _messages(message: np.ndarray) -> Any:
    said = np.flatnonzero(message != "")  # most are empty
    rows = np.zeros(len(message), dtype=np.intp)
    rows[said] = np.arange(1, len(said) + 1)
    return _labels(["", *message[said]], rows)


def _periods(ids: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    periods = columns["wealth"].shape[1]
    keys = {"cell": np.repeat(ids, periods), "period": np.tile(np.arange(1, periods + 1), len(ids))}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()}, copy=False)


def _weights(ids: np.ndarray, positions: Positions, assets: Sequence[Any]) -> pd.DataFrame:
    period = positions.place // len(assets)
    columns = {
        "cell": ids.take(positions.plan),
        "period": period + 1,
        "asset": _labels(assets, positions.place - period * len(assets)),
        "weight": positions.weight,
    }
    return pd.DataFrame(columns, copy=False)
