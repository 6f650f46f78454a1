"""Small files in many layouts and spellings, most of which hold the same few prices."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.reading import files, values

DATES = pd.to_datetime(["2021-03-12", "2021-03-15", "2021-03-16"])
BOTH = pd.DataFrame({"AA": [10.5, 11.0, 12.25], "BB": [1200.5, 1210.0, 1190.75]}, DATES)
WIDE = "date,AA,BB\n2021-03-12,10.5,1200.5\n2021-03-15,11,1210\n2021-03-16,12.25,1190.75\n"


def assert_same(found, expected):
    assert list(found.columns) == list(expected.columns)
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)


def rows(template):
    """One line of the template for each date."""
    return "".join(
        template.format(d=d, a=a, b=b) + "\n" for d, (a, b) in zip(DATES.date, BOTH.values, strict=True)
    )


TWO_ASSETS = {
    "wide": WIDE,
    "tabs": WIDE.replace(",", "\t"),
    "pipes": WIDE.replace(",", " | "),
    "spaces": WIDE.replace(",", "   "),
    "old Mac line ends": WIDE.replace("\n", "\r"),
    "declared delimiter": "sep=;\n" + WIDE.replace(",", ";"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": ("date@AA@BB\n" + rows('{d}@"{a}"@"{b}"')).replace(".", ",").replace("@", ","),
    "thousands and currency": "date,AA,BB\n" + rows('{d}, ${a},"${b:,.2f}"'),
    "French numbers": ("date;AA;BB\n" + rows("{d};{a} €;{b:_.2f} EUR"))
    .replace(".", ",")
    .replace("_", "\u202f"),
    "Swiss numbers": ("date;AA;BB\n" + rows("{d};{a};CHF {b:_.2f}")).replace("_", "'"),
    "titles and footers": "My prices, in dollars\n\n2021-04-01\n" + WIDE + "\nAverage,11,1200\nSource: us\n",
    "padded title": "Prices,,\nExported,2021-04-01,\n,,\n" + WIDE + ",33.75,3601.25\n",
    "comments": "# a, b, c\n" + WIDE.replace("2021-03-15", "# note, with, commas\n\n2021-03-15"),
    "long preamble": "a note\n" * 80 + WIDE,
    "row of units": WIDE.replace("BB\n", "BB\n,USD,USD\n"),
    "row of names": "Name,Alpha,Beta\nCode,AA,BB\nCurrency,USD,EUR\n" + rows("{d},{a},{b}"),
    "field in a title": "Field,Close\n" + WIDE,
    "repeated header": WIDE.replace("2021-03-15", "date,AA,BB\n2021-03-15"),
    "repeated row": WIDE + "2021-03-15,11.0,1210\n",
    "newest first": "date,AA,BB\n" + "".join(rows("{d},{a},{b}").splitlines(True)[::-1]),
    "row numbers": "Unnamed: 0,date,AA,BB\n" + rows("{d.day},{d},{a},{b}"),
    "from R": '"AA","BB"\n' + rows('"{d}",{a},{b}'),
    "date last, with a weekday": "AA,BB,weekday,when\n" + rows("{a},{b},{d:%a},{d}"),
    "trailing delimiter": "date,AA,BB\n" + rows("{d},{a},{b},"),
    "dates across": BOTH.T.to_csv(),
    "each line in one cell": "".join(f'"{line}"\n' for line in WIDE.splitlines()),
    "numbers in the titles": "Prices, 2021\nFR0000120271\nRun 7, page 1\n" + WIDE.replace(",", ";"),
    "long": "Symbol,Date,Open,Close\n" + rows("AA,{d},1,{a}\nBB,{d},2,{b}"),
    "long with other words": "when,who,mark\n" + rows("{d},AA,{a}\n{d},BB,{b}"),
    "long with no header": rows("{d},AA,{a}\n{d},BB,{b}"),
    "long with each date once": "date,ticker,price\n" + rows("{d},AA,{a}\n,BB,{b}"),
    "long with each ticker once": "ticker,date,price\nAA" + rows(",{d},{a}") + "BB" + rows(",{d},{b}"),
    "long in brackets": "<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>\n"
    + rows("AA,D,{d:%Y%m%d},000000,{a}\nBB,D,{d:%Y%m%d},000000,{b}"),
    "long with ids and names": "id,name,code,date,close\n"
    + rows("{d.day}1,X,AA,{d},{a}\n{d.day}2,Y,BB,{d},{b}"),
    "fields over tickers": "Price,Close,Close,Adj Close,Adj Close\nTicker,AA,BB,AA,BB\nDate,,,,\n"
    + rows("{d},1,2,{a},{b}"),
    "one field over tickers": ",Close,Close\n,AA,BB\n" + rows("{d},{a},{b}"),
    "tickers over fields": "Ticker,AA,AA,BB,BB\nPrice,Open,Close,Open,Close\n" + rows("{d},1,{a},2,{b}"),
    "tickers over one field": ",AA,BB\nDates,PX_LAST,PX_LAST\n" + rows("{d},{a},{b}"),
    "merged tickers": ",AA,,BB,\nDate,Open,Close,Open,Close\n" + rows("{d},1,{a},2,{b}"),
    "merged fields": ",Open,,Close,\nDate,AA,BB,AA,BB\n" + rows("{d},1,2,{a},{b}"),
    "adjusted for one only": ",Adj Close,Adj Close,Close,Close\n,AA,BB,AA,BB\n" + rows("{d},{a},,1,{b}"),
    "joined headers": "Index,AA.Close,AA.Adjusted,BB.Close,BB.Adjusted\n" + rows("{d},1,{a},2,{b}"),
    "joined the other way": "Date,Adj Close_AA,Adj Close_BB,Low_AA,Low_BB\n" + rows("{d},{a},{b},1,2"),
    "tickers in brackets": "Date,Close (AA),Close (BB)\n" + rows("{d},{a},{b}"),
    "side by side": "AA,,,BB,\nDate,PX_LAST,,Date,PX_LAST\n" + rows("{d},{a},,{d},{b}"),
    "year and month beside the date": "Date,Year,Month,AA,BB\n" + rows("{d},{d.year},{d.month},{a},{b}"),
    "a row for each field": "date,symbol,field,value\n"
    + rows("{d},AA,open,1\n{d},AA,close,{a}\n{d},BB,open,2\n{d},BB,close,{b}"),
    "fields down, tickers across": "Date,Price,AA,BB\n" + rows("{d},Close,1,2\n{d},Adj Close,{a},{b}"),
    "currencies in words": ("date;AA;BB\n" + rows("{d};{a} zł;kr {b}")).replace(".", ","),
    "a date for each": "Date,AA,Date,BB\n" + rows("{d},{a},{d},{b}"),
}
ONE_ASSET = {
    "numbered fields": "timestamp,1. open,4. close,5. adjusted close\n" + rows("{d},1,2,{a}"),
    "stars": "Date,Open,Close*,Adj Close**\n" + rows("{d},1,2,{a}"),
    "adjusted in brackets": "Date,Close,Close (adjusted)\n" + rows("{d},1,{a}"),
    "adjusted in other words": "date,close,split_adjusted_close,adj_prev_close\n" + rows("{d},1,{a},2"),
    "previous close": "Date ,series ,PREV. CLOSE ,ltp ,close \n" + rows("{d:%d-%b-%Y},EQ,1,2,{a}"),
    "currency in the header": "Datum;Eröffnung;Schlusskurs in EUR\n" + rows("{d:%d.%m.%y};1;{a}"),
    "Spanish": "Fecha,Último,Apertura,Máximo,% var.\n" + rows("{d},{a},1,2,1%"),
    "Polish": "Data,Otwarcie,Zamkniecie,Wolumen\n" + rows("{d},1,{a},2"),
    "Japanese": "日付,始値,終値,調整後終値\n" + rows("{d:%Y年%m月%d日},1,2,{a}"),
    "fund": "Date,NAV\n" + rows("{d},{a}"),
    "row of units": "Date,Open,Close\n,USD,USD\n" + rows("{d},1,{a}"),
    "many prices": "Date,Opening Price,Top Price,Bottom Price,Closing Price\n" + rows("{d},1,2,3,{a}"),
    "no header": rows("{d},{a}"),
    "facts above": "Currency,USD\nExchange,NYSE\n\nDate,Open,Close\n" + rows("{d},1,{a}"),
    "two columns of dates": "list_date,trade_date,close\n" + rows("19990104,{d:%Y%m%d},{a}"),
    "dividend rows": "Date,Open,Close\n" + rows("{d},1,{a}") + "2021-03-15,0.22 Dividend\n",
    "times of day": "Datetime,Close\n" + rows("{d} 16:00,{a}\n{d} 09:30,1"),
    "date and time apart": "Date,Time,Close\n" + rows("{d},16:00,{a}"),
    "year, month and day apart": "Year,Month,Day,Close\n" + rows("{d.year},{d.month},{d.day},{a}"),
}


@pytest.mark.parametrize("name", TWO_ASSETS)
def test_two_assets(write, name):
    assert_same(jp.read_prices(write(TWO_ASSETS[name])), BOTH)


@pytest.mark.parametrize("name", ONE_ASSET)
def test_one_asset_is_named_after_its_file(write, name):
    assert_same(jp.read_prices(write(ONE_ASSET[name])), BOTH[["AA"]])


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


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        *[
            (name, "date,Nestlé,贵州茅台")
            for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
        ],
        ("cp1252", "date,Société Générale,Größe"),
        ("gbk", "date,贵州茅台,招商银行"),
        ("cp932", "日付,トヨタ,ソニー"),
        ("cp949", "날짜,삼성전자,현대차"),
        ("cp1251", "Дата,Газпром,Лукойл"),
    ],
)
def test_encodings(write, encoding, header):
    prices = jp.read_prices(write(WIDE.replace("date,AA,BB", header), encoding=encoding))
    assert_same(prices, BOTH.set_axis(header.split(",")[1:], axis=1))


@pytest.mark.parametrize("marker", ["", "null", "#N/A", "#N/A N/A", "NaN", "-", ".", "-99.99", "0", "n/a"])
def test_missing_markers(write, marker):
    assert_same(jp.read_prices(write(WIDE.replace(",11,", f",{marker},"))), BOTH.replace(11, np.nan))


@pytest.mark.parametrize(
    "tickers",
    [
        ["NA", "TRUE"],
        ["000001", "600519"],
        ["LOW", "OPEN"],
        ["NAV", "X"],
        ["Small Value", "Big Value"],
        ["null", "1E5"],
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("is_long", [False, True])
def test_tickers_stay_text(tmp_path, tickers, suffix, is_long):
    expected = BOTH.set_axis(tickers, axis=1).rename_axis(index="date", columns="ticker")
    frame = expected.stack().rename("close").reset_index() if is_long else expected
    path = tmp_path / f"prices.{suffix}"
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(path)
    assert_same(jp.read_prices(path), expected)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("swap", [False, True])
def test_two_header_rows_as_pandas_writes_them(tmp_path, suffix, swap):
    frame = pd.concat({"Close": BOTH * 2, "Adj Close": BOTH}, axis=1).rename_axis("Date")
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if swap else frame
    path = tmp_path / f"prices.{suffix}"
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(path)
    assert_same(jp.read_prices(path), BOTH)


def test_parquet_keeps_local_dates(tmp_path):
    BOTH.tz_localize("Asia/Tokyo").to_parquet(tmp_path / "p.parquet")
    assert_same(jp.read_prices(tmp_path / "p.parquet"), BOTH)


def test_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes")
        for name in BOTH:
            BOTH[name].rename("Close").to_excel(book, sheet_name=name, startrow=2, startcol=1)
    with pytest.raises(jp.InputError, match=r"`table`.*1: AA; 2: BB"):
        jp.read_prices(path)
    assert_same(jp.read_prices(path, table="all"), BOTH)
    assert list(jp.read_prices(path, table="bb").iloc[:, 0]) == list(BOTH["BB"])


def test_compressed_files(tmp_path):
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(WIDE.encode()))
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("p.csv", WIDE)
    assert_same(jp.read_prices(tmp_path / "p.csv.gz"), BOTH)
    assert_same(jp.read_prices(tmp_path / "p.zip"), BOTH)


def test_folder_and_list(write, tmp_path):
    first = write("Date,Close\n" + rows("{d},{a}"))
    second = write("Datum;Schluss\n" + rows("{d};{b}"), "BB.CSV")
    write("Date,Close\n", "GONE.csv")
    write("Downloaded on a Monday.\n", "README.txt")
    write("\0\0", ".DS_Store")
    assert_same(jp.read_prices([first, second]), BOTH)
    prices = jp.read_prices(tmp_path)
    assert_same(prices, BOTH)
    assert "GONE.csv" in prices.attrs["notices"][-1]
    assert_same(jp.read_prices(tmp_path, tickers=["BB", "AA"]), BOTH[["BB", "AA"]])


def test_files_that_overlap_in_time(write):
    lines = WIDE.splitlines(True)
    early, late = write("".join(lines[:3]), "1.csv"), write(lines[0] + "".join(lines[2:]), "2.csv")
    assert_same(jp.read_prices([late, early]), BOTH)
    late.write_text(late.read_text().replace(",11,", ",99,"))
    with pytest.raises(jp.InputError, match=r"AA.*2021-03-15.*duplicates"):
        jp.read_prices([early, late])
    assert_same(jp.read_prices([late, early], duplicates="last"), BOTH)


def test_rows_without_dates_are_numbered(write):
    assert_same(jp.read_prices(write("AA,BB\n" + rows("{a},{b}"))), BOTH.reset_index(drop=True))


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


def test_size_limits(write, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    (tmp_path / "small.gz").write_bytes(gzip.compress(WIDE.encode() * 100))
    for path in (write(WIDE * 100), tmp_path / "small.gz"):
        with pytest.raises(jp.InputError, match="limit"):
            jp.read_prices(path)
    monkeypatch.setattr(values, "MAX_VALUES", 5)
    with pytest.raises(jp.InputError, match="3 dates by 2 assets"):
        jp.read_prices(write(WIDE))


def test_positive_returns_given_as_prices_are_doubted(write):
    doubted = jp.read_prices(write("AA\n0.01\n0.03\n0.005\n"))
    assert "If they are returns" in doubted.attrs["notices"][-1]
    assert "returns" not in "".join(jp.read_prices(write("AA\n0.011\n0.012\n0.011\n")).attrs["notices"])


def test_tickers_that_are_also_header_words(write):
    prices = jp.read_prices(write("Date,ID,DAY,MAR\n2021-01-04,8,1,2\n2021-01-05,8,1,2\n"))
    assert list(prices) == ["ID", "DAY", "MAR"]
    joined = jp.read_prices(write("Date,Low_LOW,Close_LOW,Close_OPEN\n2021-01-04,1,2,3\n"))
    assert joined.iloc[0].to_dict() == {"LOW": 2, "OPEN": 3}


def test_an_unused_column_of_names_is_pointed_out(write):
    path = write("Date,Firm,Close\n2021-01-04,A,1\n2021-01-05,B,2\n")
    assert "If Firm names several" in jp.read_prices(path).attrs["notices"][-1]
    assert list(jp.read_prices(path, ticker_column="Firm")) == ["A", "B"]


def test_log_returns_are_converted(write):
    returns = jp.read_returns(write("date,ticker,log_return\n2021-01-04,A,-0.6931471805599453\n"))
    assert returns.iloc[0, 0] == pytest.approx(-0.5)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("dates_last", [False, True])
def test_more_rows_and_columns_than_are_sampled(tmp_path, suffix, dates_last):
    numbers = np.random.default_rng(0).uniform(1, 3000, (60, 50)).round(2)
    expected = pd.DataFrame(numbers, pd.bdate_range("2021-01-04", periods=60)).add_prefix("T")
    expected.iloc[:45, 7] = np.nan
    frame = expected.assign(date=expected.index).reset_index(drop=True) if dates_last else expected
    path = tmp_path / f"prices.{suffix}"
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(path)
    assert_same(jp.read_prices(path), expected)


def test_column_chooses_among_fields_in_rows(write):
    prices = jp.read_prices(write(TWO_ASSETS["a row for each field"]), column="Open")
    assert prices.to_numpy().tolist() == [[1, 2]] * 3
    assert "'open'" in prices.attrs["notices"][0]


@pytest.mark.parametrize("suffix", ["bz2", "xz"])
def test_other_compressions(tmp_path, suffix):
    BOTH.to_csv(tmp_path / f"prices.csv.{suffix}")
    assert_same(jp.read_prices(tmp_path), BOTH)


def test_other_columns_show_that_points_divide_thousands(write):
    text = 'Datum,Zuletzt,+/- %\n2021-03-12,"990","0,5%"\n2021-03-15,"1.042","5,3%"\n'
    assert jp.read_prices(write(text))["AA"].tolist() == [990, 1042]
    assert jp.read_prices(write("Date,Close\n2021-03-12,1.042\n"))["AA"].tolist() == [1.042]


@pytest.mark.parametrize(
    ("header", "assets"),
    [
        ("Close_NOK,Close_KO,Close_PG", ["NOK", "KO", "PG"]),
        ("Gold Price,Oil Price,Bitcoin", None),
        ("US Total Return,EU Total Return,JP Total Return", None),
    ],
)
def test_no_asset_is_lost_to_a_word_in_its_name(write, header, assets):
    assert list(jp.read_prices(write(f"date,{header}\n" + rows("{d},{a},{b},3.5")))) == (
        assets or header.split(",")
    )


def test_codes_written_as_floats(write):
    text = "date,permno,prc\n" + rows("{d},10001.0,{a}\n{d},10002.0,{b}")
    np.testing.assert_array_equal(jp.read_prices(write(text)), BOTH)
