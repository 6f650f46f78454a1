"""From relaxations to supports, and from supports to portfolios."""

from typing import NamedTuple

import numpy as np

from jaxport.solver.nodes import IN, OUT, Relaxed
from jaxport.solver.supports import Support, solve_supports
from jaxport.solver.tolerances import BUDGET_KEPT, BUDGET_SLACK, TINY
from jaxport.solver.workset import WorkingSet

# Elimination is cubic in the support's size. Wider supports take their weights from the relaxation.
SUPPORT_WIDTHS = (8, 10, 16, 24, 32, 64, 128)
# A step may settle only one weight. Nearly every support converges long before this.
STEPS_PER_ASSET = 10


class Portfolios(NamedTuple):
    weights: np.ndarray  # (count, T, w)
    loss: np.ndarray  # infinite where the support has no feasible weights
    bound: np.ndarray  # on the loss of any weights on the support
    budget_price: np.ndarray  # (count, T, 1)


def nearest_supports(
    working: WorkingSet, rows: np.ndarray, state: np.ndarray, relaxed: Relaxed
) -> np.ndarray:
    """The assets that each relaxation holds most, as many as it holds in all and the budget allows."""
    geometry = working.geometry
    scale = np.abs(relaxed.regret).max(axis=2, keepdims=True) + TINY
    priority = np.where(relaxed.holding > 0, 1 + relaxed.holding + relaxed.weights, -relaxed.regret / scale)
    priority = np.where(state == IN, 1e9, np.where(state == OUT, -1e9, priority))
    order = np.argsort(-priority, axis=2)
    flat = order + np.arange(order.shape[1])[:, None] * order.shape[2]
    fewest = (geometry.upper.take(flat).cumsum(axis=2) < geometry.least - BUDGET_SLACK).sum(axis=2)
    fewest += geometry.least[:, 0] > BUDGET_SLACK
    most = (geometry.lower.take(flat).cumsum(axis=2) <= geometry.most + BUDGET_SLACK).sum(axis=2)
    size = np.maximum(np.rint(relaxed.holding.sum(axis=2)), fewest)
    size = np.minimum(np.minimum(size, most), working.problems.cardinality[rows])
    held = np.empty(state.shape, dtype=bool)
    np.put_along_axis(held, order, np.arange(order.shape[2]) < size[:, :, None], axis=2)
    return held & (state != OUT)


def suits_support_solver(held: np.ndarray, spare: int = 0) -> np.ndarray:
    return (held.shape[1] == 1) & (np.count_nonzero(held, axis=(1, 2)) + spare <= SUPPORT_WIDTHS[-1])


def fits_budget(working: WorkingSet, held: np.ndarray) -> np.ndarray:
    geometry = working.geometry
    low, high = (np.einsum("ptw,tw->pt", held, limit) for limit in (geometry.lower, geometry.upper))
    return ((low <= geometry.most.T + BUDGET_SLACK) & (high >= geometry.least.T - BUDGET_SLACK)).all(axis=1)


def repair(working: WorkingSet, held: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights near these that keep every limit, on supports that fit the budget."""
    geometry = working.geometry
    lower, upper = held * geometry.lower, held * geometry.upper
    weights = np.clip(weights, lower, upper)
    # Weights inside their limits give way first, since moving one off a limit costs at first order.
    for movable in ((weights > lower) & (weights < upper), held):
        invested = weights.sum(axis=2, keepdims=True)
        missing = np.clip(invested, geometry.least, geometry.most) - invested
        room = (np.where(missing > 0, upper, lower) - weights) * movable
        share = np.minimum(np.abs(missing) / np.maximum(np.abs(room.sum(axis=2, keepdims=True)), TINY), 1)
        weights = np.clip(weights + share * room, lower, upper)
    return weights


def solve(
    working: WorkingSet, rows: np.ndarray, held: np.ndarray, start: np.ndarray, price: np.ndarray
) -> Portfolios:
    """The best weights on one-period supports that fit the budget."""
    geometry, terms = working.geometry, working.terms
    count = len(rows)
    # One width serves the whole search unless the limit on holdings is loose.
    size = max(held.sum(axis=2).max(), min(working.problems.cardinality.max(), 16))
    width = next(width for width in SUPPORT_WIDTHS if width >= size)
    lane, column = np.nonzero(held[:, 0])
    used = np.arange(width) < np.bincount(lane, minlength=count)[:, None]
    columns = np.zeros((count, width), dtype=int)
    columns[used] = column
    in_terms = rows[:, None] * working.width + columns
    return_weight = working.problems.return_weight[rows]
    supports = Support(
        hessian=working.blocks(0, columns) * (2 * terms.risk_weight[rows]),
        reward=terms.reward.take(in_terms),
        cost=geometry.cost.take(columns) * return_weight[:, None],
        previous=terms.previous.take(in_terms),
        lower=geometry.lower.take(columns) * used,
        upper=geometry.upper.take(columns) * used,
        least=np.full(count, geometry.least[0, 0]),
        most=np.full(count, geometry.most[0, 0]),
        spread=geometry.spread[0, 0] * return_weight,
        start=start.take(np.arange(count)[:, None] * working.width + columns).astype(float),
        price_hint=price.reshape(count).astype(float),
    )
    solved = working.device.map(
        solve_supports, (np.int32(STEPS_PER_ASSET * width),), supports, width * width // 2
    )
    weights = np.zeros(held.shape)
    weights[lane, 0, column] = solved.weights[used]
    invested = solved.weights.sum(axis=1)
    feasible = np.abs(np.clip(invested, geometry.least[0], geometry.most[0]) - invested) <= BUDGET_KEPT
    offset = working.problems.offset[rows]
    loss = np.where(feasible & np.isfinite(solved.loss), solved.loss + offset, np.inf)
    bound = np.where(np.isfinite(solved.bound), solved.bound + offset, -np.inf)
    return Portfolios(weights, loss, bound, solved.budget_price[:, None, None])
