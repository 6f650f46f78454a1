import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.store.folder import open_folder
from jaxport.store.stored_grid import StoredGrid
from tests.run.sweeps import GRID, Script, assert_same_tables, mandate, market, run

pytestmark = pytest.mark.usefixtures("small_shards")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def whole(scripted):
    scripted()
    return run()


def shard_files(out):
    return sorted((out / "shards").iterdir())


def test_load_gives_back_what_the_sweep_returned(whole, out):
    result, loaded = run(out=out), jp.load(out)
    assert_same_tables(loaded, whole)
    assert loaded.info == result.info
    assert loaded.complete
    pd.testing.assert_frame_equal(loaded.benchmarks, result.benchmarks, check_exact=True)
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["workers"] == [{"worker": "driver", "device": "abacus"}]
    assert manifest["run"]["versions"]["jaxport"] == jp.__version__


def test_a_finished_run_is_not_solved_again(whole, scripted, out):
    run(out=out)
    script = scripted()
    assert_same_tables(run(out=out, workers=2), whole)  # and so starts no Ray
    assert not script.calls()


def test_a_wider_and_reordered_grid_solves_only_the_new_cells(scripted, out):
    scripted()
    wider = {
        "cardinality": [4, 3, 2, 1, 0],
        "risk_aversion": np.linspace(1, 0, 11),
        "model": ["pessimistic", 0.5],
    }
    assert 0.2 not in wider["risk_aversion"]  # it is there only to within rounding
    fresh = run(**wider)
    run(out=out)
    script = scripted()
    result = run(out=out, **wider)
    assert result.info.cells_reused == 12
    assert len(script.solved()) == 110 - 12
    assert_same_tables(result, fresh)
    assert_same_tables(jp.load(out), result)


def test_a_narrower_grid_loses_nothing(whole, scripted, out):
    run(out=out)
    script = scripted()
    assert len(run(out=out, cardinality=2).cells) == len(jp.load(out).cells) == 6
    assert_same_tables(run(out=out), whole)
    assert not script.calls()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"scenarios": {"slump": (-1 / 256, 0)}}, {"scenarios": {"slump": (-1 / 512, 0)}}),
        ({"draws": 1, "seed": 1}, {"draws": 1, "seed": 2}),
    ],
)
def test_a_model_that_keeps_its_name_but_changes_is_solved_again(scripted, out, first, second):
    scripted()
    fresh = run(**second)
    run(out=out, **first)
    script = scripted()
    assert_same_tables(run(out=out, **second), fresh)
    assert script.solved() == list(range(24, 36))


@pytest.mark.parametrize(
    ("change", "retried"),
    [
        ({}, []),
        ({"node_limit": 5}, []),
        ({"time_limit": 0}, []),
        ({"node_limit": 11}, [7]),
        ({"time_limit": 2000}, [7]),
        ({"time_limit": None}, [7]),
        ({"gap": 0.01}, [7]),
        ({"gap": 1e-5}, [9]),
    ],
)
def test_only_other_limits_retry_a_cell(scripted, out, change, retried):
    limits = {"node_limit": 10, "time_limit": 1000, "gap": 1e-3}
    scripted(open_cells={7: 0.1, 9: 1e-4})
    run(out=out, **limits)
    script = scripted()
    cells = run(out=out, **limits | change).cells
    assert script.solved() == retried
    assert list(cells["cell"]) == list(range(24))
    assert cells["status"][7] == ("optimal" if 7 in retried else "limit")


def test_a_worse_second_try_does_not_replace_the_first(scripted, out):
    scripted(open_cells={7: 0.1, 8: 0.1})
    run(out=out, node_limit=10)
    scripted(open_cells={7: 0.5}, raises_on=(8,))
    assert list(run(out=out, node_limit=20).cells["gap"][[7, 8]]) == [0.1, 0.1]


def test_a_loose_proof_does_not_pass_for_a_tight_one(scripted, out):
    scripted(open_cells={7: 1e-3})
    assert run(out=out, gap=0.01).cells["status"][7] == "optimal"
    scripted(open_cells={7: 2e-3})
    assert run(out=out).cells["status"][7] == jp.load(out).cells["status"][7] == "limit"


def test_failed_cells_are_always_retried(whole, scripted, out):
    scripted(raises_on=(3,))
    assert run(out=out).cells["status"][3] == "failed"
    script = scripted()
    assert_same_tables(run(out=out), whole)
    assert script.solved() == [3]


@pytest.mark.parametrize(
    ("inputs", "keywords", "named"),
    [
        ((market(shift=1e-9), mandate()), {}, "mean"),
        ((market(), mandate(max_position=0.4, min_cash=-1)), {}, "max_position, min_cash"),
        ((market(), mandate()), {"drift": True}, "drift"),
        ((jp.Market(np.zeros(2), np.eye(2)), mandate()), {}, "assets, periods"),
    ],
)
def test_other_inputs_are_refused_by_name(whole, out, inputs, keywords, named):
    run(out=out)
    with pytest.raises(jp.InputError, match=rf"What differs: {named}\."):
        jp.sweep(*inputs, **GRID, **keywords, out=out)
    assert_same_tables(jp.load(out), whole)


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json"])
def test_somebody_elses_folder_is_left_alone(whole, out, name):
    out.mkdir()
    (out / name).write_text("{}")
    with pytest.raises(jp.InputError, match="not a jaxport run"):
        run(out=out)
    with pytest.raises(jp.InputError, match="no readable manifest"):
        jp.load(out)
    with pytest.raises(jp.InputError, match="a file is in the way"):
        run(out=out / name)
    assert [(file.name, file.read_text()) for file in out.iterdir()] == [(name, "{}")]


