"""Running stored executables, on a CPU or a GPU.

Importing JAX takes longer than most sweeps do, so this goes straight to the runtime under it, in jaxlib.
That has no stable interface, so its version is fixed in pyproject.toml. None of JAX's settings reach it.
"""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxport.solver.problem.nested import Record, leaves, mapped, rebuilt

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "1")  # as JAX does, or XLA reports each of its steps

from jaxlib import _jax, xla_client


@dataclass(frozen=True)
class ArrayType:
    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: ClassVar = False


class Stored(NamedTuple):
    """One compiled function."""

    code: bytes
    takes: list[ArrayType]
    gives: Any  # a record of types


class _OneDevice(_jax.SingleDeviceSharding):
    """With what JAX would add to that class."""

    memory_kind = property(lambda self: self._memory_kind)

    def _to_xla_hlo_sharding(self, dimensions: int) -> Any:
        return xla_client.HloSharding.replicate()


class Runtime:
    def __init__(self, device: Any) -> None:
        self.device, self.sharding = device, _OneDevice(device)

    def sent(self, array: np.ndarray, kind: ArrayType) -> Any:
        """On a CPU it may share the host's memory."""
        # The runtime would take any array of the right length in bytes.
        if array.shape != kind.shape or array.dtype != kind.dtype:
            raise TypeError(f"A kernel that takes {kind} was given {ArrayType(array.shape, array.dtype)}.")
        return _jax.batched_device_put(kind, self.sharding, [array], [self.device], enable_x64=True)

    def resident(self, record: Record) -> Record:
        return mapped(lambda part: self.sent(part, ArrayType(part.shape, part.dtype)), record)


@cache
def runtime_for(gpu: Any, process: int) -> Runtime:
    """Without a GPU, the CPU's. A forked process cannot use its parent's."""
    if gpu is not None:
        return Runtime(gpu)
    # Handing these short calls to another thread would only delay them.
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return Runtime(client.devices()[0])


class Executable:
    """Takes records of the host's arrays or the device's, and gives the device's, for `np.asarray`."""

    def __init__(self, runtime: Runtime, stored: Stored) -> None:
        self.runtime, self.stored = runtime, stored

    @cached_property
    def loaded(self) -> tuple[Any, list]:
        """Loading lets other threads run."""
        device, sharding = self.runtime.device, self.runtime.sharding
        code = device.client.deserialize_executable(
            self.stored.code, executable_devices=_jax.DeviceList((device,))
        )
        return code, [
            _jax.array_result_handler(kind, sharding, True, True) for kind in leaves(self.stored.gives)
        ]

    def __call__(self, *arguments: Any) -> Any:
        (code, receivers), sent = self.loaded, self.runtime.sent
        given = [
            part if type(part) is _jax.ArrayImpl else sent(part, kind)
            for part, kind in zip(leaves(arguments), self.stored.takes, strict=True)
        ]
        return rebuilt(self.stored.gives, code.execute_sharded(given).consume_with_handlers(receivers))
