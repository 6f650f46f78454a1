"""Handing a sweep's cells to its workers, and keeping their answers."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxport.progress import count, report
from jaxport.run import keywords
from jaxport.run.attempts import Save, ThisProcess
from jaxport.run.best_so_far import BestSoFar
from jaxport.run.job import Job
from jaxport.run.schedule import Schedule, Task, interleave
from jaxport.store.shards import SolvedShard

if TYPE_CHECKING:
    from jaxport.run.workers import RayWorkers

# Before any pace is known, a shard has this many cells x periods x assets: about a second of easy cells.
FIRST_SHARD_ENTRIES = 500_000
HORIZON_COST = 8  # roughly, of a grid with the horizon policy against one without

ROBUST_COST = 20  # in ordinary cells, roughly


class Ran(NamedTuple):
    notices: Sequence[str]
    compile_seconds: float  # for which a worker waited, on average


def solve_all(
    job: Job,
    where: keywords.Placement,
    todo: np.ndarray,
    earlier: Sequence[SolvedShard],
    began: float,
    keep: Callable[[SolvedShard], None],
    on_start: Callable[[], None],
    *,
    stored: bool,
) -> Ran:
    """Solve the cells `todo`, from the best that `earlier` has of them. `stored` says that `keep` saves."""
    report("starting the workers" if where.uses_ray else "starting the solver")
    best = BestSoFar(job, earlier, todo)

    def save(shard: SolvedShard) -> None:
        keep(shard)
        best.add(shard)

    with _workers(job, where, save, most=len(todo)) as started:
        on_start()
        schedule = _schedule(job, todo, paced=stored or where.uses_ray)
        waited = _solve(
            job,
            schedule,
            started,
            began,
            save,
            todo,
            lambda task: replace(task, start=best.of(task.ids), saves=stored),
        )
        return Ran(started.notices, waited / started.size)


def _solve(
    job: Job,
    schedule: Schedule,
    workers: "RayWorkers | ThisProcess",
    began: float,
    keep: Callable[[SolvedShard], None],
    todo: np.ndarray,
    prepared: Callable[[Task], Task],
) -> float:
    """Gives the seconds that the workers waited for compilers."""
    handed: dict[Task, Task] = {}  # as the schedule knows each
    waited = 0.0
    # A cell that gets a second try counts once.
    waiting, saved = np.zeros(len(job.grid), dtype=bool), len(job.grid) - len(todo)
    waiting[todo] = True
    count(saved, len(waiting))

    def hand_out() -> None:
        while workers.has_idle and (task := schedule.take(time.monotonic() - began, workers.size)):
            handed[sent := prepared(task)] = task
            workers.submit(sent)

    while not schedule.finished(time.monotonic() - began, workers.size):
        hand_out()
        for sent, answer in workers.collect():
            task = handed.pop(sent)
            if isinstance(answer, str):
                shard = job.give_up(task.ids, answer) if schedule.failed(task) else None
            else:
                shard, waited = answer.shard, waited + answer.compile_seconds
                schedule.done(task, answer.seconds, answer.unproven, answer.gaps, answer.compile_seconds)
            if schedule.waiting:  # no worker waits for the disk. A second try does, since it starts from this
                hand_out()
            if shard:
                keep(shard)
                saved, waiting[shard.ids] = saved + int(np.count_nonzero(waiting[shard.ids])), False
                count(saved, len(waiting))
    return waited


def _schedule(job: Job, todo: np.ndarray, *, paced: bool) -> Schedule:
    from jaxport.solver.policies.cells import cells_per_call

    periods, assets = job.study.rules.max_position.shape
    grid = job.grid
    cost = (
        periods
        * assets
        * (HORIZON_COST if "horizon" in grid.policies else 1)
        * (ROBUST_COST if job.optima else 1)
    )
    return Schedule(
        [
            interleave(ids, grid.shape)
            for ids in np.split(todo, 1 + np.flatnonzero(np.diff(job.stretch_of(todo))))
        ],
        group=len(grid.cardinalities) * len(grid.policies),
        first=max(FIRST_SHARD_ENTRIES // cost, 1),
        most=cells_per_call(assets, periods),
        time_limit=job.settings.time_limit,
        paced=paced,
    )


@contextmanager
def _workers(
    job: Job, where: keywords.Placement, save: Save, *, most: int
) -> Iterator["RayWorkers | ThisProcess"]:
    if where.uses_ray:
        from jaxport.run.workers import ray_workers

        with ray_workers(job, where, save, most=most) as workers:
            yield workers
    else:
        yield ThisProcess(job, save)
