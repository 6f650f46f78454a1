"""`relax_turnover`: where no portfolio keeps max_turnover, it rises to the least that keeps the rest."""

from dataclasses import replace

import numpy as np

from jaxport.solver.problem.nested import take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import GAP_FLOOR_SHARE, NEARLY
from jaxport.solver.search.branch_and_bound import search, settle, unproven
from jaxport.solver.search.effort import Effort, SearchContext

NOTING_NODES = 300


def relax_turnover(
    context: SearchContext, problems: Problems, found: Outcome, effort: Effort, rows: np.ndarray
) -> np.ndarray:
    """Solve these infeasible problems again, in place. Gives those whose limit rose."""
    column = problems.form.columns().turnover.start
    rows = rows[np.isfinite(problems.posed.most[rows, 0, column])]
    if not len(rows):
        return rows
    loosened, effort = problems.take(rows), effort._replace(checkpoint=None)
    loosened.posed.most[:, :, column] = np.inf
    selling_all = np.abs(loosened.posed.previous).sum(axis=(1, 2))
    trading_least = loosened.with_scalars(
        return_weight=0,
        risk_weight=0,
        turnover_weight=1,
        offset=selling_all,
        floor=GAP_FLOOR_SHARE,
        ceiling=selling_all + 1 + loosened.posed.reach.sum(axis=(1, 2)).clip(max=1e3),
    )
    least = Outcome.blank(trading_least, loosened.posed.previous)
    settle(context, trading_least, least, effort._replace(deadline=effort.deadline.part(0.5)))
    found.nodes[rows] += least.nodes
    possible = np.isfinite(least.loss)
    found.bound[rows[~possible & (least.bound < np.inf)]] = -np.inf
    if not possible.any():
        return rows[possible]

    doubtful = unproven(trading_least, least, effort.gap)[possible]
    rows, loosened, least = rows[possible], loosened.take(possible), take(least, possible)
    loosened.posed.most[:, 0, column] = least.loss - selling_all[possible]
    # Few supports need so little turnover. Its price alone would be slow to rule out the others.
    near = trading_least.take(np.flatnonzero(possible)).with_scalars(ceiling=least.loss + NEARLY)
    nodes = min(effort.node_limit, NOTING_NODES)
    noting = effort._replace(
        noting=True, noting_only=True, node_limit=nodes, deadline=effort.deadline.part(0.25)
    )
    loosened = replace(
        loosened, allowed=search(context, near, Outcome.blank(near, least.plan, least.prices), noting)
    )
    again = Outcome.blank(loosened, least.plan)
    again.loss[:], again.nodes[:] = loosened.loss(least.plan), found.nodes[rows]
    settle(context, loosened, again, effort)
    # Where the least turnover is itself not proven, neither is the answer.
    doubt = (least.loss - least.bound) / np.maximum(least.loss, GAP_FLOOR_SHARE) * doubtful
    again.bound[:] -= doubt * np.maximum(np.abs(again.loss), loosened.scalars.floor)
    again.timed_out[:] |= least.timed_out
    found.put(rows, again)
    return rows
