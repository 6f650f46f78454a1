"""The sizes that suit a device. `memory` is a GPU's, in bytes, and None for a CPU."""

from typing import NamedTuple

from jaxport.solver.problem.arrays import Sizes

# A CPU round is small enough for an iteration's arrays to stay in cache, and wide enough for its products.
CPU_ROUND_ENTRIES, CPU_FEWEST_LANES, CPU_MOST_LANES = 7168, 16, 128
CPU_TABLE_ENTRIES, CPU_POOL_ENTRIES = 1 << 20, 1 << 23
# NumPy's cost for each call is spread over wider rounds.
INTERPRETED_ENTRIES, INTERPRETED_MOST_LANES = 1 << 14, 512
# An entry of a round takes about 250 bytes on a GPU, so this fills a quarter of the memory.
GPU_BYTES_PER_ENTRY, GPU_MOST_LANES = 1024, 16_384
# A lane that gathers its own covariance copies three matrices, and a quarter of the memory may go to those.
BYTES_PER_GATHERED_ENTRY = 4 * 24
# A round has few more lanes than the sweep has problems, since most trees are little more than a root.
FEWEST_LANES, LANE_STEP = 4, 4
# A search may be left with few of a sweep's problems, and its last transfer is padded to a whole chunk.
CPU_CHUNK, LONGEST_CHUNK = 64, 512
MOST_PROBLEMS, MOST_COVARIANCES, MOST_NODES, NODES_PER_LANE = 8192, 256, 1 << 18, 256
# With cash and two right-hand sides, these fill whole vector registers. Any wider takes every asset.
SUPPORT_WIDTHS = (9, 13, 21, 33, 61, 125)
# A set that is no wider gains too little by narrowing for its nodes to wait.
SHELVING_WIDTH = 128


class Capacity(NamedTuple):
    """Each is a power of two."""

    lanes: int  # nodes in a round
    chunk: int  # rows in one transfer
    problems: int
    nodes: int

    def sizes(self, width: int, most_held: int) -> Sizes:
        # Arrays whose sizes are all one power of two compete for the same few lines of a cache.
        lanes = self.lanes - self.lanes // 16 * (self.lanes >= CPU_MOST_LANES)
        support = min(next((size for size in SUPPORT_WIDTHS if size >= most_held), width), width)
        shelf = self.nodes // 4 if width > SHELVING_WIDTH else 0
        return Sizes(lanes, max(lanes // 4, min(lanes, 4)), support, shelf)


def capacity_for(
    memory: int | None, entries: int, crowd: int, gathered: int = 0, halvings: int = 0
) -> Capacity:
    """For `crowd` problems at a time, whose nodes have `entries` weights each.

    `gathered` counts the entries of a covariance, if each lane has its own.
    """
    if memory:
        per_lane = GPU_BYTES_PER_ENTRY * entries + BYTES_PER_GATHERED_ENTRY * gathered
        most = min(memory // per_lane, GPU_MOST_LANES)
        table = pool = memory // GPU_BYTES_PER_ENTRY
    else:
        most = min(max(CPU_ROUND_ENTRIES // entries, CPU_FEWEST_LANES), CPU_MOST_LANES)
        table, pool = CPU_TABLE_ENTRIES, CPU_POOL_ENTRIES
    wanted = _stepped(FEWEST_LANES, crowd, 2 if crowd <= CPU_FEWEST_LANES else LANE_STEP)
    # A card's round is filled by the roots of one period, and most rounds have far fewer nodes.
    full = wanted if wanted <= 2 * CPU_MOST_LANES else wanted // LANE_STEP
    lanes = max(min(full, _power_of_two(most) >> halvings), 2)
    problems = max(_power_of_two(min(table // entries >> halvings, MOST_PROBLEMS)), lanes)
    nodes = _power_of_two(min(pool // entries >> halvings, NODES_PER_LANE * max(lanes, 64), MOST_NODES))
    # On a CPU a call costs more than its padding does.
    shortest = FEWEST_LANES if memory else min(wanted, CPU_CHUNK)
    chunk = min(max(wanted // 8, shortest), problems, LONGEST_CHUNK)
    return Capacity(lanes, chunk, problems, max(nodes, 4 * problems))


def interpreted_lanes(entries: int, gathered: int) -> int:
    return min(
        max(INTERPRETED_ENTRIES // (entries + gathered // 32), CPU_FEWEST_LANES), INTERPRETED_MOST_LANES
    )


def slots_for(memory: int | None, entries: int, covariances: int) -> int:
    """How many covariances of `entries` numbers each to give room to in one call."""
    most = (memory or 0) // GPU_BYTES_PER_ENTRY or CPU_TABLE_ENTRIES
    return min(_stepped(1, covariances), _power_of_two(min(most // entries, MOST_COVARIANCES)))


def _stepped(size: int, at_least: int, step: int = LANE_STEP) -> int:
    while size < at_least:
        size *= step
    return size


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most, 1).bit_length() - 1
