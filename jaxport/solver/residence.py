"""One working set's problems and open nodes, resident on the device.

The tables there have a fixed size, so that one kernel serves any number of problems. Only their real rows
cross, a chunk at a time.
"""

import threading
import time
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxport.solver.arrays import Findings, Form, Nodes, Orders, Posed, Sizes, Tally
from jaxport.solver.compilation import Kernel
from jaxport.solver.device import Capacity, Device
from jaxport.solver.workset import WorkingSet

Rows = TypeVar("Rows")
WRITE = Kernel("moving", "write_chunk", donates=True)
# Filling new tables with zeros would cost a small search more than its rounds, so the latest are kept.
SPARE_TABLES = 6
_spare: dict[tuple, tuple] = {}
_spare_lock = threading.Lock()


class Resident(NamedTuple):
    posed: Posed
    pool: Nodes
    tally: Tally
    findings: Findings


class Residence:
    def __init__(
        self,
        device: Device,
        form: Form,
        sizes: Sizes,
        capacity: Capacity,
        working: WorkingSet,
        given: Resident,
        *,
        own_dealing: bool,
    ) -> None:
        """Of `given.findings`, the plans and what is unexplored are wanted only for their shapes."""
        self.device, self.sizes, self.capacity, self.own_dealing = device, sizes, capacity, own_dealing
        self.problems, self.head, self.count = len(given.tally.loss), 0, len(given.pool.bound)
        self.shared: Any = (working.groups, working.covariances)
        self.calls = 0
        leaves, structure = jax.tree.flatten((given, self.shared))
        self.key: tuple = (device.hardware, form, sizes, capacity, own_dealing, structure)
        self.key += (*[(leaf.shape[1:], leaf.dtype) for leaf in leaves], len(working.covariances.diagonal))
        with _spare_lock:
            spare = _spare.pop(self.key, None)
        self.tables, self.kernels = spare or (self._blank(given), {})
        self.search = Kernel("rounds", "run_rounds", (("form", form), ("sizes", sizes)), donates=True)
        posed, pool, tally, findings = self.tables
        wanted = (given.posed, given.tally, given.findings[1:3])
        posed, tally, prices = self._write("problems", (posed, tally, findings[1:3]), wanted, self.problems)
        pool = self._write("nodes", pool, given.pool, self.count)
        self.tables = Resident(
            posed, pool, tally, findings._replace(prices=prices[0], trade_prices=prices[1])
        )
        self.device.traffic.needed_bytes += _bytes(self.shared)

    def _blank(self, given: Resident) -> Resident:
        def zeros(record: Any, rows: int) -> Any:
            return jax.tree.map(
                lambda part: jax.ShapeDtypeStruct((rows, *part.shape[1:]), part.dtype), record
            )

        shapes = zeros(given, self.capacity.problems)._replace(pool=zeros(given.pool, self.capacity.nodes))
        if not self.own_dealing:
            shapes = shapes._replace(posed=shapes.posed._replace(dealing=zeros(given.posed.dealing, 1)))
        leaves, structure = jax.tree.flatten(shapes)
        return jax.tree.unflatten(
            structure, self.device.compiled(Kernel("moving", "blank", (("shapes", tuple(leaves)),)))()
        )

    def _call(self, name: str, kernel: Kernel, *arguments: Any) -> Any:
        if name not in self.kernels:
            self.kernels[name] = self.device.compiled(kernel, *arguments)
        return self.kernels[name](*arguments)

    def _write(self, name: str, tables: Rows, rows: Rows, count: int) -> Rows:
        length, traffic = self.capacity.chunk, self.device.traffic
        parts, structure = jax.tree.flatten(rows)
        # A table of one row serves all problems.
        sizes = [min(length, table.shape[0]) for table in jax.tree.leaves(tables)]
        traffic.needed_bytes += sum(part.nbytes for part in parts)
        for first in range(0, count, length):
            chunk = [
                part if size == 1 else _filled(part[first : first + size], size)
                for part, size in zip(parts, sizes, strict=True)
            ]
            traffic.moved_bytes += sum(part.nbytes for part in chunk)
            tables = self._call(
                f"write {name}", WRITE, tables, jax.tree.unflatten(structure, chunk), np.int32(first)
            )
        return tables

    def _read(self, name: str, tables: Rows, first: int, count: int) -> Rows:
        length, traffic = self.capacity.chunk, self.device.traffic
        kernel = Kernel("moving", "read_chunk", (("length", length),))
        leaves, structure = jax.tree.flatten(tables)
        chunks = [
            self._call(f"read {name}", kernel, leaves, np.int32(first + at)) for at in range(0, count, length)
        ]
        if len(chunks) == 1:
            parts = [np.array(part) for part in chunks[0]]
        else:
            parts = [
                np.concatenate([np.asarray(each) for each in column]) for column in zip(*chunks, strict=True)
            ]
        moved = sum(part.nbytes for part in parts)
        traffic.moved_bytes += moved
        traffic.needed_bytes += moved * count // len(parts[0])
        traffic.waits += 1
        return jax.tree.unflatten(structure, [part[:count] for part in parts])

    def run(self, orders: Orders[float]) -> tuple[int, np.ndarray]:
        """Run some rounds. Gives how many, and what they saw of each asset."""
        traffic, (posed, *held) = self.device.traffic, self.tables
        # One call is all that most searches need, and it takes host arrays sooner than a transfer does.
        if self.calls < 2:
            traffic.moved_bytes += _bytes(self.shared)
            self.shared = jax.device_put(self.shared, self.device.hardware) if self.calls else self.shared
        self.calls += 1
        asked = np.array(orders._replace(head=self.head, queued=self.count), float)
        began, compiling = time.monotonic(), self.device.compile_seconds
        held, report = self._call("search", self.search, tuple(held), *self.shared, posed, asked)
        self.tables, report = Resident(posed, *held), np.asarray(report)
        traffic.seconds += time.monotonic() - began - (self.device.compile_seconds - compiling)
        self.head, self.count, rounds, nodes, packets, supports = map(int, report[:6])
        traffic.moved_bytes += asked.nbytes + report.nbytes
        traffic.waits += 1
        traffic.rounds += rounds
        traffic.lanes += rounds * self.sizes.lanes
        traffic.real_lanes += nodes
        traffic.support_lanes += packets * self.sizes.packet
        traffic.real_support_lanes += supports
        self.device.watch("solving")
        return rounds, report[6:].reshape(2, -1)

    def open_nodes(self) -> Nodes:
        self.device.traffic.nodes_fetched += self.count
        return self._read("nodes", self.tables.pool, self.head, self.count)

    def results(self) -> tuple[Tally, Findings]:
        """Without what is unexplored."""
        _, _, tally, findings = self.tables
        return self._read("results", (tally, findings._replace(unexplored=None)), 0, self.problems)

    def start_noting(self) -> None:
        findings = self.tables.findings
        none = np.zeros((self.problems, *findings.unexplored.shape[1:]), bool)
        cleared = self._write("notes", findings.unexplored, none, self.problems)
        self.tables = self.tables._replace(findings=findings._replace(unexplored=cleared))

    def unexplored(self) -> np.ndarray:
        """As a bit for each piece."""
        flags = self._read("notes", self.tables.findings.unexplored, 0, self.problems)
        return np.packbits(flags, axis=-1, bitorder="little")[..., 0]

    def leave(self) -> None:
        with _spare_lock:
            _spare[self.key] = self.tables, self.kernels
            if len(_spare) > SPARE_TABLES:
                del _spare[next(iter(_spare))]


def _bytes(record: Any) -> int:
    return sum(part.nbytes for part in jax.tree.leaves(record))


def _filled(rows: np.ndarray, length: int) -> np.ndarray:
    if len(rows) == length:
        return rows
    filled = np.zeros((length, *rows.shape[1:]), rows.dtype)
    filled[: len(rows)] = rows
    return filled
