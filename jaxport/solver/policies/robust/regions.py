"""Parts of what a mandate allows: how to split one, and the rules that confine a cell to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.records import Rules, Sums

ROWS_AT_ONCE = 8  # limits on single weights are added in blocks, so that few kernels serve


@dataclass(eq=False)
class Region:
    """The portfolios with each weight from `low` to `high`, and what is known of their worst regret."""

    low: np.ndarray
    high: np.ndarray
    bound: float
    weighting: np.ndarray  # the one to try next
    centre: np.ndarray  # the one that gave the bound
    reach: float = np.inf  # the most that any weighting could prove
    rounds: int = 0
    is_open: bool = True  # false once its weightings have stopped getting anywhere
    is_drawn_back: bool = True  # false if the weighting is just as the cutting planes chose it
    mixture: tuple[np.ndarray, np.ndarray] | None = None  # the best: its plans, and their shares
    rows: list[int] = field(default_factory=list)  # of the candidates that it has found or used

    @classmethod
    def of(cls, allowed: np.ndarray, bound: float, weighting: np.ndarray) -> "Region":
        """The portfolios that hold only the `allowed` assets."""
        return cls(
            np.where(allowed, -np.inf, 0.0), np.where(allowed, np.inf, 0.0), bound, weighting, weighting
        )

    @property
    def allowed(self) -> np.ndarray:
        return (self.low != 0) | (self.high != 0)

    @property
    def limited(self) -> np.ndarray:
        """Marks the assets that may be held, but not at every weight."""
        return self.allowed & (np.isfinite(self.low) | np.isfinite(self.high))

    def contains(self, plans: np.ndarray) -> np.ndarray:
        return ((plans >= self.low - LIMIT_TOLERANCE) & (plans <= self.high + LIMIT_TOLERANCE)).all(axis=1)

    def covers(self, other: "Region") -> bool:
        return bool((self.low <= other.low).all() and (self.high >= other.high).all())

    def part(self, asset: int, low: float, high: float) -> "Region":
        part = Region(self.low.copy(), self.high.copy(), self.bound, self.centre, self.centre)
        part.low[asset], part.high[asset] = max(low, self.low[asset]), min(high, self.high[asset])
        return part


def largest(sizes: np.ndarray, count: int, frozen: np.ndarray) -> np.ndarray:
    """The assets with the largest sizes, of those that have any and are not frozen."""
    sizes = np.where(frozen, 0.0, sizes)
    return np.argsort(-sizes)[: min(count, np.count_nonzero(sizes))]


def split(region: Region, rules: Rules, room: int, frozen: np.ndarray) -> list[Region] | None:
    """Parts that cover the region, none of which has every plan of its mixture. None if there are none such.

    `room` is the most assets that can be held beside the frozen ones.
    """
    if region.mixture is None:
        return None
    plans, shares = region.mixture
    parts = _at_a_minimum(region, rules, plans, shares, frozen)
    if parts is None:
        assets = largest(shares @ np.abs(plans), room + 1, frozen)
        if len(assets) <= room:
            return None
        parts = [region.part(asset, 0.0, 0.0) for asset in assets]  # every portfolio lacks one of them
    return [part for part in parts if (part.low <= part.high).all()]


def _at_a_minimum(
    region: Region, rules: Rules, plans: np.ndarray, shares: np.ndarray, frozen: np.ndarray
) -> list[Region] | None:
    """Two parts, on each side of the least position or trade that the plans most disagree about."""
    most, chosen = 0.0, None
    for start, least in _minimums(rules):
        for way in (1, -1):
            steps = way * (plans - start)
            is_taken = steps > LIMIT_TOLERANCE
            jump = np.minimum(np.where(is_taken, steps, np.inf).min(axis=0), np.where(frozen, 0.0, least))
            doubt = (shares @ (steps * is_taken)) * (shares @ ~is_taken) * (jump > 10 * LIMIT_TOLERANCE)
            if doubt[asset := int(doubt.argmax())] > most:
                most, chosen = doubt[asset], (asset, start[asset] + way * jump[asset] / 2)
    if chosen is None:
        return None
    asset, cut = chosen
    below, above, size = cut, cut, rules.min_position[0, asset]
    if abs(cut) < size:  # no position lies between zero and that size
        below, above = (0.0, size) if cut > 0 else (-size, 0.0)
    floor = 0.0 if below == 0 and rules.max_short is None else -np.inf
    return [region.part(asset, floor, below), region.part(asset, above, np.inf)]


def _minimums(rules: Rules) -> list[tuple[np.ndarray, np.ndarray]]:
    """For positions and for trades: where a step starts, and its least size.

    A step that is counted or charged for, whatever its size, is as small as the plans make it.
    """
    none, least = np.zeros(len(rules.initial_weights)), rules.min_position[0]
    position = np.where((least == 0) & (rules.holding_sums is not None), np.inf, least)
    is_counted = rules.max_trades is not None or (rules.trade_fee is not None and rules.trade_fee[0] > 0)
    trade = np.where(is_counted, np.inf, none if rules.min_trade is None else rules.min_trade[0])
    return [(none, position), (rules.initial_weights, trade)]


def confined(mandates: Sequence[Rules], regions: Sequence[Region]) -> list[Rules]:
    """Each mandate within its region. All get the same rows, as the variants of one call must."""
    assets = np.flatnonzero(np.any([region.limited for region in regions], axis=0))
    assets = np.resize(assets, len(assets) + -len(assets) % ROWS_AT_ONCE)
    return [_confined(rules, region, assets) for rules, region in zip(mandates, regions, strict=True)]


def _confined(rules: Rules, region: Region, assets: np.ndarray) -> Rules:
    allowed = region.allowed
    if not allowed.all():
        shorts = None if rules.max_short is None else rules.max_short * allowed
        rules = replace(rules, max_position=rules.max_position * allowed, max_short=shorts)
    if not len(assets):
        return rules
    applies = region.limited[assets] & (
        np.arange(len(assets)) < len(np.unique(assets))
    )  # the rest are filling
    sums = Sums(
        names=tuple(f"asset {asset}" for asset in assets),
        values=(assets[:, None] == np.arange(len(allowed)))[None].astype(float),
        low=np.where(applies, region.low[assets], -np.inf)[None],
        high=np.where(applies, region.high[assets], np.inf)[None],
        is_group=np.zeros(len(assets), dtype=bool),
    )
    if own := rules.weight_sums:
        joined = {
            name: np.hstack([getattr(sums, name), getattr(own, name)])
            for name in ("values", "low", "high", "is_group")
        }
        sums = Sums(sums.names + own.names, **joined, stresses=own.stresses)
    return replace(rules, weight_sums=sums)
