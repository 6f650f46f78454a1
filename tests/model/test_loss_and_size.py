"""max_loss, impact, volume, max_purchase and max_sale, from the inputs to the tables."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.stored_terms import pack, unpack
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from tests.model.mandate_cases import D, M
from tests.report.made import made, prices

MARKET = jp.Market(pd.Series(M, list("ABC")), D)
STRESSES = {"a": jp.Stress({"A": -0.5}), "2008": jp.Stress({"B": -0.2, "C": 0.1})}


def grid_of(market=MARKET, stresses=STRESSES, vary=None, policy="forward", **settings):
    study = build_study(market, jp.Mandate(**settings), stresses)
    return study, build_grid(study, cardinality=3, risk_aversion=0.5, vary=vary, policy=policy)


def cell_of(weights, **settings):
    return made(MARKET, jp.Mandate(**settings), weights=[[weights]], cardinality=3)


def test_max_loss_is_a_row_for_each_stress_that_it_bounds():
    oil = [jp.GroupLimit(["C"], max=0.5)]
    study, _ = grid_of(max_loss={2008: 0.1}, limits=oil)
    for sums in (study.rules.weight_sums, unpack(pack(study.terms)).rules.weight_sums):
        assert sums.names == ("group 'C'", "loss in stress '2008'")
        assert [sums.stress_of(row) for row in (0, 1)] == [None, "2008"]
        assert (sums.values[0, 1].tolist(), sums.high.tolist()) == ([0, 0.2, -0.1], [[0.5, 0.1]])
    _, grid = grid_of(max_loss={2008: 0.1}, limits=oil, vary={"max_loss": [0.3, None]})
    highs = [rules.weight_sums.high.tolist() for rules in grid.variants]
    assert highs == [[[0.5, 0.3, 0.3]], [[0.5, np.inf, np.inf]]]
    assert grid_of()[0].rules.weight_sums is None


def test_only_the_stresses_that_a_limit_uses_are_fingerprinted():
    def marks(stresses, **keywords):
        study, grid = grid_of(stresses=stresses, **keywords)
        return study.fingerprints(), grid.variants.fingerprint

    one, other = {"a": STRESSES["a"]}, {"a": jp.Stress({"A": -0.4})}
    some = {"max_loss": {"a": 0.3}, "vary": {"max_position": [0.5, 1]}}
    assert marks(one, **some) == marks(STRESSES, **some) != marks(other, **some)
    assert marks(one, max_loss=0.3) != marks(STRESSES, max_loss=0.3) != marks(STRESSES, max_loss=0.2)
    assert marks(one, vary={"max_loss": [0.3]}) != marks(STRESSES, vary={"max_loss": [0.3]})
    off = {"impact": 0, "max_sale": np.inf, "max_purchase": None, "max_loss": np.inf}
    assert marks(STRESSES, **off) == marks(None)


def test_volume_scales_impact_and_either_can_be_varied():
    volume = {"A": 2e6, "B": 4e6, "C": 1e6, "OTHER": np.nan}
    study, grid = grid_of(impact=0.1, volume=volume, initial_wealth=1e6, vary={"impact": [0.2]})
    assert study.rules.impact[0].tolist() == pytest.approx([0.05, 0.025, 0.1])
    assert grid.variants[0].impact[0].tolist() == pytest.approx([0.1, 0.05, 0.2])
    _, grid = grid_of(impact=0.1, initial_wealth=1e6, vary={"volume": [5e5, 1e7]})
    assert [rules.impact[0, 0] for rules in grid.variants] == pytest.approx([0.2, 0.01])


def test_a_daily_volume_is_read_as_of_each_decision_and_over_its_gaps():
    history = prices("2021-06-30")
    volume = pd.DataFrame(np.arange(1.0, len(history) + 1)[:, None] * np.ones(4), history.index, list("ABCD"))
    volume.loc["2021-05-28":"2021-05-31", "A"] = [0, np.nan]
    returns, settings = jp.to_returns(history), {"impact": 1, "volume": volume[::-1], "initial_wealth": 1}
    impact = grid_of(jp.walk_forward(returns, 2, 60, rebalance="month"), None, **settings)[0].rules.impact
    known = [volume.loc["2021-04-30"], [volume.loc["2021-05-27", "A"], *volume.loc["2021-05-31"][1:]]]
    np.testing.assert_allclose(1 / impact, known)
    np.testing.assert_allclose(
        grid_of(jp.estimate(returns), None, **settings)[0].rules.impact, 1 / len(history)
    )


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"max_loss": 30}, "percentage"),
        ({"max_loss": -0.3}, "size of the loss"),
        ({"max_loss": [0.1, 0.2]}, "mapping by stress"),
        ({"max_loss": {"2009": 0.3}}, "unknown stress: '2009'. Did you mean '2008'"),
        ({"max_loss": 0.3, "stresses": None}, "The sweep has none"),
        ({"max_loss": {"a": 0.3}, "stresses": None}, "The sweep has none"),
        ({"vary": {"max_loss": [0.3]}, "stresses": None}, "The sweep has none"),
        ({"vary": {"max_loss": [30]}}, "percentage"),
        ({"impact": -1}, "negative"),
        ({"impact": np.inf}, "finite"),
        ({"impact": 0.1, "min_return": 0.01}, "cannot be combined with min_return"),
        ({"impact": 0.1, "vary": {"min_return": [0.01]}}, "cannot be combined with min_return"),
        ({"impact": 0.1, "volume": 1e6}, "Set initial_wealth"),
        ({"impact": 0.1, "vary": {"volume": [1e6]}}, "Set initial_wealth"),
        ({"volume": 0, "initial_wealth": 1}, "must be positive"),
        ({"volume": {"A": 1, "B": 0, "C": 1}, "initial_wealth": 1}, r"\['B'\]. It is missing or 0"),
        ({"volume": {"A": 1, "B": 1}, "initial_wealth": 1}, r"\['C'\]. It is missing or 0"),
        ({"max_sale": -0.05}, "size of the largest sale"),
        ({"max_purchase": 20}, "percentage"),
        *(
            ({name: [[0.1] * 3] * 2, "policy": "horizon"}, f"{name} needs the forward policy")
            for name in ("impact", "max_purchase", "max_sale")
        ),
    ],
)
def test_refusals(settings, said):
    with pytest.raises(jp.InputError, match=said):
        grid_of(**settings)


def test_notices():
    assert "volume has no effect" in grid_of(volume=1e6, initial_wealth=1e6)[0].notices[-1]
    assert "same unit of money" in grid_of(impact=0.1, volume=20, initial_wealth=5e7)[0].notices[-1]
    excluded = {"max_position": [1, 1, 0], "volume": {"A": 1, "B": 1}, "initial_wealth": 1}
    assert not grid_of(stresses=None, impact=0.1, **excluded)[0].notices


def test_a_backtest_and_its_benchmarks_pay_impact_on_the_real_trades():
    market = jp.Market(np.zeros((2, 2)), np.eye(2), realised=[[0.5, -0.5], [0, 0]])
    mandate = jp.Mandate(impact=[0.1, 0.2], initial_weights=[0.5, 0.5])
    result = made(market, mandate, weights=[[[0.5, 0.5]] * 2])
    paid = [0, 0.3 * 0.25**2]
    assert result.periods["cost"].tolist() == [0, 0]
    assert result.periods["realised_cost"].tolist() == pytest.approx(paid)
    assert result.benchmarks["realised_cost"].tolist() == pytest.approx([*paid, 0.3 * 0.25, 0])
    varied = made(market, jp.Mandate(), weights=[[[0.5, 0.5]] * 2] * 2, vary={"impact": [0.1, 0.4]})
    assert varied.periods["cost"].tolist() == pytest.approx([0.05, 0, 0.2, 0])


@pytest.mark.parametrize(
    ("weights", "settings", "broken"),
    [
        ([0.5, 0.3, 0.2], {"max_sale": 0.1, "max_purchase": 0.2}, ""),
        ([0.5 - 2e-9, 0.3, 0.2], {"max_sale": 0.1}, "max_sale"),
        ([0.5, 0.3, 0.2], {"max_purchase": 0.2 - 2e-9}, "max_purchase"),
        ([0.4, 0.3, 0.2], {"max_sale": 0, "max_position": 0.4}, ""),
        ([0.39, 0.3, 0.2], {"max_sale": 0, "max_position": 0.4}, "max_sale"),
        ([0, 0.3, 0.2], {"max_sale": 0, "max_position": [0, 1, 1]}, ""),
        ([0.6, 0.3, -0.1], {"max_purchase": 0, "max_short": 0.1, "initial_weights": [0.6, 0.3, -0.3]}, ""),
        (
            [0.6, 0.3, 0],
            {"max_purchase": 0, "max_short": 0.1, "initial_weights": [0.6, 0.3, -0.3]},
            "max_purchase",
        ),
    ],
)
def test_a_trade_is_limited_unless_it_is_forced(weights, settings, broken):
    cell = cell_of(weights, **{"initial_weights": [0.6, 0.3, 0]} | settings).cells.iloc[0]
    assert cell.status == ("failed" if broken else "optimal") and broken in cell.message


def test_the_table_and_the_summary_show_them():
    settings = {"max_sale": [0.1, np.inf, 0], "max_purchase": 0.3, "impact": 0.05}
    result = cell_of([0.5, 0.3, 0.2], initial_weights=[0.6, 0.3, 0], **settings)
    limits = result.cell().limits.set_index("limit")
    assert limits.loc["largest sale", ["value", "max", "binds"]].tolist() == pytest.approx([0.1, 0.1, True])
    assert limits.loc["largest purchase", ["value", "binds"]].tolist() == pytest.approx([0.2, False])
    assert "impact 0.05" in result.summary() and "max_purchase 30%" in " ".join(result.summary().split())


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_an_exposure_binds_alike_in_any_unit(unit):
    def binds(room):
        limit = jp.ExposureLimit(np.array([1, 2, 3]) * unit, max=(1.7 + room) * unit)
        return cell_of([0.5, 0.3, 0.2], limits=[limit]).cell().limits.set_index("limit")["binds"]["exposure"]

    assert (binds(1e-8), binds(1e-5)) == (True, False)
