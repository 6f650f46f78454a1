"""Whole-horizon plans from a dynamic programme over candidate portfolios."""

from collections.abc import Sequence

import numpy as np

from jaxport.solver.problems import Problems


def best_paths(problems: Problems, rows: np.ndarray, plans: Sequence[np.ndarray]) -> np.ndarray:
    """The best plan (count, T, n) through the portfolios of these plans, the first of which is feasible.

    A period may take its own portfolio from any plan or a neighbouring period's, which saves a trade.
    """
    count, periods, size = plans[0].shape
    every = np.arange(count)
    used = np.flatnonzero(
        np.any([plan.any(axis=(0, 1)) for plan in plans], axis=0) | problems.previous[rows].any(axis=0)
    )
    before, best = problems.previous[rows][:, None, used], np.zeros((count, 1))
    stages = []
    for period in range(periods):
        near = sorted({0, max(period - 1, 0), period, min(period + 1, periods - 1), periods - 1})
        candidates = np.concatenate([plan[:, near] for plan in plans], axis=1)
        variance = problems.risks[period].variance(candidates.reshape(-1, size)).reshape(count, -1)
        borrowed = np.maximum(candidates.sum(axis=2) - 1, 0)
        own = problems.risk_weight[rows, None] * variance - np.einsum(
            "pcn,pn->pc", candidates, problems.reward[rows, period]
        )
        own += problems.return_weight[rows, None] * problems.spread[period] * borrowed
        own[~problems.admits(rows, candidates, slice(period, period + 1))] = np.inf
        candidates = candidates[:, :, used]
        trading = np.abs(candidates[:, :, None] - before[:, None]) @ problems.cost[period, used]
        reached = best[:, None] + problems.return_weight[rows, None, None] * trading
        stages.append((candidates, reached.argmin(axis=2)))
        before, best = candidates, own + reached.min(axis=2)
    path, choice = np.zeros_like(plans[0]), best.argmin(axis=1)
    for period, (candidates, came_from) in reversed(list(enumerate(stages))):
        path[:, period, used] = candidates[every, choice]
        choice = came_from[every, choice]
    return np.where(np.isfinite(best.min(axis=1))[:, None, None], path, plans[0])
