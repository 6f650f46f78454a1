"""Halts, frozen holdings and varied limits, from the inputs through the real solver to the tables."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.estimation.test_halts import halted_in_may


@pytest.mark.parametrize("drift", [False, True])
def test_a_halted_stock_is_kept_and_its_fall_is_booked(drift):
    market = jp.walk_forward(jp.to_returns(halted_in_may()), 3, 40, rebalance="month")
    result = jp.sweep(market, jp.Mandate(), cardinality=1, risk_aversion=0, drift=drift, verify=1)
    assert result.weights[["period", "asset"]].to_numpy().tolist() == [[1, "A"], [2, "A"], [3, "A"]]
    assert result.cells.loc[0, "realised_max_drawdown"] == pytest.approx(0.6)
    assert result.cells.loc[0, "realised_wealth"] == pytest.approx(1.002**30 * 0.4)
    assert result.checks["outcome"].tolist() == ["agreed"]


def test_equal_weight_cannot_rebalance_a_halted_stock():
    returns = pd.DataFrame([[1.0, 0, 0], [-0.5, 0.2, 0]], columns=list("ABC"))
    halted = [[False] * 3, [True, False, False]]
    market = jp.Market(0 * returns, np.eye(3), realised=returns, halted=halted)
    replays = jp.sweep(market, jp.Mandate(), cardinality=1, risk_aversion=0).benchmarks
    # A has grown to half of the account, and B and C share the rest.
    earned = replays.query("benchmark == 'equal weight'")["realised_return"]
    assert earned.tolist() == pytest.approx([1 / 3, -0.5 / 2 + 0.2 / 4])
