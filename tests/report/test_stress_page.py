"""The summary and the page of a stress test, and of a sweep over estimates."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.commands import EXAMPLE
from jaxport.cli.main import main
from jaxport.report.figures import steady_and_marginal
from tests.report.made import HOSTILE, prices


def words(result):
    return " ".join(result.summary().split())


def test_a_stress_test_opens_with_the_losses_and_the_cost(browse):
    # With no limit the plan is all A. With one of 0.25 it is half A, and expects 1% less.
    market = jp.Market({"A": 0.03, "B": 0.01}, np.diag([0.01, 0.04]))
    stresses = {HOSTILE[3]: jp.Stress({"B": -0.1}), HOSTILE[4]: jp.Stress({"A": -0.5})}
    mandate = jp.Mandate(max_cash=0, initial_weights={"A": 0.8, "B": 0.2}, initial_wealth=10_000)
    vary = {"max_loss": [0.01, 0.25, 0.6]}
    result = jp.sweep(market, mandate, cardinality=2, risk_aversion=0, stresses=stresses, vary=vary)
    seen = browse(
        result,
        """const first = ["stresses", "stress-assets"].map((id) => chart(id).map((bars) => bars.x));
        choose("stress", text("#stress option")[1]);
        return [...first, chart("stress-assets")[1].y, chart("protection")[0].y,
                text("#stress option")];""",
    )
    for text in (words(result), seen["words"]):
        assert f"The present holdings lose 40.0% (4,000) in their worst stress, {HOSTILE[4]!r}." in text
        assert "max_loss 0.25), loses 25.0% (2,500) there." in text
        assert "costs 1.00% a period in planned return: the plan expects 2.00%, against 3.00%" in text
    assert seen["answer"] == [
        [[-0.4, -0.02], [-0.25, -0.05]],
        [[-0.4], [-0.25]],
        ["B"],
        [None, 0.02, 0.03],
        [HOSTILE[4], HOSTILE[3]],
    ]


def test_regrets_and_the_robust_plan(browse):
    covariance = np.diag([0.01, 0.04])
    scenarios = {"<b>up": jp.Market({"A": 0, "B": 0.05}, covariance)}
    market, mandate = jp.Market({"A": 0.1, "B": 0}, covariance), jp.Mandate(max_cash=0)
    grid = {"risk_aversion": 0, "model": ["nominal", "robust"], "scenarios": scenarios}
    result = jp.sweep(market, mandate, cardinality=2, **grid)
    assert "by up to 500 basis points" in words(result)
    assert "worst regret of 333 basis points. It is proven that no portfolio has less." in words(result)
    x, y, z = browse(result, 'const [{ x, y, z }] = chart("regrets"); return [x, y, z];')["answer"]
    assert x == ["nominal", "&lt;b&gt;up", "worst of all"]
    expected = {"nominal": [0, 500, 500], "robust": [1000 / 3] * 3, x[1]: [1000, 0, 1000]}
    np.testing.assert_allclose(z, [expected[name] for name in y], atol=0.01)
    is_robust = result.cells["model"] == "robust"
    result.cells.loc[is_robust, ["status", "regret_bound", "gap"]] = "limit", 0.025, 0.25
    assert "less than 250, so a better plan could cut it by at most 25.0%" in words(result)


def test_how_steadily_each_asset_is_held(browse):
    market = jp.estimate(jp.to_returns(prices("2022-12-30"), "week"))
    result = jp.sweep(market, jp.Mandate(max_cash=0), cardinality=[1, 2], risk_aversion=0.5, resamples=8)
    script = 'choose("cardinality", "1"); const [{ x, y }] = chart("steadiness"); return [x, y];'
    held, assets = browse(result, script)["answer"]
    expected = result.stability(cardinality=1)["held"]
    assert dict(zip(assets, held, strict=True)) == expected[expected > 0].to_dict()
    assert "Over 8 resamples" in words(result)
    assert "resample" not in result.summary().partition("Plans ")[2].partition("Planned ")[0]


def test_the_sharpe_ratio_along_an_axis_of_names(browse):
    returns = jp.to_returns(prices("2022-12-30"), "week")
    market = jp.walk_forward(returns, periods=30, window=40)
    vary = {"mean": {HOSTILE[4]: "shrunk", "1": "sample"}}
    result = jp.sweep(market, jp.Mandate(max_cash=0), cardinality=2, risk_aversion=0.5, vary=vary)
    seen = browse(result, 'const [{ x, y }] = chart("realised_sharpe-0"); return [x, y, text("#luck")];')
    names, ratios, [luck] = seen["answer"]
    assert (names[0][:7], names[1]) == ("&lt;img", "1")
    np.testing.assert_allclose(ratios, result.cells["realised_sharpe"], 1e-6)
    np.testing.assert_allclose(result.plot_setting("mean", "realised_sharpe").data[0].y, ratios)
    assert "luck" in luck and luck in words(result)


def test_assets_in_doubt_are_shown_beside_the_steady_ones():
    shares = np.array([1.0] * 20 + [0.01] * 20 + [0.3, 0.6, 0.5, 0.0])
    assert steady_and_marginal(shares, 4).tolist() == [0, 41, 42, 40]
    assert len(steady_and_marginal(shares, 50)) == 43


def test_the_example_signal_uses_only_earlier_prices():
    history, signal = jp.read_prices(EXAMPLE / "prices.csv"), pd.read_csv(EXAMPLE / "signal.csv", index_col=0)
    for day, row in signal.iterrows():
        known = history[:day]
        ranks = (known.iloc[-2] / known.iloc[-13]).rank()
        np.testing.assert_allclose(row, 0.005 + 0.01 * (ranks - 1) / 19, atol=5e-5)


@pytest.mark.parametrize(("template", "said"), [("stress", "That protection costs"), ("research", "luck")])
def test_each_template_leads_to_its_answer(tmp_path, capsys, template, said):
    assert main(["init", str(tmp_path), "--template", template]) == 0
    config = tmp_path / "config.toml"
    config.write_text(config.read_text().replace("2013-01-01", "2020-07-01").replace("resamples = 20 ", "#"))
    assert main(["sweep", str(config), "--out", str(tmp_path / "run")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert said in printed
    named = set(re.findall(r"\w+\.csv", printed.partition("beside it")[2]))
    assert named == {path.name for path in (tmp_path / "run").glob("*.csv")}
    if template == "stress":
        assert "(K 10, theta 0.8, nominal, max_loss 0.22)" in printed
        assert printed.endswith("--model nominal --vary max_loss=0.22")
    assert said in (tmp_path / "run/report.html").read_text("utf-8")
