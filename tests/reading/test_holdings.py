"""One account in many layouts: 30% KO, 50% BRK.B and 20% cash, worth 100,000 at prices of 50 and 250."""

import numpy as np
import pandas as pd
import pytest

from jaxport.errors import InputError
from jaxport.reading.holdings.holdings import read_holdings

PRICES = pd.Series({"KO": 50.0, "BRK.B": 250.0, "XOM": 60.0})
VALUES = "ticker,value\nKO,30000\nBRK.B,50000\ncash,20000\n"
VALUED = {
    "values": VALUES,
    "a total": VALUES + "Total,100000\n",
    "a total with no label": VALUES + ",100000\n",
    "subtotals": VALUES.replace("cash", "Subtotal,80000\ncash") + "Grand Total,100000\n",
    "a total before the cash": VALUES.replace("cash", "Total,80000\ncash"),
    "a total, and no cash": VALUES.replace("cash,20000", "Account Total,100000"),
    "weights that leave room for cash": "ticker,value,weight\nKO,30000,30%\nBRK.B,50000,50%\n",
    "thousands": "ticker,Value ($000)\nKO,30\nBRK.B,50\nUSD,20\n",
    "lots": "symbol,date,qty,price\nKO,2020-01-02,400,50\nKO,2021-03-04,200,50\nBRK.B,2020-05-06,200,250\n"
    "Cash,,20000,\n",
    "notes with commas": "Positions, as of today\n\n" + VALUES + "\nPrices are late, and may be wrong\nEnd\n",
    "a note of several lines": VALUES + '\n"Printed in March.\nSince 2019, we round.\nAsk us.\nOr not."\n',
    "explained headers": "Symbol,Qty (Quantity),Price Chng % (Price Change %),Mkt Val (Market Value),"
    '% of Acct (% of Account)\nKO,600,1%,"$30,000",30%\nBRK.B,200,2%,"$50,000",50%\nXOM,0,1%,$0,0%\n'
    'Cash & Cash Investments,--,--,"$20,000",20%\nAccount Total,--,--,"$100,000",--\n',
    "a money fund, then trades": "Account,Investment Name,Symbol,Shares,Share Price,Total Value,\n"
    "1,Cola,KO,600,50,30000,\n\n2,Total Holdings Inc,BRK.B,200,250,50000,\n"
    "2,Federal Money Market,MMMXX,20000,1,20000,\n\n\n"
    "Account,Trade Date,Type,Investment Name,Symbol,Shares,Share Price,Net Amount\n"
    "1,2021-01-04,Sell,Cola,KO,10,50,500\n",
    "two accounts": "Symbol,Quantity,Current Value,Percent Of Account,Type\nKO,600,30000,60%,Cash\n"
    "CORE**,,20100,40%,Cash\nPending Activity,,-100,,\n\nSecond account\n"
    "Symbol,Quantity,Current Value,Percent Of Account,Type\nBRK.B,200,50000,100%,Margin\n",
    "German": "Depot;Muster\n\nBezeichnung;Emittententicker;Stück;Kurs;Wert in EUR\n"
    "Cola;KO;600;50,00;30.000,00\n"
    "Berkshire;BRK.B;200;250,00;50.000,00\nGuthaben;;;;20.000,00\nSumme;;;;100.000,00\n",
    "a fund": "Fund Name:,Example\nTicker Symbol:,EXF\n\nFund Ticker,Holding Ticker,Name,Asset Class,Shares,"
    "MarketValue\nEXF,KO,Cola,Equity,600,30000\nEXF,BRK.B,Berkshire,Equity,200,50000\n"
    "EXF,XYZ,Agency Fund,Money Market,150,15000\nEXF,-,US DOLLAR,-,5000,5000\nEXF,ESZ1,Mini,Futures,3,0\n",
    "a sum under another name": VALUES.replace("cash", "Total of my shares,80000\ncash"),
    "a sum of every column": "ticker,shares,price,value\nKO,600,50,30000\nBRK.B,200,250,50000\n"
    "ABCXX,20000,1,20000\nTOTAL,20800,301,100000\n",
    "cash above the table": 'Total cash:,"20,000.00"\n\nCode,Value (£)\nKO,30000\nBRK.B,50000\n,80000\n',
    "footnotes": "Kind,Ticker,Value\nEquity,KO,30000\nEquity,BRK.B,50000\nCash,,20000\n\nNotes\nP,pending",
    "local and converted values": "Symbol/ISIN,Amount,Value,Value in EUR\nKO,600,USD 33000,30000\n"
    "BRK.B,200,USD 55000,50000\nCASH & CASH FUND (EUR),,EUR 20000,20000\n",
    "codes beside tickers": "Name,CUSIP,Identifier,Shares,Value\nCola,111111111,KO,600,30000\n"
    "Berkshire,222222222,BRK.B,200,50000\nTreasury Obligations,333333333,,20000,20000\n",
    "a fund in sections": ",Holdings,Ticker,% of fund*,Market value\n,Cola,KO,30%,30000\n"
    ",Berkshire,BRK.B,50%,50000\n,Dust,XOM,<0.01%,0\n\nReserves\n\n"
    ",Holdings,% of fund*,Market value\n,Bills,20%,20000\n",
    "a statement of many tables": "Statement,Header,Field,Text\nStatement,Data,Period,March\n"
    "Open,Header,Level,Currency,Symbol,Quantity,Close Price,Value,% of NAV\n"
    "Open,Data,Summary,USD,KO,600,50,30000,30\nOpen,Data,Lot,USD,KO,600,50,30000,\n"
    "Open,Data,Summary,USD,BRK.B,200,250,50000,50\nOpen,Total,,USD,,,,80000,80\n"
    "Fees,Header,Kind,Currency,When,Cost\nFees,Data,Other,USD,March,3\n",
}
WEIGHTS = {
    "fractions": "ticker,weight\nKO,0.3\nBRK.B,0.5\n",
    "percentages": "Symbol;Weight\nKO;30\nBRK.B;50\nCash;20\nTotal;100\n",
    "signs": "Name\tTicker\t% of net assets\nCola\tKO\t30 %\nBerkshire\tBRK.B\t50 %\n",
    "no header": "KO,0.3\nBRK.B,0.5\n",
    "from pandas": pd.Series({"KO": 0.3, "BRK.B": 0.5}).to_csv(),
    "from R": '"x"\n"KO",0.3\n"BRK.B",0.5\n',
    "unknown headers": "who,mine\nKO,0.3\nBRK.B,0.5\n",
    "several currencies": "ticker,currency,shares,price,weight\nKO,USD,6,50,.3\nBRK.B,JPY,2,25000,.5\n",
}


