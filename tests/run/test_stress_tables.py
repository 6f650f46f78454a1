"""The tables of stresses and of stability, as a sweep gives and stores them."""

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.run import sweeps

D = jp.Market(pd.Series(0.0, list("ABC")), np.diag([0.01, 0.04, 0.09]))
FALL = {"=fall": jp.Stress({"A": -0.5})}


def history(rows=40, assets=4, seed=0):
    returns = np.random.default_rng(seed).normal(0.01, 0.05, (rows, assets))
    return pd.DataFrame(
        returns, pd.date_range("2015-01-31", periods=rows, freq="ME"), list("ABCDEF")[:assets]
    )


def test_the_known_losses_with_and_without_a_limit():
    mandate = jp.Mandate(max_cash=0, initial_weights=[0.2, 0.3, 0.5], benchmark=None)
    vary = {"max_loss": [1, 0.25]}
    result = jp.sweep(D, mandate, cardinality=[0, 3], risk_aversion=0.5, stresses=FALL, vary=vary)
    assert result.moves.to_dict() == {"=fall": {"A": -0.5, "B": 0, "C": 0}}
    assert list(result.stresses) == ["cell", "stress", "return", "hold_return"]
    np.testing.assert_allclose(result.stresses["return"], [np.nan, -18 / 49, np.nan, -0.25], atol=1e-7)
    np.testing.assert_allclose(result.stresses["hold_return"], -0.1)
    plan = result.cell(cardinality=3, max_loss=0.25)
    assert plan.stresses["asset"].tolist() == list("ABC")
    np.testing.assert_allclose(plan.stresses["weight"], [0.5, 9 / 26, 4 / 26], atol=1e-7)
    np.testing.assert_allclose(
        plan.stresses[["return", "hold_return"]], [[-0.25, -0.1], [0, 0], [0, 0]], atol=1e-7
    )
    assert result.cell(0).stresses.empty


def test_a_stress_added_to_a_stored_run_solves_nothing(scripted, tmp_path):
    script, out = scripted(), tmp_path / "run"
    mandate = sweeps.mandate(benchmark={"NA": 0.5, "F": 0.5})
    plain = jp.sweep(sweeps.market(), mandate, **sweeps.GRID, out=out)
    assert plain.moves is plain.stresses is plain.cell(0).stresses is None
    stresses = {"=fall": jp.Stress({"NA": -0.5, "F": 0.25}, spread=False), "2008": jp.Stress({"TRUE": -0.2})}
    result = jp.sweep(sweeps.market(), mandate, **sweeps.GRID, out=out, stresses=stresses)
    assert script.solved() == list(range(24))
    for name in ("moves", "stresses"):
        pd.testing.assert_frame_equal(getattr(jp.load(out), name), getattr(result, name))
    own = result.stresses.query("cell == 1").set_index("stress")  # which holds 0.15 of NA
    assert own.loc["=fall", ["return", "active_return"]].tolist() == pytest.approx([-0.075, 0.05])
    by_asset = result.cell(1).stresses.groupby("stress", sort=False)[["return", "active_return"]].sum()
    pd.testing.assert_frame_equal(by_asset, own.drop(columns="cell"))
    result.to_csv(out)
    assert (out / "moves.csv").read_text().startswith("asset,'=fall,2008\n")
    assert pd.read_csv(out / "stresses.csv", dtype=str)["stress"].unique().tolist() == ["'=fall", "2008"]
    plain.to_csv(out)
    assert not (out / "moves.csv").exists()
    (out / "moves.csv").write_text("the user's own")
    plain.to_csv(out)
    assert (out / "moves.csv").exists()


def test_stability_is_over_the_draws_and_resamples_of_one_setting(tmp_path):
    market = jp.estimate(history(), mean_error=0.005)
    axes = {"cardinality": [1, 2], "risk_aversion": 0.7, "draws": 3, "seed": 4}
    result = jp.sweep(market, jp.Mandate(max_cash=0), **axes, resamples=9, out=tmp_path)
    names = [*(f"draw {n}" for n in range(1, 4)), *(f"resample {n}" for n in range(1, 10))]
    assert result.cells["model"].unique().tolist() == ["nominal", *names]
    plans = [result.cell(model=name, cardinality=2).weights for name in names]
    weights = pd.concat(plans).reindex(columns=list("ABCD")).fillna(0)
    expected = [(weights > 0).mean(), weights.mean(), weights.quantile(0.05), weights.quantile(0.95)]
    table = result.stability(cardinality=2)
    assert list(table) == ["held", "mean", "low", "high"]
    np.testing.assert_allclose(table.T, expected, atol=1e-15)
    assert 0 < table["held"].median() < 1
    result.to_csv(tmp_path)
    written = pd.read_csv(tmp_path / "stability.csv").query("cardinality == 2").set_index("asset")
    np.testing.assert_allclose(written[list(table)], table[table["held"] > 0])
    with pytest.raises(jp.InputError, match="Give cardinality too"):
        result.stability()

    more = jp.sweep(market, jp.Mandate(max_cash=0), **axes | {"draws": 4}, resamples=10, out=tmp_path)
    assert more.info.cells_reused == len(result.cells)
    pd.testing.assert_frame_equal(more.cell(model="resample 9", cardinality=2).weights, plans[-1])


def test_resamples_spread_a_fixed_portfolios_return_by_its_standard_error(scripted):
    scripted()
    returns = history(rows=60)
    result = jp.sweep(jp.estimate(returns), jp.Mandate(), cardinality=4, risk_aversion=1, resamples=400)
    spread = result.cells["summed_return"][1:].std()
    assert spread == pytest.approx(returns.mean(axis=1).std() / np.sqrt(60), rel=0.12)


def test_what_has_no_samples_is_refused(scripted):
    scripted()
    with pytest.raises(jp.InputError, match="resamples=100"):
        sweeps.run().stability(cardinality=1, risk_aversion=0.2)
    with pytest.raises(jp.InputError, match="from estimate or walk_forward"):
        sweeps.run(resamples=2)
    with pytest.raises(jp.InputError, match="that of a resample"):
        sweeps.run(resamples=2, scenarios={"resample 2": (0, 0)})
