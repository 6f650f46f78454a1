"""What must not change an estimate: the order and type of the dates, blank rows, and other markets."""

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

import jaxport as jp
from jaxport.estimation.calendar import rows_per_year
from tests.estimation.tables import assert_close, random_prices, random_returns

SPELLINGS = {
    "arrow": lambda dates: pd.Index(dates, dtype="timestamp[us][pyarrow]"),
    "arrow days": lambda dates: pd.Index(dates.date, dtype="date32[pyarrow]"),
    "arrow zoned": lambda dates: pd.Index(
        dates.tz_localize("Asia/Tokyo"), dtype="timestamp[us, tz=Asia/Tokyo][pyarrow]"
    ),
    "arrow text": lambda dates: pd.Index(dates.strftime("%Y-%m-%d"), dtype="string[pyarrow]"),
    "zoned": lambda dates: dates.tz_localize("America/New_York"),
    "utc": lambda dates: dates.tz_localize("UTC"),
    "seconds": lambda dates: dates.as_unit("s"),
    "days": lambda dates: pd.Index(dates.date),
    "objects": lambda dates: dates.astype(object),
    "numpy objects": lambda dates: pd.Index(list(dates.to_numpy()), dtype=object),
    "mixed": lambda dates: pd.Index([[day, day.date(), str(day)][i % 3] for i, day in enumerate(dates)]),
    "periods": lambda dates: dates.to_period("D"),
    "words": lambda dates: dates.strftime("%d %b %Y"),
    "integers": lambda dates: dates.strftime("%Y%m%d").astype("Int64"),
    "categories": pd.CategoricalIndex,
}
DAYS = pd.date_range("2021-01-01", "2023-12-31")
WEEKS = {
    "five": range(5),
    "sunday": (6, 0, 1, 2, 3),
    "saturday": (5, 6, 0, 1, 2),
    "six": range(6),
    "seven": range(7),
}


def replay(table, kind, rebalance):
    return jp.walk_forward(jp.to_returns(table) if kind == "prices" else table, 3, 20, rebalance=rebalance)


def assert_same(one, two):
    for name in ("mean", "covariance", "realised"):
        assert_close(getattr(one, name), getattr(two, name))
    assert (one.periods_per_year, one.axes.period_names) == (two.periods_per_year, two.axes.period_names)


def seeded_table(seed):
    random = np.random.default_rng(seed)
    kind, freq = ("prices", "returns")[seed % 2], random.choice(["B", "D", "W-FRI", "MS", "BME"])
    table = (random_prices if kind == "prices" else random_returns)(150, 3, freq, seed)
    table.iloc[: random.integers(100), 1] = np.nan
    return table, kind, random.choice([None, "month"])


@pytest.mark.parametrize(("seed", "spelling"), list(enumerate(SPELLINGS)))
def test_the_order_and_type_of_the_dates_change_nothing(seed, spelling):
    table, *how = seeded_table(seed)
    respelt = table.set_axis(SPELLINGS[spelling](table.index))
    for other in (respelt[::-1], respelt.sample(frac=1, random_state=seed)):
        assert_same(replay(other, *how), replay(table, *how))


@pytest.mark.parametrize("seed", range(20))
def test_blank_rows_change_nothing(seed):
    table, *how = seeded_table(seed)
    random = np.random.default_rng(seed)
    days = pd.date_range(table.index[0] - pd.Timedelta(days=40), table.index[-1] + pd.Timedelta(days=40))
    blank = pd.DataFrame(np.nan, days[random.random(len(days)) < random.random()], table.columns)
    undated = pd.DataFrame(np.nan, pd.DatetimeIndex([pd.NaT]), table.columns)
    assert_same(replay(pd.concat([table, blank, undated]), *how), replay(table, *how))


def test_years_as_numbers_are_put_oldest_first():
    assert_close(jp.to_returns(pd.DataFrame({"A": [121, 110, 100]}, [2022, 2021, 2020]))["A"], [0.1, 0.1])


@pytest.mark.parametrize("missing", [pd.NA, None])
@pytest.mark.parametrize("dtype", [object, "Float64", "double[pyarrow]"])
def test_any_marker_of_a_missing_value(missing, dtype):
    prices = pd.DataFrame({"A": [10.0, 11, 11], "B": pd.Series([missing, 20.0, 22.0], dtype=dtype)})
    np.testing.assert_allclose(jp.to_returns(prices), [[0.1, np.nan], [0, 0.1]])


def market_of(week, name, seed):
    days = DAYS[DAYS.day_of_week.isin(WEEKS[week])]
    return random_returns(len(days), 2, "D", seed).set_axis(days).add_prefix(name) / 3 - 0.001


@pytest.mark.parametrize(("week", "rows"), list(zip(WEEKS, [252, 252, 252, 302.4, 365], strict=True)))
def test_rows_in_a_year(week, rows):
    days = market_of(week, "", 0).index
    holidays = np.random.default_rng(0).random(len(days)) < 0.05
    assert rows_per_year(days) == rows_per_year(days[~holidays]) == rows


