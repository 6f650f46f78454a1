"""A market and a mandate, matched to each other and ready to solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jaxport.errors import InputError
from jaxport.model.covariance import arrays_of, digest, shifted, usable
from jaxport.model.labels import Axes
from jaxport.model.mandate import Mandate
from jaxport.model.market import Market
from jaxport.model.matching import AccountFacts, halts_of, match_mandate
from jaxport.model.models import NAMED_MODELS, Admissible, Model, drawn_shift
from jaxport.model.provenance import Provenance
from jaxport.model.records import Moments, Rules
from jaxport.model.risk import DenseRisk, Risk
from jaxport.model.terms import Terms
from jaxport.model.vetting import idle_limits

# The most recent models' moments are kept, up to both limits. Others are built again when asked for.
CACHED_MOMENTS = 16_384
CACHED_BYTES = 256 * 2**20
LARGE_MEAN = 0.5  # a median this large suggests percentages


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
class Study:
    """Everything that the cells of a sweep have in common."""

    assets: tuple[str, ...] | tuple[int, ...]
    axes: Axes
    mean: np.ndarray  # (T, n), nominal
    risks: tuple[Risk, ...]  # nominal, as given: only `moments` vouches for them
    admissible: Admissible
    terms: Terms
    account: AccountFacts
    realised: np.ndarray | None  # (T, n)
    tradable: np.ndarray  # (T, n)
    halted: np.ndarray | None  # (T, n)
    periods_per_year: float | None
    provenance: Provenance | None
    repair: bool
    _notices: list[str]
    _cache: _Cache = field(default_factory=_Cache, init=False, repr=False)

    @property
    def rules(self) -> Rules:
        """The mandate as it was given. A grid has its variants."""
        return self.terms.rules

    @property
    def period_labels(self) -> tuple[str, ...]:
        """Dates or other labels where the inputs had them, and otherwise the numbers from 1."""
        return self.axes.period_names or tuple(str(t + 1) for t in range(len(self.mean)))

    @property
    def notices(self) -> tuple[str, ...]:
        """Sentences for the user. Building a grid adds those about its models."""
        return tuple(dict.fromkeys(self._notices))

    @property
    def risk_axes(self) -> int:
        """How many axes of assets a covariance error has."""
        return 2 if all(isinstance(risk, DenseRisk) for risk in self.risks) else 1

    def notify(self, notice: str) -> None:
        self._notices.append(notice)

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

    def fingerprints(self) -> dict[str, str]:
        """A hash of each input, so that a run folder can name the one that differs."""
        hashes = {risk: digest(*arrays_of(risk)) for risk in set(self.risks)}
        return {
            "assets": digest(self.assets),
            "periods": digest(self.period_labels),
            "mean": digest(self.mean),
            "covariance": digest([hashes[risk] for risk in self.risks]),
            "mean_error": digest(*(np.broadcast_to(end, self.mean.shape) for end in self.admissible.mean)),
            "covariance_error": digest(*self.admissible.covariance),
            "covariance_scale": digest(self.admissible.scale),
            "realised": digest(self.realised),
            "tradable": digest(self.tradable),
            "periods_per_year": digest(self.periods_per_year),
            **self.terms.fingerprints(),
        }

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
        mean = self.mean + low + random.random(len(self.assets)) * (high - low)
        scale = random.uniform(*self.admissible.scale)
        risks = self.moments(NAMED_MODELS["nominal"]).risks
        if any(end.any() for end in self.admissible.covariance):
            position = random.random((len(self.assets),) * self.risk_axes)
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


def build_study(market: Market, mandate: Mandate) -> Study:
    if not isinstance(market, Market):
        raise InputError(
            f"market is a {type(market).__name__}. Build it with Market, estimate or walk_forward."
        )
    if not isinstance(mandate, Mandate):
        raise InputError(f"mandate is a {type(mandate).__name__}. Build it with Mandate(...).")
    terms, axes, account, notices = match_mandate(mandate, market)
    if market.without_halts and terms.benchmark is None and not (terms.initial_weights * market.halted).any():
        return build_study(market.without_halts, mandate)  # nothing is left to freeze
    notices += idle_limits(terms)
    shape = terms.shape
    widths = np.maximum(market.mean_error.high, -market.mean_error.low)
    for name, values in (("mean", market.mean), ("mean_error", widths)):
        if (typical := np.median(np.abs(values))) >= LARGE_MEAN:
            notices.append(f"A typical {name} is {typical:.0%} a period. It is a fraction: 1.5% is 0.015.")
    return Study(
        assets=market.assets,
        axes=axes,
        mean=np.broadcast_to(market.mean, shape).copy(),
        risks=market.risks * (shape[0] // market.periods),
        admissible=Admissible(market.mean_error, market.covariance_error, market.covariance_scale),
        terms=terms,
        account=account,
        realised=market.realised,
        tradable=np.broadcast_to(True if market.tradable is None else market.tradable, shape).copy(),
        halted=halts_of(market, shape),
        periods_per_year=market.periods_per_year,
        provenance=market.provenance,
        repair=market.repair,
        _notices=[*market.notices, *notices],
    )
