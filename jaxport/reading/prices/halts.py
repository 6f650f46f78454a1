"""Halts that a file writes as a repeated close, which would make an asset look riskless."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxport.reading.frames import some

SAME_CLOSE = 1e-6  # an adjusted close that stands still may yet differ by this share, through rounding


def mark_traded(volumes: pa.ChunkedArray) -> np.ndarray:
    """Whether each cell is a volume above 0, in whatever notation."""
    if pa.types.is_string(volumes.type):
        return np.array(pc.fill_null(pc.match_substring_regex(volumes, "[1-9]"), False))
    return np.array(pc.fill_null(pc.greater(volumes, 0), False))


def without_halts(prices: pd.DataFrame, idle: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """A close is no price if it repeats the one before, and its day is marked `idle`."""
    values = prices.to_numpy(copy=True)
    counts = {}
    for i in np.flatnonzero(idle.any(axis=0)):
        rows = np.flatnonzero(~np.isnan(values[:, i]))
        closes = values[rows, i]
        halted = rows[1:][idle[rows[1:], i] & np.isclose(closes[1:], closes[:-1], SAME_CLOSE, 0)]
        if len(halted):
            values[halted, i], counts[prices.columns[i]] = np.nan, len(halted)
    if not counts:
        return prices, []
    most = sorted(counts, key=counts.__getitem__, reverse=True)
    notice = (
        "A repeated close with no volume is taken as a halt, with no price. Rows halted: "
        f"{some(f'{name} {counts[name]:,}' for name in most)}."
    )
    return pd.DataFrame(values, prices.index, prices.columns, copy=False), [notice]
