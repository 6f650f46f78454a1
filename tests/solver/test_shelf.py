"""Nodes that wait for a narrower working set are neither lost nor left out of the bound."""

import numpy as np
import pytest

from jaxport.model.records import SolverSettings, Status
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search import device_tables
from tests.solver.instances import grid, hard_instance


def best_of_all_pairs(moments, rules, theta):
    """Fully invested from cash, so the cost is fixed and a pair's objective is a parabola in one weight."""
    mean = moments.mean[0]
    matrix = moments.risks[0].block(np.arange(len(mean)))
    first, second = np.triu_indices(len(mean), 1)
    own, other, joint = matrix[first, first], matrix[second, second], matrix[first, second]
    peak = ((1 - theta) * (mean[first] - mean[second]) / (2 * theta) + other - joint) / (
        own + other - 2 * joint
    )
    least = rules.min_position[0, 0]
    shares = np.stack([peak.clip(least, 1 - least), np.zeros_like(peak), np.ones_like(peak)])
    gain = shares * mean[first] + (1 - shares) * mean[second] - rules.transaction_cost[0, 0]
    variance = shares**2 * own + (1 - shares) ** 2 * other + 2 * shares * (1 - shares) * joint
    return ((1 - theta) * gain - theta * variance).max()


@pytest.mark.parametrize("node_limit", [15, 10**6])
def test_a_wide_search_that_shelves_nodes_agrees_with_brute_force(monkeypatch, node_limit):
    moments, rules = hard_instance(assets=150)
    cells, shelved, run = grid([2], [0.5, 0.6, 0.7, 0.8]), [], device_tables.DeviceTables.run

    def watched(self, request):
        answer = run(self, request)
        shelved.append(self.shelved)
        return answer

    monkeypatch.setattr(device_tables.DeviceTables, "run", watched)
    plans = solve_cells([moments], [rules], cells, SolverSettings(node_limit=node_limit))
    best = np.array([best_of_all_pairs(moments, rules, theta) for theta in cells.risk_aversion])
    assert max(shelved) > 0
    assert (plans.bound >= best - 1e-12).all()
    proven = plans.status == Status.OPTIMAL
    assert proven.all() == (node_limit > 15)
    np.testing.assert_allclose(plans.bound[proven], best[proven], rtol=1e-6)
