import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis import export
from jaxport.analysis.info import RunInfo
from tests.report.made import HOSTILE, made, market

MODELS = ["nominal", "optimistic", "pessimistic"]


@pytest.fixture(scope="module")
def result():
    return made(
        market(),
        cardinality=range(4),
        risk_aversion=[0.1 * step for step in range(4)],
        model=[*MODELS, -0.5],
        policy=["forward", "horizon"],
    )


def two_periods(*, drift, **mandate):
    """Half in each of two assets, twice, with returns of +20% and -20% in between."""
    realised = pd.DataFrame([[0.2, -0.2], [0, 0]], pd.to_datetime(["2020-01-31", "2020-02-29"]), ["A", "B"])
    given = jp.Market(pd.DataFrame(0.0, realised.index, ["A", "B"]), np.eye(2), realised=realised)
    return made(given, jp.Mandate(**mandate), weights=[[[0.5, 0.5], [0.5, 0.5]]], drift=drift)


def words(result):
    return " ".join(result.summary().split())


def test_a_cell_is_picked_by_its_values_or_its_number(result):
    plan = result.cell(model=-0.5, cardinality=2, risk_aversion=0.3, policy="forward")
    assert (plan.summary["model"], plan.summary["risk_aversion"]) == ("-0.5", 0.1 * 3)
    each = 0.9 * 0.85 / 2
    assert list(plan.weights.columns) == ["A", "B", "C", "D"]
    assert list(plan.weights.index) == list(plan.periods.index) == [1, 2, 3]
    np.testing.assert_allclose(plan.weights, each * np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]]))
    assert plan.trades[["period", "asset"]].values.tolist() == [
        [1, "A"], [1, "B"], [2, "A"], [2, "C"], [3, "B"], [3, "D"]
    ]  # fmt: skip
    np.testing.assert_allclose(plan.trades["trade"], each * np.array([1, 1, -1, 1, -1, 1]))
    pd.testing.assert_frame_equal(result.cell(plan.summary["cell"]).weights, plan.weights)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"model": "nominal", "cardinality": 2}, "8 cells match. Give risk_aversion and policy"),
        ({"model": "nomnal"}, "Did you mean 'nominal'"),
        ({"cardinality": 7}, "The values are 0, 1, 2, 3"),
        ({"risk_aversion": 0.15}, "No cell has risk_aversion 0.15"),
        ({"cardinality": [1, 2]}, "must be one value"),
        ({"cell": 999}, "No cell has cell 999"),
    ],
)
def test_a_choice_that_is_not_one_cell_says_why(result, choice, message):
    with pytest.raises(jp.InputError, match=message):
        result.cell(**choice)


def test_trades_start_from_the_initial_weights():
    trades = two_periods(drift=False, initial_weights={"B": 0.9}).cell().trades
    assert trades[["period", "asset"]].values.tolist() == [[1, "A"], [1, "B"]]
    np.testing.assert_allclose(trades[["before", "after", "trade"]], [[0, 0.5, 0.5], [0.9, 0.5, -0.4]])


def test_under_drift_trades_start_from_the_drifted_holdings():
    plan = two_periods(drift=True, initial_weights=[0.5, 0.5]).cell()
    np.testing.assert_allclose(plan.trades[["period", "before", "trade"]], [[2, 0.6, -0.1], [2, 0.4, 0.1]])
    assert plan.trades["trade"].abs().sum() == pytest.approx(plan.periods.loc[2, "turnover"])


def test_cells_with_nothing_held_can_be_picked():
    result = made(
        market(),
        jp.Mandate(initial_weights={"C": 0.3}),
        cardinality=[0, 1],
        statuses=[(1, "infeasible", "No.")],
    )
    cash, infeasible = result.cell(0), result.cell(1)
    assert cash.weights.shape == (3, 0)
    assert cash.trades[["period", "asset", "trade"]].values.tolist() == [[1, "C", -0.3]]
    with pytest.warns(UserWarning, match="no weights.*infeasible. No."):
        assert infeasible.weights.empty
    assert infeasible.trades.empty and infeasible.limits.empty
    assert "infeasible. No." in repr(infeasible)
    assert not infeasible.plot_wealth().data[0].visible


def test_unlabelled_assets_stay_numbers():
    plan = made(jp.Market([0.1, 0.2, 0.3], np.eye(3))).cell()
    assert list(plan.weights.columns) == plan.trades["asset"].tolist() == [0, 1]


