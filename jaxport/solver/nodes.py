"""The records that pass between the search and the relaxation kernel.

On the host a record has one row per node. In the kernel nodes are the last axis, so that sums over
assets vectorise across them. Shapes below leave that axis out; w is the working set's width.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

# A NumPy array on the host, and a JAX array in a kernel.
Array = Any

OUT, FREE, IN = np.int8(0), np.int8(1), np.int8(2)


class Geometry(NamedTuple):
    """What all nodes of a working set share. In the kernel, each has a last axis of length one."""

    lower: Array  # (T, w)
    upper: Array  # (T, w)
    cost: Array  # (T, w)
    least: Array  # (T, 1)
    most: Array  # (T, 1)
    spread: Array  # (T, 1)
    diagonal: Array  # (T, w)
    metric: Array  # (T, w)
    spectrum: Array  # (T, f)


class Factors(NamedTuple):
    """The matrices of a working set. Transposes are stored, so that no kernel spends time on them."""

    root: Array  # (T, w, f) in float64, for the bound
    root_transposed: Array  # (T, f, w)
    to_modes: Array  # (T, f, w) in the precision of the iteration
    from_modes: Array  # (T, w, f)


class Terms(NamedTuple):
    """What a node takes from its problem."""

    reward: Array  # (T, w)
    previous: Array  # (1, w)
    cardinality: Array  # (T, 1)
    return_weight: Array  # (1, 1)
    risk_weight: Array  # (1, 1)


class Multipliers(NamedTuple):
    """Any values of these give a valid bound. They are also all that an iteration needs to carry on."""

    tangent: Array  # (T, w) the weights at which the shared risk is linearised
    budget_price: Array  # (T, 1)
    holding_price: Array  # (T, 1) of the cardinality limit
    trade_price: Array  # (T - 1, w) of the trades between periods


class Relaxed(NamedTuple):
    """The kernel's answer. Its losses leave out the problem's offset."""

    multipliers: Multipliers
    stiffness: Array  # (1, 1) the penalty to iterate on with
    bound: Array  # () valid in float64
    regret: Array  # (T, w) the bound rises by this if the asset is held, or by its negative if it is not
    estimate: Array  # () of the relaxation's optimum; proves nothing
    weights: Array  # (T, w)
    holding: Array  # (T, w) how far each asset is held, from 0 to 1


class Nodes(NamedTuple):
    problem: np.ndarray
    state: np.ndarray  # (T, w) of OUT, FREE and IN
    bound: np.ndarray
    age: np.ndarray  # rounds of iteration since it was branched
    depth: np.ndarray
    multipliers: Multipliers
    stiffness: np.ndarray


Record = TypeVar("Record", bound=tuple)


def take(record: Record, rows: np.ndarray) -> Record:
    """These rows of every array in a record."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return type(record)(
        *(take(part, rows) if isinstance(part, tuple) else part.take(rows, axis=0) for part in record)
    )


def put(record: Record, rows: np.ndarray, values: Record) -> None:
    for part, new in zip(record, values, strict=True):
        if isinstance(part, tuple):
            put(part, rows, new)
        else:
            part[rows] = new
