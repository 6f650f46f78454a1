"""Small problems whose answers can be worked out on paper, through the public interface."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp

D = np.diag([0.01, 0.04, 0.09])
HEDGED = np.array([[0.04, 0, 0], [0, 0.09, -0.081], [0, -0.081, 0.09]])


def solve(covariance, mean=None, cardinality=100, risk_aversion=0.5, policy="forward", **mandate):
    market = jp.Market(np.zeros(len(covariance)) if mean is None else np.array(mean), covariance)
    axes = {"cardinality": cardinality, "risk_aversion": risk_aversion, "policy": policy}
    return jp.sweep(market, jp.Mandate(**{"max_cash": 0} | mandate), **axes)


def assert_holds(result, expected):
    expected = np.atleast_2d(expected)
    weights = np.zeros(expected.shape)
    weights[result.weights["period"] - 1, result.weights["asset"].astype(int)] = result.weights["weight"]
    assert result.cells["status"].tolist() == ["optimal"]
    np.testing.assert_array_equal(weights == 0, expected == 0)
    np.testing.assert_allclose(weights, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("covariance", "settings", "expected"),
    [
        (D, {"cardinality": 2}, [0.8, 0.2, 0]),
        (D.astype(np.float32), {"cardinality": 2}, [0.8, 0.2, 0]),
        (D * 1e-6, {"cardinality": 2}, [0.8, 0.2, 0]),
        (D * 1e4, {"cardinality": 2}, [0.8, 0.2, 0]),
        (HEDGED, {"cardinality": 1}, [1, 0, 0]),
        (HEDGED, {"cardinality": 2}, [0, 0.5, 0.5]),
        (D, {"min_position": 0.2}, [0.8, 0.2, 0]),
        (D, {"max_position": np.inf}, np.array([36, 9, 4]) / 49),
        (0.04 * np.eye(2), {"mean": [0.10, 0.08]}, [0.625, 0.375]),
    ],
)
def test_one_period(covariance, settings, expected):
    assert_holds(solve(covariance, **settings), expected)


def test_a_tie_is_broken_the_same_way_on_every_run():
    first, second = (solve(0.04 * np.eye(8), min_position=0.15, max_position=0.35) for _ in range(2))
    assert first.cells["status"].tolist() == ["optimal"]
    np.testing.assert_allclose(first.weights["weight"], [1 / 6] * 6, atol=1e-9)
    pd.testing.assert_frame_equal(first.weights, second.weights)


def test_two_copies_of_one_asset():
    result = solve(np.full((2, 2), 0.04))
    assert result.cells["status"].tolist() == ["optimal"]
    assert result.periods["variance"].item() == pytest.approx(0.04, abs=1e-12)


@pytest.mark.parametrize(("cost", "expected"), [([0.001, 0.02], [1, 0]), (0.001, [0, 1])])
def test_a_switch_must_pay_for_both_of_its_trades(cost, expected):
    result = solve(D[:2, :2], [0.05, 0.06], risk_aversion=0, initial_weights=[1, 0], transaction_cost=cost)
    assert_holds(result, expected)


@pytest.mark.parametrize(("borrowing_rate", "expected"), [(0.06, 1), (0.02, 1.5)])
def test_borrowing_is_charged_at_its_own_rate(borrowing_rate, expected):
    limits = {"max_position": 2, "min_cash": -1, "max_cash": 1}
    result = solve(D[:1, :1], [0.05], lending_rate=0.02, borrowing_rate=borrowing_rate, **limits)
    assert_holds(result, [expected])


@pytest.mark.parametrize(
    ("policy", "held", "objective"), [("forward", [1, 0], 0), ("horizon", [0, 1], 0.002)]
)
def test_only_looking_ahead_finds_a_switch_that_pays_off_later(policy, held, objective):
    mandate = {"initial_weights": [1, 0], "transaction_cost": 0.005}
    result = solve(D[:2, :2], [[0, 0.004]] * 3, risk_aversion=0, policy=policy, **mandate)
    assert_holds(result, [held] * 3)
    assert result.cells["objective"].item() == pytest.approx(objective, abs=1e-12)


@pytest.mark.parametrize(
    ("settings", "expected", "traded"),
    [
        ({"initial_weights": [0.4, 0.3, 0.3], "cardinality": 1}, [1, 0, 0], 1.2),
        ({"initial_weights": [1, 0, 0], "cardinality": 2, "max_position": 0.5}, [0.5, 0.5, 0], 1),
    ],
)
def test_forced_trades_pay_their_cost(settings, expected, traded):
    result = solve(D, transaction_cost=0.01, **settings)
    assert_holds(result, expected)
    assert result.periods["cost"].item() == pytest.approx(0.01 * traded)


@pytest.mark.parametrize("policy", ["forward", "horizon"])
def test_an_optimum_of_zero_is_proven_when_every_mean_is_zero(policy):
    market = jp.Market(np.zeros((2, 3)), D)
    mandate = jp.Mandate(min_position=0.1, max_position=0.7, lending_rate=0.013, max_cash=0)
    result = jp.sweep(market, mandate, cardinality=[2, 3], risk_aversion=0, policy=policy, verify=2)
    assert result.cells["status"].tolist() == ["optimal"] * 2
    assert result.checks["outcome"].tolist() == ["agreed"] * 2
    np.testing.assert_allclose(result.cells["objective"], 0, atol=1e-15)


def test_an_infeasible_cell_says_why_and_the_others_still_run():
    cells = solve(D, cardinality=[2, 3], max_position=0.4).cells
    assert cells["status"].tolist() == ["infeasible", "optimal"]
    assert "two positions of 0.4 cannot reach 1" in cells["message"][0]


@pytest.mark.parametrize("policy", ["forward", "horizon"])
def test_infeasibility_that_only_a_search_can_show(policy):
    sizes = [0.6, 0.6, 0.3]
    cells = solve(D, np.zeros((2, 3)), policy=policy, min_position=sizes, max_position=sizes).cells
    assert cells["status"].tolist() == ["infeasible"]
    assert "min_position" in cells["message"][0]


def test_a_cell_does_not_depend_on_the_grid_around_it():
    random = np.random.default_rng(0)
    root, mean = random.normal(0.03, 0.06, (8, 12)), random.normal(0.03, 0.02, (2, 8))
    sizes, thetas = [1, 2, 3, 5], [0, 0.4, 0.9, 1]

    def cells(sizes, thetas):
        mandate = {"min_position": 0.1, "max_position": 0.6, "transaction_cost": 0.002}
        result = solve(root @ root.T, mean, sizes, thetas, **mandate)
        return result.cells.set_index(["cardinality", "risk_aversion"]).sort_index()[["status", "objective"]]

    whole = cells(sizes, thetas)
    alone = pd.concat([cells(size, theta) for size in sizes for theta in thetas])
    assert set(whole["status"]) == {"optimal", "infeasible"}
    for other in (alone, cells(sizes[::-1], thetas[::-1])):
        pd.testing.assert_frame_equal(other, whole, rtol=1e-6, atol=0)


def test_a_horizon_plan_of_nothing_but_cash_is_proven():
    random = np.random.default_rng(0)
    root = (random.normal(size=(24, 20)) + 0.3) * 0.2 / np.sqrt(20)
    mandate = {"min_position": 0.2, "max_position": 0.5, "transaction_cost": 0.0005, "max_cash": 1}
    result = solve(root @ root.T, random.normal(0.006, 0.0003, (4, 24)), 2, 0.8, "horizon", **mandate)
    assert result.cells["status"].tolist() == ["optimal"]
    assert result.weights.empty
