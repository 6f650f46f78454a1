import html
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from jaxport.report import picker, surface
from tests.report.made import HOSTILE, made, market

MODELS = ["nominal", "optimistic", "pessimistic"]
WATCH = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message));
addEventListener("securitypolicyviolation", (event) => errors.push(event.blockedURI));
const text = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent.trim());
async function click(selector, across, down) {
  const area = document.querySelector(selector), box = area.getBoundingClientRect();
  const at = { clientX: box.x + across * box.width, clientY: box.y + down * box.height, bubbles: true };
  for (const kind of ["mousemove", "mousedown", "mouseup"]) {
    await new Promise((resolve) => setTimeout(resolve, 100));
    area.dispatchEvent(new MouseEvent(kind, at));
  }
}
function choose(id, option) {
  const select = document.getElementById(id);
  select.selectedIndex = [...select.options].findIndex((each) => each.text === option);
  select.dispatchEvent(new Event("change", { bubbles: true }));
}
</script>"""
ANSWER = """<script>
setTimeout(async () => {
  const answer = await (async () => { %s })().catch((error) => void errors.push(String(error)));
  await new Promise((resolve) => setTimeout(resolve, 100));
  const drawn = [...document.querySelectorAll(".chart:has(svg)")].map((chart) => chart.id);
  const seen = { answer, errors, drawn, hacked: "hacked" in window, words: document.body.innerText };
  document.body.innerHTML = "<output></output>";
  document.body.firstChild.textContent = JSON.stringify(seen);
}, 100);
</script>"""


@pytest.fixture
def browse(tmp_path):
    """Open a result's report in Chromium, with no network, run a script in it, and say what it showed."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")

    def browse(result, script=""):
        page = result.to_html(tmp_path / "report.html")
        start, _, end = page.read_text("utf-8").replace("<title>", WATCH + "<title>", 1).rpartition("</body>")
        page.write_text(start + ANSWER % script + end, "utf-8")
        flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            f"--user-data-dir={tmp_path / 'profile'}",
            "--virtual-time-budget=5000",
            "--dump-dom",
        ]
        dom = subprocess.run([chromium, *flags, page.as_uri()], capture_output=True, timeout=180, check=True)
        seen = json.loads(
            html.unescape(dom.stdout.decode().rpartition("<output>")[2].partition("</output>")[0])
        )
        assert seen["errors"] == [] and not seen["hacked"]
        assert not re.search(r"\b(NaN|nan|undefined|null|None)\b(?! run)", seen["words"])
        return seen

    return browse


def written(result, tmp_path):
    """The page's words and its data."""
    page = result.to_html(tmp_path / "report.html").read_text("utf-8")
    words = re.sub(r"<[^>]*>", " ", page.partition("<main>")[2].partition("</main>")[0])
    data = re.search(r'id="report-data">(.*?)</script>', page)
    return " ".join(html.unescape(words).split()), data and json.loads(data[1])


