"""Files of prices that would read without complaint, and wrongly."""

import gzip

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.main import main
from jaxport.reading.files import sheets
from jaxport.reading.prices.prices import read_forecasts

DAYS = pd.bdate_range("2024-01-02", periods=30)
CLOSES = pd.DataFrame({"AA": np.arange(30) + 10.5, "BB": np.arange(30) + 50.5}, DAYS.rename("date"))
CLOSES.iloc[10:25, 0] = CLOSES.iloc[9, 0]
CLOSES.iloc[4, 1] = CLOSES.iloc[3, 1]  # unchanged, but traded
VOLUMES = (CLOSES * 0 + 900).astype(int)
VOLUMES.iloc[10:25, 0] = 0
VOLUMES.iloc[7, 1] = 0  # a new quote with no trade
BOTH = pd.concat({"close": CLOSES, "volume": VOLUMES}, axis=1, names=["field", "ticker"])
LONG = BOTH.stack(future_stack=True)


@pytest.mark.parametrize(
    "texts",
    [
        [LONG.to_csv()],
        [LONG.iloc[::-1].to_csv().replace(",0\n", ",-\n")],
        [LONG.iloc[:30].to_csv(), LONG.iloc[30:].to_csv()],
        [BOTH.to_csv()],
        [BOTH.set_axis([f"{ticker}.{field}" for field, ticker in BOTH], axis=1).to_csv()],
        [LONG.stack().rename("value").to_csv()],
        [BOTH.xs(ticker, axis=1, level=1).to_csv() for ticker in CLOSES],
    ],
)
def test_a_repeated_close_with_no_volume_is_a_halt(write, texts):
    prices = jp.read_prices([write(text, f"{name}.csv") for text, name in zip(texts, CLOSES, strict=False)])
    np.testing.assert_array_equal(prices[["AA", "BB"]], CLOSES.mask((VOLUMES == 0) & [True, False]))
    assert "halted: AA 15." in prices.attrs["notices"][-1]


@pytest.mark.parametrize("text", [CLOSES.to_csv(), LONG.assign(volume=0).to_csv()])
def test_without_volumes_a_long_run_of_equal_closes_gets_a_notice(write, text):
    prices = jp.read_prices(write(text))
    np.testing.assert_array_equal(prices, CLOSES)
    assert "riskless: AA from 2024-01-15 to 2024-02-05." in prices.attrs["notices"][-1]


@pytest.mark.parametrize("order", ["ohlc", "chlo", "clho", "ochl", "cohl", "hlco"])
@pytest.mark.parametrize("step", [1, -1])
def test_bars_with_no_header_open_near_the_close_before(write, order, step):
    moves = np.random.default_rng(1).normal(0, [0.004, 0.01], (30, 2))
    opens, closes = (100 * np.exp(moves.ravel().cumsum())).round(2).reshape(-1, 2).T
    bars = pd.DataFrame({"o": opens, "c": closes}, DAYS)
    bars = bars.assign(h=bars.max(axis=1) + 0.5, l=bars.min(axis=1) - 0.5)
    assert list(jp.read_prices(write(bars[list(order)][::step].to_csv(header=False)))["AA"]) == list(closes)


def test_too_few_bars_to_tell_the_open_from_the_close(write):
    with pytest.raises(jp.InputError, match="which the close"):
        jp.read_prices(write("2024-01-02,102,104,99,100\n2024-01-03,105,106,100,103.5\n"))


@pytest.mark.parametrize(
    "text",
    [
        "ticker,price\nKO,60\nPG,150\n",
        "code,close\n0700,300\n0005,60\n",
        "Symbol,Last\n600519,1700.5\n600036,33.2\n",
        "ticker,price\nKO,60\nPG,150\nNA,90\n",
        "7203,2500\n6758,13000.5\n9984,6000\n",
        "KO,60\n7203,2500\n",
    ],
)
def test_a_list_of_tickers_is_not_a_history(write, text):
    with pytest.raises(jp.InputError, match="list of tickers with no dates"):
        jp.read_prices(write(text))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_too_many_values_are_refused_before_they_are_parsed(tmp_path, monkeypatch, pack):
    (tmp_path / "a.csv").write_bytes(pack(CLOSES.to_csv().encode()))
    monkeypatch.setattr(sheets, "BLOCK_BYTES", 32)
    assert jp.read_prices(tmp_path / "a.csv").shape == (30, 2)
    monkeypatch.setattr(sheets, "MAX_VALUES", 50)
    with pytest.raises(jp.InputError, match="limit of 50 values"):
        jp.read_prices(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "date,ticker,return,forecast\n2024-01-02,MU,0.5,-0.02\n",
        "date,ticker,price,Expected return (%)\n2024-01-02,MU,80,-2\n",
        "date,MU\n2024-01-02 09:00,30%\n2024-01-02 17:00,-2%\n",
        "date,forecast\n2024-01-02,-0.02\n",
    ],
)
def test_a_forecast_is_read_rather_than_the_return_beside_it(write, text):
    assert read_forecasts(write(text, "MU.csv")).to_dict("list") == {"MU": [-0.02]}


def test_a_ticker_stays_text_under_either_separator(write, capsys):
    assert main(["data", str(write('date,"A;=SUM(1)",@B\n2024-01-02,1,2\n')), "--csv"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("date,A;'=SUM(1),'@B\n")
    assert list(jp.read_prices(write(text))) == ["A;=SUM(1)", "@B"]
