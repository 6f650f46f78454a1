import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.run import schedule, sweep
from jaxport.store import merge
from tests.run.sweeps import (
    ASSETS,
    EVERY_AXIS,
    GRID,
    assert_same_optima,
    assert_same_tables,
    mandate,
    market,
    run,
)


def test_every_combination_is_solved_once_and_in_order():
    result = run()
    rows = result.cells[["model", "risk_aversion", "cardinality"]].itertuples(index=False, name=None)
    assert list(rows) == list(itertools.product(GRID["model"], GRID["risk_aversion"], GRID["cardinality"]))
    assert list(result.cells["cell"]) == list(range(24))
    assert set(result.cells["status"]) == {"optimal"}
    assert result.complete
    assert len(result.info.devices) == 1


def test_a_known_answer_comes_through():
    result = jp.sweep(
        jp.Market(np.zeros(3), np.diag([0.01, 0.04, 0.09])),
        jp.Mandate(max_cash=0),
        cardinality=2,
        risk_aversion=0.5,
    )
    assert list(result.weights["asset"]) == [0, 1]
    np.testing.assert_allclose(result.weights["weight"], [0.8, 0.2], atol=1e-7)


def test_every_axis_can_be_sharded_resumed_and_verified(tmp_path, request):
    whole = run(**EVERY_AXIS)
    request.getfixturevalue("small_shards")
    run(**EVERY_AXIS | {"policy": "horizon", "draws": 1}, out=tmp_path)
    resumed = run(**EVERY_AXIS, out=tmp_path, verify=4)
    assert resumed.info.cells_reused == 4 * 12
    assert_same_optima(resumed, whole)
    assert list(resumed.checks["outcome"]) == ["agreed"] * 4
    pd.testing.assert_frame_equal(jp.load(tmp_path).checks, resumed.checks, check_exact=True)


def test_tables_do_not_depend_on_how_the_grid_was_cut(scripted, request):
    scripted()
    whole = run()
    request.getfixturevalue("small_shards")
    script = scripted()
    assert_same_tables(run(), whole)
    assert len(script.calls()) == 6


def test_no_time_still_gives_every_cell_a_portfolio_and_a_true_bound():
    best, hurried = run().cells, run(time_limit=0).cells
    assert set(hurried["status"]) <= {"optimal", "limit"}
    assert hurried[["objective", "bound"]].notna().all(axis=None)
    proven = hurried["status"] == "optimal"
    np.testing.assert_allclose(hurried["objective"][proven], best["objective"][proven], rtol=2e-6, atol=1e-9)


def test_the_solver_says_when_it_was_time_that_stopped_a_cell():
    """A pause goes by this word, since one period can run out of time while the whole call does not."""
    random = np.random.default_rng(0)
    returns = random.normal(size=(21, 20))
    hard = jp.Market(np.zeros(20), np.cov(returns.T))
    cells = jp.sweep(hard, mandate(max_cash=0), cardinality=[3, 4, 5], risk_aversion=1, time_limit=0).cells
    stopped = cells["message"][cells["status"] == "limit"]
    assert len(stopped)
    assert stopped.str.contains("time_limit").all()


def test_a_paused_shard_never_leaves_a_cell_at_a_limit_that_nobody_set(monkeypatch, tmp_path):
    untied = {"risk_aversion": EVERY_AXIS["risk_aversion"]}
    whole = run(**untied)
    monkeypatch.setattr(schedule, "OVERRUN", 0)
    assert_same_optima(run(**untied, out=tmp_path), whole)


def test_paused_cells_are_dealt_out_again_until_each_is_alone(scripted, monkeypatch, tmp_path):
    monkeypatch.setattr(schedule, "OVERRUN", 0)
    script = scripted(open_cells={5: 0.1, 6: 0.1})
    result = run(out=tmp_path / "run")
    assert script.calls() == [list(range(24)), [5], [6]]
    assert list(result.cells["cell"]) == list(range(24))


def test_a_fault_fails_only_the_cells_that_cause_it(scripted):
    scripted(raises_on=(5, 18))
    cells = run().cells
    failed = cells[cells["status"] != "optimal"]
    assert list(failed["cell"]) == [5, 18]
    assert set(failed["status"]) == {"failed"}
    assert set(failed["message"]) == {"FloatingPointError: a scripted fault"}


def test_a_large_result_waits_on_disk_and_comes_back_compact(scripted, small_shards, monkeypatch, tmp_path):
    scripted()
    plain = run()
    monkeypatch.setattr(merge, "COMPACT_ROWS", 10)
    monkeypatch.setattr(sweep, "MOST_IN_MEMORY", 10)
    (spill := tmp_path / "spill").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(spill))
    compact = run()
    assert not list(spill.iterdir())
    assert compact.weights["cell"].dtype == np.int32
    assert list(compact.weights["asset"].cat.categories) == sorted(ASSETS[:3])
    for name in ("periods", "weights"):
        expected = getattr(plain, name)
        pd.testing.assert_frame_equal(getattr(compact, name).astype(expected.dtypes), expected)


def test_the_progress_bar_counts_cells_and_is_silent_off_a_terminal(scripted, small_shards, capsys):
    scripted()
    run()
    assert capsys.readouterr().err == ""
    run(progress=True)
    assert "24/24" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("gap", value) for value in (-1e-6, 1, float("nan"), "tight", None)],
        *[("node_limit", value) for value in (0, 2.5, True, None, float("inf"))],
        *[("time_limit", value) for value in (-1, float("nan"), "1h")],
        *[("workers", value) for value in (0, 1.5, "2", 10**6)],
        *[("gpus_per_worker", value) for value in (0, 2, 0.5)],
        *[("out", value) for value in (3, "")],
        ("verify", -1),
        ("drift", "yes"),
        ("device", "cuda"),
        ("precision", "single"),
        ("address", 6379),
        ("progress", "no"),
    ],
)
def test_a_bad_keyword_is_named_before_anything_is_solved_or_written(scripted, tmp_path, name, value):
    script = scripted()
    with pytest.raises(jp.InputError, match=name):
        run(**{"out": tmp_path / "run", name: value})
    assert not script.calls()
    assert not (tmp_path / "run").exists()


def test_a_grid_past_the_limit_is_refused():
    with pytest.raises(jp.InputError, match="limit"):
        jp.sweep(market(), mandate(), cardinality=range(10**5), risk_aversion=np.linspace(0, 1, 10**4))


def test_a_missing_gpu_is_an_error_and_leaves_the_folder_usable(tmp_path):
    if run().info.devices != ["cpu"]:
        pytest.skip("this machine has a GPU")
    with pytest.raises(jp.InputError, match="GPU"):
        run(device="gpu", out=tmp_path)
    assert run(out=tmp_path).complete


def test_ray_is_not_imported_unless_it_is_asked_for(tmp_path, pytestconfig):
    program = f"""
import pathlib, sys
from jaxport.run import sweep
from tests.run.sweeps import Script, run
sweep.Job = Script(pathlib.Path({str(tmp_path)!r})).job
assert run().complete and "ray" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=pytestconfig.rootpath)
