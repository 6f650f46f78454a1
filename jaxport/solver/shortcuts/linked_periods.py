"""Many periods of a few cells in one call, where posing each on the host would cost more than solving it.

The device starts each period from the plan that it has just proven. A period that it cannot prove quickly is
left to the ordinary search, and the next stretch begins after it.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxport.model.records import Cells
from jaxport.solver.problem.arrays import Links
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.posing import Posing
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.search.device_tables import DeviceTables
from jaxport.solver.search.effort import Effort, SearchContext
from jaxport.solver.search.tree_search import roots
from jaxport.solver.search.working_set import DENSE_WIDTH, WorkingSet, padded_width

# With more cells or fewer periods, the host's work for each period no longer matters.
MOST_CELLS, FEWEST_PERIODS = 32, 8
# A larger tree gains more from a tuned and narrowed working set than from staying on the device.
LINKED_NODES = 150
LINKED_ROUNDS, INTERPRETED_ROUNDS = 200, 20  # between looks at the clock
# In periods. A stretch is this much longer than the part of the last one that was proven.
FIRST_REACH, GROWTH = 8, 3


def linked(context: SearchContext, posing: Posing, cells: Cells) -> SearchContext:
    """The context, made ready for linked periods if these cells would gain by them."""
    width = padded_width(posing.assets)
    slots = context.device.slots(width**2, covariances=64)
    suits = len(cells) <= MOST_CELLS and posing.periods >= FEWEST_PERIODS and width <= DENSE_WIDTH
    # Only the host places pieces around the previous weights.
    if (
        not (suits and context.tuning.linked_periods)
        or posing.pieces_move
        or 4 * len(np.unique(cells.model)) > slots
    ):
        return context
    posing.own_dealing = True
    return replace(context, slots=slots, linked=True)


class Linker:
    def __init__(self, context: SearchContext, posing: Posing, realised: np.ndarray | None) -> None:
        """`realised` is given only for drift."""
        self.context, self.posing, self.realised, self.reach = context, posing, realised, FIRST_REACH

    def periods_from(self, period: int, cells: Cells) -> int:
        """How many to try in one stretch, if any."""
        if not self.context.linked or not self.reach:
            return 0
        posing, rows = (
            self.posing,
            self.context.room_for(self.posing.form, 1, padded_width(self.posing.assets)),
        )
        room = min(self.context.slots // len(np.unique(cells.model)), rows // len(cells))
        span = slice(period, min(period + min(self.reach, room), posing.periods))
        plain = (
            np.ones(span.stop - period, bool) if posing.frozen is None else ~posing.frozen[span].any(axis=1)
        )
        # The problems of a call share the coefficients of their limits.
        for values in (posing.members, posing.sums):
            plain &= True if values is None else (values[span] == values[period]).all(axis=(1, 2))
        return int(plain.cumprod().sum())

    def solve(
        self,
        cells: Cells,
        span: slice,
        previous: Float[np.ndarray, "cells assets"],
        prices: np.ndarray | None,
        effort: Effort,
    ) -> tuple[Problems, Outcome]:
        """The problems of the first periods that were proven for every cell, period by period."""
        count, periods = len(cells), span.stop - span.start
        later, each = np.divmod(np.arange(periods * count), count)
        cells, at = cells.take(each), span.start + later
        problems = self.posing.pose(cells, slice(span.start, span.start + 1), previous[each], later)
        found = Outcome.blank(problems, problems.posed.previous, None if prices is None else prices[each])
        context, assets = self.context, np.arange(self.posing.assets)
        working = WorkingSet(
            context,
            problems,
            assets,
            padded_width(len(assets)),
            effort.precision,
            nodes=len(problems),
            linked=True,
        )
        context.scores.fade()
        allowed = working.columns(problems.allowed, 1 << problems.form.shorts)
        links = Links.idle(working.columns(problems.posed.previous), allowed)
        links.lending[:, 0, 0] = self.posing.lending[cells.variant % len(self.posing.lending), at]
        if self.realised is not None:
            links.returns[:, 0] = working.columns(self.realised[at])
        tables = DeviceTables(
            working, problems, found, roots(problems, found, np.arange(count), effort.precision), links
        )

        nodes = min(effort.node_limit, LINKED_NODES)
        request = effort._replace(node_limit=nodes, first_plan_nodes=nodes).request(
            LINKED_ROUNDS if working.build.hardware else INTERPRETED_ROUNDS
        )
        request = request._replace(stride=count, drifting=self.realised is not None)
        while tables.count:
            context.scores.observe(assets, tables.run(request)[2])
            if effort.deadline.has_passed:
                request = request._replace(stride=0, node_limit=0, first_plan_nodes=0)
        # Infeasibility is left to the ordinary search: the ceilings here are those of other previous weights.
        np.minimum(tables.report(found, np.arange(len(problems))), found.loss, out=found.bound)
        tables.leave()

        proven = (found.loss < np.inf) & (problems.gap(found.loss, found.bound) <= effort.gap)
        done = int(proven.reshape(periods, count).all(axis=1).cumprod().sum())
        self.reach = GROWTH * (self.reach if done == periods else done)
        return problems.take(np.arange(done * count)), take(found, slice(done * count))

    def after_ordinary(self, found: Outcome) -> None:
        if found.nodes.max() < LINKED_NODES // 2:
            self.reach = max(self.reach, 2)
