"""The templates, and `jaxport orders`."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.config import read_config
from jaxport.cli.main import main
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from tests.report.made import made, market

CELL = ["orders", "run", "--cardinality", "2", "--vary", "max_position=0.9"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and gives what it printed, as one line."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        assert main(words) == code
        return " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.fixture
def planned(command, monkeypatch):
    """Puts a run in the place of the folder's. It moves 1,000 in `=1+1` and 1,000 of cash into two others."""

    def install(**changes):
        dates = pd.date_range("2024-01-01", periods=4, freq="B")
        prices = pd.DataFrame(
            {"NA": [9, 11, 12, 10], "000001": [19, 18, 22, 20], "=1+1": [5, 6, 3, 4]}, dates
        )
        Path("held.csv").write_text("ticker,shares\n'=1+1,250\ncash,1000\n")
        mandate = jp.Mandate(initial_weights=jp.read_holdings("held.csv", prices))
        given = {"market": jp.estimate(jp.to_returns(prices)), "mandate": mandate, "risk_aversion": 0}
        result = made(**given | changes, cardinality=[1, 2], vary={"max_position": [0.9, 1]})
        monkeypatch.setattr("jaxport.store.folder.load", lambda _: result)

    install()
    return install


def test_the_rebalance_template_leads_to_orders(command):
    first = command("init", "my study", "--template", "rebalance")
    swept = command(*shlex.split(first.partition("Next: jaxport")[2]))
    assert "12 proven optimal" in swept and "a year. I" not in swept
    said = command(*shlex.split(swept.partition("orders: jaxport")[2]), "--out", "orders.csv")
    assert "of 2022-12-28. Adjusted prices may not be today's quotes" in said
    orders = pd.read_csv("orders.csv", index_col="asset")
    held = pd.read_csv("my study/positions.csv", index_col="ticker")["shares"]
    last = jp.read_prices("my study/prices.csv").iloc[-1]
    assert (orders["price"] == last[orders.index]).all()
    after = held.drop("cash").add(orders["shares"], fill_value=0)
    assert after.min() == 0 and (after > 0).sum() <= 10
    assert held["cash"] - orders["value"].sum() - 0.001 * orders["value"].abs().sum() >= 0
    cell = jp.load("my study/run").cell(cardinality=10, risk_aversion=0.9).summary["cell"]
    trades = pd.read_csv("my study/run/trades.csv", index_col="asset").query(f"cell == {cell}")
    assert cell and ((trades["value"].sub(orders["value"], fill_value=0) / last).dropna().abs() < 2).all()


def test_the_backtest_template_replays_five_years_from_its_start(command):
    command("init", ".", "--template", "backtest")
    given, mandate, keywords = read_config(Path("config.toml"))
    assert (given.periods, given.provenance.ends[0]) == (60, "2018-01-31")
    study = build_study(given, mandate)
    assert keywords.pop("time_limit") and keywords["drift"] and len(build_grid(study, **keywords)) == 12
    assert study.rules.lending_rate[0] == pytest.approx(1.02 ** (1 / 12) - 1)


def test_a_funds_latest_weights_are_hindsight_in_a_backtest():
    mandate = jp.Mandate(benchmark=pd.DataFrame({"weight": {"A": 0.6, "B": 0.4}}))
    for realised in (True, False):
        assert (
            "already risen" in " ".join(made(market(realised=realised), mandate).info.notices)
        ) == realised


