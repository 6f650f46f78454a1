"""One exact search of some problems: from their roots, through a core if they are wide, to their trees."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxport.solver.problem.nested import take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import GAP_USED
from jaxport.solver.problem.usage import cutoffs
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.column_generation import ColumnGeneration
from jaxport.solver.search.effort import Effort, SearchContext
from jaxport.solver.search.tree_search import TreeSearch, roots
from jaxport.solver.search.working_set import (
    DENSE_WIDTH,
    padded_width,
)

CORE_NODES = 60
LANES_PER_ROOT = 8  # for the few problems that are left of many


def search(context: SearchContext, problems: Problems, found: Outcome, effort: Effort) -> np.ndarray:
    """Improve `found` in place, in as many batches as the device needs.

    If noting, gives the pieces that a plan which is better by more than the gap could still use.
    """
    periods, assets = problems.allowed.shape[1:]
    unexplored = np.zeros(problems.allowed.shape if effort.noting else 0, np.uint8)
    covariance = np.unique(problems.scalars.covariance, return_inverse=True)[1]
    # The problems of a call share the coefficients of their limits, and so their core.
    if not (_starts_narrow(context, problems, effort) and any(part is not None for part in problems.groups)):
        covariance //= context.slots
    waiting = np.argsort(covariance, kind="stable")
    while len(waiting):
        room = context.room_for(problems.form, periods, padded_width(assets))
        rows = waiting[: min(room, np.count_nonzero(covariance[waiting] == covariance[waiting[0]]))]
        share = effort._replace(deadline=effort.deadline.part(len(rows) / len(waiting)))
        batch, part = problems if len(rows) == len(problems) else problems.take(rows), take(found, rows)
        try:
            noted = _search_batch(context, batch, part, share)
        except (RuntimeError, ValueError) as error:
            context.device.make_room(error)
            continue
        found.put(rows, part)
        if effort.noting:
            unexplored[rows] = noted
        waiting = waiting[len(rows) :]
    return unexplored


def _starts_narrow(context: SearchContext, problems: Problems, effort: Effort) -> bool:
    periods, assets = problems.allowed.shape[1:]
    suits = assets > DENSE_WIDTH and periods == 1 and effort.probing and not effort.noting
    return suits and context.tuning.column_generation


def _search_batch(context: SearchContext, problems: Problems, found: Outcome, effort: Effort) -> np.ndarray:
    # Risk alone is never negative, which settles a singular covariance as soon as a plan has none.
    only_risk = (problems.scalars.return_weight == 0) & (problems.scalars.turnover_weight == 0)
    found.bound[only_risk] = np.maximum(found.bound[only_risk], 0)
    # With no room for a holding there is one plan, which needs no search.
    idle = problems.cardinality.max(axis=1) == 0
    if idle.any() and not effort.noting_only:
        rows = np.flatnonzero(idle)
        nothing = np.zeros_like(found.plan[rows])
        found.offer(rows, nothing, problems.take(rows).loss(nothing))
    # An earlier search may have settled some.
    settled = found.bound >= cutoffs(problems.posed, found.loss, GAP_USED * effort.gap)
    set_aside = np.where(settled, found.bound, np.inf)
    rows = np.flatnonzero((~idle | effort.noting_only) & ~settled)
    nodes = roots(problems, found, rows, effort.precision)
    parts, found.timed_out[:] = [nodes], False
    if len(rows) and _starts_narrow(context, problems, effort):
        columns = ColumnGeneration(problems, found, nodes, effort.gap, context.diagonals)
        nodes = columns.run(partial(_search_core, context, effort.brief(CORE_NODES)), context.most_held)
        set_aside, covariance = (
            np.minimum(set_aside, columns.set_aside),
            problems.scalars.covariance[nodes.problem],
        )
        context.device.finished += len(rows) - len(nodes.bound)
        # Each covariance has other assets left in play.
        parts = [take(nodes, covariance == each) for each in sorted(set(covariance.tolist()))]
        context = replace(context, slots=1, crowd=min(context.crowd, LANES_PER_ROOT * len(covariance)))
    unexplored = np.zeros(problems.allowed.shape if effort.noting else 0, np.uint8)
    for place, nodes in enumerate(parts):
        tree = TreeSearch(
            context, problems, found, effort._replace(deadline=effort.deadline.part(1 / (len(parts) - place)))
        )
        tree.set_aside, tree.unexplored = set_aside, unexplored
        tree.run(nodes)
    found.bound[:] = _bounds(problems, found, set_aside)
    return unexplored


def _bounds(problems: Problems, found: Outcome, set_aside: np.ndarray) -> np.ndarray:
    return np.minimum(np.where(set_aside >= problems.scalars.ceiling, np.inf, set_aside), found.loss)


def _search_core(
    context: SearchContext, effort: Effort, core: Problems, found: Outcome, columns: np.ndarray
) -> np.ndarray:
    shared = (columns == columns[0]).all()
    scores = context.scores.of(columns[0]) if shared else AssetScores(columns.shape[1])
    # Its multipliers must suit the whole problem's diagonal, so a larger one of its own would mislead.
    tuning, crowd = (
        replace(context.tuning, larger_diagonal=False),
        min(context.crowd, LANES_PER_ROOT * len(core)),
    )
    tree = TreeSearch(
        replace(context, scores=scores, tuning=tuning, crowd=crowd), core, found, effort, is_core=True
    )
    tree.run(roots(core, found, np.arange(len(core)), effort.precision))
    found.bound[:] = _bounds(core, found, tree.set_aside)
    if shared:
        context.scores.take_over(columns[0], scores)
    return tree.tangents


def settle(context: SearchContext, problems: Problems, found: Outcome, effort: Effort) -> None:
    """Search, and search again in float64 where float32 has stalled."""
    search(context, problems, found, effort)
    planless = np.isinf(found.loss) & (found.nodes < effort.first_plan_nodes) & (not effort.deadline.is_over)
    stalled = planless | (~found.timed_out & (found.nodes < effort.node_limit))
    rows = np.flatnonzero(unproven(problems, found, effort.gap) & stalled)
    if len(rows) and effort.precision != np.float64:
        again = take(found, rows)
        again.prices[:] = 0
        search(
            replace(context, crowd=1, linked=False),
            problems.take(rows),
            again,
            effort._replace(precision=np.float64),
        )
        found.put(rows, again)


def unproven(problems: Problems, found: Outcome, gap: float) -> np.ndarray:
    return np.where(
        np.isfinite(found.loss), problems.gap(found.loss, found.bound) > gap, found.bound < np.inf
    )
