"""The model written out for SCIP. It shares no code with the solver or the tables, which it judges."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxport.model.records import Moments, Rules
from jaxport.model.risk import DenseRisk, Risk

# SCIP's tolerances are absolute, so the model is put in units where they are far below any gap of ours.
FEASIBILITY = 1e-7
WEIGHT_UNITS = 100.0  # weights are in percent
OBJECTIVE_UNITS = 1e3  # the size of the objective's terms for a typical asset
WIDEST_RANGE = 1e3  # from that size up to the largest term
NULL_EIGENVALUE = 1e-13  # of the largest: a direction with less risk is left out
DUST = 1e-10  # a weight below this is SCIP's rounding of zero
FEASIBLE = 1e-11  # how well a tidied portfolio must keep the cash limits to count as one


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
    """Maximise the objective over `periods` (counted from 0) jointly, from the weights `previous` (n,)."""
    from pyscipopt import quicksum

    if time_limit is not None and time_limit <= 0:
        return Exact("limit", np.nan, np.inf, None, 0.0)
    units = OBJECTIVE_UNITS / typical_size(moments, rules, risk_aversion, periods)
    scip = _new_model()
    scip.setParam("limits/gap", gap)
    scip.setParam("limits/absgap", gap * units * gap_floor(moments, risk_aversion, periods))
    if time_limit is not None:
        scip.setParam("limits/time", min(time_limit, 1e20))

    terms, plan = [], []
    before: list[Any] = (WEIGHT_UNITS * np.asarray(previous, dtype=float)).tolist()
    for period in periods:
        weights, held = _add_portfolio(scip, rules, period, cardinality)
        if risk_aversion < 1:
            net = _add_net_return(scip, moments, rules, period, weights, before)
            terms.append(units * (1 - risk_aversion) / WEIGHT_UNITS * net)
        if risk_aversion > 0:
            price = units * risk_aversion * moments.risk_scale / WEIGHT_UNITS**2
            terms.append(-_add_risk(scip, moments.risks[period], weights, price))
        plan.append((weights, held))
        before = weights
    scip.setObjective(quicksum(terms), "maximize")
    try:
        scip.optimize()
    except Exception:  # PySCIPOpt has no narrower type for numerical trouble, which proves nothing
        return Exact("limit", np.nan, np.inf, None, scip.getSolvingTime())

    ending, seconds = scip.getStatus(), scip.getSolvingTime()
    if ending == "userinterrupt":
        raise KeyboardInterrupt
    if ending == "infeasible":
        return Exact("infeasible", np.nan, np.nan, None, seconds)
    bound = np.inf if scip.isInfinity(abs(scip.getDualbound())) else scip.getDualbound() / units
    found = None
    if scip.getNSols():
        best = scip.getBestSol()
        values = np.array([[[best[each] for each in row] for row in pair] for pair in plan])
        found = _tidy(values[:, 0] / WEIGHT_UNITS, values[:, 1] > 0.5, rules, periods)
    if found is None:
        return Exact("limit", np.nan, bound, None, seconds)
    objective = evaluate(moments, rules, risk_aversion, periods, previous, found)
    return Exact(
        "optimal" if ending in ("optimal", "gaplimit") else "limit", objective, bound, found, seconds
    )


def evaluate(
    moments: Moments,
    rules: Rules,
    risk_aversion: float,
    periods: range,
    previous: np.ndarray,
    weights: np.ndarray,
) -> float:
    """The objective of one plan, with a row of `weights` for each of `periods`."""
    total = 0.0
    for period, now in zip(periods, weights, strict=True):
        cash, held = 1 - now.sum(), np.flatnonzero(now)
        interest = min(cash * rules.lending_rate[period], cash * rules.borrowing_rate[period])
        net = moments.mean[period] @ now + interest - rules.transaction_cost[period] @ np.abs(now - previous)
        risk = moments.risk_scale * now[held] @ moments.risks[period].block(held) @ now[held]
        total += (1 - risk_aversion) * net - risk_aversion * risk
        previous = now
    return float(total)


def gap_floor(moments: Moments, risk_aversion: float, periods: range) -> float:
    """The least that a gap is relative to."""
    return 0.01 * _blend(moments, risk_aversion, periods, np.median)


def typical_size(moments: Moments, rules: Rules, risk_aversion: float, periods: range) -> float:
    """How large the objective's terms are for one asset. Never zero, nor far below the largest of them."""
    charges = [rules.transaction_cost[periods], rules.lending_rate[periods], rules.borrowing_rate[periods]]
    largest = _blend(moments, risk_aversion, periods, np.max)
    largest += (1 - risk_aversion) * max(np.abs(each).max() for each in charges)
    return max(_blend(moments, risk_aversion, periods, np.median), largest / WIDEST_RANGE) or 1.0


def _blend(moments: Moments, risk_aversion: float, periods: range, average: Any) -> float:
    variance = moments.risk_scale * average([moments.risks[period].diagonal() for period in periods])
    return float((1 - risk_aversion) * average(np.abs(moments.mean[periods])) + risk_aversion * variance)


