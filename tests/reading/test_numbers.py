"""Prices and returns as they are written: separators, missing values and units."""

import numpy as np
import pytest

import jaxport as jp
from tests.reading.samples import BOTH, DATES, WIDE, assert_same


@pytest.mark.parametrize("marker", ["", "null", "#N/A", "#N/A N/A", "NaN", "-", ".", "-99.99", "0", "n/a"])
def test_missing_markers(write, marker):
    assert_same(jp.read_prices(write(WIDE.replace(",11,", f",{marker},"))), BOTH.replace(11, np.nan))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("date;AA\n2021-01-04;1.234\n", {"decimal": ","}, 1234),
        ("date;AA\n2021-01-04;1.234\n", {"decimal": "."}, 1.234),
        ("date;AA;BB\n2021-01-04;1.234;2,5\n", {}, 1234),
        ('date,AA\n2021-01-04,"1,234"\n', {}, 1234),
        ('date,AA\n2021-01-04,"1,23,456.5"\n', {}, 123456.5),
        ("date,AA\n2021-01-04,１２．５\n", {}, 12.5),
        ("date,Close,Adj Close\n2021-01-04,2,1\n", {"column": "close"}, 2),
        ("date,Close,Price\n2021-01-04,2,1\n", {"layout": "wide", "tickers": "Price"}, 1),
        ("date,AA\n2021-01-04,1\n2021-01-04,2\n", {"duplicates": "first"}, 1),
        ("date,AA\n2021-01-04,1\n2021-01-04,2\n", {"duplicates": "last"}, 2),
        ("date,AA\n2021-01-04,3\n2021-01-05,shut\n", {"missing": ["shut"]}, 3),
        ("date~AA\n2021-01-04~3\n", {"delimiter": "~"}, 3),
        ("date,paid,close\n2021-01-04,2021-02-02,1\n2021-01-05,2021-02-01,2\n", {"date_column": "paid"}, 2),
        (
            "date,code,k,close\n2021-01-04,X,7,1\n2021-01-04,X,8,2\n",
            {"ticker_column": "k", "tickers": [8]},
            2,
        ),
    ],
)
def test_numbers_and_overrides(write, text, options, expected):
    assert jp.read_prices(write(text), **options).iloc[0, 0] == expected


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("AA", ["0.015", "-0.025", "1.5"], {}),
        ("AA", ["1.5", "-2.5", "150"], {"units": "percent"}),
        ("AA", ["1.5%", "(2.5%)", "+150 %"], {}),
        ("AA", ["1.5%", "−2.5%", "150%"], {"units": "percent"}),
        ("Return (%)", ["1.5", "-2.5", "150"], {}),
    ],
)
def test_returns_as_fractions_or_percentages(write, header, cells, options):
    text = f"date,{header}\n" + "".join(f"{d},{cell}\n" for d, cell in zip(DATES, cells, strict=True))
    assert list(jp.read_returns(write(text), **options)["AA"]) == pytest.approx([0.015, -0.025, 1.5])


def test_log_returns_are_converted(write):
    returns = jp.read_returns(write("date,ticker,log_return\n2021-01-04,A,-0.6931471805599453\n"))
    assert returns.iloc[0, 0] == pytest.approx(-0.5)


def test_other_columns_show_that_points_divide_thousands(write):
    text = 'Datum,Zuletzt,+/- %\n2021-03-12,"990","0,5%"\n2021-03-15,"1.042","5,3%"\n'
    assert jp.read_prices(write(text))["AA"].tolist() == [990, 1042]
    assert jp.read_prices(write("Date,Close\n2021-03-12,1.042\n"))["AA"].tolist() == [1.042]
