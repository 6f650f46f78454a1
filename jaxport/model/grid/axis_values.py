"""The values along an axis of the grid, from whatever they were given as."""

from collections.abc import Iterable, Mapping, Sized
from itertools import islice
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from jaxport.errors import InputError

MAX_AXIS = 2_000_000  # values along one axis
LARGEST_INTEGER = 2**63 - 1


def values_of(given: Any, axis: str, *, may_be_empty: bool = False) -> list[Any]:
    if isinstance(given, Mapping):
        raise InputError(f"{axis} is a table. Give one value, a list or a range.")
    if isinstance(given, range):
        check_length((given.stop - given.start) // given.step, axis)
    elif hasattr(given, "shape"):
        check_length(prod(given.shape), axis)
        given = np.asarray(given).tolist()
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    if isinstance(given, Sized):
        check_length(len(given), axis)
    values = list(islice(given, MAX_AXIS + 1))
    check_length(len(values), axis)
    if not values and not may_be_empty:
        raise InputError(f"{axis} is empty. Give at least one value.")
    # A set has no order of its own, and cell ids must be the same in every process.
    return sorted(values, key=str) if isinstance(given, set | frozenset) else values


def check_length(length: int, axis: str) -> None:
    if length > MAX_AXIS:
        raise InputError(f"{axis} has more values than the limit of {MAX_AXIS:,}. Use a coarser grid.")


def as_number(value: Any) -> Any:
    """A plain number, or NaN for anything else, since NaN passes no test of range."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    return value if isinstance(value, Real) and not isinstance(value, bool) else np.nan


def as_whole(value: Any, setting: str, advice: str = "") -> int:
    number = as_number(value)
    if not 0 <= number <= LARGEST_INTEGER or number != int(number):
        raise InputError(f"{setting} is {value!r}, but must be a whole number, 0 or more.{advice}")
    return int(number)
