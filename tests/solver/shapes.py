"""Checks the arrays that the solver's annotations describe. An import hook of jaxtyping applies it.

beartype refuses generic named tuples, and the solver's records are those.
"""

from functools import cache, wraps
from inspect import signature
from typing import get_args

from jaxtyping import AbstractArray, jaxtyped


@cache
def arrays_in(annotation):
    """The array types that it offers, if nothing but None may stand in their place."""
    options = [each for each in get_args(annotation) or [annotation] if each is not type(None)]
    is_union = type(annotation).__name__ in ("UnionType", "_UnionGenericAlias") or not get_args(annotation)
    all_arrays = all(isinstance(each, type) and issubclass(each, AbstractArray) for each in options)
    return tuple(options) if is_union and all_arrays else ()


def check(values, annotations):
    for name, value in values.items():
        arrays = arrays_in(annotations.get(name))
        if arrays and hasattr(value, "shape") and not isinstance(value, arrays):
            found = f"{getattr(value, 'dtype', type(value))} {getattr(value, 'shape', '')}"
            raise TypeError(f"{name} is {found}, not {arrays[0].__name__}")
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            # The rows of one record are not those of another.
            with jaxtyped("context"):
                check(value._asdict(), type(value).__annotations__)


def checked(function):
    parameters = signature(function)
    annotations = {name: each.annotation for name, each in parameters.parameters.items()}
    annotations["return"] = parameters.return_annotation

    @wraps(function)
    def checking(*arguments, **keywords):
        check(parameters.bind(*arguments, **keywords).arguments, annotations)
        answer = function(*arguments, **keywords)
        check({"return": answer}, annotations)
        return answer

    return checking
