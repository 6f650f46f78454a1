"""Limits, shorts and trading rules: answers worked out on paper, and random mixtures against SCIP."""

from dataclasses import replace

import numpy as np
import pytest

import jaxport as jp
from jaxport.model.records import SolverSettings, Status
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search.tuning import Tuning
from tests.model.mandate_cases import CASES
from tests.solver.instances import grid
from tests.solver.mandates import assert_agrees, random_mandate

GRID = [2, 3, 4, 7], [0, 0.5, 1]


def sweep(name):
    case = CASES[name]
    return jp.sweep(case.market(), case.mandate(), cardinality=case.cardinality, risk_aversion=case.theta)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.weights])
def test_known_answers(name):
    result, expected = sweep(name), np.array(CASES[name].weights)
    assert result.cells["status"].tolist() == ["optimal"]
    weights = result.weights.set_index("asset")["weight"].reindex(list("ABC")[: len(expected)], fill_value=0)
    np.testing.assert_array_equal(weights == 0, expected == 0)
    np.testing.assert_allclose(weights, expected, atol=1e-9)


def test_an_asset_that_is_not_traded_keeps_its_weight_exactly():
    assert sweep("max_trades").weights["weight"][1] == 0.3


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("three floors", ["1 at least 0.1", "2 at least 0.1", "3 at least 0.1", "cardinality 2"]),
        ("too little turnover", ["max_position 0.5", "max_turnover 0.1", "set relax_turnover"]),
    ],
)
def test_an_infeasible_cell_names_the_limits_that_clash(name, named):
    (cell,) = sweep(name).cells.itertuples()
    message = cell.message.replace("'", "")
    assert cell.status == "infeasible"
    assert message.startswith("In period 1,")
    assert all(part in message for part in named), message
    assert "cash" not in message


def solve(moments, rules, cells):
    return solve_cells(
        [moments], [rules], cells, SolverSettings(precision="double"), tuning=Tuning(diagnosis=False)
    )


@pytest.mark.parametrize(
    "kinds", [{}, {"shorts": True, "trading": True}], ids=["long", "shorts and trading rules"]
)
def test_forward_agrees_on_random_mixtures(kinds, solve_each_way):
    statuses = set()
    for seed in solve_each_way.seeds(16):
        moments, rules = random_mandate(seed, relax=seed % 3 == 0, **kinds)
        plans = solve_each_way(moments, rules, grid(*GRID))
        assert_agrees(moments, rules, grid(*GRID), plans)
        statuses.update(plans.status)
    assert statuses == {Status.OPTIMAL, Status.INFEASIBLE}


def test_horizon_agrees_on_random_mixtures():
    for seed in range(6):
        moments, rules = random_mandate(seed, shorts=True)
        cells = grid(*GRID, horizon=True)
        assert_agrees(moments, rules, cells, solve(moments, rules, cells))


def test_variants_that_share_calls_get_their_own_answers():
    moments, rules = random_mandate(1)
    variants = [
        replace(rules, max_position=rules.max_position * share, max_turnover=np.full(2, turnover))
        for share, turnover in ((1, 2.0), (0.8, 1.0), (1, 0.6))
    ]
    cells = replace(grid(*GRID), variant=np.arange(12) % 3)
    plans = solve_cells([moments], variants, cells, SolverSettings(precision="double"))
    assert (plans.status == Status.OPTIMAL).sum() > 3
    for number, variant in enumerate(variants):
        own = cells.variant == number
        part = replace(plans, **{name: values[own] for name, values in vars(plans).items()})
        assert_agrees(moments, variant, cells.take(own), part)
