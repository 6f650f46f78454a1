"""The config's [data] and [estimate] tables, and `jaxport data`."""

import argparse
from importlib.resources import files

import numpy as np
import pytest

import jaxport as jp
from jaxport.cli import data as command
from jaxport.cli.sources import market_from_config
from jaxport.model.grid.study import build_study

EXAMPLE = files("jaxport") / "example"


@pytest.fixture
def own(tmp_path):
    def own(mean="A,0.10\nB,0.02\n", covariance=",B,A\nB,0.01,0.003\nA,0.003,0.09\n", **estimate):
        (tmp_path / "m.csv").write_text(mean)
        (tmp_path / "c.csv").write_text(covariance)
        return market_from_config({"mean": "m.csv", "covariance": "c.csv"}, estimate, tmp_path)

    return own


def jaxport_data(capsys, *arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    assert command.run(parser.parse_args(map(str, arguments))) == 0
    return capsys.readouterr().out


def test_prices_and_percent_returns_give_the_same_market(tmp_path):
    (100 * jp.to_returns(jp.read_prices(EXAMPLE / "prices.csv"))).to_csv(tmp_path / "r.csv")
    common = {"period": "quarter", "tickers": ["KO", "AAPL"], "end": "2015-12-31"}
    estimate = {
        "method": "walk_forward",
        "periods": 3,
        "window": 20,
        "mean_error": {"AAPL": 0.02, "KO": 0.01},
    }
    one = market_from_config({"prices": "prices.csv", **common}, estimate, EXAMPLE)
    two = market_from_config({"returns": "r.csv", "units": "percent", **common}, estimate, tmp_path)
    assert one.assets == two.assets == ("KO", "AAPL")
    assert list(np.ravel(one.mean_error.high)[:2]) == [0.01, 0.02]
    for name in ("mean", "covariance", "realised"):
        np.testing.assert_allclose(getattr(one, name), getattr(two, name))


@pytest.mark.parametrize(
    "mean",
    [
        "A,0.10\nB,0.02\n",
        ",0\nA,0.10\nB,0.02\n",
        "Our views\n\nTicker;Mean\nA;10%\nB;2,0%\n",
        "A,B\n0.10,0.02\n",
        "ticker,volatility,expected return\nA,0.3,0.10\nB,0.1,0.02\n",
    ],
)
@pytest.mark.parametrize(
    "covariance",
    [",B,A\nB,0.01,0.003\nA,0.003,0.09\n", "B,A\n0.01,0.003\n0.003,0.09\n", "x;B;A\nB;0,01;\nA;0,003;0,09\n"],
)
def test_own_means_and_covariance_are_matched_by_label(own, mean, covariance):
    market = own(mean, covariance, periods=2)
    assert market.assets == ("A", "B")
    np.testing.assert_allclose(market.mean, [[0.10, 0.02]] * 2)
    np.testing.assert_allclose(market.covariance[1], [[0.09, 0.003], [0.003, 0.01]])


def test_own_means_by_period_with_awkward_tickers(own):
    market = own("period,NA,000001\n1,0.1,0.2\n2,0.3,0\n", ",000001,NA\n000001,0.01,0\nNA,0,0.04\n")
    assert market.assets == ("NA", "000001")
    assert market.mean.tolist() == [[0.1, 0.2], [0.3, 0]]
    assert market.covariance[0].tolist() == [[0.04, 0], [0, 0.01]]


def test_an_indefinite_covariance_is_repaired_only_on_request(own):
    tables = "A,0.1\nB,0.1\nC,0.1\n", "A,B,C\n.01,.009,.009\n.009,.01,-.009\n.009,-.009,.01\n"
    with pytest.raises(jp.InputError, match=r"-0\.008"):
        jp.sweep(own(*tables), jp.Mandate(), cardinality=2, risk_aversion=0.5)
    repaired = own(*tables, repair=True)
    assert np.linalg.eigvalsh(repaired.covariance[0]).min() > -1e-15
    assert build_study(repaired, jp.Mandate()).notices


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": "A,0.10\nC,0.02\n"}, "C"),
        ({"mean": "A,0.10\nB,#N/A\n"}, "B"),
        ({"covariance": ",A,B\nA,1,0.5\nB,0.5,1\n"}, "correlations"),
        ({"mean": "A,0.1,0.3\nB,0.02,0.1\n"}, "holds the means"),
        ({"window": 5}, "window needs prices or returns"),
        ({"mean_error": "bootstrap"}, "mean_error needs prices or returns"),
    ],
)
def test_own_tables_refused(own, given, message):
    with pytest.raises(jp.InputError, match=message):
        own(**given)


