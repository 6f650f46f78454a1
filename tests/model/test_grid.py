import gc
import itertools
import pickle
import weakref

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from jaxport.model.market import expectations

MEAN = pd.Series({"A": 0.1, "B": 0.2})
STUDY = build_study(jp.Market(MEAN, np.eye(2) * 0.04, (-0.01, 0.02), 0.01), jp.Mandate())


def grid_of(study=STUDY, **axes):
    return build_grid(study, **{"cardinality": 1, "risk_aversion": 0.5} | axes)


def test_cells_run_through_model_theta_cardinality_and_policy():
    grid = grid_of(
        cardinality=[3, 1], risk_aversion=[0.9, 0, 1], model=["nominal", -1], policy=["horizon", "forward"]
    )
    cells = grid.cells(np.arange(len(grid)))
    assert list(zip(cells.model, cells.risk_aversion, cells.cardinality, cells.horizon, strict=True)) == list(
        itertools.product([0, 1], [0.9, 0, 1], [3, 1], [True, False])
    )


@pytest.mark.parametrize(
    "given",
    [
        range(3),
        [0, 1.0, 2, 1],
        np.arange(3),
        jnp.arange(3),
        list(jnp.arange(3)),
        pd.Series([0, 1, 2]),
        {2, 1, 0},
    ],
)
def test_an_axis_takes_any_collection(given):
    assert grid_of(cardinality=given).cardinalities.tolist() == [0, 1, 2]


def test_model_names_can_be_given_back():
    names = [model.name for model in grid_of(model=["optimistic", 0.1 + 0.2, -1, -0.0]).models]
    assert names == ["optimistic", "0.3", "-1", "0"]
    assert [model.fraction for model in grid_of(model=names).models] == [1, 0.3, -1, 0]


@pytest.mark.parametrize(
    ("axes", "said"),
    [
        ({"cardinality": 2.5}, "cardinality is 2.5"),
        ({"cardinality": [1, -1]}, "cardinality is -1"),
        ({"cardinality": True}, "cardinality is True"),
        ({"cardinality": "3"}, "cardinality is '3'"),
        ({"cardinality": np.inf}, "for no limit"),
        ({"cardinality": []}, "cardinality is empty"),
        ({"cardinality": {"start": 1}}, "cardinality is a table"),
        ({"risk_aversion": 3}, r"theta = lambda / \(1 \+ lambda\), so 3 becomes 0.75"),
        ({"risk_aversion": np.nan}, "risk_aversion is nan"),
        ({"model": "optimstic"}, "Did you mean 'optimistic'"),
        ({"model": 1.5}, "model is 1.5"),
        ({"model": []}, "model is empty"),
        ({"policy": "horizen"}, "Did you mean 'horizon'"),
        ({"drift": True}, "drift needs realised returns"),
        ({"drift": "yes"}, "true or false"),
        ({"draws": -1}, "draws is -1"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"cardinality": range(10**30)}, "limit"),
        ({"cardinality": itertools.count()}, "limit"),
        ({"draws": 10**12}, "limit"),
        (
            {"cardinality": range(1000), "risk_aversion": np.linspace(0, 1, 1000), "draws": 999},
            "1,000,000,000",
        ),
        ({"scenarios": [(0, 0)]}, "scenarios must map"),
        ({"scenarios": {"nominal": (0, 0)}}, "cannot be called 'nominal'"),
        ({"scenarios": {"draw 1": (0, 0)}, "draws": 1}, "'draw 1'"),
        ({"scenarios": {"slump": -0.01}}, "'slump' must be a tuple"),
        ({"scenarios": {"slump": {"mean_eror": 0}}}, "Did you mean 'mean_error'"),
        ({"scenarios": {"slump": ({"B": -0.02}, 0)}}, r"'slump' is -0.02 at \['B'\].*-0.01 to 0.02"),
        ({"scenarios": {"slump": ({"C": 0}, 0)}}, "unknown asset: 'C'"),
        ({"scenarios": {"slump": (0, 0.02)}}, "covariance_error of scenario 'slump'"),
        ({"scenarios": {"slump": {"covariance_scale": 2}}}, "covariance_scale of scenario 'slump'"),
    ],
)
def test_bad_axes_are_named(axes, said):
    with pytest.raises(jp.InputError, match=said):
        grid_of(**axes)


def test_drift_needs_the_forward_policy():
    study = build_study(jp.Market([0], [[1]], realised=[[0.1]]), jp.Mandate())
    with pytest.raises(jp.InputError, match="forward policy"):
        grid_of(study, drift=True, policy=["forward", "horizon"])


