"""Where each weight may lie: position limits, trading rules and frozen assets, as the pieces of a `Form`."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8

from jaxport.model.records import Rules
from jaxport.solver.problem.arrays import Form
from jaxport.solver.problem.tolerances import BUDGET_SLACK, DUST


class Span(NamedTuple):
    """An interval of weights for each asset. Where it is not possible, both ends are zero."""

    low: Float[np.ndarray, "*#rows assets"]
    high: Float[np.ndarray, "*#rows assets"]
    possible: Bool[np.ndarray, "*#rows assets"]

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, possible: np.ndarray) -> "Span":
        return cls(np.where(possible, low, 0), np.where(possible, high, 0), possible)

    def up_to(self, most: np.ndarray) -> "Span":
        # A trade of just the least size may miss a position limit by rounding.
        high = np.maximum(np.minimum(self.high, most), self.low)
        return Span.of(
            self.low, high, self.possible & (most >= self.low - DUST) & (high - self.low + np.abs(high) > 0)
        )

    def down_to(self, least: np.ndarray) -> "Span":
        mirrored = Span(-self.high, -self.low, self.possible).up_to(-least)
        return Span(0 - mirrored.high, 0 - mirrored.low, mirrored.possible)

    def holds(self, weights: np.ndarray) -> np.ndarray:
        return self.possible & (weights >= self.low - DUST) & (weights <= self.high + DUST)


def long_span(rules: Rules) -> Span:
    """With no shorts to pay for them, long positions are narrowed to what the cash limits allow."""
    low, high = rules.min_position, rules.max_position
    possible = (high > 0) & (low <= high)
    if rules.max_short is None and rules.initial_weights.min() >= 0:
        most = 1 - rules.min_cash[:, None]
        possible &= (low <= most + BUDGET_SLACK) & (most > 0)
        high = np.maximum(np.minimum(high, most), low)
    return Span.of(low, high, possible)


def short_span(rules: Rules) -> Span:
    most = np.zeros_like(rules.min_position) if rules.max_short is None else rules.max_short
    return Span.of(0 - most, 0 - rules.min_position, (most > 0) & (rules.min_position <= most))


def most_holdings(rules: Rules) -> np.ndarray:
    """How many positions fit in the budget (T,). A larger cardinality means the same as this one."""
    if rules.max_short is not None or rules.frozen is not None:
        return np.full(len(rules.min_cash), rules.min_position.shape[1])
    low, _, possible = long_span(rules)
    smallest_totals = np.sort(np.where(possible, low, np.inf), axis=1).cumsum(axis=1)
    return (smallest_totals <= 1 - rules.min_cash[:, None] + BUDGET_SLACK).sum(axis=1)


def intervals_and_bits(
    form: Form,
    long: Span,
    short: Span,
    previous: Float[np.ndarray, "rows 1 assets"],
    min_trade: np.ndarray | float,
    frozen: Bool[np.ndarray, "periods assets"] | None,
    max_purchase: np.ndarray | None,
    max_sale: np.ndarray | None,
) -> tuple[list[Span], UInt8[np.ndarray, "#rows periods assets"]]:
    """The pieces that are intervals, and a bit for each piece that is possible."""
    empty, (lowest, highest) = np.ones(long.possible.shape, bool), (short.low, long.high)
    # A weight that is past its position limits may always come back to them.
    if max_sale is not None:
        least = np.minimum(previous - max_sale, highest)
        long, short, empty = long.down_to(least), short.down_to(least), empty & (least <= DUST)
    if max_purchase is not None:
        most = np.maximum(previous + max_purchase, lowest)
        long, short, empty = long.up_to(most), short.up_to(most), empty & (most >= -DUST)
    if form.trading:
        intervals, possible = _traded(form, long, short, empty, previous, min_trade, frozen)
    else:
        intervals = [short, long] if form.shorts else [long]
        if frozen is not None:
            intervals, empty = _with_frozen(intervals, empty, previous, frozen)
        possible = [*(span.possible for span in intervals[:-1]), empty, intervals[-1].possible]
    return intervals, mask_of(possible)


def mask_of(flags: list[np.ndarray]) -> UInt8[np.ndarray, "*shape"]:
    """A bit for each piece whose flag is set."""
    return reduce(np.bitwise_or, [flag * np.uint8(1 << index) for index, flag in enumerate(flags)])


def _traded(
    form: Form,
    long: Span,
    short: Span,
    empty: np.ndarray,
    previous: np.ndarray,
    min_trade: np.ndarray | float,
    frozen: np.ndarray | None,
) -> tuple[list[Span], list[np.ndarray]]:
    # A trade towards zero need be no larger than the position, so that dust can be sold.
    towards_zero = np.minimum(min_trade, np.abs(previous))
    sold = previous - np.where(previous > 0, towards_zero, min_trade)
    bought = previous + np.where(previous < 0, towards_zero, min_trade)
    free = np.ones(previous.shape, bool) if frozen is None else np.broadcast_to(~frozen, previous.shape)
    kept = (previous != 0) & (long.holds(previous) | short.holds(previous) | ~free)
    empty = (free & empty) | (previous == 0)
    long, short = (Span.of(span.low, span.high, span.possible & free) for span in (long, short))
    sale, purchase = long.up_to(sold), long.down_to(bought)
    if not form.shorts:
        return [sale, purchase], [empty, sale.possible, kept, purchase.possible]
    is_short, below = previous < 0, short.up_to(sold)
    between = Span(*(np.where(is_short, *pair) for pair in zip(short.down_to(bought), sale, strict=True)))
    points = np.where(is_short, kept, empty), np.where(is_short, empty, kept)
    return [below, between, purchase], [
        below.possible,
        points[0],
        between.possible,
        points[1],
        purchase.possible,
    ]


def _with_frozen(
    intervals: list[Span], empty: np.ndarray, previous: np.ndarray, frozen: np.ndarray
) -> tuple[list[Span], np.ndarray]:
    """A frozen asset has its previous weight in the first period, and then the range before."""
    shape = (len(previous), *frozen.shape)
    sides = [previous < 0, previous > 0][-len(intervals) :]
    stuck = [*(part for side in sides for part in Span.of(previous, previous, side)), previous == 0]
    given = [*(part for span in intervals for part in span), empty]
    parts = [np.broadcast_to(part, shape).copy() for part in given]
    for part, first in zip(parts, stuck, strict=True):
        for period, assets in enumerate(frozen):
            part[:, period, assets] = part[:, period - 1, assets] if period else first[:, 0, assets]
    return [Span(*parts[start : start + 3]) for start in range(0, len(parts) - 1, 3)], parts[-1]
