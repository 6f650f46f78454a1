"""The best plan of each problem, and the least bound of all that its search has set aside."""

from typing import NamedTuple

import numpy as np

from jaxport.solver.problems import Problems
from jaxport.solver.tolerances import GAP_USED


class Outcome(NamedTuple):
    plan: np.ndarray  # (P, T, n)
    loss: np.ndarray  # infinite where no plan was found
    bound: np.ndarray  # infinite where there is proven to be none
    nodes: np.ndarray
    source: np.ndarray  # the problem whose plan this is a copy of, or itself
    prices: np.ndarray  # (P, T, 2) of the budget and of holding at the root; the next period starts there
    timed_out: bool

    def improve(
        self, rows: np.ndarray, plans: np.ndarray, loss: np.ndarray, bound: np.ndarray | float = -np.inf
    ) -> None:
        """Keep whichever of these plans and bounds are better, in place."""
        better = loss < self.loss[rows]
        self.plan[rows[better]], self.loss[rows[better]] = plans[better], loss[better]
        self.bound[rows] = np.minimum(np.maximum(self.bound[rows], bound), self.loss[rows])


def best_below(rows: np.ndarray, loss: np.ndarray, to_beat: np.ndarray) -> np.ndarray:
    """Which candidates to accept: for each row the best, if it is below that row's entry of `to_beat`."""
    better = np.flatnonzero(loss < to_beat[rows])
    better = better[np.argsort(loss[better], kind="stable")]
    return better[np.unique(rows[better], return_index=True)[1]]


class Incumbents:
    def __init__(self, problems: Problems, gap: float) -> None:
        self.problems, self.gap = problems, gap
        self.plan = np.zeros(problems.reward.shape)
        self.loss = np.full(len(problems), np.inf)
        self.ceiling = problems.ceiling()
        # A node whose bound reaches the cutoff holds nothing better by more than the gap.
        self.cutoff = self.ceiling.copy()
        # If given, plans up to this much worse than the best are still of interest.
        self.margin: np.ndarray | None = None
        self._set_aside = np.full(len(problems), np.inf)

    def accept(self, rows: np.ndarray, plans: np.ndarray, loss: np.ndarray) -> None:
        self.plan[rows], self.loss[rows] = plans, loss
        allowed = GAP_USED * self.gap * np.maximum(np.abs(loss), self.problems.floor[rows])
        cutoff = loss - allowed if self.margin is None else loss + self.margin[rows] + allowed
        self.cutoff[rows] = np.minimum(self.cutoff[rows], cutoff)

    def offer(self, rows: np.ndarray, plans: np.ndarray) -> None:
        """Accept the best of these feasible plans over all assets."""
        loss = self.problems.loss(rows, plans)
        best = best_below(rows, loss, self.loss)
        self.accept(rows[best], plans[best], loss[best])

    def set_aside(self, rows: np.ndarray, bound: np.ndarray) -> None:
        """Every part of a tree that is dropped, for any reason but infeasibility, must pass through here."""
        np.minimum.at(self._set_aside, rows, bound)

    def proven(self, rows: np.ndarray) -> np.ndarray:
        """For problems with no open node, whether the plan, or the lack of one, is proven."""
        return self._set_aside[rows] >= self.cutoff[rows]

    def share(self, leaders: np.ndarray, followers: np.ndarray) -> np.ndarray:
        """Give followers a looser problem's bound, and its plan unless theirs is better. Says who took it."""
        self._set_aside[followers] = np.minimum(self._set_aside[leaders], self.loss[leaders])
        taken = self.loss[leaders] <= self.loss[followers]
        for values in (self.plan, self.loss, self.cutoff):
            values[followers[taken]] = values[leaders[taken]]
        return taken

    def bounds(self) -> np.ndarray:
        """Once no node is open, a bound on each problem's loss."""
        return np.minimum(np.where(self._set_aside >= self.ceiling, np.inf, self._set_aside), self.loss)