def test_plots_draw_the_tables(result):
    cells = result.cells.query("policy == 'forward' and risk_aversion == 0.2")
    low, high, *lines = result.plot_cardinality(risk_aversion=0.2).data
    assert [line.name for line in lines] == [*MODELS, "-0.5"]
    wealth = {
        line.name: cells.loc[cells["model"] == line.name, "terminal_wealth"].to_numpy() for line in lines
    }
    for line in lines:
        np.testing.assert_allclose(line.y, wealth[line.name], rtol=1e-6)
    np.testing.assert_allclose([low.y, high.y], [wealth["pessimistic"], wealth["optimistic"]], rtol=1e-6)

    cells = result.cells.query("policy == 'forward' and model == 'optimistic'")
    table = cells.pivot(index="cardinality", columns="risk_aversion", values="realised_wealth")
    np.testing.assert_allclose(
        result.plot_heatmap(model="optimistic", realised=True).data[0].z, table, rtol=1e-6
    )
    figure = result.plot_risk_aversion(cardinality=1, realised=True)
    np.testing.assert_allclose(figure.data[3].y, table.loc[1], rtol=1e-6)
    assert figure.layout.yaxis.title.text == "Realised terminal wealth"
    assert "K = 1" in figure.layout.title.text


def test_the_frontier_the_assets_and_the_policies(result):
    line = result.plot_frontier(policy="horizon").data[2]
    assert line.name == "K = 2"
    np.testing.assert_allclose(line.x, 0.1 * (1 - np.arange(4) / 20) / np.sqrt(2), rtol=1e-6)

    # Of the 12 portfolios for K = 0..3 and three periods, A is in 4, B in 5, C in 6 and D in 3.
    bars = result.plot_assets().data[0]
    assert dict(zip(bars.x, bars.y, strict=True)) == pytest.approx(
        {"C": 6 / 12, "B": 5 / 12, "A": 4 / 12, "D": 3 / 12}
    )

    table = result.cells.query("model == 'nominal'").pivot(
        index="cardinality", columns=["policy", "risk_aversion"], values="objective"
    )
    gain = 1e4 * (table["horizon"] - table["forward"])
    np.testing.assert_allclose(result.plot_policies().data[0].z, gain, atol=1e-4)


def test_a_varied_setting_is_plotted_and_traces_the_frontier():
    weights = [[[share, 1 - share]] for share in (0.5, 0.25, 0)]
    given, floors = jp.Market([0.01, 0.03], np.diag([0.01, 0.04])), [0.02, 0.025, 0.03]
    result = made(given, jp.Mandate(), weights=weights, risk_aversion=1, vary={"min_return": floors})
    variances = np.array([0.0125, 0.023125, 0.04])
    (line,), (frontier,) = result.plot_setting("min_return").data, result.plot_frontier().data
    np.testing.assert_allclose([line.x, line.y], [floors, -variances], rtol=1e-6)
    np.testing.assert_allclose([frontier.y, frontier.x], [floors, np.sqrt(variances)], rtol=1e-6)
    assert result.plot_heatmap(vary={"min_return": 0.03}).data[0].z[0][0] == 1.03
    for arguments, message in (
        (["min_retrun"], "Did you mean 'min_return'"),
        (["min_return", "sharpe"], "Give one of"),
        (["min_return", "realised_wealth"], "walk_forward"),
    ):
        with pytest.raises(jp.InputError, match=message):
            result.plot_setting(*arguments)


def test_a_cells_plots(result):
    plan = result.cell(4)
    np.testing.assert_allclose(np.nan_to_num(np.array(plan.plot_holdings().data[0].z, float)), plan.weights.T)
    lines = {line.name: line.y for line in plan.plot_wealth().data}
    assert plan.plot_wealth().data[0].visible == "legendonly"  # so that it cannot squash the realised lines
    np.testing.assert_allclose(lines["Planned"], [1, *plan.periods["wealth"]], rtol=1e-6)
    np.testing.assert_allclose(lines["Realised"], [1, *plan.periods["realised_wealth"]], rtol=1e-6)
    np.testing.assert_allclose(lines["Cash, realised"], 1.005 ** np.arange(4), rtol=1e-6)


def test_plots_of_what_was_not_run_are_refused():
    result = made(market(realised=False))
    with pytest.raises(jp.InputError, match="walk_forward"):
        result.plot_heatmap(realised=True)
    with pytest.raises(jp.InputError, match="Only one policy"):
        result.plot_policies()
    assert "Realised" not in result.summary()


