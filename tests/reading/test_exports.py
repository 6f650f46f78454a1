"""Exports of databases, exchanges and terminals, whose codes and conventions could pass for prices."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.main import main

DAYS = pd.to_datetime(["2024-01-02", "2024-01-03", "2024-01-04"])
BARS = [(100.5, 103.5, 99.5, 102.5), (102.5, 104.5, 100.5, 101.5), (101.5, 106.5, 101.0, 105.5)]
CLOSES = [bar[3] for bar in BARS]


def bars(template):
    return "".join(
        template.format(d=d, t=int(d.timestamp()), o=o, h=h, l=low, c=c) + "\n"
        for d, (o, h, low, c) in zip(DAYS, BARS, strict=True)
    )


def said(table):
    return " ".join(table.attrs["notices"])


@pytest.mark.parametrize(
    ("header", "row", "assets"),
    [
        ("PERMNO,date,PRC", "10001,{d},{c}", ["10001"]),
        ("PERMNO,date,SHRCD,PERMCO,PRC", "10001,{d},11,7953,{c}", ["10001"]),
        ("gvkey,iid,datadate,prccd", "001690,01,{d},{c}", ["001690"]),
        ("Scheme Code,Date,NAV", "100001,{d},{c}", ["AA"]),
        ("date,PERMNO,PRC,SHROUT,CFACPR", "{d},10001,{c},1200,1", ["10001"]),
        ("KYPERMNO,CALDT,PRC", "10001,{d},{c}", ["AA"]),
        ("date,dscd,P", "{d},905123,{c}", ["P"]),
        ("date,Batch ID,NAV,KO", "{d},7,{c},{o}", ["NAV", "KO"]),
        ("date,X,Cash,SONY", "{d},{c},1000,2715", ["X", "Cash", "SONY"]),
        ("date,InstrumentId,X,Y", "{d},4711,{c},{o}", ["X", "Y"]),
    ],
)
def test_an_identifier_is_never_an_asset(write, header, row, assets):
    prices = jp.read_prices(write(f"{header}\n{bars(row)}"))
    assert (list(prices), list(prices.iloc[:, 0])) == (assets, CLOSES)


def test_codes_that_follow_one_another_are_two_assets(write):
    text = "permno,date,prc\n10001,20240102,5\n10001,20240103,6\n10002,20240104,70\n"
    assert jp.read_prices(write(text)).count().to_dict() == {"10001": 2, "10002": 1}


@pytest.mark.parametrize(
    "template",
    [
        "{t}000,{o},{h},{l},{c},3.5,{t}999,17.5,29,0",
        "{t}000000,{o},{h},{l},{c},3.5",
        "{t},{o},{h},{l},{c}",
        "{t},{l},{h},{o},{c},9",
        "{t}000,{o},{c},{h},{l},9",
        "{d:%Y.%m.%d},23:00,{o},{h},{l},{c},9\n{d:%Y.%m.%d},9:00,{o},{h},{l},{o},9",
        "{d:%Y%m%d} 170000;{o};{h};{l};{c};0",
        "{d:%Y%m%d},1600,{o},{h},{l},{c},9\n{d:%Y%m%d},930,{o},{h},{l},{o},9",
        "{d:%Y%m%d}1600,{o},{h},{l},{c}\n{d:%Y%m%d}0930,{o},{h},{l},{o}",
        "{d:%Y%m%d}160000,{o},{h},{l},{c}\n{d:%Y%m%d}093000,{o},{h},{l},{o}",
        "{d:%Y-%m-%d %H:%M}\t{o}\t{h}\t{l}\t{c}\t9",
        "AA,D,{d:%Y%m%d},000000,{o},{h},{l},{c},9",
        "{t},{c}",
    ],
)
def test_bars_with_no_header(write, template):
    prices = jp.read_prices(write(bars(template)))
    assert prices.to_dict() == {"AA": dict(zip(DAYS, CLOSES, strict=True))}


def test_unix_times_under_any_header(write):
    assert list(jp.read_prices(write("ts,X\n" + bars("{t},{c}")))["X"].index) == list(DAYS)


def test_four_assets_with_no_header_are_not_taken_for_bars(write):
    walks = [110, 130, 90, 100] * np.exp(np.random.default_rng(0).normal(0, 0.002, (30, 4)).cumsum(axis=0))
    text = pd.DataFrame(walks, pd.bdate_range("2024-01-02", periods=30)).to_csv(header=False)
    with pytest.raises(jp.InputError, match="no header row"):
        jp.read_prices(write(text))
    assert jp.read_prices(write("date,A,B,C,D\n" + text)).shape == (30, 4)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (",date,open,last price\nX US,{0},1,2\n,{1},1,3\nY US,{2},1,40\n,{3},1,50\n", {}),
        (",date,open,close\nX US,{0},1,2\nX US,{1},1,3\nY US,{2},1,40\nY US,{3},1,50\n", {}),
        ("date,close\nX US\n{0},2\n{1},3\nY US\n{2},40\n{3},50\n", {"table": "all"}),
    ],
)
def test_blocks_of_rows_are_not_spliced(write, rows, options):
    prices = jp.read_prices(write(rows.format(*pd.bdate_range("2024-01-02", periods=4).date)), **options)
    assert {name: list(prices[name].dropna()) for name in prices} == {"X US": [2, 3], "Y US": [40, 50]}


@pytest.mark.parametrize("first", ["2\n5", "2 5"])
def test_a_stream_of_numbers_is_not_a_table(write, first):
    with pytest.raises(jp.InputError, match="first line is not a row"):
        jp.read_prices(write(first + "\n10.5 10.6 10.7 10.8\n10.9 11.5\n20.5 20.6 20.7 20.8\n20.9 21.5\n"))


def test_midpoints_and_codes_for_missing_returns(write):
    cells = zip(["20", "-20.5", "21", "22", "23"], ["C", "0.025", "-66.0", "-99", "-0.5"], strict=True)
    path = write(
        "PERMNO,date,PRC,RET\n" + "".join(f"7,2024010{n},{p},{r}\n" for n, (p, r) in enumerate(cells, 1))
    )
    prices = jp.read_prices(path)
    assert list(prices["7"]) == [20, 20.5, 21, 22, 23]
    assert "midpoint" in said(prices)
    assert list(jp.read_returns(path)["7"]) == [0.025, -0.5]
    assert list(jp.read_returns(path, units="percent")["7"]) == [0.00025, -0.66, -0.99, -0.005]


def test_series_stay_apart_across_files(write):
    head = "SYMBOL,SERIES,CLOSE,TIMESTAMP\n"
    paths = [
        write(head + "A,EQ,10,2024-01-02\nB,EQ,60,2024-01-02\nC,N2,7,2024-01-02\n", "1.csv"),
        write(head + "A,BE,11,2024-01-03\nB,N1,1034,2024-01-03\n", "2.csv"),
    ]
    prices = jp.read_prices(paths, duplicates="last")
    found = {name: list(prices[name].dropna()) for name in prices}
    assert found == {"A": [10, 11], "B": [60], "B:N1": [1034], "C": [7]}
    assert list(jp.read_prices(paths, tickers=["B:N1", "C"])) == ["B:N1", "C"]


def test_listings_on_two_exchanges_stay_apart_but_a_move_does_not(write):
    rows = "2024-01-02,A,X,1\n2024-01-02,A,Y,20\n2024-01-02,B,X,3\n2024-01-03,B,Y,4\n"
    prices = jp.read_prices(write("date,ticker,exchange,close\n" + rows))
    assert prices.count().to_dict() == {"A:X": 1, "A:Y": 1, "B": 2}


@pytest.mark.parametrize(
    "texts",
    [
        ["date,ticker,close\n" + bars("{d},AA,{c}\n{d},B,1\n{d},B,2")],
        ["date,ticker,close\n" + bars("{d},AA,{c}\n{d},B,soon")],
        ["date,AA,B\n" + bars("{d},{c},1") + "2024-01-05,,soon\n"],
        ["date,AA,B\n" + bars("{d},{c},-1")],
        ["date,AA,B,B\n" + bars("{d},{c},1,2")],
        ["date,AA,B\n" + bars("{d},{c},1"), "date,B\n" + bars("{d},2")],
        ["date,close\n" + bars("{d},{c}"), "<html>"],
    ],
)
def test_an_unwanted_ticker_never_blocks_a_read(write, texts):
    paths = [write(text, name) for text, name in zip(texts, ["AA.csv", "B.csv"], strict=False)]
    with pytest.raises(jp.InputError):
        jp.read_prices(paths)
    assert jp.read_prices(paths, tickers="AA").to_dict("list") == {"AA": CLOSES}


@pytest.mark.parametrize("factor", ["adj_factor", "ex_cum_factor", "CFACPR", "Split Ratio"])
def test_a_factor_that_is_not_applied_is_named(write, factor):
    text = f"date,close,{factor}\n2024-01-02,20,1\n2024-01-03,10,2\n"
    assert f"'{factor}' is not applied" in said(jp.read_prices(write(text)))
    assert factor not in said(jp.read_prices(write(text.replace("close", "adj_close"))))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp949", "삼성전자,현대차"),
        ("cp949", "삼성전자,현대차,카카오,네이버,셀트리온,롯데쇼핑"),
        ("cp950", "台積電,鴻海"),
        ("cp950", "中華電,國泰金"),
        ("cp932", "トヨタ,ソニー"),
        ("cp932", "日立,東芝"),
        ("euc_jp", "トヨタ自動車,ソニー"),
        ("gbk", "茅台,白酒"),
        ("gbk", "泸州老窖,浦发银行"),
        ("cp1251", "ЛУКОЙЛ,НЛМК"),
        ("cp1252", "McDonald’s,Ägypten"),
    ],
)
def test_names_are_right_or_the_encoding_is_asked_for(write, encoding, names):
    path = write(f"date,{names}\n2024-01-02" + ",1.5" * len(names.split(",")) + "\n", encoding=encoding)
    try:
        prices = jp.read_prices(path)
    except jp.InputError as error:
        (offered,) = re.findall(rf'"(\w+)" \({names.split(",")[0]}\)', str(error))
        prices = jp.read_prices(path, encoding=offered)
    assert list(prices) == names.split(",")


def test_a_doubtful_encoding_of_unused_names_does_not_matter(write):
    path = write("date,code,name,close\n" + bars("{d},005930,삼성전자,{c}"), encoding="cp949")
    assert list(jp.read_prices(path)["005930"]) == CLOSES


@pytest.mark.parametrize("other", ["NESTLÉ", unicodedata.normalize("NFD", "Nestlé"), "Ｎestlé"])
def test_tickers_that_look_alike_are_pointed_out(write, other):
    assert "differ only" in said(jp.read_prices(write(f"date,Nestlé,{other}\n2024-01-02,1,2\n")))


@pytest.mark.parametrize(("order", "spelling"), [("ymd", "%y%m%d"), ("dmy", "%d%m%y"), ("mdy", "%m%d%y")])
def test_six_digit_days(write, order, spelling):
    days = pd.to_datetime(["2020-01-10", "2020-01-13", "2020-01-14"])
    path = write("<TICKER>;<DATE>;<CLOSE>\n" + "".join(f"A;{day:{spelling}};1.5\n" for day in days))
    with pytest.raises(jp.InputError, match="date_order"):
        jp.read_prices(path)
    assert list(jp.read_prices(path, date_order=order).index) == list(days)


def test_six_digit_days_with_no_header_are_not_an_asset(write):
    path = write(bars("{d:%y%m%d},{o},{h},{l},{c}"))
    with pytest.raises(jp.InputError, match="date_order"):
        jp.read_prices(path)
    assert jp.read_prices(path, date_order="ymd").to_dict() == {"AA": dict(zip(DAYS, CLOSES, strict=True))}


def test_a_day_of_returns_is_compounded(write):
    rows = "2024-01-02 16:00,0.1,\n2024-01-02 10:00,-0.5,0.03\n2024-01-03 16:00,0.01,0.02\n"
    returns = jp.read_returns(write("time,A,B\n" + rows))
    assert returns.to_dict("list") == {"A": [pytest.approx(-0.45), 0.01], "B": [0.03, 0.02]}


def test_months_that_cannot_be_told_from_their_decimals_are_not_dropped(write):
    with pytest.raises(jp.InputError, match=r"'2019\.9' is not a date"):
        jp.read_prices(write("Date,A\n2019.9,1\n2019.1,2\n2019.11,3\n2019.12,4\n2020.1,5\n"))


@pytest.mark.parametrize(
    ("cells", "months"),
    [("09 1 11", [9, 10, 11]), ("1 11 12", [10, 11, 12]), ("1 9 10", [1, 9, 10]), ("09 10 11", [9, 10, 11])],
)
def test_months_written_as_decimals(write, cells, months):
    prices = jp.read_prices(write("Date,A\n" + "".join(f"2019.{cell},1.5\n" for cell in cells.split())))
    assert list(prices.index.month) == months


@pytest.mark.parametrize(
    ("text", "offered"),
    [
        (
            "Scheme Code;ISIN;Plan;Scheme Name;Net Asset Value;Date\n"
            + bars("1;X1;Direct;Alpha;{c};{d}\n2;;Direct;Beta;{o};{d}\n3;X3;Other;Gamma;{h};{d}"),
            ["Scheme Code", "Scheme Name"],
        ),
        ("date,fund,line,close\n" + bars("{d},F,a,{c}\n{d},F,b,{o}"), ["line"]),
    ],
)
def test_advice_names_the_columns_of_tickers_that_work(write, text, offered):
    with pytest.raises(jp.InputError, match=rf"(could be in|one of:) {', '.join(offered)}\."):
        jp.read_prices(write(text))
    for name in offered:
        assert list(jp.read_prices(write(text), ticker_column=name).iloc[:, 0]) == CLOSES


def test_a_workbook_that_cannot_be_opened_is_not_called_damaged(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    with pytest.raises(jp.InputError, match="save it as xlsx") as caught:
        jp.read_prices(tmp_path / "old.xls")
    assert "damaged" not in str(caught.value)


def test_the_clean_table_comes_with_its_notices(write, capsys):
    assert main(["data", str(write("date,close\n2024-01-02,1.5\n")), "--csv"]) == 0
    printed = capsys.readouterr()
    assert printed.out == "date,AA\n2024-01-02,1.5\n"
    assert "not marked as adjusted" in printed.err


def test_the_command_shows_holdings_and_assets(write, capsys):
    prices = str(write("date,KO\n2024-01-02,50\n"))
    assert (
        main(
            ["data", str(write("ticker,shares\nKO,6\ncash,100\n", "h.csv")), "--holdings", "--prices", prices]
        )
        == 0
    )
    assert re.search(r"KO 75.00%\nCash +25.00%\nWealth +400.00", capsys.readouterr().out)
    assets = str(write("ticker,sector,beta\n@X,=1+1,-0.5\n", "a.csv"))
    assert main(["data", assets, "--assets"]) == 0
    assert re.search(r"Labels +sector.*\nNumbers +beta", capsys.readouterr().out)
    assert main(["data", assets, "--assets", "--csv"]) == 0
    assert capsys.readouterr().out == "ticker,sector,beta\n'@X,'=1+1,-0.5\n"
