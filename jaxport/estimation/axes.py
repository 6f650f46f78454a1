"""The estimate's settings as axes of a sweep: their values, their labels, and which of them count."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.errors import InputError
from jaxport.estimation.forecasts import Forecasts
from jaxport.estimation.method import ONLY_FOR, Method, check_count

MAX_MARKETS = 1_000  # each is estimated in full and held in memory

Axis = dict[int | float | str, Any]  # a setting's values, by their labels in the cells table


class Choice(NamedTuple):
    window: int | None
    covariance: str
    halflife: float | None
    factors: int | None
    mean: str | Forecasts


def read_axes(vary: Mapping[str, object]) -> dict[str, Axis]:
    axes = {name: _means(given) if name == "mean" else _axis(name, given) for name, given in vary.items()}
    for name, axis in axes.items():
        if not axis:
            raise InputError(f"vary's {name} is empty. Give at least one value.")
    if math.prod(map(len, axes.values())) > MAX_MARKETS:
        raise InputError(
            f"vary asks for more than the limit of {MAX_MARKETS:,} estimates, one for each combination of "
            f"{', '.join(axes)}. Use fewer values, or split the sweep over several runs."
        )
    return axes


def choices(axes: dict[str, Axis], own: Choice) -> Iterator[Choice]:
    """Each combination in place of the market's `own` settings, with None where one is ignored."""
    for values in product(*(axis.values() for axis in axes.values())):
        choice = own._asdict() | dict(zip(axes, values, strict=True))
        choice.update((name, None) for name, user in ONLY_FOR.items() if choice["covariance"] != user)
        yield Choice(**choice)


def idle_axes(axes: dict[str, Axis], covariance: str) -> list[str]:
    return [
        f'Varying {name} changes nothing, since only covariance = "{user}" uses it.'
        for name, user in ONLY_FOR.items()
        if name in axes and user not in axes.get("covariance", [covariance])
    ]


def _listed(given: object) -> list[object]:
    if isinstance(given, np.ndarray | np.generic):
        given = given.tolist()
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    values = list(islice(given, MAX_MARKETS + 1))
    if len(values) > MAX_MARKETS:
        raise InputError(
            f"vary has more values for the estimate than the limit of {MAX_MARKETS:,}. Use fewer."
        )
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    # A set has no order of its own, and cell ids must be the same in every process.
    return sorted(values, key=str) if isinstance(given, set | frozenset) else values


def _axis(name: str, given: object) -> Axis:
    if isinstance(given, Mapping):
        raise InputError(f"vary's {name} is a table. Give one value, a list or a range.")
    return dict(_labelled(name, value) for value in _listed(given))


def _labelled(name: str, value: object) -> tuple[int | float | str, object]:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if name == "window" and (
        value is None or (isinstance(value, str | float) and value in ("all", math.inf))
    ):
        return math.inf, None
    if name == "covariance":
        return Method(value).covariance, value  # type: ignore[arg-type]
    if name == "halflife":
        if not is_number:
            raise InputError(f"vary's halflife must be numbers of rows, not {value!r}.")
        return float(Method("ewma", halflife=value).halflife), value  # type: ignore[arg-type]
    count = int(value) if isinstance(value, float) and value.is_integer() else value
    check_count(name, count, 2 if name == "window" else 1)
    return count, count  # type: ignore[return-value]


def _means(given: object) -> Axis:
    remedy = 'Name each through a mapping, as in {"mean": {"momentum": table, "past": "shrunk"}}.'
    if isinstance(given, Mapping):
        axis: Axis = dict(given)
        if not all(isinstance(name, str) and name for name in axis) or any(
            isinstance(value, Real) for value in axis.values()
        ):
            raise InputError(f"vary's mean must map names in words to forecasts. {remedy}")
        return axis
    values = [given] if isinstance(given, pd.Series | pd.DataFrame) else _listed(given)
    if not all(isinstance(value, str) for value in values):
        raise InputError(f"vary's mean has forecasts with no name for the cells table. {remedy}")
    return {str(value): value for value in values}
