"""The device that the kernels run on, and how batches of any length reach it in one compiled shape."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxport.errors import InputError
from jaxport.solver.compilation import compiled

# A CPU tile is small enough for an iteration's arrays to stay in cache, and a call loops over a few.
CPU_TILE_ENTRIES = 4096
CPU_TILES_PER_CALL = 6
VECTOR_LANES = 16
# A GPU call is one tile. An entry takes about 250 bytes there, so this fills a quarter of the memory.
GPU_BYTES_PER_ENTRY = 1024
GPU_MOST_LANES = 16_384


def select_device(request: str) -> jax.Device:
    """The device for "auto", "cpu" or "gpu". Only "auto" may settle for the CPU."""
    if request != "cpu":
        try:
            return jax.local_devices(backend="gpu")[0]
        except RuntimeError as error:
            if request == "gpu":
                raise InputError(
                    "device is 'gpu', but JAX found no usable GPU. Install jaxport with its `cuda` extra "
                    "and check the driver with nvidia-smi, or choose device 'cpu'."
                ) from error
    return jax.local_devices(backend="cpu")[0]


def describe_device(request: str) -> str:
    device = select_device(request)
    return "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"


class Tiling(NamedTuple):
    """A call holds `capacity` lanes and works through them `tile` at a time."""

    tile: int
    capacity: int


@dataclass
class Device:
    """Runs kernels over batches, in calls sized to the hardware."""

    hardware: jax.Device
    halvings: int = 0
    compile_seconds: float = 0.0

    @contextmanager
    def active(self) -> Iterator[None]:
        """JAX settings for this thread alone, so that the caller's are untouched."""
        with (
            jax.enable_x64(True),
            jax.default_device(self.hardware),
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            yield

    def tiling(self, entries_per_lane: int) -> Tiling:
        memory = (self.hardware.memory_stats() or {}).get("bytes_limit")
        if memory:
            lanes = min(memory // (GPU_BYTES_PER_ENTRY * entries_per_lane), GPU_MOST_LANES)
            tiles = 1
        else:
            lanes = max(CPU_TILE_ENTRIES // entries_per_lane, VECTOR_LANES)
            tiles = max(CPU_TILES_PER_CALL * CPU_TILE_ENTRIES // (lanes * entries_per_lane), 1)
        tile = max((1 << max(lanes, 1).bit_length() - 1) >> self.halvings, 1)
        return Tiling(tile, tile * tiles)

    def map(self, kernel: Callable[..., Any], shared: tuple, lanes: Any, entries_per_lane: int) -> Any:
        """Apply `kernel(*shared, lanes, count, tile=...)` to a record of host arrays, one row per lane."""
        while True:
            tiling = self.tiling(entries_per_lane)
            try:
                return self._map_in_calls(kernel, shared, lanes, tiling)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or tiling.tile == 1:
                    raise
                self.halvings += 1

    def _map_in_calls(self, kernel: Callable[..., Any], shared: tuple, lanes: Any, tiling: Tiling) -> Any:
        total = len(jax.tree.leaves(lanes)[0])
        executable, parts = None, []
        for start in range(0, total, tiling.capacity):
            count = min(tiling.capacity, total - start)
            filled = jax.tree.map(partial(_call_rows, start=start, count=count, tiling=tiling), lanes)
            arguments = (*shared, filled, np.int32(count))
            if executable is None:
                began = time.monotonic()
                executable = compiled(kernel, self.hardware, arguments, tiling.tile)
                self.compile_seconds += time.monotonic() - began
            answers, answer_record = jax.tree.flatten(executable(*arguments))
            parts.append([np.asarray(answer)[:count] for answer in answers])
        return jax.tree.unflatten(answer_record, map(np.concatenate, zip(*parts, strict=True)))


def _call_rows(column: np.ndarray, start: int, count: int, tiling: Tiling) -> np.ndarray:
    """One call's rows. Copies of a real lane fill the last tile, and tiles beyond it are never read."""
    column = column[start : start + count]
    if count == tiling.capacity:
        return column
    padded = np.empty((tiling.capacity, *column.shape[1:]), column.dtype)
    padded[:count] = column
    padded[count : count + -count % tiling.tile] = column[-1]
    return padded


def over_tiles(solve_tile: Callable[[Any], Any], lanes: Any, count: jax.Array, tile: int) -> Any:
    """Inside a kernel, map over the tiles that hold the first `count` lanes.

    The trip count is data, so a short batch is cheap without a compilation of its own.
    """
    capacity = len(jax.tree.leaves(lanes)[0])
    solve_tile = jax.jit(solve_tile)  # traced once, for its shapes and for the loop

    def cut(index: jax.Array) -> Any:
        return jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, index * tile, tile), lanes)

    def step(index: jax.Array, answers: Any) -> Any:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index * tile, 0),
            answers,
            solve_tile(cut(index)),
        )

    one_tile = jax.tree.map(
        lambda column: jax.ShapeDtypeStruct((tile, *column.shape[1:]), column.dtype), lanes
    )
    shapes = jax.eval_shape(solve_tile, one_tile)
    empty = jax.tree.map(lambda part: jnp.zeros((capacity, *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(0, (count + tile - 1) // tile, step, empty)
