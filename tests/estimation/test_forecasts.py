"""The user's own means: which row decides which period, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import resampled_model
from tests.estimation.tables import assert_close, random_prices, random_returns

RETURNS = random_returns(72, 4)
SIGNAL = random_returns(72, 4, seed=1) / 5


def said(market, words):
    return any(words in notice for notice in market.notices)


def test_a_row_decides_the_period_after_its_date_and_a_plan_takes_the_last():
    market = jp.walk_forward(RETURNS, start="2006-04-01", mean=SIGNAL.iloc[::-1, ::-1])
    assert_close(market.mean, SIGNAL.loc["2006-03-31":"2006-11-30"])
    assert_close(market.covariance, jp.walk_forward(RETURNS, start="2006-04-01").covariance)
    assert not market.notices
    assert_close(jp.estimate(RETURNS, periods=2, mean=SIGNAL).mean, SIGNAL.iloc[[-1, -1]])


@pytest.mark.parametrize(("period", "rebalance"), [("month", None), (None, "month")])
def test_a_month_end_stands_for_its_last_close_unless_that_has_a_row(period, rebalance):
    returns = jp.to_returns(random_prices(90, 2), period)  # 31 March 2001 is a Saturday
    rows = pd.DataFrame(
        {"S0": [1, 2, 3, 4], "S1": 0}, ["2001-03-15", "2001-03-30", "2001-03-31", "2001-04-01"]
    )

    def april(table):
        return jp.walk_forward(returns, periods=1, rebalance=rebalance, mean=table / 1000).mean[0, 0] * 1000

    assert [april(rows.iloc[kept]) for kept in ([0, 2, 3], [0, 1, 2, 3], [0, 3])] == [3, 2, 1]


def test_a_month_end_is_not_known_on_the_friday_before():
    returns = random_returns(24, 2, "W-FRI")  # May's last Friday is the 25th
    rows = pd.DataFrame({"S0": [0.01, 0.02], "S1": 0}, ["2001-04-30", "2001-05-31"])
    longer = pd.concat([returns, random_returns(27, 2, "W-FRI")[24:]])
    assert jp.walk_forward(longer, start="2001-06-01", rebalance="month", mean=rows).mean[0, 0] == 0.01


@pytest.mark.parametrize("seed", range(8))
def test_nothing_after_a_decision_changes_it(seed):
    random = np.random.default_rng(seed)
    prices = random_prices(330, 5, seed=seed)
    prices.iloc[: random.integers(200), 0] = np.nan
    forecasts = (random_returns(470, 5, "D", seed + 50) / 10).mask(random.random((470, 5)) < 0.1)
    forecasts = forecasts[(random.random(470) < 0.5) & ~forecasts.index.is_month_end]
    period, rebalance = [("month", None), (None, "month"), ("week", "month"), (None, "week")][seed % 4]

    def decided(prices, forecasts):
        mean = "shrunk" if seed > 5 else forecasts
        market = jp.walk_forward(jp.to_returns(prices, period), 6, rebalance=rebalance, mean=mean)
        drawn = build_study(market, jp.Mandate()).moments(resampled_model(0, 1))
        variances = [risk.diagonal() for risk in drawn.risks]
        return market, np.hstack([market.mean, market.covariance.reshape(6, -1), drawn.mean, variances])

    market, before = decided(prices, forecasts)
    decision = random.integers(4)
    day = pd.Timestamp(market.provenance.starts[decision])
    for table in (prices, forecasts):
        table[table.index > day] *= random.uniform(0.9, 1.1, table[table.index > day].shape)
    after = decided(prices, forecasts)[1]
    assert np.array_equal(before[: decision + 1], after[: decision + 1])
    assert not np.allclose(before[-1], after[-1])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_missing_forecast_gets_the_average_of_its_row(kind):
    market = jp.walk_forward(RETURNS, 3, mean=kind({"S2": 0.03, "S0": 0.01, "S1": np.nan, "X": 0.09}))
    assert_close(market.mean, [[0.01, 0.02, 0.03, 0.02]] * 3)
    assert said(market, "average of its row: S1, S3")
    assert said(market, "no prices, and are left out: X")


def test_forecasts_that_stop_get_a_notice():
    market = jp.walk_forward(RETURNS, 12, mean=SIGNAL.mask(SIGNAL.index.to_series() > "2006-03-31", axis=0))
    assert_close(market.mean[-1], SIGNAL.loc["2006-03-31"])
    assert said(market, "on 2006-06-30 uses the forecasts of 2006-03-31")


def test_undated_returns_take_forecasts_by_their_row():
    returns, signal = RETURNS.reset_index(drop=True), SIGNAL.reset_index(drop=True)
    assert_close(jp.walk_forward(returns, 2, mean=signal).mean, signal.iloc[-3:-1])


def test_shrunk_means_are_nearer_the_truth_and_keep_their_average():
    random = np.random.default_rng(0)
    truth = random.normal(0.01, 0.005, 200)
    returns = random_returns(60, 200) + truth
    sample, shrunk = (jp.estimate(returns, mean=name).mean[0] for name in ("sample", "shrunk"))
    assert shrunk.mean() == pytest.approx(sample.mean())
    kept = 1 - (200 - 3) * (0.03**2 / 60) / np.square(sample - sample.mean()).sum()
    assert shrunk.std() / sample.std() == pytest.approx(kept, abs=0.02)
    assert np.std(shrunk - truth) < 0.9 * np.std(sample - truth)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (SIGNAL.add_prefix("X"), "no ticker in common"),
        (SIGNAL * 100, "scores or percentages"),
        (SIGNAL.rank(axis=1, pct=True), "scores or percentages"),
        ((SIGNAL > 0) * 1, "scores or percentages"),
        ({"S0": 1.5, "S1": 0.8}, "such as 1.5 for S0 look like"),
        (SIGNAL.loc["2006":], "begin on 2006-01-31, after the first decision on 2005-12-31"),
        (SIGNAL.reset_index(drop=True), "indexed by date"),
        (SIGNAL * np.nan, "are missing"),
        ({"S0": np.inf}, "finite"),
        ({"S0": [0.1, 0.2]}, "several values"),
        ([0.01] * 4, "mapping by ticker, not a list"),
        ("shrink", "Did you mean 'shrunk'"),
    ],
)
def test_bad_forecasts_are_refused(mean, words):
    with pytest.raises(jp.InputError, match=words):
        jp.walk_forward(RETURNS, 12, mean=mean)


def test_means_that_know_their_own_period_get_a_notice():
    returns = random_returns(100, 30)
    momentum, words = returns.rolling(12).mean(), "dated too early"
    assert not said(jp.walk_forward(returns, 60, mean=momentum), words)
    assert said(jp.walk_forward(returns, 60, mean=momentum.shift(-1)), words)
    assert said(jp.Market(momentum[-60:], np.eye(30), realised=returns[-60:]), words)
