import inspect

import pytest

import jaxport as jp
from jaxport.cli.config import KEYS, axis_values, read_config
from jaxport.cli.main import main
from jaxport.cli.toml import read_toml

K = "cardinality = { start = 0, stop = 9, step = 1 }"


def test_the_example_is_the_papers_experiment(config):
    market, mandate, keywords = read_config(config())
    assert keywords == {
        "cardinality": list(range(10)),
        "risk_aversion": [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0],
        "model": ["nominal", "optimistic", "pessimistic"],
        "verify": 3,
    }
    assert market.realised.shape == (5, 20)
    assert (mandate.min_position, mandate.max_position, mandate.min_cash) == (0.05, 0.2, -0.5)
    assert (mandate.transaction_cost, mandate.lending_rate, mandate.borrowing_rate) == (0.003, 0.009, 0.017)


def test_the_examples_commented_settings_can_be_turned_on(config):
    keys = ("initial_weights", "policy", "time_limit", "drift")
    _, mandate, keywords = read_config(config(*((f"# {key} =", f"{key} =") for key in keys)))
    assert mandate.initial_weights == {"AAPL": 0.2, "KO": 0.1}
    assert set(keys[1:]) < set(keywords)


def test_every_keyword_of_sweep_has_a_key():
    assert {*KEYS["grid"], *KEYS["solver"], "market", "mandate", "stresses", "out", "fresh"} == set(
        inspect.signature(jp.sweep).parameters
    )


@pytest.mark.parametrize(
    ("key", "given", "values"),
    [
        ("cardinality", {"start": 2, "stop": 4}, [2, 3, 4]),
        ("cardinality", {"start": 1, "stop": 6, "step": 2}, [1, 3, 5]),
        ("cardinality", [{"start": 3, "stop": 1, "step": -1}, 20], [3, 2, 1, 20]),
        ("risk_aversion", {"start": 0.1, "stop": 0.7, "step": 0.2}, [0.1, 0.3, 0.5, 0.7]),
        ("risk_aversion", {"start": 0.5, "stop": 0.5, "step": 0.1}, [0.5]),
        ("risk_aversion", {"start": 0, "stop": 1, "step": 0.4}, [0, 0.4, 0.8]),
        ("risk_aversion", {"start": 0, "stop": 1, "step": 1 / 49}, [step / 49 for step in range(50)]),
        ("risk_aversion", {"start": 0, "stop": 1, "step": 0.1666666667}, [step / 6 for step in range(7)]),
        ("model", {"start": -1, "stop": 1, "step": 0.5}, [-1, -0.5, 0, 0.5, 1]),
    ],
)
def test_a_range_includes_its_end_and_is_exact(key, given, values):
    assert axis_values(key, given) == values


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("min_position =", "min_postion =", "Did you mean 'min_position'?"),
        ("[mandate]", "[Mandates]", "unknown table [Mandates]. Did you mean 'mandate'?"),
        ("verify = 3", "max_cash = 0", "It belongs in [mandate]."),
        ("verify = 3", "polcy = 0", "Did you mean 'policy', in [grid]?"),
        ("verify = 3", "out = 'run'", "--out"),
        ("[data]", "verify = 1\n[data]", "It belongs in [solver]."),
        ("[solver]", "[[solver]]", "solver must be one table"),
        (K, "K = 5", "Did you mean 'cardinality'"),
        (K, "", "[grid] needs cardinality"),
        (K, "cardinality = 2.5", "cardinality is 2.5"),
        ("stop = 9", "end = 9", "unknown key 'end'"),
        ("stop = 9", "stop = '9'", "not a number"),
        ("stop = 9", "stop = inf", "not a number"),
        ("stop = 9", "stop = -9", "never gets from 0 to -9"),
        ("step = 0.1", "step = 0", "never gets"),
        ("step = 0.1", "step = 1e-300", "more values than the limit"),
        (", step = 0.1", "", "has no step"),
        ("= 0.003 ", "= 10 ", "basis points"),
        ("verify = 3", "verify = 'three'", "verify must be a whole number"),
        ('"prices.csv"', '"absent.csv"', "absent.csv"),
        ("= 0.05", "= 5%", "5% is 0.05"),
        ("= 0.05", "= 0,05", "decimal point"),
        ("= 0.05", "= .05", "a digit on each side"),
        ("= -0.5", "= −0.5", "minus sign"),
        ('"quarter"', "quarter", 'needs "quotes"'),
        ('"quarter"', "“quarter”", "straight quotes"),
        ('"prices.csv"', r'"C:\data\prices.csv"', "single quotes"),
        ("verify = 3", "drift = True", "lower case"),
        ("verify = 3", "verify = 3\nverify = 4", "only once"),
        ("verify = 3", "verify: 3", "key = value"),
    ],
)
def test_a_mistake_gets_one_clear_message_and_writes_nothing(config, capsys, old, new, said):
    path = config((old, new))
    assert main(["sweep", str(path), "--out", "run"]) == 2
    printed = capsys.readouterr()
    assert said in printed.err and printed.err.startswith("jaxport: error: ") and printed.out == ""
    assert not (path.parent / "run").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_bytes(f"# Société{newline}[grid]{newline}draws = 2".encode(encoding))
    assert read_toml(tmp_path / "c.toml") == {"grid": {"draws": 2}}


