"""Solving one shard: the same code in this process and in a Ray worker."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxport.analysis.tables import build_tables
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.study import Study
from jaxport.model.records import Moments, Plans, SolverSettings, Status
from jaxport.progress import report
from jaxport.run.schedule import Task
from jaxport.store.shards import Origin, SolvedShard


class Answer(NamedTuple):
    shard: SolvedShard | None  # None if every cell was paused
    unproven: np.ndarray  # the cells on which the task's time ran out
    seconds: float


Delivery = tuple[Task, Answer | str]  # the text says why there is no answer


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to solve any cell of a sweep."""

    study: Study
    grid: Grid
    settings: SolverSettings
    inputs: dict[str, str]  # the fingerprints that mark its shards

    def device(self) -> str:
        from jaxport.solver.backend.device import describe_device

        return describe_device(self.settings.device)

    def attempt(self, task: Task, *, packed: bool, worker: str) -> Answer | str:
        began = time.monotonic()
        try:
            plans = self.solve(task)
            ids, unproven = task.ids, self._out_of_time(task, plans, time.monotonic() - began)
            if task.pauses and unproven.any():
                ids, plans = ids[~unproven], Plans(**{k: v[~unproven] for k, v in vars(plans).items()})
            shard = self._shard(ids, plans, self.device(), worker) if len(ids) else None
            shard = shard.packed() if shard and packed else shard
        except Exception as error:  # any fault costs only the cells that cause it
            return reason(error)
        return Answer(shard, task.ids[unproven], time.monotonic() - began)

    def solve(self, task: Task) -> Plans:
        from jaxport.solver.policies.cells import solve_cells

        report("preparing the models")
        cells = self.grid.cells(task.ids)
        models, positions = np.unique(cells.model, return_inverse=True)
        moments: list[Moments] = [self.study.moments(self.grid.models[model]) for model in models]
        settings = replace(self.settings, time_limit=task.seconds)
        variants, places = np.unique(cells.variant, return_inverse=True)
        cells = replace(cells, model=positions, variant=places)
        rules = self.grid.variants.take(variants)

        def watch(stage: str, share: float) -> None:
            report(stage, share * len(cells))

        return solve_cells(moments, rules, cells, settings, self.study.realised, watch)

    def give_up(self, ids: np.ndarray, why: str) -> SolvedShard:
        """A shard in which these cells are `failed`."""
        count = len(ids)
        plans = Plans(
            weights=np.zeros((count, *self.study.rules.max_position.shape)),
            status=np.full(count, Status.FAILED),
            message=np.full(count, why, dtype=object),
            bound=np.full(count, np.nan),
            gap=np.full(count, np.nan),
            nodes=np.zeros(count, dtype=np.int64),
            relaxed_turnover=np.zeros((count, len(self.study.mean)), dtype=bool),
        )
        return self._shard(ids, plans, device="", worker="")

    def _out_of_time(self, task: Task, plans: Plans, seconds: float) -> np.ndarray:
        stopped = plans.status == Status.LIMIT
        if task.seconds is None:
            return np.zeros_like(stopped)
        if seconds < task.seconds:  # yet one period may have used up its own share
            stopped[stopped] = ["time_limit" in message for message in plans.message[stopped]]
        return stopped

    def _shard(self, ids: np.ndarray, plans: Plans, device: str, worker: str) -> SolvedShard:
        settings = self.settings
        tables = build_tables(self.study, self.grid, ids, plans, drift=settings.drift)
        models = [self.grid.models[model] for model in np.unique(self.grid.cells(ids).model)]
        origin = Origin(
            self.inputs,
            {model.name: model.fingerprint for model in models},
            settings.gap,
            settings.node_limit,
            settings.time_limit,
            device,
            worker,
            self.grid.variants.fingerprint,
        )
        return SolvedShard.of(tables, origin)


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
        return [] if task is None else [(task, self._job.attempt(task, packed=False, worker="driver"))]
