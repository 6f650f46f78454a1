"""Testing plans against every limit of their mandate. Weights are (C, T, n), and results (C, T)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxport.model.accounting.accounts import Positions
from jaxport.model.mandate.declarations import Bound, Reweighting, bounds_of
from jaxport.model.mandate.frozen_holdings import Widened, widened
from jaxport.model.records import Rules

LIMIT_TOLERANCE = 1e-9  # what a returned portfolio may pass a limit by; for a sum, times its row's size


@dataclass(frozen=True, eq=False)
class Conduct:
    """What some plans under one variant did."""

    weights: np.ndarray
    positions: Positions
    starts: Sequence[np.ndarray]  # (C, n) for each period: the weights before its trades
    cardinality: np.ndarray  # (C,)
    horizon: np.ndarray  # (C,)
    cash: np.ndarray
    turnover: np.ndarray
    relaxed: np.ndarray  # where the solver raised max_turnover
    net: np.ndarray
    risk: np.ndarray  # less what rounding can add to it

    def take(self, rows: np.ndarray | slice) -> "Conduct":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        starts = [start[rows] for start in self.starts]
        return Conduct(**arrays, positions=Positions(arrays["weights"]), starts=starts)


def limits_in_force(conduct: Conduct, rules: Rules) -> Widened:
    """The limits that frozen holdings can widen, with axes that broadcast to (C, T) or (C, T, m)."""
    if rules.frozen is None:
        highs = (
            np.zeros(0) if each is None else each.high for each in (rules.weight_sums, rules.holding_sums)
        )
        gross = np.array(np.inf) if rules.max_gross is None else rules.max_gross
        return Widened(
            conduct.cardinality[:, None], rules.min_cash, gross, next(highs), next(highs), np.array(False)
        )
    periods = (
        widened(rules, period, conduct.cardinality, start, conduct.horizon)
        for period, start in enumerate(conduct.starts)
    )
    return Widened(*(np.stack(each, axis=1) for each in zip(*periods, strict=True)))


def breaches(conduct: Conduct, rules: Rules, limits: Widened) -> Iterator[tuple[str, np.ndarray]]:
    """For each limit, where it is broken. A weight that is not a number breaks max_position."""
    positions, slack = conduct.positions, LIMIT_TOLERANCE
    # Most limits need only the weights that are not zero, which are few.
    held = Reweighting(positions.weight, positions.weight, rules, lambda values: values.take(positions.place))

    @cache
    def traded() -> Reweighting:
        return Reweighting(np.stack(conduct.starts, axis=1), conduct.weights, rules)

    def total(bound: Bound) -> np.ndarray:
        if bound.unit == "volatility":
            return np.sqrt(np.maximum(conduct.risk, 0))
        known = {"cash": conduct.cash, "turnover": conduct.turnover, "return": conduct.net}
        if bound.label in known:
            return known[bound.label]
        return bound.parts(traded()).sum(axis=2) if bound.on_trades else positions.total(bound.parts(held))

    if not (is_number := np.isfinite(positions.weight)).all():
        yield "max_position", positions.count(~is_number) > 0
    for bound in bounds_of(rules, "asset"):
        step = traded() if bound.on_trades else held
        if not bound.on_trades and _clears_the_tightest(bound, step):
            continue
        is_open = step.setting(bound.keyword) != 0 if bound.excludes else True  # a shut side is exactly 0
        broken: np.ndarray = bound.excess(step) > slack * is_open
        if broken.any():
            yield bound.keyword, (broken.sum(axis=2) if bound.on_trades else positions.count(broken)) > 0
    yield "cardinality", positions.held > limits.cardinality
    for bound in bounds_of(rules, "period"):
        used, end = total(bound), limits.of(bound.keyword, rules)
        broken = used > end + slack if bound.is_most else used < end - slack
        is_relaxed = bound.keyword == "max_turnover" and rules.relax_turnover
        yield bound.keyword, broken & ~conduct.relaxed if is_relaxed else broken
    for sums, highs, counts in (
        (rules.weight_sums, limits.weight_highs, False),
        (rules.holding_sums, limits.holding_highs, True),
    ):
        if sums is not None:
            totals = sums.totals((conduct.weights != 0).astype(float) if counts else conduct.weights)
            broken = np.maximum(sums.low - totals, totals - highs) > slack * sums.sizes()
            for row in np.flatnonzero(broken.any(axis=(0, 1))):
                yield f"the limit on {'the holdings of ' * counts}{sums.names[row]}", broken[:, :, row]
    if rules.frozen is not None:
        yield "frozen", ((traded().change != 0) & rules.frozen).any(axis=2)


def _clears_the_tightest(bound: Bound, held: Reweighting) -> bool:
    """Most limits are one number, and this is far quicker than taking each position's own."""
    sizes, ends = bound.parts(held), Reweighting(held.before, held.after, held.rules).setting(bound.keyword)
    if bound.is_most:
        return bool(sizes.max(initial=0) <= np.min(ends) + LIMIT_TOLERANCE * (np.min(ends) > 0))
    return bool(sizes.min(initial=np.inf) >= np.max(ends) - LIMIT_TOLERANCE)
