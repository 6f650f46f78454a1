"""A market and a mandate, matched to each other and ready to solve."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxport.errors import InputError
from jaxport.model.mandate.mandate import Mandate
from jaxport.model.mandate.matching import AccountFacts, halts_of, match_mandate
from jaxport.model.mandate.stress.stress import Stress
from jaxport.model.mandate.terms import Terms
from jaxport.model.mandate.validation import idle_limits
from jaxport.model.market.covariance import arrays_of, digest
from jaxport.model.market.expectations import Expectations
from jaxport.model.market.market import Market
from jaxport.model.market.models import Admissible
from jaxport.model.provenance import Provenance
from jaxport.model.records import Rules
from jaxport.model.risk import DenseRisk

LARGE_MEAN = 0.5  # a median this large suggests percentages


@dataclass(frozen=True, eq=False)
class Study(Expectations):
    """Everything that the cells of a sweep have in common."""

    assets: tuple[str, ...] | tuple[int, ...]
    terms: Terms
    account: AccountFacts
    realised: np.ndarray | None  # (T, n)
    tradable: np.ndarray  # (T, n)
    halted: np.ndarray | None  # (T, n)
    periods_per_year: float | None
    provenance: Provenance | None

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

    def notify(self, notice: str) -> None:
        self._notices.append(notice)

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


def build_study(market: Market, mandate: Mandate, stresses: Mapping[str, Stress] | None = None) -> Study:
    if not isinstance(market, Market):
        raise InputError(
            f"market is a {type(market).__name__}. Build it with Market, estimate or walk_forward."
        )
    if not isinstance(mandate, Mandate):
        raise InputError(f"mandate is a {type(mandate).__name__}. Build it with Mandate(...).")
    terms, axes, account, notices = match_mandate(mandate, market, stresses)
    if market.without_halts and terms.benchmark is None and not (terms.initial_weights * market.halted).any():
        return build_study(market.without_halts, mandate, stresses)  # nothing is left to freeze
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
        risk_axes=2 if all(isinstance(risk, DenseRisk) for risk in market.risks) else 1,
        admissible=Admissible(market.mean_error, market.covariance_error, market.covariance_scale),
        terms=terms,
        account=account,
        realised=market.realised,
        tradable=np.broadcast_to(True if market.tradable is None else market.tradable, shape).copy(),
        halted=halts_of(market, shape),
        periods_per_year=market.periods_per_year,
        provenance=market.provenance,
        repair=market.repair,
        reestimator=market.reestimator,
        _notices=[*market.notices, *notices],
    )
