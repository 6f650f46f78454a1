"""SCIP's formulation of the limits and trading rules, and the verdicts that rest on it."""

import itertools

import numpy as np
import pytest

import jaxport as jp
from jaxport.checks.arithmetic import broken_limit, evaluate
from jaxport.checks.scip import solve_exactly
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS
from jaxport.model.records import Status
from tests.checks.test_verify import check, exactly
from tests.model.mandate_cases import CASES, D

RELAXED = CASES["relaxed turnover"]


def objective_of(market, mandate, plan, theta):
    study = build_study(market, mandate)
    moments, rules = study.moments(NAMED_MODELS["nominal"]), study.rules
    return evaluate(moments, rules, theta, range(len(plan)), rules.initial_weights, np.array(plan, float))


def verdict(market, mandate, plan, theta=0.5, cardinality=3, **keywords):
    bound = objective_of(market, mandate, plan, theta)
    return check(market, mandate, plan, bound, cardinality=cardinality, risk_aversion=theta, **keywords)


def claimed_infeasible(market, mandate, **axes):
    nothing = np.zeros((market.periods, len(market.assets)))
    return check(market, mandate, nothing, np.nan, status=Status.INFEASIBLE, **axes).outcome


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_known_answers_are_found_and_confirmed(case):
    market, mandate = case.market(), case.mandate()
    answer = exactly(market, mandate, case.cardinality, case.theta)
    outcome = claimed_infeasible(market, mandate, cardinality=case.cardinality, risk_aversion=case.theta)
    if case.weights is None:
        assert (answer.status, outcome) == ("infeasible", "agreed")
        return
    assert (answer.status, outcome) == ("optimal", "disagreed")
    np.testing.assert_allclose(answer.weights[0], case.weights, atol=1e-4)
    assert answer.relaxed_turnover == (pytest.approx(0.4) if case is RELAXED else None)
    confirmed = verdict(
        market, mandate, [case.weights], case.theta, case.cardinality, relaxed=case is RELAXED
    )
    assert confirmed.outcome == "agreed", confirmed.message


def test_a_turnover_that_rose_too_far_is_refuted():
    mandate = jp.Mandate(**RELAXED.settings | {"max_cash": 0, "max_position": [0.5, 0.3, 1]})
    found = verdict(jp.Market([0, 0, 1], D), mandate, [(0, 0, 1)], theta=0, relaxed=True)
    assert (found.outcome, "needs only 0.4" in found.message) == ("disagreed", True)


def test_weights_that_break_a_limit_are_refuted_even_if_they_gain_nothing():
    def move(tables):
        tables.weights["weight"] = [0.6, 0.4]

    mandate = jp.Mandate(max_cash=0, limits=[jp.GroupLimit([0], max=0.5)])
    found = verdict(jp.Market([0.1, 0.1], np.eye(2)), mandate, [(0.5, 0.5)], theta=0, edit=move)
    assert (found.outcome, found.message) == ("disagreed", "The weights break group '0' in period 1.")


def test_a_forward_dead_end_is_not_one_for_the_horizon():
    market = jp.Market([[0.1, 0], [0, 0]], np.eye(2))
    mandate = jp.Mandate(max_cash=0, max_turnover=0.2, max_position=[[1, 1], [0.5, 1]])
    assert claimed_infeasible(market, mandate, risk_aversion=0) == "agreed"
    assert claimed_infeasible(market, mandate, risk_aversion=1) == "disagreed"
    assert claimed_infeasible(market, mandate, risk_aversion=0, policy="horizon") == "disagreed"
    assert verdict(market, mandate, [(0.6, 0.4), (0.5, 0.5)], 0, policy="horizon").outcome == "agreed"
    tied = jp.Market(np.zeros((2, 2)), np.eye(2))
    assert claimed_infeasible(tied, mandate, risk_aversion=0) != "disagreed"


def test_only_what_is_frozen_from_the_start_widens_a_horizon_plan():
    market = jp.Market([[0.1, 0], [0.1, 0]], np.eye(2))
    settings = {"frozen": [[False, False], [True, False]], "min_cash": [0, 0.5]}
    assert verdict(market, jp.Mandate(**settings), [(1, 0), (1, 0)], 0).outcome == "agreed"
    np.testing.assert_allclose(exactly(market, jp.Mandate(**settings), 2, 0).weights, [(0.5, 0)] * 2)


def test_a_variant_that_contradicts_itself_is_confirmed():
    market, mandate = jp.Market(np.zeros(3), D), jp.Mandate(max_position=0.2)
    assert claimed_infeasible(market, mandate, vary={"min_position": 0.3}) == "agreed"
    assert claimed_infeasible(market, mandate, vary={"min_position": 0.1}) == "disagreed"


def random_mandate(random, periods):
    """Every limit is in tenths, so that the portfolios in tenths press against them."""
    start = random.choice([0, 0, 0.1, 0.3, 0.5, -0.2], 3)
    optional = {
        "min_holdings": 2,
        "max_turnover": random.choice([0.4, 0.9]),
        "min_return": -0.01,
        "max_volatility": random.uniform(0.08, 0.2),
        "max_gross": 0.9,
        "short_fee": 0.01,
        "selling_cost": 0.01,
        "benchmark": [0.5, 0.3, 0.2],
        "frozen": random.random((periods, 3)) < 0.3,
        "limits": [jp.GroupLimit([0, 1], max=0.4, max_holdings=1), jp.ExposureLimit([1, -2, 3], min=0.1)],
    }
    if periods == 1:
        optional |= {"min_trade": 0.2, "max_trades": 2, "trade_fee": 0.002}
    chosen = {name: value for name, value in optional.items() if random.random() < 0.4}
    return jp.Mandate(
        min_position=0.1,
        max_position=0.5,
        max_short=0.2,
        transaction_cost=0.002,
        initial_weights=start,
        **chosen,
    )


@pytest.mark.parametrize("seed", range(24))
def test_no_portfolio_on_a_lattice_beats_scip(seed):
    random, periods = np.random.default_rng(seed), 1 + seed % 2
    root = random.normal(0, 0.15, (3, 2 + seed % 3))
    market = jp.Market(random.normal(0.01, 0.05, (periods, 3)), root @ root.T)
    study = build_study(market, random_mandate(random, periods))
    moments, rules, span = study.moments(NAMED_MODELS["nominal"]), study.rules, range(periods)
    theta, size, start = random.choice([0, 0.5, 1]), random.integers(2, 4), rules.initial_weights
    lattice = np.array(list(itertools.product(np.arange(-2, 6) / 10, repeat=3)))
    plans = [[row] for row in lattice if not broken_limit(moments, rules, size, range(1), start, [row])]
    if periods == 2 and plans:
        plans = [[*plans[at], lattice[row]] for at, row in random.integers(0, [len(plans), 512], (1500, 2))]
        plans = [plan for plan in plans if not broken_limit(moments, rules, size, span, start, plan)]
    best = max((evaluate(moments, rules, theta, span, start, plan) for plan in plans), default=-np.inf)

    answer = solve_exactly(moments, rules, size, theta, span, start)
    assert answer.status == "optimal" or (answer.status == "infeasible" and not plans)
    if answer.status == "optimal":
        assert answer.objective >= best - 1e-7
        assert answer.objective == pytest.approx(answer.bound, abs=2e-7)
