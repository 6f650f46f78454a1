"""Compiling in a process of its own. XLA cannot be interrupted, but a process can be ended."""

import atexit
import os
import subprocess
import sys
import threading
from pathlib import Path

from jaxport.solver.backend.kernel_cache import write_kernel
from jaxport.solver.backend.shapes import Shape


class CompilerProcess:
    """Writes one kernel to its file. It ends with this process, however that ends."""

    def __init__(self, shape: Shape, path: Path, device: str) -> None:
        """`device` is "cpu", or the number of a GPU."""
        self.shape = shape
        # The search has most of a card's memory already.
        settings = {"JAX_PLATFORMS": "cpu"} if device == "cpu" else {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, shape.name, str(path), device],
            env=os.environ
            | settings
            | {"OPENBLAS_NUM_THREADS": "1"}
            | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C in a notebook need not lose the work
        )
        atexit.register(self.stop)

    def has_ended(self, within: float = 0.0) -> bool:
        try:
            self._process.wait(within)
        except subprocess.TimeoutExpired:
            return False
        self.stop()
        return True

    def stop(self) -> None:
        atexit.unregister(self.stop)
        with self._process:
            self._process.kill()


def _compile(name: str, file: str, device: str) -> None:
    def end_with_the_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    from filelock import FileLock

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    path = Path(file)
    # Of the workers on a machine, one compiles, and the others find its file.
    with FileLock(f"{file}.lock"):
        if not path.exists():
            import jax

            from jaxport.solver.backend.compilation import compile_shape

            backend, number = ("cpu", 0) if device == "cpu" else ("gpu", int(device))
            hardware = jax.local_devices(backend=backend)[number]
            write_kernel(path, compile_shape(Shape.named(name), hardware))


if __name__ == "__main__":
    _compile(*sys.argv[1:])
    os._exit(0)