def _new_model() -> Any:
    from pyscipopt import SCIP_PARAMSETTING, Model

    scip = Model()
    scip.hideOutput()
    scip.setParam("numerics/feastol", FEASIBILITY)
    # On these problems presolving, general cutting planes, strong branching and the interior-point
    # heuristics each cost more time than they save. The squares keep their own cuts.
    scip.setPresolve(SCIP_PARAMSETTING.OFF)
    scip.setHeuristics(SCIP_PARAMSETTING.FAST)
    for name in scip.getParams():
        if name.startswith("separating/") and name.endswith("/freq"):
            scip.setParam(name, -1)
    scip.setParam("branching/pscost/priority", 10**8)
    scip.setParam("nlhdlr/perspective/probingfreq", -1)
    scip.setParam("nlp/disable", True)
    # Its search for symmetry can divide by zero, which ends the whole process.
    scip.setParam("misc/usesymmetry", 0)
    return scip


def _dot(coefficients: np.ndarray, variables: list[Any]) -> Any:
    from pyscipopt import quicksum

    return quicksum(c * each for c, each in zip(coefficients.tolist(), variables, strict=True) if c)


def _add_portfolio(scip: Any, rules: Rules, period: int, cardinality: int) -> tuple[list[Any], list[Any]]:
    least, most = WEIGHT_UNITS * rules.min_position[period], WEIGHT_UNITS * rules.max_position[period]
    weights = [scip.addVar(ub=high) for high in most]
    held = [scip.addVar(vtype="B", ub=int(high > 0)) for high in most]
    for weight, chosen, low, high in zip(weights, held, least.tolist(), most.tolist(), strict=True):
        scip.addCons(weight <= high * chosen)
        if low > 0:
            scip.addCons(weight >= low * chosen)
    ones = np.ones(len(weights))
    scip.addCons(_dot(ones, held) <= min(int(cardinality), len(held)))
    scip.addCons(_dot(ones, weights) >= WEIGHT_UNITS * (1 - rules.max_cash[period]))
    scip.addCons(_dot(ones, weights) <= WEIGHT_UNITS * (1 - rules.min_cash[period]))
    return weights, held


def _add_net_return(
    scip: Any, moments: Moments, rules: Rules, period: int, weights: list[Any], before: list[Any]
) -> Any:
    """In weight units. Nothing gains by both lending and borrowing, or by trading more than it must."""
    lending, borrowing = float(rules.lending_rate[period]), float(rules.borrowing_rate[period])
    net = _dot(moments.mean[period] - lending, weights) + lending * WEIGHT_UNITS
    if borrowing > lending and rules.min_cash[period] < 0:
        borrowed = scip.addVar()
        scip.addCons(borrowed >= _dot(np.ones(len(weights)), weights) - WEIGHT_UNITS)
        net -= (borrowing - lending) * borrowed
    trades = []
    for weight, old, cost in zip(weights, before, rules.transaction_cost[period], strict=True):
        if cost == 0 or (isinstance(old, float) and old == 0):
            trades.append(weight)
        else:
            trades.append(scip.addVar())
            scip.addCons(trades[-1] >= weight - old)
            scip.addCons(trades[-1] >= old - weight)
    return net - _dot(rules.transaction_cost[period], trades)


def _add_risk(scip: Any, risk: Risk, weights: list[Any], price: float) -> Any:
    """An upper estimate of `price` x'Vx, as a sum of squares that SCIP cuts one by one."""
    from pyscipopt import quicksum

    root, specific = _factors(risk) if isinstance(risk, DenseRisk) else (risk.root, risk.specific)
    squares = []
    for loadings in root.T:
        length = np.linalg.norm(loadings)
        if length > 0:
            exposure = scip.addVar(lb=None)
            scip.addCons(exposure == _dot(loadings / length, weights))
            squares.append((price * length**2, exposure))
    squares += [(price * variance, weight) for variance, weight in zip(specific, weights, strict=True)]
    estimates = []
    for coefficient, variable in squares:
        if coefficient > 0:
            estimates.append(scip.addVar())
            scip.addCons(float(coefficient) * variable * variable <= estimates[-1])
    return quicksum(estimates)


def _factors(risk: DenseRisk) -> tuple[np.ndarray, np.ndarray]:
    """Root and specific variances. The latter take the smallest eigenvalue of the correlations, since SCIP
    strengthens the square of a weight that may be switched off.
    """
    deviation = np.sqrt(np.maximum(risk.matrix.diagonal(), 0))
    divisor = np.where(deviation > 0, deviation, 1.0)
    values, vectors = np.linalg.eigh(risk.matrix / divisor / divisor[:, None])
    common = values[0] if values[0] > NULL_EIGENVALUE * values[-1] else 0.0
    kept = values - common > NULL_EIGENVALUE * values[-1]
    return deviation[:, None] * vectors[:, kept] * np.sqrt(values[kept] - common), common * deviation**2


def _tidy(weights: np.ndarray, held: np.ndarray, rules: Rules, periods: range) -> np.ndarray | None:
    """SCIP keeps limits only to its tolerance. Move its weights inside them, or None if there is no room."""
    held = held & (weights > DUST)
    low, high = rules.min_position[periods] * held, rules.max_position[periods] * held
    weights = np.clip(weights, low, high)
    invested = weights.sum(axis=1)
    change = np.clip(invested, 1 - rules.max_cash[periods], 1 - rules.min_cash[periods]) - invested
    room = np.where(change[:, None] > 0, high - weights, weights - low)
    total = room.sum(axis=1)
    if (np.abs(change) > total + FEASIBLE).any():
        return None
    return np.clip(weights + room * (change / np.maximum(total, FEASIBLE))[:, None], low, high)
