"""Optima proven by CPLEX, and the best portfolios in the literature."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from experiments import paper_study, workloads
from jaxport.reading.prices.ready_made import read_orlib

GAP = 1e-6


def assert_no_published_portfolio_is_better(file, mean, covariance, cells):
    weights = workloads.published_portfolios(file, len(mean))
    theta = cells["risk_aversion"].to_numpy()[:, None]
    published = (1 - theta) * (weights @ mean) - theta * ((weights @ covariance) * weights).sum(axis=1)
    # The weights are printed to six places, and so may be that far past a limit.
    rounding = 1e-6 * ((1 - theta) * np.abs(mean).max() + theta * np.median(covariance.diagonal()))
    assert (published <= cells["bound"].to_numpy()[:, None] + rounding).all()


def test_the_papers_grid_on_its_own_stocks(shared):
    returns = pd.read_csv(shared / "reference/shanghai_returns.csv", index_col=0, parse_dates=True)
    reference = pd.read_csv(shared / "reference/shanghai_grid.csv", index_col=paper_study.AXES)
    cells = paper_study.solve(returns).cells
    assert (cells["status"] == "optimal").all()
    for policy in ("forward", "horizon"):
        found = cells[cells["policy"] == policy].set_index(paper_study.AXES).loc[reference.index]
        np.testing.assert_allclose(found["objective"], reference[f"{policy}_objective"], rtol=GAP, atol=1e-12)
        if policy == "forward":
            # Wealth moves at first order in the weights, where the objective moves at second.
            np.testing.assert_allclose(
                found["terminal_wealth"], reference["forward_terminal_wealth"], rtol=1e-5
            )


@pytest.mark.parametrize("name", ["port1", "port2", "port3", "port4", "port5"])
def test_or_library(shared, name):
    reference = pd.read_csv(shared / "reference/orlib_k10.csv").query("instance == @name")
    cells = workloads.orlib(shared / "data", name).sweep(compile="auto").cells
    assert (cells["status"] == "optimal").all()
    np.testing.assert_allclose(cells["objective"], reference["objective"], rtol=GAP, atol=1e-12)
    mean, covariance = map(np.asarray, read_orlib(shared / f"data/orlib/{name}.txt"))
    file = shared / f"data/orlib/Xi{len(mean)}K10_SolVal.txt"
    assert_no_published_portfolio_is_better(file, mean, covariance, cells)


def test_a_search_cut_short_on_a_singular_covariance_keeps_true_bounds(shared):
    returns = np.diff(np.log(np.loadtxt(shared / "data/sp476/price476_time.txt")), axis=0)[:212]
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    market, mandate = jp.Market(mean, covariance), jp.Mandate(min_position=0.01, max_cash=0)
    cells = jp.sweep(market, mandate, cardinality=10, risk_aversion=[0.3, 0.7, 0.99], node_limit=100).cells
    assert cells["status"].tolist() == ["optimal", "optimal", "limit"]
    assert_no_published_portfolio_is_better(
        shared / "data/sp476/Xi476K10_SolVal.txt", mean, covariance, cells
    )