def test_scenarios_join_the_model_axis():
    scenarios = {"boom": ({"B": 0.02}, None), "storm": {"covariance_error": [[0, 0.01], [0.01, 0]]}}
    grid = grid_of(model=["storm", "nominal"], scenarios=scenarios)
    assert [model.name for model in grid.models] == ["storm", "nominal", "boom"]
    np.testing.assert_allclose(STUDY.moments(grid.models[0]).risks[0].matrix, [[0.04, 0.01], [0.01, 0.04]])
    np.testing.assert_allclose(STUDY.moments(grid.models[2]).mean, [[0.1, 0.22]])
    changed = grid_of(model=[], scenarios={"boom": (0.01, 0)}).models[0]
    assert changed.fingerprint != grid.models[2].fingerprint


def test_an_indefinite_scenario_is_named():
    study = build_study(jp.Market([0, 0], np.eye(2), covariance_error=2), jp.Mandate())
    with pytest.raises(jp.InputError, match=r"'storm'.*eigenvalue -1"):
        grid_of(study, scenarios={"storm": (0, [[0, 2], [2, 0]])})


def test_draws_need_an_interval():
    with pytest.raises(jp.InputError, match="it has none"):
        grid_of(build_study(jp.Market([0], [[1]]), jp.Mandate()), draws=2)


@pytest.mark.parametrize("form", ["dense", "singular", "factor"])
def test_draws_are_admissible_and_semidefinite(form):
    random = np.random.default_rng(2)
    covariance = np.cov(random.normal(0, 0.1, (6, 4 if form == "singular" else 30)))
    if form == "factor":
        covariance = jp.FactorCovariance(random.normal(size=(6, 1)), [[0.01]], 0.002)
    market = jp.Market(
        np.zeros((2, 6)), covariance, (-0.01, 0.03), (-0.008, 0.004), covariance_scale=(0.5, 1)
    )
    study = build_study(market, jp.Mandate())
    moments = [study.moments(model) for model in grid_of(study, model=[], draws=100).models]
    means, scales = np.array([each.mean for each in moments]), np.array([each.risk_scale for each in moments])
    matrices = np.array([each.risks[1].block(np.arange(6)) for each in moments])
    errors = matrices - market.covariance[1]
    assert -0.01 <= means.min() < -0.009
    assert 0.029 < means.max() <= 0.03
    assert 0.5 <= scales.min() < 0.55 < 0.95 < scales.max() <= 1
    assert -0.008 - 1e-15 <= errors.min() <= errors.max() <= 0.004 + 1e-15
    assert len(np.unique(errors.sum(axis=(1, 2)))) > 80
    assert np.linalg.eigvalsh(matrices).min() > -1e-15
    np.testing.assert_array_equal(matrices, matrices.transpose(0, 2, 1))
    assert form != "dense" or errors[:, 0, 1].std() > 5e-4


def test_a_draw_depends_only_on_its_seed_and_number():
    few, many, other = grid_of(draws=3, seed=7), grid_of(draws=9, seed=7, model=[]), grid_of(draws=3, seed=8)
    elsewhere = pickle.loads(pickle.dumps(STUDY))
    here, there = STUDY.moments(few.models[3]), elsewhere.moments(pickle.loads(pickle.dumps(many.models[2])))
    assert here is not there
    np.testing.assert_array_equal(here.mean, there.mean)
    np.testing.assert_array_equal(here.risks[0].matrix, there.risks[0].matrix)
    assert few.models[3].fingerprint == many.models[2].fingerprint != other.models[3].fingerprint
    assert (STUDY.moments(other.models[3]).mean != here.mean).all()


def test_draws_do_not_pile_up_in_memory(monkeypatch):
    monkeypatch.setattr(expectations, "CACHED_BYTES", 10 * 20 * 20 * 8)
    study = build_study(jp.Market(np.zeros(20), np.eye(20), covariance_error=0.01), jp.Mandate())
    models = grid_of(study, draws=200).models
    risks = [weakref.ref(study.moments(model).risks[0]) for model in models]
    gc.collect()
    assert sum(risk() is not None for risk in risks) <= 11
    assert study.moments(models[-1]) is study.moments(models[-1])


def test_notices_of_intervals_that_were_forgotten_or_are_percentages():
    def notices(market, model):
        study = build_study(market, jp.Mandate())
        grid_of(study, model=model)
        return " ".join(study.notices)

    assert not notices(jp.Market(MEAN, np.eye(2)), "nominal")
    assert not notices(jp.Market(MEAN, np.eye(2), 0.015), "pessimistic")
    assert "equals the nominal" in notices(jp.Market(MEAN, np.eye(2)), "pessimistic")
    assert "mean_error is 150%" in notices(jp.Market(MEAN, np.eye(2), 1.5), "pessimistic")
    assert "mean is 1500%" in notices(jp.Market(100 * MEAN, np.eye(2)), "nominal")
