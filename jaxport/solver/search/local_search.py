"""Better portfolios for trees that are too large to finish, from a local search near the best so far.

The search by swaps sees a problem through a model: its limits become prices, and a weight that rests on a
limit or is left untraded is anchored there. What it suggests is then solved exactly, within every limit.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxport.solver.problem.arrays import Walks
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.working_set import WorkingSet

# As multiples of a typical curvature.
BUDGETING, ANCHORING = 1e3, 1e2
# A walk makes this many moves for each holding, and at least this many.
MOVES_PER_HOLDING, FEWEST_MOVES = 6, 100
# Rough nanoseconds, as in `pacing.py`.
MOVE_COST, PAIR_COST = 20_000, 4
# Past the time limit, a problem still gets its first walk if that costs no more than this.
LATE_COST = 100_000_000
# Each later walk starts from a good support less up to this share of its assets, which stay out for a while.
KICK = 0.5
NEVER = 2**30
INTERPRETED_COST = 8  # times as much


def _moves(working: WorkingSet, problems: Problems) -> int:
    return max(
        MOVES_PER_HOLDING * int(min(problems.cardinality[:, 0].max(), working.shape.sizes.support)),
        FEWEST_MOVES,
    )


def walk_cost(working: WorkingSet, problems: Problems) -> float:
    slots = working.shape.sizes.support
    cost = (_moves(working, problems) + slots) * (MOVE_COST + PAIR_COST * slots * working.width)
    return cost * (1 if working.build.hardware else INTERPRETED_COST)


def suggestions(
    working: WorkingSet,
    problems: Problems,
    found: Outcome,
    work: float,
    deadline: Deadline,
    seed: int,
) -> Bool[np.ndarray, "rows 1 assets"]:
    """The best support that `work` finds for each problem. Each gets one walk at least, time permitting."""
    build, device = working.build, working.device
    count, slots, together = (
        len(problems),
        build.shape.sizes.support,
        build.shape.walks if build.hardware else 1,
    )
    model, random = _model(working, problems, found, slots), np.random.default_rng(seed)
    moves, cost = _moves(working, problems), walk_cost(working, problems)
    best, best_value = model.start.copy(), np.full(count, np.inf)
    covariances = build.resident(working.covariances)
    for first in range(0, max(int(work / cost), count), together):
        if (first >= count or cost > LATE_COST) and deadline.has_passed:
            break
        turn, rows = np.divmod(first + np.arange(together), count)
        walks = take(model, rows)._replace(
            start=best[rows], seed=random.integers(1 << 16, size=together) + 0.0
        )
        kicked = random.random(walks.start.shape) < KICK * random.random((together, 1)) * (turn[:, None] > 0)
        walk, slot = np.nonzero(kicked & (walks.start >= 0))
        walks.enters_from[walk, walks.start[walk, slot]] = slots + 2 * kicked.sum(axis=1)[walk]
        walks.start[kicked] = -1
        supports, values = map(np.asarray, build.call("walk", covariances, walks, np.int32(moves)))
        for row, support, value in zip(rows, supports, values, strict=True):
            if value < best_value[row]:
                best[row], best_value[row] = support, value
        device.watch("solving")

    return working.spread_out((best[:, :, None] == np.arange(working.width)).any(axis=1))[:, None]


def _model(working: WorkingSet, problems: Problems, found: Outcome, slots: int) -> Walks:
    form, posed, plan = working.shape.form, working.posed(problems), working.columns(found.plan)
    each, dealing, price = (
        posed.each,
        posed.dealing,
        form.split(np.nan_to_num(working.limits(found.prices).astype(float))),
    )
    return_weight = each.return_weight + price.shortfall.sum(axis=2, keepdims=True)
    risk_weight = each.risk_weight + price.risk.sum(axis=2, keepdims=True)
    turnover = each.turnover_weight + price.turnover.sum(axis=2, keepdims=True)
    buying, selling = (
        return_weight * cost + turnover for cost in (dealing.buying_cost, dealing.selling_cost)
    )

    # A holding is likely to go on being bought or sold, and costs are counted from those of selling it all.
    trading = np.where((plan > posed.previous) | (posed.previous == 0), buying, -selling)
    charge = -trading * posed.previous - np.maximum(selling * posed.previous, -buying * posed.previous)
    slope = trading - return_weight * posed.gain - (0 if posed.pull is None else risk_weight * posed.pull)
    if working.groups.sums is not None:
        slope += price.sums @ working.groups.sums[0]
    if working.groups.members is not None:
        charge += price.holdings[..., 1:] @ working.groups.members[0]
    low, high = np.broadcast_arrays(dealing.lows[0], dealing.highs[-1], plan)[:2]
    resting = (plan != 0) & ((plan == high) | ((plan == posed.previous) & (buying + selling > 0)))
    anchoring = ANCHORING * each.stiffness * resting
    budgeting = BUDGETING * each.stiffness * (price.budget != 0)
    charge += anchoring * plan**2 / 2
    impact = 0.0 if dealing.impact is None else 2 * return_weight * dealing.impact
    slope -= impact * posed.previous + anchoring * plan + budgeting * plan.sum(axis=2, keepdims=True)
    possible = working.columns(problems.allowed & problems.holding_pieces()) != 0
    return Walks(
        covariance=each.covariance[:, 0, 0].astype(np.int32),
        risk_weight=risk_weight[:, 0, 0],
        budgeting=budgeting[:, 0, 0],
        cardinality=np.minimum(problems.cardinality[:, 0], slots),
        seed=np.zeros(len(plan)),
        anchoring=(anchoring + impact + 1e-6 * each.stiffness)[:, 0],
        slope=slope[:, 0],
        charge=charge[:, 0],
        low=low[:, 0],
        high=high[:, 0],
        enters_from=np.where(possible[:, 0], 0, NEVER).astype(np.int32),
        start=_held(plan[:, 0], slots),
    )


def _held(weights: Float[np.ndarray, "rows assets"], slots: int) -> Int[np.ndarray, "rows slots"]:
    largest = np.argsort(-np.abs(weights), axis=1)[:, :slots]
    return np.where(np.take_along_axis(weights, largest, axis=1) != 0, largest, -1).astype(np.int32)
