"""Records of arrays, nested in tuples and lists. JAX has the same, but a sweep need not wait to import it."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")
NESTS = (tuple, list)


def mapped(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    """The record with the function applied to each array, and to its like in the others. None stays None."""
    if not isinstance(record, NESTS):
        return record if record is None else function(record, *others)
    if others:
        parts = [mapped(function, *each) for each in zip(record, *others, strict=True)]
    else:  # the commonest case, so it saves a call for each array
        parts = [function(part) if type(part) is np.ndarray else mapped(function, part) for part in record]
    kind: Any = type(record)
    made: Any = parts if kind is list else tuple.__new__(kind, parts)
    return made


def leaves(record: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, record)
    return found


def rebuilt(like: Record, arrays: Iterable[Any]) -> Record:
    """The inverse of `leaves`."""
    remaining = iter(arrays)
    return mapped(lambda _: next(remaining), like)


def take(record: Record, rows: np.ndarray | slice) -> Record:
    """These rows of every array in a record."""
    return mapped(lambda part: part[rows], record)