def test_the_summary_gives_counts_reasons_checks_and_rates_per_period():
    result = made(
        market(),
        jp.Mandate(lending_rate=1.01**4 - 1, borrowing_rate=1.02**4 - 1, rates_per="year"),
        cardinality=range(4),
        statuses=[(0, "infeasible", "Too few."), (1, "limit", "Out of nodes.")],
        checks=[(2, "agreed", ""), (3, "inconclusive", "Out of time.")],
    )
    info = replace(result.info, notices=["X was left out."], devices=["gpu a", "gpu a", "cpu"])
    text = words(replace(result, info=info))
    for expected in (
        "2 proven optimal, 1 at a limit, 1 infeasible",
        "1 infeasible: Too few.",
        "gap up to 0.025: Out of nodes.",
        "1 agreed, 1 inconclusive",
        "lending 1% and borrowing 2% per period",
        "gpu a (2 workers), cpu (1 worker)",
        "Notice X was left out.",
    ):
        assert expected in text
    assert text.count("overstates") == 1
    assert "Look-ahead" not in text and "Partial" not in text
    assert result.ok


def test_a_failure_or_a_disagreement_is_not_ok():
    assert not made(market(), statuses=[(0, "failed", "Lost.")]).ok
    assert not made(market(), checks=[(0, "disagreed", "Better.")]).ok


def test_the_summary_says_what_looking_ahead_is_worth():
    given = jp.Market([[0.01, 0.011]], np.eye(2))
    axes = {"cardinality": [1, 2], "risk_aversion": 0, "policy": ["forward", "horizon"]}
    text = words(made(given, weights=[[[1, 0]], [[0, 1]], [[0, 1]], [[0, 1]]], mandate=jp.Mandate(), **axes))
    assert "beats forward in 1 of 2 pairs of cells, by up to 0.001 in objective and up to 10% of it" in text
    assert "not proven" not in text
    text = words(made(given, weights=[[[0, 1]]] * 4, statuses=[(1, "limit", "Stopped.")], **axes))
    assert "no better" in text and "not proven" in text


def test_user_text_is_harmless_in_a_notebook_and_a_terminal():
    result = made(market(HOSTILE), cardinality=6)
    result = replace(result, info=replace(result.info, notices=[*HOSTILE[3:], "\x1b[2J"]))
    for shown in (result._repr_html_(), result.cell()._repr_html_()):
        assert "<script>" not in shown and "<img" not in shown and "&lt;script&gt;" in shown
    assert "\x1b" not in repr(result)


def test_run_info_survives_json_and_later_fields():
    info = two_periods(drift=True).info
    assert RunInfo.from_dict(json.loads(json.dumps(info.to_dict())) | {"later": 1}) == info


def test_csvs_hold_every_digit_across_chunks(result, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "CHUNK_ROWS", 50)
    result.to_csv(tmp_path)
    for name in ("cells", "periods", "weights", "benchmarks"):
        table = getattr(result, name)
        read = pd.read_csv(tmp_path / f"{name}.csv", engine="pyarrow").fillna({"message": ""})
        read = read.astype(table.select_dtypes("datetime").dtypes)
        pd.testing.assert_frame_equal(
            read, table, check_dtype=False, check_categorical=False, check_exact=True
        )


def test_csvs_hold_no_live_formulas(tmp_path):
    written = {
        "=1+1": "'=1+1",
        "+A1": "'+A1",
        "-2+3": "'-2+3",
        "@SUM(A1)": "'@SUM(A1)",
        " =A1": "' =A1",
        "\tA": "'\tA",
        "A;=B1": "A;'=B1",
        **{text: text for text in ("NA", "TRUE", "000001", "BRK-B", "-0.5", 'a,"b"', "茅台")},
    }
    result = made(market(list(written), periods=1), cardinality=len(written), scenarios={"=cmd": (0, 0)})
    result.to_csv(tmp_path)
    with (tmp_path / "weights.csv").open(encoding="utf-8", newline="") as file:
        assert [row["asset"] for row in csv.DictReader(file) if row["cell"] == "0"] == list(written.values())
    assert pd.read_csv(tmp_path / "cells.csv")["model"].tolist() == ["nominal", "'=cmd"]
    assert list(result.cell(0).weights.columns) == list(written)


def test_a_failed_write_leaves_the_earlier_file(result, tmp_path, monkeypatch):
    result.to_csv(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(export.pyarrow.csv, "write_csv", disk_full)
    with pytest.raises(OSError, match=r"cells\.csv"):
        result.to_csv(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
