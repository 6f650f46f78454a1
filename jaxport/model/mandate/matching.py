"""Matching a mandate to a market's assets and periods."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Axes, Labelled, Names, listing, match, name_of, read
from jaxport.model.mandate.declarations import APPLIED, ORDERED, SETTINGS
from jaxport.model.mandate.limits import GroupLimit, among, match_limit, periods_of, tickers_of
from jaxport.model.mandate.mandate import Mandate, is_holdings, read_frozen, read_settings, states_wealth
from jaxport.model.mandate.ranges import IMPLAUSIBLE_LEVERAGE, check_order
from jaxport.model.mandate.spelling import as_spelt_in, respell, respelt
from jaxport.model.mandate.stress.moves import complete_moves
from jaxport.model.mandate.stress.stress import Stress
from jaxport.model.mandate.terms import NO_STRESSES, Terms
from jaxport.model.mandate.volume import match_volume
from jaxport.model.market.market import Market

MOST_SLIPS = 3
WHOLE_BENCHMARK = 0.05  # how far from 1 its weights may sum without a notice


class AccountFacts(NamedTuple):
    """What is known of the account beyond its weights, for turning a plan into orders."""

    wealth_is_stated: bool
    shares: np.ndarray | None  # (n,) NaN where a holding's number of shares is not known
    wealth: float | None  # of the table of holdings itself, whatever initial_wealth says
    outside: list[str] | None  # the holdings that count as cash; None unless unknown_assets is "ignore"


class Matched(NamedTuple):
    terms: Terms
    axes: Axes  # of the market and the mandate together
    account: AccountFacts
    notices: list[str]


def match_mandate(mandate: Mandate, market: Market, stresses: Mapping[str, Stress] | None) -> Matched:
    settings, notices = read_settings(mandate), list[str]()
    notices += _of_files(mandate)
    frozen = None if mandate.frozen is None else read_frozen(mandate.frozen)
    asset_axes = {name: int(SETTINGS[name].by == "asset") for name in APPLIED if name in settings}
    axes = market.axes
    for name, count in asset_axes.items():
        axes = axes.including(settings[name], count)
    for table in (settings.get("benchmark"), frozen, settings.get("volume")):
        axes = axes.including(table, 1) if isinstance(table, Labelled) else axes
    for limit in mandate.limits:
        axes = periods_of(limit, axes)
    shape = (axes.periods or 1, len(axes.assets))

    aligned = {name: axes.align(settings[name], count) for name, count in asset_axes.items()}
    for lower, upper, remedy in ORDERED:
        if upper in aligned:
            check_order(aligned[lower], aligned[upper], remedy)
    if "max_short" in aligned and not aligned["max_short"].values.any():
        del aligned["max_short"]
    if mandate.rates_per == "year" and market.periods_per_year is None:
        raise InputError(
            "rates_per is 'year', but the length of a period is not known. Give the market its "
            "periods_per_year, or give the rates per period."
        )

    tradable = None if market.tradable is None else np.broadcast_to(market.tradable, shape)
    ignore = mandate.unknown_assets == "ignore"
    initial, benchmark = np.zeros(shape[1]), None
    if "initial_weights" in settings:
        initial = _on_market(settings["initial_weights"], axes, notices, ignore=ignore)[0]
    if "benchmark" in settings:
        weights, total = _on_market(settings["benchmark"], axes, notices, ignore=ignore)
        benchmark = _rescaled(np.broadcast_to(weights, shape), total, tradable, notices)
        is_file = is_holdings(mandate.benchmark) or "date" in getattr(mandate.benchmark, "attrs", ())
        if market.realised is not None and is_file:
            notices.append(_of_benchmark_file(mandate.benchmark, axes))
    frozen_axes = as_spelt_in(frozen, axes, "frozen", notices) if isinstance(frozen, tuple) else axes
    names, moves = complete_moves(stresses, market, initial, notices, ignore_unknown=ignore)
    stuck = _frozen(frozen, halts_of(market, shape), tradable, frozen_axes, shape)
    values = {name: given.values for name, given in aligned.items()}
    wealth = float(settings["initial_wealth"].values)
    if "max_loss" in settings:
        values["max_loss"] = _by_stress(settings["max_loss"], names)
    if "volume" in settings:
        traded = np.broadcast_to(
            values["max_position"] + values.get("max_short", 0) + np.abs(initial) > 0, shape
        )
        traded = traded & (True if tradable is None else tradable) & (True if stuck is None else ~stuck)
        values["volume"] = match_volume(settings["volume"], axes, traded, wealth, notices)
    notices += _unlisted(initial, tradable, axes)
    terms = Terms(
        shape=shape,
        settings=values,
        limits=tuple(
            match_limit(limit, as_spelt_in(tickers_of(limit), axes, "limits", notices), tradable)
            for limit in mandate.limits
        ),
        initial_weights=initial,
        initial_wealth=wealth,
        relax_turnover=bool(mandate.relax_turnover),
        yearly=market.periods_per_year if mandate.rates_per == "year" else None,
        tradable=tradable,
        frozen=stuck,
        benchmark=benchmark,
        stresses=names,
        moves=moves,
        has_wealth=states_wealth(mandate),
    )
    _check_initial(terms)
    return Matched(terms, axes, _account(mandate, settings.get("initial_weights"), axes), notices)


def _by_stress(given: Labelled, stresses: Names) -> np.ndarray:
    if not given.values.ndim:
        return given.values
    names = given.axes[0] or ()
    if unknown := [name for name in names if name not in stresses]:
        known = f"The stresses are {listing(stresses, most=12)}." if stresses else NO_STRESSES
        raise InputError(
            f"max_loss names an unknown stress: {listing(unknown)}.{suggestion(unknown[0], stresses)} {known}"
        )
    return match(given.values, 0, names, stresses, given.setting, fill=np.inf)


def _unlisted(initial: np.ndarray, tradable: np.ndarray | None, axes: Axes) -> list[str]:
    if tradable is None or not (early := (initial != 0) & ~tradable[0] & tradable.any(axis=0)).any():
        return []
    return [
        f"initial_weights has {listing([axes.assets[at] for at in np.flatnonzero(early)])}, which at the "
        "first decision is not yet listed, or has too short a history, and so is sold at once."
    ]


def _of_benchmark_file(table: Any, axes: Axes) -> str:
    day, first = table.attrs.get("date"), axes.decisions and axes.decisions.times[0].date().isoformat()
    if day and first and str(day) > first:
        return (
            f"The benchmark's file is dated {day}, after the backtest's first decision on {first}. That is "
            "hindsight: its weights favour what has risen since, so its record here flatters the fund."
        )
    doubt = (
        " If they are a fund's latest, that is hindsight: they favour what has already risen, so its record "
        "here flatters the fund."
    )
    return "The benchmark has one file's weights in every period." + ("" if day and first else doubt)


def _account(mandate: Mandate, initial: Labelled | None, axes: Axes) -> AccountFacts:
    holdings: Any = mandate.initial_weights
    wealth = holdings.attrs.get("wealth") if is_holdings(holdings) else None
    outside = None
    if mandate.unknown_assets == "ignore":
        names = (initial and initial.axes[-1]) or ()
        known = {*axes.assets, *respell(names, axes.assets)}
        outside = [name for name in names if name not in known]
    return AccountFacts(states_wealth(mandate), _shares(holdings, axes), wealth and float(wealth), outside)


def _of_files(mandate: Mandate) -> list[str]:
    """The guesses that were made in reading the holdings, and the facts behind the limits."""

    def guesses(table: object) -> list[str]:
        return list(getattr(table, "attrs", {}).get("notices", ()))

    notices = [
        f"{name}: {each}"
        for name in ("initial_weights", "benchmark")
        for each in guesses(getattr(mandate, name))
    ]
    for limit in mandate.limits:
        notices += guesses(limit.members if isinstance(limit, GroupLimit) else limit.values)
    return notices


def halts_of(market: Market, shape: tuple[int, int]) -> np.ndarray | None:
    """Where an asset that may be held cannot be traded, or None if that never happens."""
    return None if market.halted is None else np.broadcast_to(market.halted, shape)


def _on_market(
    given: Labelled, axes: Axes, notices: list[str], *, ignore: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Weights in the market's order, and their total with those of the assets that it lacks."""
    names, setting = given.axes[-1], given.setting
    if names is None:
        weights = axes.align(given, 1).values
        return weights, weights.sum(axis=-1)
    found = respell(names, axes.assets)
    notices += respelt(found, setting)
    position = {asset: at for at, asset in enumerate(axes.assets)}
    places = np.array([position.get(found.get(name, name), -1) for name in names], dtype=int)
    unknown = [name for name, place in zip(names, places, strict=True) if place < 0]
    is_benchmark = setting == "benchmark"
    if unknown and not ignore:
        instead = "rescale the benchmark without" if is_benchmark else "count as cash"
        # Many unknown tickers are no slip of the pen, and a near one would be another company.
        hint = suggestion(unknown[0], axes.assets) if len(unknown) <= MOST_SLIPS else ""
        raise InputError(
            f"{setting} names an unknown asset: {listing(unknown, most=20)}."
            f"{hint} The assets are {listing(axes.assets)}. "
            f'Add it to the data, or set unknown_assets = "ignore" to {instead} what the market lacks.'
        )
    if unknown:
        share = given.values[..., places < 0].sum(axis=-1).max()
        fate = "The benchmark is rescaled without" if is_benchmark else "These holdings count as cash:"
        notices.append(
            f'unknown_assets is "ignore". {fate} {listing(unknown)}, which the market lacks '
            f"({share:.2%} of {'its weight' if is_benchmark else 'the account'})."
        )
    # The last column gathers the unknown assets.
    gathered = np.zeros((len(axes.assets) + 1, *given.values.shape[:-1]))
    np.add.at(gathered, places, given.values.T)
    weights, rest = (
        axes.align(Labelled(setting, part, (*given.axes[:-1], axes.assets)), 1).values
        for part in (gathered[:-1].T.copy(), np.broadcast_to(gathered[-1], gathered[:-1].shape).T)
    )
    return weights, weights.sum(axis=-1) + rest[..., 0]


