"""How numbers and small tables are written, in the summary and the report alike."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MISSING = "–"


class TextTable(NamedTuple):
    """The first column names each row, and the others hold figures."""

    headings: list[str]
    rows: list[list[str]]


# Labelled entries. One with no label carries on from the one before.
Facts = list[tuple[str, str | TextTable]]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(value: float) -> str:
    return f"{100 * value + 0.0:.4g}%" if abs(value) < 10 else f"{value:,.0%}"


def money(value: float) -> str:
    return f"{value:,.4f}" if abs(value) < 1000 else f"{value:,.0f}"


def span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def setting(value: float | str, digits: int = 6) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.{digits}g}" if np.isfinite(value) else "no limit"


def place(cell: Mapping[str, Any], axes: Iterable[str]) -> str:
    """A row of the cells table, by K, theta and these further axes. Any terminal can show it."""
    others = (cell[axis] if axis in ("model", "policy") else f"{axis} {setting(cell[axis])}" for axis in axes)
    return ", ".join([f"K {cell['cardinality']}", f"theta {cell['risk_aversion']:.4g}", *others])


def open_axes(cells: pd.DataFrame, varied: Iterable[str]) -> list[str]:
    """Besides K and theta, the axes on which these cells differ."""
    return [axis for axis in ("model", "policy", *varied) if cells[axis].nunique() > 1]


FORMATS: dict[str, Callable[[float], str]] = {
    "wealth": money,
    "percent": "{:z,.2%}".format,
    "rough": "{:z,.1%}".format,
    "ratio": "{:z.2f}".format,
    "count": "{:,.0f}".format,
}


def written(value: Any, kind: str) -> str:
    return MISSING if value is None or np.isnan(value) else FORMATS[kind](value)


def spread(count: int, keep: int) -> np.ndarray:
    """At most `keep` evenly spaced positions among `count`, with both ends."""
    if keep == 1 and count:
        return np.array([count // 2])
    return np.linspace(0, count - 1, min(keep, count)).round().astype(int)
