"""The cells' plans, statuses and messages, as they are filled in from one search after another."""

import time
from collections.abc import Callable

import numpy as np

from jaxport.model.records import Plans, SolverSettings, Status
from jaxport.solver.diagnosis.verdicts import failure_reason, limit_reason
from jaxport.solver.policies.watch import Start
from jaxport.solver.problem.problems import Outcome, Problems

MOST_SAVING_SHARE = 0.05  # of the time


class Answers:
    def __init__(self, count: int, periods: int, assets: int) -> None:
        self.plans = Plans(
            weights=np.zeros((count, periods, assets)),
            status=np.zeros(count, np.int8),
            message=np.full(count, "", dtype=object),
            bound=np.zeros(count),
            gap=np.zeros(count),
            nodes=np.zeros(count, dtype=int),
            relaxed_turnover=np.zeros((count, periods), dtype=bool),
        )
        self.gaps = np.zeros((count, periods))
        self.timed_out = np.zeros(count, bool)

    def _arrays(self) -> list[np.ndarray]:
        return [*vars(self.plans).values(), self.gaps, self.timed_out]

    def take(self, rows: np.ndarray) -> "Answers":
        part = Answers(len(rows), *self.plans.weights.shape[1:])
        part.put(slice(None), self, rows)
        return part

    def put(
        self, rows: np.ndarray | slice, other: "Answers", theirs: np.ndarray | slice = slice(None)
    ) -> None:
        for values, new in zip(self._arrays(), other._arrays(), strict=True):
            values[rows] = new[theirs]

    def clear(self, rows: np.ndarray) -> None:
        plans = self.plans
        plans.status[rows], plans.message[rows], plans.bound[rows], plans.gap[rows] = Status.OPTIMAL, "", 0, 0
        self.timed_out[rows] = False

    def as_start(self) -> Start:
        return Start(
            self.plans.weights, np.where(self.plans.status[:, None] > Status.LIMIT, np.nan, self.gaps)
        )

    def record(
        self, rows: np.ndarray, span: slice, problems: Problems, found: Outcome, settings: SolverSettings
    ) -> None:
        """An infeasible cell is left without its message."""
        plans, solved, gap = self.plans, found.loss < np.inf, problems.gap(found.loss, found.bound)
        plans.weights[rows, span] = found.plan
        plans.bound[rows] -= np.where(solved, found.bound, 0)
        plans.nodes[rows] += found.nodes
        where = f"period {span.stop}" if span.stop - span.start == 1 else "the whole plan"
        widest = ~(gap <= settings.gap) & ~(gap <= plans.gap[rows])
        if widest.any():
            plans.status[rows[widest]] = Status.LIMIT
            reasons = limit_reason(settings, where, found.nodes[widest], found.timed_out[widest])
            plans.message[rows[widest]] = reasons
        plans.gap[rows] = np.maximum(plans.gap[rows], gap)
        self.gaps[rows, span] = gap[:, None]
        self.timed_out[rows] |= found.timed_out & np.where(solved, gap > settings.gap, found.bound < np.inf)
        if solved.all():
            return

        empty = ~solved & np.isposinf(found.bound)
        plans.status[rows[~solved]] = np.where(empty, Status.INFEASIBLE, Status.FAILED)[~solved]
        plans.message[rows[~solved]] = failure_reason(where, found.timed_out[~solved])

    def finished(self) -> Plans:
        plans = self.plans
        unsolved = plans.status > Status.LIMIT
        plans.weights[unsolved], plans.bound[unsolved], plans.gap[unsolved] = 0, np.nan, np.nan
        return plans


class Checkpoints:
    """Saving the best plans so far, often enough to lose little and seldom enough to cost little."""

    def __init__(self, save: Callable[[np.ndarray, Plans], None] | None, seconds: float = 0.0) -> None:
        self._save, self._seconds, self._next = save, seconds, time.monotonic() + seconds
        self._asked = 0.0
        self.cells = np.zeros(0, int)  # the call's row for each row of the present pass

    @property
    def is_due(self) -> bool:
        self._asked = time.monotonic()
        return self._save is not None and self._asked >= self._next

    def save(self, rows: np.ndarray, answers: Answers) -> None:
        planned = np.flatnonzero(answers.plans.status <= Status.LIMIT)
        if self._save and len(planned):
            part = answers.take(planned).plans
            part.message[part.status == Status.LIMIT] = "The sweep was stopped. Run it again to carry on."
            self._save(self.cells[rows[planned]], part)
        now = time.monotonic()
        self._next = now + max(self._seconds, (now - self._asked) / MOST_SAVING_SHARE)
