"""The forward policy: each period is solved from the weights that the one before leaves."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxport.solver.diagnosis.infeasibility import explain
from jaxport.solver.policies.answers import Answers, Checkpoints
from jaxport.solver.policies.assignment import Assignment
from jaxport.solver.policies.time_shares import TimeShares
from jaxport.solver.policies.turnover import relax_turnover
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import DUST
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.shortcuts.brackets import Brackets
from jaxport.solver.shortcuts.dominance import lend_plans, solve_families
from jaxport.solver.shortcuts.linked_periods import Linker, linked


@dataclass
class ForwardChain:
    """It fills in `answers`."""

    assignment: Assignment
    answers: Answers
    shares: TimeShares
    context: SearchContext
    checkpoints: Checkpoints

    def __post_init__(self) -> None:
        self.posing, self.periods = self.assignment.posing, self.assignment.posing.periods
        self.seconds = np.zeros(self.periods)

    def solve(self, rows: np.ndarray) -> None:
        """Cells that differ only in policy share one chain, so that even at a limit horizon is no worse."""
        sizes, size = np.unique(self.assignment.cells.cardinality[rows], return_inverse=True)
        _, first, chain = np.unique(
            self.assignment.families(rows) * len(sizes) + size, return_index=True, return_inverse=True
        )
        self.shares.skip(len(rows) - len(first), slice(None))
        self._chain(
            rows[np.sort(first)], 0, np.tile(self.posing.variants[0].initial_weights, (len(first), 1))
        )
        if len(first) < len(rows):
            self.answers.put(rows, self.answers, rows[first[chain]])

    def _chain(self, rows: np.ndarray, period: int, previous: np.ndarray) -> None:
        assignment, deadline = self.assignment, self.shares.deadline
        cells, family, prices = assignment.cells.take(rows), assignment.families(rows), None
        context = self.context if assignment.start else linked(self.context, self.posing, cells)
        linker = Linker(context, self.posing, assignment.realised)
        while period < self.periods and len(rows):
            ahead = 0 if deadline.has_passed else linker.periods_from(period, cells)
            if ahead:
                span = slice(period, period + ahead)
                try:
                    problems, found = linker.solve(cells, span, previous, prices, assignment.effort(deadline))
                except (RuntimeError, ValueError) as error:
                    context.device.make_room(error)
                    continue
                if len(problems):
                    previous = self._record_linked(rows, period, previous, problems, found)
                    period += len(problems) // len(rows)
                    prices, family = found.prices[-len(rows) :], np.arange(len(rows))
                if period == span.stop:
                    continue
            began = time.monotonic()
            found, family = self._solve_period(rows, period, previous, prices, family, context)
            self.seconds[period] += time.monotonic() - began
            linker.after_ordinary(found)
            previous, prices = assignment.carried(cells, found.plan[:, 0], previous, period), found.prices
            period, solved = period + 1, found.loss < np.inf
            if not solved.all():
                self.shares.skip(int(np.count_nonzero(~solved)), slice(period, None))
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
        cells, span, form = self.assignment.cells.take(rows), slice(period, period + 1), self.posing.form
        problems = self.posing.pose(cells, span, previous)
        effort = self.assignment.effort(self.shares.claim(len(rows), span))
        effort = effort._replace(checkpoint=partial(self._checkpoint, rows, period, problems))
        found = Outcome.blank(problems, previous[:, None], prices)
        if self.posing.pieces_move or form.counts.turnover:  # then little else may be feasible
            found.loss[:] = problems.loss(found.plan)
        self.assignment.resume(rows, span, problems, found)
        family = solve_families(
            context, problems, found, effort, family, Brackets.among(cells, previous, context.tuning)
        )
        lend_plans(problems, found)
        if form.counts.turnover and np.isposinf(found.bound).any():
            may = np.array([rules.relax_turnover for rules in self.posing.variants])[cells.variant]
            raised = relax_turnover(
                context, problems, found, effort, np.flatnonzero(may & np.isposinf(found.bound))
            )
            self.answers.plans.relaxed_turnover[rows[raised], period] = True
            family[raised] = raised
        self.answers.record(rows, span, problems, found, self.assignment.settings)
        if (empty := np.isposinf(found.bound)).any():
            reasons = explain(self.posing, cells.take(empty), span, previous[empty], context, effort)
            self.answers.plans.message[rows[empty]] = reasons
        return found, family

    def _record_linked(
        self, rows: np.ndarray, first: int, previous: np.ndarray, problems: Problems, found: Outcome
    ) -> np.ndarray:
        """Of proven periods from `first` on. Gives the weights that the next one starts from."""
        plans, cells, shape = self.answers.plans, self.assignment.cells.take(rows), (-1, len(rows))
        plans.bound[rows] -= found.bound.reshape(shape).sum(axis=0)
        plans.nodes[rows] += found.nodes.reshape(shape).sum(axis=0)
        gap = problems.gap(found.loss, found.bound).reshape(shape)
        span = slice(first, first + len(gap))
        plans.gap[rows], self.answers.gaps[rows, span] = np.maximum(plans.gap[rows], gap.max(axis=0)), gap.T
        self.shares.skip(len(rows), span)
        for period, weights in enumerate(found.plan.reshape(*shape, self.posing.assets), first):
            if self.assignment.realised is not None:  # the device's drift may differ in its last bit
                weights = np.where(np.abs(weights - previous) <= DUST, previous, weights)
            plans.weights[rows, period], previous = (
                weights,
                self.assignment.carried(cells, weights, previous, period),
            )
        return previous

    def _checkpoint(
        self, rows: np.ndarray, period: int, problems: Problems, some: np.ndarray, so_far: Outcome
    ) -> None:
        """Save these rows as they stand, with a first portfolio in each later period."""
        keep = np.isfinite(so_far.loss) & ~(self.assignment.cells.horizon[rows[some]] & (self.periods > 1))
        if not (self.checkpoints.is_due and keep.any()):
            return
        rows, problems, so_far = rows[some[keep]], problems.take(some[keep]), take(so_far, keep)
        assignment, answers, every = self.assignment.take(rows), self.answers.take(rows), np.arange(len(rows))
        answers.record(every, slice(period, period + 1), problems, so_far, assignment.settings)
        finished = self.context.device.finished
        shares = TimeShares(
            Deadline.after(0, self.context.device), assignment.cells, self.posing, self.shares.claims
        )
        previous = assignment.carried(
            assignment.cells, so_far.plan[:, 0], problems.posed.previous[:, 0], period
        )
        ForwardChain(assignment, answers, shares, self.context, Checkpoints(None))._chain(
            every, period + 1, previous
        )
        self.context.device.finished = finished
        self.checkpoints.save(rows, answers)