def weights(holdings):
    return pytest.approx(holdings["weight"].to_dict(), abs=1e-12)


@pytest.mark.parametrize("name", VALUED)
def test_files_with_values(write, name):
    holdings = read_holdings(write(VALUED[name]))
    assert weights(holdings) == {"KO": 0.3, "BRK.B": 0.5}
    assert list(holdings["value"]) == [30_000, 50_000]
    assert holdings.attrs["wealth"] == pytest.approx(100_000)


@pytest.mark.parametrize("name", WEIGHTS)
def test_files_with_only_weights(write, name):
    holdings = read_holdings(write(WEIGHTS[name]))
    assert weights(holdings) == {"KO": 0.3, "BRK.B": 0.5}
    assert holdings.attrs["wealth"] is None


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_other_formats(tmp_path, suffix):
    frame = pd.DataFrame({"Weight (%)": [0.3, 0.5]}, pd.Index(["NA", "0700"], name="ticker"))
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(tmp_path / f"a.{suffix}")
    assert weights(read_holdings(tmp_path / f"a.{suffix}")) == {"NA": 0.3, "0700": 0.5}


@pytest.mark.parametrize("spelling", ["BRK-B", "BRK/B", "BRKB", "brk b"])
def test_shares_are_valued_at_the_latest_prices(write, spelling):
    path = write(f"ticker,shares\nKO,600\n{spelling},200\ncash,20000\n")
    with pytest.raises(InputError, match="Pass `prices`"):
        read_holdings(path)
    table = pd.DataFrame([PRICES, PRICES * 2], pd.to_datetime(["2021-03-15", "2021-03-12"]))
    for prices in (PRICES, PRICES.to_dict(), table):
        holdings = read_holdings(path, prices)
        assert holdings.to_dict("index") == {
            "KO": {"weight": 0.3, "value": 30_000, "shares": 600},
            "BRK.B": {"weight": 0.5, "value": 50_000, "shares": 200},
        }
        assert f"{spelling} as BRK.B" in " ".join(holdings.attrs["notices"])


