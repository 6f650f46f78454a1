import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.tables import benchmarks, build_tables
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.model.records import Plans, Status


def tables_of(market, mandate, plans, *, drift=False, status=None, bound=1e3, **axes):
    """The tables for these weights (cells, periods, assets), as if the solver had returned them."""
    study = build_study(market, mandate)
    grid = build_grid(study, **{"cardinality": 9, "risk_aversion": 0.5} | axes)
    count = len(grid)
    weights = np.broadcast_to(np.array(plans, dtype=float), (count, *study.mean.shape))
    answer = Plans(
        weights,
        np.array(status or [Status.OPTIMAL] * count),
        np.full(count, "", dtype=object),
        np.full(count, bound),
        np.zeros(count),
        np.ones(count),
        np.zeros(weights.shape[:2], bool),
    )
    return build_tables(study, grid, np.arange(count), answer, drift=drift)


def replay(realised, **settings):
    realised = np.array(realised, dtype=float)
    return jp.Market(np.zeros(realised.shape), np.eye(realised.shape[1]), realised=realised, **settings)


def test_planned_figures_worked_by_hand():
    market = jp.Market([{"NA": 0.1, "000001": 0.2}] * 2, [[0.04, 0.01], [0.01, 0.09]], (-0.02, 0.01))
    mandate = jp.Mandate(
        transaction_cost=[0.01, 0.02],
        lending_rate=0.01,
        borrowing_rate=0.05,
        min_cash=-1,
        initial_weights={"000001": 0.5},
        initial_wealth=100,
    )
    cells, periods, weights = tables_of(market, mandate, [[0.5, 0], [1, 0.5]], risk_aversion=0.25)
    net = [0.05 + 0.005 - 0.015, 0.2 - 0.025 - 0.015]
    expected = {
        "cell": [0, 0],
        "period": [1, 2],
        "net_return": net,
        "variance": [0.01, 0.0725],
        "cost": [0.015, 0.015],
        "turnover": [1.0, 1.0],
        "cash": [0.5, -0.5],
        "holdings": [1, 2],
        "wealth": [104.0, 120.64],
    }
    pd.testing.assert_frame_equal(periods, pd.DataFrame(expected), rtol=1e-13)
    assert weights.to_numpy().tolist() == [[0, 1, "NA", 0.5], [0, 2, "NA", 1.0], [0, 2, "000001", 0.5]]
    figures = {
        "objective": 0.75 * 0.2 - 0.25 * 0.0825,
        "summed_return": 0.2,
        "terminal_wealth": 120.64,
        "terminal_wealth_nominal": 120.64,
        "terminal_wealth_optimistic": 100 * 1.045 * 1.175,
        "terminal_wealth_pessimistic": 100 * 1.03 * 1.13,
    }
    assert cells.loc[0, list(figures)].to_dict() == pytest.approx(figures, rel=1e-13)
    assert not cells.columns.str.startswith("realised").any()


@pytest.mark.parametrize("covariance", [[[0.04]], jp.FactorCovariance([[1]], [[0.02]], 0.02)])
def test_each_cell_is_valued_under_its_own_model(covariance):
    market = jp.Market([0.1], covariance, 0.02, 0.01, covariance_scale=(0.5, 2))
    cells = tables_of(market, jp.Mandate(), [[1]], model=["pessimistic", 0.5], cardinality=[1, 2]).cells
    assert cells["model"].tolist() == ["pessimistic"] * 2 + ["0.5"] * 2
    np.testing.assert_allclose(cells["terminal_wealth"], [1.08, 1.08, 1.11, 1.11])
    np.testing.assert_allclose(cells["summed_variance"], [0.1, 0.1, 0.02625, 0.02625])
    np.testing.assert_allclose(cells["terminal_wealth_pessimistic"], 1.08)


