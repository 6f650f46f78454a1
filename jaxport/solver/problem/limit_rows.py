"""The limits that tie assets together, as the rows of a `Form`: their coefficients, and both their ends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxport.model.records import Rules, Sums
from jaxport.solver.problem.arrays import ByLimit, Form
from jaxport.solver.problem.tolerances import LIMIT_KEPT

# The setting behind each kind of limit that has one row.
SETTINGS = {
    "turnover": "max_turnover",
    "gross": "max_gross",
    "shortfall": "min_return",
    "risk": "max_volatility",
    "trades": "max_trades",
}
CROWDED = 0.4  # of the cardinality


class LimitRows:
    def __init__(self, variants: Sequence[Rules], cardinality: float) -> None:
        """`cardinality` is the least that will be asked for."""

        def used(*names: str) -> bool:
            return any(getattr(rules, name) is not None for rules in variants for name in names)

        shorts = used("max_short") or bool(variants[0].initial_weights.min() < 0)
        variants = _with_implied_counts(variants, cardinality)
        weights, holdings = variants[0].weight_sums, variants[0].holding_sums
        counts = ByLimit(
            budget=1,
            holdings=1 + (len(holdings.names) if holdings else 0),
            sums=len(weights.names) if weights else 0,
            **{kind: int(used(name)) for kind, name in SETTINGS.items()},
        )
        self.form = Form(counts, shorts, used("min_trade", "max_trades", "trade_fee"))
        self.members = holdings.values if holdings and counts.holdings > 1 else None
        self.sums, self.sum_scale = None, np.ones(0)
        if weights and counts.sums:
            largest = np.abs(weights.values).max(axis=(0, 2))
            self.sum_scale = np.where(largest > 0, largest, 1)
            self.sums = weights.values / self.sum_scale[:, None]
        self.least, self.most = (np.stack(ends) for ends in zip(*map(self._ends, variants), strict=True))

    def _ends(self, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of every limit (T, limits), but for what depends on the cell."""
        least, most = np.empty((2, len(rules.min_cash), sum(self.form.counts)))
        least[:], most[:] = -np.inf, np.inf
        low, high = self.form.split(least), self.form.split(most)
        low.budget[:, 0] = 1 - rules.max_cash if self.form.shorts else np.maximum(1 - rules.max_cash, 0)
        high.budget[:, 0] = 1 - rules.min_cash
        low.holdings[:, 0] = 0 if rules.min_holdings is None else rules.min_holdings
        if isinstance(rules.holding_sums, Sums):
            low.holdings[:, 1:], high.holdings[:, 1:] = rules.holding_sums.low, rules.holding_sums.high
        low.holdings[low.holdings <= 0] = -np.inf
        if isinstance(rules.weight_sums, Sums):
            low.sums[:], high.sums[:] = (
                rules.weight_sums.low / self.sum_scale,
                rules.weight_sums.high / self.sum_scale,
            )
        for column, limit in (
            (high.turnover, rules.max_turnover),
            (high.gross, rules.max_gross),
            (high.trades, rules.max_trades),
            (high.shortfall, None if rules.min_return is None else rules.lending_rate - rules.min_return),
            (high.risk, None if rules.max_volatility is None else np.square(rules.max_volatility)),
        ):
            if limit is not None:
                column[:, 0] = limit
        return least, most


def _with_implied_counts(variants: Sequence[Rules], cardinality: float) -> Sequence[Rules]:
    """A group with a least weight needs some holdings. The relaxation would pay for only a sliver of each.

    They get rows where they take up much of the cardinality.
    """
    sums = variants[0].weight_sums
    if sums is None or variants[0].frozen is not None:  # a frozen holding may be of any size
        return variants
    groups = np.flatnonzero(((sums.values == 0) | (sums.values == 1)).all(axis=(0, 2)))
    members, needed = sums.values[:, groups], []
    for rules in variants:
        assert rules.weight_sums is not None
        least = rules.weight_sums.low[:, groups] - 10 * LIMIT_KEPT
        if not (least > 0).any():
            needed.append(np.zeros(least.shape))
            continue
        totals = -np.sort(-members * rules.max_position[:, None], axis=2).cumsum(axis=2)
        needed.append((least > 0) * (1.0 + (totals < least[..., None]).sum(axis=2)))
    rows = np.flatnonzero(np.any(needed, axis=(0, 1)))
    if np.sum(needed, axis=2).max() <= CROWDED * cardinality:
        return variants

    def counted(rules: Rules, low: np.ndarray) -> Rules:
        names = tuple(sums.names[row] for row in groups[rows])
        more = Sums(
            names,
            members[:, rows],
            low[:, rows],
            np.full(low[:, rows].shape, np.inf),
            np.ones(len(rows), bool),
        )
        if given := rules.holding_sums:
            parts: dict[str, Any] = {
                name: np.concatenate([getattr(given, name), getattr(more, name)], axis=1)
                for name in ("values", "low", "high")
            }
            more = replace(more, names=given.names + names, **parts)
        return replace(rules, holding_sums=more)

    return [counted(rules, low) for rules, low in zip(variants, needed, strict=True)]
