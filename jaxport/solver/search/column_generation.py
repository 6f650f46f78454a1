"""Start a wide problem narrow, so that no wide matrix is factorised unless its tree needs that.

A core of assets is searched. The multipliers of its root then bound the whole problem, at the cost of one
product with the covariance. Either that rules out every other asset, or the most promising join the core.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxport.model.risk import DenseRisk, FactorRisk, Risk
from jaxport.solver.kernels.relaxation.bound import bound_at, usable, usable_tangent
from jaxport.solver.kernels.relaxation.pricing import allows, by_asset, priced
from jaxport.solver.kernels.tree.branching import fix
from jaxport.solver.problem.arrays import Nodes
from jaxport.solver.problem.nested import mapped, take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import GAP_USED
from jaxport.solver.problem.usage import cutoffs
from jaxport.solver.search.factorisation import WideDiagonals
from jaxport.solver.search.working_set import DENSE_WIDTH, NARROWEST

MOST_PASSES, FRANK_WOLFE_STEPS = 6, 6
# A core has room for this many times the assets that the roots hold.
SETTLED_AGE = 2  # of a root that has been iterated and rounded in a core, so that it may branch at once
ROOM, CORE_STEP = 1.25, 16
NOISE = 1e-4  # a smaller weight in a tangent stands for zero

# Searches narrow problems, with these columns of the wide ones. Gives their roots' tangents.
NarrowSearch = Callable[[Problems, Outcome, np.ndarray], np.ndarray]


class ColumnGeneration:
    """Of problems with one period. If they have several covariances, they have no limits on groups."""

    def __init__(
        self, problems: Problems, found: Outcome, roots: Nodes, gap: float, diagonals: WideDiagonals
    ) -> None:
        self.diagonals = diagonals
        self.problems, self.found, self.roots, self.gap = problems, found, roots, gap
        self.set_aside = np.full(len(problems), np.inf)
        self.holding = np.broadcast_to(problems.holding_pieces(), problems.allowed.shape)

    def run(self, search: NarrowSearch, most_held: int) -> Nodes:
        """Gives the roots that are still open, with what has been ruled out. Improves `found`."""
        nodes, left = self.roots, []
        appeal = self._first_appeal(nodes)
        for turn in range(MOST_PASSES):
            if (closed := self._close(nodes)).any():
                nodes, appeal = take(nodes, ~closed), appeal[~closed]
            cores = self._cores(nodes, appeal, most_held) if len(appeal) else None
            if cores is None:
                break
            inside = np.zeros(appeal.shape, bool)
            np.put_along_axis(inside, cores, True, axis=1)
            # A core that has every asset still in play leaves nothing to price out.
            if not (self._in_play(nodes) & ~inside).any() and (cores == cores[0]).all():
                break
            start = nodes.multipliers.prices.copy()
            proven = self._search(search, nodes, cores)
            appeal = self._price(nodes)
            # A core with no portfolio drives its prices away. They show which assets it lacks, and no more.
            lost = np.isinf(self.found.loss[nodes.problem]) | np.isposinf(proven)
            nodes.multipliers.prices[lost] = start[lost]
            self.found.prices[nodes.problem] = nodes.multipliers.prices
            nodes.age[:] = SETTLED_AGE * ~lost
            # With no asset outside it in play, what the core proved holds for the whole problem.
            complete = ~(self._in_play(nodes) & ~inside).any(axis=1)
            np.maximum(nodes.bound, np.where(complete, proven, -np.inf), out=nodes.bound)
            grows = self._worth_another_pass(nodes, appeal, inside, lost, first=turn == 0)
            if not grows.any():
                break
            left.append(take(nodes, np.flatnonzero(~grows)))
            nodes, appeal = take(nodes, np.flatnonzero(grows)), appeal[grows]
        nodes = mapped(lambda *parts: np.concatenate(parts), nodes, *left) if left else nodes
        return take(nodes, ~self._close(nodes))

    def _worth_another_pass(
        self, nodes: Nodes, appeal: np.ndarray, inside: np.ndarray, lost: np.ndarray, *, first: bool
    ) -> np.ndarray:
        """Not if the gap at the root would leave many assets in play even with all the promising ones in."""
        missed = np.where(inside, 0, appeal.clip(0)).sum(axis=1)
        with np.errstate(invalid="ignore"):
            room = self._cutoffs(nodes) - nodes.bound - missed
            many = (~(-appeal >= room[:, None])).sum(axis=1) > max(DENSE_WIDTH, inside[0].sum())
        # The prices of side limits may only be rough as yet.
        rough = many & first & self.problems.form.has_side_limits
        return ((missed > 0) & (lost | ~many | (missed > room))) | rough

    def _cutoffs(self, nodes: Nodes) -> np.ndarray:
        return cutoffs(self.problems.posed, self.found.loss, GAP_USED * self.gap)[nodes.problem]

    def _close(self, nodes: Nodes) -> np.ndarray:
        closed = nodes.bound >= self._cutoffs(nodes)
        np.minimum.at(self.set_aside, nodes.problem[closed], nodes.bound[closed])
        return closed

    def _part(self, nodes: Nodes) -> Problems:
        whole = np.array_equal(nodes.problem, np.arange(len(self.problems)))
        return self.problems if whole else self.problems.take(nodes.problem)

    def _in_play(self, nodes: Nodes) -> np.ndarray:
        return ((nodes.allowed & self.holding[nodes.problem] != 0) | (nodes.allowed == 0))[:, 0]

    def _products(self, nodes: Nodes, tangent: np.ndarray) -> Float[np.ndarray, "2 rows 1 assets"]:
        """Q times each tangent, and the diagonal that Q leaves of the covariance."""
        covariance, both = self.problems.scalars.covariance[nodes.problem], np.empty((2, *tangent.shape))
        for index in set(covariance.tolist()):
            rows, (risk,) = covariance == index, self.problems.risks[int(index)]
            both[0, rows, 0], both[1, rows, 0] = _shared_risk(risk, tangent[rows, 0], self.diagonals)
        return both

    def _first_appeal(self, nodes: Nodes) -> Float[np.ndarray, "rows assets"]:
        """By the slope of the loss alone, at the weights and prices that the search starts from.

        With no weights to start from, a few Frank-Wolfe steps give some, so that risk has its say.
        """
        part, (tangent, prices, trade_prices) = self._part(nodes), nodes.multipliers
        price, holding = part.form.split(usable(prices).astype(float)), self.holding[nodes.problem]
        shut, cold = nodes.allowed & holding == 0, ~tangent.any(axis=2, keepdims=True)
        for step in range(1 + FRANK_WOLFE_STEPS * cold.any()):
            product, diagonal = self._products(nodes, tangent)
            own = priced(part.form, part.groups, diagonal, part.posed, price, trade_prices)
            slope = own.slope + 2 * own.risk_weight * product
            if part.groups.sums is not None:
                slope += by_asset(price.sums, part.groups.sums)
            if part.form.shorts:
                slope -= np.median(slope, axis=2, keepdims=True)
            appeal = np.where(shut, -np.inf, np.abs(slope) if part.form.shorts else -slope)
            if cold.any():
                count = part.cardinality[:, :, None].clip(1, appeal.shape[2])
                least = np.take_along_axis(np.sort(appeal, axis=2), -count.astype(int), axis=2)
                corner = (appeal >= least) * ~shut * (-np.sign(slope) if part.form.shorts else 1)
                corner = corner / np.maximum(np.abs(corner).sum(axis=2, keepdims=True), 1)
                tangent = np.where(cold, tangent + (corner - tangent) / (step + 1), tangent)
        return np.where(nodes.allowed & ~holding == 0, np.inf, appeal)[:, 0]

    def _price(self, nodes: Nodes) -> Float[np.ndarray, "rows assets"]:
        """Bound the nodes at their multipliers, and rule out pieces. Gives what holding each asset gains."""
        part = self._part(nodes)
        with np.errstate(all="ignore"):
            tangent = usable_tangent(part.posed, nodes.multipliers.tangent)
            (product, diagonal), multipliers = (
                self._products(nodes, tangent),
                nodes.multipliers._replace(tangent=tangent),
            )
            bounded, _ = bound_at(
                part.form, part.groups, diagonal, product, part.posed, nodes.allowed, multipliers
            )
            nodes.allowed[:], ruled_out = fix(nodes.allowed, bounded, self._cutoffs(nodes))
            np.maximum(nodes.bound, bounded.bound, out=nodes.bound)
            np.minimum.at(self.set_aside, nodes.problem, ruled_out)
            holding = self.holding[nodes.problem]
            held, empty = (
                reduce(
                    np.minimum,
                    [
                        np.where(allows(mask, at), rise, np.inf)
                        for at, rise in enumerate(bounded.reduced_cost)
                    ],
                )
                for mask in (nodes.allowed & holding, nodes.allowed & ~holding)
            )
            gain = empty - held
        return np.where(nodes.allowed == 0, np.inf, np.where(np.isnan(gain), 0, gain))[:, 0]

    def _for_groups(self, nodes: Nodes, appeal: np.ndarray) -> Bool[np.ndarray, "#rows assets"]:
        """The most promising members of each group that must be held: enough to reach its least weight."""
        problems, chosen = self.problems, np.zeros((1, appeal.shape[1]), bool)
        if problems.groups.sums is None:
            return chosen
        least = problems.form.split(problems.posed.least).sums[nodes.problem, 0].max(axis=0)
        if not (least > 0).any():
            return chosen
        order = np.argsort(-appeal.max(axis=0))
        amounts = problems.groups.sums[0][least > 0][:, order] * problems.posed.reach.max(axis=0)[0, order]
        wanted = (amounts > 0) & (amounts.clip(0).cumsum(axis=1) - amounts < least[least > 0, None])
        chosen[0, order] = wanted.any(axis=0)
        return chosen & (appeal > -np.inf)

    def _cores(self, nodes: Nodes, appeal: np.ndarray, most_held: int) -> Int[np.ndarray, "rows size"] | None:
        """The same for all problems of a covariance. None if it would be little narrower than the whole."""
        assets = appeal.shape[1]
        held = (np.abs(nodes.multipliers.tangent[:, 0]) > NOISE) | (self.found.plan[nodes.problem, 0] != 0)
        needed = (held & (appeal > -np.inf)) | (appeal == np.inf)
        needed |= self._for_groups(nodes, appeal)
        order = np.argsort(np.where(needed, -np.inf, -appeal), axis=1)
        rank = np.empty(order.shape)
        np.put_along_axis(rank, order, np.arange(assets), axis=1)
        rank = np.where(needed, -1, rank + assets * (appeal == -np.inf))
        covariances, which = np.unique(self.problems.scalars.covariance[nodes.problem], return_inverse=True)
        best = np.array([rank[which == index].min(axis=0) for index in range(len(covariances))])
        # Problems that favour different assets need room for the favourites of each.
        wanted = (best < np.where((best < 0).any(), 0, most_held)).sum(axis=1).max()
        size = max(math.ceil(ROOM * max(wanted, most_held) / CORE_STEP) * CORE_STEP, NARROWEST)
        return (
            None
            if size >= 0.8 * assets or size > max(DENSE_WIDTH, assets / 4)
            else np.sort(np.argsort(best, axis=1, kind="stable")[:, :size], axis=1)[which]
        )

    def _search(self, search: NarrowSearch, nodes: Nodes, cores: np.ndarray) -> Float[np.ndarray, " rows"]:
        """Gives the bound of each problem within its core, and moves the nodes to its root's multipliers."""
        rows, columns, found = nodes.problem, cores[:, None], self.found
        part = self._part(nodes)

        def narrow(values: np.ndarray) -> np.ndarray:
            return values.take(cores[0], axis=2) if shared else np.take_along_axis(values, columns, axis=2)

        covariances, first = np.unique(part.scalars.covariance, return_index=True)
        shared, posed = len(first) == 1, part.posed
        risks = list(part.risks)
        for index, row in zip(covariances.astype(int), first, strict=True):
            (risk,), assets = risks[index], cores[row]
            risks[index] = (DenseRisk(risk.block(assets)),)
            diagonal = risk.specific if isinstance(risk, FactorRisk) else self.diagonals.of(risk)
            self.diagonals.known[risks[index][0]] = diagonal[assets]
        gain, previous, pull, dealing = mapped(
            narrow, (posed.gain, posed.previous, posed.pull, posed.dealing)
        )
        core = replace(
            part,
            groups=mapped(lambda values: values[..., cores[0]], part.groups),
            posed=posed._replace(gain=gain, previous=previous, pull=pull, dealing=dealing),
            allowed=narrow(nodes.allowed),
            risks=risks,
            own_dealing=part.own_dealing or not shared,
        )
        own = Outcome.blank(core, narrow(nodes.multipliers.tangent.astype(float)), nodes.multipliers.prices)
        own.loss[:], own.nodes[:] = found.loss[rows], 0
        tangent = search(core, own, cores)
        plans = np.zeros(nodes.allowed.shape)
        np.put_along_axis(plans, columns, own.plan, axis=2)
        found.offer(rows, plans, own.loss)
        found.nodes[rows] += own.nodes
        nodes.multipliers.prices[:] = own.prices
        nodes.multipliers.tangent[:] = 0
        np.put_along_axis(nodes.multipliers.tangent, columns, tangent, axis=2)
        return own.bound


def _shared_risk(
    risk: Risk, weights: Float[np.ndarray, "rows assets"], diagonals: WideDiagonals
) -> tuple[np.ndarray, np.ndarray]:
    """Qx for each row, and the diagonal that Q leaves of the covariance."""
    if isinstance(risk, FactorRisk):
        return weights @ risk.root @ risk.root.T, risk.specific
    diagonal = diagonals.of(risk)
    return weights @ risk.matrix - diagonal * weights, diagonal
