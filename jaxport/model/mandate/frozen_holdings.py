"""The limits that give way where frozen holdings alone would break them."""

from typing import NamedTuple

import numpy as np

from jaxport.model.records import Rules

# A frozen total that passes a limit by less than this does so by rounding, and is not flagged.
FLAGGED_EXCESS = 1e-9


class Widened(NamedTuple):
    """One period's limits for each of C cells."""

    cardinality: np.ndarray  # (C,)
    min_cash: np.ndarray  # (C,)
    max_gross: np.ndarray  # (C,)
    weight_highs: np.ndarray  # (C, m) in place of `weight_sums.high`
    holding_highs: np.ndarray  # (C, m) in place of `holding_sums.high`
    flagged: np.ndarray  # (C,) whether any of them gave way

    def of(self, keyword: str, rules: Rules) -> np.ndarray:
        """A limit on a total, whether or not it is one that can give way."""
        values: np.ndarray = getattr(self if keyword in self._fields else rules, keyword)
        return values


def widened(
    rules: Rules, period: int, cardinality: np.ndarray, previous: np.ndarray, horizon: np.ndarray | bool
) -> Widened:
    """`previous` (C, n) holds the weights before the period's trades.

    A horizon plan chooses its later holdings, so there only assets frozen since the first period count.
    """
    stuck = np.zeros((len(cardinality), 0))
    assets = np.zeros(0, dtype=int)
    if rules.frozen is not None:
        assets = np.flatnonzero(rules.frozen[period])
        throughout = rules.frozen[: period + 1, assets].all(axis=0)
        stuck = previous[:, assets] * (throughout | ~np.reshape(horizon, (-1, 1)))
    held = (stuck != 0).astype(float)
    flagged = np.zeros(len(cardinality), dtype=bool)

    def at_least(limit: np.ndarray | float, total: np.ndarray, applies: np.ndarray) -> np.ndarray:
        total = np.where(applies, total, -np.inf)
        flagged[:] |= (total > limit + FLAGGED_EXCESS).reshape(len(flagged), -1).any(axis=1)
        return np.maximum(limit, total)

    highs = []
    for sums, amounts in ((rules.weight_sums, stuck), (rules.holding_sums, held)):
        if sums is None:
            highs.append(np.zeros((len(cardinality), 0)))
        else:
            members = sums.values[period][:, assets].T
            highs.append(at_least(sums.high[period], amounts @ members, sums.is_group & (held @ members > 0)))
    some = held.any(axis=1)
    gross = np.inf if rules.max_gross is None else rules.max_gross[period]
    return Widened(
        at_least(cardinality, held.sum(axis=1), some),
        -at_least(-rules.min_cash[period], stuck.sum(axis=1) - 1, some),
        at_least(gross, np.abs(stuck).sum(axis=1), some),
        highs[0],
        highs[1],
        flagged,
    )
