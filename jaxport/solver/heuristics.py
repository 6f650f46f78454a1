"""Good plans from the nodes of a search."""

import numpy as np

from jaxport.solver import rounding
from jaxport.solver.incumbents import Incumbents, best_below
from jaxport.solver.nodes import IN, OUT, Nodes, Relaxed, put, take
from jaxport.solver.paths import best_paths
from jaxport.solver.swaps import neighbours
from jaxport.solver.workset import WorkingSet

# Solving a support costs about as much as bounding a node, and deep in a tree it seldom finds a better plan.
ROUNDED_SHARE = 0.1
# Most nodes that are nearly proven close by themselves in their second round, with no call of their own.
CERTIFIED_AGE = 2
# Each pass of swaps is a device call, so one walk makes no more than this many.
MOST_SWAPS = 30
REMEMBERED_SUPPORTS = 1 << 16


class Heuristics:
    def __init__(self, incumbents: Incumbents, precision: type) -> None:
        self.incumbents, self.precision = incumbents, precision
        self._random = np.random.default_rng(0)
        self._asset_codes = self._random.integers(1 << 62, size=incumbents.problems.upper.shape)
        self._problem_codes = self._random.integers(1 << 62, size=len(incumbents.loss))
        self._tried = np.zeros(REMEMBERED_SUPPORTS, dtype=int)
        self._loss_when_walked: dict[int, np.ndarray] = {}

    def explore(
        self, working: WorkingSet, nodes: Nodes, relaxed: Relaxed, integral: np.ndarray
    ) -> list[Nodes]:
        """Round relaxations to plans. May raise the bounds of `nodes`. Gives further nodes to solve."""
        incumbents = self.incumbents
        wanted = integral | (nodes.depth == 0) | np.isinf(incumbents.loss[nodes.problem])
        wanted |= self._random.random(len(wanted)) < ROUNDED_SHARE
        at = np.flatnonzero(wanted & (nodes.bound < incumbents.cutoff[nodes.problem]))
        if not len(at):
            return []
        held = rounding.nearest_supports(working, nodes.problem[at], nodes.state[at], take(relaxed, at))
        new = self._untried(working, nodes.problem[at], held)
        chosen = (new | integral[at]) & rounding.fits_budget(working, held)
        if not chosen.any():
            return []
        at, held = at[chosen], held[chosen]
        rows, weights = nodes.problem[at], relaxed.weights[at]
        if rounding.suits_support_solver(held).all():
            found = self.solve(working, rows, held, weights, nodes.multipliers.budget_price[at])
            unproven = (
                integral[at] & (nodes.age[at] >= CERTIFIED_AGE) & (nodes.bound[at] < incumbents.cutoff[rows])
            )
            if unproven.any():
                self._certify(working, nodes, at[unproven], take(found, unproven))
            return []
        plans = working.spread_out(rounding.repair(working, held, weights.astype(float)))
        incumbents.offer(rows, plans)
        fractional = ~integral[at]
        return self._dives(working, take(nodes, at[fractional]), held[fractional], plans[fractional])

    def solve(
        self, working: WorkingSet, rows: np.ndarray, held: np.ndarray, start: np.ndarray, price: np.ndarray
    ) -> rounding.Portfolios:
        """Solve one-period supports, and keep the improvements."""
        found = rounding.solve(working, rows, held, start, price)
        best = best_below(rows, found.loss, self.incumbents.loss)
        self.incumbents.accept(rows[best], working.spread_out(found.weights[best]), found.loss[best])
        return found

    def descend(self, working: WorkingSet, wanted: np.ndarray, breadth: int) -> None:
        """Walk from the one-period plans that a mask chooses, unless that was done already."""
        incumbents = self.incumbents
        walked = self._loss_when_walked.setdefault(breadth, np.full(len(wanted), np.inf))
        rows = np.flatnonzero(wanted & (incumbents.loss < walked))
        self._walk(working, rows, working.columns(incumbents.plan[rows]), incumbents.loss[rows], breadth)
        walked[rows] = incumbents.loss[rows]

    def restart(self, working: WorkingSet, nodes: Nodes, relaxed: Relaxed, breadth: int) -> None:
        """Walk from these nodes' roundings too, since a walk ends at the nearest local optimum."""
        held = rounding.nearest_supports(working, nodes.problem, nodes.state, relaxed)
        at = np.flatnonzero(rounding.suits_support_solver(held) & rounding.fits_budget(working, held))
        if len(at):
            found = self.solve(working, nodes.problem[at], held[at], relaxed.weights[at], np.zeros(len(at)))
            self._walk(working, nodes.problem[at], found.weights, found.loss, breadth)

    def _walk(
        self, working: WorkingSet, rows: np.ndarray, weights: np.ndarray, loss: np.ndarray, breadth: int
    ) -> None:
        """Take each portfolio's best swap among `breadth` promising ones, while that improves it."""
        going = np.flatnonzero(np.isfinite(loss))
        for _ in range(MOST_SWAPS):
            going = going[rounding.suits_support_solver(weights[going], spare=1)]
            if not len(going):
                return
            rows, weights, loss = rows[going], weights[going], loss[going]
            held, origin = neighbours(working, rows, weights[:, 0], breadth)
            usable = rounding.fits_budget(working, held)
            if not usable.any():
                return
            held, origin = held[usable], origin[usable]
            found = self.solve(working, rows[origin], held, weights[origin], np.zeros(len(origin)))
            best = best_below(origin, found.loss, loss)
            going = origin[best]
            weights[going], loss[going] = found.weights[best], found.loss[best]

    def _certify(self, working: WorkingSet, nodes: Nodes, at: np.ndarray, found: rounding.Portfolios) -> None:
        """A relaxation that is settling on a support will end at the bound of that support's optimum."""
        settling = take(nodes, at)
        exact = settling.multipliers._replace(tangent=found.weights, budget_price=found.budget_price)
        bound = working.relax(settling._replace(multipliers=exact), 0, self.precision).bound
        better = bound > settling.bound
        put(nodes.multipliers, at[better], take(exact, better))
        nodes.bound[at[better]] = bound[better]

    def _dives(self, working: WorkingSet, nodes: Nodes, held: np.ndarray, plans: np.ndarray) -> list[Nodes]:
        """Nodes with every asset decided, whose relaxations optimise the weights of all periods together."""
        if not len(held):
            return []
        rows = nodes.problem
        nodes = nodes._replace(age=np.ones_like(nodes.age), depth=nodes.depth + 1)
        paths = best_paths(self.incumbents.problems, rows, [plans, self.incumbents.plan[rows]])
        self.incumbents.offer(rows, paths)
        on_path = working.columns(paths) > 0
        # A path may leave the node whose bound it keeps. No proof rests on it: the tree covers all plans.
        strayed = nodes._replace(state=np.where(on_path, IN, OUT))
        return [
            nodes._replace(state=np.where(held, IN, OUT)),
            take(strayed, self._untried(working, rows, on_path)),
        ]

    def _untried(self, working: WorkingSet, rows: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Which supports are new to their problem. From now on they are not."""
        codes = (
            held.reshape(len(rows), -1) @ working.columns(self._asset_codes).ravel()
            + self._problem_codes[rows]
        )
        slots = codes % REMEMBERED_SUPPORTS
        new = np.zeros(len(rows), dtype=bool)
        new[np.unique(codes, return_index=True)[1]] = True
        new &= self._tried[slots] != codes
        self._tried[slots] = codes
        return new
