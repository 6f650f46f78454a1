"""Limits, shorts and trading rules: from the keywords to the rules of each variant."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.accounting.drift import realise
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study

NAMES, INF = ["A", "BRK.B", "C"], np.inf
MEAN = pd.DataFrame(0.01, [1, 2], NAMES)
MARKET = jp.Market(MEAN, np.eye(3), 0.01, periods_per_year=4)
SECTOR = pd.Series({"C": "Oil", "A": "Tech", "BRK.B": "Oil", "Z": "Toys"}, name="sector")
BETA = pd.Series({"Z": np.nan, "A": 0.5, "BRK.B": 1, "C": 2}, name="beta")


def study_and_grid(market=MARKET, vary=None, policy="forward", model="nominal", **settings):
    study = build_study(market, jp.Mandate(**settings))
    return study, build_grid(study, cardinality=2, risk_aversion=0.5, vary=vary, policy=policy, model=model)


def variants(**keywords):
    grid = study_and_grid(**keywords)[1]
    return grid.variants.take(np.arange(len(grid.variants)))


def rules_of(**keywords):
    return variants(**keywords)[0]


def test_groups_and_exposures_become_rows():
    limits = [
        jp.GroupLimit(SECTOR, max={"Oil": 0.5, "Toys": 0.1}, max_holdings=1),
        jp.GroupLimit(["A", "C"], min=-0.1, relative=True, name="pair"),
        jp.ExposureLimit(BETA, min=-0.2, max=0.2, relative=True),
    ]
    rules = rules_of(limits=limits, benchmark={"A": 0.5, "C": 0.5})
    sums = rules.weight_sums
    assert sums.names == ("sector 'Oil'", "group 'pair'", "exposure 'beta'")
    assert sums.values.tolist() == [[[0, 1, 1], [1, 0, 1], [0.5, 1, 2]]] * 2
    np.testing.assert_allclose([sums.low[1], sums.high[1]], [[-INF, 0.9, 1.05], [0.5, INF, 1.45]])
    assert sums.is_group.tolist() == [True, True, False]
    assert rules.holding_sums.names == ("sector 'Tech'", "sector 'Oil'")


@pytest.mark.parametrize("name", ["max_turnover", "max_trades"])
def test_one_number_spares_a_first_period_from_cash(name):
    assert getattr(rules_of(**{name: 1}), name).tolist() == [INF, 1]
    assert getattr(rules_of(vary={name: 1}), name).tolist() == [INF, 1]
    assert getattr(rules_of(**{name: [1, 1]}), name).tolist() == [1, 1]
    assert getattr(rules_of(**{name: 1}, initial_weights={"A": 0.1}), name).tolist() == [1, 1]


def test_yearly_units():
    rules = rules_of(
        rates_per="year",
        min_return=[-INF, 1.1**4 - 1],
        max_volatility=0.2,
        max_short=1,
        vary={"short_fee": 1.01**4 - 1},
    )
    np.testing.assert_allclose([rules.min_return, rules.max_volatility], [[-INF, 0.1], [0.1, 0.1]])
    np.testing.assert_allclose(rules.short_fee, 0.01)


def test_an_untradable_asset_is_shut_thawed_and_rescaled_away():
    market = jp.Market(MEAN, np.eye(3), tradable=[[1, 1, 1], [0, 1, 1]], halted=[[0, 0, 1], [0, 0, 0]])
    rules = rules_of(market=market, max_short=0.2, frozen=["A"], benchmark=[0.5, 0.3, 0.2])
    assert (rules.max_position[1, 0], rules.max_short[1, 0]) == (0, 0)
    assert rules.frozen.tolist() == [[True, False, True], [False] * 3]
    np.testing.assert_allclose(rules.benchmark, [[0.5, 0.3, 0.2], [0, 0.6, 0.4]])


@pytest.mark.parametrize(
    "frozen",
    [
        "C",
        iter(["C"]),
        {"C"},
        pd.Index(["C"]),
        [False, False, True],
        {"C": True},
        pd.Series({"C": True, "A": False}),
        pd.DataFrame({"C": [True, True]}),
        np.array([[False, False, True]] * 2),
    ],
)
def test_the_forms_of_frozen(frozen):
    assert rules_of(frozen=frozen).frozen.tolist() == [[False, False, True]] * 2


def test_tightening_loses_no_portfolio_with_shorts_or_frozen_holdings():
    rules = rules_of(max_position=INF, max_short=0.5, max_cash=INF)
    assert (rules.max_position >= 2).all() and (rules.max_cash == 2.5).all()
    assert (rules_of(max_position=INF, max_short=INF, min_cash=-INF, max_gross=2).max_short == 2).all()
    assert (
        rules_of(max_position=0.1, min_cash=-1, frozen=["A"], initial_weights={"A": 1.5}).min_cash == -1
    ).all()


def test_settings_that_are_off_leave_the_fingerprints_alone():
    plain = study_and_grid()[0].fingerprints()
    off = {
        "max_turnover": INF,
        "max_short": [0, 0, 0],
        "min_trade": 0,
        "frozen": [],
        "limits": [jp.GroupLimit(SECTOR)],
    }
    assert study_and_grid(**off)[0].fingerprints() == plain
    for name, value in {"max_gross": 1, "frozen": ["A"], "limits": [jp.GroupLimit(SECTOR, max=0.5)]}.items():
        assert study_and_grid(**{name: value})[0].fingerprints().keys() - plain.keys() == {name}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("lending_rate", 0.02),
        ("transaction_cost", 0.01),
        ("min_cash", -0.5),
        ("max_short", 0.3),
        ("max_gross", 0.5),
    ],
)
def test_a_varied_value_acts_as_it_would_in_the_mandate(name, value):
    base = {"max_position": INF, "short_fee": 0.01, "rates_per": "year"}
    varied, given = rules_of(**base, vary={name: value}), rules_of(**base | {name: value})
    for field in dataclasses.fields(given):
        np.testing.assert_equal(getattr(varied, field.name), getattr(given, field.name), field.name)


def test_variants_share_their_rows_and_whatever_is_unchanged():
    vary = {"max_position": [0.5, 0.6], "sector.max_holdings": [1, None], "sector.max": [0.4, 0.4]}
    first, second, third, _ = variants(max_position=[1, 0, 1], limits=[jp.GroupLimit(SECTOR)], vary=vary)
    assert (first.max_position[0].tolist(), third.max_position[0].tolist()) == ([0.5, 0, 0.5], [0.6, 0, 0.6])
    assert (first.holding_sums.high.max(), second.holding_sums.high.min()) == (1, INF)
    assert first.max_position is second.max_position
    assert first.transaction_cost is third.transaction_cost and first.min_cash is third.min_cash
    assert first.holding_sums.values is second.holding_sums.values and first.weight_sums is third.weight_sums


def test_only_the_variants_that_clash_are_contradictions():
    found = variants(
        max_position=0.2,
        limits=[jp.GroupLimit(SECTOR, max=0.3)],
        vary={"min_position": [0.1, 0.3], "sector.min": [0, 0.4]},
    )
    said = [each.contradiction for each in found]
    assert said[0] == "" and "min of sector 'Tech' (0.4)" in said[1] and "min_position (0.3)" in said[2]


def test_holdings_give_wealth_and_shares_in_the_markets_spelling():
    held = pd.DataFrame({"weight": [0.2, 0.1, 0.3], "shares": [4, 2, 7]}, ["BRK/B", "BRKB", "GONE"])
    held.attrs["wealth"] = 5000.0
    study, _ = study_and_grid(initial_weights=held, benchmark=held, unknown_assets="ignore")
    np.testing.assert_allclose(
        [study.rules.initial_weights, study.rules.benchmark[0]], [[0, 0.3, 0], [0, 0.6, 0]]
    )
    assert (study.rules.initial_wealth, study.account.shares.tolist()) == (5000, [0, 6, 0])
    assert "BRK/B as BRK.B" in " ".join(study.notices) and "count as cash: 'GONE'" in " ".join(study.notices)
    assert rules_of(initial_weights=held[:2], initial_wealth=1.0).initial_wealth == 1
    assert study.account.wealth_is_stated and not study_and_grid()[0].account.wealth_is_stated


def test_limits_and_frozen_assets_find_the_markets_spelling():
    def study_with(ticker):
        sector, beta = (each.rename({"BRK.B": ticker}) for each in (SECTOR, BETA))
        limits = [
            jp.GroupLimit(sector, max=0.3),
            jp.ExposureLimit(beta, max=1),
            jp.GroupLimit([ticker], max=0.1),
        ]
        return study_and_grid(limits=limits, frozen=[ticker])[0]

    ours, theirs = study_with("BRK.B"), study_with("BRKB")
    assert theirs.rules.weight_sums.values.tolist() == ours.rules.weight_sums.values.tolist()
    assert theirs.rules.frozen[0].tolist() == [False, True, False]
    assert (ours.notices, len(theirs.notices)) == ((), 2) and "BRKB as BRK.B" in theirs.notices[0]
    both = rules_of(limits=[jp.ExposureLimit({**BETA, "BRK-B": 7}, max=1)])
    assert both.weight_sums.values[0, 0].tolist() == [0.5, 1, 2]


@pytest.mark.parametrize("form", [list, pd.DataFrame, lambda tables: list(map(pd.Series, tables))])
def test_the_members_of_a_benchmark_may_change(form):
    found = rules_of(benchmark=form([{"A": 0.4, "C": 0.6}, {"BRK.B": 1}]), frozen=[{"C": True}, {}])
    assert found.benchmark.tolist() == [[0.4, 0, 0.6], [0, 1, 0]]
    assert found.frozen.tolist() == [[0, 0, 1], [0, 0, 0]]


def test_an_asset_needs_an_exposure_only_while_it_can_be_held():
    limits = [jp.ExposureLimit([[1, 2, np.nan], [1, 2, 3]], max=1)]
    market = jp.Market(MEAN, np.eye(3), tradable=[[1, 1, 0], [1, 1, 1]])
    assert rules_of(market=market, limits=limits).weight_sums.values[:, 0].tolist() == [[1, 2, 0], [1, 2, 3]]
    with pytest.raises(jp.InputError, match=r"NaN at .*'C'"):
        rules_of(limits=limits)


def test_a_spelling_that_fits_two_assets_is_refused():
    market = jp.Market({"BF.B": 0, "BF-B": 0}, np.eye(2))
    with pytest.raises(jp.InputError, match="unknown asset: 'BFB'"):
        rules_of(market=market, initial_weights={"BFB": 0.1})


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        (lambda: {"limits": [jp.GroupLimit(SECTOR, max={"Oli": 0.3})]}, "unknown group: 'Oli'.*'Oil'"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR, min={"Toys": 0.3})]}, "'Toys'.*No asset of the market"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR, min={"Oil": 0.4}, max=0.3)]}, "'Oil'.*above max"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR, max=30)]}, "max of limit 'sector' is 30.*percentage"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR, max=5)]}, "is 5.*percentage"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR, max_holdings=1.5)]}, "whole number"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR, min_holdings=1)]}, "min_holdings of sector.*min_position"),
        (lambda: {"limits": [jp.GroupLimit(SECTOR[1:], max=0.3)]}, "no label for asset 'C'"),
        (lambda: {"limits": [jp.GroupLimit(["A", "X"], max=0.3)]}, "unknown asset: 'X'"),
        (lambda: {"limits": [jp.GroupLimit({"Oil": ["A"]}, max=0.3)]}, "each asset to one label"),
        (lambda: {"limits": [jp.GroupLimit(["A"], max={"A": 0.3})]}, "one number"),
        (lambda: {"limits": [jp.GroupLimit(["A"], max=0.1, relative=True)]}, "no benchmark"),
        (lambda: {"limits": [jp.GroupLimit(["A"], maxx=0.1)]}, "Did you mean 'max'"),
        (lambda: {"limits": [jp.ExposureLimit(BETA, min=2, max=1)]}, "above max"),
        (lambda: {"limits": [jp.ExposureLimit(BETA[:3], max=1)]}, "no value for asset 'C'"),
        (lambda: {"limits": [jp.ExposureLimit(SECTOR, max=1)]}, "must be numbers"),
        (lambda: {"limits": ["sector"]}, "list of GroupLimit"),
        (lambda: {"min_holdings": 2, "min_position": [0.1, 0.1, 0]}, "positive min_position.*'C'"),
        (lambda: {"min_holdings": 2, "vary": {"min_position": [0.1, 0]}}, "positive min_position"),
        (lambda: {"max_turnover": 20}, "max_turnover is 20.*percentage"),
        (lambda: {"max_turnover": 20, "market": jp.Market([0, 0], np.eye(2))}, "percentage"),
        (lambda: {"max_volatility": 15}, "percentage"),
        (lambda: {"min_return": 8}, "percentage"),
        (lambda: {"max_gross": 160}, "percentage"),
        (lambda: {"max_short": -0.1}, "size of the largest short"),
        (lambda: {"max_short": INF, "max_position": INF}, "no end"),
        (lambda: {"initial_weights": {"A": -0.1}}, "give max_short"),
        (lambda: {"initial_weights": {"X": 0.1}}, "'X'.*unknown_assets"),
        (lambda: {"benchmark": [50, 30, 20]}, "add up to 100"),
        (lambda: {"frozen": ["X"]}, "frozen names an unknown asset"),
        (
            lambda: {"max_turnover": 0.1, "relax_turnover": True, "policy": "horizon"},
            "relax_turnover needs the forward",
        ),
        (lambda: {"min_trade": 0.1, "policy": "horizon"}, "min_trade needs the forward"),
        (lambda: {"vary": {"trade_fee": [0, 0.001]}, "policy": "horizon"}, "trade_fee needs the forward"),
        (lambda: {"vary": {"max_turnvoer": 0.1}}, "Did you mean 'max_turnover'"),
        (lambda: {"vary": {"initial_wealth": 2}}, "cannot be varied"),
        (lambda: {"vary": {"max_turnover": []}}, "empty"),
        (lambda: {"vary": {"max_turnover": [0.1, -1]}}, "negative"),
        (lambda: {"vary": {"sector.max": [0.3, 30]}, "limits": [jp.GroupLimit(SECTOR)]}, "percentage"),
        (
            lambda: {"vary": {"sector.max": 0.3}, "limits": [jp.GroupLimit(SECTOR)] * 2},
            "2 limits have that name",
        ),
        (
            lambda: {
                "vary": {"min_trade": np.zeros(10**4) + np.arange(10**4) / 1e5, "max_trades": range(10**4)}
            },
            "past the limit",
        ),
    ],
)
def test_bad_limits_are_named(keywords, said):
    with pytest.raises(jp.InputError, match=said):
        rules_of(**keywords())


def test_a_misspelt_keyword_is_still_a_type_error():
    with pytest.raises(TypeError, match="Did you mean 'max_position'"):
        jp.Mandate(max_weight=0.1)
    with pytest.raises(TypeError, match="Did you mean 'cardinality'"):
        jp.sweep(MARKET, jp.Mandate(), cardinalty=2, risk_aversion=0.5)


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"max_short": 0.1, "model": "pessimistic"}, "no longer the worst case"),
        ({"benchmark": [0.5, 0.5, 0], "model": -0.5}, "no longer the worst case"),
        ({"benchmark": [0.5, 0.2, 0]}, "add up to 0.7"),
        ({"short_fee": 0.01}, "no shorts"),
        ({"relax_turnover": True}, "no max_turnover"),
        ({"max_turnover": 5}, "500% of wealth"),
        ({"vary": {"max_position": [10, 20]}}, "20 can never bind"),
        ({"limits": [jp.GroupLimit(SECTOR)]}, "no bound"),
        ({"limits": [jp.GroupLimit(SECTOR == "Oil", max=0.5)]}, "True and False"),
    ],
)
def test_doubtful_settings_get_a_notice(keywords, said):
    (notice,) = study_and_grid(**keywords)[0].notices
    assert said in notice


@pytest.mark.parametrize("size", [3, 21, 9001])
def test_drift_gives_a_row_the_same_bits_in_any_batch(size):
    random = np.random.default_rng(size)
    market = jp.Market(np.zeros(size), jp.FactorCovariance(np.ones((size, 1)), [[1]], 1))
    costs = dict(
        zip(
            ("transaction_cost", "selling_cost", "short_fee", "trade_fee"),
            random.random((4, size)) / 1e5,
            strict=True,
        )
    )
    rules = rules_of(market=market, max_short=1, **costs)
    (weights, previous), returns = random.normal(0, 1 / size, (2, 37, size)), random.normal(0, 0.1, size)
    together = realise(np.asfortranarray(weights), np.asfortranarray(previous), returns, rules, 0)
    for rows in (slice(5, 6), slice(1, 36, 3)):
        for part, whole in zip(
            realise(weights[rows], previous[rows], returns, rules, 0), together, strict=True
        ):
            np.testing.assert_array_equal(part, whole[rows])
