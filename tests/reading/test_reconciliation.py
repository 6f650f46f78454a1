"""Statements that add up only if they are read rightly: 30% KO, 50% PG and 20% cash, worth 1,000."""

import pandas as pd
import pytest

from jaxport import InputError, read_assets, read_holdings

VALUES = "ticker,value\nKO,300\nPG,500\ncash,200\n"
STOCKS = "ticker,shares,value\nKO,6,300\nPG,2,500\n"
RIGHT = {
    "dated lots": "Symbol,Quantity,Value\nKO,6,300\n 2020-01-02,4,200\n 2021-03-04,2,100\nPG,2,500\n"
    '"Mar 4, 2021",2,500\ncash,,200\n',
    "numbered lots at their own prices": "Symbol,Quantity,Price\nKO,6,50\nLot 1,4,31\nLot 2,2,47\nPG,2,250\n"
    "cash,200,\n",
    "lots with no ticker": "Symbol,Name,Quantity,Value\nKO,Cola,6,300\n,,4,200\n,,2,100\nPG,Soap,2,500\n"
    ",Soap,2,500\ncash,,,200\n",
    "lots under the same ticker": "Symbol,Acquired,Quantity,Value\nKO,Various,6,300\nKO,01/02/2020,4,200\n"
    "KO,03/04/2021,2,100\nPG,,2,500\nPG,05/06/2022,2,500\ncash,,,200\n",
    "lots that only the total shows": "ticker,value\nKO,300\nKO,200\nKO,100\nPG,500\ncash,200\nTotal,1000\n",
    "rows that merely look like lots": "ticker,value\nKO,150\nKO,100\nKO,50\nPG,500\ncash,200\n",
    "lots with a total each": "ticker,value\nKO,200\nKO,100\nKO Total,300\nPG,500\ncash,200\nTotal,1000\n",
    "a heading with a sum": "ticker,value\nEquities,800\nKO,300\nPG,500\ncash,200\n",
    "sectors with sums": "ticker,shares,value\nDrinks,,300\nKO,6,300\nSoap,,500\nPG,2,500\ncash,,200\n"
    "Total,,1000\n",
    "a total on top": "ticker,value\nTOTAL,1000\nKO,300\nPG,500\ncash,200\n",
    "a sum called SUM": VALUES + "SUM,1000\n",
    "a sum of the whole column": VALUES + "Total,1000\nTotal,2000\n",
    "a total of gains": VALUES + "Total gain,37\n",
    "cash and its parts": "ticker,value\nKO,300\nPG,500\nCash & equivalents,200\nSPAXX,150\nUSD,50\n"
    "Total,1000\n",
    "pence in the header": "code,units,Price (p)\nKO,6,5000\nPG,2,25000\ncash,200,\n",
    "pence in the cells": "code,units,price\nKO,6,5000p\nPG,2,£250\ncash,£200,\n",
    "pence by currency": "code,units,price,currency\nKO,6,5000,GBX\nPG,2,250,GBP\ncash,200,,GBP\n",
    "values in pence by currency": "code,units,price,value,ccy\nKO,6,5000,30000,GBp\nPG,2,250,500,GBP\n"
    "cash,,,200,GBP\n",
    "pence beside pounds": "code,units,Price in pence,Value (£)\nKO,6,5000,300\nPG,2,25000,500\ncash,,,200\n",
    "cents": "code,units,Price (ZAc)\nKO,6,5000\nPG,2,25000\ncash,200,\n",
    "agorot": "code,units,Last price (agorot)\nKO,6,5000\nPG,2,25000\ncash,200,\n",
    "pence that the total shows": "Account value: 1000\n\ncode,units,price\nKO,6,5000\nPG,2,25000\n"
    "cash,200,\n",
    "pence that the weights show": "code,units,price,weight\nKO,6,5000,30%\nPG,2,25000,50%\ncash,200,,20%\n",
    "a multiplier": "ticker,qty,price,multiplier\nKO,6,50,1\nPG,2,2.5,100\ncash,200,,\n",
    "a price in percent": "ticker,qty,price\nKO,6,50\nPG,625,80%\ncash,200,\n",
    "converted values": "ticker,currency,qty,price,value\nKO,USD,6,50,300\nPG,JPY,2,37000,500\n"
    "cash,USD,,,200\n",
    "one currency in two spellings": "ticker,value\nKO,$300\nPG,USD 500\ncash,200\n",
    "cash in a summary": "Summary\nClass,Start,End value\nStocks,700,800\nCash,90,200\n"
    "Total,790,1000\n\n" + STOCKS,
    "sections": "Net Asset Value,Header,Class,Prior Total,Current Total\nNet Asset Value,Data,Cash,5,200\n"
    "Net Asset Value,Data,Stock,5,800\nNet Asset Value,Data,Options,70,0.01\n"
    "Net Asset Value,Data,Total,80,1000\n"
    "Open,Header,Symbol,Quantity,Value\nOpen,Data,KO,6,300\nOpen,Data,PG,2,500\n",
    "an allocation and payments": "Stocks,80\nCash,20\nTotal,100\n\n" + VALUES + "\nDate,Kind,Type,Sum\n"
    "May,Deposit,Cash,-70\n",
    "a subtotal, then the account": STOCKS + "Total,,800\nTotal,,1000\n",
    "cash under headers": "Account,Net Account Value,Cash Balance\nMine,1000,200\n\n" + STOCKS,
    "a loan elsewhere": "Cash balance,500\nMargin loan,300\n\n" + STOCKS,
    "a loan beside cash": "Margin loan,300\nNet liquidation value,1000\n\n" + STOCKS + "cash,,500\n",
    "a loan with no sign": "ticker,value\nKO,300\nPG,500\ncash,500\nMargin loan,300\n",
    "cash given twice": "Total cash,200\nStock value,800\nTotal value,1000\n\n" + VALUES,
    "only the account's value": "Account value,1000\n\n" + STOCKS,
    "the value of one share of a fund": "NAV,25.31\n\nticker,value,weight\nKO,300,30\nPG,500,50\n"
    "cash,200,20\n",
    "weights without cash": "ticker,value,weight\nKO,300,37.5%\nPG,500,62.5%\ncash,200,\n",
    "weights that are aimed at": "ticker,value,target weight\nKO,300,40%\nPG,500,40%\ncash,200,20%\n",
    "weights of mingled accounts": "account,ticker,value,weight\nA,KO,300,60%\nB,PG,500,100%\n"
    "A,cash,200,40%\n",
    "a future's face value": "ticker,name,qty,price,value\nKO,Cola,6,50,300\nPG,Soap,2,250,500\n"
    "ESZ4,S&P EMINI DEC 24,1,6000,300000\ncash,,,,200\n",
    "a money fund": "ticker,name,qty,price\nKO,Cola,6,50\nPG,Soap,2,250\nGOF,Govt Obligations,200,1\n",
}


