"""The inputs of the released run folders, and the public interface as plain JSON values.

`python -m tests.release.pinned NAME` records both for a new release in `RELEASES`. Never write a recorded
one again: users have scripts and run folders like it.
"""

import argparse
import dataclasses
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxport as jp
from jaxport.cli.config import KEYS, RANGE_KEYS
from jaxport.cli.main import build_parser
from jaxport.estimation.markets import Method
from jaxport.model.market.models import SCENARIO_KEYS
from jaxport.reading.options import READ_KEYS

TABLES = ("cells", "periods", "weights", "checks", "benchmarks")
ASSETS = ["NA", "TRUE", "000001", "D"]  # labels that a careless reader would not keep as text
GRID = {
    "cardinality": [0, 2, 3],  # 0 is infeasible, since cash is limited
    "risk_aversion": [0.25, 0.75],
    "model": ["nominal", "pessimistic", 0.5],
    "policy": ["forward", "horizon"],
    "scenarios": {
        "slump": ({"NA": -1 / 256}, 0),
        "storm": {"covariance_error": 1 / 2048, "covariance_scale": 1.125},
    },
    "draws": 2,
    "seed": 7,
}


def market():
    """Every number is a multiple of a power of two, so its fingerprint is the same on every machine."""
    dates = pd.to_datetime(["2020-03-31", "2020-06-30"])
    return jp.Market(
        pd.DataFrame(np.array([[9, 7, 8, 3], [4, 9, 2, 8]]) / 256, dates, ASSETS),
        pd.DataFrame((np.diag([9, 5, 12, 3]) + 1) / 256, ASSETS, ASSETS),
        mean_error=1 / 128,
        covariance_error=1 / 1024,
        covariance_scale=(0.75, 1.25),
        realised=pd.DataFrame(np.array([[3, -2, 1, 0], [-1, 2, 6, -3]]) / 64, dates, ASSETS),
        periods_per_year=4,
    )


def mandate():
    return jp.Mandate(
        min_position=0.125,
        max_position=0.5,
        transaction_cost=1 / 512,
        lending_rate=1 / 512,
        borrowing_rate=1 / 128,
        min_cash=-0.25,
        max_cash=0.75,
        initial_weights={"D": 0.25},
        initial_wealth=128,
    )


def sweep(**changes):
    return jp.sweep(market(), mandate(), **GRID | changes)


SECTORS = pd.Series(["Energy", "=Tech", "=Tech", "Energy"], ASSETS, name="sector")
QUOTES = pd.Series([16.0, 8.0, 4.0, 32.0], ASSETS)


def backtest(**changes):
    """With limits, trading rules and varied settings."""
    limited = jp.Mandate(
        min_position=0.125,
        max_position=0.625,
        max_short=0.25,
        max_gross=1.25,
        max_cash=0.25,
        transaction_cost=1 / 512,
        selling_cost=1 / 256,
        short_fee=1 / 1024,
        min_trade=1 / 16,
        max_trades=3,
        trade_fee=1 / 4096,
        min_holdings=2,
        min_return=-1 / 64,
        max_volatility=0.25,
        benchmark=dict.fromkeys(ASSETS, 0.25),
        limits=[
            jp.GroupLimit(SECTORS, max=0.75),
            jp.ExposureLimit(pd.Series([1.5, 0.75, 1.25, 0.5], ASSETS, name="beta"), max=1.125),
        ],
        initial_weights={"D": 0.5, "TRUE": 0.375},
        initial_wealth=4096,
    )
    grid = {
        "cardinality": [1, 2, 3],  # 1 is infeasible, since two must be held
        "risk_aversion": [0.25, 0.75],
        "model": ["nominal", "pessimistic"],
        "vary": {"max_turnover": [0.5, 1.0], "sector.max": [0.625, 0.75]},
        "drift": True,
    }
    return jp.sweep(market(), limited, **grid | changes)


