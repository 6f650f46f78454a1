"""The model solved by SCIP. It shares no code with the solver or the tables, which it judges."""

import time
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pyscipopt import quicksum

from jaxport.checks.arithmetic import broken_limit, ceilings, changes, evaluate, in_period
from jaxport.checks.formulation import WEIGHT_UNITS, Formulation
from jaxport.checks.tidying import tidy_plan
from jaxport.model.records import Moments, Rules

OBJECTIVE_UNITS = 1e3  # the size of the objective's terms for a typical asset
WIDEST_RANGE = 1e3  # from that size up to the largest term
RETURN_UNITS = 100.0  # on top of the weights' own, for min_return
TURNOVER_GAP = 1e-9


@dataclass(frozen=True, eq=False)
class Exact:
    """`weights` (periods, n) keep every limit, and `objective` is computed from them. With no portfolio
    they are None and NaN. `bound` is SCIP's, and `seconds` leaves out the building of the model.
    """

    status: Literal["optimal", "limit", "infeasible"]
    objective: float
    bound: float
    weights: np.ndarray | None
    seconds: float
    relaxed_turnover: float | None = None  # what max_turnover rose to, under relax_turnover


def solve_exactly(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    risk_aversion: float,
    periods: range,
    previous: np.ndarray,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
) -> Exact:
    """Maximise the objective over `periods` (counted from 0) jointly, from the weights `previous` (n,).

    Holdings that are frozen from the first of `periods` widen the limits. The trading rules and
    relax_turnover need `periods` to be just one.
    """
    if rules.contradiction:
        return Exact("infeasible", np.nan, np.nan, None, 0.0)
    deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
    previous = np.asarray(previous, dtype=float)
    first = _maximise(moments, rules, cardinality, risk_aversion, periods, previous, gap, deadline)
    period = periods.start
    if (
        first.status != "infeasible"
        or not rules.relax_turnover
        or in_period(rules.max_turnover, period, np.inf) == np.inf
    ):
        return first
    least = least_turnover(
        moments, rules, cardinality, period, previous, time_limit=deadline - time.monotonic()
    )
    seconds = first.seconds + least.seconds
    if least.status != "optimal":
        bound = np.nan if least.status == "infeasible" else np.inf
        return Exact(least.status, np.nan, bound, None, seconds)
    raised = with_turnover(rules, least.objective)
    second = _maximise(moments, raised, cardinality, risk_aversion, periods, previous, gap, deadline)
    if second.weights is None:  # the limit leaves so little room that rounding closed it
        assert least.weights is not None
        objective = evaluate(moments, rules, risk_aversion, periods, previous, least.weights)
        second = Exact("limit", objective, np.inf, least.weights, second.seconds)
    return replace(second, seconds=seconds + second.seconds, relaxed_turnover=least.objective)


def with_turnover(rules: Rules, limit: float) -> Rules:
    """The same rules with a max_turnover that does not give way."""
    return replace(rules, max_turnover=np.full(len(rules.min_cash), limit), relax_turnover=False)


def least_turnover(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    period: int,
    previous: np.ndarray,
    *,
    time_limit: float = np.inf,
) -> Exact:
    """The portfolio that keeps every other limit with the least turnover, which is its `objective`."""
    deadline, periods = time.monotonic() + time_limit, range(period, period + 1)
    model, _ = _formulate(
        moments, with_turnover(rules, np.inf), cardinality, periods, previous, 0, 0, trades=True
    )
    model.scip.setObjective(model.turnover(), "minimize")
    answer = run_scip(model, cardinality, periods, previous, TURNOVER_GAP, TURNOVER_GAP, deadline)
    turnover = np.nan if answer.weights is None else np.abs(changes(answer.weights[0], previous)).sum()
    return replace(answer, objective=float(turnover), bound=answer.bound / WEIGHT_UNITS)


