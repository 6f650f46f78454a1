"""The manual's examples run, and its reference pages name everything that exists."""

import dataclasses
import inspect
import re
import shlex
import textwrap
import tomllib
from pathlib import Path

import pytest

import jaxport as jp
from jaxport.checks.verify import COLUMNS as CHECK_COLUMNS
from jaxport.cli.config import KEYS, check_keys, read_config
from jaxport.cli.main import build_parser, main
from jaxport.result import Plan
from tests.report.made import made, market

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
REGRET_COLUMNS = ("worst_regret", "mean_regret", "regret_bound")


def fences(page, language):
    found = re.findall(rf"^ *```(?:{language})\n(.*?)^ *```", page.read_text("utf-8"), re.S | re.M)
    return [textwrap.dedent(example) for example in found]


def pages_with(language):
    pages = [page for page in PAGES if fences(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


def section(page, heading):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def entries(text):
    """The first column of a text's tables: each name, with the arguments that it is shown with."""
    spans = re.findall(r"`(\w+)(?:\((.*?)\))?`", " ".join(re.findall(r"^\| (.*?) \|", text, re.M)))
    return {name: re.findall(r"\w+", arguments) for name, arguments in spans}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.fixture
def example_folder(tmp_path, monkeypatch):
    assert main(["init", str(tmp_path)]) == 0
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pages_with("python")
def test_python_examples_run(page, example_folder):
    names = {"__name__": "__main__"}
    for number, example in enumerate(fences(page, "python"), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)
    assert all(value.ok for value in names.values() if isinstance(value, jp.Result))


@pages_with("toml")
def test_config_examples_have_known_keys_and_whole_ones_load(page, example_folder):
    for example in fences(page, "toml"):
        tables = tomllib.loads(example)
        check_keys(tables)
        if "grid" in tables and tables.get("data", {}).get("prices") == "prices.csv":
            Path("config.toml").write_text(example, "utf-8")
            given, mandate, keywords = read_config(Path("config.toml"))
            assert len(made(given, mandate, **{key: keywords[key] for key in tables["grid"]}).cells)


def test_commands_in_examples_parse():
    pattern = r"^ *(?:\S*/)?jaxport ((?:init|data|sweep|orders|report) [^#>|&\n]*)"
    texts = [page.read_text("utf-8").replace("\\\n", " ") for page in PAGES]
    commands = [command for text in texts for command in re.findall(pattern, text, re.M)]
    assert commands
    for command in commands:
        build_parser().parse_args(shlex.split(command))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("table", KEYS)
def test_the_config_reference_is_complete(table):
    assert set(entries(section("config.md", f"[{table}]"))) == set(KEYS[table])


def test_the_config_reference_gives_the_defaults_of_sweep():
    text, checked = section("config.md", "[grid]") + section("config.md", "[solver]"), 0
    for name, parameter in inspect.signature(jp.sweep).parameters.items():
        if parameter.default not in (None, parameter.empty) and name != "fresh":  # a flag, not a key
            written = re.search(rf"^\| `{name}` \| `?(.*?)`? \|", text, re.M)[1]
            assert tomllib.loads(f"{name} = {written}")[name] == parameter.default
            checked += 1
    assert checked


@pytest.mark.parametrize("table", ["cells", "periods", "weights", "checks", "benchmarks"])
def test_the_column_reference_is_complete(table):
    everything = jp.Mandate(
        initial_weights={"A": 0.1},
        benchmark={"A": 1},
        max_short=1,
        trade_fee=1e-4,
        max_turnover=2,
        relax_turnover=True,
        frozen=["D"],
    )
    columns = CHECK_COLUMNS if table == "checks" else getattr(made(market(), everything), table)
    assert set(entries(section("results.md", table))) == {*columns, *REGRET_COLUMNS * (table == "cells")}


def test_the_reference_of_stress_tests_is_complete():
    given = jp.Market([0.02, 0.01], [[0.04, 0], [0, 0.01]], mean_error=0.01)
    mandate, stresses = jp.Mandate(initial_weights=[1, 0], benchmark=[0, 1]), {"fall": jp.Stress({0: -0.1})}
    axes = {"cardinality": 2, "risk_aversion": 0.5}
    result = jp.sweep(given, mandate, **axes, model=["nominal", "robust"], draws=2, stresses=stresses)
    assert set(REGRET_COLUMNS) == {name for name in result.cells if "regret" in name}
    for heading, columns in (
        ("stresses", [*result.stresses, *result.cell(0).stresses]),
        ("regrets", result.regrets),
        ("stability", result.stability().reset_index()),
    ):
        assert set(entries(section("results.md", heading))) == set(columns)


def test_the_python_reference_is_complete():
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in jp.__all__:
        assert re.search(rf"`{name}\b", page), name
    for name, arguments in entries(section("python.md", "From files to a market")).items():
        assert arguments == parameters(getattr(jp, name))
    assert set(entries(section("python.md", "Market"))) == set(parameters(jp.Market))
    for heading, record in (("Result", jp.Result), ("A cell's plan", Plan)):
        members = {*dir(record), *(field.name for field in dataclasses.fields(record))}
        documented = entries(section("python.md", heading))
        assert set(documented) == {name for name in members if not name.startswith("_")}
        for name, method in inspect.getmembers(record, inspect.isfunction):
            assert name.startswith("_") or documented[name] == parameters(method)
