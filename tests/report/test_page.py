import html
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxport as jp
from jaxport.report import picker, plan_limits, surface
from tests.report.made import HOSTILE, made, market, prices

MODELS = ["nominal", "optimistic", "pessimistic"]


def written(result, tmp_path):
    """The page's words and its data."""
    page = result.to_html(tmp_path / "report.html").read_text("utf-8")
    words = re.sub(r"<[^>]*>", " ", page.partition("<main>")[2].partition("</main>")[0])
    data = re.search(r'id="report-data">(.*?)</script>', page)
    return " ".join(html.unescape(words).split()), data and json.loads(data[1])


def test_the_controls_choose_the_charts_and_the_cell(browse):
    axes = {"cardinality": range(4), "risk_aversion": [0, 0.5, 1], "policy": ["forward", "horizon"]}
    result = made(market(periods=5), model=MODELS, statuses=[(0, "infeasible", "Too few.")], **axes)
    seen = browse(
        result,
        """
        choose("model", "optimistic");
        await click("#realised_sharpe .nsewdrag", 1 / 6, 3 / 8); // column 1 of 3, and row 2 of 4
        choose("trade-period", "2020-03-31");
        const shown = {
          title: text("#cell-title"), trades: rows("#trades"), holdings: chart("holdings")[0],
          wealth: chart("wealth"), planned: chart("planned-wealth")[0].y, drawdown: chart("drawdown")[0].y,
          years: chart("years")[0].y, sharpe: chart("realised_sharpe")[0].z, heat: [chart("heat-map")[0].z],
          figures: rows("#realised-figures")[0],
        };
        choose("measure", "Planned terminal wealth");
        shown.heat.push(chart("heat-map")[0].z);
        shown.by_theta = chart("by-risk-aversion").map(({ y }) => y);
        choose("policy", "horizon");
        shown.horizon = [chart("wealth")[2].visible, chart("realised_sharpe").length, text("#cell")[0]];
        choose("policy", "forward"), choose("model", "nominal"), choose("cardinality", "0");
        shown.infeasible = [text("#cell-status")[0], document.getElementById("cell-plan").hidden];
        return shown;
        """,
    )
    shown, plan = (
        seen["answer"],
        result.cell(model="optimistic", cardinality=2, risk_aversion=0, policy="forward"),
    )
    cell, path = plan.summary, np.append(1, plan.periods["realised_wealth"])
    assert seen["drawn"][:4] == ["wealth", "realised_sharpe", "drawdown", "years"]
    assert shown["title"] == [f"Cell {cell['cell']}: K = 2, θ = 0, optimistic, forward."]
    # The second period ends in June, and its trades are made when it starts.
    assert shown["trades"] == ["A|Sell all|45.00%|45.00%|0.00%", "C|Buy|45.00%|0.00%|45.00%"]
    held = np.nan_to_num(np.array(shown["holdings"]["z"], float))
    np.testing.assert_allclose(held, plan.weights[shown["holdings"]["y"]].T)

    low, high, own, equal, cash = (line["y"] for line in shown["wealth"])  # and no planned line
    paths = result.periods.groupby("period")["realised_wealth"]
    np.testing.assert_allclose([low[1:], high[1:], own[1:]], [paths.min(), paths.max(), path[1:]], 1e-6)
    np.testing.assert_allclose([*equal[1:], *cash[1:]], result.benchmarks["realised_wealth"], 1e-6)
    np.testing.assert_allclose(shown["planned"][1:], plan.periods["wealth"], 1e-6)
    np.testing.assert_allclose(shown["years"], [path[4] - 1, path[5] / path[4] - 1], atol=1e-5)
    assert -min(shown["drawdown"]) == pytest.approx(cell["realised_max_drawdown"], abs=1e-6)
    assert shown["figures"].startswith(f"This cell|{path[-1]:.4f}|{cell['realised_annual_return']:.1%}")
    squares = [each[2][0] for each in (shown["sharpe"], *shown["heat"])]
    assert squares == pytest.approx(cell[["realised_sharpe", "realised_wealth", "terminal_wealth"]].tolist())
    in_python = result.plot_risk_aversion(cardinality=2).data
    np.testing.assert_allclose(shown["by_theta"], [line.y for line in in_python], 1e-6)
    assert shown["horizon"][:2] == [False, 0] and "hindsight" in shown["horizon"][2]
    assert shown["infeasible"] == ["Infeasible. Too few.", True]
    assert seen["words"].count("overstates") == 1


