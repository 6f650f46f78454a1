"""The stages of a sweep: the ordinary cells, the robust ones that rest on them, and then the result."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxport.analysis.info import RunInfo
from jaxport.analysis.robustness.regrets import optima_of, regrets_of
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.progress import report
from jaxport.result import Result, build_result
from jaxport.run.driver import ROBUST_COST, solve_all
from jaxport.run.job import Job
from jaxport.run.keywords import Placement
from jaxport.store.folder import RunFolder, workers_of
from jaxport.store.merge import assemble, best_rows, unsettled, without_outdated
from jaxport.store.shards import SolvedShard

MOST_ROBUST_SHARE = 0.6  # of time_limit. A robust plan is only as good as those that it is measured against


@dataclass
class Stages:
    job: Job
    where: Placement
    folder: RunFolder | None
    info: RunInfo
    benchmarks: pd.DataFrame | None
    began: float

    def __post_init__(self) -> None:
        self._shards = list(self.folder.shards) if self.folder else []
        models = {each.study: each.grid.models for each in self.job.subgrids}
        built = {study: FirstPeriod.of(study, own) for study, own in models.items()}
        self._first_periods = [built[each.study] for each in self.job.subgrids]

    def solve(self) -> None:
        """Solve the cells that the run folder does not settle."""
        grid, (ordinary, robust) = self.job.grid, self._todo()
        self.info = replace(self.info, cells_reused=len(grid) - len(ordinary) - len(robust))
        with ExitStack() as stack:
            if len(ordinary) and grid.models.robust is not None and self.where.uses_ray:
                from jaxport.run.cluster import connected

                # One Ray serves both stages.
                stack.enter_context(connected(self.where.address, local_cpus=self.where.workers))
            if len(ordinary):
                share = 0.0 if grid.models.robust is None else ROBUST_COST / (ROBUST_COST + len(grid.models))
                reserved = min(share, MOST_ROBUST_SHARE) * (self.job.settings.time_limit or 0.0)
                self._solve(self.job, ordinary, self.began - reserved)  # as if that time had gone
                robust = robust if grid.models.robust is None else self._todo()[1]
                self.info = replace(self.info, cells_reused=len(grid) - len(ordinary) - len(robust))
            if len(robust):
                tables = assemble(self._parts(), self.job.stored)
                optima = optima_of(tables, self.job.study.assets, grid, robust)
                self._solve(replace(self.job, optima=optima), robust, self.began)

    def finish(self, *, regret: bool, verify: int) -> Result:
        report("gathering the tables")
        job, parts = self.job, self._parts()
        tables, checks, regrets = assemble(parts, job.stored), None, None
        if regret:
            report("working out the regrets")
            regrets = regrets_of(job.subgrids, tables)
        if verify:
            from jaxport.checks.sample import verify_run

            report("checking")
            checks = verify_run(job.subgrids, tables, verify, job.settings)
        solvers = workers_of([shard for shard, _ in parts])
        devices, seconds = [each["device"] for each in solvers], time.monotonic() - self.began
        info = replace(self.info, complete=True, devices=devices, seconds=seconds)
        if self.folder:
            self.folder.describe(info, solvers, self.benchmarks, self._first_periods, checks, regrets)
        return build_result(tables, checks, self.benchmarks, info, self._first_periods, regrets)

    def _current(self) -> list[SolvedShard]:
        return without_outdated(self._shards, self.job.stored, self.job.settings.gap)

    def _parts(self) -> list[tuple[SolvedShard, np.ndarray]]:
        return best_rows(self._current(), self.job.settings.gap)

    def _todo(self) -> tuple[np.ndarray, np.ndarray]:
        """The ordinary cells, and the robust ones."""
        todo = unsettled(self._current(), len(self.job.grid), self.job.settings)
        is_robust = self.job.grid.is_robust(todo)
        return todo[~is_robust], todo[is_robust]

    def _solve(self, job: Job, todo: np.ndarray, began: float) -> None:
        folder, shards = self.folder, self._shards

        def keep(shard: SolvedShard) -> None:
            shards.append(folder.save(shard) if folder else shard)

        def describe() -> None:
            if folder:
                folder.describe(self.info, workers_of(shards), self.benchmarks, self._first_periods)

        earlier = [] if job.optima else list(shards)
        ran = solve_all(job, self.where, todo, earlier, began, keep, describe, stored=bool(folder))
        notices = list(dict.fromkeys([*self.info.notices, *ran.notices]))
        waited = self.info.compile_seconds + ran.compile_seconds
        self.info = replace(self.info, notices=notices, compile_seconds=waited)
