"""Checking a robust cell: SCIP looks for a portfolio whose worst regret is below the cell's bound."""

import time

import numpy as np
import pandas as pd

from jaxport.analysis.tables import Tables
from jaxport.checks.arithmetic import broken_limit, ceilings, evaluate, in_period
from jaxport.checks.formulation import WEIGHT_UNITS, Formulation
from jaxport.checks.scip import OBJECTIVE_UNITS, Exact, gap_floor, run_scip, typical_size, with_turnover
from jaxport.checks.verify import ANY_PORTFOLIO, ROUNDING, SCIP_ACCURACY, TIME_LIMIT, plan_of
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.study import Study
from jaxport.model.market.models import ROBUST
from jaxport.model.records import Moments, Rules

ONE_PERIOD = range(1)
MODELS_AT_ONCE = 8  # SCIP starts with those of the highest regret, and is given more if its answer needs them


def check_robust(
    study: Study, grid: Grid, tables: Tables, cell: int, gap: float, time_limit: float = TIME_LIMIT
) -> tuple[int, str, str, float, float, float, float]:
    """A row of the table of checks. `tables` must have every cell."""
    began, row, models = time.monotonic(), tables.cells.iloc[cell], grid.models
    assert models.robust is not None
    theta, rules = row["risk_aversion"], grid.variants[grid.cells(np.array([cell])).variant[0]]
    plan, start = plan_of(study, tables.weights[tables.weights["cell"] == cell]), rules.initial_weights
    others = cell + (models.compared - models.robust) * grid.per_model
    turnover = tables.periods["turnover"][tables.periods["cell"].isin(others)].max()
    if rules.relax_turnover:  # it rises as far as for the other models, whose own checks cover that
        rules = with_turnover(rules, max(turnover, in_period(rules.max_turnover, 0, np.inf)))
    nominal, moments = (
        study.moments(ROBUST),
        [study.moments(models[at]) for at in models.compared],
    )
    optima = tables.cells["objective"].to_numpy()[others]

    def regrets(weights: np.ndarray) -> np.ndarray:
        return optima - [evaluate(each, rules, theta, ONE_PERIOD, start, weights) for each in moments]

    def verdict(outcome: str, message: str) -> tuple[int, str, str, float, float, float, float]:
        return cell, outcome, message, row["objective"], np.nan, np.nan, time.monotonic() - began

    ours, bound = regrets(plan), row["regret_bound"]
    typical = max(typical_size(each, rules, theta, ONE_PERIOD) for each in (nominal, *moments))
    size, scale = typical + np.abs(optima).max(), max(ours.max(), gap_floor(nominal, theta, ONE_PERIOD))
    objective = evaluate(nominal, rules, theta, ONE_PERIOD, start, plan)
    if broken := broken_limit(nominal, rules, row["cardinality"], ONE_PERIOD, start, plan):
        return verdict("disagreed", f"The weights break {broken}.")
    if not abs(objective - row["objective"]) <= ROUNDING * size:
        return verdict("disagreed", f"The weights give an objective of {objective:.10g}.")
    if not -ROUNDING * size <= ours.max() - bound <= row["gap"] * scale + ROUNDING * size:
        return verdict("disagreed", f"The weights give a worst regret of {ours.max():.10g}, outside the gap.")

    target, chosen = bound - gap * scale - SCIP_ACCURACY * size, set(np.argsort(-ours)[:MODELS_AT_ONCE])
    while True:
        needed = [(moments[at], optima[at] - target) for at in sorted(chosen)]
        found = _reaching(needed, rules, row, OBJECTIVE_UNITS / typical, began + time_limit)
        if found.status == "infeasible":
            return verdict("agreed", "SCIP proves that no portfolio has a worst regret below regret_bound.")
        theirs = ours if found.weights is None else regrets(found.weights)
        if theirs.max() < bound - ROUNDING * size:
            return verdict(
                "disagreed", f"SCIP reached a worst regret of {theirs.max():.10g}, below regret_bound."
            )
        if theirs.argmax() in chosen:
            return verdict("inconclusive", "SCIP neither confirmed regret_bound nor refuted it.")
        chosen.update(np.argsort(-theirs)[:MODELS_AT_ONCE])


def _reaching(
    needed: list[tuple[Moments, float]], rules: Rules, row: pd.Series, units: float, deadline: float
) -> Exact:
    """Any portfolio that has at least the objective given under each of these models."""
    theta, cardinality, start = row["risk_aversion"], row["cardinality"], rules.initial_weights
    model, most = Formulation(needed[0][0], rules, start), ceilings(rules, cardinality, ONE_PERIOD, 0, start)
    model.add_period(0, most, needs_trades=True)
    margin, impact = model.scip.addVar(), model.impact(0, units * (1 - theta) / WEIGHT_UNITS**2)
    for model.moments, objective in needed:
        earned = units * (1 - theta) / WEIGHT_UNITS * model.net_return(0, most) - impact
        model.scip.addCons(
            earned - model.risk(0, units * theta / WEIGHT_UNITS**2) - margin >= units * objective
        )
    model.scip.setObjective(margin, "maximize")
    return run_scip(model, cardinality, ONE_PERIOD, start, ANY_PORTFOLIO, 0.0, deadline)
