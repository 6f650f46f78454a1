"""A mandate that is matched to a market, from which the `Rules` of any variant are made."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxport.model.mandate.declarations import APPLIED, ORDERED, SETTINGS
from jaxport.model.mandate.implied_bounds import TIGHTENED, tighten
from jaxport.model.mandate.ranges import crossing
from jaxport.model.mandate.sums import HOLDING_BOUNDS, WEIGHT_BOUNDS, MatchedLimit, StressLoss, build_rows
from jaxport.model.market.covariance import digest
from jaxport.model.records import Rules, Sums

NO_STRESSES = "The sweep has none: give it `stresses`, or in a config a [stresses] table."
# What has been worked out already, by its name and the varied values that it depends on.
Memo = dict[Hashable, Any]


@dataclass(frozen=True, eq=False)
class Terms:
    """Settings keep the user's units, and only the axes that they were given with."""

    shape: tuple[int, int]  # periods, assets
    settings: dict[str, np.ndarray]  # none for a setting that is unset or off
    limits: tuple[MatchedLimit, ...]
    initial_weights: np.ndarray  # (n,)
    initial_wealth: float
    relax_turnover: bool
    yearly: float | None  # the periods in a year, if the rates are yearly
    tradable: np.ndarray | None  # these three are (T, n)
    frozen: np.ndarray | None
    benchmark: np.ndarray | None
    stresses: tuple[str, ...] = ()  # (S,) their names
    moves: np.ndarray | None = None  # (S, n)
    has_wealth: bool = True  # false if initial_wealth is only the default
    _shared: Memo = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def rules(self) -> Rules:
        """The mandate as it was given."""
        return self._build({}, self._shared)

    @cached_property
    def losses(self) -> tuple[StressLoss, ...]:
        """One for each stress, whether or not max_loss bounds it."""
        if self.moves is None:
            return ()
        most = np.broadcast_to(self.settings.get("max_loss", np.inf), len(self.stresses))
        return tuple(map(StressLoss.of, self.stresses, self.moves, most))

    def variants(self, choices: list[dict[str, float]]) -> list[Rules]:
        """The mandate with each choice of varied settings. Equal arrays are mostly one object.

        Every choice must name the same settings. Those are then never None, even at a value that is off.
        """
        base, memo = self.rules, dict(self._shared)
        return [self._build(varied, memo) if varied else base for varied in choices]

    def fingerprints(self) -> dict[str, str]:
        """A hash of each setting in use. One that is off has none, so that older runs still match."""
        hashes = {
            name: digest(value)
            for name, value in vars(self.rules).items()
            if isinstance(value, np.ndarray | float) or value is True
        }
        if bounded := [limit for limit in self.limits if limit.bounds]:
            hashes["limits"] = digest(*(limit.fingerprint() for limit in bounded))
        if losses := self._loss_fingerprints(every=False):
            hashes["max_loss"] = digest(*losses)
        return hashes

    def basis(self, varied: Collection[str]) -> str:
        """A hash of what the variants are made from. Mandates with equal `rules` may differ in it."""
        names = sorted(self.settings, key=lambda name: name != "min_position")  # as stored runs have them
        settings = [part for name in names if name != "max_loss" for part in (name, self.settings[name])]
        limits = [(limit.name, limit.fingerprint()) for limit in self.limits]
        losses = self._loss_fingerprints(every="max_loss" in varied)
        return digest(*settings, limits, self.yearly, self.relax_turnover, *losses)

    def _loss_fingerprints(self, *, every: bool) -> list[str]:
        """A stress that no limit uses changes no cell, and nor does their order."""
        return sorted(loss.fingerprint() for loss in self.losses if every or loss.bounds)

    def extremes(self) -> dict[str, list[float]]:
        """The least and greatest finite value of each setting in use, as it was applied in one period."""
        rules, ends = self.rules, {}
        applied = {name: values for name in APPLIED if (values := getattr(rules, name)) is not None}
        can_hold = {name: values > 0 for name, values in applied.items() if SETTINGS[name].excludes}
        can_hold["min_position"] = np.any(list(can_hold.values()), axis=0)
        for name, values in applied.items():
            counts = can_hold[name] if name in can_hold and can_hold[name].any() else np.isfinite(values)
            ends[name] = [float(values[counts].min()), float(values[counts].max())]
        return ends

    def _build(self, varied: Mapping[str, float], memo: Memo) -> Rules:
        def once(name: Hashable, depends: tuple[str, ...], build: Callable[..., Any], *arguments: Any) -> Any:
            key = (name, *map(varied.get, depends))
            if key not in memo:
                memo[key] = build(*arguments)
            return memo[key]

        full = {}
        for name in APPLIED:
            is_set = name in varied or name in self.settings
            source = "lending_rate" if name == "borrowing_rate" and not is_set else name
            if is_set or source != name:
                full[name] = once(name, (source,), self._spread, source, varied.get(source))
        if full.get("max_short") is None:
            full.pop("short_fee", None)
        if full.get("impact") is not None and ("volume" in varied or "volume" in self.settings):
            arguments = (full["impact"], varied.get("volume", self.settings.get("volume")))
            full["impact"] = once("impact by volume", ("impact", "volume"), self._by_volume, *arguments)
        sums = [
            self._sums(pair, varied, once) if self.limits or self.losses else None
            for pair in (WEIGHT_BOUNDS, HOLDING_BOUNDS)
        ]
        contradiction = _contradiction(full, sums, varied)
        full |= once("tightened", (*TIGHTENED, "min_position", "max_gross"), self._tightened, full, varied)
        return Rules(
            **full,
            initial_weights=self.initial_weights,
            initial_wealth=self.initial_wealth,
            relax_turnover=self.relax_turnover and full.get("max_turnover") is not None,
            benchmark=self.benchmark,
            frozen=self.frozen,
            weight_sums=sums[0],
            holding_sums=sums[1],
            contradiction=contradiction,
        )

    def _spread(self, name: str, value: float | None) -> np.ndarray | None:
        """A setting for every period and asset, in units of one period. `value` takes its place."""
        setting, given = SETTINGS[name], self.settings.get(name, np.zeros(()))
        is_single = value is not None or not given.ndim
        if value is not None:
            given = (
                np.where(given == 0, 0.0, value)
                if setting.excludes and given.ndim
                else np.array(float(value))
            )
        full = np.empty(self.shape if setting.by == "asset" else self.shape[0])
        full[...] = given
        if setting.excludes and self.tradable is not None:
            full[~self.tradable] = 0.0
        if setting.spares_cash_start and is_single and not self.initial_weights.any():
            full[0] = np.inf
        if self.yearly and setting.yearly == "rate":
            convertible = full > -1
            full[convertible] = np.expm1(np.log1p(full[convertible]) / self.yearly)
        if self.yearly and setting.yearly == "deviation":
            full /= np.sqrt(self.yearly)
        # An account that starts short needs a max_short, even if every such asset is to be closed.
        is_off = value is None and not setting.excludes and (full == setting.off).all()
        return None if is_off else full

    def _by_volume(self, impact: np.ndarray, volume: np.ndarray | float) -> np.ndarray:
        return impact * (self.initial_wealth / volume)

    def _tightened(self, full: dict[str, Any], varied: Mapping[str, float]) -> dict[str, np.ndarray]:
        tight = tighten(full, self.frozen)
        for name, values in tight.items() if varied else ():
            for known in (getattr(self.rules, name), full[name]):
                if tight[name] is values and np.array_equal(values, known):
                    tight[name] = known
        return tight

    def _sums(
        self, pair: tuple[str, str], varied: Mapping[str, float], once: Callable[..., Any]
    ) -> Sums | None:
        limits = (*self.limits, *self.losses)
        names = ({limit.axis(bound) for limit in limits} for bound in pair)
        low, high = (tuple(name for name in varied if name in axes) for axes in names)
        arguments = (limits, pair, varied, self.shape, self.benchmark)
        rows = once((pair, low, high), (), build_rows, *arguments)
        if rows is None:
            return None
        ends = [
            once((bound, low, high), names, rows.bound, bound, varied)
            for bound, names in zip(pair, (low, high), strict=True)
        ]
        sums: Sums = once(("sums", pair, low, high), low + high, rows.sums, *ends)
        return sums


def _contradiction(full: dict[str, Any], sums: list[Sums | None], varied: Mapping[str, float]) -> str:
    """Why the varied settings clash with each other or with the rest, or nothing if they do not."""
    for lower, upper, remedy in ORDERED:
        if (lower in varied or upper in varied) and full.get(upper) is not None:
            crossed = crossing(full[lower], full[upper], upper)
            if crossed.any():
                low, high, period = full[lower][crossed][0], full[upper][crossed][0], crossed.nonzero()[0][0]
                return f"In period {period + 1}, {lower} ({low:g}) is above {upper} ({high:g}). {remedy}"
    for each, (lower, upper) in zip(sums, (WEIGHT_BOUNDS, HOLDING_BOUNDS), strict=True):
        if varied and each is not None and (each.low > each.high).any():
            period, row = np.argwhere(each.low > each.high)[0]
            return (
                f"In period {period + 1}, the {lower} of {each.names[row]} ({each.low[period, row]:g}) is "
                f"above its {upper} ({each.high[period, row]:g}). Lower the one, or raise the other."
            )
    return ""
