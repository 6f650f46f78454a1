"""From a shape to the bytes of its executables. This is where JAX is imported.

JAX's own persistent cache is switched on for the whole process, and still traces and lowers on every
start. Storing executables leaves the caller's settings alone and skips both.
"""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxlib.mlir.passmanager import PassManager

from jaxport.solver.backend.runtime import ArrayType, Stored
from jaxport.solver.backend.shapes import (
    Shape,
    blank_held,
    blank_posed,
    blank_shared,
    blank_tables,
    blank_walks,
)
from jaxport.solver.kernels.tabu import walk
from jaxport.solver.kernels.traced import tracing
from jaxport.solver.kernels.transfers import read_rows, write_problems, write_rows
from jaxport.solver.kernels.tree.rounds import run_rounds
from jaxport.solver.problem.arrays import Request
from jaxport.solver.problem.nested import leaves, mapped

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


def traces(shape: Shape, device: jax.Device) -> dict[str, jax.stages.Traced]:
    """Every function that a search of this shape calls."""
    chunk, first = shape.chunk, np.int32(0)
    (posed, held), shared, few = (
        blank_tables(shape),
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
        "make tables": (
            partial(mapped, lambda part: jax.numpy.zeros(part.shape, part.dtype), (posed, held)),
        ),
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


def compile_shape(shape: Shape, device: jax.Device) -> bytes:
    # An option that the user gives in XLA_FLAGS is left as given.
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in CPU_OPTIONS.items() if f"--{name}=" not in flags}

    def build(traced: jax.stages.Traced) -> jax.stages.Compiled:
        lowered = traced.lower()
        # Where each operation came from is a fifth of a kernel's bytes, and of the time to load it.
        module: Any = lowered.compiler_ir()
        PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)
        if device.platform == "cpu":
            # Another build of XLA may not know an option, and the options change only the speed.
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
        return lowered.compile()

    def stored(traced: jax.stages.Traced) -> Stored:
        takes, gives = mapped(
            lambda part: ArrayType(part.shape, part.dtype), (traced.args_info[0], traced.out_info)
        )
        return Stored(
            device.client.serialize_executable(build(traced).runtime_executable()), leaves(takes), gives
        )

    with jax_settings(device):
        return pickle.dumps({name: stored(traced) for name, traced in traces(shape, device).items()})
