"""How a market that was estimated from returns is estimated again, with other settings or from other rows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from jaxport.errors import InputError
from jaxport.model.market.samples import Sample

if TYPE_CHECKING:
    from jaxport.model.market.market import Market

ESTIMATE_SETTINGS = ("window", "covariance", "halflife", "factors", "mean")
NEEDS_RETURNS = "needs a market from estimate or walk_forward, which keeps its returns"


class RowSpan(NamedTuple):
    """Consecutive rows of a market's returns."""

    first: int
    stop: int
    last_date: str  # of the prices that close them
    fingerprint: str


class VariedMarkets(NamedTuple):
    axes: dict[str, list[int | float | str]]  # the labels of each setting's values
    # One for each combination, the last axis fastest. Those that differ in nothing are one object.
    markets: list["Market"]
    notices: list[str]


class Reestimator(Protocol):
    """The returns and the method behind a market. It can be pickled."""

    @property
    def estimated(self) -> np.ndarray:
        """Marks the assets that have estimates, with a row for each of `samples`."""

    @property
    def samples(self) -> Sequence[Sample]:
        """The rows behind each period's estimates, or one sample for all."""

    def span(self, start: object, end: object, whose: str) -> RowSpan:
        """The rows from `start` to `end`, or an InputError that names `whose` dates they are."""

    def sample_of(self, span: RowSpan) -> Sample: ...

    def varied(self, market: "Market", vary: Mapping[str, object]) -> VariedMarkets:
        """`market` over the same periods, under each combination of these ESTIMATE_SETTINGS."""


def varied_markets(market: "Market", vary: object) -> VariedMarkets:
    """The markets that the estimate's settings in `vary` ask for. Its other keys are passed over."""
    given = vary if isinstance(vary, Mapping) else {}
    settings = {name: values for name, values in given.items() if name in ESTIMATE_SETTINGS}
    if not settings:
        return VariedMarkets({}, [market], [])
    reestimator: Reestimator | None = getattr(market, "reestimator", None)
    if reestimator is None:
        raise InputError(
            f"Varying {next(iter(settings))} {NEEDS_RETURNS}. Build the market with one of them, or sweep "
            "each of your own markets apart."
        )
    return reestimator.varied(market, settings)
