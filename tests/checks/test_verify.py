import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxport as jp
from jaxport.analysis.tables import build_tables
from jaxport.checks.scip import solve_exactly
from jaxport.checks.verify import verify_sample
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS
from jaxport.model.records import Plans, Status
from jaxport.model.risk import FactorRisk

D = np.diag([0.01, 0.04, 0.09])
INVESTED = jp.Mandate(max_cash=0)
BEST, BEST_OBJECTIVE = [[0.8, 0.2, 0]], -0.004


def exactly(market, mandate, cardinality, theta=0.5, periods=None):
    study = build_study(market, mandate)
    moments, rules = study.moments(NAMED_MODELS["nominal"]), study.rules
    periods = periods or range(len(moments.mean))
    return solve_exactly(moments, rules, cardinality, theta, periods, rules.initial_weights, gap=1e-9)


def check(
    market,
    mandate,
    plan,
    bound,
    *,
    status=Status.OPTIMAL,
    drift=False,
    edit=None,
    time_limit=60,
    relaxed=False,
    **axes,
):
    """The check of one cell, for which the solver is taken to have returned `plan` and `bound`."""
    study = build_study(market, mandate)
    grid = build_grid(study, **{"cardinality": 2, "risk_aversion": 0.5} | axes)
    plans = Plans(
        *(
            np.array([each])
            for each in (np.array(plan, float), status, "", bound, 0.0, 1, np.full(len(plan), relaxed))
        )
    )
    tables = build_tables(study, grid, np.arange(1), plans, drift=drift)
    if edit:
        edit(tables)
    checks = verify_sample(study, grid, tables, count=1, seed=0, gap=1e-6, drift=drift, time_limit=time_limit)
    return checks.loc[0]


@pytest.mark.parametrize("units", [1e-6, 1, 1e4])
def test_scip_is_accurate_in_any_units(units):
    answer = exactly(jp.Market(np.zeros(3), D * units), INVESTED, 2)
    assert answer.status == "optimal"
    assert (answer.objective, answer.bound) == pytest.approx([BEST_OBJECTIVE * units] * 2, rel=1e-8)
    assert answer.weights[0, 2] == 0
    assert (
        check(jp.Market(np.zeros(3), D * units), INVESTED, BEST, BEST_OBJECTIVE * units).outcome == "agreed"
    )


