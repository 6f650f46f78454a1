"""The robust plan, against answers that are known or found by trying every support."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxport as jp
from jaxport.analysis.tables import Tables
from jaxport.checks.regret_bound import check_robust
from jaxport.model.grid.subgrids import build_subgrids

SPLIT = {"first": {"mean_shift": [0.1, 0]}, "second": {"mean_shift": [0, 0.05]}}
ASSETS = 7


def two_assets(mandate=None, periods=1, **keywords):
    market = jp.Market(np.zeros((periods, 2)), np.diag([0.01, 0.04]), mean_error=0.01)
    keywords = {"cardinality": 2, "risk_aversion": 0, "model": "robust", "scenarios": SPLIT} | keywords
    return jp.sweep(market, mandate or jp.Mandate(max_cash=0), **keywords)


def regimes(seed, count=3, factors=False):
    random = np.random.default_rng(seed)
    markets = []
    for _ in range(count):
        root, specific = random.normal(0, 0.1, (ASSETS, 2)), random.uniform(0.005, 0.04, ASSETS)
        risk = (
            jp.FactorCovariance(root, np.eye(2), specific) if factors else root @ root.T + np.diag(specific)
        )
        markets.append(jp.Market(random.normal(0.02, 0.02, ASSETS), risk))
    return markets


def sweep_of(markets, mandate, **keywords):
    scenarios = {f"regime {number}": market for number, market in enumerate(markets[1:])}
    return jp.sweep(markets[0], mandate, model=["nominal", "robust"], scenarios=scenarios, **keywords)


def robust_rows(result):
    return result.cells[result.cells["model"] == "robust"]


def least_worst_regret(markets, size, theta, low, high):
    """Fully invested. Each model's optimum, and then the least worst regret, on every support."""
    means, risks = np.array([m.mean[0] for m in markets]), np.array([m.covariance[0] for m in markets])

    def least(targets, models):
        found = np.inf
        for count in range(int(np.ceil(1 / high)), size + 1):
            for held in map(list, combinations(range(ASSETS), count)):
                mean, risk = means[models][:, held], risks[models][:, held][:, :, held]

                def regrets(x, mean=mean, risk=risk):
                    return 100 * (targets - (1 - theta) * mean @ x + theta * risk @ x @ x)

                start = np.full(count, 1 / count)
                answer = minimize(
                    lambda z: z[-1],
                    np.append(start, regrets(start).max()),
                    method="SLSQP",
                    bounds=[(low, high)] * count + [(None, None)],
                    constraints=[
                        {"type": "ineq", "fun": lambda z, regrets=regrets: z[-1] - regrets(z[:-1])},
                        {"type": "eq", "fun": lambda z: z[:-1].sum() - 1},
                    ],
                    options={"ftol": 1e-13},
                )
                found = min(found, regrets(answer.x[:-1]).max() / 100)
        return found

    every = list(range(len(markets)))
    return least(np.array([-least(0.0, [model]) for model in every]), every)


def test_two_views_are_split_so_that_each_regrets_as_much():
    result = two_assets(cardinality=[2, 1], verify=6)
    both, one = (result.cell(model="robust", cardinality=size) for size in (2, 1))
    np.testing.assert_allclose(both.weights.iloc[0], [2 / 3, 1 / 3], atol=1e-7)
    assert both.summary["worst_regret"] == pytest.approx(1 / 30)
    assert both.summary["regret_bound"] == pytest.approx(1 / 30)
    assert both.summary["status"] == "optimal"
    assert np.isnan(both.summary["bound"])
    assert both.summary["objective"] == 0  # the nominal model's
    assert one.weights.iloc[0].to_dict() == {0: 1.0}
    assert one.summary["worst_regret"] == pytest.approx(0.05)
    assert one.summary["regret_bound"] == pytest.approx(0.05)
    regrets = result.regrets.merge(result.cells[["cell", "model", "cardinality"]]).query("cardinality == 2")
    table = regrets.pivot(index="model", columns="under", values="regret")
    np.testing.assert_allclose(table, [[0, 0.05], [1 / 30, 1 / 30], [0.1, 0]], atol=1e-8)
    assert result.cells["regret_bound"].notna().tolist() == (result.cells["model"] == "robust").tolist()
    assert set(result.checks["outcome"]) == {"agreed"}


