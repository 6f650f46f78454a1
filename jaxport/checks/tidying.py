"""SCIP keeps limits only to its tolerance. This moves its answer the least way that puts it inside them."""

from typing import Any

import numpy as np
from pyscipopt import Expr, quicksum

from jaxport.checks.formulation import WEIGHT_UNITS, Formulation, Term, new_model

MAGNIFIED = 1e3  # the moves are solved for at this scale, where SCIP's tolerance is 1e-12 of wealth
FURTHEST = 1e-2  # in percent: no tolerance explains a longer move
INSIDE = 1e-10  # in percent: a limit that is passed by less needs no move
DUST = 1e-11  # a weight or trade below this is SCIP's rounding of zero
Point = dict[int, float]  # a value for each variable, by its address


def tidy_plan(model: Formulation, periods: range, previous: np.ndarray) -> np.ndarray | None:
    """The weights (periods, n) of SCIP's best answer, or None if its choice of assets leaves no room."""
    best, variables = model.scip.getBestSol(), {each.ptr(): each for each in model.scip.getVars()}
    point = {
        key: round(best[each])
        if each.vtype() == "BINARY"
        else min(max(best[each], each.getLbOriginal()), each.getUbOriginal())
        for key, each in variables.items()
    }
    rows = [*model.rows, *_risk_tangents(model, point)]
    if any(not low - INSIDE <= _value(row, point) <= high + INSIDE for row, low, high in rows):
        moves = _least_moves(rows, variables, point)
        if moves is None:
            return None
        point = {key: value + moves.get(key, 0.0) for key, value in point.items()}

    plan, rules = [], model.rules
    for period, holdings, trades in zip(periods, model.holdings[1:], model.trades, strict=True):
        long, short, is_long, is_short = np.array(
            [[_value(part, point) for part in each[1:]] for each in holdings]
        ).T
        least = rules.min_position[period]
        weights = is_long * np.clip(long / WEIGHT_UNITS, least, rules.max_position[period])
        if rules.max_short is not None:
            weights -= is_short * np.clip(short / WEIGHT_UNITS, least, rules.max_short[period])
        weights[np.abs(weights) < DUST] = 0.0
        stays = np.array([each.is_made is not None and not _value(each.is_made, point) for each in trades])
        stays |= (np.abs(weights - previous) < DUST) & (weights != 0)
        previous = np.where(
            stays if rules.frozen is None else stays | rules.frozen[period], previous, weights
        )
        plan.append(previous)
    return np.array(plan)


def _value(term: Term, point: Point) -> float:
    if not isinstance(term, Expr):
        return float(term)
    return float(sum(factor * (point[key[0].ptr()] if len(key) else 1) for key, factor in term.terms.items()))


def _risk_tangents(model: Formulation, point: Point) -> list[tuple[Term, float, float]]:
    """Each limit on risk, as a straight limit on volatility. Over so short a move it is as good."""
    tangents = []
    for squares, most in model.risk_limits:
        offsets = [
            (factor, each - centre, _value(each, point) - centre) for factor, each, centre in squares.terms
        ]
        risk = squares.constant + sum(factor * there**2 for factor, _, there in offsets)
        if risk > 0:
            slope = quicksum(factor * there * offset for factor, offset, there in offsets)
            tangents.append(((slope + squares.constant) * risk**-0.5, -np.inf, most**0.5))
    return tangents


def _least_moves(
    rows: list[tuple[Term, float, float]], variables: dict[int, Any], point: Point
) -> Point | None:
    """With every yes-or-no choice fixed, what is left is a linear program."""
    scip, moves = new_model(), {}
    for key, each in variables.items():
        if each.vtype() != "BINARY":
            rooms = (each.getUbOriginal() - point[key], point[key] - each.getLbOriginal())
            up, down = (scip.addVar(ub=MAGNIFIED * min(room, FURTHEST), obj=1) for room in rooms)
            moves[key] = up - down
    for row, low, high in rows:
        parts = [(factor, key[0].ptr()) for key, factor in row.terms.items() if len(key)]
        move, there = (
            quicksum(factor * moves[key] for factor, key in parts if key in moves),
            _value(row, point),
        )
        if low > -np.inf:
            scip.addCons(move >= MAGNIFIED * (low - there))
        if high < np.inf:
            scip.addCons(move <= MAGNIFIED * (high - there))
    try:
        scip.optimize()
    except Exception:  # PySCIPOpt has no narrower type for numerical trouble
        return None
    if not scip.getNSols():
        return None
    best = scip.getBestSol()
    return {key: best[move] / MAGNIFIED for key, move in moves.items()}
