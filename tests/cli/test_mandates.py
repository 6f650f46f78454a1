"""Limits, holdings files and varied settings in the config."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.commands import EXAMPLE
from jaxport.cli.config import read_config
from jaxport.cli.main import main
from jaxport.cli.stresses import stresses_from_config
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study


@pytest.fixture
def written(tmp_path):
    """Writes a config with these lines, beside the example's files. In them KO is called BF-B."""
    for name in ("prices.csv", "assets.csv"):
        (tmp_path / name).write_text((EXAMPLE / name).read_text().replace("KO", "BF-B"))
    (tmp_path / "held.csv").write_text("Ticker,Shares\nAAPL,10\nBF.B,20\n")
    (tmp_path / "index.csv").write_text("name;Weight\nAAPL;0,5\nGONE;0,25\nXOM;0,25\n")

    def write(mandate="", vary="", data='assets = "assets.csv"'):
        grid = f"[grid]\ncardinality = 2\nrisk_aversion = 0.5\n[grid.vary]\n{vary}"
        (tmp_path / "config.toml").write_text(
            f'[data]\nprices = "prices.csv"\n{data}\n{grid}\n[mandate]\n{mandate}'
        )
        return tmp_path / "config.toml"

    return write


def study_and_grid(path):
    market, mandate, keywords = read_config(path)
    study = build_study(market, mandate)
    return study, build_grid(study, **keywords)


def test_limits_and_varied_settings(written):
    limits = [
        'group = "Sector"\nmax = 0.3',
        'tickers = ["XOM", "CVX"]\nname = "oil"',
        'exposure = "beta"\nmin = 0.9',
    ]
    vary = (
        '"Sector.max" = { start = 0.2, stop = 0.4, step = 0.1 }\noil.max_holdings = { start = 0, stop = 1 }'
    )
    _, grid = study_and_grid(written("".join(f"[[mandate.limits]]\n{each}\n" for each in limits), vary))
    axes = {name: values.tolist() for name, values in grid.variants.axes.items()}
    assert axes == {"Sector.max": [0.2, 0.3, 0.4], "oil.max_holdings": [0, 1]}
    sums = grid.variants[5].weight_sums
    assert (sums.names[0], sums.names[-1]) == ("Sector 'Technology'", "exposure 'beta'")
    assert (sums.values[0, 0].sum(), sums.high[0, 0], sums.low[0, -1]) == (3, 0.4, 0.9)


def test_holdings_files(written):
    lines = """initial_weights = "held.csv"
        benchmark = { file = "index.csv", ticker_column = "name" }
        unknown_assets = "ignore"
        """
    study, _ = study_and_grid(written(lines))
    last = jp.read_prices(EXAMPLE / "prices.csv").iloc[-1]
    assert study.rules.initial_wealth == pytest.approx(10 * last["AAPL"] + 20 * last["KO"])
    assert study.account.shares[study.assets.index("BF-B")] == 20
    np.testing.assert_allclose(study.rules.benchmark[0, [0, -1]], [2 / 3, 1 / 3])
    assert "BF.B as BF-B" in " ".join(study.notices) and "rescaled without 'GONE'" in " ".join(study.notices)
    assert study_and_grid(written(lines + "initial_wealth = 1"))[0].rules.initial_wealth == 1


def test_a_walk_forward_values_shares_on_the_day_that_it_starts(written):
    data = 'period = "quarter"\n[estimate]\nmethod = "walk_forward"\nperiods = 4'
    study, _ = study_and_grid(written('initial_weights = "held.csv"', data=data))
    then = jp.read_prices(EXAMPLE / "prices.csv").loc["2021-12-31"]
    assert study.rules.initial_wealth == pytest.approx(10 * then["AAPL"] + 20 * then["KO"])
    assert "prices of 2021-12-31" in " ".join(study.notices)


def test_an_unquoted_ticker_finds_the_markets_spelling(written):
    study, _ = study_and_grid(written("initial_weights = { BF.B = 0.12, AAPL = 0.1 }"))
    assert study.rules.initial_weights[study.assets.index("BF-B")] == 0.12


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ({"mandate": "initial_weights = { BRK.B = 0.12 }"}, 'quote it, as in "BRK.B"'),
        ({"mandate": 'benchmark = { file = "index.csv", ticker_column = "name" }'}, "'GONE'.*unknown_assets"),
        ({"mandate": 'benchmark = "none.csv"'}, "none.csv"),
        ({"mandate": '[[mandate.limits]]\ngroup = "sectr"'}, "Did you mean 'sector'"),
        ({"mandate": '[[mandate.limits]]\ngroup = "sector"', "data": ""}, "Add its file to"),
        ({"mandate": '[[mandate.limits]]\ngroup = ["XOM"]'}, "use tickers"),
        ({"mandate": "[[mandate.limits]]\nmax = 0.3"}, "exactly one of"),
        ({"mandate": '[[mandate.limits]]\ngroup = "sector"\nmax_turnover = 1'}, "go above the first"),
        ({"mandate": '[[mandate.limits]]\nexposure = "beta"\nmax_holdings = 1'}, "is an exposure"),
        ({"vary": "sector.max = 0.3"}, "cannot be varied"),
    ],
)
def test_bad_configs_are_named(written, parts, said):
    with pytest.raises(jp.InputError, match=said):
        study_and_grid(written(**parts))