@pytest.mark.parametrize(("seed", "low", "factors"), [(0, 0.0, False), (1, 0.2, False), (2, 0.1, True)])
def test_the_bound_and_the_plan_enclose_the_least_worst_regret(seed, low, factors):
    markets, mandate = (
        regimes(seed, factors=factors),
        jp.Mandate(min_position=low, max_position=0.7, max_cash=0),
    )
    axes = {"cardinality": [2, 3], "risk_aversion": 0.6}
    least = np.array([least_worst_regret(markets, size, 0.6, low, 0.7) for size in (2, 3)])
    rows = robust_rows(sweep_of(markets, mandate, **axes))
    assert (rows["regret_bound"] <= least + 1e-9).all()
    np.testing.assert_allclose(rows["worst_regret"], least, rtol=1e-4)
    np.testing.assert_allclose(rows["gap"], 1 - rows["regret_bound"] / rows["worst_regret"], atol=1e-12)
    assert (rows["gap"] < 0.01).all()
    assert ((rows["status"] == "optimal") == (rows["gap"] <= 1e-6)).all()

    # Where the search is cut short, the other models' plans may be poor too, and the bound must still hold.
    for short in ({"time_limit": 0}, {"node_limit": 1}, {"gap": 0.5}):
        result = sweep_of(markets, mandate, **axes, **short)
        rows = robust_rows(result)
        assert (rows["regret_bound"] <= least + 1e-9).all()
        assert (
            rows["worst_regret"] <= result.cells.groupby("cardinality")["worst_regret"].min().values
        ).all()
        assert rows["status"].isin(["optimal", "limit"]).all()


HELD = [0.3, 0.25, 0.25, 0.2, 0, 0, 0]
MANDATES = {
    "trading": {"min_trade": 0.08, "trade_fee": 0.0003, "max_trades": 4, "transaction_cost": 0.002},
    "shorts": {"max_short": 0.3, "max_gross": 1.4, "short_fee": 0.002, "benchmark": [1 / 7] * 7},
    "frozen": {"frozen": [1], "max_turnover": 0.1, "relax_turnover": True, "min_position": 0.05},
    "sizes": {"impact": 0.05, "max_sale": 0.26, "max_purchase": 0.3, "max_loss": 0.2},
    "groups": {"limits": [jp.GroupLimit([0, 1, 2], max=0.5, max_holdings=1)], "min_position": 0.15},
}


@pytest.mark.parametrize("name", MANDATES)
def test_it_keeps_the_whole_mandate_and_scip_confirms_its_bound(name):
    mandate = jp.Mandate(initial_weights=HELD, max_cash=0.1, **MANDATES[name])
    fall = {"fall": jp.Stress({0: -0.5, 4: -0.4}, spread=False)}
    result = sweep_of(regimes(3), mandate, cardinality=3, risk_aversion=[0.3, 0.8], verify=8, stresses=fall)
    assert result.cells["status"].isin(["optimal", "limit"]).all()
    assert result.checks["outcome"].tolist() == ["agreed"] * 8
    assert (robust_rows(result)["gap"] < 0.01).all()
    assert set(result.cells.groupby("risk_aversion")["worst_regret"].idxmin()) == set(
        robust_rows(result).index
    )


