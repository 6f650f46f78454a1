"""Each limit of a mandate: its name in a message, and the mandate without it.

A lifted limit keeps its shape, so that the same kernels serve.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxport.model.records import Rules

# Limits that must stay finite are lifted to this many times wealth, or to this many times what they were.
FAR = 4
# A count with a minimum needs positions with one.
TOKEN_POSITION = 1e-4


class Limit(NamedTuple):
    words: Callable[[Rules, int], str]  # in a period
    lift: Callable[[Rules, np.ndarray], Rules]  # in the periods that a mask chooses


def limits_of(rules: Rules) -> list[list[Limit]]:
    """In families, of which a clash usually leaves most out. The likeliest causes come last."""
    reach = FAR * max(1, 1 - rules.min_cash.min())
    counts_from_below = rules.min_holdings is not None or (
        rules.holding_sums is not None and (rules.holding_sums.low > 0).any()
    )
    lifted: dict[str, Callable[[np.ndarray], np.ndarray | float]] = {
        "min_cash": lambda _: 1 - reach,
        "max_cash": lambda _: 1.0 if rules.max_short is None else 1 + reach,
        "max_position": lambda _: reach,
        "min_position": lambda was: np.minimum(was, TOKEN_POSITION * counts_from_below),
        "max_short": lambda was: np.where(was > 0, reach, 0),
        "max_gross": lambda _: np.inf,
        "min_trade": lambda _: 0.0,
        "frozen": lambda _: False,
        "min_holdings": lambda _: 0,
        "max_trades": lambda _: np.inf,
        "max_turnover": lambda _: np.inf,
        "max_volatility": lambda _: np.inf,
        "min_return": lambda _: -np.inf,
    }
    settings = [
        [Limit(partial(_setting_words, name), partial(_lift_setting, name, to))]
        for name, to in lifted.items()
        if getattr(rules, name) is not None
    ]
    sums = [
        [
            Limit(partial(_sum_words, kind, end, row), partial(_lift_sum, kind, end, row))
            for row in np.flatnonzero(np.isfinite(getattr(getattr(rules, kind), end)).any(axis=0)).tolist()
        ]
        for kind in ("holding_sums", "weight_sums")
        for end in ("high", "low")
        if getattr(rules, kind) is not None
    ]
    return [family for family in (*sums, *settings) if family]


def _setting_words(name: str, rules: Rules, period: int) -> str:
    if name == "frozen":
        return "the frozen holdings"
    values = np.atleast_1d(getattr(rules, name)[period])
    if name in ("max_position", "max_short") and values.any():
        values = values[values > 0]
    return f"{name} {values[0] + 0:.4g}" if values.min() == values.max() and np.isfinite(values[0]) else name


def _lift_setting(
    name: str, to: Callable[[np.ndarray], np.ndarray | float], rules: Rules, periods: np.ndarray
) -> Rules:
    was = getattr(rules, name)
    if was is None:
        return rules
    lifted: dict[str, Any] = {name: np.where(periods.reshape(-1, *[1] * (was.ndim - 1)), to(was), was)}
    return replace(rules, **lifted)


def _sum_words(kind: str, end: str, row: int, rules: Rules, period: int) -> str:
    sums = getattr(rules, kind)
    value = f"at {'least' if end == 'low' else 'most'} {getattr(sums, end)[period, row] + 0:.4g}"
    return f"{sums.names[row]} {'holding ' * (kind == 'holding_sums')}{value}"


def _lift_sum(kind: str, end: str, row: int, rules: Rules, periods: np.ndarray) -> Rules:
    sums = getattr(rules, kind)
    ends = getattr(sums, end).astype(float)
    ends[periods, row] = -np.inf if end == "low" else np.inf
    return replace(rules, **{kind: replace(sums, **{end: ends})})
