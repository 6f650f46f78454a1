"""What a search is given: how hard to try, and the device and sizes to try it with."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxport.solver.backend.device import CPU_MOST_LANES, Capacity, Device
from jaxport.solver.problem.arrays import Request, Sizes
from jaxport.solver.problem.tolerances import GAP_USED
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.deadline import Deadline

# Finding any plan is a knapsack problem. This much is spent on it whatever node_limit says.
FIRST_PLAN_NODES = 50_000
# With cash and two right-hand sides, these fill whole vector registers. Any wider takes every asset.
SUPPORT_WIDTHS = (9, 13, 21, 33, 61, 125)
# Rows in one transfer, where a few cells bring many periods.
LINKED_CHUNK = 64
# A set that is no wider gains too little by narrowing for its nodes to wait.
SHELVING_WIDTH = 128


class Effort(NamedTuple):
    gap: float
    node_limit: int
    deadline: Deadline
    precision: type
    first_plan_nodes: int = FIRST_PLAN_NODES
    probing: bool = True  # whether to look for plans by local searches too
    noting: bool = False  # whether to say which pieces a better plan could still use
    surveying: bool = False  # whether to seek no plan, and only note the pieces of all under the ceilings

    def request(self, rounds: float) -> Request[float]:
        """What concerns the pool and the tables is left to `DeviceTables`."""
        return Request(*[0.0] * len(Request._fields))._replace(
            rounds=max(rounds, 1),
            gap=GAP_USED * self.gap,
            node_limit=self.node_limit,
            first_plan_nodes=max(self.first_plan_nodes, self.node_limit),
            noting=self.noting,
            surveying=self.surveying,
        )


@dataclass(frozen=True)
class SearchContext:
    """What the searches of one group of cells share, so that they also share their kernels."""

    device: Device
    scores: AssetScores
    crowd: int  # how many problems come at a time
    slots: int  # how many covariances
    most_held: int
    linked: bool = False  # whether its kernels can go on from one period to the next

    def capacity(self, entries: int) -> Capacity:
        capacity = self.device.capacity(entries, self.crowd)
        return capacity._replace(chunk=min(LINKED_CHUNK, capacity.problems)) if self.linked else capacity

    def sizes(self, width: int, capacity: Capacity) -> Sizes:
        # Arrays whose sizes are all one power of two compete for the same few lines of a cache.
        lanes = capacity.lanes - capacity.lanes // 16 * (capacity.lanes >= CPU_MOST_LANES)
        support = min(next((size for size in SUPPORT_WIDTHS if size >= self.most_held), width), width)
        shelf = capacity.nodes // 4 if width > SHELVING_WIDTH else 0
        return Sizes(lanes, max(lanes // 4, min(lanes, 4)), support, shelf)
