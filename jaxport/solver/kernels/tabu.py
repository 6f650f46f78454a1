"""A tabu search over swaps of one held asset for another, in a quadratic model of the problem.

The model has no limits, so the best weights on a support, and on every support one swap away, have a closed
form. A swap updates them all in two pivots. The supports that it finds are only suggestions.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.problem.arrays import Covariances, Walks

# An asset that has left stays out for up to this many moves. One that has come stays for a share of K.
LONGEST_ABSENCE, LONGEST_STAY = 40, 0.25
# Of an asset's own curvature. Below this, the support already spans it.
LEAST_PIVOT = 1e-12


class Tableau(NamedTuple):
    """For the model's Hessian A and the support S. An empty slot has a unit pivot, and zeros elsewhere."""

    asset: Int[Array, " slots"]  # in each slot; negative if there is none
    weights: Float[Array, " slots"]
    inverse: Float[Array, "slots slots"]  # of A[S, S]
    hedge: Float[Array, "slots assets"]  # that inverse times A[S, :]
    slope: Float[Array, " assets"]  # of the model, at these weights
    curvature: Float[Array, " assets"]  # what is left of A's diagonal once the support has answered
    value: Float[Array, ""]


class Walker(NamedTuple):
    tableau: Tableau
    enters_from: Int[Array, " assets"]  # the first move at which it may
    leaves_from: Int[Array, " slots"]
    best: Int[Array, " slots"]
    best_value: Float[Array, ""]


def walk(
    covariances: Covariances, walks: Walks, moves: Int[Array, ""]
) -> tuple[Int[Array, "rows slots"], Float[Array, " rows"]]:
    """The best support that each walk meets, and its value in the model."""
    return xp.by_row(lambda own: Walk(covariances, own).run(moves), walks)


