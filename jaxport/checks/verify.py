"""Solving a sample of cells again with SCIP, and judging what the tables claim about them."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxport.checks.scip import Exact, evaluate, gap_floor, solve_exactly, typical_size
from jaxport.model.grid import Grid
from jaxport.model.records import Moments, Rules
from jaxport.model.study import Study
from jaxport.results.tables import Tables

TIME_LIMIT = 60.0  # seconds of SCIP for each cell
# Of the size of the objective's terms, for each period.
ROUNDING = 1e-8  # between two evaluations, of portfolios that keep their limits to 1e-9
SCIP_ACCURACY = 1e-7  # what SCIP's tolerances can do to its bound
COLUMNS = {
    "cell": "int64",
    "outcome": str,
    "message": str,
    "objective": float,
    "exact_objective": float,
    "exact_bound": float,
    "seconds": float,
}


@dataclass(frozen=True, eq=False)
class _Case:
    """One sampled cell: its row of the cells table, and what it was solved under."""

    row: Any
    moments: Moments
    rules: Rules
    gap: float
    deadline: float

    def time_for_one_of(self, problems: int) -> float:
        return (self.deadline - time.monotonic()) / problems


def verify_sample(
    study: Study,
    grid: Grid,
    tables: Tables,
    *,
    count: int,
    seed: int,
    gap: float,
    drift: bool,
    time_limit: float = TIME_LIMIT,
) -> pd.DataFrame:
    """A row for each of `count` cells, drawn from all but the failed ones, which claim nothing.

    The outcome is `disagreed` if SCIP refutes the cell's status, objective or bound, `agreed` if it confirms
    them, and `inconclusive` if it does neither within `time_limit` seconds.
    """
    checks = []
    if count:
        candidates = np.sort(tables.cells["cell"].to_numpy()[(tables.cells["status"] != "failed").to_numpy()])
        sample = np.random.default_rng(seed).choice(candidates, min(count, len(candidates)), replace=False)
        positions = tables.weights[tables.weights["cell"].isin(sample)]
        for row in tables.cells[tables.cells["cell"].isin(sample)].sort_values("cell").itertuples():
            model = grid.models[grid.cells(np.array([row.cell])).model[0]]
            case = _Case(row, study.moments(model), study.rules, gap, time.monotonic() + time_limit)
            if row.status == "infeasible":
                verdict, answers = _check_infeasible(case)
            else:
                plan = _plan(study, positions[positions["cell"] == row.cell])
                verdict, answers = _check_plan(case, plan, study.realised if drift else None)
            totals = np.sum([(each.objective, each.bound, each.seconds) for each in answers], axis=0)
            exact = (np.nan, np.nan) if row.status == "infeasible" else totals[:2]
            checks.append((row.cell, *verdict, row.objective, *exact, totals[2]))
    columns = zip(*checks, strict=True) if checks else [()] * len(COLUMNS)
    return pd.DataFrame(
        {
            name: pd.Series(values, dtype=kind)
            for (name, kind), values in zip(COLUMNS.items(), columns, strict=True)
        }
    )


def _plan(study: Study, positions: pd.DataFrame) -> np.ndarray:
    plan = np.zeros(study.mean.shape)
    assets = pd.Index(study.assets).get_indexer(positions["asset"])
    plan[positions["period"].to_numpy() - 1, assets] = positions["weight"].to_numpy()
    return plan


def _check_infeasible(case: _Case) -> tuple[tuple[str, str], list[Exact]]:
    """No limit ties one period to another, so a plan exists exactly when each period has a portfolio."""
    answers = []
    periods, nothing = len(case.moments.mean), np.zeros(case.moments.mean.shape[1])
    for period in range(periods):
        alone = range(period, period + 1)
        share = case.time_for_one_of(periods - period)
        answers.append(
            solve_exactly(
                case.moments, case.rules, case.row.cardinality, 0, alone, nothing, gap=1e9, time_limit=share
            )
        )
        if answers[-1].status == "infeasible":
            return ("agreed", f"SCIP finds no portfolio for period {period + 1} either."), answers
    if all(answer.weights is not None for answer in answers):
        return ("disagreed", "SCIP found a portfolio within the limits for every period."), answers
    return ("inconclusive", "SCIP neither found a portfolio for every period nor ruled one out."), answers


def _starts(plan: np.ndarray, rules: Rules, realised: np.ndarray | None) -> list[np.ndarray]:
    """The weights that each period starts from. Drift is worked out afresh, in amounts of money."""
    starts = [rules.initial_weights]
    for period, weights in enumerate(plan[:-1]):
        if realised is None:
            starts.append(weights)
            continue
        cash = 1 - weights.sum()
        cash *= 1 + (rules.lending_rate if cash >= 0 else rules.borrowing_rate)[period]
        holdings = weights * (1 + realised[period])
        wealth = holdings.sum() + cash - rules.transaction_cost[period] @ np.abs(weights - starts[-1])
        starts.append(holdings / wealth if wealth > 0 else np.zeros_like(holdings))
    return starts


def _check_plan(
    case: _Case, plan: np.ndarray, realised: np.ndarray | None
) -> tuple[tuple[str, str], list[Exact]]:
    row, moments, rules, theta = case.row, case.moments, case.rules, case.row.risk_aversion
    whole = range(len(plan))
    spans = [whole] if row.policy == "horizon" else [range(t, t + 1) for t in whole]
    starts = _starts(plan, rules, realised)
    ours = np.array([evaluate(moments, rules, theta, span, starts[span[0]], plan[span]) for span in spans])
    # A cell kept from an earlier run may have been proven to another gap than today's.
    gap = max(case.gap, row.gap) if row.status == "optimal" else case.gap
    answers: list[Exact] = []
    for done, span in enumerate(spans):
        share = case.time_for_one_of(len(spans) - done)
        answers.append(
            solve_exactly(
                moments, rules, row.cardinality, theta, span, starts[span[0]], gap=gap, time_limit=share
            )
        )

    floors = [max(gap_floor(moments, theta, span), gap_floor(moments, theta, whole)) for span in spans]
    allowed = gap * np.maximum(np.abs(ours), floors)
    size = np.abs(ours) + [len(span) * typical_size(moments, rules, theta, span) for span in spans]
    return _judge(row, spans, ours, answers, allowed, size), answers


def _judge(
    row: Any,
    spans: list[range],
    ours: np.ndarray,
    answers: list[Exact],
    allowed: np.ndarray,
    size: np.ndarray,
) -> tuple[str, str]:
    """`ours`, the gap `allowed` and the `size` of the terms have an entry for each of the cell's problems."""
    found = np.array([answer.objective for answer in answers])
    bounds = np.array([answer.bound for answer in answers])
    rounding, accuracy = ROUNDING * size, SCIP_ACCURACY * size
    if not abs(ours.sum() - row.objective) <= rounding.sum():
        return "disagreed", f"The weights give an objective of {ours.sum():.10g}, not {row.objective:.10g}."
    for at, span in enumerate(spans):
        where = f"period {span[0] + 1}" if len(span) == 1 else "the whole plan"
        if answers[at].status == "infeasible":
            return "disagreed", f"SCIP finds no portfolio within the limits for {where}."
        if ours[at] > bounds[at] + accuracy[at]:
            return "disagreed", f"Our {ours[at]:.10g} for {where} is above SCIP's bound, {bounds[at]:.10g}."
        if row.status == "optimal" and found[at] > ours[at] + allowed[at] + rounding[at]:
            return "disagreed", f"SCIP reached {found[at]:.10g} for {where}, against our {ours[at]:.10g}."
    best = np.fmax(found, ours).sum()
    if not best <= row.bound + rounding.sum():
        return "disagreed", f"SCIP reached {best:.10g}, which is above our bound of {row.bound:.10g}."

    # SCIP stops at the same gap as we do, so its bound may lie that much further out.
    if row.status == "optimal":
        if (bounds <= ours + 2 * allowed + accuracy).all():
            return "agreed", "SCIP proves the same optimum."
    elif bounds.sum() <= row.bound + (allowed + accuracy).sum():
        return "agreed", f"SCIP confirms the bound, and reached {best:.10g} against our {ours.sum():.10g}."
    return "inconclusive", f"SCIP stopped with a bound of {bounds.sum():.10g}, having refuted nothing."
