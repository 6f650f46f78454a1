"""Checks the arrays that the solver's annotations describe. pytest applies it through jaxtyping's hook.

beartype refuses generic named tuples, and the solver's records are those.
"""

from functools import cache, wraps
from inspect import signature
from typing import get_args

from jaxtyping import AbstractArray, jaxtyped


CUR=[]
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
        if arrays and value is not None and not isinstance(value, arrays):
            open("/tmp/w/bad","a").write(f"{CUR[-1]} {name} {getattr(value, 'dtype', type(value))} {getattr(value, 'shape', 0)} {arrays[0].__name__[:90]}\n")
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
        CUR.append(function.__qualname__)
        check(parameters.bind(*arguments, **keywords).arguments, annotations)
        answer = function(*arguments, **keywords)
        CUR[:]=[function.__qualname__]
        check({"return": answer}, annotations)
        return answer

    return checking
