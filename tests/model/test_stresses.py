"""Stresses, and the moves that follow from them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.study import build_study

ABC = list("ABC")
LINKED = jp.Market(pd.Series(0.0, ABC), [[0.04, 0.02, 0], [0.02, 0.04, 0], [0, 0, 0.09]])
SECTORS = {"A": "tech", "B": "tech", "C": "oil", "Z": "banks"}
PRICES = pd.DataFrame(
    {"A": [10, 20, np.nan, 15, 99], "B": [np.nan, np.nan, 5, 6, 99], "C": [8, np.nan, 7, np.nan, 99]},
    pd.to_datetime(["2020-01-02", "2020-01-03", "2020-01-06", "2020-01-07", "2020-01-09"]),
)


def study_of(stress, market=LINKED, **settings):
    return build_study(market, jp.Mandate(**settings), {"s": stress})


def moves_of(stress, market=LINKED, **settings):
    return study_of(stress, market, **settings).terms.moves[0]


@pytest.mark.parametrize(
    ("stress", "moves"),
    [
        (jp.Stress({"A": -0.2}), [-0.2, -0.1, 0]),
        (jp.Stress({"A": -0.2}, spread=False), [-0.2, 0, 0]),
        (jp.Stress({"tech": -0.3, "B": 0.1}, groups=SECTORS), [-0.3, 0.1, 0]),
        (jp.Stress(pd.Series([-0.2, np.nan, 0.1], ABC)), [-0.2, -0.1, 0.1]),
        (jp.Stress([-1, 0, 0.5]), [-1, 0, 0.5]),
        # B is not yet listed. It follows A and C together, or its own sector.
        (jp.Stress.between(PRICES, "2020-01-05", "2020-01-08"), [-0.25, -0.1875 * 0.01 / 0.0325, -0.125]),
        (
            jp.Stress.between(PRICES[::-1], "2020-01-05", "2020-01-08", groups=SECTORS),
            [-0.25, -0.125, -0.125],
        ),
        (jp.Stress.between(PRICES.tz_localize("Asia/Tokyo"), "2020-01-06", "2020-01-07"), [-0.25, 0.2, 0]),
    ],
)
def test_known_moves(stress, moves):
    np.testing.assert_allclose(moves_of(stress), moves, atol=1e-15)


def test_nothing_follows_below_zero():
    market = jp.Market({"A": 0, "B": 0}, [[0.01, 0.03], [0.03, 0.1]])
    assert moves_of(jp.Stress({"A": -0.5}), market).tolist() == [-0.5, -1]


@pytest.mark.parametrize("keys", [3, 130])
@pytest.mark.parametrize("specific", [0.0, 0.01])
def test_both_forms_of_covariance_follow_the_formula(keys, specific):
    random, names = np.random.default_rng(keys), [f"T{at}" for at in range(160)]
    root, variances = random.normal(0, 0.1, (160, 4)), specific * random.uniform(1, 2, 160)
    groups = dict.fromkeys(names, "rest") | dict.fromkeys(names[140:150], "ten")
    given = dict(zip(names[:keys], random.uniform(-0.3, 0.1, keys), strict=True)) | {"ten": -0.2}
    portfolios = np.column_stack([np.eye(160)[:, :keys], (np.arange(160) // 10 == 14) / 10])
    matrix = root @ root.T + np.diag(variances)
    inverse = np.linalg.pinv(portfolios.T @ matrix @ portfolios, 1e-12)
    expected = (matrix @ portfolios @ inverse @ list(given.values())).clip(-1)
    expected[140:150] = -0.2
    for covariance in (matrix, jp.FactorCovariance(root, np.eye(4), variances)):
        moves = moves_of(jp.Stress(given, groups=groups), jp.Market(pd.Series(0.0, names), covariance))
        np.testing.assert_allclose(moves[keys:], expected[keys:], atol=1e-8)


def test_a_factor_covariance_is_never_written_out():
    random, names = np.random.default_rng(0), [f"T{at}" for at in range(3000)]
    risk = jp.FactorCovariance(random.normal(0, 0.1, (3000, 10)), np.eye(10), 0.01)
    market, stress = jp.Market(pd.Series(0.0, names), risk), jp.Stress(pd.Series(-0.1, names[:-5]))
    tracemalloc.start()
    moves_of(stress, market)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: jp.Stress({"A": -30}), "more than everything.*percentage"),
        (lambda: jp.Stress({"A": 5}), "percentage"),
        (lambda: jp.Stress({"A": 0.1, "B": 0.1, "C": 20}), r"\['C'\].*percentage"),
        (lambda: jp.Stress({"A": np.nan}), "Give a number"),
        (lambda: jp.Stress({}), "takes a move"),
        (lambda: jp.Stress(-0.3), "takes a move"),
        (lambda: jp.Stress({"A": -0.1}, spread="no"), "true or false"),
        (lambda: jp.Stress({"A": -0.1}, groups="sector"), "Map each asset"),
        (lambda: jp.Stress({"A": -0.1}, group=SECTORS), "Did you mean 'groups'"),
        (lambda: jp.Stress({"AA": -0.1}), "unknown asset: 'AA'. Did you mean 'A'"),
        (lambda: jp.Stress({"tehc": -0.1}, groups=SECTORS), "asset or group: 'tehc'. Did you mean 'tech'"),
        (lambda: jp.Stress({"banks": -0.1}, groups=SECTORS), "moves no asset"),
        (lambda: {"A": -0.1}, "Give a Stress"),
        (lambda: jp.Stress.between(PRICES, "2020-01-01", "2020-01-07"), "only from 2020-01-02 to 2020-01-09"),
        (lambda: jp.Stress.between(PRICES, "2020-01-03", "2020-01-10"), "only from"),
        (lambda: jp.Stress.between(PRICES, "2020-01-07", "2020-01-03"), "before its end"),
        (lambda: jp.Stress.between(PRICES, "2020-01-04", "2020-01-05"), "no row"),
        (lambda: jp.Stress.between(PRICES, "01/03/2020", "2020-01-07"), "Give a day"),
        (lambda: jp.Stress.between(PRICES - 14, "2020-01-03", "2020-01-07"), "not returns"),
        (lambda: jp.Stress.between(PRICES.reset_index(drop=True), "2020-01-03", "2020-01-07"), "dates by"),
        (lambda: jp.Stress.between(PRICES.add_prefix("X"), "2020-01-03", "2020-01-07"), "moves no asset"),
    ],
)
def test_refusals(make, said):
    with pytest.raises(jp.InputError, match=said):
        moves_of(make())


def test_notices():
    def said(*arguments, **settings):
        return " ".join(study_of(*arguments, **settings).notices)

    assert "move, this much was filled in: 43% in 's'" in said(
        jp.Stress({"A": -0.2}), initial_weights=[0.2, 0.3, 0]
    )
    assert not said(jp.Stress({"A": -0.2}, spread=False), initial_weights=[0.2, 0.3, 0])
    assert "no asset for 'Q'" in said(jp.Stress({"A": -0.2, "Q": 0.1}), unknown_assets="ignore")
    assert "both an asset and a group" in said(jp.Stress({"C": -0.2}, groups=SECTORS | {"A": "C"}))
    assert "No move is given for 'B'" in said(jp.Stress(pd.Series([-0.2, np.nan, 0], ABC)))
    assert "gains 150%" in said(jp.Stress({"C": 1.5}))
    crash = jp.Stress.between(PRICES, "2020-01-03", "2020-01-07")
    for first_end, is_hindsight in (("2020-01-31", True), ("2020-02-29", False)):
        flat = pd.DataFrame(0.0, pd.date_range(first_end, periods=2, freq="ME"), ABC)
        assert ("hindsight" in said(crash, jp.Market(flat, np.eye(3), realised=flat))) == is_hindsight


def test_tickers_take_the_markets_spelling():
    market = jp.Market({"BRK.B": 0, "BF.B": 0}, np.eye(2))
    assert moves_of(jp.Stress({"BRK-B": -0.1, "x": -0.2}, groups={"BF/B": "x"}), market).tolist() == [
        -0.1,
        -0.2,
    ]


def test_a_stress_that_no_limit_uses_changes_no_fingerprint():
    assert study_of(jp.Stress({"A": -0.2})).fingerprints() == build_study(LINKED, jp.Mandate()).fingerprints()