def test_the_controls_choose_the_charts_and_the_cell(browse):
    axes = {"cardinality": range(4), "risk_aversion": [0, 0.5, 1], "policy": ["forward", "horizon"]}
    result = made(market(), model=MODELS, statuses=[(0, "infeasible", "Too few.")], **axes)
    seen = browse(
        result,
        """
        const chart = (id) => document.getElementById(id).data;
        choose("model", "optimistic");
        choose("measure", "Realised terminal wealth");
        await click("#heat-map .nsewdrag", 1 / 6, 3 / 8); // the first of 3 columns, the second of 4 rows
        choose("trade-period", "2020-06-30");
        const shown = {
          title: text("#cell-title"), trades: text("#trades td"), holdings: chart("holdings")[0].z,
          wealth: chart("wealth").map((line) => line.y), heat: chart("heat-map")[0].z,
        };
        choose("policy", "horizon");
        shown.horizon = [chart("wealth")[1].visible, text("#realised-figures dd"), text("#cell-status")[0]];
        choose("policy", "forward"), choose("model", "nominal"), choose("cardinality", "0");
        shown.infeasible = [text("#cell-status")[0], document.getElementById("cell-plan").hidden];
        return shown;
        """,
    )
    assert len(seen["drawn"]) == 8
    shown, plan = (
        seen["answer"],
        result.cell(model="optimistic", cardinality=2, risk_aversion=0, policy="forward"),
    )
    assert shown["title"] == [f"Cell {plan.summary['cell']}: optimistic, K = 2, θ = 0, forward"]
    assert shown["trades"] == [
        "A",
        "Sell",
        "45.00%",
        "45.00%",
        "0.00%",
        "C",
        "Buy",
        "45.00%",
        "0.00%",
        "45.00%",
    ]
    np.testing.assert_allclose(np.nan_to_num(np.array(shown["holdings"], float)), plan.weights.T)
    np.testing.assert_allclose(
        np.array(shown["wealth"])[:2, 1:].T, plan.periods[["wealth", "realised_wealth"]], 1e-6
    )
    assert shown["heat"][2][0] == pytest.approx(plan.summary["realised_wealth"])
    assert shown["horizon"][:2] == [False, []] and "hindsight" in shown["horizon"][2]
    assert shown["infeasible"] == ["Infeasible. Too few.", True]
    assert seen["words"].count("overstates") == 1


def test_user_text_stays_text(browse):
    scenarios = dict.fromkeys([*HOSTILE[3:], "<b>bold</b>"], (0.001, 0))
    result = made(market(HOSTILE), cardinality=6, scenarios=scenarios, statuses=[(1, "failed", HOSTILE[3])])
    result = replace(result, info=replace(result.info, notices=HOSTILE))
    seen = browse(
        result,
        """return [text("#trades td:first-child"), text("#holdings .ytick text").reverse(),
                   text("#assets .xtick text"), text("#by-cardinality .legendtext"),
                   text("#reasons td:last-child")];""",
    )
    assert seen["answer"] == [HOSTILE, HOSTILE, HOSTILE, ["nominal", *scenarios], [HOSTILE[3]]]


def test_one_cell_of_one_period_shows_its_plan_and_no_empty_comparison(browse):
    seen = browse(made(market(periods=1, realised=False)), 'return text("#trades td:first-child");')
    assert seen["drawn"] == ["holdings", "wealth", "assets"]
    assert seen["answer"] == ["A", "B"]
    assert "1 cell, 4 assets, 1 period" in seen["words"]
    assert "realised" not in seen["words"].lower()


def test_with_nothing_feasible_the_page_gives_the_reasons(tmp_path):
    statuses = [(cell, "infeasible", "Two positions of 0.4 cannot reach 1.") for cell in range(2)]
    words, data = written(made(market(), risk_aversion=[0, 1], statuses=statuses), tmp_path)
    assert data is None
    assert "Proven optimal 0 of 2" in words and "No cell has a portfolio" in words
    assert "2 infeasible – Two positions of 0.4 cannot reach 1." in words


def test_the_page_opens_with_proofs_and_checks_and_lists_what_is_open(tmp_path):
    checks = [(0, "agreed", ""), (2, "disagreed", "SCIP did better.")]
    result = made(market(), cardinality=range(3), statuses=[(1, "limit", "Out of nodes.")], checks=checks)
    words, _ = written(result, tmp_path)
    assert "Proven optimal 2 of 3 1 at a limit Independent checks 1 of 2 agreed 1 disagreed" in words[:400]
    assert "1 nominal 1 0.5 forward limit 0.025 Out of nodes." in words
    assert "disagreed SCIP did better." in words
    assert f"Cash {1.005**3:.4f} {1.005**4 - 1:.2%}" in words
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
    band, _ = result.plot_cardinality().data
    np.testing.assert_allclose(band.y, result.cells["terminal_wealth"].agg(["min", "max"]), rtol=1e-6)


def test_a_plan_too_large_for_the_page_is_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(picker, "MOST_BYTES", 100)
    words, data = written(made(market(), cardinality=range(3)), tmp_path)
    assert data["plans"] is None and "too large for this page" in words
