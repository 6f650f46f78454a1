"""From a plan's first weights to orders in whole lots that the account can pay for. Arrays are (n,)."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from jaxport.model.accounting.lot_search import LotSearch
from jaxport.model.accounting.share_account import CASH_ROUNDING, ShareAccount
from jaxport.model.mandate.declarations import MAX_PURCHASE, MAX_SALE
from jaxport.model.records import Rules

HALVINGS = 60  # of a bisection, which leave nothing of a float64's doubt


def whole_lots(
    account: ShareAccount, exact: np.ndarray, locked: np.ndarray, rules: Rules, least_cash: float
) -> np.ndarray:
    """Orders near the `exact` ones that leave `least_cash` after costs, if any can. `locked` assets stay."""
    floor = least_cash - CASH_ROUNDING * account.wealth
    step, whole = account.step(exact, rules), account.wealth / account.price
    most_sold, most_bought = (bound.applied(step) * whole for bound in (MAX_SALE, MAX_PURCHASE))
    # Prices that have moved since the plan can take a trade past its limit. A position still closes in full.
    aim = np.where(account.shares + exact == 0, exact, np.clip(exact, -most_sold, most_bought))
    within = (np.maximum(least, -most_sold) for least in _retreats(account, aim, locked, rules))
    retreats = within if rules.max_sale is None else chain(within, _retreats(account, aim, locked, rules))
    return LotSearch(account, _affordable(account, aim, retreats, rules, floor), rules, floor).orders()


def _affordable(
    account: ShareAccount, exact: np.ndarray, retreats: Iterator[np.ndarray], rules: Rules, floor: float
) -> np.ndarray:
    """A plan counts its costs against its return. An account has to find the cash for them."""
    orders = exact
    for least in retreats:
        if account.cash_after(orders, rules) >= floor:
            break
        least = np.minimum(least, orders)
        if account.cash_after(least, rules) >= floor:
            short, enough = orders, least
            for _ in range(HALVINGS):
                middle = (short + enough) / 2
                short, enough = (
                    (short, middle) if account.cash_after(middle, rules) >= floor else (middle, enough)
                )
            return enough
        orders = least if account.cash_after(least, rules) > account.cash_after(orders, rules) else orders
    return orders


def _retreats(
    account: ShareAccount, exact: np.ndarray, locked: np.ndarray, rules: Rules
) -> Iterator[np.ndarray]:
    """Ways to raise cash, the mildest first. Each gives the least that each order may become."""
    held, whole = account.shares, account.wealth / account.price
    target = held + exact
    buying, selling = (exact > 0) & (target != 0), (exact < 0) & (target > 0)
    smallest = np.where(target > 0, rules.min_position[0] * whole, -np.inf) - held
    yield np.where(
        buying, np.maximum(smallest, account.step(exact, rules).setting("min_trade") * whole), exact
    )
    yield np.where(selling, smallest, exact)
    yield np.where(buying, np.maximum(-held * (target > 0), 0), exact)
    yield np.where(exact != 0, np.minimum(2 * target, 0) - held, exact)
    for asset in np.argsort(-held * account.price):
        if held[asset] > 0 and not exact[asset] and not locked[asset]:
            yield np.where(np.arange(len(held)) == asset, -held, exact)
