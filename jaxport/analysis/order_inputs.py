"""From the prices, lots and holdings that a user gives to the account that orders start from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxport.analysis.info import RunInfo
from jaxport.errors import InputError, suggestion
from jaxport.model.accounting.share_account import ShareAccount
from jaxport.model.labels import Labelled, Names, listing, match, name_of, read
from jaxport.model.mandate.mandate import is_holdings
from jaxport.model.mandate.spelling import respell, respelt

SAME_WEALTH = 1e-6  # relative
NO_WEALTH = (
    "Orders need the account's value, and this run's mandate never gave it. Set initial_wealth, or give "
    "initial_weights as a holdings file with values or shares, and sweep again. Or give the holdings here."
)


class UnpricedAccount(NamedTuple):
    """What is known of an account before it is priced. Arrays are by asset."""

    shares: np.ndarray  # NaN where unknown
    weights: np.ndarray
    wealth: float | None  # that the weights are shares of
    outside: list[str]  # holdings that the market lacks, and that count as cash
    is_statement: bool  # the shares and the weights come from the same table


def names_of(info: RunInfo) -> Names:
    return tuple(map(name_of, info.assets))


def read_held(holdings: Any, info: RunInfo, notices: list[str]) -> UnpricedAccount:
    """From `holdings`, or else from the mandate."""
    initial, stated = np.array(info.initial_weights), info.initial_wealth if info.wealth_is_stated else None
    unknown = np.where(initial == 0, 0.0, np.nan)
    if holdings is None:
        shares = unknown if info.initial_shares is None else np.array(info.initial_shares, dtype=float)
        own = None if info.initial_shares is None else info.holdings_wealth
        held = UnpricedAccount(shares, initial, own or stated, info.outside_holdings or [], own is not None)
    elif is_holdings(holdings):
        weights, outside = _holdings(holdings["weight"], info, notices)
        shares = _holdings(holdings["shares"], info, [])[0] if "shares" in holdings else np.nan * weights
        shares[(weights == 0) & np.isnan(shares)] = 0
        if not np.isfinite(weights).all():
            raise InputError("holdings has a weight that is not a number. Give one for each holding.")
        own = holdings.attrs.get("wealth")
        held = UnpricedAccount(shares, weights, own or stated, outside, own is not None)
    else:
        is_table = isinstance(holdings, pd.DataFrame) and "shares" in holdings
        shares, outside = _holdings(holdings["shares"] if is_table else holdings, info, notices)
        if np.isnan(shares).any():
            raise InputError("holdings has a number of shares that is not a number. Give 0 for none.")
        held = UnpricedAccount(shares, initial, stated, outside, False)
    if stated and held.wealth and holdings is None and abs(held.wealth / stated - 1) > SAME_WEALTH:
        notices.append(
            f"initial_wealth is {stated:,.2f}, but the holdings are worth {held.wealth:,.2f}, and the orders "
            "are for those. To invest a deposit, add it to their cash and sweep again."
        )
    if held.outside:
        notices.append(
            f"The plan counts {listing(held.outside)} as cash, since the market lacks them. "
            "Sell them as well: these orders may spend that money."
        )
    return held


def _holdings(given: Any, info: RunInfo, notices: list[str]) -> tuple[np.ndarray, list[str]]:
    if isinstance(given, str):
        raise InputError(
            f"holdings is the text {given!r:.60}. For a file, give read_holdings({given!r:.60})."
        )
    labelled = read(given, "holdings")
    labelled.refuse(np.isinf(labelled.values), "It must be finite.")
    amounts, lacked = _by_asset(labelled, names_of(info), notices, fill=0.0, adds_up=True)
    if lacked and info.outside_holdings is None:
        raise InputError(
            f"holdings names an unknown asset: {listing(lacked, most=20)}."
            f"{suggestion(lacked[0], names_of(info))} Add it to the data, or set "
            'unknown_assets = "ignore" to count it as cash, and sweep again.'
        )
    return amounts, lacked


def _by_asset(
    given: Labelled, assets: Names, notices: list[str], *, fill: float, adds_up: bool = False
) -> tuple[np.ndarray, list[str]]:
    """The values in the market's order, and the names that it lacks, unless their value is 0."""
    if given.values.ndim != 1:
        raise InputError(f"{given.setting} must be by asset: a Series, or a mapping from ticker to number.")
    if (names := given.axes[0]) is None:
        return match(given.values, 0, None, assets, given.setting), []
    found, named = respell(names, assets), set(names)
    found = {name: asset for name, asset in found.items() if adds_up or asset not in named}
    notices += respelt(found, given.setting)
    places = pd.Index(assets).get_indexer([found.get(name, name) for name in names])
    values = np.full(len(assets) + 1, fill)  # the last gathers the unknown names
    values[places] = given.values
    if adds_up:
        values = np.bincount(places % len(values), given.values, len(values)).astype(float)
    return values[:-1], [names[at] for at in np.flatnonzero((places < 0) & (given.values != 0))]


