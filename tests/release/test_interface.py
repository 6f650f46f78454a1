"""Whatever worked with the release still works. The interface may grow, but not shrink or change."""

import json
from pathlib import Path

import pytest

from tests.release import pinned

RELEASED = json.loads((Path(__file__).parent / "0.1.0" / "interface.json").read_text())


@pytest.fixture(scope="module")
def today():
    # A fresh sweep, since a stored folder would show the release's columns whatever is written today.
    axes = {"cardinality": 2, "risk_aversion": 0.25, "model": "nominal", "policy": "forward"}
    return pinned.interface(pinned.sweep(**axes, scenarios=None, draws=0, verify=1))


def positional(parameters):
    return [name for name, each in parameters.items() if "POSITIONAL" in each["kind"]]


@pytest.mark.parametrize("owner", RELEASED["names"])
def test_names_and_keys_are_kept(owner, today):
    assert set(RELEASED["names"][owner]) <= set(today["names"][owner])


@pytest.mark.parametrize("function", RELEASED["signatures"])
def test_released_calls_mean_the_same(function, today):
    old, new = RELEASED["signatures"][function], today["signatures"][function]
    assert [name for name in new if name in old] == list(old)
    assert positional(new)[: len(positional(old))] == positional(old)
    for name, parameter in new.items():
        if name in old:
            assert old[name].items() <= parameter.items(), name
        else:
            assert "default" in parameter or parameter["kind"].startswith("VAR"), name


def test_estimation_keywords_keep_their_defaults(today):
    assert RELEASED["estimation keywords"].items() <= today["estimation keywords"].items()


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_released_command_lines_mean_the_same(command, today):
    old, new = RELEASED["commands"][command], today["commands"][command]
    for name, was in old.items():
        now = new[name]
        assert (now["nargs"], now["default"]) == (was["nargs"], was["default"]), name
        assert was["required"] or not now["required"], name
        assert now["choices"] is None or (was["choices"] and set(was["choices"]) <= set(now["choices"])), name
    assert not [name for name in new if name not in old and new[name]["required"]]


@pytest.mark.parametrize("table", RELEASED["columns"])
def test_columns_keep_their_names_kinds_and_order(table, today):
    old, new = RELEASED["columns"][table], today["columns"][table]
    assert [(name, kind) for name, kind in new.items() if name in old] == list(old.items())
