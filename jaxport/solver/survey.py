"""A search for every portfolio that comes within a margin of the best, to learn which assets they hold."""

import numpy as np

from jaxport.solver.nodes import FREE, IN, OUT, Nodes
from jaxport.solver.search import Search


class Survey(Search):
    def states(self, margin: np.ndarray, start: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """For each asset (P, T, n): IN if all such portfolios hold it, OUT if none does, and else FREE."""
        self.incumbents.margin = margin
        self._possible, self._certain = np.zeros(start.shape, bool), np.ones(start.shape, bool)
        self.run(np.arange(len(start)), start, prices)
        return np.where(self._possible, np.where(self._certain, IN, FREE), OUT)

    def _leave(self, rows: np.ndarray, bound: np.ndarray, state: np.ndarray) -> None:
        super()._leave(rows, bound, state)
        near = bound < self.incumbents.cutoff[rows]
        state = self.working.spread_out(state[near])
        np.logical_or.at(self._possible, rows[near], state != OUT)
        np.logical_and.at(self._certain, rows[near], state == IN)

    def _stalled(self, nodes: Nodes) -> np.ndarray:
        # A node that holds a portfolio within the margin can never close, however long it iterates.
        return self._overdue(nodes)