def test_a_plan_opens_with_its_trades_and_its_varied_settings_choose_the_cell(browse):
    given = jp.estimate(jp.to_returns(prices("2020-06-30"), "month"), window=12)
    sector = jp.GroupLimit({"A": "Oil", "B": "Oil", "C": "Tech", "D": "Tech"}, max=1, name="sector")
    holds = {"initial_weights": {"A": 0.5, "B": 0.25, "C": -0.125, "D": 0.125}, "initial_wealth": 2e6}
    mandate = jp.Mandate(limits=[sector], max_short=0.5, max_cash=2, frozen=["D"], short_fee=0.01, **holds)
    vary = {"sector.max": [0.1, 0.25, 0.5], "max_gross": [1, np.inf]}
    weights = [[[-0.25, most + 0.25, 0, 0.125]] for most in (0, 0, 0, 0.25, 0.125, 0.5)]
    refused = [(cell, "infeasible", "Sectors clash.") for cell in (0, 1)]
    result = made(given, mandate, weights=weights, cardinality=3, vary=vary, statuses=refused)
    seen = browse(
        result,
        """
        choose(4, "0.25"), choose(5, "no limit");
        const shown = {
          title: text("#cell-title")[0], trades: rows("#trades"), limits: rows("#limits"),
          first: rows("#first tbody"),
          shaded: text("#limits .binds"), breaches: text("#breaches li"), frozen: rows("#untraded"),
          groups: chart("groups-0").map(({ x, y }) => [x, y]), headings: text("h2"),
          objective: chart("objective-0")[0], wealth: chart("terminal_wealth-1")[0],
        };
        choose(4, "0.1");
        return { ...shown, status: text("#cell-status")[0] };
        """,
    )
    shown, cells = seen["answer"], result.cells
    assert "The prices end on 2020-06-30" in seen["words"] and "last 12 monthly returns" in seen["words"]
    assert shown["headings"][0] == "What to trade"
    assert shown["title"] == "Cell 3: K = 3, θ = 0.5, sector.max = 0.25, max_gross = no limit."
    assert shown["trades"] == [
        "A|Sell and short|75.00%|1,500,000|50.00%|-25.00%",
        "B|Buy|25.00%|500,000|25.00%|50.00%",
        "C|Cover all|12.50%|250,000|-12.50%|0.00%",
    ]
    assert shown["frozen"] == ["D|Frozen or halted|12.50%|12.50%"]
    assert shown["limits"][:2] == ["holdings|at most 3|yes|3", "sector 'Oil'|at most 25.0%|yes|25.0%"]
    assert "largest short|at most 50.0%|no|25.0%" in shown["limits"] and shown["shaded"] == ["3", "25.0%"]
    assert shown["groups"] == [[[0.75, 0], ["Oil", "Tech"]], [[0.25, 0.125], ["Oil", "Tech"]]]
    assert shown["breaches"] == ["the number of holdings is 4, above 3", "sector 'Oil' is 75%, above 25%"]
    assert shown["first"][0].startswith(
        f"Return|{cells['hold_return'][3]:.2%}|{cells['summed_return'][3]:.2%}"
    )
    assert shown["first"][2:] == [
        "Cost|0.13%|0.25%|+0.13%",
        "Turnover|0.0%|112.5%|+112.5%",
        "Holdings|4|3|-1",
    ]
    assert shown["objective"]["x"] == vary["sector.max"] and shown["wealth"]["x"] == ["1", "no limit"]
    np.testing.assert_allclose(np.array(shown["objective"]["y"], float), cells["objective"][1::2], 1e-6)
    np.testing.assert_allclose(shown["wealth"]["y"], cells["terminal_wealth"][2:4], 1e-6)
    assert shown["status"] == "Infeasible. Sectors clash."


