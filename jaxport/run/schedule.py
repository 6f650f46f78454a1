"""Which cells to solve next, how many at once, and for how long.

Shards are cut as workers ask for them, from the pace measured so far. Nothing here reads a clock or
knows who does the work.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxport.solver.policies.watch import Start

# A solver call has a tail of about 0.1 s, so shards of this length waste 2% and lose little in a crash.
SHARD_SECONDS = 5.0
# Later in a long run a shard may take 1% of the time so far, up to this, to keep the files few.
LONGEST_SHARD_SECONDS = 60.0
# Shards shrink toward the end of a run, so that workers finish together, but not below this.
SHORTEST_SHARD_SECONDS = 0.5
# On a large universe even a call for a few cells is slow, and shards must then be long enough to repay it.
OVERHEADS_PER_SHARD = 5
MOST_GROWTH = 4  # from one shard to the next, as the pace of a small one may be luck

# A shard that takes this many times its aim is paused: its settled cells are saved, and the others are
# dealt out again in smaller shards. Their search restarts, so pause only if they have far more time.
OVERRUN = 12
SHARE_TO_PAUSE = 5

ATTEMPTS = 2  # of a shard before it is halved, and of a single cell before it is given up
# When this many single cells have failed and nothing has worked, the fault is not in particular cells.
HOPELESS = 16

# Cells that ran out of time restart their search, so a second try must have this many times the first's.
SECOND_TRY = 2
SHORTEST_SECOND_TRY = 0.5  # seconds
# A worker's first call can spend its cells' time on compiling. After this much, they get another turn.
COMPILING = 1.0


@dataclass(frozen=True, eq=False)
class Task:
    """One call of the solver."""

    ids: np.ndarray  # cell ids, ascending
    seconds: float | None = None  # of branching
    pauses: bool = False  # whether cells still open after `seconds` come back unsolved
    failures: int = 0
    calls_to_come: float = 0.0  # for its worker, if the rest were cut like this one
    start: "Start | None" = None
    saves: bool = False  # whether its best plans so far are stored while it runs


def interleave(ids: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Order cells so that any stretch of one model samples its whole range of variants and risk aversion.

    Difficulty rises steeply with risk aversion. In this order shards are alike, so one predicts the next.
    """
    _, *mixed, cardinalities, policies = shape
    model, place = np.divmod(ids // (cardinalities * policies), math.prod(mixed))
    golden_ratio = (math.sqrt(5) - 1) / 2
    return ids[np.argsort(model + place * golden_ratio % 1, kind="stable")]


class Schedule:
    """The cells still to solve. Times are seconds since the sweep began."""

    def __init__(
        self,
        stretches: Sequence[np.ndarray],
        *,
        group: int,
        first: int,
        most: int,
        time_limit: float | None,
        paced: bool,
    ) -> None:
        """`group` cells in a row solve best together. Shards start at `first` cells and never pass `most`.

        No shard mixes stretches. Without `paced`, nobody waits for a shard, and each is as large as can be.
        """
        self._uncut = deque((ids, most) for ids in stretches)  # each with the most to put in a shard
        self._again: deque[Task] = deque()
        self._short_of_time: list[tuple[np.ndarray, np.ndarray, float]] = []  # cells, gaps and seconds each
        self._group, self._time_limit, self._paced = group, time_limit, paced
        self._ceiling = first if paced else most
        self._pace = math.inf  # cells a second on one worker
        self._quickest = math.inf  # the seconds of the shortest call
        self._overhead = 0.0  # the same, once some call has been of too few cells to account for it
        self._running: dict[Task, float] = {}  # when the time given to each ends
        self._anything_worked = False
        self._cells_given_up = self._refunds = self._workers = 0

    @property
    def waiting(self) -> int:
        return sum(len(ids) for ids, _ in self._uncut) + sum(len(task.ids) for task in self._again)

    def finished(self, now: float, workers: int) -> bool:
        self._spend_spare_time(now, workers)
        return not (self._running or self.waiting)

    def take(self, now: float, workers: int) -> Task | None:
        """The next task for one of `workers`, or None if there is none for now."""
        self._spend_spare_time(now, workers)
        waiting, self._workers = self.waiting, workers
        if not waiting:
            return None
        aim = min(max(SHARD_SECONDS, now / 100, OVERHEADS_PER_SHARD * self._overhead), LONGEST_SHARD_SECONDS)
        if self._again:
            task = self._again.popleft()
        else:
            ids, most = self._uncut.popleft()
            size = min(self._size(aim, workers, waiting), most)
            if self._group < size < len(ids):
                size -= size % self._group
            task = Task(np.sort(ids[:size]))
            if size < len(ids):
                self._uncut.appendleft((ids[size:], most))

        share = math.inf
        if self._time_limit is not None:
            # Each waiting cell has an equal claim on the time not yet promised, so what one saves passes on.
            left = max(self._time_limit - now, 0.0)
            promised = sum(max(end - now, 0.0) for end in self._running.values())
            share = min(max(left * workers - promised, 0.0) * len(task.ids) / waiting, left)
        pauses = self._paced and len(task.ids) > 1 and share > SHARE_TO_PAUSE * OVERRUN * aim
        seconds = OVERRUN * aim if pauses else share
        task = replace(
            task,
            seconds=None if seconds == math.inf else seconds,
            pauses=pauses,
            calls_to_come=(waiting / len(task.ids) - 1) / workers,
        )
        self._running[task] = now + seconds
        return task

    def done(
        self, task: Task, seconds: float, unproven: np.ndarray, gaps: np.ndarray, compiling: float
    ) -> None:
        """`task` took `seconds`, `compiling` of them waiting. Its time ran out on the cells `unproven`."""
        given = task.seconds or 0.0
        in_time = self._running.pop(task) - given + seconds < (self._time_limit or 0.0)
        self._anything_worked = True
        working = max(seconds - compiling, 1e-3)
        self._quickest = min(self._quickest, working)
        if self._overhead or len(task.ids) <= self._group:
            self._overhead = self._quickest
        if self._paced and not task.failures:
            self._pace = max(len(task.ids) - task.pauses * len(unproven), 1) / working
            self._ceiling = MOST_GROWTH * len(task.ids)
        if len(unproven) and task.pauses:
            self._uncut.appendleft((unproven, max(len(unproven) // 2, 1)))
        elif len(unproven) and in_time and compiling > COMPILING and self._refunds < self._workers:
            self._refunds += 1
            self._again.append(Task(unproven))
        elif len(unproven):
            self._short_of_time.append((unproven, gaps, max(working, given - compiling) / len(unproven)))

    def failed(self, task: Task) -> bool:
        """Try `task` again, whole or in halves. True if its cells are given up instead."""
        del self._running[task]
        ids, failures = task.ids, task.failures + 1
        hopeless = self._cells_given_up >= HOPELESS and not self._anything_worked
        if hopeless or (len(ids) == 1 and failures >= ATTEMPTS):
            self._cells_given_up += len(ids)
            return True
        if failures < ATTEMPTS:
            self._again.appendleft(Task(ids, failures=failures))
        else:
            if not self._anything_worked:  # so that the cells that decide on hopelessness are a fair sample
                ids = np.random.default_rng(0).permutation(ids)
            # A last cell starts afresh: it is not to be blamed for one lost worker.
            halves = np.array_split(ids, 2)
            self._again.extendleft(
                Task(np.sort(half), failures=failures * (len(half) > 1)) for half in halves
            )
        return False

    def _size(self, aim: float, workers: int, waiting: int) -> int:
        size = min(self._pace * aim, self._ceiling)
        if workers > 1 and self._pace == math.inf:  # every worker is guessing, so guess low
            size = min(size, max(waiting / (MOST_GROWTH**2 * workers), min(self._group, waiting / workers)))
        elif workers > 1:
            # Shards that run to their shares of a time limit end together anyway.
            least = aim / 2 if self._short_of_time else SHORTEST_SHARD_SECONDS
            shortest = self._pace * max(least, self._overhead)
            size = min(size, max(waiting / (2 * workers), shortest))
        elif waiting < 1.5 * size:  # no call for a small remainder
            size = waiting
        return max(int(size), 1)

    def _spend_spare_time(self, now: float, workers: int) -> None:
        """Once every cell has had its turn, give the time still left to those with the widest gaps."""
        if self._time_limit is None or not self._short_of_time or self.waiting:
            return
        left = self._time_limit - now
        if left < SHORTEST_SECOND_TRY:
            return
        spare, passed_over = left * (workers - len(self._running)), []
        for ids, gaps, had in sorted(self._short_of_time, key=lambda each: -each[1].max()):
            needs, widest = SECOND_TRY * max(had, 1e-6), np.argsort(-gaps, kind="stable")
            # A cell keeps its plan and its bound, so even a shorter try can gain.
            count = min(max(int(min(spare, left) / needs), spare >= left), len(ids))
            spare = max(spare - min(count * needs, left), 0.0)
            if count:
                self._again.append(Task(np.sort(ids[widest[:count]])))
            if count < len(ids):
                passed_over.append((ids[widest[count:]], gaps[widest[count:]], had))
        self._short_of_time = passed_over
