import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA

import jaxport as jp
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS
from jaxport.model.risk import FactorRisk
from tests.estimation.tables import assert_close, random_returns

pytestmark = pytest.mark.filterwarnings("ignore:.*is singular")
SHAPES = [(60, 5), (12, 30)]


@pytest.mark.parametrize("shape", [*SHAPES, (9, 1), (2, 3)])
def test_ledoit_wolf_equals_scikit_learn(shape):
    returns = random_returns(*shape)
    market = jp.estimate(returns)
    assert_close(market.covariance[0], LedoitWolf().fit(returns).covariance_)
    assert isinstance(market.risks[0], FactorRisk) == (shape[1] > shape[0])


@pytest.mark.parametrize("shape", SHAPES)
def test_sample_and_ewma_equal_pandas(shape):
    returns = random_returns(*shape).reset_index(drop=True)
    market = jp.estimate(returns, 3, 10, "sample")
    assert_close(market.mean, [returns[-10:].mean()] * 3)
    assert_close(market.covariance, [returns[-10:].cov()] * 3)
    weighted = jp.estimate(returns, covariance="ewma", halflife=7)
    assert_close(weighted.covariance[0], returns.ewm(halflife=7).cov().loc[len(returns) - 1])


@pytest.mark.parametrize("shape", SHAPES)
def test_factors_are_principal_components(shape):
    returns = random_returns(*shape)
    market = jp.estimate(returns, covariance="factor", factors=2)
    pca = PCA(2, svd_solver="full").fit(returns)
    expected = pca.components_.T * pca.explained_variance_ @ pca.components_
    np.fill_diagonal(expected, returns.var())
    assert market.risks[0].root.shape == (shape[1], 2)
    assert_close(market.covariance[0], expected)


