"""Problems that differ only in risk aversion. Two of them bound all that lie between.

A plan's loss is linear in theta, and the feasible plans do not depend on it. So the least loss is concave in
theta, and lies above the line through two bounds. Where both ends have one optimum, that line proves it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxport.model.records import Cells
from jaxport.solver.problem.problems import Outcome
from jaxport.solver.problem.tolerances import BOUND_ROUNDING, DUST
from jaxport.solver.search.tuning import Tuning

# The optimum changes about this often along a run. Brackets of `sqrt(length / CHANGES)` then cost least.
CHANGES, SHORTEST_STRIDE = 4, 4


class Brackets(NamedTuple):
    inside: Int[np.ndarray, " rows"]  # the problems
    ends: Int[np.ndarray, "2 rows"]  # for each, one of lower theta and one of higher
    share: Float[np.ndarray, " rows"]  # of the way from the first to the second

    @classmethod
    def none(cls) -> "Brackets":
        return cls(np.zeros(0, int), np.zeros((2, 0), int), np.zeros(0))

    @classmethod
    def among(cls, cells: Cells, previous: Float[np.ndarray, "cells assets"], tuning: Tuning) -> "Brackets":
        if len(cells) < tuning.fewest_bracketed or not tuning.brackets:
            return cls.none()
        others = np.stack([cells.cardinality, cells.variant, cells.model])
        order = np.lexsort((cells.risk_aversion, *others))
        others, previous, theta = others[:, order], previous[order], cells.risk_aversion[order]
        joined = (others[:, 1:] == others[:, :-1]).all(axis=0) & (previous[1:] == previous[:-1]).all(axis=1)
        starts = np.append(True, ~joined | (theta[1:] == theta[:-1]))
        firsts, run = np.flatnonzero(starts), np.cumsum(starts) - 1
        first, length = firsts[run], np.diff(firsts, append=len(order))[run]
        stride = np.maximum(np.sqrt(length / CHANGES).astype(int), SHORTEST_STRIDE)
        place = np.arange(len(order))
        low = place - (place - first) % stride
        high = np.minimum(low + stride, first + length - 1)
        place, low, high = np.stack([place, low, high])[:, (low < place) & (place < high)]
        if len(place) < tuning.fewest_bracketed:
            return cls.none()
        share = (theta[place] - theta[low]) / (theta[high] - theta[low])
        return cls(order[place], order[np.stack([low, high])], share)

    def without(self, settled: np.ndarray) -> "Brackets":
        return Brackets(*(part[..., ~settled[self.inside]] for part in self))

    def narrow(self, found: Outcome) -> None:
        """Give each problem the bound from its two ends, and their plan or a start from the nearer one."""
        rows, nearer = self.inside, np.where(self.share <= 0.5, *self.ends)
        planless, (low, high) = np.isinf(found.loss[rows]), found.plan.take(self.ends, axis=0)
        found.plan[rows[planless]], found.prices[rows] = found.plan[nearer[planless]], found.prices[nearer]
        # The plan of one end alone may come within the gap too, but its weights would not be exact.
        same = (np.abs(low - high) <= DUST).all(axis=(1, 2))
        shares, bounds = np.stack([1 - self.share, self.share]), found.bound[self.ends]
        found.offer(rows, low, np.where(same, (shares * found.loss[self.ends]).sum(axis=0), np.inf))
        parts = shares * np.where(np.isfinite(bounds), bounds, 0)
        line = parts.sum(axis=0) - BOUND_ROUNDING * np.abs(parts).sum(axis=0)
        line[np.isneginf(bounds).any(axis=0)] = -np.inf
        line[np.isposinf(bounds).any(axis=0)] = np.inf
        found.bound[rows] = np.minimum(np.maximum(found.bound[rows], line), found.loss[rows])
