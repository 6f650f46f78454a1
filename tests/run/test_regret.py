"""Regrets, against each plan valued by hand under each model. The plans are the scripted solver's."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.analysis.robustness import regrets
from jaxport.model.grid.grid import build_grid
from jaxport.model.grid.study import build_study
from tests.run import sweeps

SCENARIOS = {
    "=slump": (-1 / 256, 0),
    "panic": {"volatility": 2, "correlation": 0.5, "mean_shift": {"D": 0.1}},
}
AXES = {"cardinality": [1, 3], "risk_aversion": [0.2, 0.8], "scenarios": SCENARIOS, "draws": 2}


@pytest.mark.parametrize("factors", [False, True])
def test_every_plan_is_valued_under_every_model(factors, scripted, monkeypatch):
    scripted(raises_on=(9,))
    monkeypatch.setattr(regrets, "ENTRIES_AT_ONCE", 30)
    market, benchmark = sweeps.market(), np.array([0.5, 0, 0, 0.25, 0.25, 0])
    if factors:
        risk = jp.FactorCovariance(np.arange(12).reshape(6, 2) / 64, np.eye(2), 0.01)
        market = jp.Market(pd.DataFrame(market.mean, columns=sweeps.ASSETS), risk, mean_error=1 / 128)
    mandate = sweeps.mandate(benchmark=benchmark, lending_rate=0.004)
    axes = AXES | {"vary": {"transaction_cost": [0.0, 0.01]}}
    result, study = jp.sweep(market, mandate, **axes), build_study(market, mandate)
    cells, models = result.cells, build_grid(study, **axes).models
    rows = []
    for cell in cells.itertuples():
        for number, model in enumerate(models):
            figures = [np.nan] * 4
            if cell.status != "failed":
                x = result.cell(cell.cell).weights.reindex(columns=sweeps.ASSETS, fill_value=0).to_numpy()
                moments, theta = study.moments(model), cell.risk_aversion
                risk = moments.risk_scale * np.array([each.block(np.arange(6)) for each in moments.risks])
                net = (moments.mean * x).sum() + 0.004 * (2 - x.sum()) - cell.transaction_cost * x[0].sum()
                variance, active = (np.einsum("ti,tij,tj", y, risk, y) for y in (x, x - benchmark))
                objective = (1 - theta) * net - theta * active
                figures = net, variance, objective, cells["objective"][8 * number + cell.cell % 8] - objective
            rows.append((cell.cell, model.name, *figures))
    expected = pd.DataFrame(rows, columns=["cell", "under", "net_return", "variance", "objective", "regret"])
    listed = expected[~expected["under"].str.startswith("draw")].reset_index(drop=True)
    pd.testing.assert_frame_equal(result.regrets, listed, atol=1e-14)
    assert listed["regret"].isna().sum() == 3 + 4
    by_cell = expected.groupby("cell")["regret"]
    np.testing.assert_allclose(cells["worst_regret"], by_cell.max(), atol=1e-14)
    np.testing.assert_allclose(cells["mean_regret"], by_cell.mean(), atol=1e-14)


@pytest.mark.parametrize(
    ("keywords", "has"),
    [
        ({}, False),
        ({"draws": 2}, False),
        ({"regret": True}, True),
        (AXES, True),
        (AXES | {"regret": False}, False),
    ],
)
def test_when_it_is_worked_out(keywords, has, scripted):
    scripted()
    result = sweeps.run(**keywords)
    assert (result.regrets is not None) == ("worst_regret" in result.cells) == has


def test_past_its_size_it_is_left_out_unless_asked_for(scripted, monkeypatch):
    scripted()
    monkeypatch.setattr(regrets, "MOST_UNASKED", 100)
    result = sweeps.run(**AXES)
    assert result.regrets is None
    assert any("Regret is left out" in notice for notice in result.info.notices)
    assert len(sweeps.run(**AXES, regret=True).regrets) == 24 * 4
    with pytest.raises(jp.InputError, match="Use fewer models"):
        sweeps.run(draws=100_000, regret=True)


def test_it_is_stored_and_exported_and_damage_is_told(scripted, tmp_path):
    scripted()
    out = tmp_path / "run"
    result = sweeps.run(**AXES, out=out)
    sweeps.assert_same_tables(jp.load(out), result)
    pd.testing.assert_frame_equal(jp.load(out).regrets, result.regrets)
    result.to_csv(out)
    assert "'=slump" in pd.read_csv(out / "regrets.csv")["under"].tolist()
    (out / "regrets.npz").write_bytes(b"")
    assert "regrets are damaged" in jp.load(out).info.notices[-1]
    assert sweeps.run(**AXES, out=out).info.cells_reused == 24
    pd.testing.assert_frame_equal(jp.load(out).regrets, result.regrets)
    sweeps.run(out=out).to_csv(out)
    assert jp.load(out).regrets is None
    assert not (out / "regrets.csv").exists()
