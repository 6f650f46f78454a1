"""From cell ids to the solver's input, and from its plans to a shard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxport.analysis.tables import build_tables
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.optima import Optima
from jaxport.model.grid.study import Study
from jaxport.model.grid.subgrids import Subgrid
from jaxport.model.market.covariance import arrays_of
from jaxport.model.market.models import ROBUST
from jaxport.model.records import Plans, SolverSettings, Status
from jaxport.progress import report
from jaxport.run.schedule import Task
from jaxport.store.shards import SolvedShard
from jaxport.store.stored_grid import Origin, StoredGrid, optima_fingerprint

if TYPE_CHECKING:
    from jaxport.solver.policies.watch import Watch

TASK_BYTES = 2**28  # of covariances


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to solve any cell of a sweep.

    The cells of one task are of one stretch, and either all or none of them are robust.
    """

    subgrids: Sequence[Subgrid]
    stored: StoredGrid
    settings: SolverSettings
    inputs: dict[str, str]  # the fingerprints that mark its shards
    optima: Mapping[int, Optima] = field(default_factory=dict, kw_only=True)  # of the robust cells to solve

    @property
    def study(self) -> Study:
        """Of the first estimate, as is `grid`. All have the same shape."""
        return self.subgrids[0].study

    @property
    def grid(self) -> Grid:
        return self.subgrids[0].grid

    def stretch_of(self, ids: np.ndarray) -> np.ndarray:
        """A number that rises with the id. Only cells with the same one may share a task."""
        models = self.grid.models
        at_once = len(models)
        if models.resamples:  # each is as large as the market, and a task holds all of its own
            size = max(
                sum(part.nbytes for risk in set(each.study.risks) for part in arrays_of(risk))
                for each in self.subgrids
            )
            at_once = max(TASK_BYTES // size, 1)
        estimate, model = np.divmod(ids // self.grid.per_model, len(models))
        return estimate * len(models) + model // at_once

    def device(self) -> str:
        from jaxport.solver.backend.hardware import select_hardware

        return select_hardware(self.settings.device).description

    def solve(self, task: Task, watch: "Watch | None" = None) -> Plans:
        from jaxport.solver.policies.cells import solve_cells
        from jaxport.solver.policies.robust.least_regret import solve_robust

        report("preparing the models")
        subgrid = self.subgrids[self._estimate(task.ids)]
        study, grid, cells = subgrid.study, subgrid.grid, self.grid.cells(task.ids)
        settings = replace(self.settings, time_limit=task.seconds)
        models, positions = np.unique(cells.model, return_inverse=True)
        variants, places = np.unique(cells.variant, return_inverse=True)
        cells, rules = replace(cells, model=positions, variant=places), grid.variants.take(variants)
        if models[0] != grid.models.robust:
            moments = [study.moments(grid.models[model]) for model in models]
            return solve_cells(moments, rules, cells, settings, study.realised, watch)
        moments = [study.moments(grid.models[model]) for model in grid.models.compared]
        optima = [self.optima[cell] for cell in task.ids.tolist()]
        return solve_robust(moments, study.moments(ROBUST), rules, cells, optima, settings, watch)

    def _estimate(self, ids: np.ndarray) -> int:
        (estimate,) = np.unique(self.grid.estimate_of(ids))
        return int(estimate)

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
        settings, estimate, models = self.settings, self._estimate(ids), self.grid.models
        subgrid = self.subgrids[estimate]
        tables = build_tables(subgrid.study, subgrid.grid, ids, plans, drift=settings.drift)
        used = np.unique(self.grid.cells(ids).model)
        name, fingerprint, variants = self.stored.marks[estimate]
        optima = [optima_fingerprint(self.optima[cell].objective) for cell in ids] if self.optima else None
        origin = Origin(
            self.inputs,
            {models[at].name: models.fingerprint(at) for at in used},
            settings.gap,
            settings.node_limit,
            settings.time_limit,
            device,
            worker,
            variants,
            fingerprint,
            name,
            optima,
        )
        return SolvedShard.of(tables, origin)
