"""Dated rates, costs and limits are read as of each decision."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.study import build_study
from tests.estimation.tables import random_prices

RETURNS = jp.to_returns(random_prices(130, 2), "month")  # the prices end on Friday 29 June 2001
DAYS = pd.date_range("2001-01-01", "2001-12-31")
DAILY = pd.Series(DAYS.month / 100 + DAYS.day / 10_000, DAYS)  # 30 March has 0.0330


def rates(market, series):
    return build_study(market, jp.Mandate(lending_rate=series)).rules.lending_rate.round(4).tolist()


@pytest.mark.parametrize(
    "series",
    [
        DAILY,
        DAILY[::-1],
        DAILY[DAYS.day_of_week < 5],
        DAILY[:"2001-05-31"],
        DAILY.to_period("D"),
        DAILY.set_axis(DAYS + pd.Timedelta(hours=16)).tz_localize("Asia/Tokyo"),
        {str(day.date()): rate for day, rate in DAILY.items()},
    ],
)
def test_a_daily_series_is_read_on_the_day_of_each_decision(series):
    assert rates(jp.walk_forward(RETURNS, 3), series) == [0.0330, 0.0430, 0.0531]


def test_a_weekly_series_gives_its_latest_value():
    assert rates(jp.walk_forward(RETURNS, 3), DAILY[DAYS.day_of_week == 4]) == [0.0330, 0.0427, 0.0525]


def test_a_series_with_the_labels_of_the_periods_keeps_its_meaning():
    monthly = DAILY[DAYS.is_month_end]
    for series in (monthly, monthly["2001-04":"2001-06"]):
        assert rates(jp.walk_forward(RETURNS, 3), series) == [0.0430, 0.0531, 0.0630]
    assert rates(jp.estimate(RETURNS, 2), monthly["2001-07":"2001-08"]) == [0.0731, 0.0831]


def test_a_plan_takes_the_latest_value_for_every_period():
    assert rates(jp.estimate(RETURNS, 2), DAILY) == [0.0629] * 2
    assert rates(jp.estimate(RETURNS), DAILY[DAYS.is_month_end][:5]) == [0.0531]


@pytest.mark.parametrize("labels", [RETURNS.index[-3:], RETURNS.index[-3:].to_period("M")])
def test_a_market_made_by_hand_decides_at_the_end_of_the_period_before(labels):
    assert rates(jp.Market(RETURNS[-3:].set_axis(labels), np.eye(2)), DAILY) == [0.0331, 0.0430, 0.0531]


@pytest.mark.parametrize(
    ("series", "day"), [(DAILY["2001-04":], "2001-03-30"), (DAILY[:"2001-03"], "2001-05-31")]
)
def test_a_series_must_reach_every_decision(series, day):
    with pytest.raises(jp.InputError, match=f"lending_rate runs from .* there is one on {day}"):
        rates(jp.walk_forward(RETURNS, 3), series)


@pytest.mark.parametrize("seed", range(5))
def test_nothing_dated_after_a_decision_changes_it(seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(0.001, 0.01, (len(DAYS), 2)), DAYS, RETURNS.columns)
    period = random.integers(3)
    changed = table.copy()
    changed[jp.walk_forward(RETURNS, 3).provenance.starts[period] < DAYS] *= 2

    def inputs(table):
        market = jp.walk_forward(RETURNS, 3, mean_error=table)
        mandate = jp.Mandate(transaction_cost=table, max_position=50 * table, min_cash=-table["S0"])
        rules = build_study(market, mandate).rules
        return market.mean_error.high, rules.transaction_cost, rules.max_position, rules.min_cash

    for one, two in zip(inputs(table), inputs(changed), strict=True):
        np.testing.assert_array_equal(one[: period + 1], two[: period + 1])
    assert period == 2 or (inputs(table)[1][-1] != inputs(changed)[1][-1]).all()
