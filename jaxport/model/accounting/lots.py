"""From a plan's first weights to orders in whole lots that the account can pay for. Arrays are (n,)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.mandate.declarations import Step, bounds_of
from jaxport.model.records import Rules

CASH_ROUNDING = 1e-14  # of wealth: what adding up the orders in another sequence can change
HALVINGS = 60  # of a bisection, which leave nothing of a float64's doubt
MOST_PAIRED = 120  # with more orders than this, one lot at a time does well enough, and pairs take long


@dataclass(frozen=True, eq=False)
class ShareAccount:
    """An account, in shares and money."""

    shares: np.ndarray
    price: np.ndarray
    lot: np.ndarray
    cash: float

    @cached_property
    def wealth(self) -> float:
        return self.cash + float(self.shares @ self.price)

    def weights(self, orders: np.ndarray | float = 0.0) -> np.ndarray:
        return (self.shares + orders) * self.price / self.wealth

    def step(self, orders: np.ndarray, rules: Rules) -> Step:
        return Step(self.weights(), self.weights(orders), rules, lambda values: values[0])

    def costs(self, orders: np.ndarray, rules: Rules) -> np.ndarray:
        """Of each order, in money."""
        selling = rules.transaction_cost if rules.selling_cost is None else rules.selling_cost
        rate = np.where(orders < 0, selling[0], rules.transaction_cost[0])
        return rate * np.abs(orders) * self.price + (orders != 0) * _first(rules.trade_fee) * self.wealth

    def cash_after(self, orders: np.ndarray, rules: Rules) -> float:
        return self.cash - float((orders * self.price + self.costs(orders, rules)).sum())


def _first(setting: np.ndarray | None) -> np.ndarray | float:
    return 0.0 if setting is None else setting[0]


def whole_lots(
    account: ShareAccount, exact: np.ndarray, locked: np.ndarray, rules: Rules, least_cash: float
) -> np.ndarray:
    """Orders near the `exact` ones that leave `least_cash` after costs, if any can. `locked` assets stay."""
    floor = least_cash - CASH_ROUNDING * account.wealth
    aim = _affordable(account, exact, locked, rules, floor)
    side = np.sign(account.shares + aim)

    def on_its_side(lots: np.ndarray) -> np.ndarray:
        orders = np.round(lots * account.lot, 12)  # three lots of 0.1 are 0.3
        return np.where(
            (account.shares + orders) * side > CASH_ROUNDING * np.abs(orders), orders, -account.shares
        )

    # Fewer shares always leave more cash, so the lower choices can be paid for if the aim can.
    lower, upper = (on_its_side(whole(aim / account.lot)) for whole in (np.floor, np.ceil))
    return _choose(account, aim, lower, upper, rules, floor) + 0.0


def _affordable(
    account: ShareAccount, exact: np.ndarray, locked: np.ndarray, rules: Rules, floor: float
) -> np.ndarray:
    """A plan counts its costs against its return. An account has to find the cash for them."""
    orders = exact
    for least in _retreats(account, exact, locked, rules):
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
    yield np.where(buying, np.maximum(smallest, _first(rules.min_trade) * whole), exact)
    yield np.where(selling, smallest, exact)
    yield np.where(buying, np.maximum(-held * (target > 0), 0), exact)
    yield np.where(exact != 0, np.minimum(2 * target, 0) - held, exact)
    for asset in np.argsort(-held * account.price):
        if held[asset] > 0 and not exact[asset] and not locked[asset]:
            yield np.where(np.arange(len(held)) == asset, -held, exact)


def asset_excess(step: Step) -> dict[str, np.ndarray]:
    """By how much each asset passes each limit of its own, where that is more than rounding."""
    excess = {bound.keyword: bound.excess(step) for bound in bounds_of(step.rules, "asset")}
    return {name: np.where(by > LIMIT_TOLERANCE, by, 0.0) for name, by in excess.items()}


def _choose(
    account: ShareAccount, aim: np.ndarray, lower: np.ndarray, upper: np.ndarray, rules: Rules, floor: float
) -> np.ndarray:
    """Round each order down or up: within the cash, then within the most limits, then near the aim.

    Every figure that matters is a sum over assets, so a column of `step` says all that rounding one up does.
    """
    free = np.flatnonzero(lower != upper)
    (terms, low, high), (raised, *_) = (_terms(account, each, aim, rules) for each in (lower, upper))
    totals, step = terms.sum(axis=1), (raised - terms)[:, free].T
    spare, idle = (account.cash - floor) / account.wealth, account.cash / account.wealth - rules.max_cash[0]

    def scores(trials: np.ndarray) -> np.ndarray:
        spent, distance, sums = trials[:, 0], trials[:, 1], trials[:, 2:]
        excess = np.maximum(np.maximum(sums - high, low - sums) - LIMIT_TOLERANCE, 0)
        # No whole lots invest everything, so in a fully invested account, idle cash counts as distance.
        distance = distance + np.square(np.maximum(idle - spent, 0))
        broken, unpaid = np.count_nonzero(excess, axis=1), np.maximum(spent - spare, 0)
        return np.array([distance, np.round(excess.sum(axis=1), 12), broken, unpaid])  # the last counts most

    is_up = np.zeros(len(free), dtype=bool)
    # Row 0 changes nothing, and wins a tie. So a pair with it is a single change.
    firsts, seconds = (
        np.triu_indices(len(free) + 1, 1) if len(free) <= MOST_PAIRED else (0, free.argsort() + 1)
    )
    firsts, seconds = (np.append(0, each) for each in np.broadcast_arrays(firsts, seconds))
    for _ in range(4 * len(free)):
        changes = np.vstack([np.zeros(len(totals)), np.where(is_up[:, None], -step, step)])
        trials = totals + changes[firsts] + changes[seconds]
        if not (best := np.lexsort(scores(trials))[0]):
            break
        totals = trials[best]
        is_up[[at - 1 for at in (firsts[best], seconds[best]) if at]] ^= True
    orders = lower.copy()
    orders[free[is_up]] = upper[free[is_up]]
    return orders


def _terms(
    account: ShareAccount, orders: np.ndarray, aim: np.ndarray, rules: Rules
) -> tuple[np.ndarray, ...]:
    """Each asset's part in what is spent, in the distance, and in each limited sum; and those sums' ends."""
    step = account.step(orders, rules)
    after, spent = step.after, (orders * account.price + account.costs(orders, rules)) / account.wealth
    limited: list[tuple[Any, ...]] = [(sum(asset_excess(step).values()), -np.inf, 0.0)]
    for bound in bounds_of(rules, "period"):
        if bound.part is not None and bound.label != "cash":  # an account's cash also pays the costs
            end = step.setting(bound.keyword)
            limited.append((bound.parts(step), *((-np.inf, end) if bound.is_most else (end, np.inf))))
    for sums, amounts in ((rules.weight_sums, after), (rules.holding_sums, after != 0)):
        if sums is not None:
            size = sums.sizes()[0]
            rows = sums.values[0] * amounts / size[:, None]
            limited += zip(rows, sums.low[0] / size, sums.high[0] / size, strict=True)
    if rules.max_cash[0] > rules.min_cash[0]:
        limited.append((spent, account.cash / account.wealth - rules.max_cash[0], np.inf))
    parts, low, high = zip(*limited, strict=True)
    return np.array([spent, np.square(after - account.weights(aim)), *parts]), np.array(low), np.array(high)
