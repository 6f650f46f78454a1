"""Finding the market's spelling of a ticker, such as BRK.B for BRK-B."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

from jaxport.model.labels import Axes, Names

_CLASS_MARK = re.compile(r"[.\-/ ]")  # between a company and its share class, as in BRK.B


def respell(names: Names, assets: Names) -> dict[str, str]:
    """For each name that the market lacks, its one asset that differs only in a share class's mark."""
    known = set(assets)
    if not (unknown := [name for name in names if name not in known]):
        return {}
    spellings = defaultdict(list)
    for asset in assets:
        spellings[_CLASS_MARK.sub("", asset)].append(asset)
    fits = {
        name: spellings.get(_CLASS_MARK.sub("", name), []) for name in unknown if re.search(r"[^\W\d]", name)
    }
    return {name: found[0] for name, found in fits.items() if len(found) == 1}


def as_spelt_in(names: Names, axes: Axes, setting: str, notices: list[str]) -> Axes:
    """The market's assets under the spellings that `names` has for them, such as BRKB for BRK.B."""
    found = respell(names, axes.assets)
    claims = Counter([*found.values(), *names])
    found = {name: asset for name, asset in found.items() if claims[asset] == 1}
    notices += respelt(found, setting)
    spellings = {asset: name for name, asset in found.items()}
    return (
        replace(axes, assets=tuple(spellings.get(asset, asset) for asset in axes.assets)) if found else axes
    )


def respelt(found: dict[str, str], setting: str) -> list[str]:
    pairs = [f"{name} as {asset}" for name, asset in found.items()]
    return [f"In {setting}, tickers were read in the market's spelling: {some(pairs)}."] if pairs else []


def some(texts: list[str], most: int = 8) -> str:
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
