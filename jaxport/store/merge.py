"""From shards, which may overlap and may hold cells of other grids, to one answer for each cell."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.analysis.tables import Tables
from jaxport.model.market.reestimation import ESTIMATE_SETTINGS
from jaxport.model.records import SolverSettings, Status
from jaxport.store.shards import NESTED, SolvedShard
from jaxport.store.stored_grid import StoredGrid, optima_fingerprint

# Past this many rows, periods and weights hold 32-bit integers and categorical assets, at half the memory.
COMPACT_ROWS = 2_000_000

# The columns of a run that was stopped before it had solved anything.
_FIGURES = ("objective", "bound", "gap", "terminal_wealth", "summed_return")
_BY_PERIOD = ("net_return", "variance", "cost", "turnover", "cash", "wealth")
_NO_ROWS = (
    {"cell": int, "model": str, "cardinality": int, "risk_aversion": float, "policy": str, "status": str}
    | {"message": str, **dict.fromkeys(_FIGURES, float)},
    {"cell": int, "period": int, "holdings": int, **dict.fromkeys(_BY_PERIOD, float)},
    {"cell": int, "period": int, "asset": str, "weight": float},
)


def unsettled(shards: Sequence[SolvedShard], count: int, settings: SolverSettings) -> np.ndarray:
    """The ids, of `count` cells, that have no answer or could get a better one with these settings."""
    wanted = np.ones(count, dtype=bool)
    for shard in shards:
        settled = _usable(shard, settings.gap) & (shard.status != Status.FAILED)
        if not shard.origin.tried_as_hard_as(settings):
            settled &= shard.status != Status.LIMIT
        wanted[shard.ids[settled]] = False
    return np.flatnonzero(wanted)


def best_rows(shards: Sequence[SolvedShard], gap: float) -> list[tuple[SolvedShard, np.ndarray]]:
    """The rows to keep from each shard: a cell's best status, then its least gap, then its latest answer."""
    if not shards:
        return []
    ids, status, gaps = (
        np.concatenate([getattr(s, name) for s in shards]) for name in ("ids", "status", "gap")
    )
    order = np.flatnonzero(np.concatenate([_usable(shard, gap) for shard in shards]))[::-1]
    order = order[np.lexsort((gaps[order], status[order], ids[order]))]
    keep = np.zeros(len(ids), dtype=bool)
    keep[order[np.diff(ids[order], prepend=-1) != 0]] = True
    masks = np.split(keep, np.cumsum([len(shard.ids) for shard in shards])[:-1])
    return [(shard, np.flatnonzero(mask)) for shard, mask in zip(shards, masks, strict=True) if mask.any()]


def without_outdated(shards: Sequence[SolvedShard], grid: StoredGrid, gap: float) -> list[SolvedShard]:
    """A robust cell counts no longer once another model has a better plan than it was measured against."""
    if grid.robust is None:
        return list(shards)
    objectives = np.full(np.prod(grid.shape), np.nan)
    for shard, rows in best_rows(shards, gap):
        objectives[shard.ids[rows]] = shard.objective[rows]
    by_model = objectives.reshape(*grid.shape[:2], -1)
    others = np.delete(by_model, grid.robust, axis=1)

    def current(shard: SolvedShard) -> SolvedShard:
        if shard.origin.optima is None:
            return shard
        estimates, _, settings = np.unravel_index(np.maximum(shard.ids, 0), by_model.shape)
        now = np.array([optima_fingerprint(each) for each in others[estimates, :, settings]])
        return replace(shard, ids=np.where(now == shard.origin.optima, shard.ids, -1))

    return list(map(current, shards))


