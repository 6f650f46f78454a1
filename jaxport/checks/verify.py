"""Solving a sample of cells again with SCIP, and judging what the tables claim about them."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.tables import Tables
from jaxport.checks.arithmetic import (
    KEPT,
    broken_limit,
    changes,
    contradicts_itself,
    drifted,
    evaluate,
    in_period,
)
from jaxport.checks.scip import Exact, gap_floor, least_turnover, solve_exactly, typical_size, with_turnover
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.study import Study
from jaxport.model.records import Moments, Rules

TIME_LIMIT = 60.0  # seconds of SCIP for each cell
# Of the size of the objective's terms, for each period.
ROUNDING = 1e-8  # between two evaluations, of portfolios that keep their limits to 1e-9
SCIP_ACCURACY = 1e-7  # what SCIP's tolerances can do to its bound
ANY_PORTFOLIO = 1e9  # a gap at which SCIP stops with the first that it finds
NUDGE = 1e-4  # of a typical mean: enough to break a tie between portfolios that are within the gap
OUTCOMES = ("disagreed", "inconclusive", "agreed")  # the worst first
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
    realised: np.ndarray | None  # only under drift
    gap: float
    deadline: float

    def time_for_one_of(self, problems: int) -> float:
        return (self.deadline - time.monotonic()) / problems

    def solve(self, span: range, start: np.ndarray, share: int, **changes: Any) -> Exact:
        """The cell's own problem but for `changes`, in one of `share` parts of the time that is left."""
        asked = {
            "moments": self.moments,
            "rules": self.rules,
            "risk_aversion": self.row.risk_aversion,
            "gap": self.gap,
        }
        return solve_exactly(
            cardinality=self.row.cardinality,
            periods=span,
            previous=start,
            time_limit=self.time_for_one_of(share),
            **asked | changes,
        )

    def after(self, period: int, start: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weights that the next period starts from."""
        return (
            weights
            if self.realised is None
            else drifted(self.rules, period, start, weights, self.realised[period])
        )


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
            cell = grid.cells(np.array([row.cell]))
            moments, rules = study.moments(grid.models[cell.model[0]]), grid.variants[cell.variant[0]]
            case = _Case(
                row, moments, rules, study.realised if drift else None, gap, time.monotonic() + time_limit
            )
            if row.status == "infeasible":
                verdict, answers = _check_infeasible(case)
            else:
                verdict, answers = _check_plan(case, plan_of(study, positions[positions["cell"] == row.cell]))
            found = [(each.objective, each.bound, each.seconds) for each in answers]
            totals = np.sum(found or [(np.nan, np.nan, 0.0)], axis=0)
            exact = (np.nan, np.nan) if row.status == "infeasible" else totals[:2]
            checks.append((row.cell, *verdict, row.objective, *exact, totals[2]))
    columns = zip(*checks, strict=True) if checks else [()] * len(COLUMNS)
    return pd.DataFrame(
        {
            name: pd.Series(values, dtype=kind)
            for (name, kind), values in zip(COLUMNS.items(), columns, strict=True)
        }
    )


def plan_of(study: Study, positions: pd.DataFrame) -> np.ndarray:
    plan = np.zeros(study.mean.shape)
    assets = pd.Index(study.assets).get_indexer(positions["asset"])
    plan[positions["period"].to_numpy() - 1, assets] = positions["weight"].to_numpy()
    return plan


def _check_infeasible(case: _Case) -> tuple[tuple[str, str], list[Exact]]:
    rules, whole = case.rules, range(len(case.moments.mean))
    if contradicts_itself(rules):
        return ("agreed", "Its settings put a minimum above its maximum."), []
    case = replace(case, rules=replace(rules, contradiction=""))
    ties: tuple[np.ndarray | None, ...] = (
        rules.max_turnover,
        rules.min_return,
        rules.frozen,
        rules.min_trade,
        rules.max_trades,
    )
    ties += (rules.max_purchase, rules.max_sale)
    coupled = len(whole) > 1 and any(each is not None for each in ties)
    if coupled and case.row.policy == "forward":
        return _check_dead_end(case)
    # Unless a limit ties one period to another, a plan exists exactly when each period has a portfolio.
    spans, answers = [whole] if coupled else [range(period, period + 1) for period in whole], []
    for done, span in enumerate(spans):
        answers.append(
            case.solve(span, rules.initial_weights, len(spans) - done, risk_aversion=0, gap=ANY_PORTFOLIO)
        )
        if answers[-1].status == "infeasible":
            return ("agreed", f"SCIP finds no portfolio for {_where(span)} either."), answers
    if all(answer.weights is not None for answer in answers):
        return ("disagreed", "SCIP found a portfolio within the limits for every period."), answers
    return ("inconclusive", "SCIP neither found a portfolio for every period nor ruled one out."), answers


def _check_dead_end(case: _Case) -> tuple[tuple[str, str], list[Exact]]:
    """A forward cell is infeasible if its own best choices lead to a period with no portfolio."""
    answers = _chain(case, case.moments)
    if answers[-1].status == "infeasible":
        return ("agreed", f"SCIP finds no portfolio for period {len(answers)} either."), answers
    if any(answer.status != "optimal" for answer in answers):
        return ("inconclusive", "SCIP did not prove the best portfolio of every period in time."), answers
    mean = case.moments.mean
    nudge = NUDGE * (np.abs(mean).mean() or 1.0) * np.linspace(-1, 1, mean.shape[1])
    for sign in (1, -1):
        # Means that limit the return stay as they are, or the nudge itself could leave no portfolio.
        free = np.ones(len(mean)) if case.rules.min_return is None else np.isinf(case.rules.min_return)
        if (
            _chain(case, replace(case.moments, mean=mean + sign * np.outer(free, nudge)))[-1].status
            == "infeasible"
        ):
            return (
                "inconclusive",
                "Of portfolios that are about equally good, only some lead to a plan.",
            ), answers
    return ("disagreed", "From its own optimum in each period, SCIP found a portfolio for the next."), answers


def _chain(case: _Case, moments: Moments) -> list[Exact]:
    """SCIP's own forward plan, as far as it gets."""
    answers, start, periods = [], case.rules.initial_weights, len(moments.mean)
    for period in range(periods):
        answers.append(case.solve(range(period, period + 1), start, periods - period, moments=moments))
        if (weights := answers[-1].weights) is None:
            break
        start = case.after(period, start, weights[0])
    return answers


def _where(span: range) -> str:
    return f"period {span[0] + 1}" if len(span) == 1 else "the whole plan"


def _turnover_in_force(
    case: _Case, period: int, start: np.ndarray, weights: np.ndarray
) -> tuple[Rules, str, str]:
    """The rules with max_turnover as the plan raised it, and any outcome and message against that."""
    rules, turnover = replace(case.rules, relax_turnover=False), np.abs(changes(weights, start)).sum()
    if not case.rules.relax_turnover or turnover <= in_period(rules.max_turnover, period, np.inf) + KEPT:
        return rules, "", ""
    share = case.time_for_one_of(2 * (len(rules.min_cash) - period))
    least = least_turnover(case.moments, rules, case.row.cardinality, period, start, time_limit=share)
    rules, said = (
        with_turnover(rules, turnover),
        f"max_turnover rose to {turnover:.10g} in period {period + 1}",
    )
    allowed = max(case.gap, case.row.gap) * turnover + SCIP_ACCURACY
    if case.row.status == "optimal" and least.objective < turnover - allowed:
        return rules, "disagreed", f"{said}, but SCIP needs only {least.objective:.10g}."
    if case.row.status == "optimal" and not least.bound >= turnover - 2 * allowed:
        return rules, "inconclusive", f"{said}, and SCIP did not prove that it had to."
    return rules, "", ""


def _check_plan(case: _Case, plan: np.ndarray) -> tuple[tuple[str, str], list[Exact]]:
    row, moments, rules, theta = case.row, case.moments, case.rules, case.row.risk_aversion
    whole = range(len(plan))
    spans = [whole] if row.policy == "horizon" else [range(t, t + 1) for t in whole]
    starts = [rules.initial_weights]
    for period in whole[:-1]:
        starts.append(case.after(period, starts[-1], plan[period]))
    ours = np.array([evaluate(moments, rules, theta, span, starts[span[0]], plan[span]) for span in spans])
    # A cell kept from an earlier run may have been proven to another gap than today's.
    gap = max(case.gap, row.gap) if row.status == "optimal" else case.gap
    answers: list[Exact] = []
    doubts = []
    for done, span in enumerate(spans):
        start = starts[span[0]]
        in_force, outcome, message = _turnover_in_force(case, span[0], start, plan[span[0]])
        doubts += [(outcome, message)] if outcome else []
        if broken := broken_limit(moments, in_force, row.cardinality, span, start, plan[span]):
            doubts.append(("disagreed", f"The weights break {broken}."))
        answers.append(case.solve(span, start, len(spans) - done, rules=in_force, gap=gap))

    floors = [max(gap_floor(moments, theta, span), gap_floor(moments, theta, whole)) for span in spans]
    allowed = gap * np.maximum(np.abs(ours), floors)
    size = np.abs(ours) + [len(span) * typical_size(moments, rules, theta, span) for span in spans]
    verdicts = [_judge(row, spans, ours, answers, allowed, size), *doubts]
    return min(verdicts, key=lambda verdict: OUTCOMES.index(verdict[0])), answers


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
        where = _where(span)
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
