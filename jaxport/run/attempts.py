"""One try at a task: the same code in this process and in a Ray worker."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxport.model.records import Plans, Status
from jaxport.progress import report
from jaxport.run.job import Job
from jaxport.run.schedule import Task
from jaxport.solver.policies.watch import Watch
from jaxport.store.shards import SolvedShard


class Answer(NamedTuple):
    shard: SolvedShard | None  # None if every cell was paused
    unproven: np.ndarray  # the cells on which the task's time ran out
    gaps: np.ndarray  # of those
    seconds: float
    compile_seconds: float  # of those


Delivery = tuple[Task, Answer | str]  # the text says why there is no answer
Save = Callable[[SolvedShard], None]


def attempt(job: Job, task: Task, save: Save, *, packed: bool, worker: str) -> Answer | str:
    """`save` is given the best plans so far of cells that are not finished."""
    began = time.monotonic()

    def shard_of(job: Job, rows: np.ndarray, plans: Plans) -> SolvedShard:
        shard = job.shard(task.ids[rows], plans, max(watch.hardware, default="") or job.device(), worker)
        return shard.packed() if packed else shard

    def checkpoint(rows: np.ndarray, plans: Plans) -> None:
        # As if from a search of no nodes, so that any later sweep carries on with them.
        order, unfinished = np.argsort(rows), replace(job, settings=replace(job.settings, node_limit=0))
        save(shard_of(unfinished, rows[order], _rows_of(plans, order)))

    def tell(stage: str, share: float) -> None:
        report(stage, share * len(task.ids))

    watch = Watch(tell, task.calls_to_come, task.start, checkpoint if task.saves else None)
    try:
        plans = job.solve(task, watch)
        unproven = _out_of_time(task, plans, time.monotonic() - began)
        rows = np.flatnonzero(~unproven | (not task.pauses))
        if task.pauses and len(paused := np.flatnonzero(unproven & (plans.status == Status.LIMIT))):
            checkpoint(paused, _rows_of(plans, paused))
        kept = plans if len(rows) == len(task.ids) else _rows_of(plans, rows)
        shard = shard_of(job, rows, kept) if len(rows) else None
    except Exception as error:  # any fault costs only the cells that cause it
        return reason(error)
    gaps = np.nan_to_num(plans.gap[unproven], nan=np.inf)
    return Answer(shard, task.ids[unproven], gaps, time.monotonic() - began, watch.compile_seconds)


def _rows_of(plans: Plans, rows: np.ndarray) -> Plans:
    return Plans(**{name: values[rows] for name, values in vars(plans).items()})


def _out_of_time(task: Task, plans: Plans, seconds: float) -> np.ndarray:
    stopped = np.isin(plans.status, [Status.LIMIT, Status.FAILED])
    if task.seconds is None:
        return np.zeros_like(stopped)
    is_late = (plans.status == Status.LIMIT) & (seconds >= task.seconds)
    stopped[stopped] = ["time_limit" in message for message in plans.message[stopped]]
    return stopped | is_late


def reason(error: BaseException) -> str:
    """An exception in one line that fits a cell's message."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}".removesuffix(": ")


class ThisProcess:
    """The one worker of a sweep without Ray. It has the interface of `RayWorkers`."""

    size = 1
    notices: tuple[str, ...] = ()

    def __init__(self, job: Job, save: Save) -> None:
        self._job, self._save = job, save
        self._task: Task | None = None
        job.device()  # a missing GPU is an error now, not a failure of every cell

    @property
    def has_idle(self) -> bool:
        return self._task is None

    def submit(self, task: Task) -> None:
        self._task = task

    def collect(self) -> list[Delivery]:
        task, self._task = self._task, None
        return (
            []
            if task is None
            else [(task, attempt(self._job, task, self._save, packed=False, worker="driver"))]
        )
