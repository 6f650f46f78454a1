"""The estimate's settings as axes: each market is the one that a separate call gives."""

import math
from itertools import product

import numpy as np
import pytest

import jaxport as jp
from jaxport.model.grid.study import build_study
from jaxport.model.market.reestimation import varied_markets
from tests.estimation.tables import random_returns

RETURNS = random_returns(200, 6, "W-FRI")
RETURNS.iloc[:165, 0] = np.nan
SIGNAL = RETURNS.rolling(8).mean()


@pytest.mark.parametrize("build", [jp.estimate, jp.walk_forward])
def test_each_market_is_that_of_a_separate_call(build):
    shared = {"periods": 4, "rebalance": "month", "mean_error": "standard_error"}
    windows, means = {20: 20, 100: 100, math.inf: None}, {"signal": SIGNAL, "past": "shrunk"}
    vary = {"window": [20, 100.0, 20, "all"], "max_turnover": [1], "covariance": ["ewma", "factor"]}
    vary |= {"factors": np.array([1, 2]), "mean": means}
    varied = varied_markets(build(RETURNS, window=52, covariance="ewma", halflife=9, **shared), vary)
    labels = {"window": [*windows], "covariance": ["ewma", "factor"], "factors": [1, 2], "mean": [*means]}
    assert varied.axes == labels
    for (window, name, factors, mean), market in zip(product(*labels.values()), varied.markets, strict=True):
        own = {"halflife": 9} if name == "ewma" else {"factors": factors}
        apart = build(RETURNS, window=windows[window], covariance=name, mean=means[mean], **own, **shared)
        found, expected = (build_study(each, jp.Mandate()).fingerprints() for each in (market, apart))
        assert found == expected
        assert market.notices == apart.notices
    assert len(set(varied.markets)) == 3 * 3 * 2  # ewma ignores the factors
    assert len({market.risks[0] for market in varied.markets}) == 3 * 3  # and no covariance knows the mean


def test_an_axis_that_nothing_uses_gets_a_notice():
    market = jp.estimate(RETURNS)
    varied = varied_markets(market, {"halflife": [5, 10]})
    assert varied.markets == [market, market]
    assert "changes nothing" in varied.notices[0]


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"window": [52, 195]}, "window = 195 needs that many rows of returns, but before the first .* 190"),
        ({"window": [1]}, "at least 2"),
        ({"window": []}, "empty"),
        ({"window": range(2, 10**12)}, "limit of 1,000"),
        ({"window": range(2, 50), "halflife": range(1, 50)}, "limit of 1,000"),
        ({"covariance": ["ledoit"]}, "Did you mean 'ledoit_wolf'"),
        ({"halflife": [0]}, "above 0.1"),
        ({"halflife": [None]}, "numbers of rows"),
        ({"factors": [1.5]}, "whole number"),
        ({"mean": [SIGNAL, "shrunk"]}, "through a mapping"),
        ({"mean": SIGNAL}, "through a mapping"),
        ({"mean": {"S1": 0.01}}, "through a mapping"),
        ({"mean": ["shrunken"]}, "Did you mean 'shrunk'"),
        ({"mean": {"mine": SIGNAL.add_prefix("X")}}, "'mine': The forecasts have no ticker in common"),
    ],
)
def test_a_bad_axis_is_refused(vary, words):
    with pytest.raises(jp.InputError, match=words):
        varied_markets(jp.walk_forward(RETURNS, periods=10, window=52), vary)


def test_a_market_of_ready_numbers_cannot_be_estimated_again():
    with pytest.raises(jp.InputError, match="estimate or walk_forward"):
        varied_markets(jp.Market([0, 0], np.eye(2)), {"window": [10]})