@pytest.mark.parametrize("covariance", ["ledoit_wolf", "sample", "ewma", "factor"])
def test_a_wide_universe_never_forms_a_square_matrix(covariance):
    returns = random_returns(22, 4000)
    jp.walk_forward(returns.iloc[:, :30], 2)  # imports are not counted
    tracemalloc.start()
    jp.walk_forward(returns, 2, covariance=covariance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 5


def test_a_singular_sample_covariance_warns():
    twins = random_returns(60, 3).assign(copy=lambda table: table["S0"])
    for returns in (random_returns(5, 5), twins):
        with pytest.warns(UserWarning, match="singular"):
            assert "ledoit_wolf" in jp.estimate(returns, covariance="sample").notices[-1]
    assert not jp.estimate(random_returns(6, 5), covariance="sample").notices


@pytest.mark.parametrize("window", [None, 8])
def test_walk_forward_uses_the_rows_before_each_period(window):
    returns = random_returns(20, 3)
    market = jp.walk_forward(returns, 4, window, "sample")
    past = [returns[:stop].tail(window or stop) for stop in range(16, 20)]
    assert_close(market.mean, [rows.mean() for rows in past])
    assert_close(market.covariance, [rows.cov() for rows in past])
    np.testing.assert_array_equal(market.realised, returns[16:])
    assert market.periods_per_year == 12


def test_daily_rows_with_monthly_periods():
    returns = random_returns(140, 3, "B")  # to the middle of July
    market = jp.walk_forward(returns, 2, 60, "sample", rebalance="month", mean_error=0.01)
    past = [returns[:end].tail(60) for end in ("2001-04", "2001-05")]
    assert_close(market.mean, [21 * rows.mean() for rows in past])
    assert_close(market.covariance, [21 * rows.cov() for rows in past])
    assert_close(market.realised, [(1 + returns.loc[month]).prod() - 1 for month in ("2001-05", "2001-06")])
    assert (market.periods_per_year, market.mean_error.high.max()) == (12, 0.01)
    assert "unfinished on 2001-07-13" in "".join(market.notices)
    weekly = random_returns(30, 2, "W")
    assert_close(jp.estimate(weekly, rebalance="quarter").mean[0], 13 * weekly.mean())


def test_a_late_listing_is_never_filled_with_zeros():
    returns = pd.DataFrame({"old": [0.01, 0.03, -0.02, 0.02], "new": [np.nan, np.nan, 0.1, -0.1]})
    assert jp.estimate(returns, covariance="sample").covariance[0, 1, 1] == pytest.approx(0.02)
    stricter = jp.estimate(returns, min_history=3)
    assert stricter.tradable.tolist() == [[True, False]]
    assert "fewer than 3 returns (min_history): new" in stricter.notices[0]


def test_a_young_asset_keeps_its_market_risk():
    returns = random_returns(3000, 20, "B")
    truth = returns.cov().to_numpy()
    returns.iloc[:2400, 0] = np.nan
    found = jp.estimate(returns, covariance="sample").covariance[0]
    assert_close(found[1:, 1:], truth[1:, 1:])
    assert found[0, 0] == pytest.approx(returns["S0"].var())
    assert found[0, 1:].mean() == pytest.approx(truth[0, 1:].mean(), rel=0.15)


def test_assets_join_and_leave_without_hindsight():
    returns = random_returns(20, 3)
    returns.iloc[:12, 1] = returns.iloc[17:, 2] = np.nan
    market = jp.walk_forward(returns, 5, 10)
    assert market.tradable.T.tolist() == [[1, 1, 1, 1, 1], [0, 0, 1, 1, 1], [1, 1, 1, 0, 0]]
    assert market.realised[2, 2] == 0
    assert "S1 (periods 1-2)" in "".join(market.notices)
    assert "S2 after 2002-05-31 (periods 4-5)" in "".join(market.notices)


def test_a_held_asset_that_is_delisted_is_sold_at_its_last_price():
    prices = pd.DataFrame({"gone": 100 * 1.1 ** np.arange(9.0), "flat": 100 + np.arange(9) % 2 / 100})
    prices.index = pd.date_range("2020-01-31", periods=9, freq="ME")
    prices.loc["2020-08":, "gone"] = np.nan
    market = jp.walk_forward(jp.to_returns(prices), 3)
    result = jp.sweep(market, jp.Mandate(transaction_cost=0.01), cardinality=1, risk_aversion=0)
    assert result.weights[["period", "asset"]].to_numpy().tolist() == [[1, "gone"], [2, "gone"]]
    # Bought; trimmed back to 1 and valued at its last price; then sold.
    drifted = 1.1 / 1.09
    second = -0.01 * (drifted - 1)
    expected = 1.09 * (1 + second) * (1 - 0.01 / (1 + second))
    assert result.cells["realised_wealth"].item() == pytest.approx(expected)
    assert "gone after 2020-07-31" in "".join(market.notices)


def test_a_holiday_stops_no_asset():
    prices = (1 + random_returns(30, 2, "B")).cumprod()
    prices.iloc[-3] = np.nan
    assert jp.walk_forward(jp.to_returns(prices), 4).tradable is None


@pytest.mark.parametrize("covariance", ["ledoit_wolf", "sample", "ewma", "factor"])
@pytest.mark.parametrize(("period", "rebalance"), [("month", None), (None, "month"), ("week", "month")])
def test_changing_the_future_changes_no_decision(covariance, period, rebalance):
    prices = (1 + random_returns(781, 6, "B") / 4).cumprod()  # to the end of 2003
    prices.loc["2003-07-20":"2003-10-15", "S1"] = prices.loc["2003-09-29":"2003-10-02", "S2"] = np.nan
    prices.loc[:"2003-02", "S3"] = np.nan
    other = prices.copy()
    other.loc["2003-10":] *= 1 + random_returns(len(other.loc["2003-10":]), 6, seed=1).to_numpy()
    other.loc["2003-10":, "S2"] = np.nan  # a brief suspension turns out to be a delisting
    options = {"rebalance": rebalance, "mean_error": "bootstrap", "covariance_error": "standard_error"}
    one, two = (
        jp.walk_forward(jp.to_returns(p, period), 6, None, covariance, **options) for p in (prices, other)
    )
    for part in (lambda m: m.mean, lambda m: m.covariance, lambda m: m.tradable, lambda m: m.mean_error.low):
        assert_close(part(one)[:4], part(two)[:4])  # July to October
        assert not np.allclose(part(one)[4:], part(two)[4:])
    assert one.halted[:4].tolist() == two.halted[:4].tolist()
    assert one.covariance_scale == two.covariance_scale


def test_standard_error_intervals():
    returns = random_returns(40, 3)
    market = jp.estimate(
        returns, mean_error="standard_error", covariance_error="standard_error", confidence=0.9
    )
    low, high = stats.ttest_1samp(returns, 0).confidence_interval(0.9)
    assert_close((market.mean + market.mean_error.low)[0], low)
    assert_close((market.mean + market.mean_error.high)[0], high)
    assert_close(market.covariance_scale, 39 / stats.chi2.ppf([0.95, 0.05], 39))


def test_bootstrap_is_seeded_and_agrees_with_theory_on_normal_returns():
    returns = random_returns(800, 4, "B")
    theory, first, again, other = (
        jp.estimate(returns, mean_error=method, covariance_error=method, seed=seed)
        for method, seed in [("standard_error", 0), ("bootstrap", 0), ("bootstrap", 0), ("bootstrap", 1)]
    )
    np.testing.assert_allclose(first.mean_error, theory.mean_error, rtol=0.12)
    np.testing.assert_allclose(first.covariance_scale, theory.covariance_scale, atol=0.02)
    assert first.covariance_scale == again.covariance_scale != other.covariance_scale


RETURNS = random_returns(20, 3)


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (RETURNS, {"periods": 19}, "needs 2 rows.*there are 1"),
        (RETURNS, {"periods": 50}, "there are 0"),
        (RETURNS, {"periods": 2.5}, "periods must be a whole number"),
        (RETURNS, {"window": 19}, "window = 19.*there are 18"),
        (RETURNS, {"covariance": "ledoit-wolf"}, "Did you mean 'ledoit_wolf'"),
        (RETURNS, {"mean_error": "boot strap"}, "Did you mean 'bootstrap'"),
        (RETURNS, {"mean_errors": 0.1}, "Did you mean 'mean_error'"),
        (RETURNS, {"confidence": 95}, "confidence"),
        (RETURNS, {"halflife": 5}, "only to"),
        (RETURNS, {"rebalance": "week"}, "shorter than the rows"),
        (RETURNS, {"min_history": 30}, "No asset has 30"),
        (RETURNS * 100, {}, "percentages"),
        (100 * (1 + RETURNS).cumprod(), {}, "Are they prices"),
        (RETURNS.assign(S1=np.inf), {}, "inf for S1"),
    ],
)
def test_refusals(returns, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.walk_forward(returns, **{"periods": 2, **options})


def test_the_remedies_for_an_indefinite_model_can_be_followed():
    def sweep(**options):
        study = build_study(jp.estimate(random_returns(60, 5), **options), jp.Mandate())
        return study.moments(NAMED_MODELS["optimistic"])

    with pytest.raises(jp.InputError, match=r"covariance_scale.*repair"):
        sweep(covariance_error=0.01)
    assert sweep(covariance_scale=[0.8, 1.25]).risk_scale == 0.8
    assert np.linalg.eigvalsh(sweep(covariance_error=0.01, repair=True).risks[0].matrix).min() > -1e-15
    with pytest.raises(jp.InputError, match="only one"):
        sweep(covariance_error="bootstrap", covariance_scale=[0.8, 1.25])
