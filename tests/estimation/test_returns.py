import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.estimation.returns import compound


def rising(dates):
    return pd.DataFrame({"A": 100.0 + np.arange(len(dates))}, pd.DatetimeIndex(dates))


@pytest.mark.parametrize(
    ("period", "code"), [("week", "W"), ("month", "ME"), ("quarter", "QE"), ("year", "YE")]
)
def test_returns_run_between_last_prices(period, code):
    prices = rising(pd.bdate_range("2018-01-01", "2021-12-31"))
    expected = prices.resample(code).last().pct_change().iloc[1:]
    pd.testing.assert_frame_equal(jp.to_returns(prices[::-1], period), expected, check_freq=False)


def test_suspensions_listings_and_delistings():
    gap = np.nan
    prices = pd.DataFrame(
        {"idle": [10, gap, 0, 12, 12], "late": [gap, gap, 10, 11, 11], "gone": [10, 5, gap, gap, gap]},
        pd.date_range("2020-01-31", periods=5, freq="ME"),
    )
    returns = jp.to_returns(prices)
    np.testing.assert_allclose(returns.T, [[0, 0, 0.2, 0], [gap, gap, 0.1, 0], [-0.5, gap, gap, gap]])
    assert "idle 2020-01-31 to 2020-04-30" in returns.attrs["notices"][0]


@pytest.mark.parametrize(
    ("dates", "period", "last"),
    [
        (pd.bdate_range("2024-01-01", "2024-04-17"), "month", "2024-03-31"),
        (pd.bdate_range("2024-01-01", "2024-03-28"), "month", "2024-03-31"),  # Good Friday follows
        (pd.bdate_range("2024-01-01", "2024-03-27"), "week", "2024-03-24"),
        (pd.date_range("2024-01-01", "2024-03-29"), "month", "2024-02-29"),  # it trades at weekends
        (pd.date_range("2023-01-01", "2023-12-01", freq="MS"), "quarter", "2023-12-31"),
        (pd.date_range("2023-01-01", "2023-11-30", freq="ME"), "quarter", "2023-09-30"),
        (pd.date_range("2024-01-01", "2024-03-25", freq="W-MON"), "month", "2024-03-31"),
        (pd.date_range("2024-01-01", "2024-03-18", freq="W-MON"), "month", "2024-02-29"),
        (["2024-01-31", "2024-02-29", "2024-03-28", "2024-04-30", "2024-05-10"], "month", "2024-04-30"),
    ],
)
def test_an_unfinished_last_period_is_left_out(dates, period, last):
    prices = rising(dates)
    returns = jp.to_returns(prices, period)
    assert returns.index[-1] == pd.Timestamp(last)
    assert ("unfinished" in "".join(returns.attrs["notices"])) == (prices.index[-1] > returns.index[-1])


def test_start_and_end_carry_a_suspension_across_them():
    prices = rising(pd.bdate_range("2020-01-01", "2020-12-31")).assign(B=1.0)
    prices.loc["2020-02-10":"2020-04-10", "A"] = prices.loc["2020-05-20":"2020-08-10", "A"] = np.nan
    returns = jp.to_returns(prices, "month", start="2020-03-31", end="2020-06")
    assert list(returns.index.month) == [4, 5, 6]
    assert (1 + returns["A"]).prod() == pytest.approx(prices["A"]["2020-05-19"] / prices["A"]["2020-02-07"])


def test_compounded_returns_match_those_from_prices():
    prices = rising(pd.bdate_range("2020-01-15", "2020-12-10"))
    prices["late"] = prices["A"]["2020-03-10":]
    expected = jp.to_returns(prices, "month")
    pd.testing.assert_frame_equal(compound(jp.to_returns(prices), "month"), expected, check_freq=False)


MONTHLY = rising(pd.date_range("2020-01-31", periods=6, freq="ME"))


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (pd.DataFrame({"A": [0.01, -0.02, 0.03]}), {}, "Are these returns"),
        (MONTHLY, {"period": "monthly"}, "Did you mean 'month'"),
        (MONTHLY, {"period": "week"}, "shorter than the rows"),
        (MONTHLY, {"period": "year"}, "more history"),
        (MONTHLY, {"start": "2021-01-01"}, "the data runs from 2020-01-31"),
        (MONTHLY, {"end": "01/02/2020"}, "end must be a date"),
        (MONTHLY.reset_index(drop=True), {"period": "month"}, "indexed by date"),
        (MONTHLY.reset_index(), {}, "'index' of the prices is not numeric"),
        (pd.concat([MONTHLY, MONTHLY]), {}, "more than one row for 2020-01-31"),
        (pd.concat([MONTHLY, MONTHLY], axis=1), {}, "repeat the asset A"),
        ("prices.csv", {}, "read_prices"),
    ],
)
def test_refusals(prices, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.to_returns(prices, **options)


def test_prices_that_come_less_often_than_the_rows_are_named():
    prices = rising(pd.bdate_range("2020-01-01", periods=40))
    prices["weekly"] = prices["A"][::5]
    assert jp.to_returns(prices).attrs["notices"][0].endswith("helps): weekly.")
    assert not jp.to_returns(prices, "week").attrs["notices"][1:]


@pytest.mark.parametrize("spell", [lambda dates: dates.strftime("%Y%m%d").astype(int), pd.CategoricalIndex])
def test_dates_of_other_types_are_put_oldest_first(spell):
    prices = rising(pd.bdate_range("2021-03-01", periods=5))
    found = jp.to_returns(prices.set_axis(spell(prices.index))[::-1])
    assert list(found.index) == list(prices.index[1:])
    np.testing.assert_array_equal(found, jp.to_returns(prices))


def test_prices_may_be_a_jax_array():
    assert jp.to_returns(jnp.array([[1.0, 4.0], [2.0, 3.0]])).to_numpy().tolist() == [[1, -0.25]]


def test_a_delisting_is_dated_by_its_last_price_not_by_its_period():
    prices = rising(pd.bdate_range("2020-01-01", "2020-12-31"))
    prices["gone"] = prices["A"][:"2020-04-14"]
    assert "gone on 2020-04-14" in jp.to_returns(prices, "quarter").attrs["notices"][-1]


def test_a_change_of_units_is_named():
    prices = rising(pd.bdate_range("2021-03-01", periods=5))
    assert not jp.to_returns(prices).attrs["notices"]
    prices.iloc[3:] /= 100
    assert "for A at 2021-03-04" in jp.to_returns(prices).attrs["notices"][0]
