"""Solve a shard of cells: chain the periods forward, then look ahead for the cells that ask for it."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxport.model.drift import realise
from jaxport.model.records import Cells, Moments, Plans, Rules, SolverSettings, Status
from jaxport.solver.device import Device, select_device
from jaxport.solver.focus import Focus
from jaxport.solver.horizon import Horizon
from jaxport.solver.incumbents import Outcome
from jaxport.solver.polishing import polish
from jaxport.solver.problems import Problems, pose
from jaxport.solver.search import Search
from jaxport.solver.verdicts import impossible, limit_reason

MOST_CELLS = 8192
MOST_WEIGHTS = 1 << 22


def cells_per_call(assets: int, periods: int) -> int:
    """The most cells to solve in one call, which bounds the solver's memory whatever the grid."""
    return max(min(MOST_WEIGHTS // (assets * periods), MOST_CELLS), 1)


def solve_cells(
    moments: Sequence[Moments],
    variants: Sequence[Rules],
    cells: Cells,
    settings: SolverSettings,
    realised: np.ndarray | None = None,
) -> Plans:
    """Solve every cell. `realised` (T, n) is needed only for drift."""
    (rules,) = variants
    periods, assets = rules.max_position.shape
    count = len(cells)
    plans = Plans(
        weights=np.zeros((count, periods, assets)),
        status=np.zeros(count, np.int8),
        message=impossible(rules, cells.cardinality),
        bound=np.zeros(count),
        gap=np.zeros(count),
        nodes=np.zeros(count, dtype=int),
        relaxed_turnover=np.zeros((count, periods), dtype=bool),
    )
    plans.status[plans.message != ""] = Status.INFEASIBLE
    sharing_risks = defaultdict(list)
    for index in np.unique(cells.model):
        sharing_risks[moments[index].risks].append(index)
    shard = Shard(moments, rules, cells, settings, realised, plans, Device(select_device(settings.device)))
    with shard.device.active():
        for group in sharing_risks.values():
            rows = np.flatnonzero(np.isin(cells.model, group) & (plans.status == Status.OPTIMAL))
            focus = Focus(assets)
            shard.chain_forward(rows, focus)
            shard.look_ahead(rows[cells.horizon[rows] & (plans.status[rows] <= Status.LIMIT)], focus)
    unsolved = plans.status > Status.LIMIT
    plans.weights[unsolved], plans.bound[unsolved], plans.gap[unsolved] = 0, np.nan, np.nan
    return plans


@dataclass
class Shard:
    """The policies, which fill in `plans`."""

    moments: Sequence[Moments]
    rules: Rules
    cells: Cells
    settings: SolverSettings
    realised: np.ndarray | None
    plans: Plans
    device: Device

    def __post_init__(self) -> None:
        self.periods = len(self.rules.min_cash)
        time_limit = np.inf if self.settings.time_limit is None else self.settings.time_limit
        self.end = time.monotonic() + time_limit
        # Counted in periods of cells. Each search gets its share of the time that is left.
        self.work_left = self.periods * (len(self.cells) + (self.periods > 1) * self.cells.horizon.sum())

    def _clock(self, problems: Problems) -> Callable[..., bool]:
        """Says whether these problems have had a part of their share of the time. All pay for compiling."""
        work = len(problems) * len(problems.risks)
        share, self.work_left = work / max(self.work_left, work), self.work_left - work
        began, compiling = time.monotonic(), self.device.compile_seconds

        def is_late(part: float = 1) -> bool:
            start = began + self.device.compile_seconds - compiling
            return time.monotonic() >= min(start + part * share * (self.end - start), self.end)

        return is_late

    def _families(self, rows: np.ndarray) -> np.ndarray:
        """A number for each pair of a model and a risk aversion."""
        aversions, aversion = np.unique(self.cells.risk_aversion[rows], return_inverse=True)
        return self.cells.model[rows] * len(aversions) + aversion

    def chain_forward(self, rows: np.ndarray, focus: Focus) -> None:
        """Cells that differ only in policy share one chain, so that even at a limit horizon is no worse."""
        sizes, size = np.unique(self.cells.cardinality[rows], return_inverse=True)
        keys = self._families(rows) * len(sizes) + size
        _, first, chain = np.unique(keys, return_index=True, return_inverse=True)
        self.work_left -= self.periods * (len(rows) - len(first))
        self._chain(rows[np.sort(first)], focus)
        if len(first) < len(rows):
            for values in vars(self.plans).values():
                values[rows] = values[rows[first[chain]]]

    def _chain(self, rows: np.ndarray, focus: Focus) -> None:
        family = self._families(rows)
        previous = np.tile(self.rules.initial_weights, (len(rows), 1))
        prices = np.zeros((len(rows), 1, 2))
        for period in range(self.periods):
            if not len(rows):
                return
            span = slice(period, period + 1)
            problems = pose(self.moments, self.rules, self.cells.take(rows), span, previous)
            search = Search(problems, self.settings, self.device, focus, self._clock(problems))
            found = search.run(family, previous[:, None], prices)
            self._record(rows, span, problems, found)
            weights = found.plan[:, 0]
            if self.settings.drift:
                assert self.realised is not None
                weights = realise(weights, previous, self.realised[period], self.rules, period)[1]
            solved = np.isfinite(found.loss)
            rows, family, previous, prices = (
                part[solved] for part in (rows, found.source, weights, found.prices)
            )

    def look_ahead(self, rows: np.ndarray, focus: Focus) -> None:
        """Search all periods at once, from the forward plan, so that the answer is never worse."""
        if not len(rows) or self.periods == 1:
            return
        plans, span = self.plans, slice(0, self.periods)
        previous = np.tile(self.rules.initial_weights, (len(rows), 1))
        problems = pose(self.moments, self.rules, self.cells.take(rows), span, previous)
        coupled = ~self._settle_uncoupled(rows, problems)
        if not coupled.any():
            return
        rows, problems = rows[coupled], problems.take(coupled)
        horizon = Horizon(self.settings, self.device, focus, self._clock(problems))
        found = horizon.solve(problems, self._families(rows), plans.weights[rows])
        found = polish(problems, found, plans.weights[rows], self.device, focus)
        plans.status[rows], plans.message[rows], plans.bound[rows], plans.gap[rows] = Status.OPTIMAL, "", 0, 0
        self._record(rows, span, problems, found)

    def _settle_uncoupled(self, rows: np.ndarray, problems: Problems) -> np.ndarray:
        """Where later trades are free, the forward bound holds for the whole plan. Says which cells end."""
        plans, each = self.plans, np.arange(len(rows))
        gap = problems.gap(each, problems.loss(each, plans.weights[rows]), -plans.bound[rows])
        proven = gap <= self.settings.gap
        uncoupled = problems.return_weight * problems.cost[1:].max() == 0
        settled = uncoupled & (proven | (plans.status[rows] == Status.LIMIT))
        plans.gap[rows[settled]] = gap[settled]
        plans.status[rows[settled & proven]], plans.message[rows[settled & proven]] = Status.OPTIMAL, ""
        self.work_left -= self.periods * np.count_nonzero(settled)
        return settled

    def _record(self, rows: np.ndarray, span: slice, problems: Problems, found: Outcome) -> None:
        plans, solved = self.plans, np.isfinite(found.loss)
        gap = np.zeros(len(rows))
        gap[solved] = problems.gap(np.flatnonzero(solved), found.loss[solved], found.bound[solved])
        plans.weights[rows, span] = found.plan
        plans.bound[rows[solved]] -= found.bound[solved]
        plans.nodes[rows] += found.nodes
        where = f"period {span.stop}" if span.stop - span.start == 1 else "the whole plan"

        widest = ~(gap <= self.settings.gap) & ~(gap <= plans.gap[rows])
        plans.status[rows[widest]] = Status.LIMIT
        plans.message[rows[widest]] = limit_reason(self.settings, where, found.nodes[widest], found.timed_out)
        plans.gap[rows] = np.maximum(plans.gap[rows], gap)

        empty = ~solved & np.isposinf(found.bound)
        plans.status[rows[empty]] = Status.INFEASIBLE
        plans.message[rows[empty]] = (
            f"In {where}, no choice of positions within their limits leaves cash between min_cash and "
            "max_cash. Widen the position or cash limits."
        )
        plans.status[rows[~solved & ~empty]] = Status.FAILED
        plans.message[rows[~solved & ~empty]] = (
            f"In {where}, the search found neither a portfolio nor a proof that there is none. "
            "Raise node_limit, or widen the position or cash limits."
        )
