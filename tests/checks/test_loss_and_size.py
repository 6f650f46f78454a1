"""max_loss and the size of trades, in SCIP's formulation and in the arithmetic."""

import numpy as np
import pytest

import jaxport as jp
from jaxport.checks.arithmetic import broken_limit, evaluate
from jaxport.checks.scip import solve_exactly
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS
from tests.model.mandate_cases import PAIR, Case

HALVES, MEANS = {"initial_weights": [0.5, 0.5]}, (0.02, 0)
STRESSES = {"a": jp.Stress({"A": -0.5}), "all": jp.Stress({"A": -0.3, "B": -0.3, "C": -0.3})}
CASES = {
    "max_loss": Case((0.5, 9 / 26, 4 / 26), {"max_loss": {"a": 0.25}}),
    "no shelter": Case(None, {"max_loss": {"all": 0.2}}),
    "impact": Case((0.6, 0.4), HALVES | {"impact": 0.05}, MEANS, PAIR, theta=0),
    "volume": Case(
        (0.6, 0.4), HALVES | {"impact": 0.1, "volume": 2e6, "initial_wealth": 1e6}, MEANS, PAIR, theta=0
    ),
    "impact on a short": Case(
        (1.1, -0.1),
        {"initial_weights": [0.9, 0.1], "impact": 0.025, "max_short": 1, "max_position": 2},
        MEANS,
        PAIR,
        theta=0,
    ),
    "max_sale": Case((0.55, 0.45), HALVES | {"max_sale": 0.05}, MEANS, PAIR, theta=0),
    "max_purchase": Case((0.53, 0.47), HALVES | {"max_purchase": 0.03}, MEANS, PAIR, theta=0),
    "new cash": Case(
        (0.7, 0.3), {"initial_weights": [0.5, 0.3], "max_sale": 0}, (0, 0), np.diag([0.01, 0.04]), theta=1
    ),
    "forced sale": Case((0.7, 0.3), HALVES | {"max_sale": 0, "max_position": [1, 0.3]}, MEANS, PAIR, theta=0),
    "forced cover": Case(
        (1.1, -0.1),
        {"initial_weights": [1.3, -0.3], "max_purchase": 0, "max_short": 0.1, "max_position": 2},
        (0, 0.02),
        PAIR,
        theta=0,
    ),
    "too many to sell": Case(None, HALVES | {"max_sale": 0.1}, MEANS, PAIR, cardinality=1),
}


def stresses_of(case):
    return STRESSES if "max_loss" in case.settings else None


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_scip_finds_the_known_answers(case):
    study = build_study(case.market(), case.mandate(), stresses_of(case))
    moments, rules, start = study.moments(NAMED_MODELS["nominal"]), study.rules, study.rules.initial_weights
    answer = solve_exactly(moments, rules, case.cardinality, case.theta, range(1), start, gap=1e-8)
    assert answer.status == ("infeasible" if case.weights is None else "optimal")
    if case.weights is not None:
        np.testing.assert_allclose(answer.weights[0], case.weights, atol=1e-4)
        best = evaluate(moments, rules, case.theta, range(1), start, np.array([case.weights]))
        assert answer.bound == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "weights", "limit"),
    [
        ("max_loss", (0.51, 0.29, 0.2), "loss in stress 'a'"),
        ("max_sale", (0.56, 0.44), "max_sale"),
        ("max_purchase", (0.54, 0.46), "max_purchase"),
        ("forced sale", (0.71, 0.29), "max_sale"),
        ("forced cover", (1.09, -0.09), "max_purchase"),
    ],
)
def test_the_arithmetic_sees_a_broken_limit(name, weights, limit):
    study = build_study(CASES[name].market(), CASES[name].mandate(), stresses_of(CASES[name]))
    moments, rules = study.moments(NAMED_MODELS["nominal"]), study.rules
    assert limit in broken_limit(moments, rules, 3, range(1), rules.initial_weights, np.array([weights]))
