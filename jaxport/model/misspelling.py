"""A suggestion for a misspelt keyword, where Python would only refuse it."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from jaxport.errors import InputError, suggestion

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class KeywordError(InputError, TypeError):
    """Bad input, and also the TypeError that Python raises for an unknown keyword."""


def suggests_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords:
            if name not in known:
                raise KeywordError(
                    f"{owner}() got an unexpected keyword argument {name!r}.{suggestion(name, known)}"
                )
        return function(*arguments, **keywords)

    return checked
