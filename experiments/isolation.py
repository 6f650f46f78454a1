"""Measurements in a process of their own, on one core."""

import multiprocessing
import os
import resource
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def one_core() -> Iterator[None]:
    """Processes started in here share one core and a compilation cache that starts empty."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, ONE_THREAD, JAXPORT_CACHE=cache):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def without_compiling(action: Callable[[], Any]) -> Any:
    """Repeat an action until it compiles nothing. Under a time limit, each run may reach further kernels."""
    cache = Path(os.environ["JAXPORT_CACHE"])
    while True:
        kernels = set(cache.glob("*/*"))
        answer = action()
        if kernels == set(cache.glob("*/*")):
            return answer


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
