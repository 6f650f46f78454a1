"""The model written out for CPLEX. As a script, it is the plain CPLEX program for the example's 330 cells.

Indicators are big-M rows, which CPLEX solves sooner here than semi-continuous variables or perspective cones.
"""

import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

import cplex
import numpy as np

from jaxport.model.records import Moments, Rules
from jaxport.model.risk import DenseRisk

GAP = 1e-6


class PeerAnswer(NamedTuple):
    objective: float
    seconds: float  # in the solver alone
    proven: bool
    weights: np.ndarray | None = None


def solve(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    risk_aversion: float,
    periods: range,
    previous: np.ndarray,
    time_limit: float,
    *,
    lean: bool,
) -> PeerAnswer:
    """`lean` turns off presolve, cuts and heuristics, which cost more than they save on easy problems."""
    size = len(previous)
    variance = moments.risk_scale * np.median([moments.risks[period].diagonal() for period in periods])
    typical = (1 - risk_aversion) * np.median(np.abs(moments.mean[periods])) + risk_aversion * variance
    # CPLEX's tolerances are absolute, so a typical term of the objective is scaled to 100.
    scale = 100 / typical
    gain = scale * (1 - risk_aversion)

    model = cplex.Cplex()
    for silence in (model.set_log_stream, model.set_results_stream, model.set_warning_stream):
        silence(None)
    model.parameters.threads.set(1)
    model.parameters.timelimit.set(time_limit)
    model.parameters.mip.tolerances.mipgap.set(GAP)
    model.parameters.mip.tolerances.absmipgap.set(GAP * 0.01 * typical * scale)
    if lean:
        model.parameters.preprocessing.presolve.set(0)
        model.parameters.mip.rules.cutpasses.set(-1)
        model.parameters.mip.strategy.heuristicfreq.set(-1)
    rows: list[tuple[Sequence[int], Sequence[float], str, float]] = []

    def variables(loss: np.ndarray, upper: np.ndarray, kind: str = "C") -> list[int]:
        return list(model.variables.add(obj=loss.tolist(), ub=upper.tolist(), types=kind * len(loss)))

    plan: list[list[int]] = []
    for period in periods:
        lower, upper = rules.min_position[period], rules.max_position[period]
        cost, lending = rules.transaction_cost[period], rules.lending_rate[period]
        weights = variables(-gain * (moments.mean[period] - lending), upper)
        held = variables(np.zeros(size), np.ones(size), "B")
        ones = [1.0] * size
        rows += [([weights[i], held[i]], [1, -upper[i]], "L", 0) for i in range(size)]
        rows += [([weights[i], held[i]], [1, -lower[i]], "G", 0) for i in range(size) if lower[i] > 0]
        rows += [(held, ones, "L", cardinality), (weights, ones, "L", 1 - rules.min_cash[period])]
        if rules.max_cash[period] < 1:
            rows.append((weights, ones, "G", 1 - rules.max_cash[period]))
        if rules.min_cash[period] < 0:
            spread = rules.borrowing_rate[[period]] - lending
            rows.append((weights + variables(gain * spread, np.array([cplex.infinity])), [*ones, -1], "L", 1))
        if cost.any():
            bought, sold = (variables(gain * cost, np.full(size, cplex.infinity)) for _ in range(2))
            for i in range(size):
                trade = [weights[i], bought[i], sold[i]]
                rows.append(
                    ([*trade, plan[-1][i]], [1, -1, 1, -1], "E", 0)
                    if plan
                    else (trade, [1, -1, 1], "E", previous[i])
                )
        plan.append(weights)
    model.linear_constraints.add(
        lin_expr=[[list(columns), [float(value) for value in values]] for columns, values, _, _ in rows],
        senses="".join(row[2] for row in rows),
        rhs=[float(row[3]) for row in rows],
    )
    model.objective.set_offset(-gain * float(rules.lending_rate[periods].sum()))
    if risk_aversion > 0:
        quadratic: list[list[list]] = [[[], []] for _ in range(model.variables.get_num())]
        for period, weights in zip(periods, plan, strict=True):
            hessian = (
                2 * scale * risk_aversion * moments.risk_scale * moments.risks[period].block(np.arange(size))
            )
            for column, values in zip(weights, ((hessian + hessian.T) / 2).tolist(), strict=True):
                quadratic[column] = [weights, values]
        model.objective.set_quadratic(quadratic)

    began = time.perf_counter()
    model.solve()
    seconds = time.perf_counter() - began
    solution = model.solution
    proven = solution.get_status() in (solution.status.MIP_optimal, solution.status.optimal_tolerance)
    found = np.array([solution.get_values(weights) for weights in plan])
    return PeerAnswer(-solution.get_objective_value() / scale, seconds, proven, found)


def plain_sweep(prices_file: str) -> None:
    """Print the objective of each cell of the config that `jaxport init` writes."""
    import pandas as pd

    prices = pd.read_csv(prices_file, index_col=0, parse_dates=True).resample("QE").last()
    returns = prices.pct_change().to_numpy()[1:]
    windows = [returns[end - 32 : end] for end in range(len(returns) - 5, len(returns))]
    mean = np.array([window.mean(axis=0) for window in windows])
    risks = tuple(DenseRisk(np.cov(window.T)) for window in windows)
    rules = Rules(
        min_position=np.full(mean.shape, 0.05),
        max_position=np.full(mean.shape, 0.2),
        transaction_cost=np.full(mean.shape, 0.003),
        lending_rate=np.full(5, 0.009),
        borrowing_rate=np.full(5, 0.017),
        min_cash=np.full(5, -0.5),
        max_cash=np.ones(5),
        initial_weights=np.zeros(mean.shape[1]),
    )
    for error in (0, 0.015, -0.015):
        moments = Moments(mean + error, risks)
        for risk_aversion in np.arange(11) / 10:
            for cardinality in range(10):
                previous, objective = rules.initial_weights, 0.0
                for period in range(5):
                    span = range(period, period + 1)
                    answer = solve(moments, rules, cardinality, risk_aversion, span, previous, 60, lean=True)
                    assert answer.weights is not None
                    previous, objective = answer.weights[0], objective + answer.objective
                print(objective)


if __name__ == "__main__":
    plain_sweep(sys.argv[1])
