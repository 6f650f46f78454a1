"""The accounts, flags and limit tables of plans under limits, shorts and trading rules."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.tables import build_tables
from jaxport.checks.arithmetic import drifted, evaluate
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.model.records import Plans
from tests.model.mandate_cases import CASES, D, M
from tests.report.made import made, market

HELD = [0.5, 0.3, 0.2]


def one(plan, given=None, drift=False, cardinality=3, **settings):
    given = given or jp.Market(M, D)
    return made(given, jp.Mandate(**settings), weights=[plan], cardinality=cardinality, drift=drift)


def replayed(returns, **keywords):
    return jp.Market(np.zeros(np.shape(returns)), D, realised=returns, **keywords)


def test_every_cost_is_charged_and_rounding_is_no_trade():
    costs = {"transaction_cost": 0.001, "selling_cost": 0.002, "short_fee": 0.01, "trade_fee": 0.0005}
    row = one([[0.9, 0.3 + 1e-13, -0.2]], initial_weights=HELD, max_short=1, **costs).periods.iloc[0]
    assert row["cost"] == pytest.approx(0.4 * 0.001 + 0.4 * 0.002 + 0.2 * 0.01 + 2 * 0.0005)
    assert (row["trades"], row["holdings"], row["gross"]) == pytest.approx((2, 3, 1.4))


def test_risk_is_measured_against_the_benchmark():
    cell = (result := one([[0.66, 0.34, 0]], benchmark=HELD, initial_weights=[0, 0, 1])).cells.iloc[0]
    assert result.periods[["variance", "active_variance"]].iloc[0].tolist() == pytest.approx(
        [0.00898, 0.00392]
    )
    assert cell.objective == pytest.approx((0.0134 - 0.00392) / 2)
    assert (cell.hold_return, cell.hold_variance, cell.hold_active_variance) == pytest.approx(
        (0.03, 0.09, 0.0637)
    )


@pytest.mark.parametrize(
    ("limit", "settings"),
    [
        ("max_turnover", lambda e: {"max_turnover": 1.2 - e}),
        ("max_gross", lambda e: {"max_gross": 1.4 - e}),
        ("max_short", lambda e: {"max_short": 0.2 - e}),
        ("min_position", lambda e: {"min_position": 0.2 + e}),
        ("min_return", lambda e: {"min_return": 0.009 + e}),
        ("max_volatility", lambda e: {"max_volatility": np.sqrt(0.0153) - e}),
        ("min_trade", lambda e: {"min_trade": 0.6 + e, "initial_weights": [0.3, 0.3, -0.2]}),
        ("max_trades", lambda e: {"max_trades": 2 - (e > 1e-9)}),
        ("frozen", lambda e: {"frozen": [1], "initial_weights": [0.3, 0.3 + e * (e > 1e-9), 0.4]}),
        ("group 'g'", lambda e: {"limits": [jp.GroupLimit([0, 2], min=0.7 + e, name="g")]}),
        ("holdings of group", lambda e: {"limits": [jp.GroupLimit([0, 2], max_holdings=2 - (e > 1e-9))]}),
        ("exposure", lambda e: {"limits": [jp.ExposureLimit([1, 0.5, 0.75], max=0.9 - e)]}),
        ("exposure", lambda e: {"limits": [jp.ExposureLimit([1e12, 0, 0], max=(0.9 - e) * 1e12)]}),
        ("exposure", lambda e: {"limits": [jp.ExposureLimit([1e-9, 0, 0], min=(0.9 + e) * 1e-9)]}),
    ],
)
def test_every_limit_is_kept_to_a_billionth(limit, settings):
    base = {"initial_weights": [0.3, 0.3, 0.4], "max_short": 1}
    near, past = (one([[0.9, 0.3, -0.2]], **base | settings(e)).cells.iloc[0] for e in (5e-10, 2e-9))
    assert (near.status, past.status) == ("optimal", "failed")
    assert limit in past.message


def test_too_few_holdings_fail_and_dust_may_be_sold():
    assert "min_holdings" in one([[0.5, 0.5, 0]], min_position=0.1, min_holdings=3).cells.message[0]
    dust = {"initial_weights": [0.6, 0.39, 0.01], "min_trade": 0.05}
    assert [one([[0.8, 0.19, last]], **dust).ok for last in (0, 0.005)] == [True, False]


def test_a_relaxed_turnover_is_flagged_only_where_it_is_allowed():
    case = CASES["relaxed turnover"]
    for mandate, statuses in (
        (case.mandate(), ["optimal", "failed"]),
        (CASES["too little turnover"].mandate(), ["failed"] * 2),
    ):
        study = build_study(case.market(), mandate)
        grid = build_grid(study, cardinality=[3, 4], risk_aversion=0.5)
        zeros = np.zeros(2, int)
        plans = Plans(
            np.array([[case.weights]] * 2),
            zeros,
            np.full(2, ""),
            zeros,
            zeros,
            zeros,
            np.array([[True], [False]]),
        )
        tables = build_tables(study, grid, np.arange(2), plans, drift=False)
        assert tables.cells["status"].tolist() == statuses
        assert tables.periods.get("relaxed_turnover", pd.Series([True])).tolist() == [True]


def test_a_widened_limit_is_flagged_counted_and_shown():
    settings = {"initial_weights": HELD, "frozen": [[True, False, False], [False] * 3], "max_position": 0.45}
    result = one(
        [[0.5, 0, 0.2], [0.4, 0, 0.2]],
        replayed(np.zeros((2, 3))),
        limits=[jp.GroupLimit([0, 1], max=0.4, name="g")],
        **settings,
    )
    assert result.periods["widened_limit"].tolist() == [True, False]
    assert "widened a limit in 1 period of 1 cell" in result.summary()
    group = result.cell(0).limits.query("limit == \"group 'g'\"")
    assert group[["value", "max", "binds"]].to_numpy().tolist() == [[0.5, 0.5, True], [0.4, 0.4, True]]


def test_the_replay_keeps_a_frozen_asset_and_scales_the_rest():
    given = replayed([[0.5, -0.5, -0.5], [0.1, 0.2, 0.3]], halted=[[0, 0, 0], [1, 0, 0]])
    result = one([HELD, HELD], given)  # the account holds (0.75, 0.15, 0.1), which is where it drifted to
    assert result.periods["realised_return"].tolist() == pytest.approx([0, 0.135])
    assert result.periods["realised_turnover"].tolist() == pytest.approx([1, 0])
    equal = result.benchmarks.query("benchmark == 'equal weight'")  # it holds (0.6, 0.2, 0.2)
    assert equal["realised_return"].tolist() == pytest.approx([-1 / 6, 0.16])
    alone = one([[0.5, 0, 0]] * 2, given, lending_rate=[0, 0.1]).periods  # 0.6 of it, and the rest in cash
    assert alone["realised_return"].tolist() == pytest.approx([0.25, 0.1])


def test_under_drift_the_trading_rules_bind_the_real_trades():
    given = replayed([[0.5, -0.5, -0.5], [0, 0, 0]])
    for settings in ({"max_trades": 0}, {"frozen": [[False] * 3, [True, False, False]]}):
        assert one([HELD, [0.75, 0.15, 0.1]], given, drift=True, **settings).ok
        assert not one([HELD, HELD], given, drift=True, **settings).ok
        assert one([HELD, HELD], given, **settings).ok
    fees = one([HELD, HELD], given, trade_fee=0.001).periods
    assert (fees["cost"][1], fees["realised_cost"][1]) == pytest.approx((0, 0.003))


def test_the_benchmark_is_replayed_without_its_delisted_members():
    given = replayed([[0.1, 0, 0], [0, 0.1, 0]], tradable=[[1, 1, 1], [0, 1, 1]])
    rows = one([[0, 0, 0]] * 2, given, benchmark=HELD).benchmarks.query("benchmark == 'benchmark'")
    assert rows["realised_return"].tolist() == pytest.approx([0.05, 0.06])


def test_tracking_error_is_the_deviation_from_the_replayed_benchmark():
    given = replayed([[0.1, 0, 0], [0, 0.1, 0], [0.02, 0, 0]], periods_per_year=4)
    result = one([[1, 0, 0]] * 3, given, benchmark=[0, 1, 0])
    assert result.cells["realised_tracking_error"][0] == pytest.approx(2 * np.std([0.1, -0.1, 0.02], ddof=1))
    errors = result.benchmarks.groupby("benchmark")["realised_tracking_error"].first()
    assert (errors["benchmark"], errors["cash"]) == pytest.approx((0, 2 * np.std([0, 0.1, 0], ddof=1)))


@pytest.mark.parametrize("drift", [False, True])
def test_each_cell_is_valued_under_its_own_variant(drift):
    given, mandate = market(), jp.Mandate(trade_fee=1e-4, benchmark=[0.25] * 4, initial_weights={"D": 0.5})
    axes = {
        "cardinality": [1, 2],
        "risk_aversion": [0.2, 0.8],
        "model": [0, 1],
        "vary": {"max_gross": [1, 2], "transaction_cost": [0, 0.01], "lending_rate": [0, 0.02]},
    }
    result, study = made(given, mandate, drift=drift, **axes), build_study(given, mandate)
    for cell in result.cells.itertuples():
        alone = jp.Mandate(**vars(mandate) | {name: getattr(cell, name) for name in axes["vary"]})
        rules, moments = (
            build_study(given, alone).rules,
            study.moments(build_grid(study, **axes).models[int(cell.model)]),
        )
        start, objective = rules.initial_weights, 0
        for period, now in enumerate(
            result.cell(cell.cell).weights.reindex(columns=list("ABCD"), fill_value=0).to_numpy()
        ):
            objective += evaluate(moments, rules, cell.risk_aversion, range(period, period + 1), start, [now])
            start = drifted(rules, period, start, now, given.realised[period]) if drift else now
        assert cell.objective == pytest.approx(objective, rel=1e-12)


def test_a_plan_lists_its_limits_groups_and_shorts():
    sector = jp.GroupLimit({0: "Oil", 1: "Oil", 2: "Tech"}, max={"Oil": 1.2}, name="sector")
    result = one([[0.9, 0.3, -0.2]], limits=[sector], max_short=0.5, max_gross=1.6, min_position=0.2)
    plan = result.cell(0)
    limits = plan.limits.set_index("limit")
    assert limits["value"].to_dict() == pytest.approx(
        {"holdings": 3, "cash": 0, "gross": 1.4, "sector 'Oil'": 1.2}
        | {"largest position": 0.9, "smallest position": 0.2, "largest short": 0.2}
    )
    assert limits.index[limits["binds"]].tolist() == ["holdings", "cash", "sector 'Oil'", "smallest position"]
    assert plan.groups[["group", "weight", "holdings"]].to_numpy().tolist() == [
        ["Oil", 1.2, 2],
        ["Tech", -0.2, 1],
    ]
    assert plan.weights.to_numpy().tolist() == [[0.9, 0.3, -0.2]]
    assert (
        "max_short 50%; max_gross 160%" in result.summary()
        and "sector (2 groups) max 120%" in result.summary()
    )


def test_varied_cells_are_told_apart(tmp_path):
    mandate = jp.Mandate(limits=[jp.GroupLimit(["A"], name='=a,"b')])
    vary = {"max_turnover": [0.1 * 17, 2, np.inf], '=a,"b.max': [0.0, 1.0]}
    result = made(market(), mandate, vary=vary, policy=["forward", "horizon"], cardinality=[1, 2])
    chosen = {"cardinality": 2, "policy": "forward", "vary": {'=a,"b.max': 1}}
    assert [result.cell(max_turnover=each, **chosen).summary["cell"] for each in (1.7, np.inf)] == [6, 22]
    with pytest.raises(jp.InputError, match="Give max_turnover too"):
        result.cell(**chosen)
    with pytest.raises(TypeError, match="Did you mean 'max_turnover'"):
        result.cell(max_turnvoer=2)
    assert " 6 pairs of cells" in " ".join(result.summary().split())
    assert "max_turnover = 2, =a," in result.plot_heatmap().layout.title.to_json()
    result.to_csv(tmp_path)
    assert pd.read_csv(tmp_path / "cells.csv").columns[5:8].tolist() == [
        "max_turnover",
        "'=a,\"b.max",
        "status",
    ]


def test_each_row_of_keeping_names_its_model():
    mandate = jp.Mandate(initial_weights={"A": 0.5})
    summary = made(market(realised=False), mandate, model=["nominal", "pessimistic"]).summary()
    assert "Keep the holdings, nominal" in summary and "Keep the holdings, pessimistic" in summary
