"""Periods that the device chains by itself must come out as those that the host poses one by one."""

from dataclasses import replace

import numpy as np
import pytest

from jaxport.model.records import Moments, SolverSettings, Status, Sums
from jaxport.model.risk import DenseRisk
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search import device_tables
from jaxport.solver.search.tuning import Tuning
from jaxport.solver.shortcuts import linked_periods
from tests.solver.instances import grid, hard_instance

PERIODS, ASSETS = 18, 12
APART = Tuning(linked_periods=False)


@pytest.fixture
def stretches(monkeypatch):
    """How many periods each stretch asked for, and how many it proved."""
    seen, solve = [], linked_periods.Linker.solve

    def watched(self, cells, span, *rest):
        problems, found = solve(self, cells, span, *rest)
        seen.append((span.stop - span.start, len(problems) // len(cells)))
        return problems, found

    monkeypatch.setattr(linked_periods.Linker, "solve", watched)
    return seen


@pytest.mark.parametrize("drift", [False, True])
def test_linked_periods_agree_with_separate_ones(drift, stretches, solve_each_way):
    random, (moments, rules) = np.random.default_rng(0), hard_instance(ASSETS, periods=PERIODS)
    matrix, frozen = moments.risks[0].matrix, np.zeros((PERIODS, ASSETS), bool)
    risks = tuple(DenseRisk(matrix + np.diag(random.uniform(0, 0.02, ASSETS))) for _ in range(PERIODS))
    frozen[15:17, :3] = True
    group = np.tile(np.arange(ASSETS) < 6, (PERIODS, 1, 1)).astype(float)
    # In period 13 the group's cap falls by more than max_turnover lets it be sold.
    cap = np.where(np.arange(PERIODS) == 12, 0.0, 0.8)[:, None]
    rules = replace(
        rules,
        transaction_cost=random.uniform(0, 0.004, (PERIODS, ASSETS)),
        min_cash=np.full(PERIODS, -0.2),
        borrowing_rate=np.full(PERIODS, 0.01),
        max_turnover=np.r_[np.inf, np.full(PERIODS - 1, 0.3)],
        relax_turnover=True,
        min_return=np.full(PERIODS, -0.01),
        frozen=frozen,
        weight_sums=Sums(("half",), group, np.full_like(cap, -np.inf), cap, np.ones(1, bool)),
    )
    moments, cells = Moments(moments.mean, risks), grid([3, 6], [0.5, 0.9])
    realised = random.normal(0.01, 0.05, (PERIODS, ASSETS))
    together = solve_each_way(moments, rules, cells, realised, drift=drift)
    assert sum(proven for _, proven in stretches) > PERIODS / 2
    assert any(proven < asked for asked, proven in stretches)

    apart = solve_cells([moments], [rules], cells, SolverSettings(drift=drift), realised, tuning=APART)
    assert (together.status == Status.OPTIMAL).all()
    assert together.relaxed_turnover[:, 12].any()
    np.testing.assert_array_equal(together.relaxed_turnover, apart.relaxed_turnover)
    np.testing.assert_allclose(together.weights, apart.weights, atol=1e-8)
    np.testing.assert_allclose(together.bound, apart.bound, rtol=2e-6)


def winding_down():
    """The last period sells nine tenths at a high cost, which no plan of the first could lose."""
    moments, rules = hard_instance(ASSETS, periods=8)
    cash, largest = np.r_[np.zeros(7), 0.9], np.zeros((8, ASSETS))
    largest[:-1, 0] = largest[-1, 1:] = 1
    costly = 20 * rules.transaction_cost
    rules = replace(rules, max_position=largest, transaction_cost=costly, min_cash=cash, max_cash=cash)
    return [replace(moments, mean=np.full((8, ASSETS), 0.01))], [rules], grid([2, 3], [0.8])


def test_a_linked_tree_that_is_cut_short_keeps_a_true_bound():
    stopped = solve_cells(*winding_down(), SolverSettings(node_limit=1))
    apart = solve_cells(*winding_down(), SolverSettings(node_limit=1), tuning=APART)
    assert (apart.status == Status.LIMIT).any()
    np.testing.assert_array_equal(stopped.status, apart.status)


def test_a_stretch_halves_until_it_fits(monkeypatch, halvings):
    expected, run = solve_cells(*winding_down(), SolverSettings()), device_tables.DeviceTables.run

    def cramped(self, request):
        if not halvings:
            raise ValueError("RESOURCE_EXHAUSTED: out of memory")
        return run(self, request)

    monkeypatch.setattr(device_tables.DeviceTables, "run", cramped)
    np.testing.assert_allclose(
        solve_cells(*winding_down(), SolverSettings()).weights, expected.weights, atol=1e-9
    )
