"""A folder written by a release opens whole, and extends without solving its cells again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from tests.release import pinned

HERE = Path(__file__).parent
PARSERS = {"float": float, "integer": int, "text": str, "date": pd.Timestamp, "boolean": "True".__eq__}


@pytest.fixture(params=pinned.RELEASES)
def release(request):
    return request.param


@pytest.fixture
def folder(release, tmp_path):
    return Path(shutil.copytree(HERE / release / "run", tmp_path / "run"))


def released(release, name):
    """A table as the release's sweep returned it."""
    kinds = json.loads((HERE / release / "interface.json").read_text())["columns"][name]
    # Read as text, since Python's own float keeps every digit in every version of pandas.
    text = pd.read_csv(HERE / release / f"{name}.csv", dtype=str, na_filter=False)
    return pd.DataFrame({column: list(map(PARSERS[kind], text[column])) for column, kind in kinds.items()})


def assert_as_released(table, release, name):
    expected = released(release, name)
    for column in expected:
        np.testing.assert_equal(table[column].tolist(), expected[column].tolist(), f"{name}.{column}")


def shard_files(folder):
    return {file: file.read_bytes() for file in (folder / "shards").iterdir()}


def test_it_opens_whole(release, folder):
    result = jp.load(folder)
    assert result.complete
    assert result.ok
    for name in pinned.TABLES:
        assert_as_released(getattr(result, name), release, name)
    for name, value in json.loads((HERE / release / "info.json").read_text()).items():
        now = getattr(result.info, name)
        assert value.items() <= now.items() if isinstance(value, dict) else value == now, name
    assert result.cell(int(result.weights["cell"].iloc[-1])).weights.size
    assert result.summary()
    assert result.to_html(folder / "report.html").is_file()


def test_the_same_sweep_solves_nothing(release, folder):
    before = shard_files(folder)
    result = pinned.RELEASES[release][0](out=folder)
    assert result.info.cells_reused == len(result.cells)
    assert shard_files(folder) == before
    for name in ("cells", "periods", "weights"):
        assert_as_released(getattr(result, name), release, name)


def test_a_larger_sweep_solves_only_the_new_cells(release, folder):
    before, old = shard_files(folder), released(release, "cells")
    sweep, larger = pinned.RELEASES[release]
    result = sweep(out=folder, **larger)
    assert result.complete
    assert result.info.cells_reused == len(old) < len(result.cells)
    after = shard_files(folder)
    assert before.items() <= after.items()
    written = sum(len(pd.read_parquet(file, columns=["status"])) for file in after.keys() - before.keys())
    assert written == len(result.cells) - len(old)

    axes = ["model", "risk_aversion", "cardinality", "policy", *result.info.varied]
    old_ids = result.cells[["cell", *axes]].merge(old, on=axes, suffixes=("_now", "")).set_index("cell_now")
    for extended in (result, jp.load(folder)):
        for name in ("cells", "periods", "weights"):
            table = getattr(extended, name)
            kept = table[table["cell"].isin(old_ids.index)]
            assert_as_released(kept.assign(cell=kept["cell"].map(old_ids["cell"])), release, name)

    # Old and new cells belong together only if each scenario and draw still means what it did.
    fresh = sweep(**larger).cells
    assert fresh["status"].tolist() == result.cells["status"].tolist()
    np.testing.assert_allclose(fresh["objective"], result.cells["objective"], rtol=1e-5, atol=1e-8)


def test_a_folder_that_stores_its_mandate_gives_the_same_orders():
    release = HERE / "0.1.0-format-2"
    expected = pd.read_csv(release / "orders.csv", dtype={"asset": str}, na_filter=False)
    given = pinned.orders(jp.load(release / "run"))
    assert len(expected) > 20
    for column in expected:
        assert given[column].tolist() == expected[column].tolist(), column