def test_missing_stale_and_ambiguous_prices(write):
    path = write("ticker,shares\nKO,600\nBRKB,200\n")
    with pytest.raises(InputError, match="no price for KO"):
        read_holdings(path, PRICES.drop("KO"))
    with pytest.raises(InputError, match=r"BRK\.B or BRK-B"):
        read_holdings(path, {**PRICES, "BRK-B": 1.0})
    table = pd.DataFrame([PRICES, PRICES.drop("KO")], pd.to_datetime(["2021-03-12", "2021-03-15"]))
    assert "KO (2021-03-12)" in read_holdings(path, table).attrs["notices"][-1]


@pytest.mark.parametrize(
    "text",
    [
        "ticker,shares\nKO,600\nBRK.B,-200\ncash,120000\n",
        'ticker,shares,value\nKO,600,"$30,000"\nBRK.B,(200),"($50,000)"\ncash,,"$120,000"\n',
        "ticker,shares,value\nKO,600,30000\nBRK.B,-200,50000\ncash,,120000\n",
        "ticker,side,shares,price\nKO,Long,600,50\nBRK.B,Short,200,250\ncash,,120000,\n",
        "ticker,weight\nKO,30\nBRK.B,-50\n",
        "ticker,value\nLong positions\nKO,30000\nShort positions\nBRK.B,50000\ncash,120000\n",
    ],
)
def test_short_positions(write, text):
    assert weights(read_holdings(write(text), PRICES)) == {"KO": 0.3, "BRK.B": -0.5}


def test_borrowed_cash(write):
    assert weights(read_holdings(write("ticker,value\nKO,150\nMargin balance,-50\n"))) == {"KO": 1.5}


def test_assets_that_are_named_like_cash_or_totals(write):
    rows = "CASH,Pathward,1,50\nUSD,Ultra Chips,1,50\nCOWZ,Cash Cows,1,50\nTOTAL,Oil,1,50\n"
    rows += "DG,Dollar General,1,50\n"
    holdings = read_holdings(write("ticker,name,shares,price\n" + rows))
    assert list(holdings["weight"]) == [0.2] * 5


def test_cash_where_the_market_has_a_ticker_of_that_name(write):
    prices = {"KO": 50, "CASH": 10}
    assert weights(read_holdings(write("ticker,shares,value\nKO,6,300\nCASH,,100\n"), prices)) == {"KO": 0.75}
    doubted = read_holdings(write("ticker,shares\nKO,6\nCASH,10\n"), prices)
    assert weights(doubted) == {"KO": 0.75, "CASH": 0.25}
    assert "write `cash balance`" in " ".join(doubted.attrs["notices"])
    assert weights(read_holdings(write("ticker,shares\nKO,6\ncash balance,100\n"), prices)) == {"KO": 0.75}


def test_a_holding_without_a_ticker_is_not_lost(write):
    holdings = read_holdings(write("ticker,name,value\nKO,Cola,75\n-,Private Co,25\n"))
    assert weights(holdings) == {"KO": 0.75, "Private Co": 0.25}


def test_rounded_weights_never_add_up_to_more_than_all(write):
    holdings = read_holdings(write("ticker,weight\nA,16.67\nB,16.67\nC,66.67\n"))
    assert holdings["weight"].sum() == pytest.approx(1, abs=1e-15)


def test_several_files_add_up(write):
    paths = [write(VALUES), write("symbol,market value\nKO,100000\n", "b.csv")]
    assert weights(read_holdings(paths)) == {"KO": 0.65, "BRK.B": 0.25}
    with pytest.raises(InputError, match="cannot be added"):
        read_holdings([paths[0], write(WEIGHTS["fractions"], "c.csv")])