@pytest.mark.parametrize("other", WEEKS)
@pytest.mark.parametrize("own", WEEKS)
def test_another_market_leaves_means_and_covariances_as_they_were(own, other):
    alone = market_of(own, "own", 1)
    joined = pd.concat([alone, market_of(other, "other", 2)], axis=1, sort=True)
    expected = jp.estimate(alone, covariance="sample", rebalance="month")
    assert_close(expected.mean[0], alone.mean() * rows_per_year(alone.index) / 12)
    for rebalance in ("month", None):
        # From returns the figures are exact. Carried prices count the rows that there are, holidays or not.
        for returns, tolerance in ((joined, 1e-9), (jp.to_returns((1 + joined).cumprod()), 0.05)):
            dates = slice("2021-01-08", "2023-12-27")  # a Wednesday, when every market is open
            found = jp.estimate(returns[dates], covariance="sample", rebalance=rebalance)
            expected = jp.estimate(alone[dates], covariance="sample", rebalance="month")
            months = found.periods_per_year / 12
            np.testing.assert_allclose(months * found.mean[0, :2], expected.mean[0], rtol=tolerance)
            np.testing.assert_allclose(
                months * found.covariance[0, :2, :2], expected.covariance[0], rtol=tolerance
            )


def test_weekly_returns_beside_daily_ones():
    returns = market_of("five", "", 0)
    returns.loc[returns.index.day_of_week != 4, "S0"] = np.nan
    market = jp.estimate(returns, covariance="sample", rebalance="quarter", min_history=50)
    assert_close(market.mean[0], returns.mean() * [13, 63])
    assert_close(market.covariance[0].diagonal(), returns.var() * [13, 63])


def test_a_market_that_joins_later_changes_no_earlier_decision():
    alone = market_of("five", "own", 1)
    joined = pd.concat([alone, market_of("seven", "other", 2)["2023-03":]], axis=1, sort=True)
    one, two = (jp.walk_forward(table, 14, 250, "sample", rebalance="month") for table in (alone, joined))
    assert_close(two.mean[:5, :2], one.mean[:5])
    assert_close(two.covariance[:5, :2, :2], one.covariance[:5])


@pytest.mark.parametrize("east", ["Asia/Tokyo", "Europe/London", "Australia/Sydney", "America/Sao_Paulo"])
@pytest.mark.parametrize("period", [None, "month"])
def test_joined_time_zones_are_read_as_from_a_file(east, period, tmp_path):
    prices = random_prices(200, 2)
    zones = {"S0": "America/New_York", "S1": east}
    joined = pd.concat([prices[name].tz_localize(zone) for name, zone in zones.items()], axis=1, sort=True)
    joined.to_csv(tmp_path / "prices.csv")
    expected = jp.to_returns(prices, period)
    for table in (joined, jp.read_prices(tmp_path / "prices.csv")):
        found = jp.to_returns(table, period)
        assert list(found.index) == list(expected.index)
        assert_close(found, expected)


def test_hourly_rows_stay_as_they_are():
    assert len(jp.to_returns(random_prices(100, 2, "h"))) == 99


@pytest.mark.parametrize(
    ("freq", "period", "rebalance", "periods"),
    [
        ("B", None, "month", 8),
        ("B", "month", None, 8),
        ("B", None, "week", 35),
        ("ME", None, None, 8),
        ("W", None, None, 35),
    ],
)
def test_periods_without_rows_still_pass(freq, period, rebalance, periods):
    days = pd.date_range(DAYS[0], DAYS[-1], freq=freq)
    prices = pd.DataFrame({"A": 1.1 ** ((days - days[0]).days / 365)}, days)
    returns = jp.to_returns(prices[(days < "2023-07-01") | (days >= "2023-09-01")], period)
    market = jp.walk_forward(returns, periods, rebalance=rebalance)
    yearly = (1 + market.realised).prod() ** (market.periods_per_year / periods) - 1
    assert yearly == pytest.approx(0.1, abs=0.002)
    assert "2023-06" in "".join(market.notices)
    assert (
        market.provenance.starts[1:]
        == market.provenance.ends[:-1]
        == sorted(set(market.provenance.ends))[:-1]
    )


def test_a_blank_month_on_the_grid_is_a_month():
    prices = pd.DataFrame(
        {"A": [10, np.nan, np.nan, 12, 12]}, pd.date_range("2020-01-01", periods=5, freq="BME")
    )
    returns = jp.to_returns(prices)
    assert list(returns.index) == list(prices.index[1:])
    assert_close(returns["A"], [0, 0, 0.2, 0])


def test_shrunk_correlations_keep_each_variance():
    returns = random_returns(36, 4) * [0.005, 1, 1, 0]
    assert "more than doubles the volatility of S0, S3" in jp.estimate(returns).notices[0]
    market = jp.estimate(returns, covariance="shrunk_correlation")
    moving = returns.iloc[:, :3]
    correlation = LedoitWolf().fit(moving / moving.std(ddof=0)).covariance_
    assert_close(market.covariance[0, :3, :3], correlation * np.outer(moving.std(), moving.std()))
    assert not market.covariance[0, 3].any()
    assert not market.notices


@pytest.mark.parametrize(
    ("own", "other"), [("W-FRI", "W-SUN"), ("W-THU", "W-MON"), ("BME", "ME"), ("ME", "MS")]
)
def test_markets_may_date_their_weeks_and_months_by_different_days(own, other):
    alone = random_prices(60, 2, own)
    joined = pd.concat([alone, random_prices(60, 1, other, 1).add_prefix("other")], axis=1, sort=True)
    one, two = (jp.estimate(jp.to_returns(table), covariance="sample") for table in (alone, joined))
    assert one.periods_per_year == two.periods_per_year
    assert_close(two.mean[:, :2], one.mean)
    assert_close(two.covariance[:, :2, :2], one.covariance)
