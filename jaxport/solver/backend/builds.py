"""The kernels that are at hand, and when a better one is worth compiling.

A search can always start at once, interpreted. A general kernel is several times as fast, and serves many
studies. One that is compiled for the search's own shape is the fastest.
"""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from jaxport.solver.backend.build import Build, compiled
from jaxport.solver.backend.compiler_process import CompilerProcess
from jaxport.solver.backend.general_shapes import general_shapes
from jaxport.solver.backend.hardware import Hardware
from jaxport.solver.backend.kernel_cache import KernelCache, cache_folder, read_kernel
from jaxport.solver.backend.shapes import Shape

WATCH_SECONDS = 0.25
# Seconds of work that repay loading a stored kernel: while the search waits, and on a spare core.
LOADING_SECONDS = (0.5, 0.15)
PAST_SHARE = 0.5  # of the time already lost, which further sweeps of this process may lose again
# No build starts before a search has had this long to end by itself.
PATIENCE_SECONDS = 0.8
# Seconds of work, done and to come, that repay a build: from the interpreter, and from a general kernel.
# On a spare core it costs the search nothing, and need only have a chance to arrive.
REPAYING_SECONDS, WITH_SPARE_CORE = (10.0, 40.0), (3.0, 8.0)
# A kernel that is within this many times the cost of the best is not replaced.
NEAR_ENOUGH = 1.15


class Need(NamedTuple):
    least: Shape  # that can hold a search
    ideal: Shape  # to compile for it


