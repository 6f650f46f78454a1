"""Many tight limits at once, on universes too wide for SCIP."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from experiments.convex import convex_optimum
from jaxport.checks.arithmetic import broken_limit, evaluate
from jaxport.model.grid.study import build_study
from jaxport.model.market.models import NAMED_MODELS
from jaxport.model.records import SolverSettings, Status
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.search.tuning import Tuning
from tests.solver.instances import grid


def fund(seed, stocks, *, groups=8, band=0.03, capped=True, dense=True):
    """An index fund whose limits a portfolio of a third of the stocks only just keeps."""
    random = np.random.default_rng(seed)
    loadings = np.column_stack([random.normal(0.025, 0.008, stocks), random.normal(0, 0.008, (stocks, 4))])
    specific, mean = random.uniform(0.015, 0.05, stocks) ** 2, random.normal(0.003, 0.003, stocks)
    covariance = loadings @ loadings.T + np.diag(specific)
    benchmark, sector = random.dirichlet(np.full(stocks, 2)), pd.Series(np.arange(stocks) % groups)
    held = benchmark * (np.arange(stocks) < max(stocks // 3, groups))
    held *= (pd.Series(benchmark).groupby(sector).sum() / pd.Series(held).groupby(sector).sum())[
        sector
    ].to_numpy()
    active, beta = held - benchmark, loadings[:, 0] / 0.025
    limits = [
        jp.GroupLimit(sector, min=-band, max=band, relative=True),
        jp.ExposureLimit(beta, min=beta @ held - 0.02, max=beta @ held + 0.02),
    ]
    settings = {"benchmark": benchmark, "limits": limits, "max_cash": 0, "transaction_cost": 0.001}
    settings |= {"min_position": 0.005, "max_position": max(held.max(), 0.06)}
    if capped:
        settings["max_volatility"] = random.uniform(0.8, 1.05) * np.sqrt(active @ covariance @ active)
        settings |= {"initial_weights": held, "max_turnover": random.uniform(0.4, 1.2)}
        settings |= {"max_short": 0.03, "max_gross": 1.2} if seed % 3 == 0 else {}
    risk = covariance if dense else jp.FactorCovariance(loadings, np.eye(5), specific)
    study = build_study(jp.Market(mean, risk), jp.Mandate(**settings))
    return study.moments(NAMED_MODELS["nominal"]), study.rules


def objectives(moments, rules, cells, plans):
    for size, weights in zip(cells.cardinality, plans.weights, strict=True):
        assert not broken_limit(moments, rules, size, range(1), rules.initial_weights, weights)
    pairs = zip(cells.risk_aversion, plans.weights, strict=True)
    return np.array(
        [evaluate(moments, rules, theta, range(1), rules.initial_weights, plan) for theta, plan in pairs]
    )


@pytest.mark.parametrize("seed", range(9))
def test_the_bound_is_as_tight_as_the_convex_optimum(seed):
    stocks = [60, 90, 150][seed // 3]
    (moments, rules), cells = fund(seed, stocks), grid([stocks // 3, stocks // 2], [0, 0.9])
    plans = solve_cells([moments], [rules], cells, SolverSettings(node_limit=40))
    convex = np.array([convex_optimum(moments, rules, theta) for theta in cells.risk_aversion])
    assert (plans.status <= Status.LIMIT).all()
    assert (
        objectives(moments, rules, cells, plans)
        <= np.minimum(convex + 1e-6 * abs(convex), plans.bound + 1e-12)
    ).all()
    assert (plans.bound <= convex + 0.002 * abs(convex)).all()


def test_bands_on_many_groups_are_met_where_k_leaves_little_room():
    (moments, rules), cells = fund(1, 240, groups=40, band=0.005, capped=False), grid([42, 60], [0.5, 0.9])
    plans = solve_cells([moments], [rules], cells, SolverSettings(node_limit=100))
    assert (plans.status <= Status.LIMIT).all()
    assert (objectives(moments, rules, cells, plans) >= 0.99 * plans.bound).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_core_proves_what_the_whole_universe_does(seed):
    moments, rules = fund(seed, 170, band=0.1, capped=False, dense=seed % 2)
    cells = grid([18, 30], [0.1, 0.6])
    whole = solve_cells(
        [moments],
        [rules],
        cells,
        SolverSettings(),
        tuning=Tuning(column_generation=False, implied_counts=False),
    )
    best = objectives(moments, rules, cells, whole)
    narrow, stopped = (
        solve_cells([moments], [rules], cells, SolverSettings(**each)) for each in ({}, {"node_limit": 1})
    )
    assert (whole.status == Status.OPTIMAL).all() and (narrow.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(objectives(moments, rules, cells, narrow), best, rtol=2e-6)
    assert (stopped.bound >= best - 1e-12).all()


def test_each_resample_has_a_core_of_its_own():
    returns = pd.DataFrame(np.random.default_rng(0).normal(0.002, 0.03, (60, 150)))
    market, mandate = jp.estimate(returns), jp.Mandate(min_position=0.02, max_position=0.2, max_cash=0)
    study = build_study(market, mandate)
    models = [study.moments(NAMED_MODELS["nominal"])] + [
        build_study(
            jp.estimate(returns.sample(frac=1, replace=True, random_state=seed).reset_index(drop=True)),
            mandate,
        ).moments(NAMED_MODELS["nominal"])
        for seed in range(4)
    ]
    cells = grid([6] * 5, [0.7])
    cells.model[:] = range(5)
    narrow, whole = (
        solve_cells(models, [study.rules], cells, SolverSettings(), tuning=Tuning(column_generation=each))
        for each in (True, False)
    )
    assert (narrow.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(narrow.weights, whole.weights, atol=1e-9)


def test_a_limit_gives_the_same_plans_in_any_unit():
    random = np.random.default_rng(3)
    returns, sizes = random.normal(0.01, 0.06, (80, 12)), random.lognormal(0, 1, 12)

    def weights(unit):
        band = jp.ExposureLimit(sizes * unit, min=1.5 * unit, max=1.51 * unit)
        mandate = jp.Mandate(min_position=0.03, max_cash=0, limits=[band])
        result = jp.sweep(
            jp.Market(returns.mean(0), np.cov(returns.T)),
            mandate,
            cardinality=[3, 6],
            risk_aversion=[0, 0.9, 1],
        )
        assert (result.cells["status"] == "optimal").all()
        return result.weights

    for unit in (1e-9, 1e-3, 1e6, 1e12):
        pd.testing.assert_frame_equal(weights(unit), weights(1), atol=1e-8)
