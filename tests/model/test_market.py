import pickle
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study

AB, BA = ["A", "B"], ["B", "A"]
MEAN = pd.Series([0.10, 0.02], AB)
COVARIANCE = pd.DataFrame(np.diag([0.01, 0.09]), BA, BA)
DATES = pd.to_datetime(["2020-03-31", "2020-06-30", "2020-09-30"])
INDEFINITE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])


def moments_of(market, model="nominal"):
    study = build_study(market, jp.Mandate())
    return study.moments(build_grid(study, cardinality=1, risk_aversion=0.5, model=model).models[0])


def matrix_of(moments, period=0):
    return moments.risk_scale * moments.risks[period].block(np.arange(moments.mean.shape[1]))


@pytest.mark.parametrize(
    "covariance",
    [
        COVARIANCE,
        COVARIANCE[AB],
        COVARIANCE.to_dict(),
        [COVARIANCE, COVARIANCE.loc[AB, AB]],
        jp.FactorCovariance(pd.DataFrame({"f": [0.0, 1.0]}, BA), [[0.05]], {"A": 0.04, "B": 0.01}),
        jp.FactorCovariance(
            pd.DataFrame({"f": [0.0, 1.0], "g": [1.0, 0.0]}, BA),
            pd.DataFrame(np.diag([0.01, 0.09]), ["g", "f"], ["g", "f"]),
            0,
        ),
    ],
)
def test_labels_are_matched_by_name(covariance):
    market = jp.Market(MEAN, covariance, {"B": 0.01, "A": 0.03})
    assert market.assets == ("A", "B")
    np.testing.assert_allclose(market.covariance, [np.diag([0.09, 0.01])] * market.periods, atol=1e-16)
    np.testing.assert_allclose(moments_of(market, "optimistic").mean[-1], [0.13, 0.03])


def test_periods_are_matched_by_name():
    mean = pd.DataFrame([[1, 2], [3, 4], [5, 6]], DATES, AB) / 100
    market = jp.Market(mean, COVARIANCE, realised=mean.iloc[::-1, ::-1])
    np.testing.assert_array_equal(market.realised, mean)
    assert build_study(market, jp.Mandate()).period_labels == ("2020-03-31", "2020-06-30", "2020-09-30")
    with pytest.raises(jp.InputError, match=r"realised has no value for period '2020-03-31'"):
        jp.Market(mean, COVARIANCE, realised=mean.shift(1, freq="QE"))