def open_account(
    prices: Any, lot: Any, held: UnpricedAccount, traded: np.ndarray, info: RunInfo, notices: list[str]
) -> tuple[ShareAccount, np.ndarray]:
    """The account at these prices, and which of its assets have none. Only those `traded` need one."""
    assets = names_of(info)
    price = _prices(prices, assets, traded, notices)
    unpriced, estimated = np.isnan(price), np.isnan(held.shares)
    wealth = held.wealth
    if wealth is None:
        wealth = _implied_wealth(held, price)
    values = held.weights * wealth
    # An asset with no price keeps its value, as so many units of money.
    price = np.where(unpriced, 1.0, price)
    shares = np.where(estimated | unpriced, _tidy(values / price), held.shares)
    if (guessed := estimated & ~unpriced).any():
        notices.append(
            f"The shares held of {_named(assets, guessed)} are estimated, as weight x wealth / price. "
            "Give the holdings with their shares, or check each sale against the account."
        )
    if (kept := unpriced & (values != 0)).any():
        notices.append(f"{_named(assets, kept)} had no price, and kept the value that the plan started from.")
    # Shares that the plan did not start with were paid for, as far as anyone can tell, from its cash.
    cash = wealth - float(np.where(held.weights == 0, shares * price, values).sum())
    account = ShareAccount(shares, price, _lots(lot, assets, traded, notices), cash)
    if not 0 < account.wealth < np.inf:
        raise InputError(f"At these prices the account is worth {account.wealth:,.2f}. Check their units.")
    return account, unpriced


def _implied_wealth(held: UnpricedAccount, price: np.ndarray) -> float:
    """Shares and prices give the holdings' value, and the weights say what part of the whole that is."""
    valued = (held.weights != 0) & np.isfinite(held.shares * price) & (held.shares != 0)
    if not valued.any():
        raise InputError(NO_WEALTH)
    return float(np.abs(held.shares * price)[valued].sum() / np.abs(held.weights[valued]).sum())


def _tidy(shares: np.ndarray) -> np.ndarray:
    """599.9999999999 shares are 600."""
    return np.where(np.isclose(shares, np.rint(shares), rtol=1e-13, atol=0), np.rint(shares), shares)


def _named(assets: Names, which: np.ndarray) -> str:
    return listing([assets[at] for at in np.flatnonzero(which)])


def _prices(prices: Any, assets: Names, traded: np.ndarray, notices: list[str]) -> np.ndarray:
    if isinstance(prices, str) or prices is None:
        raise InputError(
            f"prices is {prices!r:.60}. Give a Series by asset, or a table such as read_prices gives."
        )
    if isinstance(prices, pd.DataFrame):
        if prices.empty:
            raise InputError("The table of prices is empty. Give a row of dates by assets.")
        is_dated = isinstance(prices.index, pd.DatetimeIndex | pd.PeriodIndex)
        prices = (prices.sort_index(kind="stable", na_position="first") if is_dated else prices).iloc[-1]
    elif not isinstance(prices, Mapping) and getattr(prices, "ndim", 1) == 2 and len(prices):
        prices = prices[-1]
    price = _by_asset(read(prices, "prices"), assets, notices, fill=np.nan)[0]
    usable = (price > 0) & (price < np.inf)
    if (lacking := traded & ~usable).any():
        raise InputError(
            f"The plan trades {_named(assets, lacking)}, for which there is no positive price. Give one for "
            "each, by ticker. Of a table of dates by assets, only the last row is used."
        )
    return np.where(usable, price, np.nan)


def _lots(lot: Any, assets: Names, traded: np.ndarray, notices: list[str]) -> np.ndarray:
    given = read(lot, "lot")
    given.refuse(
        ~((given.values >= 1e-9) & (given.values < np.inf)),
        "It is the number of shares in a lot, such as 1 or 100. For fractions of a share, give 0.001.",
    )
    if not given.values.ndim:
        return np.full(len(assets), float(given.values))
    lots = _by_asset(given, assets, notices, fill=np.nan)[0]
    if (unnamed := traded & np.isnan(lots)).any():
        notices.append(f"lot does not name {_named(assets, unnamed)}, so there a lot is one share.")
    return np.nan_to_num(lots, nan=1.0)