@pytest.mark.parametrize("name", RIGHT)
def test_statements_that_add_up(write, name):
    holdings = read_holdings(write(RIGHT[name]))
    assert holdings["value"].to_dict() == pytest.approx({"KO": 300, "PG": 500})
    assert holdings.attrs["wealth"] == pytest.approx(1000)


BOND = "ticker,name,qty,price\nKO,Cola,6,50\nXS0123,Acme 4.5% 2031,625,80\ncash,,200,\n"
OPTION = "ticker,qty,price\nKO,6,50\nKO 250117C00060000,2,2.5\ncash,200,\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VALUES + "Total,1200\n", r"1,000.00, but it gives 1,200.00.*KO \(300.00\), PG"),
        (VALUES + "Total,500\n", "1,000.00, but it gives 500.00"),
        (STOCKS + "Total,,600\n", "800.00, but it gives 600.00"),
        (STOCKS + "Total securities,,900\n", "800.00, but it gives 900.00"),
        (STOCKS + "Total,,80000\n", "800.00, but it gives 80,000.00"),
        ("Net asset value,700\n\n" + VALUES, "1,000.00, but it gives 700.00"),
        ("Cash,100\nAccount value,1000\n\n" + STOCKS, "900.00, but it gives 1,000.00"),
        ("ticker,value,weight\nKO,300,50%\nPG,500,30%\ncash,200,20%\n", "KO has a weight of 50.00%.*30.00%"),
        ("ticker,value,weight\nKO,300,15%\nPG,500,25%\ncash,200,10%\n", "1,000.00.*shares of 2,000.00"),
        ("ticker,weight\nKO,30\nPG,30\ncash,20\nTotal,100\n", "80.00%, but it gives 100.00%"),
        ("ticker,qty,price,value\nKO,6,50,300\nPG,2,250,900\n", "PG has a value of 900.00.*500.00"),
        ("ticker,qty,value\nKO,6,300\n01/02/2020,4,200\nPG,2,500\n", "KO has 6.*add up to 4"),
        ("ticker,value\nKO,3\nKO,2\nKO,1\nPG,5\nPG,4\nPG,1\n", "purchase lots"),
        (BOND, "Line 3: XS0123 is worth 50,000.00.*500.00"),
        (OPTION, "Line 3: KO 250117C00060000 is worth 5.00.*500.00"),
        ("code,units,price,cost\nKO,6,5000,280\nPG,2,25000,450\n", "in pence"),
        ("ticker,value\nKO,€300\nPG,£500\nTotal,800\n", r"currencies \(EUR, GBP\)"),
        ("ticker,qty,price\nKO,6,C$50\nPG,2,$250\n", r"currencies \(CAD, USD\)"),
        ("ticker,value,currency\nKO,300,USD\nPG,50000,JPY\n", r"currencies \(JPY, USD\)"),
        ("ticker,qty,price\nKO,6,50\nUSD,100,\nJPY,9000,\n", r"currencies \(JPY, USD\)"),
    ],
)
def test_a_statement_that_does_not_add_up_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_holdings(write(text))


