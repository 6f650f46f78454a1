"""Good plans from the nodes of a search. Nothing here proves anything."""

import os

import numpy as np

from jaxport.solver import rounding
from jaxport.solver.incumbents import Incumbents
from jaxport.solver.nodes import IN, OUT, Nodes, Relaxed, take
from jaxport.solver.workset import WorkingSet

E = os.environ.get
REMEMBERED_SUPPORTS = 1 << 16


class Heuristics:
    def __init__(self, incumbents: Incumbents) -> None:
        self.incumbents = incumbents
        problems = incumbents.problems
        self._random = np.random.default_rng(0)
        self._asset_codes = self._random.integers(1 << 62, size=problems.upper.shape)
        self._problem_codes = self._random.integers(1 << 62, size=len(problems))
        self._tried = np.zeros(REMEMBERED_SUPPORTS, dtype=int)

    def worth_rounding(self, nodes: Nodes) -> np.ndarray:
        """Roots, nodes of problems that have no plan yet, and a sample of the rest."""
        sampled = self._random.random(len(nodes.problem)) < float(E("RSH", 0.1))
        return sampled | (nodes.depth == 0) | np.isinf(self.incumbents.loss[nodes.problem])

    def untried(self, working: WorkingSet, rows: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Which supports are new to their problem. From now on they are not."""
        codes = held.reshape(len(rows), -1) @ working.columns(self._asset_codes).ravel() + self._problem_codes[rows]
        slots = codes % REMEMBERED_SUPPORTS
        new = np.zeros(len(rows), dtype=bool)
        new[np.unique(codes, return_index=True)[1]] = True
        new &= self._tried[slots] != codes
        self._tried[slots] = codes
        return new

    def solve(
        self, working: WorkingSet, rows: np.ndarray, held: np.ndarray, start: np.ndarray, price: np.ndarray
    ) -> rounding.Portfolios:
        """Solve one-period supports, and keep the improvements."""
        found = rounding.solve(working, rows, held, start, price)
        best = self.incumbents.improvements(rows, found.loss)
        self.incumbents.accept(rows[best], working.spread_out(found.weights[best]), found.loss[best])
        return found
