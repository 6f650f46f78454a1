"""The keywords of `sweep` that say how to solve and where, checked before any work is done."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxport.errors import InputError, suggestion
from jaxport.model.records import SolverSettings

# Bounds are sums of float64 terms, so a smaller relative gap could only be met by rounding luck.
SMALLEST_GAP = 1e-12
MOST_WORKERS = 10_000


@dataclass(frozen=True)
class Placement:
    """Where the shards are solved."""

    workers: int | None
    address: str | None
    gpus_per_worker: float | None

    @property
    def uses_ray(self) -> bool:
        return self.workers is not None or self.address is not None


def solver_settings(
    *, gap: Any, node_limit: Any, time_limit: Any, drift: Any, precision: Any, device: Any, compile: Any
) -> SolverSettings:
    if not (_is_number(gap) and 0 <= gap < 1):
        raise InputError(f"gap must be a fraction from 0 to below 1, such as 1e-6, not {gap!r}.")
    if time_limit is not None and not (_is_number(time_limit) and time_limit >= 0):
        raise InputError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}.")
    return SolverSettings(
        gap=max(float(gap), SMALLEST_GAP),
        node_limit=whole_number("node_limit", node_limit, least=1),
        time_limit=None if time_limit in (None, math.inf) else float(time_limit),
        drift=flag("drift", drift),
        precision=_one_of("precision", precision, ("double", "mixed")),
        device=_one_of("device", device, ("auto", "cpu", "gpu")),
        compile=_one_of("compile", compile, ("auto", "full")),
    )


def placement(*, workers: Any, address: Any, gpus_per_worker: Any, device: str) -> Placement:
    if workers is not None:
        workers = whole_number("workers", workers, least=1)
        if workers > MOST_WORKERS:
            raise InputError(f"workers is {workers:,}, and the most that a sweep takes is {MOST_WORKERS:,}.")
    if address is not None and not (isinstance(address, str) and address.strip()):
        raise InputError(f"address must be a Ray head's 'host:port', or 'auto', not {address!r}.")
    if gpus_per_worker is not None:
        if not (_is_number(gpus_per_worker) and 0.01 <= gpus_per_worker <= 1):
            raise InputError(
                f"gpus_per_worker must be a share of one GPU, from 0.01 to 1, not {gpus_per_worker!r}."
            )
        if device == "cpu":
            raise InputError("gpus_per_worker has no meaning with device 'cpu'. Leave one of them out.")
        if workers is None and address is None:
            raise InputError("gpus_per_worker shares GPUs among Ray workers. Give workers or address too.")
    return Placement(workers, address and address.strip(), gpus_per_worker and float(gpus_per_worker))


def whole_number(name: str, value: Any, *, least: int) -> int:
    if not (_is_number(value) and least <= value < 2**63 and value == int(value)):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> Any:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, not {value!r}.{suggestion(value, choices)}")
    return value
