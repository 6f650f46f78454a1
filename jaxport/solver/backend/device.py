"""Where one call of the solver runs its kernels, and a count of what they are sent."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from jaxport.solver.backend.build import Build, interpreted
from jaxport.solver.backend.builds import Need, builds_for
from jaxport.solver.backend.general_shapes import SLOTS
from jaxport.solver.backend.hardware import Hardware
from jaxport.solver.backend.shapes import Shape
from jaxport.solver.backend.sizing import Capacity, capacity_for, interpreted_lanes, slots_for

MOST_HALVINGS = 14
# Of the sizes, after running out of memory. Later shards would run out again without.
_halvings: Counter[Hardware] = Counter()


@dataclass
class Traffic:
    """What decides a GPU's speed, counted the same way on any device."""

    moved_bytes: int = 0
    needed_bytes: int = 0  # those of real rows, each sent once
    waits: int = 0  # of the host for the device
    rounds: int = 0
    lanes: int = 0
    real_lanes: int = 0
    support_lanes: int = 0
    real_support_lanes: int = 0
    nodes_fetched: int = 0  # to the host, for a new working set or at the time limit
    seconds: float = 0.0  # in the kernels


@dataclass
class Device:
    hardware: Hardware
    waits: bool = False  # for the best build. Without, it takes whatever is at hand
    watch: Callable[[str], None] = lambda stage: None  # told "compiling" or "solving", several times a second
    seconds_left: Callable[[], float] = lambda: 0.0  # of the sweep's work, at the present pace
    compile_seconds: float = 0.0
    worst_gap: float = 0.0  # of a long search, while it runs
    finished: int = 0  # problems, since the watcher last cleared the count
    used: set[str] = field(default_factory=set)  # the hardware that has done work
    traffic: Traffic = field(default_factory=Traffic)

    def __post_init__(self) -> None:
        self.builds = builds_for(self.hardware)
        if not self.waits:
            self.builds.look_again()

    def capacity(self, entries: int, crowd: int, gathered: int = 0) -> Capacity:
        return capacity_for(self.hardware.memory, entries, crowd, gathered, _halvings[self.hardware])

    def slots(self, entries: int, covariances: int) -> int:
        covariances = covariances if self.waits else min(covariances, SLOTS)
        return slots_for(self.hardware.memory, entries << _halvings[self.hardware], covariances)

    def build_for(self, need: Need) -> Build:
        if self.waits:
            return self._wait_for(need.ideal)
        began, build = time.monotonic(), self._compiled_for(need)
        self.compile_seconds += time.monotonic() - began
        return build or interpreted(_interpreted_shape(need))

    def has_better(self, need: Need, build: Build, seconds: float) -> bool:
        """After `seconds` more of work with this build."""
        self.used.add("cpu" if build.hardware is None else build.hardware.description)
        if self.waits:
            return False
        if stuck := self.builds.after_work(need, build, seconds, self.seconds_left()):
            self._wait_for(stuck)
        return self._compiled_for(need) not in (None, build)

    def make_room(self, error: Exception) -> None:
        """Out of device memory, halve the sizes for the next try. Any other error is raised again.

        JAX reports it as its own error on an executable's first call, and as a ValueError on later ones.
        """
        if "RESOURCE_EXHAUSTED" not in str(error) or _halvings[self.hardware] >= MOST_HALVINGS:
            raise error
        _halvings[self.hardware] += 1
        for build in self.builds.loaded.values():
            build.spare.clear()

    def _compiled_for(self, need: Need) -> Build | None:
        # A kernel of the full size would run out of memory again.
        build = self.builds.at_hand(need, self.seconds_left())
        return None if _halvings[self.hardware] and build and build.shape != need.ideal else build

    def _wait_for(self, shape: Shape) -> Build:
        began = time.monotonic()
        build = self.builds.exactly(shape, lambda: self.watch("compiling"))
        self.compile_seconds += time.monotonic() - began
        return build


def _interpreted_shape(need: Need) -> Shape:
    """Nothing is padded, and only the nodes that there are take lanes."""
    least, ideal = need
    room, entries = least.room, least.periods * least.room.width
    lanes = interpreted_lanes(entries, entries * (room.rank or room.width) * (room.slots > 1))
    # An array of one row would stand for all rows.
    room = room._replace(problems=max(room.problems, 2), nodes=ideal.room.nodes)
    lanes = min(lanes, room.nodes // 4)
    sizes = ideal.sizes._replace(lanes=lanes, packet=max(lanes // 4, 8), support=least.sizes.support)
    return least._replace(room=room, sizes=sizes, chunk=0)