@pytest.mark.parametrize(
    ("limit", "portfolio"),
    [
        ("max_position", [0.5 + 2e-9, 0.2, 0, 0]),
        ("max_position", [0.4, 0, 0, 1e-300]),
        ("max_position", [np.nan, 0.4, 0, 0]),
        ("max_position", [np.inf, 0.4, 0, 0]),
        ("min_position", [0.1 - 2e-9, 0.4, 0, 0]),
        ("max_short", [0.4, 0, -1e-300, 0]),
        ("cardinality", [0.3, 0.3, 1e-300, 0]),
        ("min_cash", [0.4, 0.4 + 2e-9, 0, 0]),
        ("max_cash", [0.3 - 2e-9, 0, 0, 0]),
    ],
)
def test_a_broken_limit_fails_that_cell_alone(limit, portfolio):
    mandate = jp.Mandate(
        min_position=[0.1, 0.1, 0, 0], max_position=[0.5, 0.5, 0.5, 0], min_cash=0.2, max_cash=0.7
    )
    just_inside = [0.5 + 5e-10, 0.3, 0, 0]
    plans = [[just_inside, just_inside], [just_inside, portfolio]]
    market = jp.Market(np.zeros((2, 4)), np.eye(4))
    cells, periods, weights = tables_of(market, mandate, plans, cardinality=2, risk_aversion=[0.1, 0.2])
    assert cells["status"].tolist() == ["optimal", "failed"]
    assert f"broke {limit} in period 2" in cells.loc[1, "message"]
    assert cells.loc[1, ["objective", "bound", "gap", "terminal_wealth"]].isna().all()
    assert set(periods["cell"]) == set(weights["cell"]) == {0}


@pytest.mark.parametrize("bound", [0.03 - 1e-7, np.nan, np.inf])
def test_optimal_must_rest_on_a_bound(bound):
    cells = tables_of(jp.Market([0.1], [[0.04]]), jp.Mandate(), [[1]], bound=bound).cells
    assert cells.loc[0, "status"] == "failed"


def test_rounding_never_puts_the_bound_below_the_objective():
    cell = tables_of(jp.Market([0.1], [[0.04]]), jp.Mandate(), [[1]], bound=0.03 - 1e-15).cells.loc[0]
    assert (cell["status"], cell["bound"]) == ("optimal", cell["objective"])


def test_empty_tables_keep_their_columns():
    market, mandate = replay([[0.1]]), jp.Mandate(max_cash=0)
    solved = tables_of(market, mandate, [[1]])
    unsolved = tables_of(market, mandate, [[0]], status=[Status.INFEASIBLE], bound=np.nan)
    assert unsolved.cells["status"].tolist() == ["infeasible"]
    assert (len(unsolved.periods), len(unsolved.weights)) == (0, 0)
    for full, empty in zip(solved, unsolved, strict=True):
        pd.testing.assert_series_equal(full.dtypes, empty.dtypes)


@pytest.mark.parametrize("drift", [False, True])
def test_holdings_drift_before_the_next_trade(drift):
    mandate = jp.Mandate(transaction_cost=0.001, initial_weights=[0.5, 0.5])
    cells, periods, _ = tables_of(replay([[0.2, -0.2], [0, 0]]), mandate, [0.5, 0.5], drift=drift)
    np.testing.assert_allclose(periods["realised_turnover"], [0, 0.2])
    np.testing.assert_allclose(periods["realised_cost"], [0, 0.0002])
    np.testing.assert_allclose(periods["cost"], [0, 0.0002 * drift])
    np.testing.assert_allclose(periods["turnover"], [0, 0.2 * drift])
    assert cells.loc[0, "realised_wealth"] == pytest.approx(0.9998, rel=1e-13)
    assert cells.loc[0, "terminal_wealth"] == pytest.approx(1 - 0.0002 * drift, rel=1e-13)


def test_twelve_monthly_returns_compound_to_a_year():
    cell = tables_of(replay([[0.01]] * 12, periods_per_year=12), jp.Mandate(), [1]).cells.loc[0]
    assert cell["realised_annual_return"] == pytest.approx(0.126825, abs=1e-6)
    assert cell["realised_annual_volatility"] == pytest.approx(0, abs=1e-15)
    assert cell["realised_max_drawdown"] == 0
    assert np.isnan(cell["realised_sharpe"])


