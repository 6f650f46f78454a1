"""From a shape to executables, and from those to bytes and back. This is where JAX is imported.

JAX's own persistent cache is switched on for the whole process, and still traces and lowers on every
start. Storing executables leaves the caller's settings alone and skips both.
"""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxport.solver.backend.shapes import Shape, blank_held, blank_posed, blank_shared, blank_walks
from jaxport.solver.problem.arrays import Request
from jaxport.solver.problem.nested import mapped

Executables = dict[str, Callable[..., Any]]
# Measured to halve both the run time and the compile time of these kernels. Minima and maxima then
# need not pass a NaN on, so the kernels never rely on that.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",  # the second for `once`
}


@contextmanager
def jax_settings(device: jax.Device) -> Iterator[None]:
    """For this thread alone, so that the caller's are untouched."""
    with (
        jax.enable_x64(True),
        jax.default_device(device),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@contextmanager
def calling() -> Iterator[None]:
    """Those of the settings that bear on an executable."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def traces(shape: Shape, device: jax.Device) -> dict[str, jax.stages.Traced]:
    """Every function that a search of this shape calls."""
    from jaxport.solver.kernels.tabu import walk
    from jaxport.solver.kernels.traced import tracing
    from jaxport.solver.kernels.transfers import read_rows, write_problems, write_rows
    from jaxport.solver.kernels.tree.rounds import run_rounds

    room, chunk, first = shape.room, shape.chunk, np.int32(0)
    held = blank_held(shape, room.problems, room.nodes + shape.sizes.shelf)
    posed, shared, few = (
        blank_posed(shape, room.problems),
        blank_shared(shape),
        blank_held(shape, chunk, shape.node_chunk),
    )
    start = (blank_posed(shape, chunk), few.tally, few.findings[1:3], few.links)
    rows, search = np.zeros(chunk, np.int32), partial(run_rounds, form=shape.form, sizes=shape.sizes)
    # The first three write their answers over their first arguments.
    calls: dict[str, tuple[Any, ...]] = {
        "search": (search, held, *shared, posed, np.zeros(len(Request._fields))),
        "write problems": (write_problems, (posed, *held[1:]), start, first),
        "write nodes": (write_rows, held.pool, few.pool, first),
        "read results": (read_rows, (held.tally, held.findings[:3]), rows),
        "read notes": (read_rows, held.findings[3:], rows),
        "read nodes": (read_rows, held.pool, np.zeros(shape.node_chunk, np.int32)),
    }
    if shape.periods == 1 and not shape.form.trading:
        calls["walk"] = (walk, shared[1], blank_walks(shape), first)
    with jax_settings(device), tracing():
        return {
            name: jax.jit(function, donate_argnums=(0,) * (place < 3), keep_unused=True).trace(
                *mapped(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), arguments)
            )
            for place, (name, (function, *arguments)) in enumerate(calls.items())
        }


def compile_shape(shape: Shape, device: jax.Device) -> Executables:
    # An option that the user gives in XLA_FLAGS is left as given.
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in CPU_OPTIONS.items() if f"--{name}=" not in flags}

    def build(traced: jax.stages.Traced) -> jax.stages.Compiled:
        lowered = traced.lower()
        if device.platform == "cpu":
            # Another build of XLA may not know an option, and the options change only the speed.
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
        return lowered.compile()

    with jax_settings(device):
        return {name: build(traced) for name, traced in traces(shape, device).items()}


def to_bytes(executables: dict[str, Any]) -> bytes:
    return pickle.dumps({name: serialize_executable.serialize(each) for name, each in executables.items()})


def from_bytes(stored: bytes, device: jax.Device) -> Executables:
    """Each is loaded when it is first called, since most searches need few of them."""
    executables: Executables = {}

    def first_call(name: str, parts: tuple, *arguments: Any) -> Any:
        executables[name] = serialize_executable.deserialize_and_load(
            parts[0], parts[1], parts[2], device.client, [device]
        )
        return executables[name](*arguments)

    for name, parts in pickle.loads(stored).items():
        executables[name] = partial(first_call, name, parts)
    return executables
