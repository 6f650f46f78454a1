"""The open nodes of every problem, in bounded memory."""

import jax
import numpy as np

from jaxport.solver.nodes import Nodes, put, take

POOL_BYTES = 256 << 20
# Choosing a batch reads every open node's key, so a longer pool would cost more than it saves.
MOST_NODES = 1 << 17


class Pool:
    def __init__(self, nodes: Nodes, problems: int) -> None:
        """An empty pool with room for these nodes, for a root of each problem, and for a search."""
        node_bytes = sum(
            part.itemsize * np.prod(part.shape[1:], dtype=int) for part in jax.tree.leaves(nodes)
        )
        self.capacity = max(min(POOL_BYTES // node_bytes, MOST_NODES), len(nodes.problem)) + problems
        # Pages that are never written cost no memory, so an easy search stays small.
        self.stored = jax.tree.map(lambda part: np.empty((self.capacity, *part.shape[1:]), part.dtype), nodes)
        self.slots = np.zeros(0, dtype=int)
        self._spare = np.zeros(0, dtype=int)

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def room(self) -> int:
        return self.capacity - len(self)

    def open(self, field: str) -> np.ndarray:
        """One field of every open node."""
        return getattr(self.stored, field).take(self.slots, axis=0)

    def push(self, nodes: Nodes) -> None:
        count = len(nodes.problem)
        untouched = len(self.slots) + len(self._spare)
        slots = np.concatenate(
            [self._spare[:count], np.arange(untouched, untouched + count - len(self._spare))]
        )
        self._spare = self._spare[count:]
        put(self.stored, slots, nodes)
        self.slots = np.concatenate([self.slots, slots])

    def drop(self, chosen: np.ndarray) -> np.ndarray:
        """Free the slots that a mask over the open nodes chooses, and give them."""
        slots, self.slots = self.slots[chosen], self.slots[~chosen]
        self._spare = np.concatenate([slots, self._spare])
        return slots

    def pop(self, chosen: np.ndarray) -> Nodes:
        return take(self.stored, self.drop(chosen))
