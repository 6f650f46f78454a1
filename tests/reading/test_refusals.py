"""A file that could be misread is refused or doubted, with the cause named."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.reading.samples import WIDE, rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,AA\n2021-01-04,.01\n2021-01-05,-.02\n2021-01-06,.03\n", "Are these returns"),
        ("date,AA\n2021-01-04,1%\n", "Are these returns"),
        ("date,ticker,return\n2021-01-04,AA,0.1\n", "are these returns"),
        (WIDE + "2021-03-15,11.5,1210\n", r"AA has two values for 2021-03-15.*line 3.*line 5.*duplicates"),
        (WIDE.replace(",11,", ",about 11,"), r"Line 3, column 'AA': 'about 11' is not a number"),
        (WIDE.replace(",11,", ",inf,"), "infinite"),
        (WIDE.replace(",11,", ',"11,5",'), "decimal"),
        (WIDE.replace("1210", "1,210"), r"Line 3.*no header"),
        (WIDE.replace("03-15", "02-30"), r"Line 3: '2021-02-30' is not a date"),
        (WIDE.replace("2021-03-12", "2021-13-12"), r"Line 2: '2021-13-12' is not a date"),
        (WIDE.replace("2021-03-15", ""), "Line 3 has numbers but no date"),
        (WIDE.replace(",11,", ',"11,'), "quotation mark"),
        (WIDE.replace("BB", "AA"), "headed 'AA'"),
        (WIDE[:-12], "cut off"),
        (WIDE + "\nOther\n" + WIDE, "`table`"),
        ("date,AA\n13/01/2021,1\n01/14/2021,2\n", "mix two orders"),
        ("date;AA\n2021-01-04;1.234\n2021-01-05;1.250\n", "Set decimal"),
        ("date,open,high,low,fin\n" + rows("{d},1,2,3,4"), "Set `column`"),
        ("date,ticker,x,y\n" + rows("{d},AA,1,2\n{d},BB,1,2"), "Set `column`"),
        ("date,ticker,close\n" + rows("{d},AA,1\n{d},BB,1") + "2021-03-17,,3\n", "no ticker"),
        (rows("{d},1,2,3,4"), "no header row"),
        ("date,Close (USD),Close (EUR)\n" + rows("{d},1,2"), "Several columns.*`column`"),
        ("date,AA\n", "No rows"),
        ("", "No rows"),
        ("<!DOCTYPE html><html>", "web page"),
        ("PK\x03\x04 broken", "damaged"),
    ],
)
def test_refusals_name_the_cause(write, text, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_prices(write(text))


def test_bars_under_unknown_headers_are_not_taken_for_assets(write):
    walks = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (61, 4)).cumsum(axis=0))
    opening, close = walks[:-1, 0], walks[1:, 0]
    bars = np.c_[opening, np.maximum(opening, close) + 0.2, np.minimum(opening, close) - 0.2, close]
    dates, names = pd.bdate_range("2021-01-04", periods=60), ["nyitó", "legfelső", "legalsó", "záró"]
    path = write(pd.DataFrame(bars, dates, names).to_csv())
    with pytest.raises(jp.InputError, match="open, high, low and close"):
        jp.read_prices(path)
    assert list(jp.read_prices(path, column="záró")["AA"]) == list(close)
    assert jp.read_prices(write(pd.DataFrame(walks[1:], dates, names).to_csv())).shape == (60, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,AA\n2021-01-31,1.5\n2021-02-28,-2.5\n", "units"),
        ("date,AA\n" + "".join(f"2021-01-{d:02},{0.7 * (-1) ** d}\n" for d in range(1, 25)), "units"),
        ("date,AA\n2021-01-31,1.5%\n2021-02-28,0.02\n", "units"),
        (WIDE, "Are they prices"),
        ("date,open,close\n2021-01-04,1,2\n", "are these prices"),
    ],
)
def test_doubtful_returns_are_refused(write, text, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_returns(write(text))


def test_mistyped_names_get_a_suggestion(write):
    path = write(WIDE)
    for source, options, meant in [
        (path.with_name("AA.cvs"), {}, "AA.csv"),
        (path, {"tickers": ["BBB"]}, "BB"),
        (path, {"decimals": ","}, "decimal"),
    ]:
        with pytest.raises(jp.InputError, match=f"Did you mean '{meant}'"):
            jp.read_prices(source, **options)


def test_positive_returns_given_as_prices_are_doubted(write):
    doubted = jp.read_prices(write("AA\n0.01\n0.03\n0.005\n"))
    assert "If they are returns" in doubted.attrs["notices"][-1]
    assert "returns" not in "".join(jp.read_prices(write("AA\n0.011\n0.012\n0.011\n")).attrs["notices"])


def test_an_unused_column_of_names_is_pointed_out(write):
    path = write("Date,Firm,Close\n2021-01-04,A,1\n2021-01-05,B,2\n")
    assert "If Firm names several" in jp.read_prices(path).attrs["notices"][-1]
    assert list(jp.read_prices(path, ticker_column="Firm")) == ["A", "B"]