class Builds:
    """Those of one device and cache folder, which all sweeps of a process share."""

    def __init__(self, hardware: Hardware, folder: Path) -> None:
        self.hardware, self.cache = hardware, KernelCache(folder, hardware.identity)
        self.loaded: dict[Shape, Build] = {}
        self.compiling: CompilerProcess | None = None
        self._loading: tuple[Build, threading.Thread] | None = None
        self.patience_seconds = PATIENCE_SECONDS
        self.started = 0  # compilations
        self._stored = self.cache.stored()
        # Seconds on slower builds, by the shape that would be better.
        self._lost: dict[Shape, float] = defaultdict(float)
        self._forgone: dict[Shape, float] = defaultdict(float)  # seconds without each kernel that is stored
        self._failed: set[Shape] = set()
        self._lock = threading.RLock()

    def look_again(self) -> None:
        """Another process may have stored a kernel."""
        self._stored = self.cache.stored()

    def at_hand(self, need: Need, seconds_left: float) -> Build | None:
        """The fastest that is loaded. Starts to load a faster one, if the work would repay that."""
        with self._lock:
            self._collect()
            covering = [] if _interprets_only() else list(self._covering(need))
            # A kernel that only betters another must first show that it is missed.
            to_come = 0.0 if self.loaded.keys() & covering else seconds_left
            for shape in covering:
                worth = max(self._forgone[shape] * PAST_SHARE, to_come)
                if not self._loading and worth >= LOADING_SECONDS[_has_spare_core()]:
                    self._load(shape, waiting=not _has_spare_core())
                if shape in self.loaded:
                    return self.loaded[shape]
        return None

    def exactly(self, shape: Shape, watch: Callable[[], None]) -> Build:
        """Wait for it. Where no process can be started or nothing stored, compile it in this one."""
        with self._lock:
            if shape not in self.loaded:
                self.look_again()
                self._load(shape, waiting=True)
            if shape not in self.loaded and shape not in self._failed:
                self._start(shape)
                while self.compiling and not self.compiling.has_ended(WATCH_SECONDS):
                    watch()
                self._collect()
                self._load(shape, waiting=True)
            if shape not in self.loaded:
                from jaxport.solver.backend.compilation import compile_shape

                watch()
                self.loaded[shape] = compiled(
                    shape, compile_shape(shape, self.hardware.device), self.hardware
                )
            return self.loaded[shape]

    def after_work(self, need: Need, build: Build, seconds: float, seconds_left: float) -> Shape | None:
        """Start a better build if the work would repay it. Gives one that repays it, but will not start."""
        is_compiled = build.hardware is not None
        for shape in islice(self._covering(need), 1):
            self._forgone[shape] += seconds / (1 + is_compiled)
        lanes = need.ideal.sizes.lanes
        if is_compiled and build.shape.cost_for(lanes) <= NEAR_ENOUGH * need.ideal.cost_for(lanes):
            return None
        better = need.ideal if is_compiled else general_for(need, self.hardware.memory) or need.ideal
        self._lost[better] += seconds
        lost, enough = (
            self._lost[better],
            (WITH_SPARE_CORE if _has_spare_core() else REPAYING_SECONDS)[is_compiled],
        )
        if lost < self.patience_seconds or lost + seconds_left < enough or _interprets_only():
            return None
        with self._lock:
            self._collect()
            if better in self._failed:
                return better if lost >= REPAYING_SECONDS[is_compiled] else None
            if not self.compiling and better not in self._stored and better not in self.loaded:
                self._start(better)
        return None

    def _covering(self, need: Need) -> Iterator[Shape]:
        shapes = [shape for shape in {*self._stored, *self.loaded} if shape.covers(need.least)]
        lanes = need.ideal.sizes.lanes
        # Loading a second kernel is worth more than a small gain.
        return iter(
            sorted(
                shapes,
                key=lambda each: (each.cost_for(lanes) * NEAR_ENOUGH ** (each not in self.loaded), each),
            )
        )

    def _load(self, shape: Shape, *, waiting: bool) -> None:
        """Nothing happens if it is loaded already, or not stored."""
        if shape in self.loaded:
            return
        self._finish_loading()
        if shape in self.loaded or shape not in self._stored:
            return
        if not (kernel := read_kernel(self._stored[shape])):
            del self._stored[shape]
            return
        build = compiled(shape, kernel, self.hardware)
        # Exit waits for this thread, which must not be inside XLA when that is torn down.
        self._loading = build, threading.Thread(target=build.prepare, daemon=False)
        self._loading[1].start()
        if waiting:
            self._finish_loading()

    def _finish_loading(self) -> None:
        if self._loading:
            build, loader = self._loading
            loader.join()
            self.loaded[build.shape], self._loading = build, None

    def _start(self, shape: Shape) -> None:
        if self.compiling and self.compiling.shape == shape:
            return
        if self.compiling:
            self.compiling.stop()
        self.compiling, self.started = None, self.started + 1
        with suppress(OSError):
            self.compiling = CompilerProcess(shape, self.cache.path(shape), self.hardware.argument)
        if not self.compiling:
            self._failed.add(shape)

    def _collect(self) -> None:
        if self._loading and not self._loading[1].is_alive():
            self._finish_loading()
        if self.compiling and self.compiling.has_ended():
            shape, self.compiling = self.compiling.shape, None
            self.look_again()
            if shape not in self._stored:
                self._failed.add(shape)
            self._load(shape, waiting=not _has_spare_core())


def builds_for(hardware: Hardware) -> Builds:
    return _builds(hardware, cache_folder(), os.getpid())


@cache
def _builds(hardware: Hardware, folder: Path, process: int) -> Builds:
    """A forked process needs its own, since it has none of XLA's threads."""
    return Builds(hardware, folder)


def general_for(need: Need, memory: int | None) -> Shape | None:
    covering = [shape for shape in general_shapes(memory) if shape.covers(need.least)]
    return min(covering, key=lambda shape: shape.cost_for(need.ideal.sizes.lanes), default=None)


def _interprets_only() -> bool:
    return os.environ.get("JAXPORT_COMPILER") == "off"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _has_spare_core() -> bool:
    """A Ray worker is told to keep to one."""
    return cores() > 1 and os.environ.get("PJRT_NPROC") != "1"
