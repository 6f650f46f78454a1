"""What a market expects, and the means and covariances that follow from it under each model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jaxport.model.covariance import arrays_of, digest, shifted, usable
from jaxport.model.labels import Axes
from jaxport.model.models import NAMED_MODELS, Admissible, Model, drawn_shift
from jaxport.model.records import Moments
from jaxport.model.risk import Risk

# The most recent models' moments are kept, up to both limits. Others are built again when asked for.
CACHED_MOMENTS = 16_384
CACHED_BYTES = 256 * 2**20


class _Cache:
    def __init__(self) -> None:
        self.moments: dict[str, tuple[Moments, int]] = {}  # with the bytes that each adds; oldest use first
        self.bytes = 0
        self.unshifted: tuple[Risk, ...] = ()  # the matrices of every model with no covariance error
        self.nominal: dict[Risk, Risk] = {}
        self.shifted: WeakValueDictionary[tuple[Risk, str], Risk] = WeakValueDictionary()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cache, ()  # travels to a worker empty


@dataclass(frozen=True, eq=False)
class Forecast:
    axes: Axes
    mean: np.ndarray  # (T, n), nominal
    risks: tuple[Risk, ...]  # nominal, as given: only `moments` vouches for them
    risk_axes: int  # how many axes of assets a covariance error has
    admissible: Admissible
    repair: bool
    _notices: list[str]
    _cache: _Cache = field(default_factory=_Cache, init=False, repr=False)

    def moments(self, model: Model) -> Moments:
        """The means and semidefinite covariances under `model`, or an InputError if it has none."""
        cache = self._cache
        if model.fingerprint in cache.moments:
            moments, size = cache.moments.pop(model.fingerprint)
        else:
            moments = self._drawn(model, *model.draw) if model.draw else self._chosen(model)
            own = set(moments.risks).difference(cache.nominal.values())
            size = moments.mean.nbytes + sum(arrays_of(risk)[-1].nbytes for risk in own)
            cache.bytes += size
            while cache.moments and (len(cache.moments) >= CACHED_MOMENTS or cache.bytes > CACHED_BYTES):
                cache.bytes -= cache.moments.pop(next(iter(cache.moments)))[1]
        cache.moments[model.fingerprint] = moments, size
        return moments

    def _chosen(self, model: Model) -> Moments:
        errors = model.errors or self.admissible.part_way(model.fraction)
        is_unshifted = not errors.covariance.any()
        risks = self._cache.unshifted if is_unshifted else ()
        if not risks:
            risks = self._risks(model, self.risks, lambda risk, shift: shift, errors.covariance)
            self._cache.unshifted = risks if is_unshifted else self._cache.unshifted
        return Moments(self.mean + errors.mean, risks, errors.scale)

    def _drawn(self, model: Model, seed: int, number: int) -> Moments:
        """Each error takes a uniform position in its interval, and keeps it through the periods."""
        random = np.random.default_rng([seed, number])
        low, high = self.admissible.mean
        mean = self.mean + low + random.random(len(self.axes.assets)) * (high - low)
        scale = random.uniform(*self.admissible.scale)
        risks = self.moments(NAMED_MODELS["nominal"]).risks
        if any(end.any() for end in self.admissible.covariance):
            position = random.random((len(self.axes.assets),) * self.risk_axes)
            risks = self._risks(
                model,
                risks,
                lambda risk, low, high: drawn_shift(risk, low, high, position),
                *self.admissible.covariance,
            )
        return Moments(mean, risks, scale)

    def _risks(
        self, model: Model, bases: tuple[Risk, ...], shift_of: Callable[..., np.ndarray], *errors: np.ndarray
    ) -> tuple[Risk, ...]:
        """Each period's base plus `shift_of(base, *that period's errors)`."""
        by_period = [error.ndim > self.risk_axes for error in errors]
        built: dict[Any, Risk] = {}
        keys = [(base, period if any(by_period) else None) for period, base in enumerate(bases)]
        for period, (base, key) in enumerate(zip(bases, keys, strict=True)):
            if key not in built:
                now = [
                    error[period] if varies else error
                    for error, varies in zip(errors, by_period, strict=True)
                ]
                built[key] = self._risk(base, shift_of(base, *now), model, period)
        return tuple(built[key] for key in keys)

    def _risk(self, base: Risk, shift: np.ndarray, model: Model, period: int) -> Risk:
        cache, moved = self._cache, shift.any()
        key = (base, digest(np.broadcast_to(shift, arrays_of(base)[-1].shape))) if moved else None
        risk = cache.shifted.get(key) if key else cache.nominal.get(base)
        if risk is None:
            whose = f"model {model.name!r} in period {period + 1}"
            trial = shifted(base, shift) if moved else base
            risk, notice = usable(trial, base, self.axes.assets, whose, repair=self.repair)
            self._notices.extend([notice] if notice else [])
            if key:
                cache.shifted[key] = risk
            else:
                cache.nominal[base] = risk
        return risk
