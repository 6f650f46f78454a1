"""A year is the time that passed, and a week belongs to the month in which it closed."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.tables import benchmarks
from jaxport.estimation.returns import compound
from jaxport.model.grid.study import build_study
from jaxport.model.market.covariance import digest
from tests.estimation.tables import random_prices, random_returns

WEEKDAYS = pd.bdate_range("2015-01-01", "2018-12-31")
CALENDARS = {
    "many holidays": WEEKDAYS.delete(slice(7, -1, 11)),
    "no holidays": WEEKDAYS,
    "closed weeks": pd.date_range("2015-01-02", "2018-12-31", freq="W-FRI").delete(slice(7, -1, 20)),
    "fortnights": pd.date_range("2015-01-02", "2018-12-31", freq="2W-FRI"),
}


@pytest.mark.parametrize("dates", CALENDARS.values(), ids=CALENDARS)
def test_yearly_figures_and_rates_follow_the_time_that_passed(dates):
    years = (dates - dates[0]).days.to_numpy() / 365.25
    prices = pd.DataFrame({"A": 1.5**years, "B": 1.5**years}, dates)
    market = jp.walk_forward(jp.to_returns(prices), start="2018-01-01", window=10)
    table = benchmarks(build_study(market, jp.Mandate(lending_rate=0.04, rates_per="year")))
    yearly = table.groupby("benchmark")["realised_annual_return"].last()
    assert yearly.to_dict() == pytest.approx({"equal weight": 0.5, "cash": 0.04})


def test_a_usual_year_keeps_the_fingerprint_that_stored_runs_have():
    market = jp.walk_forward(random_returns(80, 2, "W-FRI"), periods=30)
    assert build_study(market, jp.Mandate()).fingerprints()["periods_per_year"] == digest(52.0)


def test_a_few_days_take_the_last_year_for_their_calendar():
    returns = random_returns(len(CALENDARS["many holidays"]), 2).set_axis(CALENDARS["many holidays"])
    assert jp.walk_forward(returns, periods=2).periods_per_year == pytest.approx(261 * 10 / 11, abs=1.5)
    assert jp.walk_forward(returns, periods=200, periods_per_year=250).periods_per_year == 250


@pytest.mark.parametrize(
    ("freq", "rows", "expected"),
    [
        ("BME", 14, 12),
        ("QE", 3, 4),
        ("6ME", 4, 2),
        ("W", 9, 52),
        ("B", 4, 252),
        ("D", 90, 365),
        ("B", 521, 260.9),
    ],
)
def test_a_backtest_of_ready_numbers_counts_its_dates(freq, rows, expected):
    realised = random_returns(rows, 2, freq)
    market = jp.Market(0 * realised, np.eye(2), realised=realised)
    assert market.periods_per_year == pytest.approx(expected, abs=0.05)
    assert market.with_assumed_year().periods_per_year is None


@pytest.mark.parametrize("source", ["daily", "Fridays", "Mondays", "compounded"])
def test_a_week_counts_in_the_month_of_its_last_price(source):
    prices = 0 * random_prices(170, 2) + 10
    prices.loc["2001-06-28":] *= 0.7  # that week is dated Sunday 1 July
    prices += random_prices(170, 2) * 1e-6
    if source == "compounded":
        weekly = compound(jp.to_returns(prices), "week")
    else:
        fridays = prices[prices.index.day_of_week == 4]
        rows = {"daily": prices, "Fridays": fridays, "Mondays": fridays.shift(-4, freq="D")}[source]
        weekly = jp.to_returns(rows, "week")
    market = jp.walk_forward(weekly, start="2001-06-01", window=10, rebalance="month")
    np.testing.assert_allclose(market.realised[:, 0], [-0.3, 0], atol=1e-4)
    assert market.provenance.starts[1] == "2001-06-29"
