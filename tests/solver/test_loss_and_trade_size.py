"""The solver under max_loss, impact, max_purchase and max_sale: known answers, and mixtures against SCIP."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.records import Status, Sums
from tests.checks.test_loss_and_size import CASES, stresses_of
from tests.solver.instances import grid
from tests.solver.mandates import assert_agrees, random_mandate


def sweep(name, **keywords):
    case = CASES[name]
    axes = {"cardinality": case.cardinality, "risk_aversion": case.theta, "stresses": stresses_of(case)}
    return jp.sweep(case.market(), case.mandate(), verify=3, **axes | keywords)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.weights])
def test_known_answers(name):
    result = sweep(name)
    assert (result.cells["status"].tolist(), result.checks["outcome"].tolist()) == (["optimal"], ["agreed"])
    np.testing.assert_allclose(result.weights["weight"], CASES[name].weights, atol=1e-9)
    if name in ("impact", "volume"):
        assert result.periods[["net_return", "cost"]].iloc[0].tolist() == pytest.approx([0.011, 0.001])


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("no shelter", "all of max_loss 0.2 in stress 'all' and max_cash 0."),
        ("too many to sell", "all of max_sale 0.1 and cardinality 1."),
    ],
)
def test_a_clash_is_named(name, named):
    result = sweep(name)
    assert named in result.cells["message"][0] and result.checks["outcome"].tolist() == ["agreed"]


def test_a_varied_max_loss_binds_until_it_is_loose():
    result = sweep("max_loss", vary={"max_loss": [0.1, 0.25, 0.4]}, stresses={"a": jp.Stress({"A": -0.5})})
    rows = pd.concat(result.cell(cell).limits for cell in range(3)).query("limit == \"loss in stress 'a'\"")
    np.testing.assert_allclose(rows["value"], [0.1, 0.25, 18 / 49], atol=1e-9)
    assert rows["binds"].tolist() == [True, True, False]


def test_an_exposure_gives_the_same_plans_in_any_unit():
    random = np.random.default_rng(3)
    rows, sizes = random.normal(0.01, 0.05, (60, 8)), random.lognormal(0, 1, 8)
    market, middle, results = jp.Market(rows.mean(axis=0), np.cov(rows.T)), np.median(sizes), []
    for unit in (1, 1e-9, 1e12):
        limit = jp.ExposureLimit(sizes * unit, min=middle * unit, max=1.01 * middle * unit)
        mandate = jp.Mandate(min_position=0.05, max_cash=0, limits=[limit])
        results.append(jp.sweep(market, mandate, cardinality=[3, 5], risk_aversion=[0, 0.9], verify=2))
        assert set(results[-1].cells["status"]) == {"optimal"} and set(results[-1].checks["outcome"]) == {
            "agreed"
        }
        pd.testing.assert_frame_equal(results[-1].weights, results[0].weights, atol=1e-7)


def with_losses_and_sizes(seed, **kinds):
    """A mixture of every other limit, with two stresses, and with impact in place of min_return."""
    moments, rules = random_mandate(seed, **kinds)
    random, sums, shape = np.random.default_rng([seed, 2]), rules.weight_sums, moments.mean.shape
    losses = np.broadcast_to(random.normal(0.2, 0.2, (2, shape[1])), (shape[0], 2, shape[1]))
    most = losses.mean(axis=2) + random.choice([0, 0.03, 0.1], 2)
    sums = Sums(
        (*sums.names, "one", "other"),
        np.hstack([sums.values, losses]),
        np.hstack([sums.low, np.full(most.shape, -np.inf)]),
        np.hstack([sums.high, most]),
        np.append(sums.is_group, [False, False]),
        ("one", "other"),
    )
    rules = replace(
        rules,
        weight_sums=sums,
        min_return=None,
        impact=random.choice([0.01, 0.1, 2]) * random.random(shape) * (random.random(shape) < 0.8),
        max_purchase=random.choice([0, 0.2, 0.4, np.inf], shape, p=[0.05, 0.25, 0.3, 0.4]),
        max_sale=random.choice([0, 0.05, 0.3, np.inf], shape, p=[0.15, 0.15, 0.3, 0.4]),
    )
    return moments, rules


@pytest.mark.parametrize("kinds", [{}, {"shorts": True, "trading": True}], ids=["long", "shorts and rules"])
def test_random_mixtures_agree_with_scip(kinds, solve_each_way):
    statuses, compared, cells = [], 0, grid([3, 7], [0, 0.5, 1])
    for seed in solve_each_way.seeds(10):
        moments, rules = with_losses_and_sizes(seed, relax=seed % 3 == 1, **kinds)
        plans = solve_each_way(moments, rules, cells)
        compared += assert_agrees(moments, rules, cells, plans)
        statuses += plans.status.tolist()
    assert compared >= 0.9 * len(statuses)
    assert statuses.count(Status.OPTIMAL) >= len(statuses) / 4 and Status.INFEASIBLE in statuses
