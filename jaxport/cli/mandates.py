"""From a config's [mandate] table, and the files that it names, to a Mandate."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxport.cli.sources import config_paths
from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Names, listing
from jaxport.model.mandate.limits import ExposureLimit, GroupLimit, Limit
from jaxport.model.mandate.mandate import Mandate
from jaxport.model.mandate.spelling import respell
from jaxport.model.market.market import Market
from jaxport.reading.holdings.assets import read_assets
from jaxport.reading.holdings.holdings import read_holdings

HOLDINGS_KEYS = ("initial_weights", "benchmark")
LIMIT_KINDS = ("group", "tickers", "exposure")
LIMIT_KEYS = (*LIMIT_KINDS, "min", "max", "min_holdings", "max_holdings", "relative", "name")


def mandate_from_config(table: Mapping[str, Any], assets_file: Any, market: Market, folder: Path) -> Mandate:
    """Paths are relative to `folder`. `assets_file` is the value of `assets` in [data], if there is one."""
    tickers, facts = market.axes.assets, asset_facts(assets_file, folder)
    keywords: dict[str, Any] = {}
    for key, value in table.items():
        if key == "limits":
            entries = value if isinstance(value, list) else [value]
            keywords[key] = [_limit(entry, number, facts, tickers) for number, entry in enumerate(entries, 1)]
        elif key in HOLDINGS_KEYS and names_a_file(value):
            paths, options = file_and_options(key, value, folder)
            keywords[key] = _holdings(key, paths, options, market)
        elif key == "volume" and isinstance(value, str):
            keywords[key] = column_of(value, facts, key)
        elif key == "max_loss":
            keywords[key] = value  # its keys are stresses
        else:
            may_be_unknown = key == "volume" or (
                key in HOLDINGS_KEYS and table.get("unknown_assets") == "ignore"
            )
            keywords[key] = by_ticker(key, value, tickers, may_be_unknown=may_be_unknown)
    return Mandate(**keywords)


def asset_facts(assets_file: Any, folder: Path) -> pd.DataFrame | None:
    if assets_file is None:
        return None
    paths, options = file_and_options("assets", assets_file, folder)
    return read_assets(paths, **options)


def names_a_file(value: Any) -> bool:
    value = value.get("file") if isinstance(value, dict) else value
    return isinstance(value[0] if isinstance(value, list) and value else value, str)


def file_and_options(key: str, value: Any, folder: Path) -> tuple[list[Path], dict[str, Any]]:
    """A path, several, or a table with `file` and the reader's overrides."""
    options = dict(value) if isinstance(value, dict) else {"file": value}
    return config_paths(key, options.pop("file", value), folder), options


def _holdings(key: str, paths: list[Path], options: dict[str, Any], market: Market) -> pd.DataFrame:
    prices = _first_decisions_prices(market)
    try:
        return read_holdings(paths, prices, **options)
    except InputError:
        if prices is None or not (unpriced := [name for name in market.axes.assets if name not in prices]):
            raise
        # If any price for these assets lets the file be read, they are the cause.
        stand_ins = prices.reindex(columns=[*prices, *unpriced], fill_value=1.0)
        held = read_holdings(paths, stand_ins, **options).index
        if not (early := [name for name in unpriced if name in held]):
            raise
        day = f", on {prices.index[0].date()}" if isinstance(prices.index, pd.DatetimeIndex) else ""
        raise InputError(
            f"{key} has shares of {listing(early)}, not yet listed at the first decision{day}, so there is "
            "no price to value them at. Start later, or leave them out of the file."
        ) from None


def _first_decisions_prices(market: Market) -> pd.DataFrame | None:
    """Later prices would tilt a walk-forward's first holdings towards what went on to rise."""
    if (source := market.provenance) is None:
        return None
    prices, day = source.last_prices, source.prices_date
    if source.method == "walk_forward":
        prices, day = source.start_prices, source.starts[0]
    return pd.DataFrame(prices, pd.to_datetime([day]) if day else [0]) if prices else None


