"""The plans that earlier searches found of unfinished cells, for the next search to start from."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxport.model.records import Status
from jaxport.run.job import Job
from jaxport.solver.policies.watch import Start
from jaxport.store.merge import assemble, best_rows
from jaxport.store.shards import SolvedShard


class BestSoFar:
    def __init__(self, job: Job, earlier: Sequence[SolvedShard], todo: np.ndarray) -> None:
        self._job = job
        self._shards = [shard for shard in earlier if np.isin(shard.ids, todo).any()]

    def add(self, shard: SolvedShard) -> None:
        # A robust cell's gap is of its regret.
        if (shard.status == Status.LIMIT).any() and not self._job.optima:
            self._shards.append(shard)

    def of(self, ids: np.ndarray) -> Start | None:
        parts = [
            (shard, rows[wanted])
            for shard, rows in best_rows(
                [each for each in self._shards if np.isin(each.ids, ids).any()], np.inf
            )
            if (wanted := np.isin(shard.ids[rows], ids) & (shard.status[rows] <= Status.LIMIT)).any()
        ]
        if not parts:
            return None
        study, tables = self._job.study, assemble(parts, self._job.stored)
        start = Start(np.zeros((len(ids), *study.mean.shape)), np.full((len(ids), len(study.mean)), np.nan))
        start.gaps[np.searchsorted(ids, tables.cells["cell"])] = tables.cells[["gap"]]
        held = tables.weights
        assets = pd.Index(study.assets).get_indexer(held["asset"])
        start.weights[np.searchsorted(ids, held["cell"]), held["period"] - 1, assets] = held["weight"]
        return start
