"""A folder written by the release opens whole, and extends without solving its cells again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.release import pinned

RELEASE = Path(__file__).parent / "0.1.0"
AXES = ["model", "risk_aversion", "cardinality", "policy"]
PARSERS = {"float": float, "integer": int, "text": str}


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(RELEASE / "run", tmp_path / "run"))


def released(name):
    """A table as the release's sweep returned it."""
    kinds = json.loads((RELEASE / "interface.json").read_text())["columns"][name]
    # Read as text, since Python's own float keeps every digit in every version of pandas.
    text = pd.read_csv(RELEASE / f"{name}.csv", dtype=str, na_filter=False)
    return pd.DataFrame({column: list(map(PARSERS[kind], text[column])) for column, kind in kinds.items()})


def assert_as_released(table, name):
    expected = released(name)
    for column in expected:
        np.testing.assert_equal(table[column].tolist(), expected[column].tolist(), f"{name}.{column}")


def shard_files(folder):
    return {file: file.read_bytes() for file in (folder / "shards").iterdir()}


def test_it_opens_whole(folder):
    result = jp.load(folder)
    assert result.complete
    assert result.ok
    for name in pinned.TABLES:
        assert_as_released(getattr(result, name), name)
    for name, value in json.loads((RELEASE / "info.json").read_text()).items():
        now = getattr(result.info, name)
        assert value.items() <= now.items() if isinstance(value, dict) else value == now, name
    plan = result.cell(model="draw 2", cardinality=2, risk_aversion=0.75, policy="horizon")
    assert plan.weights.size
    assert result.summary()
    assert result.to_html(folder / "report.html").is_file()


def test_the_same_sweep_solves_nothing(folder):
    before = shard_files(folder)
    result = pinned.sweep(out=folder)
    assert result.info.cells_reused == len(result.cells)
    assert shard_files(folder) == before
    for name in ("cells", "periods", "weights"):
        assert_as_released(getattr(result, name), name)


def test_a_larger_sweep_solves_only_the_new_cells(folder):
    before, old = shard_files(folder), released("cells")
    larger = {"cardinality": range(4), "risk_aversion": [0.25, 0.5, 0.75], "draws": 3}
    result = pinned.sweep(out=folder, **larger)
    assert result.complete
    assert result.info.cells_reused == len(old) < len(result.cells)
    after = shard_files(folder)
    assert before.items() <= after.items()
    written = sum(len(pd.read_parquet(file, columns=["status"])) for file in after.keys() - before.keys())
    assert written == len(result.cells) - len(old)

    old_ids = result.cells[["cell", *AXES]].merge(old, on=AXES, suffixes=("_now", "")).set_index("cell_now")
    for extended in (result, jp.load(folder)):
        for name in ("cells", "periods", "weights"):
            table = getattr(extended, name)
            kept = table[table["cell"].isin(old_ids.index)]
            assert_as_released(kept.assign(cell=kept["cell"].map(old_ids["cell"])), name)

    # Old and new cells belong together only if each scenario and draw still means what it did.
    fresh = pinned.sweep(**larger).cells
    assert fresh["status"].tolist() == result.cells["status"].tolist()
    np.testing.assert_allclose(fresh["objective"], result.cells["objective"], rtol=1e-5, atol=1e-8)