def assemble(parts: Sequence[tuple[SolvedShard, np.ndarray]], grid: StoredGrid) -> Tables:
    """The three tables in order of cell.

    Each shard is read and copied straight to its place, so memory peaks at the size of the result.
    """
    varied = [*grid.estimate_axes, *grid.vary]
    if not parts:
        kinds = (_NO_ROWS[0] | dict.fromkeys(varied, float), *_NO_ROWS[1:])
        return Tables(*(pd.DataFrame(columns=list(types)).astype(types) for types in kinds))
    only, rows = parts[0]
    if len(parts) == 1 and isinstance(only.source, Tables) and len(rows) == len(only.ids):
        return only.source

    ids = np.sort(np.concatenate([shard.ids[rows] for shard, rows in parts]))
    places = [np.searchsorted(ids, shard.ids[rows]) for shard, rows in parts]
    counts = {name: np.zeros(len(ids), dtype=np.int64) for name in NESTED}
    for (shard, rows), place in zip(parts, places, strict=True):
        for name in NESTED:
            counts[name][place] = shard.rows[name][rows]
    starts = {name: np.cumsum(counts[name]) - counts[name] for name in NESTED}
    cells = _Frame(len(ids), compact=False)
    totals = {name: int(counts[name].sum()) for name in NESTED}
    nested = {name: _Frame(total, compact=total > COMPACT_ROWS) for name, total in totals.items()}

    for (_, rows), place, table in zip(
        parts, places, _read_ahead([shard for shard, _ in parts]), strict=True
    ):
        table = table if len(rows) == len(table) else table.take(rows)
        # A shard may be from a grid that varied other settings of the estimate.
        estimate = [name for name in table.column_names if name in ESTIMATE_SETTINGS]
        cells.put(place, table.drop_columns([*NESTED, *grid.vary, *estimate]))
        for name, frame in nested.items():
            count = counts[name][place]
            shift = np.repeat(starts[name][place] - (np.cumsum(count) - count), count)
            records = table[name].combine_chunks().flatten()
            frame.put(shift + np.arange(len(shift)), pa.Table.from_struct_array(records))

    pa.default_memory_pool().release_unused()  # the memory peaks next, and Arrow has done its work
    # A stored value may differ from this grid's in its last digit.
    names = list(cells.columns)
    names[names.index("status") : names.index("status")] = varied
    columns = cells.columns | grid.settings_of(ids)
    cells.columns = {name: columns[name] for name in names}
    periods, weights = (frame.finish(ids, counts[name]) for name, frame in nested.items())
    return Tables(cells.finish(ids, 1), periods, weights)


def _read_ahead(shards: list[SolvedShard]) -> Iterator[pa.Table]:
    """Each shard's table. The next is read on another core meanwhile."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(shards[0].table)
        for shard in shards[1:]:
            present, coming = coming, reader.submit(shard.table)
            yield present.result()
        yield coming.result()


def _usable(shard: SolvedShard, gap: float) -> np.ndarray:
    """Cells of the grid, but for those called optimal on a looser gap than is now asked for."""
    too_loose = (shard.status == Status.OPTIMAL) & (shard.gap > gap) & (shard.origin.gap > gap)
    return (shard.ids >= 0) & ~too_loose


class _Frame:
    """A table of known length that is filled in any order. Text is held as codes until it is finished."""

    def __init__(self, length: int, *, compact: bool) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self._codes: dict[str, dict[str, int]] = {}
        self._length, self._compact = length, compact

    def put(self, rows: np.ndarray, table: pa.Table) -> None:
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_large_string(column.type) or pa.types.is_dictionary(column.type):
                encoded = column.combine_chunks().dictionary_encode()
                codes = self._codes.setdefault(name, {})
                known = [codes.setdefault(text, len(codes)) for text in encoded.dictionary.to_pylist()]
                values = np.array(known, dtype=np.int32)[encoded.indices.to_numpy()]
            else:
                values = column.to_numpy()
            if name not in self.columns:
                # The filling shows only where a shard is older than the column.
                kind = values.dtype.kind
                dtype = np.int32 if kind == "i" and self._compact and name != "asset" else values.dtype
                self.columns[name] = np.full(self._length, np.nan if kind == "f" else -1, dtype=dtype)
            self.columns[name][rows] = values

    def finish(self, ids: np.ndarray, repeats: np.ndarray | int) -> pd.DataFrame:
        columns: dict[str, Any] = self.columns
        for name, codes in self._codes.items():
            labels = pd.Index(list(codes), dtype=str)
            if self._compact:
                # Recoded here, since pandas would widen every code to 64 bits on the way. -1 stays missing.
                ranks = np.append(labels.argsort().argsort(), -1).astype(np.min_scalar_type(-len(labels) - 1))
                columns[name] = pd.Categorical.from_codes(ranks[columns[name]], labels.sort_values())
            else:
                columns[name] = labels.array.take(columns[name], allow_fill=True)
        cell = np.repeat(ids.astype(np.int32 if self._compact else np.int64), repeats)
        return pd.DataFrame({"cell": cell, **columns}, copy=False)
