"""Each refusal offers a remedy. Here each is followed, and must lead to the right number."""

import pytest

import jaxport as jp

PRICES, RETURNS, HOLDINGS, FACTS = jp.read_prices, jp.read_returns, jp.read_holdings, jp.read_assets
TWO_DAYS = "date,A\n2021-03-12,{}\n2021-03-15,{}\n"
UNKNOWN_FIELDS = "date,open,high,low,fin\n2021-03-12,2,4,1,3\n"
LOTS = "ticker,date,value\nKO,2021-03-12,10\nKO,2021-03-15,20\nX,2021-03-15,70\n"
SHARES = "ticker,shares\nKO,6\ncash,700\n"


def setting(**options):
    return lambda read, text: (read, text, options)


def edit(old, new):
    return lambda read, text: (read, text.replace(old, new), {})


def reader(other):
    return lambda read, text: (other, text, {})


# The reader, the file, the words that offer the remedy, the remedy, and the first value that then results.
REMEDIES = [
    (PRICES, TWO_DAYS.format(0.01, -0.02), "give them as returns", reader(RETURNS), 0.01),
    (PRICES, TWO_DAYS.format("1%", "2%"), "give them as returns", reader(RETURNS), 0.01),
    (PRICES, "date,ticker,return\n2021-03-12,A,0.1\n", "give them as returns", reader(RETURNS), 0.1),
    (PRICES, TWO_DAYS.format(3, "shut"), "under `missing`", setting(missing="shut"), 3),
    (PRICES, TWO_DAYS.format(3, "inf"), "leave it empty", edit("inf", ""), 3),
    (PRICES, TWO_DAYS.format("1.5", '"1,5"'), "one way", edit('"1,5"', "1.5"), 1.5),
    (PRICES, TWO_DAYS.format(3, "1,210"), "put quotes", edit("1,210", '"1,210"'), 3),
    (PRICES, TWO_DAYS.format(3, "1,210"), "Name the column", edit("date,A", "date,A,B"), 3),
    (PRICES, TWO_DAYS.format(3, 4) + "2021-03-12,5\n", "duplicates", setting(duplicates="last"), 5),
    (PRICES, "date;A\n2021-03-12;1.234\n", "Set decimal", setting(decimal=","), 1234),
    (PRICES, "date,A\n01/02/2021,1\n02/01/2021,2\n", "date_order", setting(date_order="dmy"), 2),
    (PRICES, "date,A\n2019.1,1\n2019.2,2\n", "Write them as", edit("2019.", "2019-01-0"), 1),
    (PRICES, "date~A\n2021-03-12~3\n", "`delimiter`", setting(delimiter="~"), 3),
    (PRICES, UNKNOWN_FIELDS, "Set `column` to one of: .*fin", setting(column="fin"), 3),
    (PRICES, UNKNOWN_FIELDS, 'layout to "wide"', setting(layout="wide"), 2),
    (PRICES, "date,Close (USD),Close (EUR)\n2021-03-12,1,2\n", "`column`", setting(column="Close (EUR)"), 2),
    (PRICES, "date,Close,Close\n2021-03-12,1,2\n", "row of tickers", edit("date,", ",A,B\ndate,"), 1),
    (PRICES, "date,A,A\n2021-03-12,1,2\n", "Rename", edit("A,A", "A,B"), 1),
    (PRICES, "2021-03-12,1,2\n", "Add one", edit("2021", "date,A,B\n2021"), 1),
    (PRICES, "date,A,B\n2021-03-12,1,2\n2021-03-15,1", "remove the line", edit("2021-03-15,1", ""), 1),
    (PRICES, "X\ndate,A\n2021-03-12,1\n\nY\ndate,B\n2021-03-12,2\n", "`table`", setting(table="Y"), 2),
    (RETURNS, TWO_DAYS.format(1.5, -2.5), '"percent"', setting(units="percent"), 0.015),
    (RETURNS, TWO_DAYS.format("1.5%", 0.02), '"fraction"', setting(units="fraction"), 0.015),
    (RETURNS, TWO_DAYS.format(10, 11), "Are they prices", reader(PRICES), 10),
    (RETURNS, "date,open,close\n2021-03-12,1,2\n", "give them as prices", reader(PRICES), 2),
    (HOLDINGS, SHARES, "Pass `prices`", setting(prices={"KO": 50}), 0.3),
    (HOLDINGS, SHARES, "column headed `price`", edit("shares\nKO,6", "shares,price\nKO,6,50"), 0.3),
    (HOLDINGS, "ticker,a,b\nKO,0.3,7\nX,0.7,9\n", "set `column`", setting(column="a"), 0.3),
    (HOLDINGS, "ticker,a,b\nKO,3,7\nX,7,9\n", "Head one", edit(",a,", ",value,"), 0.3),
    (HOLDINGS, "ticker,weight\nKO,300\nX,700\n", "head the column `value`", edit("weight", "value"), 0.3),
    (HOLDINGS, "ticker,weight\nKO,2\nX,3\n", '"percent"', setting(units="percent"), 0.02),
    (HOLDINGS, "ticker,value\nX,5\nKO,#REF!\n", "under `missing`", setting(missing="#REF!"), 1),
    (HOLDINGS, "ticker,value\nKO,-50\n", "row for its cash", edit("-50\n", "-50\ncash,150\n"), -0.5),
    (HOLDINGS, "ticker,value\nKO,1,000\nX,3\n", "put quotes", edit("1,000\nX,3", '"1,000"\nX,3000'), 0.25),
    (HOLDINGS, "ticker~value\nKO~5\n", "`delimiter`", setting(delimiter="~"), 1),
    (HOLDINGS, LOTS, "Keep the rows of one date", edit("KO,2021-03-12,10\n", ""), 2 / 9),
    (FACTS, "ticker,beta\nKO,1\nKO,2\n", "duplicates", setting(duplicates="last"), 2),
    (FACTS, "ticker,beta,beta\nKO,1,2\n", "Rename", edit("beta,beta", "beta,size"), 1),
]


@pytest.mark.parametrize(("read", "text", "offer", "remedy", "first"), REMEDIES)
def test_a_remedy_works(write, read, text, offer, remedy, first):
    with pytest.raises(jp.InputError, match=offer):
        read(write(text))
    read, text, options = remedy(read, text)
    assert read(write(text), **options).iloc[0, 0] == pytest.approx(first)


def test_files_of_one_asset_each_under_one_header(write):
    paths = [write(TWO_DAYS.format(price, 4), f"{name}.csv") for name, price in (("X", 1), ("Y", 2))]
    with pytest.raises(jp.InputError, match='layout to "single"'):
        jp.read_prices(paths)
    assert jp.read_prices(paths, layout="single").iloc[0].to_dict() == {"X": 1, "Y": 2}


@pytest.mark.parametrize("name", ["~prices.csv", "a\0b", "x" * 300, "no**.csv"], ids=len)
def test_a_path_that_cannot_exist(name):
    with pytest.raises(jp.InputError, match="There is no file"):
        jp.read_prices(name)