def test_a_second_writer_is_refused(whole, out):
    with (
        open_folder(out, {}, StoredGrid({}, [], [], [])),
        pytest.raises(jp.InputError, match="Another sweep"),
    ):
        run(out=out)
    assert run(out=out).complete


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[:-50], lambda old: old[:200] + bytes([old[200] ^ 1]) + old[201:]],
    ids=["emptied", "cut short", "one bit"],
)
def test_a_damaged_shard_is_noticed_and_redone(whole, scripted, out, damage):
    run(out=out)
    file = shard_files(out)[2]
    file.write_bytes(damage(file.read_bytes()))
    partial = jp.load(out)
    assert (partial.complete, len(partial.cells)) == (False, 20)
    assert "1 damaged shard" in partial.info.notices[-1]
    script = scripted()
    result = run(out=out)
    assert_same_tables(result, whole)
    assert len(script.solved()) == 4
    assert "1 damaged shard" in result.info.notices[-1]


def test_copied_and_foreign_shards_double_nothing(whole, out, tmp_path):
    run(out=out)
    jp.sweep(market(shift=0.01), mandate(), **GRID, out=tmp_path / "other")
    for number, file in enumerate([shard_files(out)[0], shard_files(tmp_path / "other")[0]]):
        shutil.copy(file, out / "shards" / f"90000{number}{file.name[6:]}")
    assert_same_tables(jp.load(out), whole)
    assert_same_tables(run(out=out), whole)


def test_a_damaged_manifest_loses_no_work_and_admits_no_other_data(whole, scripted, out):
    run(out=out)
    (out / "manifest.json").write_text('{"jaxport_run_format": 1, "ru')
    with pytest.raises(jp.InputError, match="damaged"):
        jp.load(out)
    with pytest.raises(jp.InputError, match="What differs: mean"):
        jp.sweep(market(shift=0.01), mandate(), **GRID, out=out)
    script = scripted()
    run(out=out)
    assert_same_tables(jp.load(out), whole)
    assert not script.calls()


@pytest.mark.parametrize("shards_saved", [0, 2])
def test_a_full_disk_stops_the_run_and_loses_one_shard(whole, scripted, out, monkeypatch, shards_saved):
    room = iter(range(2 + shards_saved))  # the manifest and the estimates come first

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*carries on"):
        patch.setattr(os, "fsync", fsync)
        run(out=out)
    partial = jp.load(out)
    assert (partial.complete, len(partial.cells)) == (False, 4 * shards_saved)
    assert "partial" in partial.summary().lower()
    script = scripted()
    assert_same_tables(run(out=out), whole)
    assert len(script.solved()) == 24 - 4 * shards_saved


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_killed_run_carries_on(whole, scripted, out, tmp_path, pytestconfig, number):
    program = f"""
import pathlib, signal
from jaxport.run import schedule
from jaxport.run import sweep
from tests.run.sweeps import Script, run
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
schedule.Schedule._size = lambda *_: 4
sweep.Job = Script(pathlib.Path({str(tmp_path)!r}), signal_at=(12, {int(number)})).job
run(out={str(out)!r})
"""
    ended = subprocess.run([sys.executable, "-c", program], cwd=pytestconfig.rootpath, capture_output=True)
    assert ended.returncode == -number, ended.stderr
    partial = jp.load(out)
    assert not partial.complete
    assert list(partial.cells["cell"]) == Script(tmp_path).solved() == list(range(12))
    script = scripted()
    assert_same_tables(run(out=out), whole)
    assert script.solved() == list(range(12, 24))


def test_a_newer_format_is_refused(whole, out):
    out.mkdir()
    (out / "manifest.json").write_text('{"jaxport_run_format": 4}')
    for attempt in (lambda: run(out=out), lambda: jp.load(out)):
        with pytest.raises(jp.InputError, match="Upgrade jaxport"):
            attempt()


def test_a_run_that_was_stored_with_no_length_of_year_stays_so(scripted, out):
    scripted()
    returns = pd.DataFrame(0.01, pd.date_range("2020-01-31", periods=4, freq="ME"), ["A", "B"])
    dated, axes = (
        jp.Market(returns, [[0.01, 0], [0, 0.01]], realised=returns),
        {"risk_aversion": 0.5, "out": out},
    )
    jp.sweep(dated.with_assumed_year(), jp.Mandate(), cardinality=1, **axes)
    again = jp.sweep(dated, jp.Mandate(), cardinality=[1, 2], **axes)
    assert (again.info.cells_reused, again.info.periods_per_year) == (1, None)
    assert jp.sweep(dated, jp.Mandate(), cardinality=1, **axes, fresh=True).info.periods_per_year == 12
