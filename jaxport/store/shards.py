"""The answers for some cells, and their form as one Parquet file.

A file has a row for each cell, with its periods and weights nested in it, so one atomic write keeps all
three tables. It names its cells by their settings and not by number, so that any grid can use it.
"""

import json
import math
import zlib
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.analysis.tables import STATUS_NAMES, Tables
from jaxport.errors import InputError
from jaxport.model.grid.grid import Grid, draw_number, drawn_model
from jaxport.model.mandate.variants import as_axis, varied_columns
from jaxport.model.records import SolverSettings

NESTED = ("periods", "weights")
ASSET = "weights.list.element.asset"  # by far the most text; it is stored and read as codes
# Ranges with different steps reach the same value with different rounding.
SAME_VALUE = 1e-14


@dataclass(frozen=True)
class Origin:
    """What a shard's cells were solved from, how hard they were tried, and by whom."""

    inputs: dict[str, str]  # fingerprints of the market and the mandate
    models: dict[str, str]  # the fingerprint that each model name stood for
    gap: float
    node_limit: int
    time_limit: float | None  # of the whole sweep
    device: str  # empty if the cells were given up
    worker: str
    variants: str = ""  # the fingerprint of what was varied, from what; empty if nothing was

    def tried_as_hard_as(self, settings: SolverSettings) -> bool:
        had, has = (np.inf if limit is None else limit for limit in (self.time_limit, settings.time_limit))
        return had >= has and self.node_limit >= settings.node_limit and self.gap >= settings.gap


@dataclass(frozen=True, eq=False)
class StoredGrid:
    """A grid as a run folder remembers it."""

    model: dict[str, str]  # name -> fingerprint. Format 1 lists the draws here too
    risk_aversion: list[float]
    cardinality: list[int]
    policy: list[str]
    vary: dict[str, list[str]] = field(default_factory=dict)  # values as text, since JSON has no infinity
    variants: str = ""  # as in `Origin`
    draws: int = 0
    seed: int = 0

    @classmethod
    def of(cls, grid: Grid) -> "StoredGrid":
        models = {model.name: model.fingerprint for model in grid.models.listed}
        vary = {name: list(map(repr, values.tolist())) for name, values in grid.variants.axes.items()}
        axes = grid.risk_aversions.tolist(), grid.cardinalities.tolist(), list(grid.policies)
        return cls(models, *axes, vary, grid.variants.fingerprint, grid.models.draws, grid.models.seed)

    @property
    def shape(self) -> tuple[int, ...]:
        axes: tuple[list, ...] = (*self.vary.values(), self.risk_aversion, self.cardinality, self.policy)
        return len(self.model) + self.draws, *map(len, axes)

    def locate(self, cells: pa.Table, origin: Origin) -> np.ndarray:
        """The id in this grid of each row of `cells`, or -1."""
        if origin.variants != self.variants:
            return np.full(len(cells), -1)
        _, sizes, policies = self._lookups
        codes, names = pd.factorize(cells["model"].to_pandas())
        models = np.array([self._position(name, origin.models[name]) for name in names], dtype=np.int64)
        positions = np.array(
            [
                models[codes],
                *(_nearest(values, cells[name].to_numpy()) for name, values in self._numbers.items()),
                sizes.get_indexer(cells["cardinality"].to_numpy()),
                policies.get_indexer(cells["policy"].to_pandas()),
            ]
        )
        ids = np.ravel_multi_index(tuple(positions), self.shape, mode="clip")
        return np.where((positions >= 0).all(axis=0), ids, -1)

    def numbers_of(self, ids: np.ndarray) -> dict[str, np.ndarray]:
        """These cells' varied settings and risk aversion, as this grid spells them."""
        places = ids // (len(self.cardinality) * len(self.policy)) % math.prod(self.shape[1:-2])
        return varied_columns(self._numbers, places)

    def _position(self, name: str, fingerprint: str) -> int:
        """Along the axis of models, or -1 if the name is not there or now stands for something else."""
        if name in self.model:
            return self._lookups[0][name] if self.model[name] == fingerprint else -1
        number = draw_number(name)
        same = 0 < number <= self.draws and drawn_model(self.seed, number).fingerprint == fingerprint
        return len(self.model) + number - 1 if same else -1

    @cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        varied = {name: as_axis(name, np.array(values, dtype=float)) for name, values in self.vary.items()}
        return varied | {"risk_aversion": np.array(self.risk_aversion, dtype=float)}

    @cached_property
    def _lookups(self) -> tuple[dict[str, int], pd.Index, pd.Index]:
        models = {name: position for position, name in enumerate(self.model)}
        return models, pd.Index(self.cardinality), pd.Index(self.policy)