def test_the_backtest_matches_an_account_kept_in_money():
    random = np.random.default_rng(3)
    realised, plan = random.normal(0, 0.2, (8, 3)), random.uniform(0, 0.6, (8, 3))
    costs, lending = np.array([0.01, 0.002, 0.03]), random.uniform(0, 0.02, 8)
    mandate = jp.Mandate(
        transaction_cost=costs,
        lending_rate=lending,
        borrowing_rate=0.04,
        min_cash=-1,
        initial_weights=[0.2, 0, 0.7],
        initial_wealth=50,
    )
    wealth, holdings, traded = [50.0], np.array([10.0, 0, 35]), []
    for weights, returns, rate in zip(plan, realised, lending, strict=True):
        bought = weights * wealth[-1]
        cash, trades = wealth[-1] - bought.sum(), np.abs(bought - holdings)
        traded.append(trades.sum() / wealth[-1])
        holdings = bought * (1 + returns)
        wealth.append(holdings.sum() + cash * (1 + (rate if cash > 0 else 0.04)) - costs @ trades)
    wealth = pd.Series(wealth)
    returns = wealth.pct_change().dropna()
    cells, periods, _ = tables_of(replay(realised, periods_per_year=4), mandate, plan)
    np.testing.assert_allclose(periods["realised_wealth"], wealth[1:], rtol=1e-12)
    expected = {
        "realised_annual_return": (wealth[8] / 50) ** 0.5 - 1,
        "realised_annual_volatility": 2 * returns.std(),
        "realised_sharpe": 2 * (returns - lending).mean() / (returns - lending).std(),
        "realised_max_drawdown": (1 - wealth / wealth.cummax()).max(),
        "realised_turnover": np.mean(traded),
    }
    assert cells.loc[0, list(expected)].to_dict() == pytest.approx(expected, rel=1e-11)


def test_nothing_is_annualised_without_the_length_of_a_period():
    cell = tables_of(replay([[0.0], [0.0]]), jp.Mandate(), [1]).cells.loc[0]
    assert cell["realised_wealth"] == 1
    assert cell[["realised_annual_return", "realised_annual_volatility", "realised_sharpe"]].isna().all()


def test_an_account_that_is_wiped_out_stays_at_zero():
    market = replay([[0.1], [-0.6], [-0.9], [3.0]], periods_per_year=1)
    cells, periods, _ = tables_of(market, jp.Mandate(max_position=2, min_cash=-1), [2])
    assert periods["realised_wealth"].tolist() == [1.2, 0, 0, 0]
    assert periods["realised_return"].tolist() == [0.2, -1, 0, 0]
    assert periods["realised_turnover"].tolist()[2:] == [0, 0]
    assert cells.loc[0, ["realised_annual_return", "realised_max_drawdown"]].tolist() == [-1, 1]


def test_a_horizon_plan_gets_no_realised_figures_and_says_why():
    cells, periods, _ = tables_of(replay([[0.1]]), jp.Mandate(), [1], policy=["forward", "horizon"])
    assert cells.loc[0, ["realised_wealth", "message"]].tolist() == [1.1, ""]
    assert cells.filter(like="realised").loc[1].isna().all()
    assert periods.filter(like="realised").loc[1].isna().all()
    assert "hindsight" in cells.loc[1, "message"]


def test_benchmarks_hold_what_is_tradable_and_pay_their_costs():
    market = replay([[0.1, 0], [0.2, -0.1]], tradable=[[True, False], [True, True]])
    table = benchmarks(build_study(market, jp.Mandate(transaction_cost=0.01, lending_rate=0.02)))
    wealth = table.pivot(index="period", columns="benchmark", values="realised_wealth")
    np.testing.assert_allclose(wealth["cash"], [1.02, 1.02**2])
    np.testing.assert_allclose(wealth["equal weight"], [1.09, 1.09 * (1.05 - 0.01 * 1.1 / 1.09)])
    assert benchmarks(build_study(jp.Market([0], [[1]]), jp.Mandate())) is None
