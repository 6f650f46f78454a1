"""From a config file to the arguments of `sweep`. Values are checked by the functions that take them."""

import inspect
import math
from collections.abc import Collection
from dataclasses import fields
from decimal import Decimal
from pathlib import Path
from typing import Any

from jaxport.cli.mandates import mandate_from_config
from jaxport.cli.sources import DATA_KEYS, ESTIMATE_KEYS, market_from_config, with_varied_estimate
from jaxport.cli.stresses import STRESS_KEYS, stresses_from_config
from jaxport.cli.toml import read_toml
from jaxport.errors import InputError, suggestion
from jaxport.model.grid.axis_values import MAX_AXIS
from jaxport.model.mandate.declarations import COUNTS
from jaxport.model.mandate.mandate import Mandate
from jaxport.model.mandate.sums import NO_BOUND
from jaxport.model.market.market import Market
from jaxport.run.sweep import sweep

RANGED_KEYS = ("cardinality", "risk_aversion", "model")
GRID_KEYS = (*RANGED_KEYS, "policy", "vary", "scenarios", "draws", "resamples", "seed", "regret")
RANGE_KEYS = ("start", "stop", "step")
KEYS: dict[str, Collection[str]] = {
    "data": DATA_KEYS,
    "estimate": ESTIMATE_KEYS,
    "stresses": STRESS_KEYS,  # of each stress; the table's own keys are their names
    "mandate": [keyword.name for keyword in fields(Mandate)],
    "grid": GRID_KEYS,
    "solver": [
        keyword
        for keyword in inspect.signature(sweep).parameters
        if keyword not in ("market", "mandate", "stresses", "out", "fresh", *GRID_KEYS)
    ],
}
# A step that misses the end by less than this share of the range is a fraction, like 1/6, typed as a decimal.
ROUNDED_STEP = 1e-8
REQUIRED = {"cardinality": "[4, 6, 8]", "risk_aversion": "{ start = 0.0, stop = 1.0, step = 0.1 }"}


def read_config(path: Path) -> tuple[Market, Mandate, dict[str, Any]]:
    """The market, the mandate and the keywords of the sweep."""
    written = read_toml(path)
    check_keys(written)
    if "data" not in written:
        raise InputError(f'{path} has no [data] table. Add one, with a line such as prices = "prices.csv".')
    tables = {name: written.get(name, {}) for name in KEYS}
    grid = dict(tables["grid"])
    for key, example in REQUIRED.items():
        if key not in grid:
            raise InputError(f"[grid] needs {key}. Add a line such as {key} = {example}.")
    for key in RANGED_KEYS:
        if key in grid:
            grid[key] = axis_values(key, grid[key])
    estimate = tables["estimate"]
    if isinstance(grid.get("vary"), dict):
        estimate, grid["vary"] = with_varied_estimate(estimate, _varied(grid["vary"]), path.parent)
    if isinstance(errors := estimate.get("mean_error"), dict) and "low" not in errors:
        # The assets are not known yet, but here nothing else has a table inside a table.
        dotted = {
            f"{key}.{suffix}" for key, part in errors.items() if isinstance(part, dict) for suffix in part
        }
        estimate = estimate | {"mean_error": _join_tickers(errors, dotted)}
    market = market_from_config(tables["data"], estimate, path.parent)
    assets = set(map(str, market.assets))
    keywords = _join_tickers(grid, assets) | tables["solver"]
    mandate = mandate_from_config(tables["mandate"], tables["data"].get("assets"), market, path.parent)
    if tables["stresses"]:
        keywords["stresses"] = stresses_from_config(tables["stresses"], tables["data"], market, path.parent)
    return market, mandate, keywords