@pytest.mark.parametrize(
    ("mean", "covariance", "assets"),
    [
        (np.zeros(2), np.eye(2), (0, 1)),
        (jnp.zeros(2), jnp.eye(2), (0, 1)),
        ([0, 0], COVARIANCE, ("B", "A")),
        (pd.Series([0, 0], [7, 3]), np.eye(2), (7, 3)),
        ([pd.Series([0, 0], [7, 3])], np.eye(2), (7, 3)),
        ([0, 0], jp.FactorCovariance(pd.DataFrame({"f": [1, 1]}, [7, 3]), [[1]], 1), (7, 3)),
        ({"0": 0, "1": 0}, np.eye(2), ("0", "1")),
        ({"NA": 0, "TRUE": 0, "000001": 0}, np.eye(3), ("NA", "TRUE", "000001")),
    ],
)
def test_asset_labels_keep_their_form(mean, covariance, assets):
    assert jp.Market(mean, covariance).assets == assets


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"covariance": COVARIANCE.loc[["A"], ["A"]]}, "covariance has no value for asset 'B'"),
        ({"mean": MEAN[["A"]]}, "unknown asset: 'B'"),
        ({"mean": pd.Series([0, 0], ["A", "A"])}, "mean repeats 'A'"),
        ({"mean": {"Apple": 0}, "covariance": {"Aple": {"Aple": 1}}}, "'Aple'.*Did you mean 'Apple'"),
        ({"mean_error": {"A": 0.01}}, "mean_error has no value for asset 'B'"),
        ({"mean": [MEAN, MEAN.rename({"B": "C"})]}, "'C'"),
        ({"mean": MEAN.where(MEAN > 0.05)}, r"mean is NaN at \['B'\]"),
        ({"mean": MEAN.astype("Float64").where(MEAN > 0.05)}, r"mean is NaN at \['B'\]"),
        ({"mean": np.ma.masked_less(MEAN.to_numpy(), 0.05)}, r"mean is NaN at \['A'\]"),
        ({"mean": [MEAN, MEAN * [np.inf, 1]]}, r"mean is inf at \['period 2', 'A'\]"),
        ({"covariance": COVARIANCE.replace(0.01, np.nan)}, r"covariance is NaN at \['B', 'B'\]"),
        ({"covariance": jp.FactorCovariance([[1], [np.nan]], [[1]], 1)}, "loadings of asset 'B' have a NaN"),
        (
            {"covariance": jp.FactorCovariance([[1], [1]], [[1]], [1, np.nan])},
            "specific_variance is NaN.*'B'",
        ),
        ({"covariance": jp.FactorCovariance([[1], [1]], np.eye(2), 1)}, "there are 1 factors"),
        ({"covariance": jp.FactorCovariance(np.ones((2, 3)), INDEFINITE, 1)}, "eigenvalue -0.8"),
        ({"covariance": [[0.04, 0.01], [0.0, 0.04]]}, "symmetric"),
        ({"covariance": [0.01, 0.09]}, "numpy.diag"),
        ({"covariance": np.eye(3)}, "there are 2 assets"),
        ({"covariance": [[1, 0], [0]]}, "different lengths"),
        ({"covariance": "sample"}, "must be numbers.*'sample'"),
        ({"covariance": None}, "must be numbers"),
        ({"covariance": np.eye(2) * 1j}, "must be numbers"),
        ({"covariance": np.broadcast_to(0.0, (10**5, 10**5))}, "past the limit"),
        ({"mean": np.zeros((3, 2)), "covariance": [COVARIANCE] * 2}, "covers 2 periods.*cover 3"),
        ({"mean": np.zeros((0, 2))}, "mean has shape"),
        ({"mean": 0.1}, "mean has shape"),
        ({"mean": MEAN.to_frame()}, "mean is a column"),
        ({"mean": [10**400, 0]}, "mean must be numbers"),
        ({"mean_error": COVARIANCE}, "mean_error has the assets where its periods belong"),
        ({"covariance": jp.FactorCovariance([[1], [1]], [[1]], np.eye(2))}, "specific_variance is a matrix"),
        (
            {"covariance": jp.FactorCovariance([[1], [1]], [[1]], 1), "covariance_error": np.ones((2, 2))},
            "covariance_error is a matrix",
        ),
        ({"mean_error": -0.01}, "half-width cannot be negative"),
        ({"mean_error": (0.01, 0.02)}, "low <= 0 <= high"),
        ({"covariance_error": (-0.02, -0.01)}, "low <= 0 <= high"),
        ({"covariance_error": [0.01, 0.01]}, "assets x assets"),
        ({"covariance_scale": (1.1, 1.2)}, "covariance_scale"),
        ({"realised": [[0.1, -20.0]]}, "realised is -20.*'B'.*percentages"),
        ({"realised": [[0.1, np.nan]]}, "realised is NaN.*'B'"),
        ({"periods_per_year": 0}, "periods_per_year"),
        ({"repair": "no"}, "repair"),
    ],
)
def test_bad_input_is_named(given, said):
    with pytest.raises(jp.InputError, match=said):
        jp.Market(**{"mean": MEAN, "covariance": COVARIANCE} | given)


def test_the_market_keeps_its_own_copy():
    mean, covariance = np.array([0.1, 0.2]), np.eye(2)
    market = jp.Market(mean, covariance)
    mean[:], covariance[:] = np.nan, np.nan
    assert market.mean.tolist() == [[0.1, 0.2]]
    assert market.covariance.tolist() == [[[1, 0], [0, 1]]]


