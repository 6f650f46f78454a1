"""Whatever worked with a release still works. The interface may grow, but not shrink or change."""

import json
from pathlib import Path

import pytest

from tests.release import pinned

RELEASED = {
    name: json.loads((Path(__file__).parent / name / "interface.json").read_text())
    for name in pinned.RELEASES
}


def each(part):
    """Runs a test for every entry of this part of every release."""
    entries = [(release, key) for release, interface in RELEASED.items() for key in interface[part]]
    return pytest.mark.parametrize("pair", [(part, *entry) for entry in entries], indirect=True, ids=" ".join)


@pytest.fixture(scope="module")
def today():
    # Fresh sweeps, since a stored folder would show the release's columns whatever is written today.
    axes = {"cardinality": 2, "risk_aversion": 0.25, "model": "nominal", "verify": 1}
    return {
        "0.1.0": pinned.interface(pinned.sweep(**axes, policy="forward", scenarios=None, draws=0)),
        "0.1.0-format-2": pinned.interface(pinned.backtest(**axes)),
    }


@pytest.fixture
def pair(request, today):
    part, release, key = request.param
    return RELEASED[release][part][key], today[release][part][key]


def positional(parameters):
    return [name for name, each in parameters.items() if "POSITIONAL" in each["kind"]]


@each("names")
def test_names_and_keys_are_kept(pair):
    old, new = pair
    assert set(old) <= set(new)


@each("signatures")
def test_released_calls_mean_the_same(pair):
    old, new = pair
    assert [name for name in new if name in old] == list(old)
    assert positional(new)[: len(positional(old))] == positional(old)
    for name, parameter in new.items():
        if name in old:
            assert old[name].items() <= parameter.items(), name
        else:
            assert "default" in parameter or parameter["kind"].startswith("VAR"), name


@each("estimation keywords")
def test_estimation_keywords_keep_their_defaults(pair):
    old, new = pair
    assert old == new


@each("commands")
def test_released_command_lines_mean_the_same(pair):
    old, new = pair
    for name, was in old.items():
        now = new[name]
        assert (now["nargs"], now["default"]) == (was["nargs"], was["default"]), name
        assert was["required"] or not now["required"], name
        assert now["choices"] is None or (was["choices"] and set(was["choices"]) <= set(now["choices"])), name
    assert not [name for name in new if name not in old and new[name]["required"]]


@each("columns")
def test_columns_keep_their_names_kinds_and_order(pair):
    old, new = pair
    assert [(name, kind) for name, kind in new.items() if name in old] == list(old.items())
