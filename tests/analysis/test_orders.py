"""Orders, from plans whose weights are given, so that no solver is needed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from tests.report.made import HOSTILE, made, market

pytestmark = pytest.mark.filterwarnings("ignore::jaxport.analysis.orders.SplitWarning")
NAMES = ["A", "B", "C"]
MEAN, VARIANCE = np.array([0.01, 0.02, 0.03]), np.array([0.01, 0.04, 0.09])
PRICES = pd.Series([50.0, 250.0, 30.0], NAMES)


def account(cash, prices=PRICES, **shares):
    """As from read_holdings."""
    shares = pd.Series(shares, dtype=float)
    value = shares * prices[shares.index]
    table = pd.DataFrame({"weight": value / (value.sum() + cash), "value": value, "shares": shares})
    table.attrs["wealth"] = value.sum() + cash
    return table


def plan(target, **mandate):
    given = jp.Market(pd.Series(MEAN, NAMES), np.diag(VARIANCE))
    return made(given, jp.Mandate(**mandate), weights=[[target]], cardinality=3).cell()


def shares(orders):
    return dict(zip(orders["asset"], orders["shares"], strict=True))


def said(orders):
    return " ".join(orders.attrs["notices"])


def test_a_plan_that_fits_the_lots_is_followed_exactly():
    orders = plan([0.5, 0.2, 0.3], initial_weights=account(20_000, A=600, B=200)).orders(PRICES)
    assert list(orders) == ["asset", "shares", "price", "value"]
    assert orders.to_numpy().tolist() == [
        ["B", -120, 250, -30e3],
        ["C", 1000, 30, 30e3],
        ["A", 400, 50, 20e3],
    ]
    assert (orders.attrs["cash"], orders.attrs["rounding_cost"]) == pytest.approx((0, 0), abs=1e-12)
    assert orders.attrs["crossed"] == [] and "estimated" not in said(orders)


def test_what_rounding_costs_and_crosses():
    limit = jp.GroupLimit(["A", "B"], min=0.9, name="core")
    orders = plan([0.5, 0.4, 0], initial_wealth=1000, limits=[limit], max_cash=0.1).orders(
        PRICES, lot={"A": 10}
    )
    assert shares(orders) == {"A": 10, "B": 2}  # one lot of B less would leave the group short
    assert orders.attrs["crossed"] == [] and "lot does not name 'B'" in said(orders)
    planned, rounded = 0.5 * (0.013 - 0.0089), 0.5 * (0.015 - 0.0125)
    assert orders.attrs["rounding_cost"] == pytest.approx(planned - rounded)
    assert "lowers the first period's objective by 0.0008" in said(orders)

    orders = plan([0.5, 0.4, 0], initial_wealth=1000, limits=[limit], max_cash=0.1).orders(PRICES, lot=10)
    assert shares(orders) == {"A": 10} and "not held, for want of a whole lot: 'B'" in said(orders)
    assert "cash is 50%, above its maximum of 10%" in said(orders)
    assert "core' is 50%, below its minimum of 90%" in said(orders)


def test_rounding_keeps_a_position_limit_where_it_can():
    limits = {"initial_wealth": 10_700, "min_position": 0.1, "max_position": 0.3}
    orders = plan([0.1, 0.3, 0], **limits).orders(PRICES)  # 21.4 and 12.84 shares
    assert shares(orders) == {"A": 22, "B": 12} and not orders.attrs["crossed"]


def test_rounding_breaks_no_further_limit_to_ease_one_that_is_lost():
    limits = {"initial_weights": account(5000, B=20), "max_position": 0.3, "max_turnover": 0.2}
    orders = plan([0, 0.3, 0], **limits).orders(PRICES * 1.35)  # 30% is now 10.44 shares
    assert shares(orders) == {"B": -10} and orders.attrs["crossed"] == ["turnover"]


def test_costs_come_out_of_the_purchases():
    costs = {"transaction_cost": 0.01, "selling_cost": 0.02, "trade_fee": 0.001, "min_cash": 0.1}
    orders = plan([0, 0, 0.9], initial_weights=account(0, A=2000), **costs).orders(PRICES)
    assert shares(orders) == {"A": -2000, "C": (100_000 - 2000 - 200 - 10_000) // 30.3}
    assert orders.attrs["cost"] == pytest.approx(2200 + 0.3 * 2897)


def test_a_position_is_closed_in_full_and_one_that_stays_is_left():
    held = account(1000, A=137.5, B=33)
    orders = plan([0, held["weight"]["B"], 0.4], initial_weights=held).orders(PRICES * [1, 1.2, 1], lot=100)
    assert shares(orders) == {"A": -137.5, "C": 200}
    assert "not the one that the plan started from" in said(orders)


def test_shares_come_from_the_holdings_before_the_weights():
    cell = plan([0, 0.5, 0], initial_weights={"A": 0.3, "B": 0.5}, initial_wealth=100_000)
    fallen = PRICES * [0.8, 1, 1]
    assert shares(cell.orders(fallen)) == {"A": -750} and "estimated" in said(cell.orders(fallen))
    for holdings in (account(20_000, A=600, B=200), {"A": 600, "B": 200}):
        orders = cell.orders(fallen, holdings=holdings)
        assert shares(orders) == {"A": -600} and orders.attrs["cash"] == pytest.approx(44_000)


def test_the_holdings_cash_is_not_overridden():
    orders = plan([1, 0, 0], initial_weights=account(500, A=10), initial_wealth=9000).orders(PRICES)
    assert shares(orders) == {"A": 10} and "initial_wealth is 9,000.00" in said(orders)


def test_a_holding_that_counts_as_cash_is_named():
    held = account(0, pd.Series({"A": 50, "GONE": 10}), A=10, GONE=50)
    cell = plan([1, 0, 0], initial_weights=held, unknown_assets="ignore")
    for orders in (cell.orders(PRICES), cell.orders(PRICES, holdings=held)):
        assert shares(orders) == {"A": 10} and "counts 'GONE' as cash" in said(orders)


def test_a_frozen_asset_needs_no_price_and_is_never_sold():
    held = account(0, A=1000, B=200)
    cell = plan([0.5, 0, 0.5], initial_weights=held, frozen=["A"], transaction_cost=0.01)
    assert shares(cell.orders(PRICES.drop("A"))) == {"B": -200, "C": 49_500 // 30.3}


def test_a_split_is_suspected():
    with pytest.warns(UserWarning, match="worth 6,250, not 10,000"):
        orders = plan([0, 0.5, 0], initial_weights=account(0, A=100, B=20)).orders(PRICES * [0.25, 1, 1])
    assert "split or another currency" in said(orders) and "A x0.25" in said(orders)


def test_a_quote_that_disagrees_with_the_statement_is_questioned(recwarn):
    cell = plan([0, 0, 1], initial_weights=account(0, A=100, B=20))
    assert "currency" not in said(cell.orders(PRICES * 1.02))
    assert "currency" in said(cell.orders(PRICES * [1.06, 1, 1])) and not recwarn
    assert "leave 300 less in cash" in said(cell.orders(PRICES * [1.06, 1, 1]))
    with pytest.warns(UserWarning, match="another currency.*A x1.2.*keep 1,000 in cash"):
        assert shares(cell.orders(PRICES * [1.2, 1, 1])) == {"A": -100, "B": -20, "C": 333}
    today = account(0, PRICES * [1.2, 1, 1], A=100, B=20)
    assert shares(cell.orders(PRICES * [1.2, 1, 1], holdings=today))["C"] == 366


@pytest.mark.parametrize("rate", [0.01, 0.8, 1.15, 150])
@pytest.mark.parametrize("target", [[0, 0.5, 0.5], [0.2, 0.2, 0.6], [0.9, 0.1, 0]])
def test_orders_can_be_paid_for_whether_the_quote_or_the_statement_is_right(rate, target):
    cell = plan(target, initial_weights=account(700, A=1000, B=200), max_cash=0, transaction_cost=0.002)
    orders = cell.orders(quotes := PRICES * [rate, 1, 1])
    for prices in (PRICES, quotes):
        assert orders["shares"] @ prices[orders["asset"]].to_numpy() + orders.attrs["cost"] <= 700


@pytest.mark.parametrize("max_cash", [0, 1])
def test_a_dear_share_is_kept_if_selling_it_would_leave_cash_idle(max_cash):
    prices = pd.Series([45_000.0, 25, 10], NAMES)
    cell = plan([0.4, 0.3, 0.3], initial_weights=account(0, prices, A=2), max_cash=max_cash)
    assert shares(cell.orders(prices)) == {"A": -1, "B": 900, "C": 2250}


def test_what_a_dear_share_cannot_use_goes_to_the_others_within_their_limits():
    prices = pd.Series([70_000.0, 25, 10], NAMES)
    cell = plan([0.3, 0.4, 0.3], initial_wealth=100_000, max_cash=0, max_position=[0.5, 0.45, 0.6])
    assert shares(cell.orders(prices)) == {"B": 1800, "C": 5500}


def test_orders_pay_for_impact_and_keep_the_size_of_trades():
    held = account(0, A=1001, B=200)  # a tenth of it is 200.1 shares of A, or 40.02 of B
    target = [*(held["weight"] - 0.1), 0.2]
    orders = plan(target, initial_weights=held, max_sale=0.1, impact=0.5, max_cash=0).orders(PRICES)
    assert shares(orders) == {"A": -200, "B": -40, "C": 582} and orders.attrs["crossed"] == ["cash"]
    assert orders.attrs["cost"] == pytest.approx(0.5 * (2 * 10_000**2 + 17_460**2) / 100_050)

    # A has risen past its planned weight, and the costs would be paid by a sale, but none is allowed.
    held = account(1000, A=1000, B=196)
    cell = plan([0.505, 0.495, 0], initial_weights=held, max_sale=0, max_cash=0, transaction_cost=0.01)
    assert shares(cell.orders(PRICES * [1.08, 1, 1])) == {"B": 3}


@pytest.mark.parametrize("seed", range(3))
def test_a_fully_invested_account_cannot_buy_another_lot(seed):
    random, names = np.random.default_rng(seed), [f"S{at}" for at in range(12)]
    for _ in range(10):
        prices, target = pd.Series(10 ** random.uniform(0, 4.5, 12), names), random.dirichlet(np.ones(12))
        mandate = jp.Mandate(initial_wealth=1e5, max_cash=0, transaction_cost=0.001)
        cell = made(jp.Market(0 * prices, np.eye(12)), mandate, weights=[[target]], cardinality=12).cell()
        assert 0 <= cell.orders(prices).attrs["cash"] < 1.001 * prices.min()


def test_the_latest_row_of_a_table_and_the_markets_spelling():
    given = jp.Market({"BRK.B": 0.1, "KO": 0.1}, np.eye(2))
    cell = made(given, jp.Mandate(initial_wealth=1000), weights=[[[0.5, 0.5]]]).cell()
    dates = pd.to_datetime(["2024-01-03", "2024-01-02"])
    table = pd.DataFrame({"OTHER": np.nan, "KO": [50, 1], "BRK-B": [250, 1]}, dates)
    assert shares(cell.orders(table)) == {"BRK.B": 2, "KO": 10}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prices": PRICES.drop("B")}, "trades 'B', for which there is no positive price"),
        ({"prices": PRICES * [1, 0, 1]}, "trades 'B'"),
        ({"prices": pd.DataFrame([PRICES, PRICES.drop("B")])}, "only the last row"),
        ({"prices": "prices.csv"}, "read_prices"),
        ({"prices": 50}, "by asset"),
        ({"lot": 0}, "0.001"),
        ({"lot": {"A": np.nan}}, "lot is NaN"),
        ({"holdings": {"AA": 5}}, "unknown asset: 'AA'. Did you mean 'A'"),
        ({"holdings": "positions.csv"}, "read_holdings"),
        ({"holdings": {"A": np.nan}}, "not a number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        plan([0.5, 0.5, 0], initial_wealth=1000).orders(**{"prices": PRICES} | arguments)


def test_refusals():
    with pytest.raises(jp.InputError, match="initial_wealth"):
        plan([0.5, 0.5, 0], initial_weights={"A": 1}).orders(PRICES)
    assert shares(plan([0.5, 0.5, 0], initial_weights={"A": 1}).orders(PRICES, holdings={"A": 10}))["B"] == 1
    with pytest.raises(jp.InputError, match=r"no portfolio.*Too few"):
        made(market(), statuses=[(0, "infeasible", "Too few.")]).cell().orders(PRICES)


def test_unlabelled_assets_several_periods_and_a_plan_of_cash():
    given = jp.Market([MEAN, MEAN], np.diag(VARIANCE))
    mandate = jp.Mandate(initial_weights=[0.5, 0, 0], initial_wealth=1000)
    result = made(given, mandate, cardinality=[0, 1], risk_aversion=0)
    assert shares(result.cell(cardinality=0).orders(PRICES.to_numpy())) == {0: -10}
    assert shares(result.cell(cardinality=1).orders([50, 1, 1], lot=[4, 1, 1])) == {0: 8}


def test_a_short_is_covered_in_full_or_crosses_zero():
    held = account(20_000, A=-150.5, B=-10)
    orders = plan([0, 0.5, -0.3], initial_weights=held, max_short=1, max_cash=2).orders(PRICES, lot=10)
    assert shares(orders) == {"C": -100, "A": 150.5, "B": 30}


def test_a_folder_that_did_not_store_its_mandate_is_refused():
    old = jp.load(Path(__file__).parents[1] / "release/0.1.0/run")
    with pytest.raises(jp.InputError, match="Run the same sweep again"):
        old.cell(old.periods["cell"].iloc[0]).orders(PRICES)


def random_case(random):
    """An account, a mandate with every kind of cost, a plan that keeps it, and prices that have moved."""
    count = int(random.integers(2, 9))
    names, short = [f"S{i}" for i in range(count)], random.random() < 0.3
    wealth, then = 10 ** random.uniform(3, 9), pd.Series(10 ** random.uniform(-1, 3, count), names)

    def weights(total):
        some = random.dirichlet(np.ones(count)) * (random.random(count) < 0.7)
        some *= np.where(short & (random.random(count) < 0.3), -0.3, 1)
        return some * total / max(some.sum(), 0.5)

    held = (weights(random.choice([0.5, 1])) * wealth / then).round(random.choice([0, 3]))
    held = account(wealth - held @ then, then, **held)
    start, least = held["weight"].to_numpy(), random.choice([0, 0, 0.05, -0.3])
    stays = random.random(count) < 0.25
    stays &= start[stays].sum() < 0.8
    target = np.where(stays, start, weights(1 - least - start[stays].sum()))
    target[~stays] *= min(1, (1 - least - start[stays].sum()) / max(target[~stays].sum(), 1e-9))
    mandate = {
        "initial_weights": held,
        "min_cash": least,
        "max_cash": np.inf,
        "max_position": max(target.max(), 0.01),
        "max_short": float(short),
        "frozen": [name for name in np.array(names)[stays] if random.random() < 0.5],
        **{name: random.choice([0, 0.002, 0.01]) for name in ("transaction_cost", "selling_cost")},
        "trade_fee": random.choice([0, 0, 1e-4]),
    }
    prices = then * np.exp(random.normal(0, random.choice([0, 0.01, 0.08]), count))
    return target, mandate, prices, pd.Series(random.choice([0.01, 1, 1, 10, 100], count), names)


@pytest.mark.parametrize("seed", range(4))
def test_orders_keep_their_promises(seed):
    random = np.random.default_rng(seed)
    for _ in range(30):
        target, mandate, prices, lots = random_case(random)
        mean, variance = random.normal(0.01, 0.02, len(target)), random.uniform(0.001, 0.01, len(target))
        given = jp.Market(pd.Series(mean, prices.index), np.diag(variance))
        result = made(given, jp.Mandate(**mandate), weights=[[target]], cardinality=len(target))
        orders = result.cell().orders(prices, lots)
        held = mandate["initial_weights"]
        traded = orders.set_index("asset")["shares"].reindex(prices.index, fill_value=0)
        after, cash = held["shares"] + traded, held.attrs["wealth"] - held["value"].sum()
        wealth = cash + held["shares"] @ prices

        def cost(value, mandate=mandate, wealth=wealth):
            rate = np.where(value < 0, mandate["selling_cost"], mandate["transaction_cost"])
            return rate @ np.abs(value) + mandate["trade_fee"] * wealth * np.count_nonzero(value)

        assert (orders["shares"] != 0).all() and (orders["value"] == orders["shares"] * orders["price"]).all()
        assert (after * np.sign(target) >= 0).all() and (after[target == 0] == 0).all()
        assert (np.isclose(traded / lots, np.rint(traded / lots), rtol=1e-12, atol=0) | (after == 0)).all()
        assert not traded[mandate["frozen"]].any()
        left = cash - traded @ prices - cost(traded * prices)
        assert left >= (mandate["min_cash"] - 1e-13) * wealth
        assert orders.attrs["cash"] == pytest.approx(left, abs=1e-12 * wealth)

        # No order is further from the plan than one lot, and its share of the cash that had to be found.
        exact = (target * wealth - held["shares"] * prices).where(target != held["weight"], 0)
        lacking = max(mandate["min_cash"] * wealth - cash + exact.sum() + cost(exact), 0)
        # A quote that is a tenth off the statement's price may be wrong, and the cash must allow for that.
        growth = (held["shares"] * prices / held["value"]).fillna(1)
        lacking += (exact / growth - exact).clip(lower=0)[np.maximum(growth, 1 / growth) >= 1.1].sum()
        # Where the plan has no cash to spare, they may also pay for a dear lot.
        dear = lots * prices * (exact != 0) * (target.sum() > 0.98 - mandate["min_cash"])
        lacking += dear[dear > 0.01 * wealth].sum()
        reach = lots * prices + 1.02 * (lacking + mandate["trade_fee"] * wealth) + 1e-9 * wealth
        assert ((traded * prices - exact).abs() <= reach).all()

        def objective(value, mean=mean, variance=variance, now=held["shares"] * prices, wealth=wealth):
            weights = (now + value) / wealth
            return 0.5 * (mean @ weights - cost(value) / wealth - variance @ weights**2)

        assert orders.attrs["rounding_cost"] == pytest.approx(
            objective(exact) - objective(traded * prices), abs=1e-12
        )
        above = (after * prices / wealth > mandate["max_position"] + 1e-9).drop(mandate["frozen"])
        assert [each for each in orders.attrs["crossed"] if each.startswith("max_position")] == [
            f"max_position of {name}" for name in above.index[above]
        ]


@pytest.mark.parametrize(
    "covariance", [np.diag(VARIANCE), jp.FactorCovariance(np.ones((3, 1)), [[0.01]], VARIANCE)]
)
def test_a_stored_run_keeps_every_models_first_period(covariance, scripted, tmp_path):
    scripted()
    out = tmp_path / "run"
    mean = pd.DataFrame([MEAN, 2 * MEAN], columns=NAMES)
    given = jp.Market(mean, covariance, mean / 2, 0.001, covariance_scale=(0.8, 1.3))
    mandate = jp.Mandate(initial_weights=account(300, A=7), max_position=0.5)
    scenarios = {"slump": {"mean_error": -mean / 4, "covariance_scale": 1.1}}
    axes = {"cardinality": 2, "risk_aversion": 0.5, "model": ["pessimistic", 0.3], "scenarios": scenarios}
    axes |= {"draws": 2, "seed": 7}
    swept, loaded = jp.sweep(given, mandate, out=out, **axes), jp.load(out)
    study = build_study(given, mandate)
    for model in build_grid(study, **axes).models:
        whole, first = study.moments(model), loaded._first_period.moments(model.name)
        assert (first.mean[0].tolist(), first.risk_scale) == (whole.mean[0].tolist(), whole.risk_scale)
        np.testing.assert_array_equal(*(each.risks[0].block(np.arange(3)) for each in (whole, first)))
        assert (
            loaded.cell(model=model.name).orders(PRICES).attrs
            == swept.cell(model=model.name).orders(PRICES).attrs
        )

    file = out / "estimates.npz"
    file.write_bytes(file.read_bytes()[:-40])
    orders = jp.load(out).cell(0).orders(PRICES)
    assert shares(orders) == shares(swept.cell(0).orders(PRICES)) and "is not known" in said(orders)


def test_a_plan_writes_its_first_trades(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxport.analysis.plan.MOST_TRADES_AT_ONCE", 2)
    mandate = jp.Mandate(initial_weights={"=1+1": 0.4, "NA": 0.5}, initial_wealth=1000)
    axes = {"cardinality": [1, 2, 3], "risk_aversion": 0, "statuses": [(2, "infeasible", "")]}
    made(market(HOSTILE, realised=False), mandate, **axes).to_csv(tmp_path)
    trades = pd.read_csv(tmp_path / "trades.csv", dtype={"asset": str}, keep_default_na=False)
    assert trades["cell"].tolist() == [0, 0, 1, 1, 1] and set(trades["period"]) == {1}
    assert trades["asset"].tolist() == ["NA", "'=1+1", "NA", "000001", "'=1+1"]
    np.testing.assert_allclose(trades["value"], [400, -400, -50, 450, -400])
    made(market()).to_csv(tmp_path / "backtest")
    assert not (tmp_path / "backtest" / "trades.csv").exists()