def _nearest(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of each value on the axis, or -1."""
    axis, values = (np.nan_to_num(each.astype(float), posinf=1e300, neginf=-1e300) for each in (axis, values))
    order = np.argsort(axis)
    above = np.searchsorted(axis, values, sorter=order)
    sides = order[np.clip([above - 1, above], 0, len(axis) - 1)]
    distance = np.abs(axis[sides] - values)
    return np.where(distance.min(axis=0) <= SAME_VALUE, np.choose(distance.argmin(axis=0), sides), -1)


@dataclass(frozen=True, eq=False)
class SolvedShard:
    """A few numbers for each cell, which stay in memory, and the tables, which need not."""

    ids: np.ndarray  # in the present grid; -1 for a cell outside it
    status: np.ndarray
    gap: np.ndarray
    rows: dict[str, np.ndarray]  # how many each cell has in each nested table
    origin: Origin
    source: Tables | bytes | Path

    @classmethod
    def of(cls, tables: Tables, origin: Origin) -> "SolvedShard":
        """`tables` must be in order of cell."""
        ids = tables.cells["cell"].to_numpy()
        rows = {
            name: np.diff(np.searchsorted(getattr(tables, name)["cell"].to_numpy(), ids, "right"), prepend=0)
            for name in NESTED
        }
        return cls(
            ids, _codes(tables.cells["status"]), tables.cells["gap"].to_numpy(copy=True), rows, origin, tables
        )

    @classmethod
    def from_file(cls, path: Path, axes: StoredGrid) -> "SolvedShard | None":
        """None if the file is damaged."""
        table = _read(path)
        if table is None:
            return None
        stored = json.loads(table.schema.metadata[b"jaxport"])
        origin = Origin(**{each.name: stored[each.name] for each in fields(Origin) if each.name in stored})
        rows = {name: np.diff(table[name].combine_chunks().offsets.to_numpy()) for name in NESTED}
        status, gap = _codes(table["status"].to_pandas()), table["gap"].to_numpy().copy()
        return cls(axes.locate(table, origin), status, gap, rows, origin, path)

    def packed(self) -> "SolvedShard":
        """The same shard with its tables as the bytes of a Parquet file."""
        import pyarrow.parquet as pq

        if isinstance(self.source, bytes):
            return self
        sink = pa.BufferOutputStream()
        table = self.table().replace_schema_metadata({"jaxport": json.dumps(asdict(self.origin))})
        pq.write_table(table, sink, compression="snappy", use_dictionary=[ASSET], write_statistics=False)
        return replace(self, source=sink.getvalue().to_pybytes())

    def table(self) -> pa.Table:
        if isinstance(self.source, bytes):
            return _parse(self.source)
        if isinstance(self.source, Path):
            table = _read(self.source)
            if table is None:
                raise InputError(f"{self.source} was damaged while in use. Run the sweep again to redo it.")
            return table
        columns = _arrays(self.source.cells)
        for name in NESTED:
            nested = _arrays(getattr(self.source, name))
            records = pa.StructArray.from_arrays(list(nested.values()), list(nested))
            columns[name] = pa.ListArray.from_arrays(np.r_[0, np.cumsum(self.rows[name])], records)
        return pa.table(columns)


def checksum(content: bytes) -> str:
    """A shard's file name ends with this, so that damage to it shows."""
    return f"{zlib.crc32(content):08x}"


def _read(path: Path) -> pa.Table | None:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    return _parse(content) if path.stem.endswith(checksum(content)) else None


def _parse(content: bytes) -> pa.Table:
    import pyarrow.parquet as pq

    return pq.ParquetFile(pa.BufferReader(content), read_dictionary=[ASSET]).read(use_threads=False)


def _arrays(frame: pd.DataFrame) -> dict[str, pa.Array]:
    arrays = {}
    for name, column in frame.items():
        if name != "cell":
            is_number = column.dtype.kind in "biuf"
            array = pa.array(column.to_numpy()) if is_number else pa.array(column, pa.large_string())
            arrays[str(name)] = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return arrays


def _codes(status: pd.Series) -> np.ndarray:
    codes, names = pd.factorize(status)
    return np.array([STATUS_NAMES.index(name) for name in names], dtype=np.int8)[codes]
