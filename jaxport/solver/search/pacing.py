"""When a search moves to a narrower working set, and when it tunes one.

Each is worth what it would save on the nodes that are likely to come. The costs are rough nanoseconds on one
core. They stand in for a clock, so that a search is repeatable.
"""

from dataclasses import dataclass

from jaxport.solver.backend.shapes import ENTRY_COST, IDLE_LANES, MOST_TIMED_LANES, PRODUCT_COST, ROUND_COST
from jaxport.solver.search.working_set import DENSE_WIDTH, NARROWEST, TUNED_WIDTH

# The same, interpreted.
CALLS_COST, SLOW_ENTRY_COST = 8_000_000, 1500
MOVING_COST, FACTORISING_COST = 3_500_000, 0.2
TUNING_COST, TUNING_STEP_COST = 2.5, 2_000_000
# Each width has a kernel, which takes about this long to load. A small step down must save that too.
RUNG_COST = 300_000_000
LONG_SEARCH, LONG_SEARCH_NODES = 300_000_000, 1000
# At this gap or more, a long search gives this many times its own work to the search by swaps.
HOPELESS_GAP, SWAPPING_SHARE = 0.3, 2.0
FEWEST_INTERPRETED = 6  # rounds between reviews
DIVING_NODES, DIVING_SHARE = 300, 0.25
LONGEST_CALL = 50_000_000
# The working set is made again each time the work has multiplied by this.
REVIEW_SPACING, LONGEST_STRETCH = 3, 10_000_000_000
# An open node brings at least this many more, and at most this many, however many have gone before.
FEWEST_TO_COME, MOST_TO_COME, FEWEST_ROUNDS = 2, 20, 3


@dataclass
class Pace:
    periods: int
    covariances: int = 1  # of the present working set
    lanes: int = 1  # likewise
    interpreted: bool = False  # likewise
    nodes: int = 0  # so far
    work: float = 0.0
    next_review: float = 0.0
    last_swapped: float = 0.0
    dived: float = 0.0  # of the work

    def round_cost(self, width: int, rank: int) -> float:
        entries = (min(self.lanes, MOST_TIMED_LANES) + IDLE_LANES) * self.periods * width
        fixed, each = (CALLS_COST, SLOW_ENTRY_COST) if self.interpreted else (ROUND_COST, ENTRY_COST)
        return fixed + entries * (each + PRODUCT_COST * min(rank, width))

    def to_come(self, queued: int) -> float:
        """In rounds."""
        nodes = FEWEST_TO_COME * queued + min(self.nodes, MOST_TO_COME * queued)
        return max(nodes / self.lanes, FEWEST_ROUNDS)

    def building_cost(self, width: int, rank: int) -> float:
        return (
            MOVING_COST
            + self.covariances * (width + 3 * min(rank, width)) * min(rank, width) ** 2 * FACTORISING_COST
        )

    def tuning_cost(self, width: int) -> float:
        return self.covariances * (TUNING_STEP_COST + TUNING_COST * width**3)

    def tunes(self, width: int, queued: int) -> bool:
        """A wide set is tuned only for trees that have grown, since roots gain little by it."""
        rounds = (
            self.to_come(queued)
            if width <= DENSE_WIDTH
            else min(self.to_come(queued), self.nodes / self.lanes)
        )
        # In a small universe it gains too little to pay for a compilation, unless the search is long.
        worthy = (width >= NARROWEST or self.is_long) and width <= TUNED_WIDTH
        return worthy and rounds * self.round_cost(width, width) >= self.tuning_cost(width)

    def narrows(self, width: int, rank: int, narrower: int, queued: int) -> bool:
        saved = self.to_come(queued) * (self.round_cost(width, rank) - self.round_cost(narrower, rank))
        return saved >= self.building_cost(narrower, rank) + RUNG_COST * (
            narrower > NARROWEST and 4 * narrower >= width
        )

    @property
    def is_long(self) -> bool:
        return self.work >= LONG_SEARCH and self.nodes >= LONG_SEARCH_NODES

    def swapping(self, gap: float) -> float:
        """The work to give to a local search now. The wider the gap, the less the tree is likely to find."""
        if not self.is_long:
            return 0.0
        since, self.last_swapped = self.work - self.last_swapped, self.work
        return since * min(gap / HOPELESS_GAP, 1) * SWAPPING_SHARE

    @property
    def dives(self) -> bool:
        """Whether the next rounds should go deep, where relaxations are nearly plans."""
        return self.nodes >= DIVING_NODES and self.dived < DIVING_SHARE * self.work

    def plan_review(self, width: int, rank: int) -> None:
        cost = self.building_cost(width, rank) + self.tuning_cost(width) * (width <= DENSE_WIDTH)
        self.next_review = max(
            min(REVIEW_SPACING * self.work, self.work + LONGEST_STRETCH), self.work + 2 * cost
        )
        if self.interpreted:  # its rounds are slow, but a small tree is no likelier to grow
            self.next_review = max(
                self.next_review, self.work + FEWEST_INTERPRETED * self.round_cost(width, rank)
            )
        if width < NARROWEST:  # then a new set would differ only by its tuning
            self.next_review = max(self.next_review, LONG_SEARCH)