def by_ticker(key: str, value: Any, tickers: Names, *, may_be_unknown: bool = False) -> Any:
    """Without quotes, TOML reads the key BRK.B as a table BRK that holds B. Put such tickers together."""
    if isinstance(value, list):
        return [by_ticker(key, part, tickers, may_be_unknown=may_be_unknown) for part in value]
    if not isinstance(value, dict) or not any(isinstance(part, dict) for part in value.values()):
        return value
    known, joined = set(tickers), {}
    for name, part in value.items():
        dotted = dict(_dotted(name, part)) if isinstance(part, dict) else {}
        fits = known.intersection(dotted).union(respell(tuple(dotted), tickers))
        if not dotted or (name in known and not fits and key != "initial_weights"):
            joined[name] = part  # a number, or an asset's table by period
        elif fits or may_be_unknown:
            joined |= dotted
        else:
            ticker = next(iter(dotted))
            raise InputError(
                f"{key} has a table {name!r} inside it, which is how TOML reads a dot. If {ticker} is a "
                f'ticker, quote it, as in "{ticker}" = ..., and add it to the data, which has no such asset.'
                + suggestion(ticker, tickers)
            )
    return joined


def _dotted(name: str, part: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(part, dict):
        yield name, part
        return
    for suffix, inner in part.items():
        yield from _dotted(f"{name}.{suffix}", inner)


def refuse_unknown(entry: Mapping[str, Any], known: tuple[str, ...], where: str, advice: str) -> None:
    for key in entry:
        if key not in known:
            raise InputError(
                f"{where} has an unknown key {key!r}.{suggestion(key, known)} Its keys are "
                f"{', '.join(known)}. {advice}"
            )


def _limit(entry: Any, number: int, facts: pd.DataFrame | None, tickers: Names) -> Limit:
    where = f"Limit {number} of [[mandate.limits]]"
    if not isinstance(entry, dict):
        raise InputError(f'{where} must be a table, with lines such as group = "sector" and max = 0.3.')
    refuse_unknown(entry, LIMIT_KEYS, where, "Keys of [mandate] go above the first [[mandate.limits]].")
    kinds = [kind for kind in LIMIT_KINDS if kind in entry]
    if len(kinds) != 1:
        raise InputError(f"{where} needs exactly one of group, tickers and exposure.")
    kind, keywords = kinds[0], dict(entry)
    source = keywords.pop(kind)
    if kind == "tickers":
        if isinstance(source, dict):
            raise InputError(f'{where} must list its tickers, as in tickers = ["XOM", "CVX"].')
        return GroupLimit(source, **keywords)
    if isinstance(source, str):
        source = column_of(source, facts, where)
    elif kind == "group" and not isinstance(source, dict):
        raise InputError(
            f"{where} must name a column of the assets file as its group. For a list, use tickers."
        )
    source = by_ticker(kind, source, tickers, may_be_unknown=True)
    if kind == "group":
        return GroupLimit(source, **keywords)
    if counts := [key for key in keywords if key.endswith("holdings")]:
        raise InputError(f"{where} is an exposure, which has no {counts[0]}. Put that in a limit on a group.")
    return ExposureLimit(source, **keywords)


def column_of(name: str, facts: pd.DataFrame | None, where: str) -> pd.Series:
    if facts is None:
        raise InputError(
            f'{where} names the column {name!r}. Add its file to [data], as in assets = "assets.csv".'
        )
    alike = [column for column in facts.columns if column.casefold() == name.casefold()]
    if name not in alike and len(alike) != 1:
        raise InputError(
            f"{where} names the column {name!r}, which the assets file lacks."
            f"{suggestion(name, facts.columns)} Its columns are {listing(list(facts.columns), most=20)}."
        )
    return facts[name if name in alike else alike[0]].rename(name)
