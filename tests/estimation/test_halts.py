import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.study import build_study
from tests.estimation.tables import assert_close, random_prices


def halted_in_may():
    """A gains 0.2% a day, has no price from 15 May to 9 June, and reopens 60% lower."""
    days = pd.bdate_range("2023-01-02", "2023-06-30")
    prices = pd.DataFrame({"A": 1.002 ** np.arange(len(days)), "B": 1 + np.arange(len(days)) % 2 / 1e4}, days)
    prices.loc["2023-06-10":, "A"] = 0.4 * prices.loc["2023-05-12", "A"]
    prices.loc["2023-05-15":"2023-06-09", "A"] = np.nan
    return prices


@pytest.mark.parametrize("carried", [True, False])
def test_an_asset_that_reopens_is_halted_and_then_takes_the_whole_move(carried):
    prices = halted_in_may()
    returns = jp.to_returns(prices) if carried else prices.ffill().pct_change().where(prices.notna())
    market = jp.walk_forward(returns, 3, 40, rebalance="month")
    assert market.tradable is None
    assert market.halted.T.tolist() == [[False, False, True], [False] * 3]
    assert_close(market.realised[1:, 0], [1.002**10 - 1, -0.6])
    assert market.mean[2, 0] == pytest.approx(21 * 0.002)
    assert "frozen until prices resume: A after 2023-05-12 (period 3)" in "".join(market.notices)
    assert "delisting" not in "".join(market.notices)


def test_a_halt_that_monthly_rows_miss_is_named():
    returns = jp.to_returns(halted_in_may(), "month")
    market = jp.walk_forward(returns, 3)
    assert market.halted is None
    assert "stale price: A at 2023-05-31. To freeze it" in "".join(market.notices)
    for unaffected in (returns[["B"]], returns.iloc[:-1]):
        assert "stale" not in "".join(jp.walk_forward(unaffected, 2).notices)


@pytest.mark.parametrize("period", ["day", "week", "month"])
def test_intraday_prices_give_what_their_file_gives(tmp_path, period):
    days = random_prices(130, 3)
    prices = pd.concat([days.shift(freq=f"{hour}h") * (1 + hour / 100) for hour in (10, 13, 16)]).sort_index()
    prices.iloc[-6:, 0] = np.nan  # two days, which are not five rows of days
    prices.to_csv(tmp_path / "bars.csv")
    given, read = (jp.to_returns(table, period) for table in (prices, jp.read_prices(tmp_path / "bars.csv")))
    pd.testing.assert_frame_equal(given, read, check_index_type=False, check_names=False)
    assert jp.estimate(given).notices == jp.estimate(read).notices[1:]
    assert 'set period to "day"' in jp.to_returns(prices).attrs["notices"][0]


def test_a_halt_is_known_from_prices_past_the_end():
    market = jp.walk_forward(jp.to_returns(halted_in_may(), end="2023-06-02"), 2, 40, rebalance="week")
    assert market.halted[:, 0].all()
    assert not market.realised[:, 0].any()


def test_an_asset_that_never_reopens_is_delisted_but_a_plan_cannot_tell():
    prices = halted_in_may()
    prices.loc["2023-05-15":, "A"] = np.nan
    replay = jp.walk_forward(jp.to_returns(prices), 3, 40, rebalance="month")
    assert (replay.halted, replay.tradable[:, 0].tolist()) == (None, [True, True, False])
    plan = jp.estimate(jp.to_returns(prices), 2, rebalance="month")
    assert (plan.tradable, plan.halted.tolist()) == (None, [[True, False]] * 2)
    assert (
        "Halted or delisted, so none is bought and a holding is frozen: A after 2023-05-12." in plan.notices
    )


