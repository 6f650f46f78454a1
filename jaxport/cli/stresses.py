"""From a config's [stresses] table, and the files that it names, to a Stress for each name."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from jaxport.cli.mandates import (
    asset_facts,
    by_ticker,
    column_of,
    file_and_options,
    names_a_file,
    refuse_unknown,
)
from jaxport.cli.sources import config_paths
from jaxport.errors import InputError
from jaxport.model.labels import Names, listing
from jaxport.model.mandate.stress.stress import Stress
from jaxport.model.market.market import Market
from jaxport.reading import headers
from jaxport.reading.frames import notices_of
from jaxport.reading.holdings.assets import read_assets
from jaxport.reading.options import READ_KEYS, read_options
from jaxport.reading.prices.prices import read_prices, read_returns
from jaxport.reading.prices.ready_made import read_mean

STRESS_KEYS = ("start", "end", "moves", "group", "spread")
MOVE_HEADERS = headers.keys("move moves shock stress return returns change")
EXAMPLES = "crash = { start = 2008-09-12, end = 2009-03-06 }, or apple = { moves = { AAPL = -0.5 } }"


def stresses_from_config(
    table: Mapping[str, Any], data: Mapping[str, Any], market: Market, folder: Path
) -> dict[str, Stress]:
    """`data` is the [data] table. Paths are relative to `folder`."""
    sources, stresses = _Sources(data, folder), {}
    for name, entry in table.items():
        try:
            stresses[name] = _stress(entry, sources, market.axes.assets)
        except InputError as error:
            raise InputError(f"In [stresses], {name!r}: {error}") from None
    return stresses


@dataclass
class _Sources:
    """The files of [data]. Each is read once, and only if a stress needs it."""

    data: Mapping[str, Any]
    folder: Path

    @cached_property
    def facts(self) -> pd.DataFrame | None:
        return asset_facts(self.data.get("assets"), self.folder)

    @cached_property
    def prices(self) -> pd.DataFrame:
        """All their dates, whatever part of them the estimate uses."""
        options = {key: self.data[key] for key in READ_KEYS if key in self.data}
        if "prices" in self.data:
            return read_prices(config_paths("prices", self.data["prices"], self.folder), **options)
        if "returns" in self.data:
            returns = read_returns(config_paths("returns", self.data["returns"], self.folder), **options)
            # An asset is listed from the row before its first return.
            return (1 + returns.mask(returns.isna() & returns.shift(-1).notna(), 0.0)).cumprod()
        raise InputError("start and end need prices or returns in [data]. Give `moves` instead.")


def _stress(entry: object, sources: _Sources, tickers: Names) -> Stress:
    if not isinstance(entry, dict):
        raise InputError(f"Each key there names a stress, as in {EXAMPLES}.")
    refuse_unknown(entry, STRESS_KEYS, "It", f"For example: {EXAMPLES}.")
    if entry.keys() - {"group", "spread"} not in ({"moves"}, {"start", "end"}):
        raise InputError(f"Give either `moves`, or both `start` and `end`, as in {EXAMPLES}.")
    groups, spread = entry.get("group"), entry.get("spread", True)
    if isinstance(groups, str):
        groups = column_of(groups, sources.facts, "group")
    groups = by_ticker("group", groups, tickers, may_be_unknown=True)
    if "start" in entry:
        return Stress.between(sources.prices, entry["start"], entry["end"], groups=groups, spread=spread)
    moves = entry["moves"]
    if names_a_file(moves):
        return Stress(_read_moves(moves, sources.folder), groups=groups, spread=spread)
    return Stress(by_ticker("moves", moves, tickers, may_be_unknown=True), groups=groups, spread=spread)


def _read_moves(value: object, folder: Path) -> pd.Series:
    paths, options = file_and_options("moves", value, folder)
    column = options.pop("column", None)
    try:
        facts = read_assets(paths, **options)
    except InputError:
        with suppress(InputError):  # a list with no header, or a row under its tickers
            if len(paths) == 1 and isinstance(plain := read_mean(paths[0], read_options(options)), pd.Series):
                return plain
        raise
    numeric = [name for name in facts.columns if facts[name].dtype.kind == "f"]
    chosen = [name for name in facts.columns if headers.word(name) in MOVE_HEADERS] or numeric
    if column is not None:
        chosen = [name for name in facts.columns if name.casefold() == str(column).casefold()]
    if len(chosen) != 1 or chosen[0] not in numeric:
        why = [notice for notice in notices_of(facts) if len(chosen) == 1 and repr(chosen[0]) in notice]
        raise InputError(
            f"{paths[0]} needs one column of moves, all numbers, and has {listing(list(facts.columns))}. "
            + " ".join(why or ['Head it `move`, or choose it with moves = { file = "...", column = "..." }.'])
        )
    moves = facts[chosen[0]]
    if "%" in chosen[0]:
        # A spreadsheet keeps -50% as -0.5 under such a header, but no fraction is below -1.
        in_percent = moves.min() < -1
        moves = moves / 100 if in_percent else moves
        meaning = "a percentage: -5 is -5%" if in_percent else "a fraction: -0.5 is -50%"
        doubt = f"In the column {chosen[0]!r}, a number with no % sign of its own is {meaning}."
        moves.attrs["notices"] = [*notices_of(facts), doubt]
    return moves
