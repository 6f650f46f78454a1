from dataclasses import replace

import numpy as np
import pytest

from jaxport.checks.scip import evaluate, gap_floor, solve_exactly
from jaxport.model.records import SolverSettings, Status
from jaxport.model.risk import DenseRisk
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search.factorisation import low_rank
from jaxport.solver.search.tree_search import TreeSearch
from jaxport.solver.search.tuning import Tuning
from tests.solver.instances import assert_keeps_limits, grid, hard_instance, random_instance


@pytest.fixture
def taken_apart(monkeypatch):
    """Lists whether each search after one that only notes changed a support."""
    changed, run = [], TreeSearch.run

    def watched(self, nodes):
        start = self.found.plan > 0
        run(self, nodes)
        if self.effort.noting_only:
            changed.append(False)
        elif changed and self.periods > 1:
            changed.append(((self.found.plan > 0) != start).any())

    monkeypatch.setattr(TreeSearch, "run", watched)
    return changed


def solve_apart(moments, rules, cells):
    """With the first search of the whole plan cut short."""
    return solve_cells([moments], [rules], cells, SolverSettings(), tuning=Tuning(first_try_entries=0))


def assert_agrees(moments, rules, cells, plans, spans):
    """SCIP's plan keeps every limit and is valued exactly, so no allowance is made for its tolerances."""
    for cell, (size, aversion) in enumerate(zip(cells.cardinality, cells.risk_aversion, strict=True)):
        weights = plans.weights[cell]
        starts = [rules.initial_weights, *weights]
        exact = [
            solve_exactly(moments, rules, size, aversion, span, starts[span.start], gap=1e-7, time_limit=20)
            for span in spans
        ]
        if plans.status[cell] == Status.INFEASIBLE:
            assert any(each.status == "infeasible" for each in exact)
            continue
        assert plans.status[cell] == Status.OPTIMAL, plans.message[cell]
        assert_keeps_limits(weights, rules, size)
        for span, theirs in zip(spans, exact, strict=True):
            ours = evaluate(moments, rules, aversion, span, starts[span.start], weights[span])
            assert ours >= theirs.objective - 1e-6 * max(abs(ours), gap_floor(moments, aversion, span))
        assert plans.bound[cell] >= sum(each.objective for each in exact) - 1e-11


def test_forward_agrees_on_random_problems(solve_each_way):
    cells = grid([0, 1, 2, 4, 9], [0, 0.3, 0.9, 1])
    for moments, rules in map(random_instance, solve_each_way.seeds(16)):
        assert_agrees(moments, rules, cells, solve_each_way(moments, rules, cells), [range(1), range(1, 2)])


@pytest.mark.parametrize("seed", range(100, 116))
def test_horizon_agrees_on_random_problems(seed):
    moments, rules = random_instance(seed, periods=3)
    cells = grid([1, 3, 9], [0, 0.4, 1], horizon=True)
    plans = solve_cells([moments], [rules], cells, SolverSettings(precision=["double", "mixed"][seed % 2]))
    assert_agrees(moments, rules, cells, plans, [range(3)])


@pytest.mark.parametrize("seed", range(200, 212))
def test_horizon_agrees_when_taken_apart_by_period(seed, taken_apart):
    moments, rules = random_instance(seed, periods=3, assets=8)
    cells = grid([2, 3], [0.1, 0.6, 0.9], horizon=True)
    assert_agrees(moments, rules, cells, solve_apart(moments, rules, cells), [range(3)])


def test_the_pieces_that_are_noted_keep_a_plan_that_no_period_alone_would_choose(taken_apart):
    moments, rules = hard_instance(assets=8, periods=3, seed=4)
    cells = grid([2, 3], [0.5, 0.7, 0.9], horizon=True)
    assert_agrees(moments, rules, cells, solve_apart(moments, rules, cells), [range(3)])
    assert any(taken_apart)


@pytest.mark.parametrize("seed", [3052, 3244, 3280, 3346])
def test_singular_supports_with_room_to_borrow_agree(seed):
    """Projected-gradient and Newton steps can undo each other here."""
    moments, rules = random_instance(seed, assets=7)
    rules = replace(rules, min_cash=np.full(2, -4.0), max_position=5 * rules.max_position)
    cells = grid([4, 7], [0.99, 1])
    plans = solve_cells([moments], [rules], cells, SolverSettings())
    assert_agrees(moments, rules, cells, plans, [range(1), range(1, 2)])


def test_a_wide_singular_matrix_agrees():
    moments, rules = hard_instance(assets=150, factors=3)
    root = moments.risks[0].root * (np.arange(150) != 7)[:, None]
    moments, cells = replace(moments, risks=(DenseRisk(root @ root.T),)), grid([2, 5], [0.1, 0.6])
    factored = low_rank(moments.risks[0])
    assert factored.root.shape == (150, 3)
    np.testing.assert_allclose(factored.block(np.arange(150)), root @ root.T, atol=1e-15)
    assert_agrees(moments, rules, cells, solve_cells([moments], [rules], cells, SolverSettings()), [range(1)])


def test_a_factor_model_too_wide_to_form_agrees():
    moments, rules = hard_instance(assets=150, factors=3)
    cells = grid([2, 5], [0.1, 0.6])
    assert_agrees(moments, rules, cells, solve_cells([moments], [rules], cells, SolverSettings()), [range(1)])


def test_the_random_problems_include_infeasible_ones():
    instances = (random_instance(seed) for seed in range(24))
    plans = [
        solve_cells([moments], [rules], grid([2], [0.5]), SolverSettings()) for moments, rules in instances
    ]
    assert {each.status.item() for each in plans} == {Status.OPTIMAL, Status.INFEASIBLE}