def test_a_weekend_halts_an_asset_in_daily_periods_only():
    prices = random_prices(91, 2, "D")  # to a Sunday
    prices.loc[prices.index.day_of_week >= 5, "S0"] = np.nan
    returns = jp.to_returns(prices)
    assert jp.estimate(returns, rebalance="week").halted is None
    weekly = jp.walk_forward(returns, 4, rebalance="week")
    assert weekly.halted is None
    assert "delisting" not in "".join(weekly.notices)
    # Decided from a Friday to the Saturday of the next week.
    assert jp.walk_forward(returns, 9).halted[:, 0].tolist() == [0, 1, 1, 0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("covariance", ["ledoit_wolf", "shrunk_correlation", "sample", "ewma", "factor"])
def test_a_halted_asset_has_estimates_and_leaves_the_others_alone(covariance):
    prices = random_prices(400, 6)
    prices["S0"] = prices["S1"] * np.random.default_rng(1).normal(1, 0.001, 400)
    whole = jp.estimate(jp.to_returns(prices), covariance=covariance)
    prices.iloc[-6:, 0] = np.nan
    returns = jp.to_returns(prices)
    market, others = (jp.estimate(table, covariance=covariance) for table in (returns, returns.iloc[:, 1:]))
    assert_close(market.covariance[0, 1:, 1:], others.covariance[0])
    assert market.mean[0, 0] == pytest.approx(returns["S0"].mean())
    assert market.covariance[0, 0, 0] == pytest.approx(returns["S0"].var(), rel=0.1)
    if covariance != "factor":  # where the twins would be a factor of their own
        assert market.covariance[0, 0, 1] == pytest.approx(whole.covariance[0, 0, 1], rel=0.25)
    assert np.linalg.eigvalsh(market.covariance[0]).min() > -1e-18


def test_a_halt_longer_than_the_window_leaves_finite_estimates():
    prices = random_prices(100, 3)
    prices.iloc[50:, 0] = np.nan
    market = jp.estimate(jp.to_returns(prices), window=20, mean_error="standard_error")
    assert market.halted.tolist() == [[True, False, False]]
    assert market.mean[0, 0] == 0 < market.covariance[0, 0, 0]


def test_a_forced_sale_wins_over_a_halt():
    def market(**flags):
        return jp.Market(np.zeros((2, 2)), np.eye(2), **flags)

    assert market(halted=[True, True], tradable=[[1, 0], [1, 1]]).halted.tolist() == [[1, 0], [1, 1]]
    assert market(halted=[True, False], tradable=[False, True]).halted is None
    with pytest.raises(jp.InputError, match="halted must be"):
        market(halted=["A"])


def test_a_plan_just_leaves_out_a_halted_asset_that_is_not_held():
    prices = random_prices(100, 3)
    prices.iloc[80:, 0] = np.nan
    market = jp.estimate(jp.to_returns(prices))
    unheld, held = (build_study(market, jp.Mandate(initial_weights={name: 0.5})) for name in ("S1", "S0"))
    assert (unheld.rules.frozen, unheld.rules.max_position[0, 0], unheld.mean[0, 0]) == (None, 0, 0)
    assert held.rules.frozen.tolist() == [[True, False, False]]
    assert unheld.notices == held.notices


def test_a_plan_sees_the_prices_of_an_unfinished_period():
    prices = random_prices(140, 3)  # to 13 July
    prices.loc["2001-05-20":"2001-07-05", "S0"] = prices.loc["2001-06-20":, "S1"] = np.nan
    market = jp.estimate(jp.to_returns(prices, "month"))
    assert (market.halted.tolist(), market.tradable) == ([[False, True, False]], None)
    assert "a holding is frozen: S1 after 2001-06-19." in "".join(market.notices)


def test_a_fund_that_is_priced_monthly_is_not_halted_in_between():
    prices = random_prices(140, 3)
    prices.loc[prices.index.to_period("M").duplicated(), "S0"] = np.nan
    returns = jp.to_returns(prices, "month")
    assert jp.estimate(returns).halted is None
    assert "stale" not in "".join(jp.walk_forward(returns, 2).notices)
