"""Search whole plans, and take the hard ones apart by period.

One tree over all periods is about as large as the product of the periods' own trees. With the trades between
periods priced, each can be searched alone, and their bounds add up. A better plan must then come near the
best portfolio of every period, which decides most assets before the whole plan is searched again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxport.model.records import SolverSettings
from jaxport.solver.device import Device
from jaxport.solver.focus import Focus
from jaxport.solver.incumbents import Outcome
from jaxport.solver.paths import best_paths
from jaxport.solver.problems import Problems
from jaxport.solver.search import Region, Search, iteration_type
from jaxport.solver.survey import Survey
from jaxport.solver.workset import WorkingSet

# The first search may visit this many nodes x periods x assets for each plan. Most need no more.
FIRST_TRY_ENTRIES = 100_000
FIRST_TRY_NODES = 10
# The nearer the trade prices are to the relaxation's optimum, the more assets they decide.
PRICING_ROUNDS, PRICING_ITERATIONS = 10, 30
PERIOD_NODES = 2000
# The shares of the time by which the first search, the periods' searches and their surveys stop branching.
FIRST_TRY_ENDS, PERIODS_END, SURVEYS_END = 0.25, 0.55, 0.8


@dataclass
class Horizon:
    settings: SolverSettings
    device: Device
    focus: Focus
    is_late: Callable[..., bool]  # whether a share of the time has passed; by default, all of it

    def solve(self, problems: Problems, family: np.ndarray, start: np.ndarray) -> Outcome:
        """Search from the feasible plans `start`, so that no answer is worse."""
        nodes = max(FIRST_TRY_ENTRIES // problems.upper.size, FIRST_TRY_NODES)
        brief = replace(self.settings, node_limit=min(nodes, self.settings.node_limit))
        search = Search(problems, brief, self.device, self.focus, partial(self.is_late, FIRST_TRY_ENDS))
        found = search.run(family, start, np.zeros((*start.shape[:2], 2)))
        rows = self._unfinished(problems, found)
        if len(rows):
            hard = Outcome._make([*(part[rows] for part in found[:-1]), found.timed_out])
            self._by_period(problems.take(rows), hard)
            for name in ("plan", "loss", "bound", "nodes"):
                getattr(found, name)[rows] = getattr(hard, name)
        return found._replace(timed_out=self.is_late())

    def _unfinished(self, problems: Problems, found: Outcome) -> np.ndarray:
        unproven = problems.gap(np.arange(len(problems)), found.loss, found.bound) > self.settings.gap
        return np.flatnonzero(unproven & (found.nodes < self.settings.node_limit) & (not self.is_late()))

    def _by_period(self, problems: Problems, found: Outcome) -> None:
        """Improve `found` in place."""
        count, periods, _ = found.plan.shape
        each = np.arange(count)
        alone = problems.separate(self._trade_prices(problems, found), np.abs(found.loss))
        # Together, the periods may use half of the gap, and in each pass a quarter of the nodes.
        nodes = min(PERIOD_NODES, max(self.settings.node_limit // (4 * periods), 1))
        settings = replace(self.settings, gap=self.settings.gap / 2, node_limit=nodes)

        def share(period: int, begins: float, ends: float) -> tuple:
            is_late = partial(self.is_late, begins + (ends - begins) * (period + 1) / periods)
            return alone[period], settings, self.device, self.focus, is_late

        best = []
        for period in range(periods):
            if self.is_late():
                return
            search = Search(*share(period, FIRST_TRY_ENDS, PERIODS_END))
            best.append(search.run(each, found.plan[:, [period]], found.prices[:, [period]]))
            found.nodes[:] += search.nodes
        bound = problems.constant + sum(part.bound for part in best)
        portfolios = np.concatenate([part.plan for part in best], axis=1)
        paths = best_paths(problems, each, [found.plan, portfolios])
        found.improve(each, paths, problems.loss(each, paths), bound)

        rows, states = self._unfinished(problems, found), []
        alone = [part.take(rows) for part in alone]
        for period, part in enumerate(best):
            if not len(rows) or self.is_late():
                return
            survey = Survey(*share(period, PERIODS_END, SURVEYS_END))
            states.append(survey.states((found.loss - bound)[rows], part.plan[rows], part.prices[rows]))
            found.nodes[rows] += survey.nodes
        region = Region(np.concatenate(states, axis=1), found.bound[rows], found.nodes[rows])
        search = Search(problems.take(rows), self.settings, self.device, self.focus, self.is_late, region)
        last = search.run(np.arange(len(rows)), found.plan[rows], found.prices[rows])
        found.improve(rows, last.plan, last.loss, last.bound)
        found.nodes[rows] = last.nodes

    def _trade_prices(self, problems: Problems, found: Outcome) -> np.ndarray:
        """Those of the root's relaxation, over all assets."""
        working = WorkingSet(problems, self.device, np.arange(found.plan.shape[2]), self.focus)
        roots = working.roots(np.arange(len(problems)), found.plan, found.prices)
        for _ in range(PRICING_ROUNDS):
            if not self.is_late(PERIODS_END):
                relaxed = working.relax(roots, PRICING_ITERATIONS, iteration_type(self.settings))
                roots = roots._replace(multipliers=relaxed.multipliers, stiffness=relaxed.stiffness)
        return working.spread_out(roots.multipliers.trade_price)
