"""The model solved by CPLEX. As a script, it is the plain CPLEX program for the example's 330 cells."""

import sys
import time
from dataclasses import replace
from typing import NamedTuple

import cplex
import numpy as np

from experiments.benchmark.cplex_program import ONE, Linear, Program, combine
from jaxport.checks.arithmetic import by_asset, ceilings, in_period
from jaxport.model.records import Moments, Rules
from jaxport.model.risk import DenseRisk

GAP = 1e-6


class PeerAnswer(NamedTuple):
    objective: float  # NaN with no portfolio; `proven` then says that there is none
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
    if rules.contradiction:
        return PeerAnswer(np.nan, 0.0, True)
    problem = (cardinality, periods, previous)
    first = _maximise(_program(moments, rules, *problem), risk_aversion, periods, time_limit, lean)
    if first.weights is not None or not (first.proven and rules.relax_turnover):
        return first

    def with_turnover(limit: float) -> Program:
        return _program(moments, replace(rules, max_turnover=np.full(len(rules.min_cash), limit)), *problem)

    free = with_turnover(np.inf)
    least = _run(_model(free, free.turnover, time_limit, lean), free)
    seconds = first.seconds + least.seconds
    if least.weights is None:
        return least._replace(seconds=seconds)
    second = _maximise(with_turnover(least.objective), risk_aversion, periods, time_limit, lean)
    return second._replace(seconds=seconds + second.seconds, proven=least.proven and second.proven)


def _program(
    moments: Moments, rules: Rules, cardinality: int, periods: range, previous: np.ndarray
) -> Program:
    program = Program(moments, rules, previous)
    for period in periods:
        program.add_period(period, ceilings(rules, cardinality, periods, period, previous))
    return program


def _model(program: Program, loss: Linear, time_limit: float, lean: bool) -> cplex.Cplex:
    model = cplex.Cplex()
    for silence in (model.set_log_stream, model.set_results_stream, model.set_warning_stream):
        silence(None)
    model.parameters.threads.set(1)
    model.parameters.timelimit.set(time_limit)
    model.parameters.mip.tolerances.mipgap.set(GAP)
    if lean:
        model.parameters.preprocessing.presolve.set(0)
        model.parameters.mip.limits.cutpasses.set(-1)
        model.parameters.mip.strategy.heuristicfreq.set(-1)
    program.load(model, loss)
    for period, positions in zip(program.periods, program.plan, strict=True):
        _limit_volatility(model, program, period, [each.column for each in positions])
    return model


def _limit_volatility(model: cplex.Cplex, program: Program, period: int, columns: list[int]) -> None:
    moments, rules = program.moments, program.rules
    if (most := in_period(rules.max_volatility, period, np.inf)) == np.inf:
        return
    # Scaled so that the limit is 1, since CPLEX's tolerances are absolute.
    matrix = moments.risk_scale * moments.risks[period].block(np.arange(len(columns))) / most**2
    benchmark, (first, second) = by_asset(rules.benchmark, period, rules), np.triu_indices(len(columns))
    entries = matrix[first, second] * np.where(first == second, 1, 2)
    model.quadratic_constraints.add(
        lin_expr=[columns, (-2 * matrix @ benchmark).tolist()],
        quad_expr=[np.take(columns, first).tolist(), np.take(columns, second).tolist(), entries.tolist()],
        rhs=float(1 - benchmark @ matrix @ benchmark),
    )


def _maximise(program: Program, theta: float, periods: range, time_limit: float, lean: bool) -> PeerAnswer:
    moments, benchmark = program.moments, program.rules.benchmark
    variance = moments.risk_scale * np.median([moments.risks[period].diagonal() for period in periods])
    typical = (1 - theta) * np.median(np.abs(moments.mean[periods])) + theta * variance
    # CPLEX's tolerances are absolute, so a typical term of the objective is scaled to 100.
    scale = 100 / (typical or np.abs(moments.mean).max() or 1.0)
    loss = combine((-scale * (1 - theta), program.net))
    quadratic: list[dict[int, float]] = [{} for _ in program.columns]
    for period, positions in zip(periods, program.plan, strict=True) if theta > 0 else ():
        columns = [each.column for each in positions]
        matrix = scale * theta * moments.risk_scale * moments.risks[period].block(np.arange(len(columns)))
        for column, values in zip(columns, (matrix + matrix.T).tolist(), strict=True):
            row = dict(zip(columns, values, strict=True))
            # A frozen asset has one column in several periods.
            quadratic[column] = combine((1, quadratic[column]), (1, row)) if quadratic[column] else row
        if benchmark is not None:
            pull = matrix @ benchmark[period]
            loss = combine(
                (1, loss), (-2, dict(zip(columns, pull, strict=True))), (pull @ benchmark[period], {ONE: 1})
            )
    if program.rules.impact is not None:  # of one period
        impact, previous = scale * (1 - theta) * program.rules.impact[periods.start], program.previous
        for each, factor, start in zip(program.plan[0], impact.tolist(), previous.tolist(), strict=True):
            quadratic[each.column] = combine((1, quadratic[each.column]), (2 * factor, {each.column: 1}))
            loss[each.column], loss[ONE] = (
                loss[each.column] - 2 * factor * start,
                loss[ONE] + factor * start**2,
            )
    model = _model(program, loss, time_limit, lean)
    model.parameters.mip.tolerances.absmipgap.set(GAP * 0.01 * typical * scale)
    if any(quadratic):
        model.objective.set_quadratic([[list(row), list(row.values())] for row in quadratic])
    answer = _run(model, program)
    return answer._replace(objective=-answer.objective / scale)


def _run(model: cplex.Cplex, program: Program) -> PeerAnswer:
    began = time.perf_counter()
    model.solve()
    seconds = time.perf_counter() - began
    solution, status = model.solution, model.solution.status
    if not solution.is_primal_feasible():
        return PeerAnswer(
            np.nan,
            seconds,
            solution.get_status() in (status.MIP_infeasible, status.MIP_infeasible_or_unbounded),
        )
    proven = solution.get_status() in (status.MIP_optimal, status.optimal_tolerance)
    found = np.array([solution.get_values([each.column for each in positions]) for positions in program.plan])
    return PeerAnswer(solution.get_objective_value(), seconds, proven, found)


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