@pytest.mark.parametrize("text", [BOND, OPTION])
def test_a_total_settles_what_a_price_means(write, text):
    holdings = read_holdings(write("Account value,1000\n\n" + text))
    assert list(holdings["value"]) == [300, 500]
    assert "is taken to be" in " ".join(holdings.attrs["notices"])


def test_a_fund_of_bonds_is_priced_by_the_share(write):
    text = "ticker,name,qty,price,type\nAGG,Aggregate Bond,10,99,Fixed Income\n"
    assert read_holdings(write(text)).attrs["wealth"] == 990


def test_a_net_value_shows_a_loan(write):
    assert read_holdings(write(STOCKS + "Net liquidation value,,500\n"))["weight"].sum() == 1.6


def test_a_summary_on_another_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame([["Cash", -300], ["Account value", 500]]).to_excel(
            book, sheet_name="A", header=False, index=False
        )
        pd.DataFrame({"ticker": ["KO", "PG"], "value": [300, 500]}).to_excel(
            book, sheet_name="B", index=False
        )
    assert read_holdings(tmp_path / "a.xlsx").attrs["wealth"] == 500


def test_one_tables_cash_is_not_anothers(write):
    path = write("ticker,value\nKO,300\ncash,200\n\nsymbol,balance\nPG,500\n")
    assert read_holdings(path, table="all").attrs["wealth"] == 1000


@pytest.mark.parametrize(
    "text",
    [
        "ticker,value\nKO,300\nSUM,200\nPG,500\n",
        "ticker,value\nKO,300\nPG,500\nSUM,200\nTotal,1000\n",
        "ticker,weight\nSUM,0.2\nKO,0.3\nPG,0.5\n",
        "ticker,name,shares,value\nKO,Cola,6,200\nSUM,Gravel,9,200\nPG,Soap,2,600\n",
    ],
)
def test_a_ticker_that_reads_as_a_total(write, text):
    assert read_holdings(write(text)).loc["SUM", "weight"] == 0.2


def test_such_a_ticker_has_facts_too(write):
    assert list(read_assets(write("ticker,sector\nKO,Staples\nSUM,Materials\n")).index) == ["KO", "SUM"]
    assert list(read_assets(write("ticker,price\nKO,50\nSUM,30\nPG,9\nTOTAL,89\n")).index) == [
        "KO",
        "SUM",
        "PG",
    ]


def test_two_companies_with_one_ticker(write):
    text = "ticker,name,shares,value\nSAN,Seine Pharma,2,200\nSAN,Bay Bank,{},800\nKO,Cola,0,0\n"
    assert read_holdings(write(text.format(200)))["weight"].to_dict() == {"SAN:Seine Pharma": 0.2, "SAN": 0.8}
    joined = read_holdings(write(text.format(8)))
    assert list(joined["weight"]) == [1]
    assert "Bay Bank and Seine Pharma" in joined.attrs["notices"][-1]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("name", "First Solar", "First Bank"), ("isin", "ES0000000011", "FR0000000022")],
)
def test_companies_are_told_apart_by_the_whole_name_or_a_code(write, header, first, second):
    text = f"ticker,{header},shares,value\nFS,{first},8,800\nFS,{second},{{}},200\nKO,Cola,0,0\n"
    assert read_holdings(write(text.format(50)))["weight"].to_dict() == {"FS": 0.8, f"FS:{second}": 0.2}
    assert f"{first} and {second}" in read_holdings(write(text.format(2))).attrs["notices"][-1]


def test_a_longer_name_is_no_other_company(write):
    held = read_holdings(write("ticker,name,value\nKO,Cola Corp.,800\nKO,COLA CORPORATION,200\nPG,Soap,0\n"))
    assert list(held["weight"]) == [1] and "names both" not in str(held.attrs["notices"])


@pytest.mark.parametrize(
    "text",
    [
        "ticker,shares,price,value\nKO,6,50,300\nPG,1,200,200\nSUM,20,25,500\n",
        "ticker,name,value\nKO,Cola,300\nPG,Soap,200\nSUM,Gravel Inc,500\n",
    ],
)
def test_a_holding_may_equal_the_others_by_chance(write, text):
    assert read_holdings(write(text))["weight"].to_dict() == {"KO": 0.3, "PG": 0.2, "SUM": 0.5}


def test_a_quantity_keeps_its_sign(write):
    holdings = read_holdings(write("ticker,shares,% of assets\nKO,6,100\nSWAP1,30,-0.002\n"))
    assert holdings.loc["SWAP1", "shares"] == 30


def test_with_nothing_to_check_against_the_notice_gives_the_wealth(write):
    assert (
        "worth 1,000.00, and its largest position is PG, at 50.0%"
        in read_holdings(write(VALUES)).attrs["notices"][-1]
    )
    assert read_holdings(write(VALUES + "Total,1000\n")).attrs["notices"] == []