@pytest.mark.parametrize(
    ("text", "message", "remedy", "weight"),
    [
        ("ticker,weight\nKO,3\nPG,5\n", "Set units", {"units": "percent"}, 0.03),
        ("ticker,weight %\nKO,0.3\nPG,0.5\n", "Set units", {"units": "fraction"}, 0.3),
        ("ticker,old,new\nKO,0.3,0.4\n", "`column`.*old, new", {"column": "new"}, 0.4),
        ("ticker;value\nKO;1.000\ncash;3\n", "Set decimal", {"decimal": "."}, 0.25),
        ("ticker,value\nKO,1\nPG,soon\n", "`missing`", {"missing": "soon"}, 1),
        ("ticker,value\nKO,1\n\nsymbol,balance\nPG,3\n", "`table`", {"table": "all"}, 0.25),
        ("ticker~value\nKO~1\n", "`delimiter`", {"delimiter": "~"}, 1),
    ],
)
def test_each_remedy_works(write, text, message, remedy, weight):
    with pytest.raises(InputError, match=message):
        read_holdings(write(text))
    assert read_holdings(write(text), **remedy).loc["KO", "weight"] == weight


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("KO,600\nPG,200\n", "head the column `value` or `shares`"),
        ("KO,60\nPG,20\n", "head the column `value` or `shares`"),
        (VALUES.replace("30000", "30,000"), "Line 2.*beyond the last header"),
        (VALUES.replace("BRK.B", ""), "Line 3 has no ticker"),
        ("ticker,shares\nKO,-5\n", "worth -250.00"),
        ("ticker,action,shares\nKO,Buy,5\nKO,Sell,2\n", "purchases and sales"),
        ("date,ticker,value\n2020,KO,1\n2020,PG,1\n2021,KO,1\n2021,PG,1\n", "on 2 dates"),
        ("ticker,currency,shares,price\nKO,USD,1,50\nSONY,JPY,1,9000\n", "several currencies"),
        ("ticker,sector\nKO,Staples\n", "No column is known"),
        ("ticker,shares,value\nKO,1,50\nPG,2", "cut off"),
        ("", "No table"),
        ("KO,PG\n0.3,0.5\n", "a row for each asset"),
        ("date,KO\n2020-01-02,0.5\n", "a row for each asset"),
        ("ticker,value\nKO,#REF!\nPG,1\n", "Line 2: KO has '#REF!'"),
    ],
)
def test_refusals_name_the_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read_holdings(write(text), PRICES)


@pytest.mark.parametrize("name", ["fidelity", "schwab", "shares"])
def test_brokers_files(shared, name):
    holdings = read_holdings(shared / f"data/holdings/made_up_{name}.csv", PRICES)
    assert weights(holdings) == {"KO": 0.3, "BRK.B": 0.5}
    assert (list(holdings["shares"]), holdings.attrs["wealth"]) == ([600, 200], 100_000)


def test_funds_files(shared):
    path = shared / "data/holdings/ishares_ivv.csv"
    raw = pd.read_csv(path, skiprows=9, nrows=507, thousands=",", index_col=0)
    stocks, holdings = raw[raw["Asset Class"] == "Equity"], read_holdings(path)
    assert list(holdings.index) == list(stocks.index)
    np.testing.assert_allclose(holdings["weight"], stocks["Market Value"] / raw["Market Value"].sum())
    holdings = read_holdings(shared / "data/holdings/spdr_spy.xlsx")
    assert holdings.loc["MSFT"].to_dict() == pytest.approx({"weight": 0.07023025, "shares": 87_548_849})
    assert (len(holdings), holdings.attrs["wealth"]) == (503, None)


@pytest.mark.parametrize(
    ("text", "date"),
    [
        ('Inception Date,"May 15, 2000"\nFund Holdings as of,"Jun 28, 2024"\n\n' + VALUES, "2024-06-28"),
        ("Positions as of 04:15 PM ET 06/28/2024\n\n" + VALUES, "2024-06-28"),
        ("date,ticker,value\n2024-06-28,KO,1\n2024-06-28,PG,1\n", "2024-06-28"),
        (VALUES, None),
    ],
)
def test_the_day_of_the_holdings(write, text, date):
    assert read_holdings(write(text)).attrs.get("date") == date
