"""What a market expects, and the means and covariances that follow from it under each model."""

from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

import numpy as np

from jaxport.errors import InputError
from jaxport.model.labels import Axes, listing
from jaxport.model.market.covariance import arrays_of, digest, shifted, usable
from jaxport.model.market.departures import correlated, moments_of_span
from jaxport.model.market.models import NAMED_MODELS, Admissible, Departure, Errors, Model, drawn_risks
from jaxport.model.market.reestimation import NEEDS_RETURNS, Reestimator, RowSpan
from jaxport.model.market.samples import resampled_moments
from jaxport.model.market.scenarios import read_scenario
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
class Expectations:
    axes: Axes
    mean: np.ndarray  # (T, n), nominal
    risks: tuple[Risk, ...]  # nominal, as given: only `moments` vouches for them
    risk_axes: int  # how many axes of assets a covariance error has
    admissible: Admissible
    repair: bool
    _notices: list[str]
    _cache: _Cache = field(default_factory=_Cache, init=False, repr=False)
    reestimator: Reestimator | None = field(default=None, kw_only=True, repr=False)

    def scenario(self, name: str, given: object) -> Model:
        """The model of a user's scenario. It serves every market that differs only in its estimator."""
        axes = replace(self.axes, periods=len(self.mean))
        model, notices = read_scenario(name, given, axes, self.admissible, self.risk_axes, self.reestimator)
        self._notices.extend(notices)
        return model

    def check_resamples(self) -> None:
        if self._rows().samples[0].mean == "forecast":
            self._notices.append("The means are forecasts, so a resample changes only the covariance.")

    def _rows(self) -> Reestimator:
        if self.reestimator is None:
            raise InputError(f"resamples {NEEDS_RETURNS}. Build the market with one of them, or use draws.")
        return self.reestimator

    def moments(self, model: Model) -> Moments:
        """The means and semidefinite covariances under `model`, or an InputError if it has none."""
        cache = self._cache
        if model.fingerprint in cache.moments:
            moments, size = cache.moments.pop(model.fingerprint)
        else:
            moments = self._built(model)
            own = set(moments.risks).difference(cache.nominal.values())
            # A model within the intervals shares the nominal loadings.
            arrays = slice(None if model.resample or model.departure else -1, None)
            size = moments.mean.nbytes + sum(part.nbytes for risk in own for part in arrays_of(risk)[arrays])
            cache.bytes += size
            while cache.moments and (len(cache.moments) >= CACHED_MOMENTS or cache.bytes > CACHED_BYTES):
                cache.bytes -= cache.moments.pop(next(iter(cache.moments)))[1]
        cache.moments[model.fingerprint] = moments, size
        return moments

    def _built(self, model: Model) -> Moments:
        if model.draw:
            return self._drawn(model, *model.draw)
        if model.resample:
            return resampled_moments(self._rows().samples, Moments(self.mean, self.risks), *model.resample)
        errors = model.errors or self.admissible.part_way(model.fraction)
        return (
            self._departed(model, errors, model.departure) if model.departure else self._chosen(model, errors)
        )

    def starting_point(self, model: Model) -> Moments | None:
        """What a scenario puts in place of the nominal means and covariances, before its other keys."""
        departure = model.departure or Departure()
        return self._of_span(model.name, departure.span) if departure.span else departure.moments

    def _of_span(self, name: str, span: RowSpan) -> Moments:
        rows = self._rows()
        sample, estimated = rows.sample_of(span), np.broadcast_to(rows.estimated, self.mean.shape)
        if len(lacking := np.flatnonzero(estimated.any(axis=0) & ~sample.estimated)):
            self._notices.append(
                f"Scenario {name!r} has too few rows for {listing([self.axes.assets[i] for i in lacking])}. "
                "Each keeps its nominal beta to the others' equal-weight portfolio, and its residual "
                "variance."
            )
        return moments_of_span(sample, Moments(self.mean, self.risks), estimated)

    def _departed(self, model: Model, errors: Errors, departure: Departure) -> Moments:
        start = self.starting_point(model)
        if start is None:
            start = self._chosen(model, errors)
            mean, risks = start.mean, start.risks
        else:
            is_sound = departure.span and not errors.covariance.any()  # semidefinite as it was estimated
            risks = start.risks if is_sound else self._risks(model, errors.covariance, start.risks)
            mean = start.mean + errors.mean
        if departure.correlation:
            moved = {risk: correlated(risk, departure.correlation) for risk in set(risks)}
            risks = tuple(moved[risk] for risk in risks)
        return Moments(mean + departure.mean_shift, risks, errors.scale * departure.volatility**2)

    def _chosen(self, model: Model, errors: Errors) -> Moments:
        is_unshifted = not errors.covariance.any()
        risks = self._cache.unshifted if is_unshifted else ()
        if not risks:
            risks = self._risks(model, errors.covariance, self.risks)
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
            low, high = self.admissible.covariance
            # Periods with one matrix share its draw, unless their intervals differ.
            by_period = max(low.ndim, high.ndim) > self.risk_axes
            bases = list(risks if by_period else dict.fromkeys(risks))
            drawn = drawn_risks(bases, low, high, position)
            risks = tuple(drawn if by_period else (drawn[bases.index(risk)] for risk in risks))
        return Moments(mean, risks, scale)

    def _risks(self, model: Model, error: np.ndarray, bases: tuple[Risk, ...]) -> tuple[Risk, ...]:
        """Each period's matrix plus its error."""
        by_period = error.ndim > self.risk_axes
        built: dict[tuple[Risk, int | None], Risk] = {}
        keys = [(base, period if by_period else None) for period, base in enumerate(bases)]
        for period, key in enumerate(keys):
            if key not in built:
                built[key] = self._risk(key[0], error[period] if by_period else error, model, period)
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
