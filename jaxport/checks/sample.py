"""Choosing the cells of a run to check, and giving each to the check for its kind."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxport.analysis.tables import Tables
from jaxport.checks.regret_bound import check_robust
from jaxport.checks.verify import COLUMNS, verify_sample
from jaxport.model.grid.subgrids import Subgrid
from jaxport.model.records import SolverSettings


def verify_run(
    subgrids: Sequence[Subgrid], tables: Tables, count: int, settings: SolverSettings
) -> pd.DataFrame:
    """A row for each of `count` cells, drawn from all but the failed ones. `tables` must have every cell."""
    cells, grid, seed = tables.cells, subgrids[0].grid, subgrids[0].grid.models.seed
    claims = np.flatnonzero(cells["status"] != "failed")
    sample = np.sort(np.random.default_rng(seed).choice(claims, min(count, len(claims)), replace=False))
    has_bound = grid.is_robust(sample) & (cells["status"].iloc[sample] != "infeasible").to_numpy()
    parts = []
    for at, (study, own, *_) in enumerate(subgrids):
        is_own = grid.estimate_of(sample) == at
        chosen = tables._replace(cells=cells.iloc[sample[is_own & ~has_bound]])
        asked = {"count": len(chosen.cells), "seed": seed}
        parts.append(verify_sample(study, own, chosen, **asked, gap=settings.gap, drift=settings.drift))
        robust = [check_robust(study, own, tables, cell, settings.gap) for cell in sample[is_own & has_bound]]
        parts.append(pd.DataFrame(robust, columns=list(COLUMNS)).astype(COLUMNS))
    return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_values(
        "cell", ignore_index=True
    )
