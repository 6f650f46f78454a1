"""Whatever a file holds, reading it gives a table or an InputError, without exhausting time or memory."""

import random
import re
from contextlib import suppress

import openpyxl
import pytest

import jaxport as jp
from jaxport.cli.config import read_config
from jaxport.cli.toml import read_toml
from jaxport.reading.holdings.assets import read_assets
from jaxport.reading.holdings.holdings import read_holdings

SAMPLES = [
    "date,ticker,series,close\n2021-03-12,A,EQ,10.5\n2021-03-12,A,N1,7\n2021-03-15,B,EQ,11\n",
    "1704153600,10,12,9,11,5\n1704240000,11,13,10,10.5,6\n",
    "ticker,name,shares,price,weight\nA,Alpha,6,50,30%\n-,US Dollar,700,1,70%\nTotal,,,,100%\n",
]
CELLS = [
    "",
    "-",
    "0",
    "-66",
    "1e400",
    "5%",
    "cash",
    "date",
    "ticker",
    '"',
    "\n",
    "2019.1",
    "²",
    "#N/A",
    "1,5",
]


@pytest.mark.parametrize("read", [jp.read_prices, jp.read_returns, read_assets, read_holdings])
def test_changed_cells_give_a_table_or_an_input_error(write, read):
    generator, tables = random.Random(0), 0
    for _ in range(90):
        parts = re.split("([,\n])", generator.choice(SAMPLES))
        for _ in range(generator.randint(1, 3)):
            parts[generator.randrange(len(parts))] = generator.choice(CELLS)
        options = {"column": "close", "units": "percent"} if read is jp.read_returns else {}
        with suppress(jp.InputError):
            tables += read(write("".join(parts)), **options).size > 0
    assert 0 < tables < 90


@pytest.mark.parametrize("filler", ["\t", " (", "cash ", "a."])
def test_a_very_long_cell(write, filler):
    cell = "x" + filler * 20_000 + "y"
    assert list(read_holdings(write(f"ticker,value,{cell}\nKO,5,{cell}\n"))["value"]) == [5]
    assert list(jp.read_prices(write(f"date,{cell}\n2021-03-12,1.5\n"), delimiter=",").iloc[0]) == [1.5]


@pytest.mark.parametrize("vast", ["1.7976931348623157E308", "3.4028235e38"])
def test_the_largest_float_is_not_an_amount(write, vast):
    prices = write(f"date,A\n2021-03-12,1.5\n2021-03-15,{vast}\n")
    with pytest.raises(jp.InputError, match=r"Line 3.*infinite"):
        jp.read_prices(prices)
    assert jp.read_prices(prices, missing=vast)["A"].count() == 1
    with pytest.raises(jp.InputError, match="infinite"):
        read_holdings(write(f"ticker,shares,price\nKO,{vast},50\n"))


def test_a_return_that_overflows(write):
    prices = jp.read_prices(write("date,A\n2021-03-12,1e-320\n2021-03-15,5\n2021-03-16,6\n"))
    with pytest.raises(jp.InputError, match="inf for A at 2021-03-15"):
        jp.estimate(jp.to_returns(prices))


def test_one_very_long_line(write):
    with pytest.raises(jp.InputError, match="Line 5002 has 5,001 cells"):
        jp.read_prices(write("date,A\n" + "2021-03-12,1\n" * 5000 + "," * 5000 + "\n"))


def test_a_stray_cell_in_a_far_corner_of_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "A"])
    book.active.append(["2021-03-12", 1.5])
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert jp.read_prices(tmp_path / "a.xlsx").shape == (1, 1)
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jp.InputError, match="stray cell"):
        jp.read_prices(tmp_path / "a.xlsx")


def test_a_stray_byte_in_utf8(tmp_path):
    (tmp_path / "a.csv").write_bytes("date,Société,Nestl".encode() + b"\xe9\n2021-03-12,1,2\n")
    assert list(jp.read_prices(tmp_path / "a.csv")) == ["Société", "Nestlé"]


def test_unix_times_that_a_spreadsheet_has_rounded(write):
    with pytest.raises(jp.InputError, match="Unix times"):
        jp.read_prices(write("1.70415E+12,10,12,9,11\n1.70424E+12,11,13,10,10.5\n"))


@pytest.mark.parametrize(
    "text", ["a" + ".a" * 10**5 + " = 1", "a = " + "[" * 10**5, "a = 0x" + "f" * 9000], ids=len
)
def test_odd_configs(write, text):
    with pytest.raises(jp.InputError, match=r"dotted parts|not valid TOML"):
        read_toml(write(text, "config.toml"))


@pytest.mark.parametrize(
    "lines",
    ['prices = "~prices.csv"', f'prices = "AA.csv"\n[estimate]\nperiods_per_year = {10**400}'],
    ids=len,
)
def test_odd_values_in_a_config(write, lines):
    write("date,A\n2021-03-12,1\n2021-03-15,2\n2021-03-16,3\n")
    with pytest.raises(jp.InputError, match=r"no file|must be a number"):
        read_config(write(f"[grid]\ncardinality = 1\nrisk_aversion = 1\n[data]\n{lines}\n", "config.toml"))
