"""The values of the model axis, and the admissible errors that each stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Axes, Labelled, read
from jaxport.model.market.covariance import NOT_FINITE, arrays_of, digest, shifted, symmetric
from jaxport.model.market.market import Interval
from jaxport.model.market.semidefinite import deviations, is_definite
from jaxport.model.risk import Risk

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


def drawn_risks(bases: list[Risk], low: np.ndarray, high: np.ndarray, position: np.ndarray) -> list[Risk]:
    """Each base plus the error at `position` (0 to 1 by entry) in its interval, cut back to be definite.

    `low` and `high` have a row for each base, or broadcast to all.
    """
    if position.ndim == 1:
        low = np.maximum(low, -np.array([arrays_of(base)[-1] for base in bases]))
        shifts = low + position * (high - low)
        return [
            shifted(base, shift) if shift.any() else base for base, shift in zip(bases, shifts, strict=True)
        ]
    matrices, place = np.array([arrays_of(base)[-1] for base in bases]), np.arange(len(position))
    wanted = np.broadcast_to(
        low + np.where(place[:, None] <= place, position, position.T) * (high - low), matrices.shape
    )
    # Higher variances are always safe. The rest shrinks towards zero, so it stays in its interval.
    safe = np.zeros(matrices.shape)
    safe[:, place, place] = np.maximum(wanted[:, place, place], 0)
    scale = np.array([deviations(base.diagonal()) for base in bases])
    shifts, rows = safe.copy(), np.arange(len(bases))
    for step in DRAW_STEPS:
        trials = safe[rows] + step * (wanted[rows] - safe[rows])
        scaled = (matrices[rows] + trials) / scale[rows, None] / scale[rows, :, None]
        fits = np.array([is_definite(each) for each in scaled])
        shifts[rows[fits]], rows = trials[fits], rows[~fits]
        if not len(rows):
            break
    return [shifted(base, shift) if shift.any() else base for base, shift in zip(bases, shifts, strict=True)]
