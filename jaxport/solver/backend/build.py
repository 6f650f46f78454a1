"""A kernel that is ready to run: interpreted by NumPy, or compiled for a device."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxport.solver.backend.hardware import Hardware
from jaxport.solver.backend.shapes import Shape, blank_tables
from jaxport.solver.kernels.tabu import walk
from jaxport.solver.kernels.transfers import read_rows, write_problems, write_rows
from jaxport.solver.kernels.tree.rounds import run_rounds
from jaxport.solver.problem.nested import Record

if TYPE_CHECKING:
    from jaxport.solver.backend.runtime import Runtime


@dataclass(frozen=True, eq=False)
class Build:
    shape: Shape
    functions: dict[str, Any]
    hardware: Hardware | None = None  # None if it is interpreted
    runtime: "Runtime | None" = None  # likewise
    # Filling new tables with zeros would cost a small search more than its rounds, so they are kept.
    spare: list[tuple] = field(default_factory=list)

    def call(self, name: str, *arguments: Any) -> Any:
        function: Callable[..., Any] = self.functions[name]
        if self.runtime:
            return function(*arguments)
        with np.errstate(all="ignore"):
            return function(*arguments)

    def tables(self) -> tuple:
        """For a search's problems and nodes."""
        return self.spare.pop() if self.spare else self.call("make tables")

    def resident(self, record: Record) -> Record:
        """On its device."""
        return self.runtime.resident(record) if self.runtime else record

    def prepare(self) -> None:
        """Load what every search calls. The rest is loaded when it is first called."""
        with suppress(RuntimeError, ValueError):  # the search meets these again, and can answer them
            for name in ("search", "write problems", "write nodes", "read results"):
                _ = self.functions[name].loaded
            self.spare.append(self.tables())


def interpreted(shape: Shape) -> Build:
    functions = {
        "search": partial(run_rounds, form=shape.form, sizes=shape.sizes),
        "make tables": partial(blank_tables, shape),
        "write problems": write_problems,
        "write nodes": write_rows,
        "walk": walk,
    }
    return Build(shape, functions | {f"read {each}": read_rows for each in ("results", "notes", "nodes")})


def compiled(shape: Shape, kernel: bytes, hardware: Hardware) -> Build:
    from jaxport.solver.backend.runtime import Executable, runtime_for

    runtime = runtime_for(hardware.gpu, os.getpid())
    functions = {name: Executable(runtime, stored) for name, stored in pickle.loads(kernel).items()}
    return Build(shape, functions, hardware, runtime)
