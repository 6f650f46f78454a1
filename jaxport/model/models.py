"""The values of the model axis, and the admissible errors that each stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxport.errors import InputError, suggestion
from jaxport.model.covariance import NOT_FINITE, digest, symmetric
from jaxport.model.labels import Axes, Labelled, read
from jaxport.model.market import Interval
from jaxport.model.risk import DenseRisk, Risk
from jaxport.model.semidefinite import deviations, is_semidefinite

NAMED_FRACTIONS = {"nominal": 0.0, "optimistic": 1.0, "pessimistic": -1.0}
SCENARIO_KEYS = ("mean_error", "covariance_error", "covariance_scale")
ON_THE_EDGE = 1e-6  # of the interval's width: a scenario at its end may have been rounded past it
DRAW_STEPS = 0.7 ** np.arange(20)  # how much of a drawn covariance error to try, until one is semidefinite


@dataclass(frozen=True, eq=False)
class Errors:
    """One point in the intervals. The arrays are in the market's order, and broadcast."""

    mean: np.ndarray
    covariance: np.ndarray
    scale: float


@dataclass(frozen=True, eq=False)
class Model:
    """A fraction of the way to an extreme, a user's scenario, or a seeded draw."""

    name: str
    fraction: float = 0.0  # towards optimistic above 0, and towards pessimistic below
    errors: Errors | None = None
    draw: tuple[int, int] | None = None  # the seed, and the draw's number

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models exactly when they have the same name and meaning."""
        errors = () if self.errors is None else (self.errors.mean, self.errors.covariance, self.errors.scale)
        return digest(self.name, self.fraction, self.draw, *errors)


NAMED_MODELS = {name: Model(name, fraction) for name, fraction in NAMED_FRACTIONS.items()}


@dataclass(frozen=True, eq=False)
class Admissible:
    """A market's three intervals."""

    mean: Interval
    covariance: Interval
    scale: tuple[float, float]

    @property
    def is_a_point(self) -> bool:
        return self.scale == (1, 1) and not any(end.any() for end in self.mean + self.covariance)

    def mean_part_way(self, fraction: float) -> np.ndarray:
        return abs(fraction) * (self.mean.high if fraction > 0 else self.mean.low)

    def part_way(self, fraction: float) -> Errors:
        """Optimism is high means with low risk."""
        end, way = (0 if fraction > 0 else 1), abs(fraction)
        return Errors(
            self.mean_part_way(fraction), way * self.covariance[end], 1 + way * (self.scale[end] - 1)
        )

    def scenario(self, name: str, given: Any, axes: Axes, risk_axes: int) -> Model:
        """From a pair (mean error, covariance error), or a mapping with any of SCENARIO_KEYS."""
        if isinstance(given, tuple) and len(given) == 2:
            given = dict(zip(SCENARIO_KEYS, given, strict=False))
        if not isinstance(given, Mapping):
            raise InputError(
                f"Scenario {name!r} must be a tuple (mean error, covariance error), or a table with "
                f"any of {', '.join(SCENARIO_KEYS)}."
            )
        for key in given:
            if key not in SCENARIO_KEYS:
                raise InputError(
                    f"Scenario {name!r} has the unknown key {key!r}.{suggestion(key, SCENARIO_KEYS)} "
                    f"The keys are {', '.join(SCENARIO_KEYS)}."
                )

        def point(key: str, default: float, ends: Any, asset_axes: int) -> np.ndarray:
            value = default if given.get(key) is None else given[key]
            labelled = read(value, f"{key} of scenario {name!r}")
            if key == "covariance_scale" and labelled.values.ndim:
                raise InputError(f"{labelled.setting} must be one number.")
            aligned = axes.align(labelled, asset_axes, fill=0.0 if asset_axes == 1 else None)
            aligned.refuse(~np.isfinite(aligned.values), NOT_FINITE)
            _check_inside(aligned, ends, key, axes, asset_axes)
            return symmetric(aligned) if asset_axes == 2 else aligned.values

        mean = point("mean_error", 0.0, self.mean, 1)
        covariance = point("covariance_error", 0.0, self.covariance, risk_axes)
        return Model(
            name, errors=Errors(mean, covariance, float(point("covariance_scale", 1, self.scale, 0)))
        )


def _check_inside(given: Labelled, ends: Any, key: str, axes: Axes, asset_axes: int) -> None:
    values, low, high = np.broadcast_arrays(given.values, *ends)
    slack = ON_THE_EDGE * (high - low)
    outside = (values < low - slack) | (values > high + slack)
    if outside.any():
        unlabelled = Labelled(given.setting, values, (None,) * values.ndim)
        replace(axes, sorted_input="").align(unlabelled, asset_axes).refuse(
            outside,
            f"That is outside the market's interval, {low[outside][0]:.6g} to {high[outside][0]:.6g}. "
            f"Move the scenario inside it, or widen the market's {key}.",
        )


def drawn_shift(risk: Risk, low: np.ndarray, high: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The error at `position` (0 to 1 by entry) in its interval, cut back to keep `risk` semidefinite."""
    if not isinstance(risk, DenseRisk):
        low = np.maximum(low, -risk.specific)
        return low + position * (high - low)
    shift = low + (np.triu(position) + np.triu(position, 1).T) * (high - low)
    # Higher variances are always safe. The rest shrinks towards zero, so it stays in its interval.
    safe = np.diag(np.maximum(shift.diagonal(), 0))
    scale = deviations(risk.diagonal())
    for step in DRAW_STEPS:
        trial = safe + step * (shift - safe)
        if is_semidefinite(risk.matrix + trial, scale, tolerance=0.0):
            return trial
    return safe
