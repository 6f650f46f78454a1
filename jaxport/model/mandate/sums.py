"""From group and exposure limits to the rows that the solver takes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxport.errors import InputError
from jaxport.model.market.covariance import digest
from jaxport.model.records import Sums

NO_BOUND = {"min": -np.inf, "max": np.inf, "min_holdings": -np.inf, "max_holdings": np.inf}
WEIGHT_BOUNDS, HOLDING_BOUNDS = ("min", "max"), ("min_holdings", "max_holdings")
MAX_ROW_ENTRIES = 50_000_000  # groups x assets, and x periods if an exposure varies by period


@dataclass(frozen=True, eq=False)
class MatchedLimit:
    """A limit in the market's order of assets. It has g groups; a list of assets or an exposure has one."""

    name: str  # empty if it has none
    titles: tuple[str, ...]  # (g,) as a message names each group
    labels: tuple[str, ...]  # (g,) or none, for a list of assets or an exposure
    values: np.ndarray  # each asset's group, or -1, (n,); an exposure's values, (n,) or (T, n)
    bounds: dict[str, np.ndarray]  # those that were given, (g,)
    relative: bool
    is_group: bool

    def axis(self, bound: str) -> str:
        """The name under which `vary` takes this bound."""
        return f"{self.name}.{bound}"

    def bound(self, bound: str, varied: Mapping[str, float]) -> np.ndarray:
        if (value := varied.get(self.axis(bound))) is None and bound in self.bounds:
            return self.bounds[bound]
        return np.full(len(self.titles), NO_BOUND[bound] if value is None else value, dtype=float)

    def fingerprint(self) -> str:
        return digest(
            self.values, *(self.bound(bound, {}) for bound in NO_BOUND), self.relative, self.is_group
        )

    def bounded(self, pair: tuple[str, str], varied: Mapping[str, float]) -> np.ndarray:
        """The groups that have either bound. A varied one counts even while it is infinite."""
        is_varied = any(self.axis(bound) in varied for bound in pair)
        return np.flatnonzero(np.isfinite([self.bound(bound, {}) for bound in pair]).any(axis=0) | is_varied)

    def rows(self, groups: np.ndarray) -> np.ndarray:
        """What these groups sum, (1 or T, groups, n)."""
        if self.is_group:
            return (self.values == groups[:, None]).astype(float)[None]
        return np.atleast_2d(self.values)[:, None][:, groups]


class StressLoss(MatchedLimit):
    """The loss in one stress is an exposure to minus its moves."""

    @classmethod
    def of(cls, name: str, moves: np.ndarray, most: float) -> "StressLoss":
        bounds = {"max": np.array([most])} if most < np.inf else {}
        return cls(
            name, (f"loss in stress {name!r}",), (), 0.0 - moves, bounds, relative=False, is_group=False
        )

    def axis(self, bound: str) -> str:
        return "max_loss" if bound == "max" else ""


@dataclass(frozen=True, eq=False)
class Rows:
    """What the `Sums` of one kind have in common in every variant."""

    groups: list[tuple[MatchedLimit, np.ndarray]]
    names: tuple[str, ...]
    values: np.ndarray  # (T, m, n)
    offset: np.ndarray  # (T, m): the benchmark's share of a relative limit
    is_group: np.ndarray

    def bound(self, bound: str, varied: Mapping[str, float]) -> np.ndarray:
        return self.offset + np.concatenate([limit.bound(bound, varied)[at] for limit, at in self.groups])

    def sums(self, low: np.ndarray, high: np.ndarray) -> Sums:
        stresses = tuple(limit.name for limit, _ in self.groups if isinstance(limit, StressLoss))
        return Sums(self.names, self.values, low, high, self.is_group, stresses)


def build_rows(
    limits: Sequence[MatchedLimit],
    pair: tuple[str, str],
    varied: Mapping[str, float],
    shape: tuple[int, int],
    benchmark: np.ndarray | None,
) -> Rows | None:
    """A row for each group that has one of the bounds in `pair`, or None if none has."""
    groups = [(limit, at) for limit in limits if len(at := limit.bounded(pair, varied))]
    if not groups:
        return None
    periods, assets = shape
    count = sum(len(at) for _, at in groups)
    depth = periods if any(limit.values.ndim == 2 for limit, _ in groups) else 1
    if depth * count * assets > MAX_ROW_ENTRIES:
        raise InputError(
            f"The limits bound {count:,} groups of {assets:,} assets, which is past the limit of "
            f"{MAX_ROW_ENTRIES:,} entries. Use fewer groups; to bound single assets, use max_position."
        )
    parts = [np.broadcast_to(limit.rows(at), (depth, len(at), assets)) for limit, at in groups]
    values = np.concatenate(parts, axis=1)
    offset = np.zeros((periods, count))
    if benchmark is not None and pair == WEIGHT_BOUNDS:
        relative = np.array([limit.relative for limit, at in groups for _ in at])
        offset += (values @ benchmark[:, :, None])[:, :, 0] * relative

    seen: Counter[str] = Counter()
    names = []
    for title in (limit.titles[group] for limit, at in groups for group in at):
        seen[title] += 1
        names.append(title if seen[title] == 1 else f"{title} ({seen[title]})")
    is_group = np.array([limit.is_group for limit, at in groups for _ in at])
    return Rows(groups, tuple(names), np.broadcast_to(values, (periods, count, assets)), offset, is_group)
