"""Facts by ticker: numbers as numbers, and labels as text."""

import pandas as pd
import pytest

from jaxport.errors import InputError
from jaxport.reading.holdings.assets import read_assets

PLAIN = "ticker,sector,beta\nKO,Consumer Staples,0.6\nNA,Financials,1.25\n"
FACTS = {"KO": {"sector": "Consumer Staples", "beta": 0.6}, "NA": {"sector": "Financials", "beta": 1.25}}
FORMS = {
    "plain": PLAIN,
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "titles and notes": "Our stocks, by sector\n\n" + PLAIN + "\nSource: us, and others\nEnd\n",
    "facts above": "Ticker:,FUND\nDate:,today\n\n" + PLAIN,
    "an empty corner": PLAIN.replace("ticker", ""),
    "from R": PLAIN.replace("ticker,", ""),
    "an unknown header": PLAIN.replace("ticker", "who"),
    "row numbers": ",sector,Symbol,beta\n0,Consumer Staples,KO,0.6\n1,Financials,NA,1.25\n",
    "gaps and repeats": PLAIN.replace("NA,", "\nticker,sector,beta\nNA,") + "NA,Financials,\n",
}


@pytest.mark.parametrize("name", FORMS)
def test_forms(write, name):
    assert read_assets(write(FORMS[name])).to_dict("index") == FACTS


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_other_formats(tmp_path, suffix):
    frame = pd.DataFrame.from_dict(FACTS, "index")
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(tmp_path / f"a.{suffix}")
    assert read_assets(tmp_path).to_dict("index") == FACTS


@pytest.mark.parametrize("mark", ",;\t|")
def test_a_table_without_numbers(write, mark):
    rows = ["symbol,kind,style", "KO,Stock,Value", "SPY,Fund,Index", "ID,Stock,Big and old"]
    facts = read_assets(write("\n".join(rows).replace(",", mark)))
    assert facts["kind"].to_dict() == {"KO": "Stock", "SPY": "Fund", "ID": "Stock"}


def test_codes_and_labels_stay_text(write):
    facts = read_assets(write("code,region,sic,yield,cap\n0700,NA,0100,2%,-\n7203,-,3711,n/a,$5\nX,,,,\n"))
    assert facts.astype(object).fillna("?").to_dict("list") == {
        "region": ["NA", "?", "?"],
        "sic": ["0100", "3711", "?"],
        "yield": [0.02, "?", "?"],
        "cap": ["?", 5, "?"],
    }
    assert list(facts.index) == ["0700", "7203", "X"]


def test_labels_that_look_alike(write):
    facts = read_assets(write("ticker,sector\nA,Café bar\nB,Cafe\u0301\u00a0bar\nC,Oil\nD,OIL\n"))
    assert list(facts["sector"]) == ["Café bar", "Café bar", "Oil", "OIL"]
    assert "'Oil' and 'OIL'" in facts.attrs["notices"][0]


def test_a_stray_word_among_numbers_is_pointed_out(write):
    path = write(PLAIN + "PG,Staples,soon\n")
    assert "Line 4, column 'beta': 'soon'" in read_assets(path).attrs["notices"][0]
    assert read_assets(path, missing="soon")["beta"].sum() == 1.85


def test_files_are_joined_by_ticker(write):
    paths = [write(PLAIN), write("symbol,country\nNA,Canada\n", "b.csv")]
    assert read_assets(paths).loc["NA"].to_dict() == FACTS["NA"] | {"country": "Canada"}


def test_a_ticker_with_two_sectors(write):
    path = write(PLAIN + "KO,Drinks,0.6\n")
    with pytest.raises(InputError, match=r"KO.*'Consumer Staples' and 'Drinks'.*duplicates"):
        read_assets(path)
    assert read_assets(path, duplicates="last").loc["KO", "sector"] == "Drinks"
    assert list(read_assets(path, tickers=["NA"]).index) == ["NA"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("KO,Staples\nPG,Staples\n", {}, "no header row"),
        ("ticker\nKO\n", {}, "at least one more column"),
        ('ticker,sector\nKO,"Staples\nPG,Staples\n', {}, "Line 2 opens a quotation"),
        ("ticker,sector\nKO,Food, drink\n", {}, "Line 2.*quotes"),
        (PLAIN.replace("beta", "sector"), {}, "headed 'sector'"),
        (PLAIN, {"ticker_column": "tikker"}, "Did you mean 'ticker'"),
        (PLAIN, {"tickers": ["KOO"]}, "Did you mean 'KO'"),
        (PLAIN, {"layout": "wide"}, "does not apply"),
    ],
)
def test_refusals_name_the_cause(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_assets(write(text), **options)


def test_real_files(shared):
    path = shared / "data/sp504/constituents.csv"
    assert read_assets(path).to_dict() == pd.read_csv(path, index_col=0).to_dict()
    fund = read_assets(shared / "data/holdings/ishares_ivv.csv")
    assert (len(fund), fund["Sector"].nunique(), fund.loc["MSFT", "Price"]) == (503, 11, 291.6)
