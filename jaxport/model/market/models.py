"""The values of the model axis, and the admissible errors that each stands for."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxport.model.market.covariance import arrays_of, digest, shifted
from jaxport.model.market.market import Interval
from jaxport.model.market.reestimation import RowSpan
from jaxport.model.market.semidefinite import deviations, is_definite
from jaxport.model.records import Moments
from jaxport.model.risk import Risk

NAMED_FRACTIONS = {"nominal": 0.0, "optimistic": 1.0, "pessimistic": -1.0}
ERROR_KEYS = ("mean_error", "covariance_error", "covariance_scale")
SCENARIO_KEYS = (*ERROR_KEYS, "start", "end", "mean_shift", "volatility", "correlation")
DRAW_STEPS = 0.7 ** np.arange(20)  # how much of a drawn covariance error to try, until one is semidefinite


@dataclass(frozen=True, eq=False)
class Errors:
    """One point in the intervals. The arrays are in the market's order, and broadcast."""

    mean: np.ndarray
    covariance: np.ndarray
    scale: float


@dataclass(frozen=True, eq=False)
class Departure:
    """What a scenario does beyond the intervals. It starts from `span`, `moments` or the nominal model."""

    span: RowSpan | None = None
    moments: Moments | None = None
    mean_shift: np.ndarray = field(default_factory=lambda: np.zeros(()))  # in the market's order; broadcasts
    volatility: float = 1.0
    correlation: float = 0.0

    @property
    def fingerprint(self) -> str:
        start = self.span and self.span.fingerprint
        if self.moments:
            hashes = {risk: digest(*arrays_of(risk)) for risk in set(self.moments.risks)}
            start = digest(self.moments.mean, [hashes[risk] for risk in self.moments.risks])
        return digest(start, self.mean_shift, self.volatility, self.correlation)


@dataclass(frozen=True, eq=False)
class Model:
    """A fraction of the way to an extreme, a user's scenario, a seeded draw or a seeded resample."""

    name: str
    fraction: float = 0.0  # towards optimistic above 0, and towards pessimistic below
    errors: Errors | None = None
    draw: tuple[int, int] | None = None  # the seed, and the draw's number
    resample: tuple[int, int] | None = None  # likewise
    departure: Departure | None = None  # of a scenario, besides its errors

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models exactly when they have the same name and meaning."""
        errors = () if self.errors is None else (self.errors.mean, self.errors.covariance, self.errors.scale)
        further = [part for part in (self.resample, self.departure and self.departure.fingerprint) if part]
        return digest(self.name, self.fraction, self.draw, *errors, *further)


NAMED_MODELS = {name: Model(name, fraction) for name, fraction in NAMED_FRACTIONS.items()}
ROBUST = Model("robust")  # its planned figures are the nominal model's


def drawn_model(seed: int, number: int) -> Model:
    return Model(f"draw {number}", draw=(seed, number))


def resampled_model(seed: int, number: int) -> Model:
    return Model(f"resample {number}", resample=(seed, number))


def draw_number(name: str) -> int:
    """Which draw has this name, or 0 if none has."""
    return _number_in(name, "draw")


def resample_number(name: str) -> int:
    """Which resample has this name, or 0 if none has."""
    return _number_in(name, "resample")


def _number_in(name: str, kind: str) -> int:
    found = re.fullmatch(kind + " ([1-9][0-9]{0,17})", name)
    return int(found[1]) if found else 0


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
