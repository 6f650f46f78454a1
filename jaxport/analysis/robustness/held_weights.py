"""The table of weights as sparse matrices, to value many plans at once."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def weight_matrices(
    weights: pd.DataFrame, ids: np.ndarray, assets: Sequence[object], periods: int = 1
) -> list["csr_array"]:
    """For each of the first `periods`, the cells `ids` by assets. A cell with no plan has zeros."""
    from scipy.sparse import csr_array

    held = weights[["cell", "period", "asset", "weight"]][weights["period"] <= periods]
    rows = pd.Index(ids).get_indexer(held["cell"])
    held, rows = held[rows >= 0], rows[rows >= 0]
    codes, names = pd.factorize(held["asset"])
    places = (
        (held["period"].to_numpy(np.int64) - 1) * len(ids) + rows,
        pd.Index(assets).get_indexer(names)[codes],
    )
    whole = csr_array((held["weight"].to_numpy(), places), shape=(periods * len(ids), len(assets)))
    return [whole[period * len(ids) : (period + 1) * len(ids)] for period in range(periods)]