def test_user_text_stays_text(browse):
    scenarios = dict.fromkeys([*HOSTILE[3:], "<b>bold</b>"], (0.001, 0))
    limit = jp.GroupLimit(dict(zip(HOSTILE, HOSTILE, strict=True)), name=HOSTILE[4])
    mandate = jp.Mandate(limits=[limit], initial_weights={HOSTILE[3]: 0.6}, max_position=0.5)
    axes = {"cardinality": 6, "scenarios": scenarios, "vary": {f"{HOSTILE[4]}.max": [0.4, 0.5]}}
    result = made(market(HOSTILE), mandate, statuses=[(2, "failed", HOSTILE[3])], **axes)
    result = replace(result, info=replace(result.info, notices=HOSTILE))
    seen = browse(
        result,
        """choose("trade-period", "2019-12-31");
        return ["#trades td:first-child", "#holdings .ytick text", "#assets .xtick text", "#notices li",
                "#groups-0 .ytick text", "#by-cardinality .legendtext", "#reasons td:last-child",
                "#objective-0 .xtitle"].map(text);""",
    )
    expected = [*[HOSTILE] * 5, ["nominal", *scenarios], [HOSTILE[3]], axes["vary"]]
    assert list(map(sorted, seen["answer"])) == list(map(sorted, expected))


def test_one_cell_of_one_period_shows_its_plan_and_no_empty_comparison(browse):
    seen = browse(made(market(periods=1, realised=False)), 'return text("#trades td:first-child");')
    assert seen["drawn"] == ["weights", "assets"]
    assert seen["answer"] == ["A", "B"]
    assert "1 cell, 4 assets, 1 period" in seen["words"]
    assert "realised" not in seen["words"].lower()


def test_a_released_folder_is_shown_whole(browse, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "release" / "0.1.0" / "run", tmp_path / "run")
    seen = browse(jp.load(folder), 'return rows("#first tbody")[0];')
    assert seen["drawn"][:4] == ["wealth", "realised_sharpe", "drawdown", "years"]
    assert "Backtest, 2019-12-31 to 2020-06-30" in seen["words"] and "did not record" in seen["words"]
    assert seen["answer"].startswith("Return|–|")


def test_the_limits_on_the_page_are_those_of_each_plan(tmp_path, monkeypatch):
    monkeypatch.setattr(plan_limits, "MOST_ENTRIES", 30)  # two cells at a time
    mandate = jp.Mandate(limits=[jp.GroupLimit(["A", "B"], name="g")], max_turnover=2, max_position=0.9)
    axes = {"cardinality": range(3), "risk_aversion": [0, 1], "vary": {"g.max": [0.9, 1]}}
    result = made(market(), mandate, drift=True, statuses=[(4, "infeasible", "No.")], **axes)
    plans = written(result, tmp_path)[1]["plans"]
    assert len(plans["cells"]) == 12
    for cell in plans["cells"].values():
        table = result.cell(int(re.search(r"\d+", cell["title"])[0])).limits
        assert ("limits" in cell) == bool(len(table))
        for row in table.itertuples():
            own, limit, at = cell["limits"], plans["limits"]["names"].index(row.limit), row.period - 1
            assert own["values"][limit][at] == pytest.approx(row.value, abs=1e-5)
            assert own["binds"][limit][at] == row.binds
            assert plans["limits"]["bounds"][own["bounds"]][limit][1][at] == pytest.approx(row.max)