class Walk:
    def __init__(self, covariances: Covariances, own: Walks) -> None:
        self.own = own
        row = 0 if len(covariances.diagonal) == 1 else own.covariance
        self.shared, self.is_root = covariances.shared[row, 0], covariances.is_root
        self.added = 2 * own.risk_weight * covariances.diagonal[row, 0] + own.anchoring
        variance = (self.shared**2).sum(axis=1) if self.is_root else xp.diagonal(self.shared)
        self.diagonal = 2 * own.risk_weight * variance + self.added + own.budgeting
        self.least_pivot = LEAST_PIVOT * self.diagonal
        self.assets, self.slots = xp.arange(len(own.slope)), xp.arange(len(own.start))

    def _pivots(self, tableau: Tableau) -> Float[Array, " slots"]:
        return xp.where(tableau.asset >= 0, xp.diagonal(tableau.inverse), 1)

    def _swapped(self, tableau: Tableau, slot: Array, asset: Array) -> Tableau:
        """Empty the slot, and then fill it unless the asset is negative."""
        own, here = self.own, self.slots == slot
        per_pivot, weight = 1 / self._pivots(tableau)[slot], tableau.weights[slot]
        column, leaving = tableau.inverse[slot] * per_pivot, tableau.hedge[slot]
        slope = tableau.slope - leaving * weight * per_pivot
        curvature = tableau.curvature + leaving**2 * per_pivot
        old = tableau.asset[slot]
        value = tableau.value + weight**2 * per_pivot / 2 - xp.where(old >= 0, own.charge[old], 0)

        row = self.shared @ self.shared[asset] if self.is_root else self.shared[asset]
        row = 2 * own.risk_weight * row + own.budgeting + xp.where(self.assets == asset, self.added, 0)
        held = xp.where((tableau.asset >= 0) & ~here, row[tableau.asset], 0)
        unhedged = row - held @ tableau.hedge + (held @ column) * leaving
        reach = xp.where(asset >= 0, 1 / xp.maximum(curvature, self.least_pivot)[asset], 0)
        answer = xp.where(here, -1, tableau.hedge[:, asset] - column * leaving[asset])
        bought, kept = -slope[asset] * reach, ~here[:, None]
        return Tableau(
            xp.where(here, asset, tableau.asset),
            xp.where(here, 0, tableau.weights - column * weight) - answer * bought,
            (kept & ~here) * (tableau.inverse - column[:, None] * tableau.inverse[slot])
            + answer[:, None] * (answer * reach),
            kept * (tableau.hedge - column[:, None] * leaving) - answer[:, None] * (unhedged * reach),
            slope + unhedged * bought,
            curvature - unhedged**2 * reach,
            value + slope[asset] * bought / 2 + xp.where(asset >= 0, own.charge[asset], 0),
        )

    def _breaches(self, tableau: Tableau) -> Float[Array, " slots"]:
        """What it would cost to bring each weight, alone, within its limits."""
        inside = median(self.own.low[tableau.asset], tableau.weights, self.own.high[tableau.asset])
        return xp.where(tableau.asset >= 0, (inside - tableau.weights) ** 2 / (2 * self._pivots(tableau)), 0)

    def _best_swap(
        self, tableau: Tableau, may_leave: Bool[Array, " slots"], may_enter: Array
    ) -> tuple[Array, Array]:
        own, per_pivot = self.own, 1 / self._pivots(tableau)
        leaving = tableau.weights**2 * per_pivot / 2 - self._breaches(tableau)
        leaving = xp.where(
            may_leave, leaving - xp.where(tableau.asset >= 0, own.charge[tableau.asset], 0), xp.inf
        )
        curvatures = xp.maximum(tableau.curvature, self.least_pivot)

        def change(hedge: Array, at: Array | slice) -> Array:
            slope = tableau.slope[at] - hedge * (tableau.weights * per_pivot)[:, None]
            curvature = curvatures[at] + hedge**2 * per_pivot[:, None]
            bought = median(own.low[at], -slope / curvature, own.high[at])
            return leaving[:, None] + (slope + curvature * bought / 2) * bought

        by_asset = xp.where(may_enter, change(tableau.hedge, slice(None)).min(axis=0) + own.charge, xp.inf)
        asset = by_asset.argmin().astype(xp.int32)
        slot = change(tableau.hedge[:, asset, None], asset[None])[:, 0].argmin()
        # Where nothing is worth buying, a weight that is outside its limits is better dropped.
        drops = leaving.min() < xp.minimum(by_asset[asset], 0)
        return xp.where(drops, leaving.argmin(), slot), xp.where(
            drops | (by_asset[asset] == xp.inf), -1, asset
        )

    def _move(self, move: Array, walker: Walker) -> Walker:
        """The first moves build the support that the walk starts from."""
        own, tableau, size = self.own, walker.tableau, len(self.slots)
        outside = ~(tableau.asset[:, None] == self.assets).any(axis=0)
        may_leave = (self.slots < own.cardinality) & (walker.leaves_from <= move)
        slot, asset = self._best_swap(tableau, may_leave, outside & (walker.enters_from <= move))
        building = move < size
        slot, asset = xp.where(building, move, slot), xp.where(building, own.start[move % size], asset)
        old, tableau = tableau.asset[slot], self._swapped(tableau, slot, asset)

        # Uneven waits keep the walk from cycling. Multiples of an irrational number serve as dice.
        dice = (own.seed + move) ** 2 * xp.array([0.7548776662466927, 0.5698402909980532]) % 1
        waits = (
            move + 2 + (dice * xp.array([LONGEST_ABSENCE, LONGEST_STAY * own.cardinality])).astype(xp.int32)
        )
        value = tableau.value + self._breaches(tableau).sum()
        better = (value < walker.best_value) & (move >= size - 1)
        return Walker(
            tableau,
            xp.where(self.assets == old, waits[0], walker.enters_from),
            xp.where(
                (self.slots == slot) & ~building & (asset >= 0),
                waits[1] - (own.cardinality < 4),
                walker.leaves_from,
            ),
            xp.where(better, tableau.asset, walker.best),
            xp.where(better, value, walker.best_value),
        )

    def run(self, moves: Array) -> tuple[Array, Array]:
        own, size = self.own, len(self.slots)
        none, zeros = xp.full(size, -1, xp.int32), xp.zeros((size, len(self.assets)))
        empty = Tableau(none, zeros[:, 0], zeros[:, :size], zeros, own.slope, self.diagonal, xp.zeros(()))
        walker = Walker(empty, own.enters_from, none, own.start, xp.array(xp.inf))
        return xp.fori_loop(xp.int32(0), size + moves, self._move, walker)[-2:]
