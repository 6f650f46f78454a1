"""Where the tickers and their prices stand, in many layouts of the same few prices."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.reading.samples import BOTH, WIDE, assert_same, rows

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


def test_tickers_that_are_also_header_words(write):
    prices = jp.read_prices(write("Date,ID,DAY,MAR\n2021-01-04,8,1,2\n2021-01-05,8,1,2\n"))
    assert list(prices) == ["ID", "DAY", "MAR"]
    joined = jp.read_prices(write("Date,Low_LOW,Close_LOW,Close_OPEN\n2021-01-04,1,2,3\n"))
    assert joined.iloc[0].to_dict() == {"LOW": 2, "OPEN": 3}


def test_column_chooses_among_fields_in_rows(write):
    prices = jp.read_prices(write(TWO_ASSETS["a row for each field"]), column="Open")
    assert prices.to_numpy().tolist() == [[1, 2]] * 3
    assert "'open'" in prices.attrs["notices"][0]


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
