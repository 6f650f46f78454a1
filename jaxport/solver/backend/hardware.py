"""Choosing between the CPU and a GPU. Without a GPU plug-in, that needs no JAX."""

import sys
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING

from jaxport.errors import InputError

if TYPE_CHECKING:
    import jax


@dataclass(frozen=True)
class Hardware:
    gpu: "jax.Device | None" = None
    memory: int | None = None  # a GPU's, in bytes

    @property
    def description(self) -> str:
        return "cpu" if self.gpu is None else f"{self.gpu.platform} ({self.gpu.device_kind})"

    @property
    def identity(self) -> str:
        """What its executables depend on."""
        return (
            "cpu"
            if self.gpu is None
            else f"{self.description} {self.gpu.id} {self.gpu.client.platform_version}"
        )

    @property
    def argument(self) -> str:
        """For a compiler process."""
        return "cpu" if self.gpu is None else str(self.gpu.client.local_devices().index(self.gpu))

    @cached_property
    def device(self) -> "jax.Device":
        return self.gpu or _cpu_device()


CPU = Hardware()


def select_hardware(request: str) -> Hardware:
    """For "auto", "cpu" or "gpu". Only "auto" may settle for the CPU."""
    if request == "cpu" or (request == "auto" and not _has_plugins()):
        return CPU
    import jax

    try:
        gpu = jax.local_devices(backend="gpu")[0]
    except RuntimeError as error:
        if request == "auto":
            return CPU
        reason = " ".join(str(error).split())[:400]
        raise InputError(
            f"device is 'gpu', but JAX found no usable GPU: {reason.rstrip('.')}. Install jaxport with its "
            "`cuda` extra, and check the driver with nvidia-smi."
        ) from None
    return Hardware(gpu, (gpu.memory_stats() or {}).get("bytes_limit"))


@cache
def _has_plugins() -> bool:
    return "jax_plugins" in sys.modules or find_spec("jax_plugins") is not None


def _cpu_device() -> "jax.Device":
    import jax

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