def _maximise(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    theta: float,
    periods: range,
    previous: np.ndarray,
    gap: float,
    deadline: float,
) -> Exact:
    if time.monotonic() >= deadline:
        return Exact("limit", np.nan, np.inf, None, 0.0)
    units = OBJECTIVE_UNITS / typical_size(moments, rules, theta, periods)
    prices = units * (1 - theta) / WEIGHT_UNITS, units * theta / WEIGHT_UNITS**2
    model, objective = _formulate(moments, rules, cardinality, periods, previous, *prices, trades=False)
    model.scip.setObjective(objective, "maximize")
    floor = units * gap_floor(moments, theta, periods)
    answer = run_scip(model, cardinality, periods, previous, gap, gap * floor, deadline)
    if answer.weights is not None:
        answer = replace(answer, objective=evaluate(moments, rules, theta, periods, previous, answer.weights))
    return replace(answer, bound=answer.bound / units)


def _formulate(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    periods: range,
    previous: np.ndarray,
    return_price: float,
    risk_price: float,
    *,
    trades: bool,
) -> tuple[Formulation, Any]:
    """The model with every limit, and net return less risk at these prices."""
    model, terms = Formulation(moments, rules, previous), []
    for period in periods:
        most, least = (
            ceilings(rules, cardinality, periods, period, previous),
            in_period(rules.min_return, period, -np.inf),
        )
        if least > -np.inf and rules.impact is not None:
            raise ValueError("min_return is not defined together with impact.")
        needs_return = return_price > 0 or least > -np.inf
        costly = any(
            each is not None and each[period].any() for each in (rules.transaction_cost, rules.selling_cost)
        )
        model.add_period(period, most, needs_trades=trades or (needs_return and costly))
        if needs_return:
            net = model.net_return(period, most)
            model.require(RETURN_UNITS * net, low=RETURN_UNITS * WEIGHT_UNITS * least)
            terms += [return_price * net, -model.impact(period, return_price / WEIGHT_UNITS)]
        terms.append(-model.risk(period, risk_price))
    return model, quicksum(terms)


def run_scip(
    model: Formulation,
    cardinality: int,
    periods: range,
    previous: np.ndarray,
    gap: float,
    absolute_gap: float,
    deadline: float,
) -> Exact:
    """The answer has no objective yet, and its bound is in the model's units."""
    scip = model.scip
    no_bound = np.inf if scip.getObjectiveSense() == "maximize" else -np.inf
    scip.setParam("limits/gap", gap)
    scip.setParam("limits/absgap", absolute_gap)
    scip.setParam("limits/time", float(np.clip(deadline - time.monotonic(), 0, 1e20)))
    try:
        scip.optimize()
    except Exception:  # PySCIPOpt has no narrower type for numerical trouble, which proves nothing
        return Exact("limit", np.nan, no_bound, None, scip.getSolvingTime())

    ending, seconds = scip.getStatus(), scip.getSolvingTime()
    if ending == "userinterrupt":
        raise KeyboardInterrupt
    if ending == "infeasible":
        return Exact("infeasible", np.nan, np.nan, None, seconds)
    bound = no_bound if scip.isInfinity(abs(scip.getDualbound())) else scip.getDualbound()
    found = tidy_plan(model, periods, previous) if scip.getNSols() else None
    if found is None or broken_limit(model.moments, model.rules, cardinality, periods, previous, found):
        return Exact("limit", np.nan, bound, None, seconds)
    return Exact("optimal" if ending in ("optimal", "gaplimit") else "limit", np.nan, bound, found, seconds)


def gap_floor(moments: Moments, risk_aversion: float, periods: range) -> float:
    """The least that a gap is relative to."""
    return 0.01 * _blend(moments, risk_aversion, periods, np.median)


def typical_size(moments: Moments, rules: Rules, risk_aversion: float, periods: range) -> float:
    """How large the objective's terms are for one asset. Never zero, nor far below the largest of them."""
    costs = (rules.transaction_cost, rules.selling_cost, rules.short_fee, rules.trade_fee)
    charges = [
        each[periods] for each in (*costs, rules.lending_rate, rules.borrowing_rate) if each is not None
    ]
    largest = _blend(moments, risk_aversion, periods, np.max)
    largest += (1 - risk_aversion) * max(np.abs(each).max() for each in charges)
    return max(_blend(moments, risk_aversion, periods, np.median), largest / WIDEST_RANGE) or 1.0


def _blend(moments: Moments, risk_aversion: float, periods: range, average: Any) -> float:
    variance = moments.risk_scale * average([moments.risks[period].diagonal() for period in periods])
    return float((1 - risk_aversion) * average(np.abs(moments.mean[periods])) + risk_aversion * variance)
