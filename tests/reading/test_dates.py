"""Dates in many spellings, orders and time zones."""

import pandas as pd
import pytest

import jaxport as jp
from tests.reading.samples import BOTH, DATES, assert_same, rows


@pytest.mark.parametrize(
    "spelling",
    [
        *[
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%m/%d/%y",
            "%d/%m/%y",
            "%y/%m/%d",
            "%d.%m.%Y",
            "%Y%m%d",
            "%Y.%m.%d",
            "%d%b%Y",
        ],
        *["%d-%b-%y", "%b %d, %Y", "%A, %B %dth %Y", "%d. März %Y", "%d de marzo de %Y", "%Y년 %m월 %d일"],
        *["%Y-%m-%dT00:00:00.000Z", "%Y-%m-%d 00:00:00+09:00", "%Y-%m-%d 23:00:00-05:00", "%m/%d/%Y 4:00 PM"],
        *["%d марта %Y г.", "%d marca %Y", "%d Mart %Y", "%d%b%Y:00:00:00", "%Y%m%dT160000Z"],
        *["%a %b %d 16:00:00 EST %Y", "%Y%m%d.0", "%a %b %d %Y 00:00:00 GMT+0100 (Central European Time)"],
    ],
)
def test_date_spellings(write, spelling):
    assert_same(jp.read_prices(write("Date;Close\n" + rows("{d:" + spelling + "};{a}"))), BOTH[["AA"]])


@pytest.mark.parametrize(
    ("text", "day"),
    [
        ("44267", "2021-03-12"),
        ("1615507200", "2021-03-12"),
        ("1615507200000", "2021-03-12"),
        *[(text, "2020-02-29") for text in ["202002", "2020-02", "Feb 2020", "Feb-20", "02/2020", "2020M02"]],
        *[(text, "2020-06-30") for text in ["2020Q2", "Q2 2020"]],
        ("1927", "1927-12-31"),
    ],
)
def test_counted_dates_and_whole_periods(write, text, day):
    assert list(jp.read_prices(write(f"date,AA\n{text},1.5\n")).index) == [pd.Timestamp(day)]


def test_day_or_month_first(write):
    path = write("date,AA\n01/02/2021,1\n02/02/2021,2\n03/02/2021,3\n")
    with pytest.raises(jp.InputError, match=r"01/02/2021.*date_order"):
        jp.read_prices(path)
    assert jp.read_prices(path, date_order="dmy").index[-1] == pd.Timestamp("2021-02-03")
    assert jp.read_prices(path, date_order="mdy").index[-1] == pd.Timestamp("2021-03-02")


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y"])
def test_years_of_month_starts_show_their_order(write, spelling):
    months = pd.date_range("2019-01-01", periods=30, freq="MS")
    prices = jp.read_prices(write("date,AA\n" + "".join(f"{d:{spelling}},1\n" for d in months)))
    assert list(prices.index) == list(months)


def test_local_midnights_written_in_utc(write):
    path = write("date,AA\n" + "".join(f"2021-03-{day} 15:00:00+00:00,1\n" for day in (11, 14, 15)))
    assert list(jp.read_prices(path).index) == list(DATES)
    assert list(jp.read_prices(path, timezone="Asia/Tokyo").index) == list(DATES)
    assert list(jp.read_prices(path, timezone="UTC").index.day) == [11, 14, 15]


def test_parquet_keeps_local_dates(tmp_path):
    BOTH.tz_localize("Asia/Tokyo").to_parquet(tmp_path / "p.parquet")
    assert_same(jp.read_prices(tmp_path / "p.parquet"), BOTH)


def test_rows_without_dates_are_numbered(write):
    assert_same(jp.read_prices(write("AA,BB\n" + rows("{a},{b}"))), BOTH.reset_index(drop=True))
