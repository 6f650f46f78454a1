"""The horizon policy for cells that have their forward plans."""

from dataclasses import replace

import numpy as np

from jaxport.model.records import Status
from jaxport.solver.diagnosis.infeasibility import explain
from jaxport.solver.policies.answers import Answers, Checkpoints
from jaxport.solver.policies.assignment import Assignment
from jaxport.solver.policies.horizon import are_coupled, solve_plans
from jaxport.solver.policies.time_shares import TimeShares
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.problems import Outcome
from jaxport.solver.search.effort import SearchContext


def look_ahead(
    assignment: Assignment,
    rows: np.ndarray,
    answers: Answers,
    shares: TimeShares,
    context: SearchContext,
    checkpoints: Checkpoints,
) -> None:
    """Search all periods at once, from the forward plan, so that the answer is never worse.

    `rows` are the places of the assignment's cells in `answers`.
    """
    plans, posing, span = answers.plans, assignment.posing, slice(0, assignment.posing.periods)
    previous = np.tile(posing.variants[0].initial_weights, (len(rows), 1))
    problems = posing.pose(assignment.cells, span, previous)
    found = Outcome.blank(problems, plans.weights[rows])
    found.loss[:] = np.where(plans.status[rows] <= Status.LIMIT, problems.loss(found.plan), np.inf)
    by_cost, by_limits = are_coupled(problems)

    # Where nothing ties the periods together, the forward verdict holds for the whole plan.
    gap = problems.gap(found.loss, -plans.bound[rows])
    proven = np.isfinite(found.loss) & (gap <= assignment.settings.gap)
    settled = (
        ~by_limits & ~by_cost & np.isfinite(found.loss) & (proven | (plans.status[rows] == Status.LIMIT))
    )
    plans.gap[rows[settled]] = gap[settled]
    plans.status[rows[settled & proven]], plans.message[rows[settled & proven]] = Status.OPTIMAL, ""
    settled |= ~by_limits & (plans.status[rows] > Status.LIMIT)
    answers.gaps[rows[settled]], answers.timed_out[rows[settled & proven]] = gap[settled, None], False
    shares.skip(int(np.count_nonzero(settled)), span)
    if settled.all():
        return

    def checkpoint(some: np.ndarray, so_far: Outcome) -> None:
        if checkpoints.is_due:
            part = Answers(len(some), *plans.weights.shape[1:])
            part.record(np.arange(len(some)), span, problems.take(some), so_far, assignment.settings)
            checkpoints.save(rows[some], part)

    at = np.flatnonzero(~settled)
    hard, found, context = problems.take(at), take(found, at), replace(context, crowd=len(at))
    effort = assignment.effort(shares.claim(len(at), span))._replace(checkpoint=checkpoint)
    assignment.resume(at, span, hard, found)
    solve_plans(context, hard, found, effort, assignment.families(at))
    answers.clear(rows[at])
    answers.record(rows[at], span, hard, found, assignment.settings)
    if len(at := at[np.isposinf(found.bound)]):
        plans.message[rows[at]] = explain(
            posing, assignment.cells.take(at), span, previous[at], context, effort
        )