def _shares(holdings: Any, axes: Axes) -> np.ndarray | None:
    if not is_holdings(holdings) or "shares" not in holdings.columns:
        return None
    counts = read(holdings["shares"], "The shares of initial_weights")
    shares = _on_market(
        Labelled("shares", counts.values, (tuple(map(name_of, holdings.index)),)), axes, [], ignore=True
    )
    return shares[0]


def _rescaled(
    weights: np.ndarray, total: np.ndarray, tradable: np.ndarray | None, notices: list[str]
) -> np.ndarray:
    """The benchmark over the members that can be held in each period, at its given total."""
    if total.max() > IMPLAUSIBLE_LEVERAGE:
        raise InputError(f"The benchmark's weights add up to {total.max():.6g}. Divide them by their sum.")
    listed = weights if tradable is None else weights * tradable
    left = listed.sum(axis=1)
    if not left.any():
        raise InputError(
            "The benchmark has no weight in any asset that the market lets be held. Give it some."
        )
    if (np.abs(total - 1) > WHOLE_BENCHMARK).any():
        furthest = total.flat[np.abs(total - 1).argmax()]
        notices.append(
            f"The benchmark's weights add up to {furthest:.4g}, and the difference from 1 is cash."
        )
    if not left.all():
        notices.append(f"The benchmark has no member in period {left.argmin() + 1}, so there it is all cash.")
    if (lost := (listed != weights).any(axis=0)).any():
        notices.append(
            f"The benchmark is rescaled in the periods in which {lost.sum()} of its members cannot be held."
        )
    return listed * np.divide(total, left, out=np.ones_like(left), where=left > 0)[:, None]


def _frozen(
    given: Names | Labelled | None,
    halts: np.ndarray | None,
    tradable: np.ndarray | None,
    axes: Axes,
    shape: tuple[int, int],
) -> np.ndarray | None:
    if given is None and halts is None:
        return None
    frozen = np.zeros(shape, dtype=bool) if halts is None else halts.copy()
    if isinstance(given, Labelled):
        frozen |= axes.align(given, 1, fill=0.0).values != 0
    elif given:
        frozen |= among(given, axes.assets, "frozen")
    if tradable is not None:
        frozen &= tradable
    return frozen if frozen.any() else None


def _check_initial(terms: Terms) -> None:
    rules, size = terms.rules, np.abs(terms.initial_weights).sum()
    reach = max(1, 1 - rules.min_cash.min(), 0 if rules.max_gross is None else rules.max_gross.min())
    if size > IMPLAUSIBLE_LEVERAGE * reach:
        raise InputError(
            f"initial_weights add up to {size:.6g}. They are fractions of wealth: divide "
            "percentages by 100, or amounts of money by initial_wealth."
        )