@pytest.mark.parametrize(
    ("model", "mean", "variance"),
    [
        ("nominal", 0.10, 0.04),
        ("optimistic", 0.13, 0.5 * 0.03),
        ("pessimistic", 0.09, 2 * 0.06),
        (0.5, 0.115, 0.75 * 0.035),
        (-0.25, 0.0975, 1.25 * 0.045),
    ],
)
@pytest.mark.parametrize("covariance", [[[0.04]], jp.FactorCovariance([[2.0]], [[0.005]], [0.02])])
def test_models_move_means_and_risk_opposite_ways(covariance, model, mean, variance):
    market = jp.Market([0.10], covariance, (-0.01, 0.03), (-0.01, 0.02), covariance_scale=(0.5, 2))
    moments = moments_of(market, model)
    assert (moments.mean[0, 0], matrix_of(moments)[0, 0]) == pytest.approx((mean, variance))


def test_errors_may_differ_by_period():
    market = jp.Market([0.1], [[0.04]], [[0.01], [0.02]], [[[0.0]], [[0.01]]])
    moments = moments_of(market, "pessimistic")
    np.testing.assert_allclose(moments.mean, [[0.09], [0.08]])
    assert [matrix_of(moments, period).item() for period in (0, 1)] == pytest.approx([0.04, 0.05])


@pytest.mark.parametrize("units", [1e-8, 1, 1e4])
def test_an_indefinite_matrix_gives_its_eigenvalue_and_model(units):
    with pytest.raises(jp.InputError, match=f"'nominal'.*negative eigenvalue {-0.8 * units:.4g}"):
        moments_of(jp.Market(np.zeros(3), INDEFINITE * units))


def test_a_large_variance_hides_no_negative_eigenvalue():
    covariance = np.diag([0, 0, 0, 1e3])
    covariance[:3, :3] = INDEFINITE * 1e-5
    with pytest.raises(jp.InputError, match="negative eigenvalue"):
        moments_of(jp.Market(np.zeros(4), covariance))


def test_only_the_models_swept_must_be_semidefinite():
    market = jp.Market([0, 0], np.eye(2) * 0.04, covariance_error=0.03)
    np.testing.assert_allclose(matrix_of(moments_of(market, "pessimistic")), [[0.07, 0.03], [0.03, 0.07]])
    with pytest.raises(jp.InputError, match=r"'optimistic'.*negative eigenvalue -0.02"):
        moments_of(market, "optimistic")
    mended_by_its_error = jp.Market(np.zeros(3), INDEFINITE, covariance_error=np.eye(3))
    np.testing.assert_allclose(matrix_of(moments_of(mended_by_its_error, -1)), INDEFINITE + np.eye(3))
    factors = jp.Market(MEAN, jp.FactorCovariance([[1], [1]], [[1]], [0.05, 0.01]), covariance_error=0.02)
    with pytest.raises(jp.InputError, match=r"'optimistic'.*specific variance -0.01 for asset 'B'"):
        moments_of(factors, "optimistic")


@pytest.mark.parametrize("rounded", [np.float64, np.float32])
def test_rounding_noise_is_removed(rounded):
    singular = np.cov(np.random.default_rng(0).normal(0, 0.1, (60, 8)))
    matrix = matrix_of(moments_of(jp.Market(np.zeros(60), singular.astype(rounded))))
    assert np.linalg.eigvalsh(matrix)[0] > -1e-15
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_allclose(matrix, singular, atol=1e-8)


def test_repair_says_how_far_it_moved():
    market = jp.Market(np.zeros(3), INDEFINITE, covariance_error=np.eye(3) * 0.1, repair=True)
    np.testing.assert_allclose(np.linalg.eigvalsh(market.covariance[0]), [0, 1.9, 1.9], atol=1e-12)
    assert f"{0.8 / np.linalg.norm(INDEFINITE):.2%}" in market.notices[0]
    study = build_study(market, jp.Mandate())
    build_grid(study, cardinality=1, risk_aversion=0.5, model=["optimistic", "pessimistic"])
    assert len(study.notices) == 2
    assert "'optimistic'" in study.notices[1]


def test_factor_inputs_may_differ_by_period():
    random = np.random.default_rng(1)
    loadings, specific = random.normal(size=(2, 5, 3)), random.random((2, 5))
    between = np.cov(random.normal(size=(3, 9)))
    expected = [b @ between @ b.T + np.diag(d) for b, d in zip(loadings, specific, strict=True)]
    np.testing.assert_allclose(
        jp.Market(np.zeros(5), jp.FactorCovariance(loadings, between, specific)).covariance, expected
    )
    ranks = [
        jp.FactorCovariance(loadings[0], between, specific[0]),
        jp.FactorCovariance(np.ones((5, 1)), [[2]], 0),
    ]
    np.testing.assert_allclose(jp.Market(np.zeros(5), ranks).covariance, [expected[0], np.full((5, 5), 2)])


