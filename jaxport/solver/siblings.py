"""Problems that differ only in cardinality. An optimum that holds few assets settles smaller limits too."""

import numpy as np

from jaxport.solver.arrays import take
from jaxport.solver.effort import Bench, Effort
from jaxport.solver.problems import Outcome, Problems
from jaxport.solver.search import settle, unproven

# With no more problems than this, a second pass costs more than the searches that it could save.
FEW_PROBLEMS = 16


def solve_families(
    bench: Bench, problems: Problems, found: Outcome, effort: Effort, family: np.ndarray
) -> np.ndarray:
    """In each family the largest cardinality goes first. Gives the problem whose plan each one ends with."""
    source = np.arange(len(problems))
    if len(problems) <= FEW_PROBLEMS:
        settle(bench, problems, found, effort)
        return source
    order = np.lexsort((-problems.cardinality.sum(axis=1), family))
    families, first = np.unique(family[order], return_index=True)
    leaders, leader = order[first], np.searchsorted(families, family)
    leading, led = problems.take(leaders), take(found, leaders)
    settle(
        bench,
        leading,
        led,
        effort._replace(deadline=effort.deadline.part(max(len(leaders) / len(family), 0.5))),
    )
    found.put(leaders, led)

    followers = np.flatnonzero(leaders[leader] != source)
    leader = leader[followers]
    # A looser problem's bound holds for a tighter one, and so does its plan if that fits.
    fits = (np.count_nonzero(led.plan, axis=2)[leader] <= problems.cardinality[followers]).all(axis=1)
    fits &= led.loss[leader] <= found.loss[followers]
    planless = np.isinf(found.loss[followers])
    found.plan[followers[fits | planless]] = led.plan[leader[fits | planless]]
    found.loss[followers[fits]] = led.loss[leader[fits]]
    found.bound[followers] = np.minimum(
        np.maximum(found.bound[followers], led.bound[leader]), found.loss[followers]
    )
    found.prices[followers], found.trade_prices[followers] = led.prices[leader], led.trade_prices[leader]
    settled = (fits & ~unproven(leading, led, effort.gap)[leader]) | np.isposinf(led.bound[leader])
    source[followers[settled]] = leaders[leader[settled]]
    rest = followers[~settled]
    if len(rest):
        part = take(found, rest)
        settle(bench, problems.take(rest), part, effort)
        found.put(rest, part)
    return source
