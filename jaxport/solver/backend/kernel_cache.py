"""The folder in which compiled kernels are kept for later processes."""

import atexit
import hashlib
import os
import platform
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_path

from jaxport.solver.backend.shapes import Shape

# The least recently used go first. A kernel takes about two megabytes.
MOST_STORED = 400
DIGEST_BYTES = 32


class KernelCache:
    """Those of one kind of device. Each file is named for what built it and for its shape."""

    def __init__(self, folder: Path, hardware: str) -> None:
        self.given = folder if _is_trusted(folder) else None
        self.prefix = f"{_fingerprint(hardware, os.environ.get('XLA_FLAGS'))}_"
        self._own = self.given if os.access(folder, os.W_OK) else None

    @property
    def writable(self) -> Path:
        """Where the cache may only be read, new kernels last as long as this process."""
        if self._own is None:
            self._own = Path(tempfile.mkdtemp(prefix="jaxport-"))
            atexit.register(shutil.rmtree, self._own, ignore_errors=True)
        return self._own

    def path(self, shape: Shape) -> Path:
        return self.writable / (self.prefix + shape.name)

    def stored(self) -> dict[Shape, Path]:
        found = {}
        for folder in {self.given, self._own}:
            for path in folder.glob(f"{self.prefix}*[0-9]") if folder else ():
                with suppress(ValueError):
                    found[_shape_named(path.name.removeprefix(self.prefix))] = path
        return found


_shape_named = cache(Shape.named)


def cache_folder() -> Path:
    return Path(os.environ.get("JAXPORT_CACHE") or user_cache_path("jaxport")) / "kernels"


def read_kernel(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    intact = hashlib.sha256(stored[DIGEST_BYTES:]).digest() == stored[:DIGEST_BYTES]
    with suppress(OSError):
        path.touch() if intact else path.unlink()
    return stored[DIGEST_BYTES:] if intact else None


def write_kernel(path: Path, kernel: bytes) -> None:
    """The caller holds the file's lock."""
    unfinished = path.with_name(f"{path.name}.part")
    unfinished.write_bytes(hashlib.sha256(kernel).digest() + kernel)
    unfinished.chmod(0o644)
    unfinished.replace(path)
    with suppress(OSError):  # another process may be clearing up too
        for old in sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)[:-MOST_STORED]:
            old.unlink()


def _is_trusted(folder: Path) -> bool:
    """Whoever can write a kernel can run code, so that may be only this user, or root."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        found = folder.stat()
    except OSError:
        return False
    return os.name != "posix" or (
        found.st_uid in (0, os.getuid()) and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


@cache
def _fingerprint(hardware: str, flags: str | None) -> str:
    """All that an executable depends on but its shape. A home folder may serve machines that differ."""
    here = Path(__file__).parents[1]
    shared = [here / f"problem/{name}.py" for name in ("arrays", "nested", "tolerances", "usage")]
    shared += [here / f"backend/{name}.py" for name in ("compilation", "runtime", "shapes")]
    sources = b"".join(path.read_bytes() for path in [*shared, *sorted(here.glob("kernels/**/*.py"))])
    processor = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    built_with = (version("jax"), version("jaxlib"), platform.python_version(), hardware, processor, flags)
    return hashlib.sha256(sources + repr(built_with).encode()).hexdigest()[:24]