def _varied(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Without quotes, TOML reads sector.max as a table sector that holds max."""
    axes: dict[str, Any] = {}
    for key, given in table.items():
        if key == "mean":  # its tables are files or forecasts, and never ranges
            axes[key] = given
        elif isinstance(given, dict) and given and set(given) <= set(NO_BOUND) and key not in KEYS["mandate"]:
            axes |= _varied(given, f"{prefix}{key}.")
        else:
            axes[prefix + key] = axis_values(prefix + key, given)
    return axes


def check_keys(written: dict[str, Any]) -> None:
    for name, table in written.items():
        if name not in KEYS:
            known = ", ".join(f"[{table}]" for table in KEYS)
            kind = f"table [{name}]" if isinstance(table, dict) else f"key {name!r} above its tables"
            hint = _home(name) or suggestion(name, KEYS)
            raise InputError(f"The config has an unknown {kind}.{hint} The tables are {known}.")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be one table: a line [{name}], with its keys below it.")
        for key in table if name != "stresses" else ():
            if key not in KEYS[name]:
                hint = _home(key) or suggestion(key, KEYS[name]) or _near_elsewhere(key)
                known = ", ".join(KEYS[name])
                raise InputError(f"[{name}] has an unknown key {key!r}.{hint} Its keys are {known}.")


def _home(key: str) -> str:
    """Where a setting belongs that is spelt correctly, or goes by the paper's name."""
    if key == "out":
        return " Give the run folder on the command line, with --out."
    if key == "fresh":
        return " Ask for it on the command line, with --fresh."
    if key.lower() in ("k", "theta"):
        return f" Did you mean {'cardinality' if key.lower() == 'k' else 'risk_aversion'!r}, in [grid]?"
    return next((f" It belongs in [{name}]." for name, keys in KEYS.items() if key in keys), "")


def _near_elsewhere(key: str) -> str:
    hints = ((name, suggestion(key, keys)) for name, keys in KEYS.items())
    return next((f"{hint[:-1]}, in [{name}]?" for name, hint in hints if hint), "")


def axis_values(key: str, given: Any) -> Any:
    """A value, a list or a range, with each range spelt out. A list may hold ranges too."""
    if isinstance(given, dict):
        return _range(key, given)
    if isinstance(given, list):
        return [
            value for part in given for value in (_range(key, part) if isinstance(part, dict) else [part])
        ]
    return given


def _range(key: str, given: dict[str, Any]) -> list[float] | list[int]:
    form = "A range is written { start = 0, stop = 1, step = 0.1 }, and includes its end."
    for name, value in given.items():
        if name not in RANGE_KEYS:
            hint = suggestion(name, RANGE_KEYS)
            raise InputError(f"The range of {key} has an unknown key {name!r}.{hint} {form}")
        if type(value) not in (int, float) or not abs(value) < math.inf:
            raise InputError(f"The range of {key} has {name} = {value!r}, which is not a number. {form}")
    given = (
        {"step": 1} | given
        if key.rpartition(".")[2] in ("cardinality", "window", "factors", *COUNTS)
        else given
    )
    for name in RANGE_KEYS:
        if name not in given:
            raise InputError(f"The range of {key} has no {name}. {form}")
    # In decimal, so that three steps of 0.1 give the very 0.3 that a user would type.
    start, stop, step = (Decimal(repr(given[name])) for name in RANGE_KEYS)
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"The range of {key} never gets from {start} to {stop} in steps of {step}. {form}")
    steps = (stop - start) / step
    if round(steps) and abs(steps / round(steps) - 1) < ROUNDED_STEP:
        steps, step = Decimal(round(steps)), (stop - start) / round(steps)
    count = int(steps) + 1
    if count > MAX_AXIS:
        raise InputError(
            f"The range of {key} has more values than the limit of {MAX_AXIS:,}. Use a larger step."
        )
    if type(given["start"]) is type(given["step"]) is int:
        return [given["start"] + position * given["step"] for position in range(count)]
    return [float(start + position * step) for position in range(count)]


def _join_tickers(value: Any, assets: set[str]) -> Any:
    """Without quotes, TOML reads the key BRK.B as a table BRK that holds B. Put such tickers together."""
    if isinstance(value, list):
        return [_join_tickers(part, assets) for part in value]
    if not isinstance(value, dict):
        return value
    joined: dict[str, Any] = {}
    for key, part in value.items():
        if isinstance(part, dict) and any(f"{key}.{suffix}" in assets for suffix in part):
            joined |= {f"{key}.{suffix}": inner for suffix, inner in part.items()}
        else:
            joined[key] = _join_tickers(part, assets)
    return joined
