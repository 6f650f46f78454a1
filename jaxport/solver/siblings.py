"""Problems that differ only in cardinality. An optimum that holds few assets settles smaller limits too."""

import numpy as np

from jaxport.solver.incumbents import Incumbents


class Siblings:
    """In each family the largest cardinality leads. The rest wait for as long as its plan would suit them."""

    def __init__(self, family: np.ndarray, cardinality: np.ndarray) -> None:
        self.cardinality = cardinality
        order = np.lexsort((-cardinality.sum(axis=1), family))
        families, first = np.unique(family[order], return_index=True)
        self.leaders = order[first]
        self.leader = self.leaders[np.searchsorted(families, family)]
        # The problem whose plan each one ends with. Those that share it are a family in the next period.
        self.source = np.arange(len(family))
        self.waiting = np.flatnonzero(self.leader != self.source)

    def release(self, incumbents: Incumbents, searching: np.ndarray) -> np.ndarray:
        """Settle the followers of proven leaders, and give those that need a search of their own."""
        waiting, leader = self.waiting, self.leader[self.waiting]
        suits = (np.count_nonzero(incumbents.plan[leader], axis=2) <= self.cardinality[waiting]).all(axis=1)
        finished = ~np.isin(leader, searching)
        settled = finished & suits & incumbents.proven(leader)
        copied = waiting[settled][incumbents.share(leader[settled], waiting[settled])]
        self.source[copied] = self.leader[copied]
        self.waiting = waiting[suits & ~finished]
        return waiting[~suits | (finished & ~settled)]
