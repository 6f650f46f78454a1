"""Compile each kernel once per shape, and keep the executable for later processes.

JAX's own persistent cache is switched on for the whole process, and still traces and lowers on every
start. Storing executables leaves the caller's settings alone and skips both.
"""

import hashlib
import os
import pickle
import platform
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from platformdirs import user_cache_path

# Measured to halve both the run time and the compile time of these kernels. Minima and maxima then
# need not pass a NaN on, so the kernels never rely on that.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# The least recently used go first. A kernel takes about half a megabyte.
MOST_STORED = 400

_loaded: dict[tuple, jax.stages.Compiled] = {}


def compiled(
    kernel: Callable[..., Any], device: jax.Device, arguments: tuple, tile: int
) -> jax.stages.Compiled:
    """`kernel(*arguments, tile=tile)`, compiled for these shapes."""
    shapes = tuple((leaf.shape, leaf.dtype.str) for leaf in jax.tree.leaves(arguments))
    key = (kernel, device, tile, shapes)
    if key not in _loaded:
        folder = private_folder()
        name = hashlib.sha256(repr((_build(device), kernel.__name__, tile, shapes)).encode()).hexdigest()
        executable = _load(folder / name, device) if folder else None
        if executable is None:
            executable = _compile(partial(kernel, tile=tile), device, arguments)
            if folder:
                _store(folder / name, executable)
        _loaded[key] = executable
    return _loaded[key]


def private_folder() -> Path | None:
    """A folder that only this user can write to, or none: whoever can write a kernel can run code."""
    folder = Path(os.environ.get("JAXPORT_CACHE") or user_cache_path("jaxport")) / "kernels"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except OSError:
        return None
    shared = os.name == "posix" and (
        found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return None if shared else folder


@cache
def _build(device: jax.Device) -> tuple:
    """All that an executable depends on but its shapes. A home folder may serve machines that differ."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    processor = platform.machine() + platform.processor()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return (
        hashlib.sha256(sources).hexdigest(),
        [version(package) for package in ("jax", "jaxlib", "optax")],
        (device.id, device.device_kind, device.client.platform_version, processor),
        os.environ.get("XLA_FLAGS"),
    )


def _compile(kernel: Callable[..., Any], device: jax.Device, arguments: tuple) -> jax.stages.Compiled:
    lowered = jax.jit(kernel).lower(*arguments)
    if device.platform == "cpu":
        # Another build of XLA may not know an option, and the options change only the speed.
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(CPU_OPTIONS)
    return lowered.compile()


def _load(path: Path, device: jax.Device) -> jax.stages.Compiled | None:
    # Whatever is wrong with a stored kernel, the remedy is to compile it again.
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            path.touch()
            code, inputs, outputs = pickle.loads(stored[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
    return None


def _store(path: Path, executable: jax.stages.Compiled) -> None:
    # A full or read-only disk costs the next process a compilation, and must not end this one.
    with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        stored = pickle.dumps(serialize_executable.serialize(executable))
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial_file:
            partial_file.write(hashlib.sha256(stored).digest() + stored)
        Path(partial_file.name).replace(path)
        for old in sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)[:-MOST_STORED]:
            old.unlink()
