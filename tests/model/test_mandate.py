import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.study import build_study

DATES = pd.to_datetime(["2020-03-31", "2020-06-30", "2020-09-30"])
MEAN = pd.DataFrame(0.01, DATES, ["A", "B"])
MARKET = jp.Market(MEAN, np.eye(2), periods_per_year=4)
TABLE = [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]


def rules_of(market=MARKET, **settings):
    return build_study(market, jp.Mandate(**settings)).rules


def test_defaults():
    rules = rules_of(lending_rate=-0.01)
    assert (rules.min_position == 0).all()
    assert (rules.max_position == 1).all()
    assert rules.borrowing_rate.tolist() == [-0.01] * 3
    assert (rules.min_cash.tolist(), rules.max_cash.tolist()) == ([0] * 3, [1] * 3)
    assert rules.initial_weights.tolist() == [0, 0]


@pytest.mark.parametrize(
    "given",
    [
        TABLE,
        pd.DataFrame(TABLE, DATES, ["A", "B"]).iloc[::-1, ::-1],
        pd.DataFrame(TABLE, columns=["A", "B"]),
        pd.DataFrame(TABLE, [1, 2, 3], ["A", "B"]).iloc[::-1],
        {"B": [0.2, 0.4, 0.6], "A": [0.1, 0.3, 0.5]},
        [{"A": 0.1, "B": 0.2}, {"B": 0.4, "A": 0.3}, [0.5, 0.6]],
    ],
)
def test_a_table_by_period_and_asset(given):
    assert rules_of(max_position=given).max_position.tolist() == TABLE


def test_a_vector_is_by_asset_for_positions_and_by_period_for_cash():
    rules = rules_of(jp.Market(np.zeros((2, 2)), np.eye(2)), max_position=[0.3, 0.4], min_cash=[0.1, 0.2])
    assert rules.max_position.tolist() == [[0.3, 0.4]] * 2
    assert rules.min_cash.tolist() == [0.1, 0.2]


def test_rates_are_picked_from_a_longer_history():
    history = pd.Series([0.05, 0.01, 0.02, 0.03], pd.date_range("2019-12-31", periods=4, freq="QE"))
    assert rules_of(lending_rate=history).lending_rate.tolist() == [0.01, 0.02, 0.03]


def test_the_mandate_may_set_the_number_of_periods():
    study = build_study(jp.Market([0.1, 0.2], np.eye(2)), jp.Mandate(lending_rate=[0, 0.01, 0.02]))
    assert study.mean.tolist() == [[0.1, 0.2]] * 3
    assert (len(study.risks), study.period_labels) == (3, ("1", "2", "3"))


def test_unnamed_assets_start_at_zero():
    assert rules_of(initial_weights={"B": 0.3}).initial_weights.tolist() == [0, 0.3]
    numbered = jp.Market([0, 0], np.eye(2))
    assert rules_of(numbered, initial_weights={"1": 0.3}).initial_weights.tolist() == [0, 0.3]


def test_yearly_rates_compound_to_the_given_figure():
    rules = rules_of(lending_rate=0.04, borrowing_rate=0.08, rates_per="year")
    assert (np.prod(1 + rules.lending_rate[[0] * 4]), (1 + rules.borrowing_rate[0]) ** 4) == pytest.approx(
        (1.04, 1.08)
    )
    with pytest.raises(jp.InputError, match="periods_per_year"):
        rules_of(jp.Market(MEAN, np.eye(2)), rates_per="year")


def test_an_asset_is_excluded_by_a_zero_maximum_or_by_the_market():
    market = jp.Market(MEAN, np.eye(2), tradable=pd.DataFrame({"B": True, "A": [False, True, True]}, DATES))
    rules = rules_of(market, min_position=0.1, max_position=[[1, 1], [1, 1], [1, 0]])
    assert rules.max_position.tolist() == [[0, 1], [1, 1], [1, 0]]


def test_infinite_limits_get_finite_equivalents():
    assert (rules_of(max_position=np.inf, min_cash=-0.5).max_position == 1.5).all()
    assert (rules_of(max_position=2, min_cash=-np.inf).min_cash == -3).all()
    assert (rules_of(max_cash=np.inf).max_cash == 1).all()
    out_of_reach = rules_of(min_position=2, max_position=np.inf)
    assert (out_of_reach.max_position == 2).all()
    assert (out_of_reach.min_cash == 0).all()


def test_a_limit_that_looks_like_a_percentage_gets_a_notice():
    assert "max_position of 20" in build_study(MARKET, jp.Mandate(max_position=20)).notices[0]
    assert build_study(MARKET, jp.Mandate(max_position=2, min_cash=-1)).notices == ()


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"lending_rate": 0.02, "borrowing_rate": 0.01}, "lending_rate.*borrowing_rate"),
        ({"lending_rate": [0, 0.02, 0], "borrowing_rate": 0.01}, "2020-06-30.*borrowing_rate"),
        ({"min_position": 0.3, "max_position": 0.2}, "min_position.*max_position"),
        ({"min_position": 0.3, "max_position": {"B": 0.2, "A": 1}}, "min_position.*'B'.*max_position"),
        ({"min_cash": 0.1, "max_cash": 0}, "min_cash.*max_cash"),
        ({"transaction_cost": 10}, "transaction_cost is 10.*basis points"),
        ({"transaction_cost": {"A": 0, "B": -0.01}}, "'B'.*negative"),
        ({"lending_rate": 5}, "lending_rate.*percentage"),
        ({"min_cash": 5}, "min_cash.*percentage"),
        ({"min_position": -0.1}, "short sales"),
        ({"max_position": np.nan}, "max_position is NaN"),
        ({"max_position": None}, "max_position must be numbers"),
        ({"max_position": "0.2"}, "max_position must be numbers"),
        ({"max_position": True}, "max_position must be numbers"),
        ({"max_position": {"A": 0.2}}, "max_position has no value for asset 'B'"),
        ({"max_position": [0.2] * 3}, "max_position.*2 assets"),
        ({"max_position": np.inf, "min_cash": -np.inf}, "both infinite"),
        ({"min_cash": [0, 0]}, "min_cash covers 2 periods"),
        ({"min_cash": []}, "min_cash"),
        ({"min_cash": TABLE}, "min_cash.*by period"),
        ({"initial_weights": {"a": 0.1}}, "'a'.*Did you mean 'A'"),
        ({"initial_weights": 0.5}, "by asset"),
        ({"initial_weights": [60, 40]}, "add up to 100"),
        ({"initial_wealth": 0}, "initial_wealth"),
        ({"initial_wealth": [1, 2]}, "initial_wealth"),
        ({"rates_per": "month"}, "rates_per"),
    ],
)
def test_bad_settings_are_named(settings, said):
    with pytest.raises(jp.InputError, match=said):
        rules_of(**settings)


def test_rates_by_asset_do_not_pass_for_periods():
    with pytest.raises(jp.InputError, match="lending_rate has the assets where its periods belong"):
        rules_of(jp.Market(MEAN.iloc[0], np.eye(2)), lending_rate={"A": 0.01, "B": 0.02})


def test_swapped_arguments_are_named():
    with pytest.raises(jp.InputError, match="market is a Mandate"):
        build_study(jp.Mandate(), MARKET)


@pytest.mark.parametrize("varying", [[0.1, 0, 0.3], pd.Series([0.1, 0, 0.3], DATES)[::-1]])
def test_one_asset_may_vary_by_period(varying):
    rules = rules_of(max_position={"B": 0.5, "A": varying})
    assert rules.max_position.tolist() == [[0.1, 0.5], [0, 0.5], [0.3, 0.5]]
