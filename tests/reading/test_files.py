"""Encodings, workbooks, archives and folders, and the limits on their size."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.reading.files import sheets
from jaxport.reading.prices import values
from tests.reading.samples import BOTH, WIDE, assert_same, rows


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


def test_size_limits(write, tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 1000)
    (tmp_path / "small.gz").write_bytes(gzip.compress(WIDE.encode() * 100))
    for path in (write(WIDE * 100), tmp_path / "small.gz"):
        with pytest.raises(jp.InputError, match="limit"):
            jp.read_prices(path)
    monkeypatch.setattr(values, "MAX_VALUES", 5)
    with pytest.raises(jp.InputError, match="3 dates by 2 assets"):
        jp.read_prices(write(WIDE))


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


@pytest.mark.parametrize("suffix", ["bz2", "xz"])
def test_other_compressions(tmp_path, suffix):
    BOTH.to_csv(tmp_path / f"prices.csv.{suffix}")
    assert_same(jp.read_prices(tmp_path), BOTH)
