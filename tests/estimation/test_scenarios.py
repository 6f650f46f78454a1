"""Scenarios beyond the intervals, and resamples, against NumPy on the same rows."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.grid.study import build_study
from jaxport.model.market.covariance import digest
from jaxport.model.market.models import NAMED_MODELS, ROBUST, drawn_model, resampled_model
from jaxport.model.risk import FactorRisk
from jaxport.store.estimates import pack_estimates, read_estimates
from tests.estimation.tables import assert_close, random_returns

SPAN = {"start": "2002-01-01", "end": "2004-12-31"}
FORMS = [{"covariance": "sample"}, {"covariance": "factor", "factors": 2}]


def study_of(market):
    return build_study(market, jp.Mandate())


def written_out(moments, period=0):
    risk = moments.risks[period]
    return moments.mean[period], moments.risk_scale * risk.block(np.arange(moments.mean.shape[1]))


def under(market, scenario, period=0):
    study = study_of(market)
    return written_out(study.moments(study.scenario("crisis", scenario)), period)


def test_correlation_and_volatility_give_the_known_portfolio():
    market = jp.Market([0, 0], np.diag([0.01, 0.04]))
    scenarios = {"closer": {"correlation": 0.25}, "panic": {"correlation": 0.25, "volatility": 2}}
    result = jp.sweep(market, jp.Mandate(max_cash=0), cardinality=2, risk_aversion=0.5, scenarios=scenarios)
    for name in scenarios:
        np.testing.assert_allclose(result.cell(model=name).weights.iloc[0], [0.875, 0.125], atol=1e-7)
    assert result.cell(model="panic").periods["variance"].iloc[0] == pytest.approx(0.0375)


@pytest.mark.parametrize("form", FORMS)
def test_the_keys_apply_in_order_and_keep_the_form(form):
    returns = random_returns(120, 6)
    market = jp.estimate(returns, periods=2, window=40, mean_error=0.01, **form)
    keys = SPAN | {"mean_error": -0.01, "mean_shift": {"S1": -0.03}, "volatility": 1.5, "correlation": 0.4}
    study = study_of(market)
    moments = study.moments(study.scenario("crisis", keys))
    then = jp.estimate(returns.loc["2002":"2004"], **form)
    deviations = np.sqrt(then.covariance[0].diagonal())
    mean, covariance = written_out(moments, 1)
    assert_close(mean, then.mean[0] - 0.01 - 0.03 * (np.arange(6) == 1))
    assert_close(covariance, 2.25 * (0.6 * then.covariance[0] + 0.4 * np.outer(deviations, deviations)))
    assert type(moments.risks[0]) is type(market.risks[0])
    assert moments.risks[0] is moments.risks[1]


def test_a_span_is_scaled_to_the_period_and_ignores_forecasts():
    returns = random_returns(260, 4, "W-FRI")
    market = jp.estimate(returns, window=52, rebalance="month", mean={"S0": 0.01})
    assert_close(under(market, SPAN)[0], returns.loc["2002":"2004"].mean() * 52 / 12)


@pytest.mark.parametrize("form", [*FORMS, {}])
def test_a_young_asset_keeps_its_beta_and_residual_variance(form):
    returns = random_returns(120, 50 if not form else 6)
    returns.loc[:"2004-09", "S0"] = np.nan
    study = study_of(jp.estimate(returns, window=40, **form))
    mean, covariance = written_out(study.moments(study.scenario("crisis", SPAN)))
    equal = (np.arange(len(mean)) > 0) / (len(mean) - 1)

    def split(matrix):
        beta = matrix[0] @ equal / (equal @ matrix @ equal)
        return beta, matrix[0, 0] - beta * matrix[0] @ equal

    nominal = split(written_out(study.moments(NAMED_MODELS["nominal"]))[1])
    assert_close(split(covariance), nominal)
    assert_close(mean[0], nominal[0] * mean @ equal)
    assert_close(
        covariance[1:, 1:], jp.estimate(returns.loc["2002":"2004"].iloc[:, 1:], **form).covariance[0]
    )
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert any("too few rows for 'S0'" in notice for notice in study.notices)


def test_a_whole_market_is_matched_by_name_and_stays_in_factors():
    returns = random_returns(60, 5)
    other = jp.estimate(returns.iloc[:30, ::-1], covariance="factor", mean_error=0.5)
    study = study_of(jp.walk_forward(returns, periods=3, window=20))
    moments = study.moments(study.scenario("old", other))
    assert_close(moments.mean, np.tile(other.mean[0, ::-1], (3, 1)))
    assert_close(written_out(moments, 2)[1], other.covariance[0, ::-1, ::-1])
    assert isinstance(moments.risks[2], FactorRisk)


def test_only_dates_after_the_first_decision_are_hindsight():
    returns = random_returns(120, 4)
    study = study_of(jp.walk_forward(returns, start="2005-01-01", window=24))
    study.scenario("known", SPAN)
    study.scenario("late", SPAN | {"end": "2005-01-31"})
    study.scenario("whole", jp.estimate(returns))
    assert [notice.split("'")[1] for notice in study.notices if "hindsight" in notice] == ["late", "whole"]


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (
            {"start": "1999-01-01", "end": "2003-01-01"},
            "'crisis': start = 1999-01-01 lies outside the prices",
        ),
        ({"start": "2003-01-01", "end": "2030-01-01"}, "end = 2030-01-01 lies outside the prices"),
        ({"start": "2004-01-01", "end": "2003-01-01"}, "No rows lie within"),
        ({"start": "2003-01-01", "end": "2003-01-31"}, "needs 2 rows"),
        ({"start": "last year"}, "must be a date"),
        ({"volatility": -1}, "2 doubles them"),
        ({"volatility": [1, 2, 3]}, "one number"),
        ({"correlation": 50}, "Give 0 to 1"),
        ({"mean_shift": -2}, "fraction"),
        ({"mean_shift": {"S9": 0.1}}, "unknown asset"),
        ({"volatilty": 2}, "Did you mean 'volatility'"),
        ({"mean_error": 0.1, "volatility": 2}, "outside the market's interval"),
        (jp.estimate(random_returns(20, 2)), "no value for asset 'S2'"),
        (jp.walk_forward(random_returns(20, 3), periods=2), "one value for each period"),
    ],
)
def test_a_bad_scenario_is_refused(scenario, words):
    with pytest.raises(jp.InputError, match=words):
        under(jp.estimate(random_returns(60, 3)), scenario)


def test_dates_and_resamples_need_the_returns():
    study = study_of(jp.Market([0, 0], np.eye(2)))
    for ask in (study.check_resamples, lambda: study.scenario("crisis", SPAN)):
        with pytest.raises(jp.InputError, match="estimate or walk_forward"):
            ask()


def test_fingerprints_follow_the_meaning_and_the_rows():
    returns = random_returns(120, 3)
    changed = returns.copy()
    changed.iloc[20, 0] += 0.01  # outside the window, but within the span

    def fingerprint(scenario, table=returns):
        return study_of(jp.estimate(table, window=24, mean_error=0.1)).scenario("s", scenario).fingerprint

    kinds = [SPAN, {"volatility": 2}, {"correlation": 0.5}, {"mean_shift": 0.01}, {"mean_error": 0.01}]
    kinds += [jp.estimate(returns), jp.estimate(changed)]
    assert len({*map(fingerprint, kinds), fingerprint(SPAN, changed)}) == len(kinds) + 1
    assert fingerprint(SPAN) == fingerprint({"start": 2002, "end": "2004-12"})
    assert fingerprint((0.01, 0)) == digest("s", 0.0, None, np.array(0.01), np.array(0.0), 1.0)
    assert drawn_model(3, 1).fingerprint == digest("draw 1", 0.0, (3, 1))


def test_resampled_returns_vary_by_the_standard_error_of_the_portfolio():
    returns = random_returns(80, 5)
    study, weights = study_of(jp.estimate(returns, window=50)), np.full(5, 0.2)
    planned = [study.moments(resampled_model(0, number)).mean[0] @ weights for number in range(1, 401)]
    assert np.std(planned) == pytest.approx((returns[-50:] @ weights).std() / np.sqrt(50), rel=0.1)


def test_a_resample_is_the_estimate_of_whole_rows_of_each_window():
    returns = random_returns(14, 30)
    study = study_of(jp.walk_forward(returns, periods=2, window=12))
    moments = study.moments(resampled_model(5, 2))
    for period in range(2):
        window = returns.to_numpy()[period : period + 12]
        counts = np.linalg.lstsq(window.T, 12 * moments.mean[period])[0]
        assert counts.round().sum() == 12
        assert counts.max() > 1.5
        drawn = np.repeat(window, counts.round().astype(int), axis=0)
        assert_close(written_out(moments, period)[1], jp.estimate(drawn).covariance[0])
        assert isinstance(moments.risks[period], FactorRisk)


def test_a_resample_depends_on_its_seed_and_number_alone():
    returns = random_returns(60, 4)
    market = jp.estimate(returns)
    first, sent = study_of(market), pickle.dumps(study_of(market))
    others = [first.moments(resampled_model(*key)).mean for key in ((1, 1), (2, 2))]
    returns.iloc[:] = 0.0
    mean = first.moments(resampled_model(1, 2)).mean
    assert np.array_equal(mean, pickle.loads(sent).moments(resampled_model(1, 2)).mean)
    assert np.array_equal(mean, study_of(market).moments(resampled_model(1, 2)).mean)
    assert not any(np.array_equal(mean, other) for other in others)


@pytest.mark.filterwarnings("ignore:.*is singular")
@pytest.mark.parametrize("covariance", ["ledoit_wolf", "shrunk_correlation", "ewma", "factor"])
def test_every_kind_of_model_is_stored_for_orders(covariance, tmp_path):
    returns = random_returns(90, 6)
    returns.iloc[:-5, 0] = returns.iloc[-6:-2, 1] = np.nan  # one is young, and one is halted
    market = jp.walk_forward(returns, 3, 40, covariance, min_history=2, mean="shrunk", mean_error=0.01)
    study = study_of(market)
    shift = pd.DataFrame(np.arange(18).reshape(3, 6) / 1000, returns.index[-3:], returns.columns)
    scenarios = {
        "slump": (-0.01, 0),
        "crisis": SPAN | {"mean_error": 0.01, "correlation": 0.3},
        "panic": {"volatility": 2, "mean_shift": shift},
        "other": jp.estimate(random_returns(30, 6, seed=1), covariance="factor"),
    }
    listed = [ROBUST, *(study.scenario(*each) for each in scenarios.items())]
    first = FirstPeriod.of(study, SimpleNamespace(listed=listed, seed=4, resamples=30))
    (tmp_path / "file").write_bytes(pack_estimates(first, "owner"))
    loaded = read_estimates(tmp_path / "file", "owner", study.axes.assets)
    for model in (*listed, drawn_model(4, 1), *(resampled_model(4, number) for number in range(1, 31))):
        expected = np.vstack(written_out(study.moments(model)))
        assert np.isfinite(expected).all()
        assert_close(np.vstack(written_out(loaded.moments(model.name))), expected)