# Both called themselves 0.1.0. Each has the sweep that it stored, and keywords that enlarge that sweep.
RELEASES = {
    "0.1.0": (sweep, {"cardinality": range(4), "risk_aversion": [0.25, 0.5, 0.75], "draws": 3}),
    "0.1.0-format-2": (
        backtest,
        {"cardinality": range(1, 5), "vary": {"max_turnover": [0.5, 0.75, 1.0], "sector.max": [0.625, 0.75]}},
    ),
}


def orders(result):
    """Of every cell that has a portfolio."""
    solved = result.periods["cell"].unique()
    return pd.concat([result.cell(int(cell)).orders(QUOTES).assign(cell=cell) for cell in solved])


def interface(result):
    plan = result.cell(int(result.periods["cell"].iloc[0]))
    records = {"Result": result, "Plan": plan, "RunInfo": result.info}
    functions = {name: getattr(jp, name) for name in jp.__all__ if name != "InputError"}
    for name, record in records.items():
        methods = {f"{name}.{member}": getattr(record, member) for member in _members(record)}
        functions |= {label: method for label, method in methods.items() if inspect.ismethod(method)}
    del functions["RunInfo.of"]  # its argument is an internal record
    tables = {name: getattr(result, name) for name in TABLES}
    tables |= {f"Plan.{name}": getattr(plan, name) for name in ("periods", "trades", "limits", "groups")}
    tables["Plan.orders"] = plan.orders(QUOTES)
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    parsers = {"jaxport": build_parser(), **commands}
    return {
        "names": {
            "jaxport": sorted([*jp.__all__, "__version__"]),
            "InputError's bases": [base.__name__ for base in jp.InputError.__mro__],
            **{name: _members(record) for name, record in records.items()},
            "Market": [name for name in _members(market()) if name not in ("axes", "risks")],
            "reading keywords": sorted(READ_KEYS),
            "scenario keys": sorted(SCENARIO_KEYS),
            "range keys": sorted(RANGE_KEYS),
            **{f"[{table}]": sorted(keys) for table, keys in KEYS.items()},
        },
        "signatures": {name: _parameters(function) for name, function in functions.items()},
        "estimation keywords": {field.name: repr(field.default) for field in dataclasses.fields(Method)},
        "commands": {name: _arguments(parser) for name, parser in parsers.items()},
        "columns": {
            name: {column: _kind(table[column]) for column in table} for name, table in tables.items()
        },
    }


def _members(record):
    return [name for name in dir(record) if not name.startswith("_")]


def _parameters(function):
    return {
        name: {"kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for name, each in inspect.signature(function).parameters.items()
    }


def _arguments(parser):
    """Flags go by their spelling, and positional arguments by their place."""
    positional = [action for action in parser._actions if not action.option_strings]
    actions = {flag: action for action in parser._actions for flag in action.option_strings}
    actions |= {f"argument {place}": action for place, action in enumerate(positional, 1)}
    return {
        name: {
            "nargs": action.nargs,
            "required": action.required,
            "default": action.default,
            "choices": action.choices and list(action.choices),
        }
        for name, action in actions.items()
    }


def _kind(column):
    return {"f": "float", "i": "integer", "b": "boolean", "M": "date"}.get(column.dtype.kind, "text")


def record(name):
    folder = Path(__file__).parent / name
    folder.mkdir()
    result = RELEASES[name][0](out=folder / "run", verify=3)
    orders(result).to_csv(folder / "orders.csv", index=False)
    (folder / "run" / ".lock").unlink(missing_ok=True)
    (folder / "interface.json").write_text(json.dumps(interface(result), indent=1) + "\n")
    (folder / "info.json").write_text(json.dumps(result.info.to_dict(), indent=1) + "\n")
    for table in TABLES:
        getattr(result, table).to_csv(folder / f"{table}.csv", index=False, na_rep="nan")


if __name__ == "__main__":
    record(sys.argv[1])
