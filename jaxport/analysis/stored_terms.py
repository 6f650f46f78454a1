"""A mandate's `Terms` as plain JSON values, so that a run that is read back knows its own limits."""

import base64
import zlib
from dataclasses import fields
from typing import Any

import numpy as np

from jaxport.model.mandate.sums import MatchedLimit
from jaxport.model.mandate.terms import Terms

_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


def pack(terms: Terms) -> dict[str, Any]:
    packed = {each.name: _packed(getattr(terms, each.name)) for each in fields(Terms) if each.init}
    return packed | {"limits": [_packed(vars(limit)) for limit in terms.limits]}


def unpack(packed: dict[str, Any]) -> Terms:
    limits = tuple(MatchedLimit(**_unpacked(limit)) for limit in packed["limits"])
    return Terms(**_unpacked(packed) | {"limits": limits})


def _packed(value: Any) -> Any:
    """Arrays keep every bit. They can be as large as the market, and are mostly repetition."""
    if isinstance(value, np.ndarray):
        if not value.ndim:
            return {"number": repr(float(value))}  # JSON has no infinity
        kind = _TYPES[value.dtype.kind]
        content = zlib.compress(value.astype(kind).tobytes(), 1)
        return {"array": base64.b64encode(content).decode(), "type": kind, "shape": list(value.shape)}
    if isinstance(value, dict):
        return {name: _packed(part) for name, part in value.items()}
    return list(value) if isinstance(value, tuple) else value


def _unpacked(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "number" in value:
        return np.array(float(value["number"]))
    if "array" in value:
        content = zlib.decompress(base64.b64decode(value["array"]))
        return np.frombuffer(content, value["type"]).reshape(value["shape"])
    return {name: _unpacked(part) for name, part in value.items()}
