"""What a search is given: how hard to try, and the device and sizes to try it with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxport.solver.backend.device import Device
from jaxport.solver.backend.general_shapes import most_problems
from jaxport.solver.backend.sizing import Capacity
from jaxport.solver.problem.arrays import Form, Request
from jaxport.solver.problem.problems import Outcome
from jaxport.solver.problem.tolerances import GAP_USED
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.factorisation import WideDiagonals
from jaxport.solver.search.tuning import Tuning

# Finding any plan is a knapsack problem. This much is spent on it whatever node_limit says.
FIRST_PLAN_NODES = 50_000
# Rows in one transfer, where a few cells bring many periods.
LINKED_CHUNK = 256
CORE_WIDTH = 64  # that a wider problem may start in


# Is told the rows that problems were posed as, and what has been found of them so far.
Checkpoint = Callable[[np.ndarray, Outcome], None]


class Effort(NamedTuple):
    gap: float
    node_limit: int
    deadline: Deadline
    precision: type
    first_plan_nodes: int = FIRST_PLAN_NODES
    probing: bool = True  # whether to look for plans by local searches too
    noting: bool = False  # whether to say which pieces a better plan could still use
    noting_only: bool = False  # whether to seek no plan, and only note the pieces of all under the ceilings
    checkpoint: Checkpoint | None = None  # for problems that are still those of their cells

    def brief(self, nodes: int) -> "Effort":
        """For a short search of part of a problem."""
        nodes = min(nodes, self.node_limit)
        return Effort(self.gap, nodes, self.deadline, self.precision, nodes, probing=False)

    def request(self, rounds: float) -> Request[float]:
        """What concerns the pool and the tables is left to `DeviceTables`."""
        return Request(*[0.0] * len(Request._fields))._replace(
            rounds=max(rounds, 1),
            gap=GAP_USED * self.gap,
            node_limit=self.node_limit,
            first_plan_nodes=max(self.first_plan_nodes, self.node_limit),
            noting=self.noting,
            noting_only=self.noting_only,
        )


@dataclass(frozen=True)
class SearchContext:
    """What the searches of one group of cells share, so that they also share their kernels."""

    device: Device
    tuning: Tuning
    scores: AssetScores
    crowd: int  # how many problems come at a time
    slots: int  # how many covariances
    most_held: int
    linked: bool = False  # whether its kernels can go on from one period to the next
    is_wide: bool = False  # whether its universe is, so that SciPy is loaded
    diagonals: WideDiagonals = field(default_factory=WideDiagonals)

    def room_for(self, form: Form, periods: int, width: int) -> int:
        """How many problems go in one call. Unless it waits, no more than a general kernel takes."""
        room, memory = self.capacity(periods * width).problems, self.device.hardware.memory
        if self.device.waits or periods > 1:
            return room
        general = most_problems(memory, form, min(width, CORE_WIDTH), self.most_held, self.slots > 1)
        return min(room, general or room)

    def capacity(self, entries: int, gathered: int = 0) -> Capacity:
        capacity = self.device.capacity(entries, self.crowd, gathered * (self.slots > 1))
        if self.tuning.pool_nodes:
            capacity = Capacity(4, 4, 4, self.tuning.pool_nodes)
        return capacity._replace(chunk=min(LINKED_CHUNK, capacity.problems)) if self.linked else capacity
