"""Search some problems first, so that their answers settle others.

In a family, which differs only in cardinality, an optimum that holds few assets settles smaller limits too.
"""

import numpy as np

from jaxport.solver.problem.nested import take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.search.branch_and_bound import settle, unproven
from jaxport.solver.search.effort import Effort, SearchContext
from jaxport.solver.shortcuts.brackets import Brackets

MOST_LENT = 16


def solve_families(
    context: SearchContext,
    problems: Problems,
    found: Outcome,
    effort: Effort,
    family: np.ndarray,
    brackets: Brackets,
) -> np.ndarray:
    """Each family's largest cardinality goes first, with the brackets' ends.

    Gives the leader whose plan each problem ends with, or else the problem itself.
    """
    source = np.arange(len(problems))
    if len(problems) * problems.allowed.shape[1] <= context.tuning.few_problems:
        settle(context, problems, found, effort)
        return source
    family = family if context.tuning.dominance else source
    order = np.lexsort((-problems.cardinality.sum(axis=1), family))
    families, first = np.unique(family[order], return_index=True)
    leader = order[first][np.searchsorted(families, family)]
    early = leader == source
    # A leader that has no followers can wait for the ends of its bracket.
    early[brackets.inside] &= np.bincount(leader)[leader[brackets.inside]] > 1
    early[brackets.ends] = True
    deadline = effort.deadline.part(max(float(early.mean()), 0.5))
    _settle_some(context, problems, found, effort._replace(deadline=deadline), early)

    settled = _follow(problems, found, effort.gap, leader, early)
    source[settled] = leader[settled]
    brackets = brackets.without(early | settled)
    brackets.narrow(found)
    settled[brackets.inside] = ~unproven(problems, found, effort.gap)[brackets.inside]
    _settle_some(context, problems, found, effort, ~early & ~settled)
    return source


def lend_plans(problems: Problems, found: Outcome) -> None:
    """Offer the plans that were found to the problems whose search was cut off with none.

    Under a very tight limit only one theta may steer its search to a plan, which is feasible for all of them.
    """
    rows = np.flatnonzero(np.isinf(found.loss) & (found.bound < np.inf))
    if not len(rows):
        return
    planless, plans = problems.take(rows), np.unique(found.plan[np.isfinite(found.loss)], axis=0)
    for plan in plans[:: len(plans) // MOST_LENT + 1]:
        lent = np.repeat(plan[None], len(rows), axis=0)
        found.offer(rows, lent, planless.loss(lent))
    found.bound[rows] = np.minimum(found.bound[rows], found.loss[rows])


def _settle_some(
    context: SearchContext, problems: Problems, found: Outcome, effort: Effort, chosen: np.ndarray
) -> None:
    rows = np.flatnonzero(chosen)
    if len(rows):
        part = take(found, rows)
        settle(context, problems.take(rows), part, effort)
        found.put(rows, part)


def _follow(
    problems: Problems, found: Outcome, gap: float, leader: np.ndarray, searched: np.ndarray
) -> np.ndarray:
    """A looser problem's bound holds for a tighter one, and so does its plan if that fits.

    Says which problems that settles.
    """
    settled, proven = np.zeros(len(leader), bool), ~unproven(problems, found, gap)
    rows = np.flatnonzero(leader != np.arange(len(leader)))
    leader, searched = leader[rows], searched[rows]
    fits = (np.count_nonzero(found.plan, axis=2)[leader] <= problems.cardinality[rows]).all(axis=1)
    # One that has a proven plan of its own takes its leader's too, so that they stay a family.
    fits &= (found.loss[leader] <= found.loss[rows]) | (searched & proven[leader])
    copied = fits | np.isinf(found.loss[rows])
    found.plan[rows[copied]] = found.plan[leader[copied]]
    found.loss[rows[fits]] = found.loss[leader[fits]]
    found.bound[rows] = np.minimum(np.maximum(found.bound[rows], found.bound[leader]), found.loss[rows])
    for prices in (found.prices, found.trade_prices):
        prices[rows[~searched]] = prices[leader[~searched]]
    settled[rows] = (fits & proven[leader]) | np.isposinf(found.bound[leader])
    return settled
