"""The limits and groups of the plans that the page carries."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.info import RunInfo
from jaxport.analysis.limit_tables import Standing, as_given, by_group, group_limits, standing
from jaxport.report.style import labels, numbers

MOST_ENTRIES = 1_000_000  # cells x periods x assets written out in full at one time
KINDS = {"count": "count", "number": "number", "return": "percent", "volatility": "percent"}


def limits_for_page(
    info: RunInfo, cells: pd.DataFrame, periods: pd.DataFrame, moves: pd.DataFrame
) -> tuple[dict[str, Any], dict[int, dict[str, Any]]]:
    """What the cells share, and each one's own by its number. Lists are by limit and then by period.

    `cells` all have a portfolio. `periods` and `moves` are theirs, and all three are in order of cell.
    """
    shared: dict[str, Any] = {"names": [], "kinds": [], "bounds": []}
    known: dict[bytes, int] = {}
    own = {}
    for ids, found in _standings(info, cells, periods, moves):
        shown = as_given(found, info.rates_per_year)
        shared |= {"names": shown.names, "kinds": [KINDS.get(unit, "rough") for unit in shown.units]}
        values = numbers(np.where(found.applies, _rounded(shown), np.nan).swapaxes(1, 2))
        binds = (found.binds & found.applies).swapaxes(1, 2).astype(int).tolist()
        bounds = np.stack([shown.low, shown.high], axis=1).transpose(0, 3, 1, 2)
        for cell, value, bind, ends in zip(ids.tolist(), values, binds, bounds, strict=True):
            if (key := ends.tobytes()) not in known:
                known[key] = len(known)
                shared["bounds"].append(numbers(ends))
            own[cell] = {"values": value, "binds": bind, "bounds": known[key]}
    return shared, own


def _rounded(found: Standing) -> np.ndarray:
    """To five decimals, or to more for an exposure whose values are small."""
    scale = 10.0 ** (5 - np.minimum(np.floor(np.log10(found.size)) + 1, 0))
    return np.rint(found.value * scale) / scale


def _standings(
    info: RunInfo, cells: pd.DataFrame, periods: pd.DataFrame, moves: pd.DataFrame
) -> Iterator[tuple[np.ndarray, Standing]]:
    shape = len(info.period_labels), len(info.assets)
    ids, sizes = cells["cell"].to_numpy(), cells["cardinality"].to_numpy()
    horizon = (cells["policy"] == "horizon").to_numpy()
    net, risk = (
        column.to_numpy().reshape(-1, shape[0])
        for column in (periods["net_return"], periods.get("active_variance", periods["variance"]))
    )
    edges = np.append(np.searchsorted(moves["cell"], ids), len(moves))
    period, asset, weights = (moves[names].to_numpy() for names in ("period", "asset", ["after", "before"]))
    step = max(MOST_ENTRIES // (shape[0] * shape[1]), 1)
    for rules, every in info.variants_of(cells):
        for rows in np.split(every, range(step, len(every), step)):
            own = np.concatenate([np.arange(edges[row], edges[row + 1]) for row in rows])
            plan = np.repeat(np.arange(len(rows)), edges[rows + 1] - edges[rows])
            after, before = both = np.zeros((2, len(rows), *shape))
            both[:, plan, period[own] - 1, asset[own]] = weights[own].T
            yield ids[rows], standing(rules, after, before, net[rows], risk[rows], sizes[rows], horizon[rows])


def groups_for_page(info: RunInfo, assets: np.ndarray) -> list[dict[str, Any]]:
    """A chart for each `GroupLimit` with several groups, and one for all the others.

    A group has its name, the positions of its members among `assets`, and the benchmark's weight by period.
    """
    if (terms := info.terms) is None:
        return []
    charts, alone = [], []
    for name, titles, members in group_limits(terms):
        groups = [
            {"name": title, "members": np.flatnonzero(members[assets] == group).tolist()}
            for group, title in enumerate(labels(titles))
        ]
        if terms.benchmark is not None:
            shares = numbers(np.round(by_group(terms.benchmark, members, len(titles)).T, 5))
            groups = [group | {"benchmark": share} for group, share in zip(groups, shares, strict=True)]
        if len(groups) > 1:
            charts.append({"name": name, "groups": groups})
        else:
            alone += groups
    return charts + ([{"name": "group", "groups": alone}] if alone else [])
