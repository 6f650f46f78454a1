"""One try at a task: the same code in this process and in a Ray worker."""

import time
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
    seconds: float


Delivery = tuple[Task, Answer | str]  # the text says why there is no answer


def attempt(job: Job, task: Task, *, packed: bool, worker: str) -> Answer | str:
    began = time.monotonic()
    watch = Watch(lambda stage, share: report(stage, share * len(task.ids)))
    try:
        plans = job.solve(task, watch)
        ids, unproven = task.ids, _out_of_time(task, plans, time.monotonic() - began)
        if task.pauses and unproven.any():
            ids, plans = ids[~unproven], Plans(**{k: v[~unproven] for k, v in vars(plans).items()})
        shard = job.shard(ids, plans, job.device(), worker) if len(ids) else None
        shard = shard.packed() if shard and packed else shard
    except Exception as error:  # any fault costs only the cells that cause it
        return reason(error)
    return Answer(shard, task.ids[unproven], time.monotonic() - began)


def _out_of_time(task: Task, plans: Plans, seconds: float) -> np.ndarray:
    stopped = plans.status == Status.LIMIT
    if task.seconds is None:
        return np.zeros_like(stopped)
    if seconds < task.seconds:  # yet one period may have used up its own share
        stopped[stopped] = ["time_limit" in message for message in plans.message[stopped]]
    return stopped


def reason(error: BaseException) -> str:
    """An exception in one line that fits a cell's message."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}".removesuffix(": ")


class ThisProcess:
    """The one worker of a sweep without Ray. It has the interface of `RayWorkers`."""

    size = 1
    notices: tuple[str, ...] = ()

    def __init__(self, job: Job) -> None:
        self._job = job
        self._task: Task | None = None
        job.device()  # a missing GPU is an error now, not a failure of every cell

    @property
    def has_idle(self) -> bool:
        return self._task is None

    def submit(self, task: Task) -> None:
        self._task = task

    def collect(self) -> list[Delivery]:
        task, self._task = self._task, None
        return [] if task is None else [(task, attempt(self._job, task, packed=False, worker="driver"))]
