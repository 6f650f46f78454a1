"""Why a problem is infeasible: a small set of its limits that no portfolio keeps together.

Limits are lifted one after another. Each stays lifted if the problem is still proven infeasible without it.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from jaxport.model.records import Cells, Rules
from jaxport.solver.diagnosis.dropped_limits import Limit, limits_of
from jaxport.solver.problem.posing import Posing
from jaxport.solver.problem.problems import Outcome
from jaxport.solver.search.branch_and_bound import search
from jaxport.solver.search.effort import Effort, SearchContext

# A limit whose part is not clear within this many nodes, or searches, or in time, is named with the rest.
CLASH_NODES, MOST_SEARCHES = 200, 400
MOST_NAMED = 8
RELAXING = ", or set relax_turnover"  # a remedy that the horizon policy does not have
# With so wide a gap, a search ends at its first plan.
ANY_PLAN = 1e9
CARDINALITY = Limit(lambda rules, period: "cardinality", lambda rules, periods: rules)


def explain(
    posing: Posing, cells: Cells, span: slice, previous: np.ndarray, context: SearchContext, effort: Effort
) -> np.ndarray:
    """A message for each of these cells, whose problems over `span` are infeasible."""
    if not context.tuning.diagnosis:
        return np.full(len(cells), f"In period {span.start + 1}, no portfolio keeps the limits.", object)
    counts = posing.form.counts
    # Cells that differ only in what no limit depends on have the same cause.
    keys = [cells.variant, cells.cardinality, cells.model * bool(counts.shortfall or counts.risk)]
    if counts.turnover or counts.shortfall or posing.pieces_move or posing.frozen is not None:
        keys.extend(previous.T)
    _, first, same = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    effort = effort._replace(
        gap=ANY_PLAN, node_limit=CLASH_NODES, probing=False, checkpoint=None, first_plan_nodes=CLASH_NODES
    )
    inquiry = Inquiry(posing, cells.take(first), span, previous[first], context, effort)
    return inquiry.messages()[same.ravel()]


@dataclass
class Inquiry:
    posing: Posing
    cells: Cells
    span: slice
    previous: np.ndarray
    context: SearchContext
    effort: Effort
    searches: int = 0

    def messages(self) -> np.ndarray:
        given = list(self.posing.variants)
        families = max(map(limits_of, given), key=len)
        everywhere = np.ones(self.posing.periods, bool)
        # A limit that would have risen is no part of the cause.
        variants = [
            replace(rules, max_turnover=np.full(len(everywhere), np.inf)) if rules.relax_turnover else rules
            for rules in given
        ]
        found, rows = np.empty(len(self.cells), object), np.arange(len(self.cells))
        for period in range(self.span.start, self.span.stop):
            earlier, ends_here = variants, np.ones(len(rows), bool)
            if period < self.span.stop - 1:
                earlier = _lifted(
                    variants,
                    [limit for family in families for limit in family],
                    np.arange(len(everywhere)) > period,
                )
                ends_here = self._infeasible(rows, earlier, counted=True)
            for some, limits in self._shrink(rows[ends_here], earlier, [*families, [CARDINALITY]]):
                for row in some:
                    found[row] = _message(
                        given[self.cells.variant[row]], self.cells.cardinality[row], period, limits
                    )
            rows = rows[~ends_here]
        return found

    def _shrink(
        self, rows: np.ndarray, variants: list[Rules], families: list[list[Limit]]
    ) -> list[tuple[np.ndarray, list[Limit]]]:
        """Rows with the limits that clash in them. A family that is needed is then tried in halves."""
        everywhere = np.ones(self.posing.periods, bool)
        done: list[tuple[np.ndarray, list[Limit]]] = []
        waiting: list[tuple[np.ndarray, list[Rules], list[Limit], list[list[Limit]]]] = [
            (rows, variants, [], families)
        ]
        while waiting:
            rows, variants, kept, untried = waiting.pop()
            if not len(rows):
                continue
            if not untried or self.searches >= MOST_SEARCHES or self.effort.deadline.is_over:
                done.append((rows, kept + [limit for family in untried for limit in family]))
                continue
            family, *rest = untried
            without = _lifted(variants, family, everywhere)
            still = self._infeasible(rows, without, counted=CARDINALITY not in family)
            waiting.append((rows[still], without, kept, rest))
            half = len(family) // 2
            needed = (kept, [family[:half], family[half:], *rest]) if half else (kept + family, rest)
            waiting.append((rows[~still], variants, *needed))
        return done

    def _infeasible(self, rows: np.ndarray, variants: list[Rules], *, counted: bool) -> np.ndarray:
        if not len(rows):
            return np.zeros(0, bool)
        self.searches += 1
        cells = self.cells.take(rows)
        cells = cells if counted else replace(cells, cardinality=np.full(len(rows), self.posing.assets))
        problems = self.posing.with_variants(variants).pose(cells, self.span, self.previous[rows])
        found = Outcome.blank(problems, np.zeros(problems.allowed.shape))
        search(self.context, problems, found, self.effort)
        return np.isposinf(found.bound)


def _lifted(variants: list[Rules], limits: list[Limit], periods: np.ndarray) -> list[Rules]:
    return [reduce(lambda rules, limit: limit.lift(rules, periods), limits, rules) for rules in variants]


def _message(rules: Rules, cardinality: int, period: int, limits: list[Limit]) -> str:
    names = [
        f"cardinality {cardinality}" if limit is CARDINALITY else limit.words(rules, period)
        for limit in limits
    ]
    if len(names) > MOST_NAMED:
        names[MOST_NAMED - 1 :] = [f"{len(names) - MOST_NAMED + 1} more limits"]
    remedy = f"{RELAXING}." if any(name.startswith("max_turnover") for name in names) else "."
    if len(names) < 2:
        return (
            f"In period {period + 1}, no portfolio keeps {''.join(names) or 'the limits'}. Loosen it{remedy}"
        )
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    return f"In period {period + 1}, no portfolio keeps all of {listed}. Loosen one of them{remedy}"
