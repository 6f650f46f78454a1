"""Solve a sweep's problems again with another solver, timing it and comparing the objectives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd

import jaxport as jp
from experiments.benchmark import cplex_model
from experiments.benchmark.cplex_model import GAP, PeerAnswer
from experiments.workloads import Workload
from jaxport.checks import scip
from jaxport.checks.arithmetic import drifted
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.model.records import Moments, Rules

Peer = Callable[[Moments, Rules, int, float, range, np.ndarray, float], PeerAnswer]
PILOT_TIME_LIMIT = 3


class Comparison(NamedTuple):
    problems: int  # in the sweep
    timed: int  # by the peer
    seconds: float  # the peer's solver time, scaled up from its sample to the sweep
    cut_off: int  # stopped at the time limit, and counted as that long
    disagreed: int


def with_scip(
    moments: Moments,
    rules: Rules,
    cardinality: int,
    risk_aversion: float,
    periods: range,
    previous: np.ndarray,
    time_limit: float,
) -> PeerAnswer:
    exact = scip.solve_exactly(
        moments, rules, cardinality, risk_aversion, periods, previous, gap=GAP, time_limit=time_limit
    )
    return PeerAnswer(exact.objective, exact.seconds, exact.status != "limit")


def with_skfolio(returns: pd.DataFrame) -> Peer:
    """For one fully invested period with no costs, whose market is the sample moments of `returns`.

    Its cone formulation is accurate to about 1e-4 here, so its answers count as unproven.
    """
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    def solve(
        moments: Moments,
        rules: Rules,
        cardinality: int,
        risk_aversion: float,
        periods: range,
        previous: np.ndarray,
        time_limit: float,
    ) -> PeerAnswer:
        model = MeanRisk(
            objective_function=ObjectiveFunction.MAXIMIZE_UTILITY,
            risk_aversion=risk_aversion / (1 - risk_aversion),
            cardinality=int(cardinality),
            threshold_long=rules.min_position[0],
            max_weights=rules.max_position[0],
            solver="SCIP",
            solver_params={"scip_params": {"limits/gap": GAP, "limits/time": time_limit}},
            scale_objective=1e3,
            save_problem=True,
        )
        with catch_warnings(action="ignore"):
            model.fit(returns)
        objective = scip.evaluate(moments, rules, risk_aversion, periods, previous, model.weights_[None])
        return PeerAnswer(objective, model.problem_.solver_stats.solve_time, proven=False)

    return solve


CPLEX = [partial(cplex_model.solve, lean=lean) for lean in (False, True)]
SCIP = [with_scip]


def fastest(workload: Workload, result: jp.Result, settings: Sequence[Peer]) -> Peer:
    """The peer's setting that does best on a pilot sample of the sweep."""
    if len(settings) == 1:
        return settings[0]
    sample = max(len(result.periods) // 50, 25)
    return min(settings, key=lambda peer: compare(workload, result, peer, sample, PILOT_TIME_LIMIT).seconds)


def compare(
    workload: Workload, result: jp.Result, peer: Peer, sample: int | None, time_limit: float
) -> Comparison:
    """Each forward problem starts from jaxport's previous weights, so that both solve the very same one.

    An infeasible cell with several problems is left out, as it has no weights to start them from.
    """
    study = build_study(workload.market, workload.mandate)
    grid = build_grid(study, **workload.axes)
    cells, rules = grid.cells(np.arange(len(grid))), study.rules
    periods = len(rules.min_cash)
    plans = np.zeros((len(grid), periods + 1, len(study.assets)))
    plans[:, 0] = rules.initial_weights
    held = result.weights
    plans[held["cell"], held["period"], pd.Index(study.assets).get_indexer(held["asset"])] = held["weight"]

    spans = [range(periods)] if cells.horizon.all() else [range(start, start + 1) for start in range(periods)]
    solved = result.cells["objective"].notna().to_numpy()
    everything = [
        (cell, span) for cell in range(len(grid)) if solved[cell] or len(spans) == 1 for span in spans
    ]
    realised = study.realised if (workload.axes | workload.settings).get("drift") else None
    chosen = np.random.default_rng(0).permutation(len(everything))[:sample]
    seconds, cut_off, disagreed = 0.0, 0, 0
    for cell, span in (everything[index] for index in chosen):
        moments, theta = study.moments(grid.models[cells.model[cell]]), float(cells.risk_aversion[cell])
        rules, previous = grid.variants[cells.variant[cell]], plans[cell, 0]
        for period, weights in enumerate(plans[cell, 1 : span.start + 1]):
            previous = (
                weights if realised is None else drifted(rules, period, previous, weights, realised[period])
            )
        theirs = peer(moments, rules, int(cells.cardinality[cell]), theta, span, previous, time_limit)
        ours = scip.evaluate(
            moments, rules, theta, span, previous, plans[cell, span.start + 1 : span.stop + 1]
        )
        # Each side may stop a gap short of the optimum. A peer with no proof disagrees only if better.
        allowed = 2 * GAP * max(abs(ours), scip.gap_floor(moments, theta, span))
        if solved[cell]:
            worse = not theirs.objective >= ours - allowed
            disagreed += theirs.objective > ours + allowed or (theirs.proven and worse)
        else:
            disagreed += np.isfinite(theirs.objective)
        seconds, cut_off = seconds + theirs.seconds, cut_off + (theirs.seconds >= time_limit)
    return Comparison(
        len(everything), len(chosen), seconds * len(everything) / len(chosen), cut_off, int(disagreed)
    )
