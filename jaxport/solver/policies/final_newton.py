"""Finish whole-horizon plans. One within the gap may still have weights a little off, and trades of dust.

Whatever a plan nearly does, it is made to do exactly: rest on a position limit, leave an asset untraded, or
meet a limit on a sum. One Newton step over all periods then sets the weights that are still loose.
"""

import numpy as np
from jaxtyping import Float

from jaxport.solver.problem.arrays import ByLimit
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import NEARLY, POLISH_LOSS

# The systems are dense, with up to one unknown for each held asset and limit in each period.
# This many of their entries are solved at a time.
MOST_UNKNOWNS, MOST_ENTRIES = 1500, 1 << 21
# Of the largest curvature: what makes a flat direction solvable, and two limits that say the same.
RIDGE, GIVE = 1e-9, 1e-13


def polish(problems: Problems, found: Outcome, rows: np.ndarray, most_loss: np.ndarray) -> None:
    """Improve these rows in place. None ends with more than `most_loss`."""
    held = found.plan[rows].any(axis=1).sum(axis=1).max(initial=0)
    unknowns = found.plan.shape[1] * (held + sum(problems.form.counts))
    if not held or unknowns > MOST_UNKNOWNS:
        return
    for some in np.array_split(rows, min(-(-len(rows) * unknowns**2 // MOST_ENTRIES), len(rows))):
        # A wrong guess at what binds can send the step astray. The nearest exact plan is then taken.
        for optimise in (True, False):
            if len(some):
                part = problems.take(some)
                plans = Polishing(part, found.plan[some]).step(optimise=optimise)
                loss, before = part.loss(plans), found.loss[some]
                allowed = before + POLISH_LOSS * np.maximum(np.abs(before), part.scalars.floor)
                good = loss <= np.minimum(allowed, most_loss[some])
                found.plan[some[good]], found.loss[some[good]], some = plans[good], loss[good], some[~good]
    np.minimum(found.bound, found.loss, out=found.bound)


class Polishing:
    """Arrays here have a column for each asset that the row's plan ever holds, and some unheld ones."""

    def __init__(self, problems: Problems, plans: Float[np.ndarray, "rows periods assets"]) -> None:
        self.problems, posed, ever = problems, problems.posed, plans.any(axis=1)
        self.assets = np.argsort(~ever, axis=1, kind="stable")[:, None, : ever.sum(axis=1).max()]
        weights, previous = self._own(plans), self._own(posed.previous)
        resting = weights == 0
        for mark in map(self._own, (*posed.dealing.lows, *posed.dealing.highs)):
            near = (np.abs(weights - mark) < NEARLY) & ~resting
            weights, resting = np.where(near, mark, weights), resting | near

        # A run of periods without a trade shares one weight, which is fixed if any of them rests.
        traded = np.abs(np.diff(weights, axis=1, prepend=previous)) >= NEARLY
        run, periods = traded.cumsum(axis=1), np.arange(plans.shape[1])
        same = run[:, :, None] == run[:, None]
        anchor = (same * (1 + resting[:, None])).argmax(axis=2)
        self.weights = np.where(run == 0, previous, np.take_along_axis(weights, anchor, axis=1))
        loose = (run > 0) & ~np.take_along_axis(resting, anchor, axis=1)
        # Each loose run is one unknown. As (rows, periods, held, unknowns): whether a weight moves with it.
        counted = (loose & (anchor == periods[:, None])).reshape(len(plans), -1).cumsum(axis=1)
        unknown = np.take_along_axis(counted.reshape(loose.shape), anchor, axis=1) * loose
        self.moves = (unknown[..., None] == 1 + np.arange(max(counted.max(), 1))).astype(float)
        self.direction = np.sign(np.diff(self.weights, axis=1, prepend=previous))

    def _own(self, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, self.assets, axis=2)

    def _whole(self, weights: np.ndarray) -> np.ndarray:
        plans = np.zeros(self.problems.allowed.shape)
        np.put_along_axis(plans, self.assets, weights, axis=2)
        return plans

    def _blocks(self) -> Float[np.ndarray, "rows periods held held"]:
        covariance = self.problems.scalars.covariance
        blocks = np.empty((*self.weights.shape, self.weights.shape[2]))
        for index in np.unique(covariance):
            rows = covariance == index
            used, place = np.unique(self.assets[rows, 0], return_inverse=True)
            whole = np.array([risk.block(used) for risk in self.problems.risks[int(index)]])
            blocks[rows] = whole[:, place[:, :, None], place[:, None]].swapaxes(0, 1)
        return blocks

    def _slopes(self, blocks: np.ndarray) -> ByLimit[np.ndarray]:
        """Of each period's usages in the unknowns, as (rows, periods, limits, unknowns)."""
        posed, weights, sums = self.problems.posed, self.weights, self.problems.groups.sums
        dealing, trades = posed.dealing, np.diff(self.moves, axis=1, prepend=0)

        def of(by_weight: np.ndarray | float, by_trade: np.ndarray | float = 0.0) -> np.ndarray:
            held, traded = (
                np.broadcast_to(part, weights.shape)[:, :, None] for part in (by_weight, by_trade)
            )
            return held @ self.moves + traded @ trades

        paying = posed.spread * (weights.sum(axis=2, keepdims=True) > 1 + NEARLY) - self._own(posed.gain)
        if dealing.short_fee is not None:
            paying -= self._own(dealing.short_fee) * (weights < 0)
        cost = np.where(self.direction > 0, self._own(dealing.buying_cost), -self._own(dealing.selling_cost))
        pull = 0 if posed.pull is None else self._own(posed.pull)
        budget = of(1.0)
        by_sum = [] if sums is None else [of(self._own(row[None])) for row in sums.swapaxes(0, 1)]
        return ByLimit(
            budget=budget,
            holdings=np.repeat(0 * budget, self.problems.form.counts.holdings, axis=2),
            sums=np.concatenate([budget[:, :, :0], *by_sum], axis=2),
            turnover=of(0.0, self.direction),
            gross=of(np.sign(weights)),
            shortfall=of(paying, cost),
            risk=of(2 * (blocks @ weights[..., None])[..., 0] - pull),
            trades=budget[:, :, :0],
        )

    def step(self, *, optimise: bool) -> Float[np.ndarray, "rows periods assets"]:
        problems, posed, blocks = self.problems, self.problems.posed, self._blocks()
        count, size = len(self.moves), self.moves.shape[3]
        slopes = self._slopes(blocks)
        rows = np.concatenate(
            [part for part, used in zip(slopes, problems.form.counts, strict=True) if used], axis=2
        )
        length = np.linalg.norm(rows, axis=3)
        usage = problems.measure(self._whole(self.weights))[1]
        # Borrowing begins at full investment, where the budget rests too.
        full = np.where((np.arange(usage.shape[2]) == 0) & (posed.spread > 0), 1, np.inf)
        misses = np.stack([end - usage for end in (posed.least, posed.most, full)])
        miss = np.take_along_axis(misses, np.abs(misses).argmin(axis=0)[None], axis=0)[0]
        binding = np.abs(miss) < NEARLY * length
        length = np.where(binding, length, np.inf)
        rows, miss = (rows / length[..., None]).reshape(count, -1, size), np.where(binding, miss, 0) / length

        curvature, slope = np.zeros((count, size, size)), np.zeros((count, size))
        if optimise:
            weight = problems.scalars.risk_weight[:, None]
            slope = weight * slopes.risk.sum(axis=(1, 2))
            slope += problems.scalars.return_weight[:, None] * slopes.shortfall.sum(axis=(1, 2))
            curvature = 2 * weight[..., None] * (self.moves.mT @ blocks @ self.moves).sum(axis=1)
        scale = np.abs(curvature).max(axis=(1, 2)) + np.abs(slope).max(axis=1) + 1e-200
        give = np.broadcast_to(-GIVE * np.eye(rows.shape[1]), (count, *[rows.shape[1]] * 2))
        ridge = np.eye(size) * (RIDGE if optimise else 1)
        system = np.block([[curvature / scale[:, None, None] + ridge, rows.mT], [rows, give]])
        sides = np.concatenate([-slope / scale[:, None], miss.reshape(count, -1)], axis=1)
        change = np.linalg.solve(system, sides[..., None])[:, None, :size]
        return self._whole(self.weights + (self.moves @ change)[..., 0])
