"""What the investor may hold, and what trading and cash cost."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxport.aliases import (
    ByAsset,
    ByPeriod,
    ByPeriodAndAsset,
)
from jaxport.errors import InputError
from jaxport.model.labels import Axes, Labelled, read
from jaxport.model.market import Market
from jaxport.model.records import Rules

BY_ASSET = ("min_position", "max_position", "transaction_cost")
BY_PERIOD = ("lending_rate", "borrowing_rate", "min_cash", "max_cash")
# Lower setting, upper setting, and what to say if they cross.
ORDERED = (
    ("min_position", "max_position", "Lower the minimum, or exclude the asset with a maximum of 0."),
    ("lending_rate", "borrowing_rate", "Borrowing cannot cost less than lending earns."),
    ("min_cash", "max_cash", "Both are fractions of wealth; set both to 0 to be fully invested."),
)
# Initial weights this many times what may be invested are percentages or amounts of money.
IMPLAUSIBLE_LEVERAGE = 10
ENDLESS = 1e6  # a position of this many times wealth could not be kept to its limits in float64


@dataclass(frozen=True, kw_only=True, eq=False)
class Mandate:
    """Limits and costs, as fractions of wealth.

    Args:
        min_position: the least weight of an asset that is held. One number, by asset, or periods x assets.
        max_position: the greatest weight, likewise. 0 excludes the asset in that period.
        transaction_cost: charged on each unit bought or sold, likewise.
        lending_rate: earned on cash. One number, or by period.
        borrowing_rate: paid on negative cash, likewise. The lending rate unless given.
        min_cash: one number, or by period. Below 0 it allows borrowing.
        max_cash: likewise. With both at 0 the portfolio is fully invested.
        initial_weights: by asset; unnamed assets are 0.
        initial_wealth: what wealth is compounded from.
        rates_per: "period", or "year" for rates that compound to the given figure over a year.
    """

    min_position: ByPeriodAndAsset = 0.0
    max_position: ByPeriodAndAsset = 1.0
    transaction_cost: ByPeriodAndAsset = 0.0
    lending_rate: ByPeriod = 0.0
    borrowing_rate: ByPeriod | None = None
    min_cash: ByPeriod = 0.0
    max_cash: ByPeriod = 1.0
    initial_weights: ByAsset | None = None
    initial_wealth: float = 1.0
    rates_per: Literal["period", "year"] = "period"

    def __post_init__(self) -> None:
        # Whatever can be refused without a market is refused here, at the line that caused it.
        settings = _read_settings(self)
        for lower, upper, remedy in ORDERED:
            if settings[lower].values.ndim == settings[upper].values.ndim == 0:
                _check_order(settings[lower], settings[upper], remedy)


def _read_settings(mandate: Mandate) -> dict[str, Labelled]:
    if not isinstance(mandate.rates_per, str) or mandate.rates_per not in ("period", "year"):
        raise InputError(f"rates_per is {mandate.rates_per!r}. Give 'period' or 'year'.")
    defaults = {"borrowing_rate": mandate.lending_rate, "initial_weights": {}}
    settings = {}
    for name in (*BY_ASSET, *BY_PERIOD, "initial_weights", "initial_wealth"):
        value = getattr(mandate, name)
        given = settings[name] = read(defaults.get(name) if value is None else value, name)
        given.refuse(np.isnan(given.values), "Give a number.")
        _check_range(given)
    if settings["initial_wealth"].values.ndim:
        raise InputError("initial_wealth must be one number.")
    if settings["initial_weights"].values.ndim != 1:
        raise InputError("initial_weights must be by asset: a list, or a table of the assets that are held.")
    return settings


def _check_range(given: Labelled) -> None:
    name, values = given.setting, given.values
    if name not in ("max_position", "min_cash", "max_cash"):
        given.refuse(np.isinf(values), "It must be finite.")
    if name in ("min_position", "max_position", "initial_weights"):
        given.refuse(values < 0, "Positions cannot be negative: there are no short sales.")
    elif name == "transaction_cost":
        given.refuse(values < 0, "A cost cannot be negative.")
        given.refuse(
            values >= 1, "It is a fraction of each trade. Were basis points meant? 10 basis points is 0.001."
        )
    elif name.endswith("_rate"):
        given.refuse((values <= -1) | (values > 1), "It is a fraction. Was a percentage meant? 5% is 0.05.")
    elif name == "min_cash":
        given.refuse(values > 1, "Cash is at most all wealth. Was a percentage meant? 5% is 0.05.")
    elif name == "max_cash":
        given.refuse(values == -np.inf, "It must be finite.")
    elif name == "initial_wealth":
        given.refuse(values <= 0, "It must be positive.")


def _check_order(lower: Labelled, upper: Labelled, remedy: str) -> None:
    low, high = np.broadcast_arrays(lower.values, upper.values)
    crossed = (low > high) & ((high > 0) | (upper.setting != "max_position"))
    if crossed.any():
        Labelled(lower.setting, low, max(lower.axes, upper.axes, key=len)).refuse(
            crossed, f"That is above {upper.setting}, which is {high[crossed][0]:.10g}. {remedy}"
        )


def spell_out(mandate: Mandate, market: Market) -> tuple[Rules, Axes, list[str]]:
    """The mandate by period and asset, the axes of both together, and notices for the user."""
    settings = _read_settings(mandate)
    asset_axes = dict.fromkeys(BY_ASSET, 1) | dict.fromkeys(BY_PERIOD, 0)
    axes = market.axes
    for name, count in asset_axes.items():
        axes = axes.including(settings[name], count)
    aligned = {name: axes.align(settings[name], count) for name, count in asset_axes.items()}
    for lower, upper, remedy in ORDERED:
        _check_order(aligned[lower], aligned[upper], remedy)
    full = {name: axes.spread(aligned[name], count).copy() for name, count in asset_axes.items()}

    notices = _idle_limits(full)
    if market.tradable is not None:
        full["max_position"] = np.where(market.tradable, full["max_position"], 0.0)
    _make_finite(full)
    if mandate.rates_per == "year":
        if market.periods_per_year is None:
            raise InputError(
                "rates_per is 'year', but the length of a period is not known. Give the market its "
                "periods_per_year, or give the rates per period."
            )
        for name in ("lending_rate", "borrowing_rate"):
            full[name] = np.expm1(np.log1p(full[name]) / market.periods_per_year)

    initial = axes.align(settings["initial_weights"], 1, fill=0.0).values
    if initial.sum() > IMPLAUSIBLE_LEVERAGE * max(1, 1 - full["min_cash"].min()):
        raise InputError(
            f"initial_weights add up to {initial.sum():.6g}. They are fractions of wealth: divide "
            "percentages by 100, or amounts of money by initial_wealth."
        )
    wealth = float(settings["initial_wealth"].values)
    return Rules(**full, initial_weights=initial, initial_wealth=wealth), axes, notices


def _idle_limits(full: dict[str, np.ndarray]) -> list[str]:
    """Limits too wide ever to bind are harmless, unless they were meant as percentages."""
    notices = []
    for name, reach in (("max_position", max(1, 1 - full["min_cash"].min())), ("max_cash", 1)):
        widest = full[name].max(initial=0, where=np.isfinite(full[name]))
        if widest > reach:
            notices.append(f"A {name} of {widest:g} can never bind. It is a fraction of wealth: 20% is 0.2.")
    return notices


def _make_finite(full: dict[str, np.ndarray]) -> None:
    """Tighten limits to what the others imply, which leaves the same portfolios feasible."""
    full["max_cash"] = np.minimum(full["max_cash"], 1.0)
    most_invested = 1 - full["min_cash"][:, None]
    full["max_position"] = np.minimum(full["max_position"], np.maximum(most_invested, full["min_position"]))
    if (full["max_position"] > ENDLESS).any():
        raise InputError(
            "max_position and min_cash are both infinite, or as good as, so borrowing has no end. "
            "Set one of them to a real limit."
        )
    least_cash = np.minimum(1 - full["max_position"].sum(axis=1), np.minimum(full["max_cash"], 0.0))
    full["min_cash"] = np.maximum(full["min_cash"], least_cash)
