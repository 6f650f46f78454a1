"""The model's promises, from the call to `sweep` to its tables."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp


def random_market(seed, factors):
    random = np.random.default_rng(seed)
    root, specific = random.normal(0, 0.1, (5, 2)), random.uniform(0.005, 0.02, 5)
    covariance = (
        jp.FactorCovariance(root, np.eye(2), specific) if factors else root @ root.T + np.diag(specific)
    )
    return jp.Market(
        random.normal(0.03, 0.02, (3, 5)),
        covariance,
        mean_error=0.01,
        covariance_error=0.0005,
        covariance_scale=(0.8, 1.5),
        realised=random.normal(0, 0.2, (3, 5)),
    )


def test_labels_decide_the_answer_and_not_positions():
    covariance = pd.DataFrame(np.diag([0.01, 0.09]), ["B", "A"], ["B", "A"])
    market = jp.Market(pd.Series({"A": 0.10, "B": 0.02}), covariance)
    weights = jp.sweep(market, jp.Mandate(max_cash=0), cardinality=2, risk_aversion=0.5).weights
    assert weights.set_index("asset")["weight"].to_dict() == pytest.approx({"A": 0.5, "B": 0.5}, abs=1e-6)


def test_an_infinite_maximum_gives_the_unlimited_answer():
    market = jp.Market(np.zeros(3), np.diag([0.01, 0.04, 0.09]))
    result = jp.sweep(market, jp.Mandate(max_position=np.inf, max_cash=0), cardinality=3, risk_aversion=0.5)
    np.testing.assert_allclose(result.weights["weight"], np.array([36, 9, 4]) / 49, atol=1e-6)


@pytest.mark.parametrize(
    ("factors", "settings"), [(False, {"drift": True}), (True, {"policy": ["forward", "horizon"]})]
)
def test_scip_agrees_on_scenarios_draws_and_infeasible_cells(factors, settings):
    mandate = jp.Mandate(min_position=0.1, max_position=0.6, transaction_cost=0.01, max_cash=0.2)
    result = jp.sweep(
        random_market(4, factors),
        mandate,
        cardinality=[1, 3],
        risk_aversion=0.6,
        model="pessimistic",
        scenarios={"slump": ({0: -0.01}, 0.0005)},
        draws=2,
        verify=99,
        **settings,
    )
    assert set(result.cells["model"]) == {"pessimistic", "slump", "draw 1", "draw 2"}
    assert set(result.cells["status"]) == {"optimal", "infeasible"}
    assert result.checks["outcome"].tolist() == ["agreed"] * len(result.cells)


def test_with_drift_an_account_that_should_not_trade_does_not():
    market = jp.Market(np.zeros(2), np.eye(2), realised=[[0.2, -0.2], [0, 0]])
    mandate = jp.Mandate(max_cash=0, transaction_cost=0.001, initial_weights=[0.5, 0.5])
    for drift, held, wealth in ((False, [0.5, 0.5], 0.9998), (True, [0.6, 0.4], 1)):
        result = jp.sweep(market, mandate, cardinality=2, risk_aversion=0, drift=drift)
        np.testing.assert_allclose(result.weights.query("period == 2")["weight"], held, atol=1e-9)
        assert result.cells.loc[0, "realised_wealth"] == pytest.approx(wealth, abs=1e-11)


def test_drift_carries_on_after_an_account_is_wiped_out():
    market = jp.Market([0.1], [[0.01]], realised=[[-0.7], [0.5]])
    mandate = jp.Mandate(max_position=2, min_cash=-1, transaction_cost=0.001)
    result = jp.sweep(market, mandate, cardinality=1, risk_aversion=0, drift=True, verify=1)
    assert result.periods["realised_wealth"].tolist() == [0, 0]
    assert (result.cells.loc[0, "status"], result.checks.loc[0, "outcome"]) == ("optimal", "agreed")