def test_the_check_refutes_a_false_bound():
    market, mandate = jp.Market(np.zeros(2), np.diag([0.01, 0.04])), jp.Mandate(max_cash=0)
    axes = {"cardinality": 2, "risk_aversion": 0, "model": "robust", "scenarios": SPLIT}
    result, (study, grid, *_) = two_assets(), build_subgrids(market, mandate, None, None, **axes)[1][0]
    weights = result.weights.assign(weight=[0.5, 0.5, 1, 1])
    for bound, words in ((0.05, "SCIP reached"), (0.04, "outside the gap")):
        tables = Tables(result.cells.assign(regret_bound=bound), result.periods, weights)
        _, outcome, message, *_ = check_robust(study, grid, tables, 0, 1e-6)
        assert outcome == "disagreed"
        assert words in message


def test_each_varied_setting_has_its_own_and_a_clash_is_infeasible():
    result = two_assets(vary={"max_position": [0.4, 0.6, 1]})
    rows = robust_rows(result)
    assert rows["status"].tolist() == ["infeasible", "optimal", "optimal"]
    assert rows["message"].iloc[0] == result.cell(model="first", max_position=0.4).summary["message"]
    np.testing.assert_allclose(rows["worst_regret"], [np.nan, 1 / 150, 1 / 30], rtol=1e-6)


def test_a_stored_one_is_solved_again_only_when_the_other_models_change(tmp_path):
    first = two_assets(out=tmp_path)
    assert two_assets(out=tmp_path, cardinality=[1, 2]).info.cells_reused == 3
    assert two_assets(out=tmp_path, scenarios=dict(reversed(SPLIT.items()))).info.cells_reused == 3
    again = two_assets(out=tmp_path)
    for result in (again, jp.load(tmp_path)):
        pd.testing.assert_frame_equal(result.cells, first.cells)
        pd.testing.assert_frame_equal(result.regrets, first.regrets)
    changed = two_assets(out=tmp_path, scenarios=SPLIT | {"third": {"mean_shift": [0, 0.1]}})
    assert changed.info.cells_reused == 2
    np.testing.assert_allclose(jp.load(tmp_path).cell(model="robust").weights.iloc[0], 0.5, atol=1e-7)
    assert "regret_bound" not in two_assets(out=tmp_path, model=[]).cells


def test_it_follows_a_stop_and_is_measured_again_when_another_plan_improves(tmp_path, scripted, monkeypatch):
    mandate = jp.Mandate()
    scripted(open_cells={1: 0.5}, signal_at=(0, 2))
    with pytest.raises(KeyboardInterrupt):
        two_assets(mandate, out=tmp_path / "run", node_limit=100)
    stopped = jp.load(tmp_path / "run")
    assert (stopped.complete, stopped.regrets, stopped.cells["cell"].tolist()) == (False, None, [1, 2])
    monkeypatch.undo()
    unproven = two_assets(mandate, out=tmp_path / "run", node_limit=100).cell(model="robust").summary
    assert unproven["status"] == "limit"
    assert "'first' is not proven" in unproven["message"]
    # The scripted plans hold an eighth of each asset. The first model's is now replaced by all of the first.
    result = two_assets(mandate, out=tmp_path / "run")
    for each in (result, jp.load(tmp_path / "run")):
        row = each.cell(model="robust").summary
        assert row["worst_regret"] == pytest.approx(0.1 - 0.1 * (0.1 + 0.05 * 7 / 8) / 0.15)
        assert row["regret_bound"] == pytest.approx(row["worst_regret"])


def test_a_scenario_may_still_be_called_robust():
    result = two_assets(scenarios={"robust": (0.01, 0)})
    assert "regret_bound" not in result.cells
    assert result.cells["bound"].tolist() == pytest.approx([0.01])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"scenarios": None}, "there are none"),
        ({"scenarios": None, "model": ["robust", "nominal"]}, "is only one"),
        ({"periods": 2}, "needs a single period"),
        ({"mandate": jp.Mandate(min_return=0)}, "cannot be used with min_return"),
        ({"vary": {"max_volatility": [0.1, None]}}, "cannot be used with max_volatility"),
        ({"draws": 5000}, "past the limit of 2,000"),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(keywords, words):
    with pytest.raises(jp.InputError, match=words):
        two_assets(**keywords)
