"""Compiling the general kernels ahead of time."""

from collections.abc import Callable

from jaxport.errors import InputError
from jaxport.solver.backend.builds import WATCH_SECONDS, cores
from jaxport.solver.backend.compiler_process import CompilerProcess
from jaxport.solver.backend.general_shapes import general_shapes
from jaxport.solver.backend.hardware import select_hardware
from jaxport.solver.backend.kernel_cache import KernelCache, cache_folder

MOST_COMPILERS = 8  # each takes about half a gigabyte


def warm(device: str, tell: Callable[[int, int], None]) -> tuple[int, int]:
    """Gives how many kernels were compiled, and how many there are. `tell` gets those done, and all."""
    hardware, folder = select_hardware(device), cache_folder()
    cache, shapes = KernelCache(folder, hardware.identity), general_shapes(hardware.memory)
    stored = cache.stored()
    missing = [shape for shape in shapes if shape not in stored]
    if missing and cache.writable != folder:
        raise InputError(
            f"{folder} cannot keep kernels: you must be able to write to it, and other users must not. "
            "Change its permissions, or set JAXPORT_CACHE to another folder."
        )
    waiting, running = list(missing), list[CompilerProcess]()
    try:
        while waiting or running:
            while waiting and len(running) < min(cores(), MOST_COMPILERS):
                shape = waiting.pop()
                running.append(CompilerProcess(shape, cache.path(shape), hardware.argument))
            running = [each for each in running if not each.has_ended(WATCH_SECONDS / len(running))]
            tell(len(shapes) - len(waiting) - len(running), len(shapes))
    finally:
        for each in running:
            each.stop()
    if failed := set(shapes) - set(cache.stored()):
        raise InputError(
            f"{len(failed)} of the {len(shapes)} kernels could not be compiled and stored in {folder}. "
            "See that its disk has room. Sweeps run without them, though more slowly at first."
        )
    return len(missing), len(shapes)
