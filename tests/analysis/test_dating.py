"""The dates in the tables, for backtests, plans, markets given by hand and released folders."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.dating import dated
from tests.report.made import made, market, prices


def spans(table):
    pairs = table[["start", "end"]].drop_duplicates().to_numpy("M8[D]")
    return pairs.astype(str).tolist()


def test_a_backtest_trades_on_the_last_priced_day_before_each_period(tmp_path):
    returns = jp.to_returns(prices("2020-06-30"), "month")
    result = made(jp.walk_forward(returns, 2, 6))
    expected = [["2020-04-30", "2020-05-29"], ["2020-05-29", "2020-06-30"]]  # May ended on a Sunday
    for table in (result.periods, result.weights, result.benchmarks, result.cell().trades):
        assert spans(table) == expected
    result.to_csv(tmp_path)
    assert pd.read_csv(tmp_path / "weights.csv")[["start", "end"]].iloc[-1].tolist() == expected[-1]


@pytest.mark.parametrize(
    ("last", "period", "later"),
    [
        ("2020-06-30", "month", ["2020-07-31", "2020-08-31"]),
        ("2020-06-17", "month", ["2020-07-17", "2020-08-17"]),
        ("2020-06-26", "week", ["2020-07-03", "2020-07-10"]),
        ("2020-06-26", None, ["2020-06-29", "2020-06-30"]),
    ],
)
def test_a_plan_starts_where_its_prices_end(last, period, later):
    result = made(jp.estimate(jp.to_returns(prices(last), period), periods=2))
    assert spans(result.periods) == [[last, later[0]], later]


def test_labels_that_are_dates_end_their_periods_and_numbers_give_none():
    assert spans(made(market(periods=2)).periods) == [
        ["2019-12-31", "2020-03-31"],
        ["2020-03-31", "2020-06-30"],
    ]
    assert "start" not in made(jp.Market([0.1, 0.2], np.eye(2))).periods


def test_a_released_folder_gains_dates(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "release" / "0.1.0" / "run", tmp_path / "run")
    assert spans(jp.load(folder).weights) == [["2019-12-31", "2020-03-31"], ["2020-03-31", "2020-06-30"]]


def test_a_compact_table_takes_a_byte_for_each_date():
    info = made(market()).info
    table = dated(pd.DataFrame({"period": np.array([3, 1], np.int32)}), info.dates)
    assert table["end"].cat.codes.dtype == np.int8
    assert table["end"].tolist() == [pd.Timestamp("2020-09-30"), pd.Timestamp("2020-03-31")]
