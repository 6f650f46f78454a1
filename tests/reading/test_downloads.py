"""Real downloads, against values read off the raw files."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.sources import market_from_config


@pytest.mark.parametrize(
    ("name", "count", "asset", "day", "price"),
    [
        ("ariva_de_semicolon_allianz", 59, None, "2020-01-09", 220.70),
        ("investing_com_sp500", 59, None, "2025-03-09", 5638.94),
        ("long_date_ticker_LSE", 60, "GSK.L", "2025-01-22", 1354.68994140625),
        ("nasdaq_com_AAPL", 20, None, "2020-05-21", 316.85),
        ("netease_gbk_600315", 55, "600315", "2017-12-28", 35.74),
        ("stooq_en_aapl", 59, None, "1984-09-10", 0.0990135),
        ("stooq_resaved_by_excel_semicolon_aapl", 59, None, "1984-09-10", 0.100165),
        ("tushare_pro_long", 60, "600759.SH", "2021-04-08", 1.96),
        ("yahoo_single_with_null_600036", 58, None, "2009-08-31", 9.399376),
        ("yfinance_history_tz_TCS", 19, None, "2026-03-24", 2398.800048828125),
        ("yfinance_multiheader_price_ticker", 171, "AAPL", "2015-01-05", 23.661270141601562),
    ],
)
def test_download(shared, name, count, asset, day, price):
    prices = jp.read_prices(shared / "data" / "formats" / f"{name}.csv")
    assert prices.loc[day, asset or name] == price
    assert prices.count().sum() == count
    assert prices.index.is_monotonic_increasing


def test_a_close_of_zero_is_missing(shared):
    assert np.isnan(
        jp.read_prices(shared / "data/formats/netease_gbk_600315.csv").loc["2017-12-01", "600315"]
    )


def test_negative_prices_are_refused(shared):
    with pytest.raises(jp.InputError, match=r"negative.*-133\.11"):
        jp.read_prices(shared / "data/formats/akshare_qfq_negative_prices_600519.csv")


def test_the_french_file_needs_its_table_and_units(shared):
    path = shared / "data/formats/french_49_industry.CSV"
    with pytest.raises(jp.InputError, match=r"8 tables.*`table`"):
        jp.read_returns(path)
    with pytest.raises(jp.InputError, match="units"):
        jp.read_returns(path, table=1)
    monthly = jp.read_returns(path, table="Equal Weighted Returns -- Monthly", units="percent")
    assert monthly.loc["1926-08-31", "Food"] == pytest.approx(0.0395)
    assert "Soda" not in monthly
    assert "Soda" in monthly.attrs["notices"][-1]
    assert jp.read_returns(path, table=3, units="percent").loc["1933-12-31", "Beer"] == pytest.approx(1.8918)


def test_a_config_alone_reproduces_the_shanghai_returns(shared):
    expected = pd.read_csv(shared / "reference/shanghai_returns.csv", index_col=0, parse_dates=True)
    span = {"start": date(2007, 3, 1), "end": date(2015, 3, 31)}
    data = {"prices": "shanghai", "period": "quarter", "tickers": list(expected), **span}
    market = market_from_config(data, {"method": "walk_forward", "periods": 5}, shared / "data")
    assert market.assets == tuple(expected)
    np.testing.assert_allclose(market.realised, expected[27:], atol=1e-10)
    np.testing.assert_allclose(market.mean[0], expected[:27].mean(), atol=1e-10)
    returns = jp.to_returns(jp.read_prices(shared / "data/shanghai"), "quarter", **span)
    assert list(returns.index) == list(expected.index)
    np.testing.assert_allclose(returns[expected.columns], expected, atol=1e-10)


def test_orlib_file(shared):
    market = market_from_config({"orlib": "port1.txt"}, {}, shared / "data/orlib")
    assert market.mean.shape == (1, 31)
    assert (market.mean[0, 1], market.covariance[0, 1, 1]) == (0.004177, pytest.approx(0.040258**2))
