"""Run folders of sweeps with varied settings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.release import pinned
from tests.run.sweeps import ASSETS, assert_same_tables, mandate, market

LIMITS = [jp.GroupLimit(dict(zip(ASSETS, "xxyyzz", strict=True)), name="kind")]
VARY = {"transaction_cost": [0, 0.1 + 0.2], "kind.max_holdings": [2, 3]}


def run(out=None, vary=VARY, settings=None, **keywords):
    given = mandate(limits=LIMITS, benchmark={"D": 1}, frozen=["F"], **settings or {})
    return jp.sweep(
        market(), given, cardinality=[1, 3], risk_aversion=[0.2, 0.8], vary=vary, out=out, **keywords
    )


def test_shards_mix_variants_and_come_back_whole(scripted, small_shards, tmp_path):
    script = scripted()
    result = run(tmp_path / "run")
    assert result.ok and result.cells["kind.max_holdings"].tolist() == ([2] * 4 + [3] * 4) * 2
    assert all(len({cell // 2 for cell in call}) == 2 for call in script.calls())  # each K beside its sibling
    assert any(len({cell // 4 for cell in call}) > 1 for call in script.calls())
    loaded = jp.load(tmp_path / "run")
    assert_same_tables(loaded, result)
    plan = loaded.cell(cardinality=3, risk_aversion=0.2, transaction_cost=0.3, vary={"kind.max_holdings": 2})
    assert plan.limits.query("limit == \"holdings of kind 'x'\"")["binds"].tolist() == [True, True]
    pd.testing.assert_frame_equal(plan.groups, result.cell(plan.summary["cell"]).groups)


def test_only_new_values_are_solved(scripted, tmp_path):
    scripted()
    run(tmp_path / "run")
    wider = {"kind.max_holdings": [np.inf, 3, 2], "transaction_cost": [0.3, 0]}
    script = scripted()
    extended = run(tmp_path / "run", wider)
    assert (extended.info.cells_reused, script.solved()) == (16, list(range(8)))
    assert_same_tables(extended, run(vary=wider))
    assert_same_tables(jp.load(tmp_path / "run"), extended)
    json.loads((tmp_path / "run" / "manifest.json").read_text(), parse_constant=pytest.fail)
    assert run(tmp_path / "run", None).info.cells_reused == 0
    assert run(tmp_path / "run").info.cells_reused == 16


def test_equal_mandates_whose_variants_differ_share_no_cells(scripted, tmp_path):
    scripted()
    vary = {"lending_rate": [0.05]}
    run(tmp_path / "run", vary)
    assert run(tmp_path / "run", vary, {"rates_per": "year"}).info.cells_reused == 0


def test_a_changed_limit_is_refused_until_a_fresh_start(scripted, tmp_path):
    scripted()
    out = tmp_path / "run"
    run(out).to_csv(out)
    mine = [out / "notes.txt", out / "shards" / "mine.parquet"]
    for file in mine:
        file.write_text("mine")
    with pytest.raises(jp.InputError, match=r"differs: max_gross.*correction in jaxport.*--fresh"):
        run(out, settings={"max_gross": 1})
    assert run(out, settings={"max_gross": 1}, fresh=True).info.cells_reused == 0
    assert all(file.read_text() == "mine" for file in mine) and not (out / "cells.csv").exists()
    assert jp.load(out).info.mandate["max_gross"] == [1, 1]


def test_a_fresh_start_leaves_a_folder_that_is_not_a_run(tmp_path):
    (tmp_path / "weights.csv").write_text("mine")
    with pytest.raises(jp.InputError, match="not a jaxport run"):
        run(tmp_path, fresh=True)
    assert (tmp_path / "weights.csv").read_text() == "mine"


def test_format_1_opens_without_limit_tables_and_gains_them(scripted, tmp_path):
    script = scripted()
    out = Path(shutil.copytree(Path(pinned.__file__).parent / "0.1.0" / "run", tmp_path / "run"))
    cell = jp.load(out).periods["cell"].iloc[-1]
    assert jp.load(out).cell(cell).limits.empty
    pinned.sweep(out=out, verify=0)
    assert json.loads((out / "manifest.json").read_text())["jaxport_run_format"] == 3
    assert jp.load(out).complete and not script.calls()
    assert "cash" in jp.load(out).cell(cell).limits["limit"].tolist()


def test_draws_are_stored_by_their_count(scripted, tmp_path):
    scripted()
    run(tmp_path / "run", None, draws=2)
    assert run(tmp_path / "run", None, draws=3, model=[]).info.cells_reused == 8
    assert run(tmp_path / "run", None, draws=3, seed=1).info.cells_reused == 4
    assert list(json.loads((tmp_path / "run" / "manifest.json").read_text())["grid"]["model"]) == ["nominal"]