def test_a_config_may_be_pasted_from_a_web_page(tmp_path):
    (tmp_path / "c.toml").write_text('```toml\n[data]\nprices\xa0=\xa0"a\xa0b.csv"\n```\n', "utf-8")
    assert read_toml(tmp_path / "c.toml") == {"data": {"prices": "a\xa0b.csv"}}


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    (tmp_path / "c.toml").write_bytes('[data]\nprices = "Société.csv"'.encode("cp1252"))
    with pytest.raises(jp.InputError, match=r"Soci.t.\.csv.*Save it as UTF-8"):
        read_toml(tmp_path / "c.toml")


def test_tickers_with_dots_need_no_quotes_and_paths_follow_the_config(tmp_path):
    (tmp_path / "r.csv").write_text(
        "date,BRK.B,600036.SS\n2020-01-31,.01,.02\n2020-02-29,.03,-.01\n2020-03-31,0,.01"
    )
    (tmp_path / "c.toml").write_text(
        '[data]\nreturns = "r.csv"\n[estimate]\nmean_error = { BRK.B = 0.01, 600036.SS = 0.02 }\n'
        "[mandate]\ninitial_weights = { BRK.B = 0.5, 600036.SS = 0.25 }\n"
        "[grid]\ncardinality = 1\nrisk_aversion = 0.5"
    )
    market, mandate, _ = read_config(tmp_path / "c.toml")
    assert mandate.initial_weights == {"BRK.B": 0.5, "600036.SS": 0.25}
    assert market.mean_error.high.ravel().tolist() == [0.01, 0.02]


def test_a_very_long_list_is_read(tmp_path):
    values = [step / 50_000 for step in range(50_001)]
    (tmp_path / "long.toml").write_text(f"[grid]\nrisk_aversion = {values}\n")
    assert read_toml(tmp_path / "long.toml") == {"grid": {"risk_aversion": values}}


def test_a_config_varies_the_estimate_and_names_stresses(config, scripted):
    scripted()
    path = config()
    path.with_name("view.csv").write_text("date,AAPL,KO\n2000-01-31,0.02,0.01\n2000-02-29,0.03,0.01\n")
    path.write_text(
        '[data]\nprices = "prices.csv"\nperiod = "month"\n'
        '[stresses]\n"2008" = { start = 2008-08-29, end = 2009-02-27 }\n'
        "period = { moves = { AAPL = -0.5 } }\n"
        "[grid]\ncardinality = 2\nrisk_aversion = 0.5\nresamples = 2\nregret = false\n"
        '[grid.vary]\nwindow = [{ start = 24, stop = 25 }, "all"]\nmean = ["view.csv", "shrunk"]\n'
        "[grid.scenarios]\ncrisis = { start = 2007-07-01, end = 2009-03-31 }\n"
    )
    market, mandate, keywords = read_config(path)
    result = jp.sweep(market, mandate, **keywords)
    assert result.cells["window"].unique().tolist() == [24, 25, float("inf")]
    assert result.cells["mean"].unique().tolist() == ["view.csv", "shrunk"]
    assert result.cells["model"].unique().tolist() == ["nominal", "crisis", "resample 1", "resample 2"]
    assert list(result.moves) == ["2008", "period"]
    assert result.regrets is None
