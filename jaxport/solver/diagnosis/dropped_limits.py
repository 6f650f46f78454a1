"""Each limit of a mandate: its name in a message, and the mandate without it.

A lifted limit keeps its shape, so that the same kernels serve.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxport.model.mandate.declarations import BOUNDS, FROZEN_SUSPICION, Bound, Room
from jaxport.model.records import Rules

# Limits that must stay finite are lifted to this many times wealth, or to this many times what they were.
FAR = 4


class Limit(NamedTuple):
    words: Callable[[Rules, int], str]  # in a period
    lift: Callable[[Rules, np.ndarray], Rules]  # in the periods that a mask chooses


def limits_of(rules: Rules) -> list[list[Limit]]:
    """In families, of which a clash usually leaves most out. The likeliest causes come last."""
    counts_from_below = rules.min_holdings is not None or (
        rules.holding_sums is not None and bool((rules.holding_sums.low > 0).any())
    )
    room = Room(FAR * max(1, 1 - rules.min_cash.min()), rules.max_short is not None, counts_from_below)
    settings = {
        bound.suspicion: Limit(partial(_bound_words, bound), partial(_lift_bound, bound, room))
        for bound in BOUNDS
        if getattr(rules, bound.keyword) is not None
    }
    if rules.frozen is not None:
        settings[FROZEN_SUSPICION] = Limit(lambda *_: "the frozen holdings", partial(_set, "frozen", False))
    sums = [
        [
            Limit(partial(_sum_words, kind, end, row), partial(_lift_sum, kind, end, row))
            for row in np.flatnonzero(np.isfinite(getattr(getattr(rules, kind), end)).any(axis=0)).tolist()
        ]
        for kind in ("holding_sums", "weight_sums")
        for end in ("high", "low")
        if getattr(rules, kind) is not None
    ]
    return [*filter(None, sums), *([settings[rank]] for rank in sorted(settings))]


def _bound_words(bound: Bound, rules: Rules, period: int) -> str:
    name, values = bound.keyword, np.atleast_1d(getattr(rules, bound.keyword)[period])
    if bound.excludes and values.any():
        values = values[values > 0]
    return f"{name} {values[0] + 0:.4g}" if values.min() == values.max() and np.isfinite(values[0]) else name


def _lift_bound(bound: Bound, room: Room, rules: Rules, periods: np.ndarray) -> Rules:
    if (was := getattr(rules, bound.keyword)) is None:
        return rules
    return _set(bound.keyword, bound.dropped(was, room) if bound.dropped else bound.off, rules, periods)


def _set(name: str, value: Any, rules: Rules, periods: np.ndarray) -> Rules:
    was = getattr(rules, name)
    changed: dict[str, Any] = {name: np.where(periods.reshape(-1, *[1] * (was.ndim - 1)), value, was)}
    return replace(rules, **changed)


def _sum_words(kind: str, end: str, row: int, rules: Rules, period: int) -> str:
    sums = getattr(rules, kind)
    if (stress := sums.stress_of(row)) is not None:
        return f"max_loss {sums.high[period, row] + 0:.4g} in stress {stress!r}"
    value = f"at {'least' if end == 'low' else 'most'} {getattr(sums, end)[period, row] + 0:.4g}"
    return f"{sums.names[row]} {'holding ' * (kind == 'holding_sums')}{value}"


def _lift_sum(kind: str, end: str, row: int, rules: Rules, periods: np.ndarray) -> Rules:
    sums = getattr(rules, kind)
    ends = getattr(sums, end).astype(float)
    ends[periods, row] = -np.inf if end == "low" else np.inf
    return replace(rules, **{kind: replace(sums, **{end: ends})})
