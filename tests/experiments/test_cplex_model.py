"""The benchmark's peer solves the same problems as the checks do."""

from dataclasses import replace

import numpy as np
import pytest

import jaxport as jp
from jaxport.checks.scip import solve_exactly
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS
from tests.checks.test_mandates import random_mandate
from tests.model.mandate_cases import CASES

pytest.importorskip("cplex")
from experiments.benchmark import cplex_model

LINEAR = {name: case for name, case in CASES.items() if "max_volatility" not in case.settings}


def problem(market, mandate, cardinality, theta):
    study = build_study(market, mandate)
    moments = study.moments(NAMED_MODELS["nominal"])
    return moments, study.rules, cardinality, theta, range(market.periods), study.rules.initial_weights


@pytest.mark.parametrize("case", LINEAR.values(), ids=LINEAR)
def test_known_answers(case):
    answer = cplex_model.solve(
        *problem(case.market(), case.mandate(), case.cardinality, case.theta), 60, lean=True
    )
    assert answer.proven
    assert (answer.weights is None) == (case.weights is None)
    if case.weights:
        np.testing.assert_allclose(answer.weights[0], case.weights, atol=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_it_agrees_with_scip(seed):
    random, periods = np.random.default_rng(seed), 1 + seed % 2
    root = random.normal(0, 0.15, (3, 4))
    market = jp.Market(random.normal(0.01, 0.05, (periods, 3)), root @ root.T)
    mandate = replace(random_mandate(random, periods), max_volatility=None)
    posed = problem(market, mandate, int(random.integers(2, 4)), float(random.choice([0, 0.5, 1])))
    theirs = cplex_model.solve(*posed, 60, lean=seed % 3 == 0)
    assert theirs.proven
    assert theirs.objective == pytest.approx(solve_exactly(*posed).objective, abs=1e-6, nan_ok=True)
