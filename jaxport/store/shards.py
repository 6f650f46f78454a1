"""The answers for some cells, and their form as one Parquet file.

A file has a row for each cell, with its periods and weights nested in it, so one atomic write keeps all
three tables. It names its cells by their settings and not by number, so that any grid can use it.
"""

import json
import zlib
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.analysis.tables import STATUS_NAMES, Tables
from jaxport.errors import InputError
from jaxport.store.stored_grid import Origin, StoredGrid

NESTED = ("periods", "weights")
ASSET = "weights.list.element.asset"  # by far the most text; it is stored and read as codes


@dataclass(frozen=True, eq=False)
class SolvedShard:
    """A few numbers for each cell, which stay in memory, and the tables, which need not."""

    ids: np.ndarray  # in the present grid; -1 for a cell outside it
    status: np.ndarray
    gap: np.ndarray
    objective: np.ndarray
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
        gap, objective = (tables.cells[name].to_numpy(copy=True) for name in ("gap", "objective"))
        return cls(ids, _codes(tables.cells["status"]), gap, objective, rows, origin, tables)

    @classmethod
    def from_file(cls, path: Path, axes: StoredGrid) -> "SolvedShard | None":
        """None if the file is damaged."""
        table = _read(path)
        if table is None:
            return None
        stored = json.loads(table.schema.metadata[b"jaxport"])
        origin = Origin(**{each.name: stored[each.name] for each in fields(Origin) if each.name in stored})
        rows = {name: np.diff(table[name].combine_chunks().offsets.to_numpy()) for name in NESTED}
        status = _codes(table["status"].to_pandas())
        gap, objective = (table[name].to_numpy().copy() for name in ("gap", "objective"))
        return cls(axes.locate(table, origin), status, gap, objective, rows, origin, path)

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
