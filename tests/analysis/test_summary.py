"""What the summary opens with: a backtest's outcome, or each plan beside keeping the present holdings."""

from dataclasses import replace

import numpy as np
import pandas as pd

import jaxport as jp
from tests.model.mandate_cases import D, M
from tests.report.made import made, market, prices


def lines(result):
    return [" ".join(line.split()) for line in result.summary().splitlines() if line]


def words(result):
    return " ".join(lines(result))


def test_a_backtest_opens_with_what_happened():
    ends = pd.to_datetime(["2019-12-31", "2020-06-30", "2020-12-31"])
    realised = pd.DataFrame([[0.1, 0], [-0.5, 0.2], [0.2, 0]], ends, ["A", "B"])
    given = jp.Market(0 * realised + 0.4, np.eye(2), realised=realised, periods_per_year=2)
    mandate = jp.Mandate(benchmark={"B": 1}, initial_wealth=100)
    plans = [[weights] * 3 for weights in ([1, 0], [0.5, 0.5], [0, 1])]
    result = made(given, mandate, weights=plans, risk_aversion=[0, 0.5, 1])
    said = lines(result)
    assert said[0] == "3 cells, 2 assets, 3 periods (2019-06-30 to 2020-12-31)"
    assert " ".join(said[1:]).startswith(
        "Realised The median cell turned 100 into 98.1750, against 98.1750 for equal weight and 120.0000 "
        "for the benchmark. Of 3 cells, 1 beat equal weight and 0 beat the benchmark."
    )
    # A alone: its returns have a deviation of .3786, and less B's, of .4933.
    assert "Worst 66.0000 -24.2% 53.5% -0.25 50.0% 69.8% 33.3%" in said
    assert "K = 2 -0.25 0.00 0.82" in said
    assert {"2019 (part) 5.0% 5.0% 0.0% 0.0%", "2020 -6.5% -6.5% 20.0% 0.0%"} <= set(said)
    order = [words(result).index(label) for label in ("Realised", "Sharpe theta", "By year", "Planned")]
    assert order == sorted(order) and result.summary().isascii()


def test_a_lost_account_and_an_undated_backtest_are_summarised():
    lost = jp.Market(np.zeros((2, 1)), [[1.0]], realised=[[-1], [0.1]])
    assert "The plan 0.0000 100.0% 100.0%" in lines(made(lost, jp.Mandate(), weights=[[[1], [1]]]))
    ends = pd.to_datetime(["2019-12-31", "2020-12-31"])
    lost = jp.Market(pd.DataFrame(0.0, ends, ["A"]), [[1.0]], realised=[[-1], [0.1]])
    said = lines(made(lost, jp.Mandate(), weights=[[[1], [1]]]))
    assert {"2019 -100.0% -100.0% 0.0%", "2020 - - 0.0%"} <= set(said)


def test_both_kinds_of_run_say_what_they_were_made_from(tmp_path):
    prices("2020-06-17").to_csv(tmp_path / "mine.csv")
    returns = jp.to_returns(jp.read_prices(tmp_path / "mine.csv"), "week")
    plan = made(jp.estimate(returns, window=20, covariance="sample"))
    assert lines(plan)[1].startswith("Prices The prices end on 2020-06-17.")
    assert "Data 2020-01-24 to 2020-06-17, from mine.csv" in lines(plan)
    assert "sample covariances from the last 20 weekly returns" in words(plan)
    backtest = words(made(jp.walk_forward(returns, 2, 20, rebalance="month")))
    assert "Ledoit-Wolf covariances from the 20 weekly returns before each month" in backtest
    assert "prices end" not in backtest


def test_each_plan_is_compared_with_keeping_the_holdings():
    limits = [jp.GroupLimit([1, 2], max=0.5, name="g"), jp.ExposureLimit([1, 2, 3], max=2, name="beta")]
    settings = {"max_position": 0.5, "min_position": 0.2, "transaction_cost": 0.001, "max_volatility": 0.15}
    mandate = jp.Mandate(initial_weights=[0.1, 0.1, 0.8], limits=limits, **settings)
    result = made(jp.Market(M, D), mandate, weights=[[[0.5, 0, 0]], [[0.5, 0.5, 0]]], cardinality=[1, 2])
    assert lines(result)[2:6] == [
        "Cell Return Volatility Cost Turnover Holdings",
        f"Keep the holdings 2.70% {np.sqrt(0.0581):.2%} 0.00% 0.0% 3",
        "0: K 1, theta 0.5 0.37% 5.00% 0.13% 130.0% 1",
        f"1: K 2, theta 0.5 1.34% {np.sqrt(0.0125):.2%} 0.16% 160.0% 2",
    ]
    assert (
        "break 6 limits: the number of holdings is 3, above 1 or 2; volatility is 24.1%, above 15%; "
        "group 'g' is 90%, above 50%; exposure 'beta' is 2.7, above 2; "
        "2 is 80%, above a max_position of 50%; "
        "2 positions, such as 0 at 10%, are below a min_position of 20%."
    ) in words(result)


def test_keeping_is_valued_under_each_model_and_frozen_holdings_break_nothing():
    mandate = jp.Mandate(initial_weights=[0, 0, 0.8], frozen=[2], max_position=0.5)
    result = made(jp.Market(M, D, 0.01), mandate, weights=[[[0.2, 0, 0.8]]] * 2, model=[0, -1])
    assert [line.split()[4] for line in lines(result) if line.startswith("Keep the")] == ["2.40%", "1.60%"]
    assert "The present holdings break no limit." in words(result)


def test_yearly_settings_are_given_by_the_year():
    settings = {"lending_rate": 0.04, "max_volatility": 0.16, "short_fee": 0.02, "max_short": 0.1}
    mandate = jp.Mandate(rates_per="year", initial_weights={"A": 1}, **settings)
    said = words(made(market(realised=False), mandate))
    for expected in ("(4% a year)", "short_fee 2% a year", "volatility a year is 20%, above 16%"):
        assert expected in said


def test_many_plans_and_notices_are_cut_short():
    result = made(market(realised=False), risk_aversion=np.linspace(0, 1, 40))
    notices = ["benchmark: Counted as cash: USD.", *(f"{number} {'long ' * 200}" for number in range(12))]
    said = words(replace(result, info=replace(result.info, notices=notices)))
    assert "15 of the 40 plans" in said and said.count(": K 2") == 15
    assert said.count("(more in the report)") == 10 and "3 more are in the report" in said
    assert "USD" not in said


def test_searches_that_one_cause_stopped_are_counted_together():
    statuses = [(cell, "limit", f"Time stopped period {cell + 1}.") for cell in range(2)]
    statuses += [(cell, "infeasible", f"A clash in period {cell}.") for cell in (2, 3)]
    said = lines(made(market(), cardinality=range(4), statuses=statuses))
    assert "2 at a limit, gap up to 0.025: Time stopped some period." in said
    assert {"1 infeasible: A clash in period 2.", "1 infeasible: A clash in period 3."} <= set(said)
