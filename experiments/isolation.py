"""Measurements in a process of their own, on one core."""

import compileall
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jaxport as jp

LOADING_SECONDS = 0.2
ROOT = Path(__file__).parents[1]
WARM_CACHE = ROOT / "out" / "general-kernels"
ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def one_core() -> Iterator[None]:
    """Processes started in here share one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        with patch.dict(os.environ, ONE_THREAD):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def as_installed(tree: Path) -> Path:
    """With the bytecode that pip would have written."""
    compileall.compile_dir(tree / "jaxport", quiet=1)
    return tree


def as_a_user(command: list[str], cache: Path | str, tree: Path = ROOT) -> str:
    """Run Python with these arguments on every core, with this cache of kernels. Gives what it prints."""
    environment = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    every_core = ["taskset", "--cpu-list", f"0-{(os.cpu_count() or 1) - 1}"]
    return subprocess.run(
        [*every_core, sys.executable, *command],
        cwd=tree,
        env=environment | {"JAXPORT_CACHE": str(cache), "PYTHONPATH": str(tree)},
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout


@contextmanager
def kernel_cache(*, warm: bool) -> Iterator[Path]:
    """A cache that is empty, or has just what `jaxport warm` builds."""
    with tempfile.TemporaryDirectory() as folder:
        if warm:
            as_a_user(["-m", "jaxport", "warm"], WARM_CACHE)
            shutil.copytree(WARM_CACHE, folder, dirs_exist_ok=True)
        yield Path(folder)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def without_compiling(action: Callable[[], jp.Result]) -> jp.Result:
    """Repeat a sweep until it compiles nothing. Under a time limit, each run may reach further kernels."""
    while (result := action()).info.compile_seconds > LOADING_SECONDS:
        pass
    return result


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
