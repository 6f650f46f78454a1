"""A search that is cut short still gives a portfolio and a true gap."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from jaxport.checks.scip import evaluate
from jaxport.model.records import SolverSettings, Status
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search import device_tables
from jaxport.solver.search.tuning import Tuning
from tests.solver.instances import assert_keeps_limits, grid, hard_instance


def objectives(moments, rules, cells, plans):
    span = range(len(rules.min_cash))
    pairs = zip(cells.risk_aversion, plans.weights, strict=True)
    return np.array(
        [evaluate(moments, rules, theta, span, rules.initial_weights, plan) for theta, plan in pairs]
    )


@pytest.mark.parametrize("limit", [{"node_limit": 1}, {"node_limit": 20}, {"time_limit": 0}])
def test_every_cell_has_a_good_portfolio_and_a_true_bound(limit):
    moments, rules = hard_instance(assets=32)
    cells = grid([4, 6], [0.97, 1])
    exact, stopped = (solve_cells([moments], [rules], cells, SolverSettings(**each)) for each in ({}, limit))
    best, found = (objectives(moments, rules, cells, plans) for plans in (exact, stopped))
    assert (exact.status == Status.OPTIMAL).all()
    assert (stopped.status == Status.LIMIT).all()
    assert all(next(iter(limit)) in message for message in stopped.message)
    assert (stopped.bound >= best).all()
    assert np.mean((best - found) / np.abs(best)) < 0.1  # a local search may miss badly on any one cell
    np.testing.assert_allclose(stopped.gap, (stopped.bound - found) / np.abs(found), rtol=1e-9)
    for plan, size in zip(stopped.weights, cells.cardinality, strict=True):
        assert_keeps_limits(plan, rules, size)


def test_a_horizon_search_cut_short_is_no_worse_than_forward():
    moments, rules = hard_instance(assets=20, periods=3)

    def solve(horizon, **settings):
        cells = grid([3, 4], [0.5, 0.9], horizon)
        plans = solve_cells([moments], [rules], cells, SolverSettings(**settings))
        return plans, objectives(moments, rules, cells, plans)

    stopped, found = solve(True, node_limit=1)
    assert (stopped.status == Status.LIMIT).any()
    assert (found >= solve(False, node_limit=1)[1]).all()
    assert (stopped.bound >= solve(True, node_limit=2000)[1] - 1e-12).all()


def test_a_full_pool_keeps_its_size_and_a_true_bound(monkeypatch):
    moments, rules = hard_instance(assets=32)
    cells, queued, run = grid([6], [1]), [], device_tables.DeviceTables.run
    best = objectives(moments, rules, cells, solve_cells([moments], [rules], cells, SolverSettings()))

    def watched(self, request):
        answer = run(self, request._replace(rounds=1))
        queued.append(self.count)
        return answer

    monkeypatch.setattr(device_tables.DeviceTables, "run", watched)
    cramped = solve_cells([moments], [rules], cells, SolverSettings(), tuning=Tuning(pool_nodes=16))
    assert 8 < max(queued) <= 16
    assert cramped.status == Status.LIMIT
    assert cramped.bound >= best


def test_a_factor_covariance_is_never_formed():
    moments, rules = hard_instance(assets=4000, factors=3)
    cells = grid([5], [0.3])
    solve_cells([moments], [rules], cells, SolverSettings())
    tracemalloc.start()
    plans = solve_cells([moments], [rules], cells, SolverSettings())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plans.status == Status.OPTIMAL
    assert peak < 4000**2 * 4


def test_free_trades_need_no_search_of_the_whole_plan():
    moments, rules = hard_instance(assets=20, periods=3)
    rules = replace(rules, transaction_cost=rules.transaction_cost * [[1], [0], [0]])
    forward, whole = (
        solve_cells([moments], [rules], grid([3], [0.97, 1], horizon), SolverSettings())
        for horizon in (False, True)
    )
    assert (whole.status == Status.OPTIMAL).all()
    np.testing.assert_array_equal(whole.nodes, forward.nodes)
    np.testing.assert_array_equal(whole.bound, forward.bound)


@pytest.mark.parametrize("seed", range(4))
def test_both_policies_of_a_cell_cut_short_start_from_one_forward_plan(seed):
    moments, rules = hard_instance(assets=32, periods=3, seed=seed)
    cells = grid([4, 4, 6, 6], [0.9, 0.97, 1])
    cells = replace(cells, horizon=np.arange(len(cells)) % 2 == 1)
    found = objectives(
        moments, rules, cells, solve_cells([moments], [rules], cells, SolverSettings(node_limit=12))
    )
    assert (found[cells.horizon] >= found[~cells.horizon]).all()
