"""Records of arrays, nested in tuples and lists. JAX has the same, but a sweep need not wait to import it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def mapped(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    """The record with the function applied to each array, and to its like in the others. None stays None."""
    if isinstance(record, tuple | list):
        parts = [mapped(function, *each) for each in zip(record, *others, strict=True)]
        return getattr(record, "_make", type(record))(parts)
    return record if record is None else function(record, *others)


def leaves(record: Any) -> Iterator[Any]:
    if isinstance(record, tuple | list):
        for part in record:
            yield from leaves(part)
    elif record is not None:
        yield record


def rebuilt(like: Record, arrays: Iterable[Any]) -> Record:
    """The inverse of `leaves`."""
    remaining = iter(arrays)
    return mapped(lambda _: next(remaining), like)


def take(record: Record, rows: np.ndarray | slice) -> Record:
    """These rows of every array in a record."""
    return mapped(lambda part: part[rows], record)
