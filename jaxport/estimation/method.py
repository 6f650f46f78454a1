"""The keywords of `estimate` and `walk_forward`, checked."""

import sys
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from jaxport.errors import InputError, suggestion
from jaxport.estimation import intervals
from jaxport.model.labels import check_period_count
from jaxport.model.market import estimators

ONLY_FOR = {"halflife": "ewma", "factors": "factor"}  # settings that one covariance estimator uses


@dataclass(frozen=True)
class Method:
    """The keywords that `estimate` and `walk_forward` share."""

    covariance: str = "ledoit_wolf"
    mean_error: Any = None
    covariance_error: Any = None
    covariance_scale: Any = None
    repair: bool = False
    rebalance: str | None = None
    min_history: int | None = None
    halflife: float | None = None
    factors: int | None = None
    confidence: float = 0.95
    seed: int = 0
    periods_per_year: float | None = None
    mean: Any = "sample"

    def __post_init__(self) -> None:
        _check_choice("covariance", self.covariance, estimators.ESTIMATORS)
        if isinstance(self.mean, str):
            _check_choice("mean", self.mean, estimators.MEANS, "a table of forecasts or ")
        for name in ("mean_error", "covariance_error"):
            if isinstance(getattr(self, name), str):
                _check_choice(name, getattr(self, name), intervals.METHODS, "a number or ")
        if isinstance(self.covariance_error, str) and self.covariance_scale is not None:
            raise InputError(
                f"covariance_error = {self.covariance_error!r} sets covariance_scale. Give only one of them."
            )
        for name, least in (("min_history", 2), ("factors", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name, floor in (("halflife", 0.1), ("periods_per_year", 0)):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and value < sys.float_info.max
            if value is not None and not (is_number and value > floor):
                raise InputError(f"{name} must be a number above {floor}, not {value!r}.")
        if not (isinstance(self.confidence, Real) and 0 < self.confidence < 1):
            raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence!r}.")
        for name, estimator in ONLY_FOR.items():
            if getattr(self, name) is not None and self.covariance != estimator:
                raise InputError(
                    f'{name} applies only to covariance = "{estimator}". Set that, or remove it.'
                )


METHOD_KEYS = tuple(field.name for field in fields(Method))


def _check_choice(name: str, value: object, choices: tuple[str, ...], other: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be {other}one of {', '.join(choices)}, not {value!r}.{suggestion(value, choices)}"
        )


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if name == "periods":
        check_period_count(int(value), name)
