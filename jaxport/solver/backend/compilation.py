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
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from platformdirs import user_cache_path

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
# The least recently used go first. A kernel takes about half a megabyte.
MOST_STORED = 400

WATCH_SECONDS = 0.5

_loaded: dict[tuple, Future[jax.stages.Compiled]] = {}


class Kernel(NamedTuple):
    """A function of `kernels/`. It goes by name, so that only a process which compiles imports it."""

    module: str
    name: str
    static: tuple[tuple[str, Hashable], ...] = ()  # its keywords
    donates: bool = False  # whether it writes its answer over its first argument

    def jitted(self) -> Any:
        function = getattr(import_module(f"jaxport.solver.kernels.{self.module}"), self.name)
        return jax.jit(
            partial(function, **dict(self.static)), donate_argnums=(0,) * self.donates, keep_unused=True
        )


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


def foresee(kernel: Kernel, device: jax.Device, arguments: tuple) -> Future[jax.stages.Compiled]:
    """Begin to load or compile the kernel for the shapes of these arguments, in a thread of its own.

    Kernels then compile side by side. XLA cannot be interrupted, but the caller stays free for Ctrl-C.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = (kernel, device, structure, *[(leaf.shape, leaf.dtype) for leaf in leaves])
    known = _loaded.get(key)
    if known is None or (known.done() and known.exception()):
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in key[3:]])
        compiler = ThreadPoolExecutor(1, "jaxport-compiler")
        _loaded[key] = compiler.submit(_obtain, kernel, device, shapes, private_folder())
        compiler.shutdown(wait=False)
    return _loaded[key]


def compiled(
    kernel: Kernel, device: jax.Device, arguments: tuple, watch: Callable[[str], None]
) -> jax.stages.Compiled:
    coming = foresee(kernel, device, arguments)
    while not wait([coming], WATCH_SECONDS).done:
        watch("compiling")
    return coming.result()


def _obtain(kernel: Kernel, device: jax.Device, shapes: tuple, folder: Path | None) -> jax.stages.Compiled:
    name = hashlib.sha256(repr((_build(device), _cpu_options(), kernel, shapes)).encode()).hexdigest()
    if kernel.module == "factoring":
        # JAX connects to LAPACK only as it lowers a call to it, and a stored kernel would crash without.
        with jax_settings(device):
            jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    executable = _load(folder / name, device) if folder else None
    if executable is None:
        executable = _compile(kernel, device, shapes)
        if folder:
            _store(folder / name, executable)
    return executable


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
    here = Path(__file__).parents[1]
    shared = [
        here / f"{name}.py"
        for name in ("problem/arrays", "backend/compilation", "problem/tolerances", "problem/usage")
    ]
    sources = b"".join(path.read_bytes() for path in [*shared, *sorted(here.glob("kernels/**/*.py"))])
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


def _cpu_options() -> dict[str, Any]:
    """An option that the user gives in XLA_FLAGS is left as given."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in CPU_OPTIONS.items() if f"--{name}=" not in flags}


def _compile(kernel: Kernel, device: jax.Device, shapes: tuple) -> jax.stages.Compiled:
    with jax_settings(device):
        lowered = kernel.jitted().lower(*shapes)
        if device.platform == "cpu":
            # Another build of XLA may not know an option, and the options change only the speed.
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(_cpu_options())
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
