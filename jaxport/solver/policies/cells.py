"""Solve a shard of cells: chain the periods forward, then look ahead for the cells that ask for it."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxport.model.accounting.drift import realise
from jaxport.model.records import Cells, Moments, Plans, Rules, SolverSettings, Status
from jaxport.solver.backend.device import Device
from jaxport.solver.backend.hardware import select_hardware
from jaxport.solver.diagnosis.infeasibility import RELAXING, explain
from jaxport.solver.diagnosis.verdicts import impossible, limit_reason
from jaxport.solver.policies.horizon import are_coupled, solve_plans
from jaxport.solver.policies.turnover import relax_turnover
from jaxport.solver.policies.watch import Watch
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.posing import Posing
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import DUST
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.effort import Effort, SearchContext
from jaxport.solver.search.tuning import Tuning
from jaxport.solver.shortcuts.brackets import Brackets
from jaxport.solver.shortcuts.dominance import solve_families
from jaxport.solver.shortcuts.linked_periods import Linker, linked

MOST_CELLS = 8192
MOST_WEIGHTS = 1 << 22
# Rough seconds that the interpreter takes for a period, and for each weight of its problems.
PERIOD_SECONDS, WEIGHT_SECONDS = 0.03, 4e-6


def cells_per_call(assets: int, periods: int) -> int:
    """The most cells to solve in one call, which bounds the solver's memory whatever the grid."""
    return max(min(MOST_WEIGHTS // (assets * periods), MOST_CELLS), 1)


def solve_cells(
    moments: Sequence[Moments],
    variants: Sequence[Rules],
    cells: Cells,
    settings: SolverSettings,
    realised: np.ndarray | None = None,
    watch: Watch | None = None,
    tuning: Tuning | None = None,
) -> Plans:
    """Solve every cell. `realised` (T, n) is needed only for drift."""
    periods, assets = variants[0].max_position.shape
    count = len(cells)
    plans = Plans(
        weights=np.zeros((count, periods, assets)),
        status=np.zeros(count, np.int8),
        message=np.full(count, "", dtype=object),
        bound=np.zeros(count),
        gap=np.zeros(count),
        nodes=np.zeros(count, dtype=int),
        relaxed_turnover=np.zeros((count, periods), dtype=bool),
    )
    for variant, rules in enumerate(variants):
        rows = np.flatnonzero(cells.variant == variant)
        plans.message[rows] = rules.contradiction or impossible(rules, cells.cardinality[rows])
    plans.status[plans.message != ""] = Status.INFEASIBLE
    # A variant that contradicts itself is never posed, so any other may stand in its place.
    sound = [rules for rules in variants if not rules.contradiction]
    if (plans.status == Status.OPTIMAL).any():
        posing = Posing(moments, [sound[0] if rules.contradiction else rules for rules in variants])
        Policies(posing, cells, settings, realised, plans, watch or Watch(), tuning or Tuning()).solve()
    if cells.horizon.any():
        plans.message[:] = [message.replace(RELAXING, "") for message in plans.message]
    unsolved = plans.status > Status.LIMIT
    plans.weights[unsolved], plans.bound[unsolved], plans.gap[unsolved] = 0, np.nan, np.nan
    return plans


@dataclass
class Policies:
    """They fill in `plans`."""

    posing: Posing
    cells: Cells
    settings: SolverSettings
    realised: np.ndarray | None
    plans: Plans
    watch: Watch
    tuning: Tuning

    def __post_init__(self) -> None:
        self.periods, self.initial = self.posing.periods, self.posing.variants[0].initial_weights
        # Whoever insists on a GPU gets no work done on the CPU.
        waits: Literal["best", "general"] | None = None
        if self.settings.compile == "full" or self.settings.device == "gpu":
            waits = "general" if self.tuning.general_kernels else "best"
        hardware, self.began = select_hardware(self.settings.device), time.monotonic()
        self.device = Device(hardware, waits, self._tell, self._seconds_left, used=self.watch.hardware)
        self.deadline = Deadline.after(self.settings.time_limit, self.device)
        # Counted in periods of cells. Each search gets its share of the time that is left.
        self.work = self.periods * (len(self.cells) + (self.periods > 1) * int(self.cells.horizon.sum()))
        self.work_left, self.work_in_hand = self.work, 0

    @property
    def _share_done(self) -> float:
        return 1 - (self.work_left + max(self.work_in_hand - self.device.finished, 0)) / self.work

    def _tell(self, stage: str) -> None:
        self.watch.tell(stage, self._share_done)

    def _seconds_left(self) -> float:
        done, now = self._share_done, time.monotonic()
        if done > 0:
            whole = (now - self.began - self.device.compile_seconds) / done
        else:
            whole = self.periods * PERIOD_SECONDS + self.work * self.posing.assets * WEIGHT_SECONDS
        call = min(whole, self.deadline.end() - self.began)
        return min(whole * (1 - done), self.deadline.end() - now) + self.watch.calls_to_come * call

    def solve(self) -> None:
        open_cells = self.plans.status == Status.OPTIMAL
        self.work -= self.periods * int(np.count_nonzero(~open_cells))
        self.work_left = self.work
        for rows, slots in self._batches(np.flatnonzero(open_cells)):
            most_held, scores = self.posing.most_held(self.cells.take(rows)), AssetScores(self.posing.assets)
            context = SearchContext(self.device, self.tuning, scores, len(rows), slots, most_held)
            self._chain_forward(rows, context)
            if self.periods > 1:
                self._look_ahead(rows[self.cells.horizon[rows]], context)
        self.watch.compile_seconds += self.device.compile_seconds

    def _batches(self, rows: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """Cells that search together, and how many covariances a call of theirs has room for.

        Those of one covariance go alone if they can fill a round, since they then meet it in one product.
        """
        numbers: dict[tuple, int] = {}
        covariance = np.array([numbers.setdefault(each.risks, len(numbers)) for each in self.posing.moments])
        covariance = covariance[self.cells.model[rows]]
        counts = Counter(covariance.tolist())
        enough = self.device.capacity(self.posing.assets, len(rows)).lanes // 4
        alone = [number for number, count in counts.items() if count >= max(enough, 8) or len(counts) == 1]
        batches = [(rows[covariance == number], 1) for number in alone]
        if len(alone) < len(counts):
            entries = self.posing.assets**2 * (self.periods if self.cells.horizon.any() else 1)
            batches.append(
                (rows[~np.isin(covariance, alone)], self.device.slots(entries, len(counts) - len(alone)))
            )
        return batches

    def _effort(self, work: int) -> Effort:
        self.work_in_hand, self.device.finished = work, 0
        deadline, self.work_left = (
            self.deadline.part(work / max(self.work_left, work)),
            max(self.work_left - work, 0),
        )
        precision = np.float32 if self.settings.precision == "mixed" else np.float64
        return Effort(self.settings.gap, self.settings.node_limit, deadline, precision)

    def _families(self, rows: np.ndarray) -> np.ndarray:
        """A number for each choice of a model, a variant and a risk aversion."""
        cells = self.cells.take(rows)
        aversions, aversion = np.unique(cells.risk_aversion, return_inverse=True)
        return (cells.model * len(self.posing.variants) + cells.variant) * len(aversions) + aversion

    def _chain_forward(self, rows: np.ndarray, context: SearchContext) -> None:
        """Cells that differ only in policy share one chain, so that even at a limit horizon is no worse."""
        sizes, size = np.unique(self.cells.cardinality[rows], return_inverse=True)
        _, first, chain = np.unique(
            self._families(rows) * len(sizes) + size, return_index=True, return_inverse=True
        )
        self.work_left -= self.periods * (len(rows) - len(first))
        self._chain(rows[np.sort(first)], context)
        if len(first) < len(rows):
            for values in vars(self.plans).values():
                values[rows] = values[rows[first[chain]]]

    def _chain(self, rows: np.ndarray, context: SearchContext) -> None:
        cells, family, prices = self.cells.take(rows), self._families(rows), None
        previous, period = np.tile(self.initial, (len(rows), 1)), 0
        context = linked(context, self.posing, cells)
        linker = Linker(context, self.posing, self.realised if self.settings.drift else None)
        while period < self.periods and len(rows):
            ahead = 0 if self.deadline.has_passed else linker.periods_from(period, cells)
            if ahead:
                span, effort = slice(period, period + ahead), self._effort(0)._replace(deadline=self.deadline)
                try:
                    problems, found = linker.solve(cells, span, previous, prices, effort)
                except (RuntimeError, ValueError) as error:
                    self.device.make_room(error)
                    continue
                if len(problems):
                    previous = self._record_linked(rows, period, previous, problems, found)
                    period += len(problems) // len(rows)
                    prices, family = found.prices[-len(rows) :], np.arange(len(rows))
                if period == span.stop:
                    continue
            found, family = self._solve_period(rows, period, previous, prices, family, context)
            linker.after_ordinary(found)
            previous, prices = self._carried(cells, found.plan[:, 0], previous, period), found.prices
            period, solved = period + 1, found.loss < np.inf
            if not solved.all():
                self.work_left -= (self.periods - period) * int(np.count_nonzero(~solved))
                rows, family, previous, prices = (part[solved] for part in (rows, family, previous, prices))
                cells = cells.take(solved)

    def _solve_period(
        self,
        rows: np.ndarray,
        period: int,
        previous: np.ndarray,
        prices: np.ndarray | None,
        family: np.ndarray,
        context: SearchContext,
    ) -> tuple[Outcome, np.ndarray]:
        """Also gives the families of the next period."""
        cells, span, form = self.cells.take(rows), slice(period, period + 1), self.posing.form
        problems = self.posing.pose(cells, span, previous)
        effort, found = self._effort(len(rows)), Outcome.blank(problems, previous[:, None], prices)
        if self.posing.pieces_move or form.counts.turnover:  # then little else may be feasible
            found.loss[:] = problems.loss(found.plan)
        family = solve_families(
            context, problems, found, effort, family, Brackets.among(cells, previous, self.tuning)
        )
        if form.counts.turnover and np.isposinf(found.bound).any():
            may = np.array([rules.relax_turnover for rules in self.posing.variants])[cells.variant]
            raised = relax_turnover(
                context, problems, found, effort, np.flatnonzero(may & np.isposinf(found.bound))
            )
            self.plans.relaxed_turnover[rows[raised], period] = True
            family[raised] = raised
        self._record(rows, span, problems, found, context, effort)
        return found, family

    def _record_linked(
        self, rows: np.ndarray, first: int, previous: np.ndarray, problems: Problems, found: Outcome
    ) -> np.ndarray:
        """Of proven periods from `first` on. Gives the weights that the next one starts from."""
        plans, cells, shape = self.plans, self.cells.take(rows), (-1, len(rows))
        plans.bound[rows] -= found.bound.reshape(shape).sum(axis=0)
        plans.nodes[rows] += found.nodes.reshape(shape).sum(axis=0)
        gap = problems.gap(found.loss, found.bound).reshape(shape).max(axis=0)
        plans.gap[rows] = np.maximum(plans.gap[rows], gap)
        self.work_left -= len(problems)
        for period, weights in enumerate(found.plan.reshape(*shape, self.posing.assets), first):
            if self.settings.drift:  # the device's drift may differ in its last bit
                weights = np.where(np.abs(weights - previous) <= DUST, previous, weights)
            plans.weights[rows, period], previous = weights, self._carried(cells, weights, previous, period)
        return previous

    def _carried(self, cells: Cells, weights: np.ndarray, previous: np.ndarray, period: int) -> np.ndarray:
        """The weights that the next period starts from."""
        if not self.settings.drift or self.realised is None:
            return weights
        drifted = np.empty_like(weights)
        for variant in np.unique(cells.variant):
            at, rules = cells.variant == variant, self.posing.variants[variant]
            drifted[at] = realise(weights[at], previous[at], self.realised[period], rules, period)[1]
        return drifted

    def _look_ahead(self, rows: np.ndarray, context: SearchContext) -> None:
        """Search all periods at once, from the forward plan, so that the answer is never worse."""
        if not len(rows):
            return
        plans, span = self.plans, slice(0, self.periods)
        problems = self.posing.pose(self.cells.take(rows), span, np.tile(self.initial, (len(rows), 1)))
        found = Outcome.blank(problems, plans.weights[rows])
        found.loss[:] = np.where(plans.status[rows] <= Status.LIMIT, problems.loss(found.plan), np.inf)
        by_cost, by_limits = are_coupled(problems)

        # Where nothing ties the periods together, the forward verdict holds for the whole plan.
        gap = problems.gap(found.loss, -plans.bound[rows])
        proven = np.isfinite(found.loss) & (gap <= self.settings.gap)
        settled = (
            ~by_limits & ~by_cost & np.isfinite(found.loss) & (proven | (plans.status[rows] == Status.LIMIT))
        )
        plans.gap[rows[settled]] = gap[settled]
        plans.status[rows[settled & proven]], plans.message[rows[settled & proven]] = Status.OPTIMAL, ""
        settled |= ~by_limits & (plans.status[rows] > Status.LIMIT)
        self.work_left -= self.periods * int(np.count_nonzero(settled))
        if settled.all():
            return
        rows, problems, found = rows[~settled], problems.take(~settled), take(found, ~settled)
        effort, context = self._effort(len(rows) * self.periods), replace(context, crowd=len(rows))
        solve_plans(context, problems, found, effort, self._families(rows))
        plans.status[rows], plans.message[rows], plans.bound[rows], plans.gap[rows] = Status.OPTIMAL, "", 0, 0
        self._record(rows, span, problems, found, context, effort)

    def _record(
        self,
        rows: np.ndarray,
        span: slice,
        problems: Problems,
        found: Outcome,
        context: SearchContext,
        effort: Effort,
    ) -> None:
        plans, solved, gap = self.plans, found.loss < np.inf, problems.gap(found.loss, found.bound)
        plans.weights[rows, span] = found.plan
        plans.bound[rows] -= np.where(solved, found.bound, 0)
        plans.nodes[rows] += found.nodes
        where = f"period {span.stop}" if span.stop - span.start == 1 else "the whole plan"
        widest = ~(gap <= self.settings.gap) & ~(gap <= plans.gap[rows])
        if widest.any():
            plans.status[rows[widest]] = Status.LIMIT
            reasons = limit_reason(self.settings, where, found.nodes[widest], found.timed_out[widest])
            plans.message[rows[widest]] = reasons
        plans.gap[rows] = np.maximum(plans.gap[rows], gap)
        if solved.all():
            return

        empty = ~solved & np.isposinf(found.bound)
        plans.status[rows[~solved]] = np.where(empty, Status.INFEASIBLE, Status.FAILED)[~solved]
        plans.message[rows[~solved]] = (
            f"In {where}, the search found neither a portfolio nor a proof that there is none. "
            "Raise node_limit, or loosen the mandate's tightest limits."
        )
        if empty.any():
            cells, previous = self.cells.take(rows[empty]), problems.posed.previous[empty, 0]
            plans.message[rows[empty]] = explain(self.posing, cells, span, previous, context, effort)