def test_the_flag_to_start_afresh_and_the_stored_shares(written, scripted, tmp_path):
    scripted()
    out = ["--out", str(tmp_path / "run")]
    assert main(["sweep", str(written()), *out]) == 0
    changed = str(written('initial_weights = "held.csv"', "max_gross = [1, 2]"))
    assert [main(["sweep", changed, *out, *flag]) for flag in ([], ["--fresh"])] == [2, 0]
    info = jp.load(tmp_path / "run").info
    assert (info.initial_shares[0], info.wealth_is_stated) == (10, True)


def test_volume_names_a_column_and_stresses_come_from_dates_tables_and_files(written, tmp_path):
    facts = pd.read_csv(tmp_path / "assets.csv").assign(ADV=2e6)
    facts.to_csv(tmp_path / "assets.csv", index=False)
    (tmp_path / "moves.csv").write_text("Ticker;Name;Shock\nAAPL;Apple;-12,5%\nBF.B;Brown;3%\n")
    path = written('impact = 0.1\nvolume = "adv"\ninitial_wealth = 1e6')
    market, mandate, _ = read_config(path)
    table = """
        crash = { start = 2008-09-12, end = 2009-03-06, group = "sector" }
        oil = { group = "sector", moves = { Energy = 0.1, BF.B = -0.2 }, spread = false }
        desk = { moves = "moves.csv" }
    """
    data = {"prices": "prices.csv", "assets": "assets.csv"}
    study = build_study(market, mandate, stresses_from_config(tomllib.loads(table), data, market, tmp_path))
    np.testing.assert_allclose(study.rules.impact, 0.05)
    moves = pd.DataFrame(study.terms.moves, study.terms.stresses, market.assets)
    prices = jp.read_prices(tmp_path / "prices.csv")
    fall = prices[:"2009-03-06"].iloc[-1] / prices[:"2008-09-12"].iloc[-1] - 1
    np.testing.assert_allclose(moves.loc["crash"], fall)
    assert moves.loc["oil", ["XOM", "BF-B", "AAPL"]].tolist() == [0.1, -0.2, 0]
    assert moves.loc["desk", ["AAPL", "BF-B"]].tolist() == pytest.approx([-0.125, 0.03])

    prices.pct_change().iloc[1:].to_csv(tmp_path / "returns.csv")
    data = {"returns": "returns.csv", "assets": "assets.csv"}
    crash = stresses_from_config(tomllib.loads(table), data, market, tmp_path)["crash"]
    np.testing.assert_allclose(crash.given.values, fall)


@pytest.mark.parametrize("rows", ["AAPL,-30\nKO,0.5\n", "AAPL,-30%\nKO,0.5%\n", "AAPL,-0.3\nKO,0.005\n"])
def test_moves_under_a_percent_sign(written, tmp_path, rows):
    (tmp_path / "moves.csv").write_text("ticker,Shock (%)\n" + rows)
    stress = stresses_from_config({"desk": {"moves": "moves.csv"}}, {}, read_config(written())[0], tmp_path)
    assert stress["desk"].given.values == pytest.approx([-0.3, 0.005])
    assert "no % sign of its own" in stress["desk"].notices[-1]


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        (-0.3, "Each key there names a stress"),
        ({"move": {"AAPL": -0.3}}, "Did you mean 'moves'"),
        ({"start": "2008-09-12"}, "both `start` and `end`"),
        ({"start": "1908-09-12", "end": "2009-03-06"}, "the prices only from"),
        ({"moves": {"AAPL": -30}}, "percentage"),
        ({"moves": {"Energy": -0.3}, "group": "sector"}, r"Add its file to \[data\]"),
        ({"moves": {"file": "assets.csv", "column": "sector"}}, "one column of moves"),
    ],
)
def test_a_faulty_stress_is_named(written, tmp_path, entry, said):
    market = read_config(written())[0]
    with pytest.raises(jp.InputError, match=f"'mine'.*{said}"):
        stresses_from_config({"mine": entry}, {"prices": "prices.csv"}, market, tmp_path)


def test_a_holding_that_is_not_yet_listed_and_a_benchmark_from_later(written, tmp_path):
    prices = jp.read_prices(tmp_path / "prices.csv")
    prices.iloc[:-30, prices.columns.get_loc("AAPL")] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    replay = '[estimate]\nmethod = "walk_forward"\nperiods = 36\nwindow = 24'
    with pytest.raises(jp.InputError, match="shares of 'AAPL', not yet listed at the first decision"):
        read_config(written('initial_weights = "held.csv"', data=replay))
    (tmp_path / "index.csv").write_text("Holdings as of 2031-06-30\n\nTicker,Weight\nXOM,0.5\nCVX,0.5\n")
    study, _ = study_and_grid(
        written('benchmark = "index.csv"\ninitial_weights = { AAPL = 0.1 }', data=replay)
    )
    said = " ".join(study.notices)
    assert "dated 2031-06-30" in said and "hindsight" in said and "'AAPL', which at the first" in said