def test_a_factor_covariance_is_never_formed():
    size = 10_000
    covariance = jp.FactorCovariance(np.ones((size, 20)), np.eye(20), np.ones(size))
    tracemalloc.start()
    study = build_study(jp.Market(np.zeros((5, size)), covariance, 0.01, 0.1), jp.Mandate())
    for model in build_grid(study, cardinality=5, risk_aversion=0.5, model=[-1, 1], draws=2).models:
        study.moments(model)
    study.fingerprints()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * size * 8 / 20


def test_equal_matrices_are_one_object():
    market = jp.Market(
        np.zeros(2), np.array([np.eye(2), 2 * np.eye(2), np.eye(2)]), 0.01, covariance_scale=(0, 2)
    )
    study = pickle.loads(pickle.dumps(build_study(market, jp.Mandate())))
    grid = build_grid(study, cardinality=1, risk_aversion=0.5, model=[-1, 0, 1], draws=3)
    assert len({risk for model in grid.models for risk in study.moments(model).risks}) == 2

    study = build_study(jp.Market(np.zeros((3, 2)), np.eye(2), 0.01, 0.1), jp.Mandate())
    grid = build_grid(study, cardinality=1, risk_aversion=0.5, model=-1, scenarios={"same": (0.01, 0.1)})
    assert len({risk for model in grid.models for risk in study.moments(model).risks}) == 1


@pytest.mark.parametrize(
    ("name", "market", "mandate"),
    [
        ("mean", {"mean": MEAN + 1e-12}, {}),
        ("covariance", {"covariance": COVARIANCE * 2}, {}),
        ("mean_error", {"mean_error": 0.01}, {}),
        ("covariance_error", {"covariance_error": 0.01}, {}),
        ("covariance_scale", {"covariance_scale": (1, 2)}, {}),
        ("realised", {"realised": [[0, 0]]}, {}),
        ("transaction_cost", {}, {"transaction_cost": 0.001}),
        ("initial_wealth", {}, {"initial_wealth": 2}),
    ],
)
def test_fingerprints_name_what_differs(name, market, mandate):
    given = {"mean": MEAN, "covariance": COVARIANCE}
    before = build_study(jp.Market(**given), jp.Mandate()).fingerprints()
    after = build_study(jp.Market(**given | market), jp.Mandate(**mandate)).fingerprints()
    assert [key for key in before if before[key] != after[key]] == [name]


def test_dated_periods_run_oldest_first():
    mean = pd.DataFrame([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], DATES, AB)
    market = jp.Market(mean[::-1], COVARIANCE, realised=mean.iloc[[1, 0, 2]])
    assert market.mean.tolist() == market.realised.tolist() == mean.to_numpy().tolist()
    rates = pd.Series([0.01, 0.02, 0.03], DATES)
    study = build_study(jp.Market(MEAN, COVARIANCE), jp.Mandate(lending_rate=rates[::-1]))
    assert study.rules.lending_rate.tolist() == rates.tolist()
    for unlabelled in (np.array([np.eye(2)] * 3), [jp.FactorCovariance(np.eye(2), np.eye(2), 0.1)] * 3):
        with pytest.raises(jp.InputError, match="mean are not oldest first, and covariance has none"):
            jp.Market(mean[::-1], unlabelled)


def test_covariances_labelled_by_period():
    tables = {day: COVARIANCE * (1 + t) for t, day in enumerate(DATES)}
    mean = pd.DataFrame([MEAN] * 2, DATES[1:])
    for covariance in (tables, pd.concat(tables)):
        for means in (mean, mean.stack()):
            market = jp.Market(means, covariance)
            assert market.assets == ("A", "B")
            np.testing.assert_allclose(market.covariance, [np.diag([0.09, 0.01]) * k for k in (2, 3)])
    assert jp.Market([0.1, 0.2], {1: COVARIANCE, 2: COVARIANCE}).assets == ("B", "A")
