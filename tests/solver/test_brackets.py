"""Cells that are settled by their neighbours in risk aversion get the answers of their own search."""

import numpy as np
import pytest

from jaxport.model.records import SolverSettings, Status
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search.tuning import Tuning
from tests.solver.instances import grid, hard_instance
from tests.solver.mandates import assert_agrees, random_mandate

UNEVEN = np.random.default_rng(0).permutation(np.linspace(0, 1, 18) ** 2)


def solve(moments, rules, cells, *, bracketed, **settings):
    tuning = Tuning(brackets=bracketed, fewest_bracketed=1, few_problems=1, diagnosis=False)
    return solve_cells([moments], [rules], cells, SolverSettings(**settings), tuning=tuning)


@pytest.mark.parametrize("cardinality", [[2], [2, 4]])
def test_random_mandates_agree_with_scip(cardinality):
    cells, unsearched = grid(cardinality, UNEVEN), set()
    for seed in range(3, 9):
        moments, rules = random_mandate(seed, relax=seed % 3 == 0)
        plans = solve(moments, rules, cells, bracketed=True, precision="double")
        assert_agrees(moments, rules, cells, plans)
        unsearched.update(plans.status[plans.nodes == 0])
    assert unsearched == {Status.OPTIMAL, Status.INFEASIBLE}


def test_a_fine_grid_has_exact_weights_for_fewer_nodes():
    moments, rules = hard_instance(assets=12)
    cells = grid([3], np.concatenate([np.linspace(0, 0.1, 100), np.linspace(0.9, 0.9001, 100)]))
    quick, plain = (solve(moments, rules, cells, bracketed=each) for each in (True, False))
    assert (quick.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(quick.bound, plain.bound, rtol=1e-6)
    # Where the best support changes, two of them tie within the gap.
    alike = ((quick.weights > 0) == (plain.weights > 0)).all(axis=(1, 2))
    assert alike.mean() > 0.98
    np.testing.assert_allclose(quick.weights[alike], plain.weights[alike], atol=1e-9)
    assert quick.nodes.sum() < plain.nodes.sum()


def test_ends_that_are_cut_short_still_give_true_bounds():
    moments, rules = hard_instance(assets=12)
    cells = grid([3], np.linspace(0.9, 1, 200))
    exact = solve(moments, rules, cells, bracketed=False)
    stopped = solve(moments, rules, cells, bracketed=True, node_limit=1)
    assert (stopped.status == Status.LIMIT).any()
    assert (stopped.bound >= exact.bound - 1e-6 * np.abs(exact.bound)).all()