def test_orlib(tmp_path):
    text = " 2\n .01 .1\n .02 .2\n 1 1 1.0\n 1 2 .5\n 2 2 1.0\n"
    (tmp_path / "port.txt").write_text(text)
    market = market_from_config({"orlib": "port.txt"}, {"mean_error": [-0.01, 0.02]}, tmp_path)
    assert market.mean.tolist() == [[0.01, 0.02]]
    assert (market.mean_error.low.min(), market.mean_error.high.max()) == (-0.01, 0.02)
    np.testing.assert_allclose(market.covariance[0], [[0.01, 0.01], [0.01, 0.04]])
    for broken in (text[:-5], text.replace(" 1 2 .5\n", ""), text.replace("1 2", "1 3"), "date,A\n", ""):
        (tmp_path / "port.txt").write_text(broken)
        with pytest.raises(jp.InputError, match=r"port\.txt"):
            market_from_config({"orlib": "port.txt"}, {}, tmp_path)


@pytest.mark.parametrize(
    ("data", "estimate", "message"),
    [
        ({}, {}, "exactly one"),
        ({"prices": "prices.csv", "returns": "prices.csv"}, {}, "exactly one"),
        ({"price": "prices.csv"}, {}, "Did you mean 'prices'"),
        ({"prices": 3}, {}, "path in quotes"),
        ({"prices": "prices.csv", "units": "percent"}, {}, "only to returns"),
        ({"returns": "prices.csv"}, {}, "Are they prices"),
        ({"prices": "prices.csv"}, {"method": "walkforward"}, "Did you mean 'walk_forward'"),
        ({"prices": "prices.csv"}, {"method": "walk_forward"}, "needs `periods`"),
    ],
)
def test_config_refusals(data, estimate, message):
    with pytest.raises(jp.InputError, match=message):
        market_from_config(data, estimate, EXAMPLE)


def test_data_command_says_what_was_understood(tmp_path, capsys):
    closes = {"SPLIT": [100, 101, 102, 101, 50, 51, 52], "IDLE": [5, 5.1, "", "", 5.2, 5.1, 5]}
    lines = [f"2020-0{i + 1}-28,{name},1,{p}\n" for name, row in closes.items() for i, p in enumerate(row)]
    (tmp_path / "p.csv").write_text("date,ticker,close,adj_close\n" + "".join(lines))
    shown = jaxport_data(capsys, tmp_path / "p.csv")
    for fact in (
        "2: SPLIT, IDLE",
        "7 rows, 2020-01-28 to 2020-07-28",
        "monthly",
        "'adj_close'",
        "IDLE 2020-02-28 to 2020-05-28",
        "SPLIT -50% on 2020-05-28",
    ):
        assert fact in shown


def test_clean_table_reads_back_and_holds_no_formula(tmp_path, capsys):
    (tmp_path / "p.csv").write_text("Datum;NA;000001;=1+1;a;b\n13.01.2020;1,5;2,5;3;4;5\n")
    clean = jaxport_data(capsys, tmp_path / "p.csv", "--csv", "--tickers", "NA,000001,=1+1")
    assert clean == "date,NA,000001,'=1+1\n2020-01-13,1.5,2.5,3.0\n"
    (tmp_path / "clean.csv").write_text(clean)
    assert list(jp.read_prices(tmp_path / "clean.csv")) == ["NA", "000001", "=1+1"]
