"""Search whole plans, and take the hard ones apart by period.

One tree over all periods is about as large as the product of the periods' own trees. With the trades between
periods priced, each can be searched alone, and their bounds add up. A better plan must then come near the
best portfolio of every period, which decides most assets before the whole plan is searched again.
"""

from dataclasses import replace

import numpy as np

from jaxport.solver.policies.best_paths import best_paths
from jaxport.solver.policies.final_newton import polish
from jaxport.solver.problem.arrays import Groups
from jaxport.solver.problem.nested import mapped, take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import GAP_USED
from jaxport.solver.problem.usage import cutoffs
from jaxport.solver.search.branch_and_bound import search, settle, unproven
from jaxport.solver.search.effort import Effort, SearchContext
from jaxport.solver.shortcuts.brackets import Brackets
from jaxport.solver.shortcuts.dominance import solve_families

LARGEST_PLAN = 10_000  # periods x assets. One that is larger gets as many nodes on its first try
PERIOD_NODES = 2000
# Each of these stages may take this share of the time that is left.
FIRST_TRY_SHARE, PRICING_SHARE, PERIODS_SHARE, NOTING_SHARE = 0.25, 0.2, 0.4, 0.5


def are_coupled(problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    """Whether each plan's periods are tied together by what trading costs, and whether by a limit."""
    dealing, most = problems.posed.dealing, problems.form.split(problems.posed.most[:, 1:])
    costly = (dealing.buying_cost[:, 1:] + dealing.selling_cost[:, 1:]).any(axis=(1, 2))
    limited = np.isfinite(most.turnover).any(axis=(1, 2)) | (
        costly & np.isfinite(most.shortfall).any(axis=(1, 2))
    )
    frozen = problems.groups.frozen is not None and problems.groups.frozen.any()
    return costly & (problems.scalars.return_weight > 0), limited | frozen


def solve_plans(
    context: SearchContext, problems: Problems, found: Outcome, effort: Effort, family: np.ndarray
) -> None:
    """Improve `found` in place."""
    start = found.loss.copy()
    # Trade prices enter a period's problem through its means, which min_return must have as they are.
    separable = not problems.form.counts.shortfall and problems.groups.frozen is None
    nodes = min(
        max(context.tuning.first_try_entries // min(problems.allowed[0].size, LARGEST_PLAN), 1),
        effort.node_limit,
    )
    brief = effort._replace(node_limit=nodes, deadline=effort.deadline.part(FIRST_TRY_SHARE))
    solve_families(context, problems, found, brief if separable else effort, family, Brackets.none())
    rows = _unfinished(problems, found, effort)
    if separable and len(rows):
        hard, part = problems.take(rows), take(found, rows)
        apart = np.flatnonzero((hard.scalars.return_weight > 0) & np.isfinite(part.loss))
        region, outside = hard.allowed.copy(), np.full(len(rows), np.inf)
        if len(apart):
            some = take(part, apart)
            region[apart] = _by_period(context, hard.take(apart), some, effort._replace(checkpoint=None))
            outside[apart] = cutoffs(hard.take(apart).posed, some.loss, GAP_USED * effort.gap)
            part.put(apart, some)
        last = _unfinished(hard, part, effort)
        if len(last):
            some, elsewhere = take(part, last), np.full(problems.posed_as.max() + 1, np.inf)
            elsewhere[hard.posed_as] = np.maximum(outside, part.bound)

            def checkpoint(posed_as: np.ndarray, so_far: Outcome) -> None:
                if effort.checkpoint:
                    effort.checkpoint(
                        posed_as, so_far._replace(bound=np.minimum(so_far.bound, elsewhere[posed_as]))
                    )

            settle(
                context,
                replace(hard, allowed=region).take(last),
                some,
                effort._replace(checkpoint=checkpoint),
            )
            some.bound[:] = np.minimum(some.bound, elsewhere[hard.posed_as[last]])
            part.put(last, some)
        found.put(rows, part)
    found.timed_out[:] = effort.deadline.has_passed
    # No proof is lost to the finish, and no plan ends worse than the one that it started from.
    size = np.maximum(np.abs(np.nan_to_num(found.loss)), problems.scalars.floor)
    room = np.maximum(effort.gap - problems.gap(found.loss, found.bound), 0) / 2 * size
    polish(problems, found, np.flatnonzero(found.loss < start), np.minimum(start, found.loss + room))


def _unfinished(problems: Problems, found: Outcome, effort: Effort) -> np.ndarray:
    hopeful = (found.nodes < effort.node_limit) & (not effort.deadline.has_passed)
    return np.flatnonzero(unproven(problems, found, effort.gap) & hopeful)


def _by_period(context: SearchContext, problems: Problems, found: Outcome, effort: Effort) -> np.ndarray:
    """Improve `found` in place. Gives the pieces that a plan which is better by more than the gap may use."""
    periods = found.plan.shape[1]
    # The nearer the trade prices are to the root's optimum, the more assets they decide.
    pricing = effort._replace(node_limit=0, noting=True, deadline=effort.deadline.part(PRICING_SHARE))
    problems = replace(problems, allowed=search(context, problems, found, pricing))
    rows = _unfinished(problems, found, effort)
    if not len(rows):
        return problems.allowed
    whole, part = problems.take(rows), take(found, rows)
    outside = cutoffs(whole.posed, part.loss, GAP_USED * effort.gap)
    alone, constant = separate(whole, part)
    # Together, the periods may use half of the gap, and in each pass a quarter of the nodes.
    nodes = min(PERIOD_NODES, max(effort.node_limit // (4 * periods), 1))
    each, best = effort._replace(gap=effort.gap / 2, node_limit=nodes), []

    stage = effort.deadline.part(PERIODS_SHARE)
    for period, single in enumerate(alone):
        own = Outcome.blank(single, part.plan[:, [period]], part.prices[:, [period]])
        own.loss[:] = single.loss(own.plan)
        search(context, single, own, each._replace(deadline=stage.part(1 / (periods - period))))
        part.nodes[:] += own.nodes
        best.append(own)
    bound = np.minimum(constant + sum(own.bound for own in best), outside)
    portfolios = np.concatenate([own.plan for own in best], axis=1)
    paths = best_paths(whole, separate(whole, Outcome.blank(whole, part.plan))[0], [part.plan, portfolios])
    part.offer(np.arange(len(rows)), paths, whole.loss(paths))
    part.bound[:] = np.minimum(np.maximum(part.bound, bound), part.loss)
    found.put(rows, part)

    still, stage = _unfinished(whole, part, effort), effort.deadline.part(NOTING_SHARE)
    margin = (part.loss - constant - sum(own.bound for own in best))[still]
    for period, (single, own) in enumerate(zip(alone, best, strict=True)):
        if not len(still) or effort.deadline.has_passed:
            break
        near = single.take(still).with_scalars(ceiling=own.bound[still] + margin)
        noted = Outcome.blank(near, own.plan[still], own.prices[still])
        noting = each._replace(noting=True, noting_only=True, deadline=stage.part(1 / (periods - period)))
        problems.allowed[rows[still], period] = search(context, near, noted, noting)[:, 0]
        found.nodes[rows[still]] += noted.nodes
    return problems.allowed


def separate(problems: Problems, found: Outcome) -> tuple[list[Problems], np.ndarray]:
    """Each period alone, with later trades and turnover at the prices found, in place of costs and limits.

    For every plan, the constant and the periods' losses add up to no more than its loss.
    """
    form, posed, scalars = problems.form, problems.posed, problems.scalars
    weight, periods = scalars.return_weight[:, None, None], posed.gain.shape[1]
    limit = form.split(posed.most[:, 1:]).turnover
    turnover = np.where(
        np.isfinite(limit), np.nan_to_num(form.split(found.prices[:, 1:]).turnover).clip(0, 1e30), 0
    )
    turnover, refund = (
        turnover.sum(axis=2, keepdims=True, dtype=float),
        turnover * np.where(turnover > 0, limit, 0),
    )
    dealing = posed.dealing
    ends = (-weight * dealing.selling_cost[:, 1:] - turnover, weight * dealing.buying_cost[:, 1:] + turnover)
    price = np.pad(np.clip(np.nan_to_num(found.trade_prices), *ends), ((0, 0), (1, 1), (0, 0)))
    gain = posed.gain + np.diff(price, axis=1) / weight
    size = np.maximum(np.abs(np.where(np.isfinite(found.loss), found.loss, 0)), scalars.floor) / periods

    def alone(period: int) -> Problems:
        span, first = slice(period, period + 1), period == 0
        own = mapped(lambda part: part[:, span], posed._replace(scalars=None, previous=None, gain=gain))
        costs = {name: getattr(own.dealing, name) * first for name in ("buying_cost", "selling_cost")}
        own = own._replace(
            scalars=posed.scalars,
            previous=posed.previous * first,
            most=own.most.copy(),
            dealing=own.dealing._replace(**costs),
        )
        if not first:
            form.split(own.most).turnover[:] = np.inf
        groups = Groups(*(None if part is None else part[span] for part in problems.groups))
        single = replace(
            problems,
            groups=groups,
            posed=own,
            allowed=problems.allowed[:, span].copy(),
            risks=[risks[span] for risks in problems.risks],
        )
        headroom = (
            scalars.ceiling
            - scalars.offset
            + 4 * np.abs(price).max(axis=(1, 2)) * posed.reach.sum(axis=2).max()
        )
        # The gaps are shares of the whole plan's loss, so each period carries its share of the offset.
        return single.with_scalars(
            offset=scalars.offset / periods, floor=size, ceiling=scalars.offset / periods + headroom
        )

    return [alone(period) for period in range(periods)], -refund.sum(axis=(1, 2))
