"""The open nodes on the device: a queue, and a shelf for those that would be cheaper in a narrower set."""

from typing import NamedTuple

from jaxtyping import Bool, Int

from jaxport.solver.kernels.operations import Array, gather, scatter, xp
from jaxport.solver.problem.arrays import Nodes, Sizes


class Pool(NamedTuple):
    """The first rows are a ring, with `queued` nodes from `head` on, oldest first. The rest are a stack."""

    nodes: Nodes
    head: Int[Array, ""]
    queued: Int[Array, ""]
    shelved: Int[Array, ""]

    def _ring(self, sizes: Sizes) -> int:
        return len(self.nodes.bound) - sizes.shelf

    def has_room(self, sizes: Sizes) -> Bool[Array, ""]:
        """For two children of every node of a round. The ring must be able to hold all open nodes."""
        return self.queued + self.shelved + 2 * sizes.lanes <= self._ring(sizes)

    def take(self, sizes: Sizes, diving: Bool[Array, ""]) -> tuple["Pool", Nodes, Int[Array, ""]]:
        """A round's nodes, and how many they are. Shelved ones only fill spare lanes."""
        ring, lanes = self._ring(sizes), xp.fitted(sizes.lanes, lambda: self.queued + self.shelved)
        # Going deep finds a first plan, and closes nodes as fast as it opens them.
        queued, newest = xp.minimum(self.queued, sizes.lanes), diving | (self.queued > ring // 2)
        shelved = xp.minimum(self.shelved, sizes.lanes - queued) if sizes.shelf else 0
        lane = xp.minimum(xp.arange(lanes, dtype=xp.int32), queued + shelved - 1)
        rows = (self.head + xp.where(newest, self.queued - queued, 0) + lane) % ring
        if sizes.shelf:
            rows = xp.where(lane < queued, rows, ring + self.shelved - 1 - (lane - queued))
        head = (self.head + xp.where(newest, 0, queued)) % ring
        left = Pool(self.nodes, head, self.queued - queued, self.shelved - shelved)
        return left, gather(self.nodes, rows), queued + shelved

    def put(
        self, sizes: Sizes, nodes: Nodes, wanted: Bool[Array, " rows"], narrow: Bool[Array, " rows"]
    ) -> "Pool":
        """Add the wanted nodes. The narrow ones go on the shelf while it has room."""
        ring, shelved, places = self._ring(sizes), self.shelved, xp.asarray(len(self.nodes.bound), xp.int32)
        if sizes.shelf:
            narrow = narrow & wanted & (shelved + len(wanted) <= sizes.shelf)
            ranks = xp.cumsum(narrow, dtype=xp.int32)
            places = xp.where(narrow, ring + shelved + ranks - 1, places)
            wanted, shelved = wanted & ~narrow, shelved + ranks[-1]
        ranks = xp.cumsum(wanted, dtype=xp.int32)
        places = xp.where(wanted, (self.head + self.queued + ranks - 1) % ring, places)
        return Pool(scatter(self.nodes, places, nodes), self.head, self.queued + ranks[-1], shelved)
