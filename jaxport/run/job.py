"""From cell ids to the solver's input, and from its plans to a shard."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxport.analysis.tables import build_tables
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.study import Study
from jaxport.model.records import Moments, Plans, SolverSettings, Status
from jaxport.progress import report
from jaxport.run.schedule import Task
from jaxport.store.shards import Origin, SolvedShard

if TYPE_CHECKING:
    from jaxport.solver.policies.watch import Watch


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to solve any cell of a sweep."""

    study: Study
    grid: Grid
    settings: SolverSettings
    inputs: dict[str, str]  # the fingerprints that mark its shards

    def device(self) -> str:
        from jaxport.solver.backend.hardware import select_hardware

        return select_hardware(self.settings.device).description

    def solve(self, task: Task, watch: "Watch | None" = None) -> Plans:
        from jaxport.solver.policies.cells import solve_cells

        report("preparing the models")
        cells = self.grid.cells(task.ids)
        models, positions = np.unique(cells.model, return_inverse=True)
        moments: list[Moments] = [self.study.moments(self.grid.models[model]) for model in models]
        settings = replace(self.settings, time_limit=task.seconds)
        variants, places = np.unique(cells.variant, return_inverse=True)
        cells = replace(cells, model=positions, variant=places)
        rules = self.grid.variants.take(variants)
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
        return self.shard(ids, plans, device="", worker="")

    def shard(self, ids: np.ndarray, plans: Plans, device: str, worker: str) -> SolvedShard:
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