def test_with_nothing_feasible_the_page_gives_the_reasons(tmp_path):
    statuses = [(cell, "infeasible", "Two positions of 0.4 cannot reach 1.") for cell in range(2)]
    words, data = written(made(market(), risk_aversion=[0, 1], statuses=statuses), tmp_path)
    assert data is None
    assert "0 of 2 proven optimal" in words and "No cell has a portfolio" in words
    assert "2 infeasible – Two positions of 0.4 cannot reach 1." in words


def test_the_page_opens_with_proofs_and_checks_and_lists_what_is_open(tmp_path):
    checks = [(0, "agreed", ""), (2, "disagreed", "SCIP did better.")]
    result = made(market(), cardinality=range(3), statuses=[(1, "limit", "Out of nodes.")], checks=checks)
    words, _ = written(result, tmp_path)
    assert "Proven optimal 2 of 3 1 at a limit; 1 of 2 independent checks agreed, 1 disagreed" in words[:700]
    assert "1 nominal 1 0.5 forward limit 0.025 Out of nodes." in words
    assert "disagreed SCIP did better." in words
    assert f"Cash {1.005**3:.4f} {1.005**4 - 1:.1%}" in words
    assert "thinned" not in words and "partial" not in words


@pytest.mark.parametrize("kept", [[], [0, 4, 5]])
def test_a_partial_run_says_so(tmp_path, kept):
    result = made(market(), cardinality=range(3), model=MODELS[:2])
    tables = {
        name: getattr(result, name).query("cell in @kept", local_dict={"kept": kept})
        for name in ("cells", "periods", "weights")
    }
    result = replace(result, info=replace(result.info, complete=False), **tables)
    words, _ = written(result, tmp_path)
    assert f"partial, with {len(kept)} of 6 cells" in words and "partial" in result.summary()


def test_a_horizon_plan_is_not_backtested_and_the_page_says_why(tmp_path):
    result = made(market(), policy="horizon")
    words, _ = written(result, tmp_path)
    for text in (words, result.summary()):
        assert "Horizon cells have no realised wealth" in text and "overstates" not in text
    assert "Realised terminal wealth" not in words


def test_a_large_grid_is_thinned_and_says_where(tmp_path):
    axes = {"cardinality": range(1, 11), "risk_aversion": np.linspace(0, 1, 201), "draws": 9}
    result = made(market([f"asset {number}" for number in range(20)], periods=5), model=MODELS, **axes)
    words, data = written(result, tmp_path)
    assert "Only the first 8 models are drawn" in words
    assert (tmp_path / "report.html").stat().st_size < 15e6
    assert "thinned to 9 of 12 models, 101 of 201 values of θ" in words
    assert f"plans of {len(data['plans']['cells']):,} of the 24,120 cells" in words
    assert [kept[0] for kept in data["plans"]["kept"]] == [0, 0, 0, 0] and data["plans"]["kept"][3][-1] == 100


def test_the_band_covers_models_that_are_not_drawn(monkeypatch):
    monkeypatch.setattr(surface, "MOST_VALUES", (1, 2, 60, 101))
    result = made(market(), model=MODELS)
    low, high, _ = result.plot_cardinality().data
    np.testing.assert_allclose(
        [*low.y, *high.y], result.cells["terminal_wealth"].agg(["min", "max"]), rtol=1e-6
    )


def test_a_plan_too_large_for_the_page_keeps_its_wealth_if_it_can(browse, tmp_path, monkeypatch):
    result = made(market([f"asset {number}" for number in range(60)]), cardinality=[50, 60])
    monkeypatch.setattr(picker, "MOST_BYTES", 3000)
    seen = browse(result)
    assert "wealth" in seen["drawn"] and "holdings" not in seen["drawn"] and "too large" in seen["words"]
    monkeypatch.setattr(picker, "MOST_BYTES", 100)
    words, data = written(result, tmp_path)
    assert data["plans"] is None and "too large for this page" in words
