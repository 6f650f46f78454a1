import json
from dataclasses import asdict
from datetime import date

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.sources import market_from_config
from jaxport.model.grid.study import build_study
from jaxport.model.provenance import Provenance
from tests.estimation.tables import random_prices

PRICES = random_prices(140, 3)  # from 1 January to 13 July 2001


def test_a_plan_knows_its_files_dates_and_last_prices(tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv")
    returns = jp.to_returns(jp.read_prices(tmp_path / "prices.csv"), "month")
    found = jp.estimate(returns[["S2", "S0"]], 2, np.int64(3)).provenance
    assert found == Provenance(
        method="plan",
        estimator="ledoit_wolf",
        window=3,
        row="month",
        period="month",
        files=[str(tmp_path / "prices.csv")],
        first_date="2001-03-30",
        last_date="2001-07-13",
        starts=["2001-07-13", None],
        ends=[None, None],
        last_prices=pytest.approx(PRICES[["S2", "S0"]].iloc[-1].to_dict()),
        prices_date="2001-07-13",
    )
    assert Provenance(**json.loads(json.dumps(asdict(found)))) == found


@pytest.mark.parametrize(("period", "rebalance"), [("month", None), (None, "month")])
def test_a_period_starts_on_the_last_day_with_prices(period, rebalance):
    found = jp.walk_forward(jp.to_returns(PRICES, period), 3, rebalance=rebalance).provenance
    assert found.starts == ["2001-03-30", "2001-04-30", "2001-05-31"]
    assert found.ends == ["2001-04-30", "2001-05-31", "2001-06-29"]
    assert (found.first_date, found.last_date) == ("2001-01-31" if period else "2001-01-01", "2001-06-29")


def test_returns_that_were_cut_short_do_not_claim_later_prices():
    found = jp.estimate(jp.to_returns(PRICES)[:"2001-05"]).provenance
    assert (found.starts, found.last_prices, found.prices_date) == (["2001-05-31"], {}, None)


def test_rows_without_dates_have_none():
    found = jp.walk_forward(jp.to_returns(PRICES.to_numpy()), 2).provenance
    assert (found.first_date, found.last_date, found.starts, found.ends) == (
        None,
        None,
        [None] * 2,
        [None] * 2,
    )
    assert jp.Market([0.1], [[0.1]]).provenance is None


def test_provenance_enters_no_fingerprint():
    returns = jp.to_returns(PRICES, "month")
    bare = returns.copy()
    bare.attrs = {}
    one, two = (jp.walk_forward(table, 2) for table in (returns, bare))
    assert one.provenance != two.provenance
    assert build_study(one, jp.Mandate()).fingerprints() == build_study(two, jp.Mandate()).fingerprints()


@pytest.mark.parametrize("start", ["2001-04", "2001-04-15", date(2001, 4, 1), pd.Timestamp("2001-04-30")])
def test_a_walk_forward_can_be_set_by_its_first_date(start, tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv")
    settings = {"method": "walk_forward", "start": start, "rebalance": "month"}
    market = market_from_config({"prices": "prices.csv"}, settings, tmp_path)
    assert market.axes.period_names == ("2001-04-30", "2001-05-31", "2001-06-30")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give one of the two"),
        ({"periods": 2, "start": "2001-04"}, "Give one of the two"),
        ({"start": "2002"}, "the data runs from"),
        ({"start": "2000"}, "before start = 2000 there are 0"),
        ({"start": "April"}, "start must be a date"),
        ({"periods": 10**9}, "past the limit of 50,000"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.walk_forward(jp.to_returns(PRICES), **options)


def test_a_plan_has_no_first_date_and_a_limited_length():
    with pytest.raises(jp.InputError, match="a plan has none"):
        jp.estimate(jp.to_returns(PRICES), start="2001-04")
    with pytest.raises(jp.InputError, match="past the limit of 50,000"):
        jp.estimate(jp.to_returns(PRICES), 1_000_000)
    with pytest.raises(jp.InputError, match="past the limit of 50,000"):
        jp.Market(np.zeros((1_000_000, 2)), np.eye(2))


def test_notices_leave_out_what_lies_outside_every_window():
    prices = random_prices(400, 3)
    prices.iloc[20:60, 0] = prices.iloc[320:350, 1] = np.nan
    prices.iloc[:30, 2] *= 100
    returns = jp.to_returns(prices)
    assert all(word in "".join(jp.estimate(returns).notices) for word in ("S0 2001", "S1 2002", "split"))
    recent = "".join(jp.walk_forward(returns, 5, 100).notices)
    assert "S1 2002" in recent
    assert not any(word in recent for word in ("S0", "S2"))
    assert not jp.estimate(returns[["S0", "S2"]], window=100).notices
