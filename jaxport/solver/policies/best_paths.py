"""Whole-horizon plans from a dynamic programme over candidate portfolios."""

from collections.abc import Sequence

import numpy as np

from jaxport.solver.problem.problems import Problems
from jaxport.solver.problem.tolerances import BUDGET_SLACK
from jaxport.solver.problem.usage import trade_cost


def best_paths(problems: Problems, alone: Sequence[Problems], plans: Sequence[np.ndarray]) -> np.ndarray:
    """The best plan through the portfolios of these plans, or the first of them if there is no other.

    `alone` has each period without the trades that lead to it from another. A period may take its own
    portfolio from any plan, or a neighbouring period's, which saves a trade.
    """
    count, periods, _ = plans[0].shape
    every, dealing = np.arange(count), problems.posed.dealing
    used = np.flatnonzero(np.any([plan.any(axis=(0, 1)) for plan in plans], axis=0))
    if not len(used):
        return plans[0]
    most_turnover = problems.form.split(problems.posed.most).turnover.min(axis=2, initial=np.inf)
    before, best, stages = np.zeros((count, 1, len(used))), np.zeros((count, 1)), []
    for period in range(periods):
        near = sorted({0, max(period - 1, 0), period, min(period + 1, periods - 1), periods - 1})
        candidates = np.concatenate([plan[:, near] for plan in plans], axis=1)
        own = np.stack([alone[period].loss(each[:, None]) for each in candidates.swapaxes(0, 1)], axis=1)
        candidates = candidates[:, :, used]
        reached = np.broadcast_to(best[:, None], (*own.shape, best.shape[1]))
        if period:
            change = (candidates[:, :, None] - before[:, None]).reshape(count, -1, len(used))
            costs = (
                cost[:, period : period + 1, used] for cost in (dealing.buying_cost, dealing.selling_cost)
            )
            paid = problems.scalars.return_weight[:, None] * trade_cost(change, *costs).sum(axis=2)
            paid[np.abs(change).sum(axis=2) > most_turnover[:, [period]] + BUDGET_SLACK] = np.inf
            reached = reached + paid.reshape(reached.shape)
        stages.append((candidates, reached.argmin(axis=2)))
        before, best = candidates, own + reached.min(axis=2)
    path, choice = np.zeros_like(plans[0]), best.argmin(axis=1)
    for period, (candidates, came_from) in reversed(list(enumerate(stages))):
        path[:, period, used] = candidates[every, choice]
        choice = came_from[every, choice]
    return np.where(np.isfinite(best.min(axis=1))[:, None, None], path, plans[0])
