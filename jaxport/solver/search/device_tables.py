"""One working set's problems and open nodes, where its kernels run.

A compiled kernel's tables have a fixed size, so that it serves any number of problems. Only their real rows
cross, a chunk at a time.
"""

import time
from typing import Any

import numpy as np

from jaxport.solver.problem.arrays import Links, Nodes, Request, SearchState, Tally
from jaxport.solver.problem.nested import Record, leaves, mapped
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.search.working_set import WorkingSet


class DeviceTables:
    def __init__(
        self,
        working: WorkingSet,
        problems: Problems,
        found: Outcome,
        nodes: Nodes,
        links: Links | None = None,
    ) -> None:
        """`nodes` number their problems by the rows of `problems`. They have no padding."""
        self.working, self.build, self.traffic = working, working.build, working.device.traffic
        self.shape = shape = self.build.shape
        self.problems, self.calls, self.is_outdone = len(problems), 0, False
        self.head, self.queued, self.shelved = 0, len(nodes.bound), 0
        self.shared: Any = (working.groups, working.covariances)
        self.traffic.needed_bytes += _bytes(self.shared) * len(working.in_use) // shape.room.slots
        posed = working.posed(problems)
        if shape.options.linked and links is None:
            links = Links.idle(posed.previous, np.zeros(posed.previous.shape, np.uint8))
        tally = Tally(found.loss, np.full(len(problems), np.inf), found.nodes.astype(np.int32))
        prices = working.limits(found.prices), working.columns(found.trade_prices)
        start: tuple = tuple(part.astype(shape.precision) for part in prices)

        table, held = self.build.tables()
        self.posed, *rest = self._write(
            "problems", (table, *held[1:]), (posed, tally, start, links), len(problems)
        )
        self.held = SearchState(self._write("nodes", held.pool, working.padded(nodes), self.count), *rest)

    @property
    def count(self) -> int:
        """Of open nodes."""
        return self.queued + self.shelved

    def _call(self, name: str, *arguments: Any) -> Any:
        began = time.monotonic()
        answer = self.build.call(name, *arguments)
        self.traffic.seconds += time.monotonic() - began
        return answer

    def _await(self, coming: Record) -> Record:
        began = time.monotonic()
        arrived = mapped(np.asarray, coming)
        self.traffic.seconds += time.monotonic() - began
        self.traffic.waits += 1
        return arrived

    def _chunk(self, name: str) -> int:
        return self.shape.node_chunk if name == "nodes" else self.shape.chunk

    def _write(self, name: str, tables: Record, rows: tuple, count: int) -> Record:
        length, size = self._chunk(name) or count, _bytes(rows)
        self.traffic.needed_bytes += size
        for first in range(0, count, length):
            chunk = rows
            if count != length:
                chunk = mapped(lambda part, first=first: _filled(part[first : first + length], length), rows)
            if name == "problems" and not self.shape.options.own_dealing:  # one row serves all problems
                chunk = (chunk[0]._replace(dealing=rows[0].dealing), *chunk[1:])
            self.traffic.moved_bytes += size * length // count
            tables = self._call(f"write {name}", tables, chunk, np.int32(first))
        return tables

    def _read(self, name: str, tables: Record, rows: np.ndarray) -> Record:
        count, rows = len(rows), rows.astype(np.int32)
        length = self._chunk(name) or count
        chunks = [
            self._call(f"read {name}", tables, _filled(rows[at : at + length], length))
            for at in range(0, count, length)
        ]
        chunks = self._await(chunks)
        size = _bytes(chunks)
        self.traffic.moved_bytes += size
        self.traffic.needed_bytes += size * count // (length * len(chunks))
        if len(chunks) == 1:
            return mapped(lambda part: part[:count].copy(), chunks[0])
        return mapped(lambda *parts: np.concatenate(parts)[:count], *chunks)

    def run(self, request: Request[float]) -> tuple[int, int, np.ndarray]:
        """Run some rounds. Gives how many, their nodes, and what they saw of each asset."""
        traffic, sizes, device, began = self.traffic, self.shape.sizes, self.working.device, time.monotonic()
        # One call is all that most searches need, and it takes host arrays sooner than a transfer does.
        if self.calls < 2:
            traffic.moved_bytes += _bytes(self.shared)
            self.shared = self.build.resident(self.shared) if self.calls else self.shared
        self.calls += 1
        request = request._replace(
            head=self.head, queued=self.queued, shelved=self.shelved, problems=self.problems
        )
        asked = np.array(request, float)
        self.held, report = self._call("search", self.held, *self.shared, self.posed, asked)
        report = self._await(report)
        self.head, self.queued, self.shelved, rounds, nodes, packets, supports = map(int, report[:7])
        traffic.moved_bytes += asked.nbytes + report.nbytes
        traffic.rounds += rounds
        traffic.lanes += rounds * sizes.lanes
        traffic.real_lanes += nodes
        traffic.support_lanes += packets * sizes.packet
        traffic.real_support_lanes += supports
        self.is_outdone = device.has_better(self.working.need, self.build, time.monotonic() - began)
        device.watch("solving")
        return rounds, nodes, report[7:].reshape(2, -1)

    def open_nodes(self) -> Nodes:
        self.traffic.nodes_fetched += self.count
        ring = self.shape.room.nodes
        rows = np.concatenate([(self.head + np.arange(self.queued)) % ring, ring + np.arange(self.shelved)])
        return self.working.unpadded(self._read("nodes", self.held.pool, rows))

    def report(self, found: Outcome, rows: np.ndarray) -> np.ndarray:
        """Bring these rows of `found` up to date, but for their bounds. Gives `Tally.set_aside`."""
        tables, working = (self.held.tally, self.held.findings[:3]), self.working
        tally, (plan, prices, trade_prices) = self._read("results", tables, np.arange(self.problems))
        found.offer(rows, working.spread_out(plan), tally.loss)
        found.nodes[rows], found.prices[rows] = tally.nodes, prices[..., working.limit_columns]
        if trade_prices.size:
            known = np.ix_(rows, np.arange(trade_prices.shape[1]), working.assets)
            found.trade_prices[known] = trade_prices[:, :, : len(working.assets)]
        return tally.set_aside

    def notes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each root's tangent, and a bit for each piece that is unexplored."""
        tangent, flags = self._read("notes", self.held.findings[3:], np.arange(self.problems))
        return tangent, np.packbits(flags, axis=-1, bitorder="little")[..., 0]

    def leave(self) -> None:
        self.build.spare[:] = [(self.posed, self.held)]


def _bytes(record: Any) -> int:
    return sum(part.nbytes for part in leaves(record))


def _filled(rows: np.ndarray, length: int) -> np.ndarray:
    if len(rows) == length:
        return rows
    filled = np.zeros((length, *rows.shape[1:]), rows.dtype)
    filled[: len(rows)] = rows
    return filled
