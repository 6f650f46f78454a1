"""The answers for some cells, and their form as one Parquet file.

A file has a row for each cell, with its periods and weights nested in it, so one atomic write keeps all
three tables. It names its cells by their settings and not by number, so that any grid can use it.
"""

import json
import zlib
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.errors import InputError
from jaxport.model.grid import Grid
from jaxport.model.records import SolverSettings
from jaxport.results.tables import STATUS_NAMES, Tables

NESTED = ("periods", "weights")
ASSET = "weights.list.element.asset"  # by far the most text; it is stored and read as codes
# Ranges with different steps reach the same risk aversion with different rounding.
SAME_RISK_AVERSION = 1e-14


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

    def tried_as_hard_as(self, settings: SolverSettings) -> bool:
        had, has = (np.inf if limit is None else limit for limit in (self.time_limit, settings.time_limit))
        return had >= has and self.node_limit >= settings.node_limit and self.gap >= settings.gap


@dataclass(frozen=True, eq=False)
class StoredGrid:
    """A grid as a run folder remembers it."""

    model: dict[str, str]  # name -> fingerprint
    risk_aversion: list[float]
    cardinality: list[int]
    policy: list[str]

    @classmethod
    def of(cls, grid: Grid) -> "StoredGrid":
        models = {model.name: model.fingerprint for model in grid.models}
        return cls(models, grid.risk_aversions.tolist(), grid.cardinalities.tolist(), list(grid.policies))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.model), len(self.risk_aversion), len(self.cardinality), len(self.policy)

    def locate(self, cells: pa.Table, models: dict[str, str]) -> np.ndarray:
        """The id in this grid of each row of `cells`, or -1."""
        names, thetas, theta_order, sizes, policies = self._lookups
        model = cells["model"].to_pandas()
        same = [name for name, fingerprint in models.items() if self.model.get(name) == fingerprint]
        theta = thetas.get_indexer(cells["risk_aversion"].to_numpy(), "nearest", tolerance=SAME_RISK_AVERSION)
        positions = np.array(
            [
                np.where(model.isin(same), names.get_indexer(model), -1),
                np.where(theta >= 0, theta_order[theta], -1),
                sizes.get_indexer(cells["cardinality"].to_numpy()),
                policies.get_indexer(cells["policy"].to_pandas()),
            ]
        )
        ids = np.ravel_multi_index(tuple(positions), self.shape, mode="clip")
        return np.where((positions >= 0).all(axis=0), ids, -1)

    @cached_property
    def _lookups(self) -> tuple[pd.Index, pd.Index, np.ndarray, pd.Index, pd.Index]:
        order = np.argsort(self.risk_aversion)
        thetas = pd.Index(np.array(self.risk_aversion)[order])
        return pd.Index(list(self.model)), thetas, order, pd.Index(self.cardinality), pd.Index(self.policy)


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
        origin = Origin(**{field.name: stored[field.name] for field in fields(Origin)})
        rows = {name: np.diff(table[name].combine_chunks().offsets.to_numpy()) for name in NESTED}
        status, gap = _codes(table["status"].to_pandas()), table["gap"].to_numpy().copy()
        return cls(axes.locate(table, origin.models), status, gap, rows, origin, path)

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
