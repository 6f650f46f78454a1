"""The open nodes on the device: a queue, and a shelf for those that would be cheaper in a narrower set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from jaxport.solver.kernels.moving import gather, scatter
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
        ring, lane = self._ring(sizes), jnp.arange(sizes.lanes, dtype=jnp.int32)
        # Going deep finds a first plan, and closes nodes as fast as it opens them.
        queued, newest = jnp.minimum(self.queued, sizes.lanes), diving | (self.queued > ring // 2)
        shelved = jnp.minimum(self.shelved, sizes.lanes - queued) if sizes.shelf else 0
        lane = jnp.minimum(lane, queued + shelved - 1)
        rows = (self.head + jnp.where(newest, self.queued - queued, 0) + lane) % ring
        if sizes.shelf:
            rows = jnp.where(lane < queued, rows, ring + self.shelved - 1 - (lane - queued))
        head = (self.head + jnp.where(newest, 0, queued)) % ring
        left = Pool(self.nodes, head, self.queued - queued, self.shelved - shelved)
        return left, gather(self.nodes, rows), queued + shelved

    def put(
        self, sizes: Sizes, nodes: Nodes, wanted: Bool[Array, " rows"], narrow: Bool[Array, " rows"]
    ) -> "Pool":
        """Add the wanted nodes. The narrow ones go on the shelf while it has room."""
        ring, shelved, places = self._ring(sizes), self.shelved, jnp.asarray(len(self.nodes.bound), jnp.int32)
        if sizes.shelf:
            narrow &= wanted & (shelved + len(wanted) <= sizes.shelf)
            ranks = jnp.cumsum(narrow, dtype=jnp.int32)
            places = jnp.where(narrow, ring + shelved + ranks - 1, places)
            wanted, shelved = wanted & ~narrow, shelved + ranks[-1]
        ranks = jnp.cumsum(wanted, dtype=jnp.int32)
        places = jnp.where(wanted, (self.head + self.queued + ranks - 1) % ring, places)
        return Pool(scatter(self.nodes, places, nodes), self.head, self.queued + ranks[-1], shelved)
