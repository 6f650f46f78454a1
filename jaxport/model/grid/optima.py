"""What a robust cell is measured against."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxport.model.records import Status

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Optima(NamedTuple):
    """The answers of the M cells that differ from a robust one only in their model."""

    objective: np.ndarray  # (M,)
    bound: np.ndarray  # (M,)
    weights: "csr_array"  # (M, n)
    status: Status  # the best that the robust cell can have
    message: str  # why that is not optimal
