"""Solve a shard of cells: chain the periods forward, then look ahead for the cells that ask for it."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from jaxport.model.records import Cells, Moments, Plans, Rules, SolverSettings, Status
from jaxport.progress import with_gap
from jaxport.solver.backend.blas_threads import one_blas_thread
from jaxport.solver.backend.device import Device
from jaxport.solver.backend.hardware import select_hardware
from jaxport.solver.diagnosis.infeasibility import RELAXING
from jaxport.solver.diagnosis.verdicts import impossible
from jaxport.solver.policies.answers import Answers, Checkpoints
from jaxport.solver.policies.assignment import Assignment
from jaxport.solver.policies.forward import ForwardChain
from jaxport.solver.policies.look_ahead import look_ahead
from jaxport.solver.policies.time_shares import TimeShares
from jaxport.solver.policies.watch import Watch
from jaxport.solver.problem.posing import Posing
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.search.factorisation import SMALL
from jaxport.solver.search.tuning import Tuning

MOST_CELLS = 8192
MOST_WEIGHTS = 1 << 22
# A cell's search starts again on a further pass, so it should get this many times the time that it had.
SECOND_TRY = 2
SHORTEST_PASS, LEAST_SHARE_LEFT = 0.05, 0.02  # in seconds, and of the time limit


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
    answers = Answers(len(cells), periods, assets)
    plans = answers.plans
    for variant, rules in enumerate(variants):
        rows = np.flatnonzero(cells.variant == variant)
        plans.message[rows] = rules.contradiction or impossible(rules, cells.cardinality[rows])
    plans.status[plans.message != ""] = Status.INFEASIBLE
    # A variant that contradicts itself is never posed, so any other may stand in its place.
    sound = [rules for rules in variants if not rules.contradiction]
    if len(rows := np.flatnonzero(plans.status == Status.OPTIMAL)):
        watch, tuning = watch or Watch(), tuning or Tuning()
        posed = [sound[0] if rules.contradiction else rules for rules in variants]
        posing = Posing(moments, posed, cells.cardinality[rows].min() if tuning.implied_counts else np.inf)
        assignment = Assignment(posing, cells, settings, realised if settings.drift else None, watch.start)
        passes = Passes(assignment, watch, tuning)
        # The host of a GPU has cores to spare for its factorisations.
        with nullcontext() if passes.device.hardware.gpu else one_blas_thread(with_scipy=assets > SMALL):
            passes.solve(rows, answers)
    if cells.horizon.any():
        plans.message[:] = [message.replace(RELAXING, "") for message in plans.message]
    return answers.finished()


class Passes:
    """One pass over all cells, and more over those with the widest gaps for as long as there is time."""

    def __init__(self, assignment: Assignment, watch: Watch, tuning: Tuning) -> None:
        self.assignment, self.watch, self.tuning, settings = assignment, watch, tuning, assignment.settings
        # Whoever insists on a GPU gets no work done on the CPU.
        waits = settings.compile == "full" or settings.device == "gpu"
        hardware = select_hardware(settings.device)
        self.device = Device(hardware, waits, self._tell, self._seconds_left, used=watch.hardware)
        self.deadline = Deadline.after(settings.time_limit, self.device)
        self.checkpoints = Checkpoints(watch.save, tuning.checkpoint_seconds)
        self.shares: TimeShares

    def _tell(self, stage: str) -> None:
        gap = self.device.worst_gap if stage == "solving" else 0
        self.watch.tell(with_gap(stage, gap), self.shares.done)

    def _seconds_left(self) -> float:
        return self.shares.seconds_left(self.watch.calls_to_come)

    def solve(self, rows: np.ndarray, answers: Answers) -> None:
        assignment, plans, settings = self.assignment, answers.plans, self.assignment.settings
        whole = len(rows) == len(assignment.cells)
        found = answers if whole else answers.take(rows)
        seconds = self._pass(assignment.take(rows), rows, found, np.ones(assignment.posing.periods))
        if not whole:
            answers.put(rows, found)
        least = max(SHORTEST_PASS, LEAST_SHARE_LEFT * (settings.time_limit or 0))
        while answers.timed_out.any() and (left := self.deadline.seconds_left) > least:
            rows = np.flatnonzero(answers.timed_out)
            count = max(int(len(rows) * left / (SECOND_TRY * max(seconds.max(), least))), 1)
            widest = np.argsort(np.where(plans.status[rows] == Status.FAILED, -np.inf, -plans.gap[rows]))
            rows = np.sort(rows[widest[:count]])
            # A period that was proven keeps the time to be proven again, and the others share the rest.
            hard = (answers.gaps[rows] > settings.gap).any(axis=0) | (
                plans.status[rows] == Status.FAILED
            ).any()
            claims = np.where(hard, 1, np.clip(SECOND_TRY * seconds * hard.sum() / left, 1e-3, 1))
            again = Answers(len(rows), *plans.weights.shape[1:])
            self._pass(replace(assignment, start=answers.as_start()).take(rows), rows, again, claims)
            new = again.plans
            better = np.where(
                plans.status[rows] == Status.FAILED,
                True,
                (new.status <= Status.LIMIT) & (new.gap <= plans.gap[rows]),
            )
            new.nodes[:] += plans.nodes[rows]
            answers.put(rows[better], again, better)
            answers.timed_out[rows[~better]] = again.timed_out[~better]
        self.watch.compile_seconds += self.device.compile_seconds

    def _pass(
        self, assignment: Assignment, cells: np.ndarray, answers: Answers, claims: np.ndarray
    ) -> np.ndarray:
        """`cells` has the call's row for each of its own. Gives the seconds that each period took."""
        posing, seconds, self.checkpoints.cells = assignment.posing, np.zeros(len(claims)), cells
        self.shares = TimeShares(self.deadline, assignment.cells, posing, claims)
        for rows, slots in self._batches(assignment):
            most_held, scores = posing.most_held(assignment.cells.take(rows)), AssetScores(posing.assets)
            context = SearchContext(
                self.device, self.tuning, scores, len(rows), slots, most_held, is_wide=posing.assets > SMALL
            )
            chain = ForwardChain(assignment, answers, self.shares, context, self.checkpoints)
            chain.solve(rows)
            seconds += chain.seconds
            if posing.periods > 1 and len(rows := rows[assignment.cells.horizon[rows]]):
                look_ahead(assignment.take(rows), rows, answers, self.shares, context, self.checkpoints)
        return seconds

    def _batches(self, assignment: Assignment) -> list[tuple[np.ndarray, int]]:
        """Cells that search together, and how many covariances a call of theirs has room for.

        Those of one covariance go alone if they can fill a round, since they then meet it in one product.
        """
        numbers: dict[tuple, int] = {}
        rows = np.arange(len(assignment.cells))
        covariance = np.array(
            [numbers.setdefault(each.risks, len(numbers)) for each in assignment.posing.moments]
        )
        covariance = covariance[assignment.cells.model[rows]]
        counts = Counter(covariance.tolist())
        enough = self.device.capacity(assignment.posing.assets, len(rows)).lanes // 4
        alone = [number for number, count in counts.items() if count >= max(enough, 8) or len(counts) == 1]
        batches = [(rows[covariance == number], 1) for number in alone]
        if len(alone) < len(counts):
            entries = assignment.posing.assets**2 * (
                assignment.posing.periods if assignment.cells.horizon.any() else 1
            )
            batches.append(
                (rows[~np.isin(covariance, alone)], self.device.slots(entries, len(counts) - len(alone)))
            )
        return batches
