"""Forecasts in a config: the forms of their files, and the estimate's settings in [grid.vary]."""

import numpy as np
import pytest

import jaxport as jp
from jaxport.cli.sources import market_from_config, with_varied_estimate
from jaxport.model.grid.study import build_study
from jaxport.model.market.reestimation import varied_markets
from tests.estimation.tables import random_prices

WIDE = "date,MU,2330,BRK.B\n2002-09-30,0.01,-0.02,0.03\n2002-10-31,0.02,0.01,0\n2002-11-30,0.04,0.04,0.04\n"
LONG = "".join(
    f"{day},{ticker},0.07,{value}\n"
    for day, *values in (row.split(",") for row in WIDE.splitlines()[1:])
    for ticker, value in zip(("MU", "2330", "BRK.B"), values, strict=True)
)
DATED, SAME = [[0.01, -0.02, 0.03], [0.02, 0.01, 0]], [[0.01, -0.02, 0.03]] * 2
DATA = {"prices": "prices.csv"}


@pytest.fixture
def folder(tmp_path):
    random_prices(23, 3, "ME").set_axis(["MU", "2330", "BRK.B"], axis=1).to_csv(tmp_path / "prices.csv")
    return tmp_path


def replayed(folder, text, mean="f.csv"):
    (folder / "f.csv").write_text(text)
    return market_from_config(DATA, {"method": "walk_forward", "periods": 2, "mean": mean}, folder)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (WIDE, DATED),
        ("date,ticker,return,forecast\n" + LONG, DATED),
        ("Datum;MU;2330;BRK.B\n30.09.2002;1%;-2%;3%\n31.10.2002;2,0%;1%;0%\n", DATED),
        ("ticker,2002-09-30,2002-10-31\nMU,0.01,0.02\n2330,-0.02,0.01\nBRK.B,0.03,0\n", DATED),
        ("ticker,name,price,Expected return (%)\nMU,a,9,1\n2330,b,8,-2\nBRK.B,c,7,3\n", SAME),
        ("MU,0.01\n2330,-0.02\nBRK.B,3%\n", SAME),
        ("ticker,forecast\nMU,0.01\n2330,-0.02\nBRK.B,0.03\nTotal,7\n", SAME),
        ("MU,BRK.B\n0.01,0.03\n", [[0.01, 0.02, 0.03]] * 2),
        (",0\n2330,0.01\n2002,0.5\n2003,0.5\n", [[0.01] * 3] * 2),
    ],
)
def test_forecasts_are_read_as_people_save_them(folder, text, expected):
    market = replayed(folder, text)
    np.testing.assert_allclose(market.mean, expected)
    assert market.provenance.mean_files == [str(folder / "f.csv")]


def test_settings_go_beside_the_file_and_tickers_may_be_written_out(folder):
    percent = "date,MU,2330,BRK.B\n2002-09-30,1,-2,3\n2002-10-31,2,1,0\n"
    np.testing.assert_allclose(replayed(folder, percent, {"file": "f.csv", "units": "percent"}).mean, DATED)
    np.testing.assert_allclose(
        replayed(folder, "", {"MU": 0.01, "2330": -0.02, "BRK": {"B": 0.03}}).mean, SAME
    )
    with pytest.raises(jp.InputError, match="scores or percentages"):
        replayed(folder, percent)


@pytest.mark.parametrize(
    ("text", "mean", "words"),
    [
        (
            "ticker,as of,forecast\nMU,2002-11-30,0.01\n2330,2002-11-30,0.02\n",
            "f.csv",
            "after the first decision",
        ),
        ("ticker,fast,slow\nMU,0.01,0.02\n2330,0.02,0.01\n", "f.csv", 'fast, slow.*mean = { file = "f.csv"'),
        (WIDE, "shrunken", "Did you mean 'shrunk'"),
        (WIDE, "g.csv", "g.csv"),
        (WIDE, 0.01, "path in quotes"),
        (WIDE, {"file": "f.csv", "unit": "percent"}, "Did you mean 'units'"),
    ],
)
def test_a_bad_forecast_file_is_refused(folder, text, mean, words):
    with pytest.raises(jp.InputError, match=words):
        replayed(folder, text, mean)


def test_a_changed_forecast_changes_the_inputs_of_a_run(folder):
    one, other = (
        build_study(replayed(folder, text), jp.Mandate()).fingerprints()
        for text in (WIDE, WIDE.replace("-0.02", "-0.03"))
    )
    assert [name for name in one if one[name] != other[name]] == ["mean"]


def test_files_are_labelled_by_name_and_each_estimator_gets_its_setting(folder):
    (folder / "signals").mkdir()
    (folder / "signals/fast.csv").write_text(WIDE)
    vary = {
        "mean": ["signals/fast.csv", "shrunk"],
        "covariance": ["sample", "factor", "ewma"],
        "window": [12],
    }
    estimate, vary = with_varied_estimate({"halflife": 3, "factors": 2}, vary, folder)
    varied = varied_markets(market_from_config(DATA, estimate, folder), vary)
    assert varied.axes["mean"] == ["fast.csv", "shrunk"]
    returns = jp.to_returns(jp.read_prices(folder / "prices.csv"))
    own = [
        {"covariance": "sample"},
        {"covariance": "factor", "factors": 2},
        {"covariance": "ewma", "halflife": 3},
    ]
    for market, settings in zip(varied.markets[:3], own, strict=True):
        np.testing.assert_allclose(market.covariance, jp.estimate(returns, window=12, **settings).covariance)
        np.testing.assert_allclose(market.mean, 0.04)