@pytest.mark.parametrize(
    ("per_year", "mandate", "vary", "said"),
    [
        (4, {"lending_rate": 0.009, "borrowing_rate": 0.017}, {}, None),
        (None, {"lending_rate": 0.009}, {}, None),
        (12, {"lending_rate": 0.009}, {}, "lending_rate is 0.009 a period, which comes to 11.4% a year"),
        (252, {"borrowing_rate": 0.9}, {}, "over 10,000% a year"),
        (252, {"lending_rate": 0.04, "rates_per": "year"}, {}, None),
        (12, {"lending_rate": 0.5, "rates_per": "year"}, {}, "0.5% is 0.005"),
        (12, {}, {"lending_rate": [0, 0.03]}, 'set rates_per = "year"'),
    ],
)
def test_an_implausible_yearly_rate_gets_a_notice(per_year, mandate, vary, said):
    given = jp.Market([0.01], [[0.01]], periods_per_year=per_year)
    notices = made(given, jp.Mandate(**mandate), vary=vary).info.notices
    assert [said in notice for notice in notices] == ([True] if said else [])


def test_tickers_stay_text(planned, command):
    said = command(*CELL, "--out", "orders.csv")
    assert "=1+1 -250 4 -1,000.00" in said and "NA +90 10 +900.00" in said and "000001 +45 20 +900.00" in said
    assert Path("orders.csv").read_text().splitlines()[1:] == [
        '"\'=1+1",-250,4,-1000',
        '"NA",90,10,900',
        '"000001",45,20,900',
    ]
    assert "Saved" in command("orders", "run", "--cell", "0", "--out", "orders.csv")


@pytest.mark.parametrize(
    "quotes",
    [
        "Symbol,Name,Last Price\nNA,a,$9.00\n000001,b,$30.00\n'=1+1,c,$4.00\n",
        "date,NA,000001,'=1+1\n2024-02-02,9,30,4\n2024-02-01,1,1,1\n",
    ],
)
def test_prices_lots_and_holdings_from_files(planned, command, quotes):
    Path("quotes.csv").write_text(quotes)
    Path("lots.csv").write_text("ticker,lot\nNA,1\n000001,7\n")
    Path("now.csv").write_text("ticker,shares\n'=1+1,200\ncash,1200\n")
    said = command(*CELL, "--prices", "quotes.csv", "--lot", "lots.csv", "--holdings", "now.csv")
    assert "=1+1 -200 4 -800.00 NA +100 9 +900.00 000001 +28 30 +840.00" in said


def test_a_suspected_split_has_the_last_word(planned, command):
    Path("quotes.csv").write_text("ticker,price\nNA,10\n000001,20\n'=1+1,80\n")
    warning = command(*CELL, "--prices", "quotes.csv").partition("WARNING")[2]
    assert "=1+1 x20. That makes it worth 21,000, not 2,000" in warning and "Notice" not in warning


def test_a_run_without_prices_gives_orders_in_money(planned, command):
    planned(market=market(realised=False), mandate=jp.Mandate(initial_weights={"D": 1}, initial_wealth=1000))
    assert "Asset Value D -1,000.00 A +450.00 B +450.00" in command(*CELL)
    planned(market=market(realised=False), mandate=jp.Mandate())
    assert "initial_wealth" in command(*CELL, code=2)
    planned(market=market(), mandate=jp.Mandate(initial_wealth=1000))
    assert "is a backtest" in command(*CELL, code=2)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (CELL[:2], "--cardinality 1, 2 --vary max_position=0.9, 1 For example: jaxport orders run"),
        ([*CELL, "--theta", "0.3"], "No cell has risk_aversion 0.3"),
        ([*CELL, "--vary", "max_postion=1"], "Did you mean 'max_position'"),
        ([*CELL, "--vary", "0.9"], "a name and a number"),
        ([*CELL, "--prices", "held.csv"], "no column of prices"),
        ([*CELL, "--prices", "absent.csv"], "absent.csv"),
        ([*CELL, "--lot", "held.csv"], "no column headed `lot`"),
        ([*CELL, "--out", "held.csv"], "is not a file of orders"),
        ([*CELL, "--out", "."], "is a folder"),
        (["data", "held.csv"], "add --holdings"),
    ],
)
def test_mistakes_are_named(planned, command, words, said):
    assert said in command(*words, code=2)