def test_scip_keeps_the_two_rates_apart():
    settings = {"max_position": 2, "min_cash": -1, "lending_rate": 0.02}
    for borrowing, weight in ((0.06, 1), (0.02, 1.5)):
        answer = exactly(jp.Market([0.05], [[0.01]]), jp.Mandate(**settings, borrowing_rate=borrowing), 1)
        assert answer.weights[0, 0] == pytest.approx(weight, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_scip_matches_a_search_of_every_support(seed):
    random = np.random.default_rng(seed)
    size, theta = 4, [0, 1, 0.3, 0.6, 0.8, 0.9][seed]
    mean, root = random.normal(0.03, 0.03, size), random.normal(0, 0.15, (size, 2))
    specific = random.uniform(0, 0.02, size) * (seed % 3 > 0)
    matrix = root @ root.T + np.diag(specific)
    low, high = random.uniform(0, 0.3, size), random.uniform(0.5, 0.9, size)
    cost, start = random.uniform(0, 0.02, size), random.uniform(0, 0.3, size)

    best = -np.inf
    # Whether each asset is out, sold down or bought, and whether cash is lent or borrowed, makes it smooth.
    for sides, (rate, least, most) in itertools.product(
        itertools.product([0, -1, 1], repeat=size), [(0.01, 0.6, 1), (0.03, 1, 1.3)]
    ):
        sides = np.array(sides)
        floor = np.where(sides > 0, np.maximum(low, start), low) * (sides != 0)
        ceiling = np.where(sides < 0, np.minimum(high, start), high) * (sides != 0)
        if (
            np.count_nonzero(sides) > 2
            or (floor > ceiling).any()
            or ceiling.sum() < least
            or floor.sum() > most
        ):
            continue
        signs = np.where(sides > 0, 1, -1)

        def loss(x, rate=rate, signs=signs):
            return theta * x @ matrix @ x - (1 - theta) * (
                mean @ x + rate * (1 - x.sum()) - cost @ (signs * (x - start))
            )

        budget = {"type": "ineq", "fun": lambda x, a=least, b=most: [x.sum() - a, b - x.sum()]}
        bounds = list(zip(floor, ceiling, strict=True))
        best = max(best, -minimize(loss, ceiling, bounds=bounds, constraints=budget, tol=1e-14).fun)

    covariance = jp.FactorCovariance(root, np.eye(2), specific) if seed % 2 else matrix
    mandate = jp.Mandate(
        min_position=low,
        max_position=high,
        transaction_cost=cost,
        lending_rate=0.01,
        borrowing_rate=0.03,
        min_cash=-0.3,
        max_cash=0.4,
        initial_weights=start,
    )
    answer = exactly(jp.Market(mean, covariance), mandate, 2, theta)
    assert (answer.objective, answer.bound) == pytest.approx((best, best), abs=2e-9)


def test_scip_meets_a_reference_objective_over_the_whole_horizon(shared):
    returns = pd.read_csv(shared / "reference/shanghai_returns.csv", index_col=0)
    reference = pd.read_csv(shared / "reference/shanghai_grid.csv", index_col=[0, 1, 2]).loc[
        "nominal", 2, 0.1
    ]
    market = jp.Market(
        [returns[:t].mean() for t in range(27, 32)], [returns[:t].cov() for t in range(27, 32)]
    )
    mandate = jp.Mandate(
        min_position=0.05, max_position=0.2, transaction_cost=0.003, lending_rate=0.009, borrowing_rate=0.017
    )
    assert exactly(market, mandate, 2, 0.1).objective == pytest.approx(
        reference["horizon_objective"], rel=1e-7
    )


def test_scip_never_forms_a_factor_covariance(monkeypatch):
    sizes, block = [], FactorRisk.block
    monkeypatch.setattr(
        FactorRisk, "block", lambda risk, assets: sizes.append(len(assets)) or block(risk, assets)
    )
    market = jp.Market(np.linspace(0, 0.1, 300), jp.FactorCovariance(np.ones((300, 1)), [[0.01]], 0.01))
    assert exactly(market, INVESTED, 1).objective == pytest.approx(0.04)
    assert max(sizes, default=0) <= 1


def test_a_portfolio_just_outside_the_gap_is_caught():
    market = jp.Market(np.zeros(3), D)
    for step, outcome in ((2e-4, "agreed"), (8e-4, "disagreed")):  # relative losses of 2.5e-7 and 4e-6
        assert check(market, INVESTED, [[0.8 + step, 0.2 - step, 0]], BEST_OBJECTIVE).outcome == outcome


def test_a_wrong_objective_is_caught():
    def inflate(tables):
        tables.cells["objective"] += 1e-8

    result = check(jp.Market(np.zeros(3), D), INVESTED, BEST, BEST_OBJECTIVE, edit=inflate)
    assert (result.outcome, result.message[:16]) == ("disagreed", "The weights give")


def test_a_portfolio_better_than_the_limits_allow_is_caught():
    def hold_all(tables):
        tables.cells["cardinality"] = 2

    plan = [np.array([36, 9, 4]) / 49]
    result = check(jp.Market(np.zeros(3), D), INVESTED, plan, -0.18 / 49, cardinality=3, edit=hold_all)
    assert result.outcome == "disagreed"
    assert "above SCIP's bound" in result.message


@pytest.mark.parametrize(("bound", "outcome"), [(-0.0035, "agreed"), (-0.0045, "disagreed")])
def test_a_cell_at_its_limit_is_judged_by_its_bound(bound, outcome):
    assert (
        check(jp.Market(np.zeros(3), D), INVESTED, [[1, 0, 0]], bound, status=Status.LIMIT).outcome == outcome
    )


@pytest.mark.parametrize(("last", "outcome"), [(0.4, "agreed"), (0.5, "disagreed")])
def test_a_claim_of_infeasibility_is_checked_in_every_period(last, outcome):
    mandate = jp.Mandate(max_cash=0, max_position=[[1] * 3, [last] * 3])
    result = check(jp.Market(np.zeros(3), D), mandate, np.zeros((2, 3)), np.nan, status=Status.INFEASIBLE)
    assert result.outcome == outcome


def test_infeasibility_within_scips_tolerance_is_no_disagreement():
    mandate = jp.Mandate(max_cash=0, max_position=0.5 - 1e-8)
    result = check(jp.Market(np.zeros(3), D), mandate, np.zeros((1, 3)), np.nan, status=Status.INFEASIBLE)
    assert result.outcome != "disagreed"


@pytest.mark.parametrize(
    ("policy", "plan", "bound", "outcome"),
    [
        ("forward", [1, 0], 0, "agreed"),
        ("forward", [0, 1], 0.002, "disagreed"),
        ("horizon", [0, 1], 0.002, "agreed"),
        ("horizon", [1, 0], 0, "disagreed"),
    ],
)
def test_each_policy_is_held_to_its_own_optimum(policy, plan, bound, outcome):
    market = jp.Market([[0, 0.004]] * 3, np.eye(2))
    mandate = jp.Mandate(max_cash=0, transaction_cost=0.005, initial_weights=[1, 0])
    assert check(market, mandate, [plan] * 3, bound, risk_aversion=0, policy=policy).outcome == outcome


@pytest.mark.parametrize(
    ("drift", "second", "outcome"),
    [(True, 0.6, "agreed"), (True, 0.5, "disagreed"), (False, 0.5, "agreed"), (False, 0.6, "disagreed")],
)
def test_drift_moves_the_start_of_each_period(drift, second, outcome):
    market = jp.Market(np.zeros(2), np.eye(2), realised=[[0.2, -0.2], [0, 0]])
    mandate = jp.Mandate(max_cash=0, transaction_cost=0.001, initial_weights=[0.5, 0.5])
    plan = [[0.5, 0.5], [second, 1 - second]]
    assert check(market, mandate, plan, 0, drift=drift, risk_aversion=0).outcome == outcome


def test_running_out_of_time_is_inconclusive():
    assert (
        check(jp.Market(np.zeros(3), D), INVESTED, BEST, BEST_OBJECTIVE, time_limit=0).outcome
        == "inconclusive"
    )


def test_scip_claims_nothing_when_it_is_cut_off():
    study = build_study(jp.Market(np.zeros(3), D), INVESTED)
    moments = study.moments(NAMED_MODELS["nominal"])
    answer = solve_exactly(moments, study.rules, 2, 0.5, range(1), np.zeros(3), time_limit=1e-9)
    assert (answer.status, answer.bound, answer.weights) == ("limit", np.inf, None)


def test_the_sample_is_seeded_and_leaves_out_failed_cells():
    study = build_study(jp.Market([0.0], [[1.0]]), jp.Mandate())
    grid = build_grid(study, cardinality=range(12), risk_aversion=0)
    status = np.where(np.arange(12) < 4, Status.FAILED, Status.OPTIMAL)
    plans = Plans(np.zeros((12, 1, 1)), status, np.full(12, ""), *np.zeros((3, 12)), np.zeros((12, 1), bool))
    tables = build_tables(study, grid, np.arange(12), plans, drift=False)

    def sample(count, seed):
        return verify_sample(study, grid, tables, count=count, seed=seed, gap=1e-6, drift=False)[
            "cell"
        ].tolist()

    assert sample(3, seed=1) == sample(3, seed=1) != sample(3, seed=2)
    assert sample(99, seed=1) == list(range(4, 12))
    assert sample(0, seed=1) == []
