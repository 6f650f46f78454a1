"""One working set's problems and open nodes, resident on the device.

The tables there have a fixed size, so that one kernel serves any number of problems. Only their real rows
cross, a chunk at a time.
"""

import threading
import time
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxport.solver.backend.compilation import Kernel
from jaxport.solver.backend.device import Device
from jaxport.solver.problem.arrays import Findings, Links, Nodes, Posed, Request, Tally
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.search.working_set import WorkingSet

Rows = TypeVar("Rows")
WRITE, READ = Kernel("moving", "write_chunk", donates=True), Kernel("moving", "gather")
# Filling new tables with zeros would cost a small search more than its rounds, so the latest are kept.
SPARE_TABLES = 6
MOST_HALVINGS = 14
_spare: dict[tuple, tuple] = {}
_spare_lock = threading.Lock()


class Stored(NamedTuple):
    posed: Posed
    pool: Nodes
    tally: Tally
    findings: Findings
    links: Links | None


class DeviceTables:
    def __init__(
        self,
        context: SearchContext,
        working: WorkingSet,
        problems: Problems,
        found: Outcome,
        nodes: Nodes,
        links: Links | None = None,
    ) -> None:
        """`nodes` number their problems by the rows of `problems`, and have the working set's columns."""
        periods, width = nodes.allowed.shape[1:]
        self.device, self.capacity, self.working = context.device, context.capacity(periods * width), working
        self.sizes = context.sizes(width, self.capacity)
        self.problems, self.calls = len(problems), 0
        self.head, self.queued, self.shelved = 0, len(nodes.bound), 0
        self.shared: Any = (working.groups, working.covariances)
        posed, precision = working.posed(problems), nodes.stiffness.dtype
        if context.linked and links is None:
            links = Links.idle(posed.previous, np.zeros(posed.previous.shape, np.uint8))
        tally = Tally(found.loss, np.full(len(problems), np.inf), found.nodes.astype(np.int32))
        # The plans and what is unexplored are never sent, and stand here for their shapes.
        findings = Findings(
            np.broadcast_to(0.0, posed.gain.shape),
            found.prices.astype(precision),
            working.columns(found.trade_prices).astype(precision),
            np.broadcast_to(False, (*posed.gain.shape, problems.form.pieces)),
        )
        given = Stored(posed, nodes, tally, findings, links)

        self.search = Kernel(
            "tree.rounds", "run_rounds", (("form", problems.form), ("sizes", self.sizes)), donates=True
        )
        leaves, structure = jax.tree.flatten((given, self.shared))
        self.key: tuple = (
            self.device.hardware,
            self.search,
            self.capacity,
            problems.own_dealing,
            context.slots,
        )
        self.key += (structure, *[(leaf.shape[1:], leaf.dtype) for leaf in leaves])
        self.given, self.own_dealing = given, problems.own_dealing
        self.used_share = len(working.in_use) / context.slots

    @property
    def is_new(self) -> bool:
        return self.key not in _spare

    @property
    def count(self) -> int:
        """Of open nodes."""
        return self.queued + self.shelved

    def foresee(self) -> None:
        """Begin to compile what a search here will need."""
        posed, pool, tally, findings, links = self._shapes()
        request = np.zeros(len(Request._fields))
        self.device.foresee(self.search, (pool, tally, findings, links), *self.shared, posed, request)
        rows = np.zeros(self.capacity.chunk, np.int32)
        self.device.foresee(READ, jax.tree.leaves((tally, findings[:3])), rows)

    def enter(self) -> None:
        with _spare_lock:
            spare = _spare.pop(self.key, None)
        tables, self.kernels = spare or (self._blank(), {})
        self.tables = self._load(tables, self.given)
        self.device.traffic.needed_bytes += int(_bytes(self.shared) * self.used_share)

    def _load(self, tables: Stored, given: Stored) -> Stored:
        def by_problem(record: Stored) -> tuple:
            return record.posed, record.tally, record.findings[1:3], record.links

        posed, tally, prices, links = self._write(
            "problems", by_problem(tables), by_problem(given), self.problems
        )
        findings = tables.findings._replace(prices=prices[0], trade_prices=prices[1])
        return Stored(
            posed, self._write("nodes", tables.pool, given.pool, self.count), tally, findings, links
        )

    def _shapes(self) -> Stored:
        def table(record: Rows, rows: int) -> Rows:
            return jax.tree.map(
                lambda part: jax.ShapeDtypeStruct((rows, *part.shape[1:]), part.dtype), record
            )

        given, capacity = self.given, self.capacity
        shapes = table(given, capacity.problems)._replace(
            pool=table(given.pool, capacity.nodes + self.sizes.shelf)
        )
        dealing = table(given.posed.dealing, capacity.problems if self.own_dealing else 1)
        return shapes._replace(posed=shapes.posed._replace(dealing=dealing))

    def _blank(self) -> Stored:
        self.foresee()
        shapes, structure = jax.tree.flatten(self._shapes())
        blank = self.device.compiled(Kernel("moving", "blank", (("shapes", tuple(shapes)),)))
        return jax.tree.unflatten(structure, blank())

    def _call(self, name: str, kernel: Kernel, *arguments: Any) -> Any:
        if name not in self.kernels:
            self.kernels[name] = self.device.compiled(kernel, *arguments)
        began = time.monotonic()
        answer = self.kernels[name](*arguments)
        self.device.traffic.seconds += time.monotonic() - began
        return answer

    def _await(self, coming: jax.Array) -> np.ndarray:
        began = time.monotonic()
        arrived = np.asarray(coming)
        self.device.traffic.seconds += time.monotonic() - began
        self.device.traffic.waits += 1
        return arrived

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

    def _read(self, name: str, tables: Rows, rows: np.ndarray) -> Rows:
        length, count, traffic = self.capacity.chunk, len(rows), self.device.traffic
        leaves, structure = jax.tree.flatten(tables)
        chunks = [
            self._call(f"read {name}", READ, leaves, _filled(rows[at : at + length].astype(np.int32), length))
            for at in range(0, count, length)
        ]
        self._await(chunks[-1][0])
        if len(chunks) == 1:
            parts = [np.array(part) for part in chunks[0]]
        else:
            parts = [
                np.concatenate([np.asarray(each) for each in column]) for column in zip(*chunks, strict=True)
            ]
        moved = sum(part.nbytes for part in parts)
        traffic.moved_bytes += moved
        traffic.needed_bytes += moved * count // len(parts[0])
        return jax.tree.unflatten(structure, [part[:count] for part in parts])

    def run(self, request: Request[float]) -> tuple[int, int, np.ndarray]:
        """Run some rounds. Gives how many, their nodes, and what they saw of each asset."""
        traffic, (posed, *held) = self.device.traffic, self.tables
        # One call is all that most searches need, and it takes host arrays sooner than a transfer does.
        if self.calls < 2:
            traffic.moved_bytes += _bytes(self.shared)
            self.shared = jax.device_put(self.shared, self.device.hardware) if self.calls else self.shared
        self.calls += 1
        asked = np.array(
            request._replace(
                head=self.head, queued=self.queued, shelved=self.shelved, problems=self.problems
            ),
            float,
        )
        held, report = self._call("search", self.search, tuple(held), *self.shared, posed, asked)
        self.tables, report = Stored(posed, *held), self._await(report)
        self.head, self.queued, self.shelved, rounds, nodes, packets, supports = map(int, report[:7])
        traffic.moved_bytes += asked.nbytes + report.nbytes
        traffic.rounds += rounds
        traffic.lanes += rounds * self.sizes.lanes
        traffic.real_lanes += nodes
        traffic.support_lanes += packets * self.sizes.packet
        traffic.real_support_lanes += supports
        self.device.watch("solving")
        return rounds, nodes, report[7:].reshape(2, -1)

    def open_nodes(self) -> Nodes:
        self.device.traffic.nodes_fetched += self.count
        ring = self.capacity.nodes
        rows = np.concatenate([(self.head + np.arange(self.queued)) % ring, ring + np.arange(self.shelved)])
        return self._read("nodes", self.tables.pool, rows)

    def report(self, found: Outcome, rows: np.ndarray) -> np.ndarray:
        """Bring these rows of `found` up to date, but for their bounds. Gives `Tally.set_aside`."""
        _, _, tally, findings, _ = self.tables
        tally, (plan, prices, trade_prices) = self._read(
            "results", (tally, findings[:3]), np.arange(self.problems)
        )
        found.offer(rows, self.working.spread_out(plan), tally.loss)
        found.nodes[rows], found.prices[rows], assets = tally.nodes, prices, self.working.assets
        if trade_prices.size:
            known = np.ix_(rows, np.arange(trade_prices.shape[1]), assets)
            found.trade_prices[known] = trade_prices[:, :, : len(assets)]
        return tally.set_aside

    def start_noting(self) -> None:
        findings = self.tables.findings
        none = np.zeros((self.problems, *findings.unexplored.shape[1:]), bool)
        cleared = self._write("notes", findings.unexplored, none, self.problems)
        self.tables = self.tables._replace(findings=findings._replace(unexplored=cleared))

    def unexplored(self) -> np.ndarray:
        """As a bit for each piece."""
        flags = self._read("notes", self.tables.findings.unexplored, np.arange(self.problems))
        return np.packbits(flags, axis=-1, bitorder="little")[..., 0]

    def leave(self) -> None:
        with _spare_lock:
            _spare[self.key] = self.tables, self.kernels
            if len(_spare) > SPARE_TABLES:
                del _spare[next(iter(_spare))]


def make_room(device: Device, error: jax.errors.JaxRuntimeError) -> None:
    """After running out of memory, halve the sizes for the next try. Any other error is raised again."""
    if "RESOURCE_EXHAUSTED" not in str(error) or device.halvings >= MOST_HALVINGS:
        raise error
    device.halvings += 1
    with _spare_lock:
        _spare.clear()


def _bytes(record: Any) -> int:
    return sum(part.nbytes for part in jax.tree.leaves(record))


def _filled(rows: np.ndarray, length: int) -> np.ndarray:
    if len(rows) == length:
        return rows
    filled = np.zeros((length, *rows.shape[1:]), rows.dtype)
    filled[: len(rows)] = rows
    return filled
