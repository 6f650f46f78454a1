"""One BLAS thread for the solver's many small products.

More only spin between them, against JAX and any compiler, which made some sweeps four times as slow.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def one_blas_thread(*, with_scipy: bool) -> Iterator[None]:
    """SciPy has a BLAS of its own, which must be loaded to be limited."""
    if with_scipy:
        import scipy.linalg  # noqa: F401
    with _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries(has_scipy: bool) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only when there is another."""
    return ThreadpoolController()
