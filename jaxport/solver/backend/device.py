"""The device that the kernels run on, the sizes that suit it, and a count of what it is sent."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxport.errors import InputError
from jaxport.solver.backend.compilation import Kernel, compiled, foresee, jax_settings

# A CPU round is small enough for an iteration's arrays to stay in cache, and wide enough for its products.
CPU_ROUND_ENTRIES, CPU_FEWEST_LANES, CPU_MOST_LANES = 7168, 16, 128
CPU_TABLE_ENTRIES, CPU_POOL_ENTRIES = 1 << 20, 1 << 23
# An entry of a round takes about 250 bytes on a GPU, so this fills a quarter of the memory.
GPU_BYTES_PER_ENTRY, GPU_MOST_LANES = 1024, 16_384
# A round has few more lanes than the sweep has problems, since most trees are little more than a root.
FEWEST_LANES, LANE_STEP = 4, 4
# A search may be left with few of a sweep's problems, and its last transfer is padded to a whole chunk.
LONGEST_CHUNK = 512
MOST_PROBLEMS, MOST_COVARIANCES, MOST_NODES, NODES_PER_LANE = 8192, 256, 1 << 18, 256


def select_device(request: str) -> jax.Device:
    """The device for "auto", "cpu" or "gpu". Only "auto" may settle for the CPU."""
    reason = "it has no GPU plug-in"
    try:
        if request != "cpu":
            return jax.local_devices(backend="gpu")[0]
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:400]
    if request == "gpu":
        raise InputError(
            f"device is 'gpu', but JAX found no usable GPU: {reason.rstrip('.')}. Install jaxport with its "
            "`cuda` extra, and check the driver with nvidia-smi."
        )
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        # JAX starts every back end at once, and fails if a GPU plug-in does. Then start only the CPU's.
        asked = jax.config.values["jax_platforms"]
        if asked and "cpu" not in asked:
            raise InputError(f"JAX_PLATFORMS is {asked!r}, which leaves out the CPU. Unset it.") from error
        jax.config.update("jax_platforms", "cpu")
        try:
            return jax.local_devices(backend="cpu")[0]
        finally:
            jax.config.update("jax_platforms", asked)


def describe_device(request: str) -> str:
    device = select_device(request)
    return "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"


class Capacity(NamedTuple):
    """Each is a power of two."""

    lanes: int  # nodes in a round
    chunk: int  # rows in one transfer
    problems: int
    nodes: int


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
    seconds: float = 0.0  # in compiled code


def _no_watcher(stage: str) -> None:
    pass


@dataclass
class Device:
    hardware: jax.Device
    watch: Callable[[str], None] = _no_watcher  # told "compiling" or "solving", several times a second
    halvings: int = 0  # of the sizes, after running out of memory
    compile_seconds: float = 0.0
    finished: int = 0  # problems, since the watcher last cleared the count
    traffic: Traffic = field(default_factory=Traffic)

    @contextmanager
    def active(self) -> Iterator[None]:
        with jax_settings(self.hardware):
            yield

    def memory(self) -> int | None:
        """The bytes that a GPU has, or None for a CPU."""
        return (
            None
            if self.hardware.platform == "cpu"
            else (self.hardware.memory_stats() or {}).get("bytes_limit")
        )

    def capacity(self, entries: int, crowd: int) -> Capacity:
        """For `crowd` problems at a time, whose nodes have `entries` weights each."""
        memory = self.memory()
        if memory:
            most = min(memory // (GPU_BYTES_PER_ENTRY * entries), GPU_MOST_LANES)
            table = pool = memory // GPU_BYTES_PER_ENTRY
        else:
            most = min(max(CPU_ROUND_ENTRIES // entries, CPU_FEWEST_LANES), CPU_MOST_LANES)
            table, pool = CPU_TABLE_ENTRIES, CPU_POOL_ENTRIES
        wanted = FEWEST_LANES
        while wanted < crowd:
            wanted *= LANE_STEP
        # A card's round is filled by the roots of one period, and most rounds have far fewer nodes.
        full = wanted if wanted <= 2 * CPU_MOST_LANES else wanted // LANE_STEP
        lanes = max(min(full, _power_of_two(most) >> self.halvings), 2)
        problems = max(_power_of_two(min(table // entries >> self.halvings, MOST_PROBLEMS)), lanes)
        nodes = _power_of_two(
            min(pool // entries >> self.halvings, NODES_PER_LANE * max(lanes, 64), MOST_NODES)
        )
        chunk = min(max(wanted // 8, FEWEST_LANES), problems, LONGEST_CHUNK)
        return Capacity(lanes, chunk, problems, max(nodes, 4 * problems))

    def slots(self, entries: int, covariances: int) -> int:
        """How many covariances of `entries` numbers each to give room to in one call."""
        most = (self.memory() or 0) // GPU_BYTES_PER_ENTRY or CPU_TABLE_ENTRIES
        wanted = 1
        while wanted < covariances:
            wanted *= LANE_STEP
        return min(wanted, _power_of_two(min(most // entries, MOST_COVARIANCES)))

    def foresee(self, kernel: Kernel, *arguments: Any) -> None:
        foresee(kernel, self.hardware, arguments)

    def call(self, kernel: Kernel, *arguments: Any) -> Any:
        """From NumPy arrays to NumPy arrays."""
        executable, began = self.compiled(kernel, *arguments), time.monotonic()
        answer = jax.tree.map(np.asarray, executable(*arguments))
        sent = sum(
            part.nbytes for part in jax.tree.leaves((arguments, answer)) if isinstance(part, np.ndarray)
        )
        self.traffic.seconds += time.monotonic() - began
        self.traffic.moved_bytes += sent
        self.traffic.needed_bytes += sent
        self.traffic.waits += 1
        return answer

    def compiled(self, kernel: Kernel, *arguments: Any) -> jax.stages.Compiled:
        began = time.monotonic()
        executable = compiled(kernel, self.hardware, arguments, self.watch)
        self.compile_seconds += time.monotonic() - began
        return executable


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most, 1).bit_length() - 1
