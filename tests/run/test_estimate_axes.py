"""The estimate's settings as axes: each cell is that of a separate sweep, in memory and in a folder."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.run import sweeps
from tests.run.sweeps import RETURNS

SIGNAL = RETURNS.rolling(6, min_periods=1).mean().fillna(0) / 2
AXES = {"cardinality": 2, "risk_aversion": [0.3, 0.8]}
MANDATE = jp.Mandate(max_position=0.6, transaction_cost=0.001, initial_weights={"A": 0.5}, initial_wealth=1e5)


def backtest(returns=RETURNS, **settings):
    return jp.walk_forward(returns, periods=3, **{"window": 12} | settings)


def test_each_cell_is_that_of_a_separate_sweep(tmp_path):
    returns = RETURNS.copy()
    returns.iloc[:27, 4] = np.nan  # enough history for the short window only
    returns["E"] += 0.05
    means, stresses = {"=signal": SIGNAL, "past": "shrunk"}, {"fall": jp.Stress({"A": -0.3})}
    vary = {"window": [8, 30], "max_position": [0.4, 0.6], "covariance": ["sample", "factor"], "mean": means}
    common = AXES | {"drift": True, "stresses": stresses, "scenarios": {"panic": {"volatility": 2}}}
    result = jp.sweep(backtest(returns), MANDATE, **common, vary=vary, verify=5, out=tmp_path)
    assert result.checks["outcome"].tolist() == ["agreed"] * 5
    loaded, prices = jp.load(tmp_path), pd.Series(10.0, list("ABCDE"))
    sweeps.assert_same_tables(loaded, result)
    for at, (window, covariance, mean) in enumerate(product([8, 30], ["sample", "factor"], means)):
        market = backtest(returns, window=window, covariance=covariance, mean=means[mean])
        alone = jp.sweep(market, MANDATE, **common, vary={"max_position": [0.4, 0.6]})
        for name in ("cells", "periods", "weights", "stresses", "regrets"):
            table, expected = getattr(result, name), getattr(alone, name)
            own = table[table["cell"] // 8 == at].assign(cell=table["cell"] % 8).reset_index(drop=True)
            pd.testing.assert_frame_equal(own[expected.columns], expected, atol=1e-9)
        choice = {"model": "panic", "risk_aversion": 0.3, "max_position": 0.6}
        ours, theirs = (
            loaded.cell(**choice, window=window, covariance=covariance, mean=mean),
            alone.cell(**choice),
        )
        assert f"covariance = {covariance}" in repr(ours)
        for name in ("limits", "trades", "stresses"):
            pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), atol=1e-9)
        assert ours.orders(prices).attrs["rounding_cost"] == pytest.approx(
            theirs.orders(prices).attrs["rounding_cost"], abs=1e-9
        )
    held = result.weights.query("asset == 'E' and period == 1").merge(result.cells, on="cell")
    assert set(held["window"]) == {8}
    assert any(notice.startswith("With window = 30:") for notice in result.info.notices)


def test_a_run_extends_along_them_from_one_that_varied_none(scripted, tmp_path):
    script = scripted()

    def run(**vary):
        return jp.sweep(backtest(), MANDATE, **AXES, vary=vary, out=tmp_path / "run")

    run()
    assert run(window=[20, 12]).info.cells_reused == 2
    wider = run(covariance=["sample", "ledoit_wolf"], window=[12, None, 20])
    assert wider.info.cells_reused == 4
    assert len(script.solved()) == 12
    assert wider.cells["window"].tolist() == [12, 12, np.inf, np.inf, 20, 20] * 2
    fresh = jp.sweep(
        backtest(), MANDATE, **AXES, vary={"covariance": ["sample", "ledoit_wolf"], "window": [12, None, 20]}
    )
    assert wider.cell(window=None, covariance="sample", risk_aversion=0.3).summary["cell"] == 2
    for each in (wider, jp.load(tmp_path / "run")):
        sweeps.assert_same_tables(each, fresh)
    sweeps.assert_same_tables(run(), jp.sweep(backtest(), MANDATE, **AXES))


def test_a_setting_that_is_ignored_still_has_its_cells(scripted, tmp_path):
    scripted(signal_at=(7, 2))
    keywords = AXES | {
        "vary": {"covariance": ["sample", "ewma"], "halflife": [3, 6]},
        "out": tmp_path / "run",
    }
    with pytest.raises(KeyboardInterrupt):
        jp.sweep(backtest(), MANDATE, **keywords)
    assert jp.load(tmp_path / "run").cells["halflife"].tolist() == [3, 3, 6, 6, 3, 3]
    script = scripted()
    variances = jp.sweep(backtest(), MANDATE, **keywords).cells["summed_variance"][::2].tolist()
    assert script.solved() == [6, 7]
    assert variances[0] == variances[1] != variances[2] != variances[3]


def test_a_changed_forecast_is_noticed_as_changed_prices_are(scripted, tmp_path):
    scripted()

    def run(signal, **keywords):
        vary = {"mean": {"signal": signal, "past": "sample"}}
        return jp.sweep(backtest(), MANDATE, **AXES, vary=vary, out=tmp_path / "run", **keywords)

    run(SIGNAL)
    assert run(SIGNAL.copy()).info.cells_reused == 4
    with pytest.raises(jp.InputError, match="What differs: the estimate with mean = signal"):
        run(SIGNAL * 0.9)
    assert run(SIGNAL * 0.9, fresh=True).info.cells_reused == 0


def test_a_task_holds_few_resamples_of_a_large_market(scripted, monkeypatch):
    script = scripted()
    monkeypatch.setattr("jaxport.run.job.TASK_BYTES", 2 * 3 * 5 * 5 * 8)
    jp.sweep(backtest(), MANDATE, **AXES, resamples=2, vary={"window": [12, 20]})
    assert script.calls() == [[0, 1, 2, 3], [4, 5], [6, 7, 8, 9], [10, 11]]


def test_a_cell_is_chosen_by_text(scripted):
    scripted()
    result = jp.sweep(backtest(), MANDATE, **AXES, vary={"covariance": ["sample", "factor"]})
    with pytest.raises(jp.InputError, match="Did you mean 'factor'"):
        result.cell(risk_aversion=0.3, covariance="facter")
    with pytest.raises(jp.InputError, match="Give covariance too"):
        result.cell(risk_aversion=0.3)
    assert list(result.plot_setting("covariance", "realised_sharpe").data[-1].x) == ["sample", "factor"]
    assert result.luck().cell == result.cells["realised_sharpe"].idxmax()
