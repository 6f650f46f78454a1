"""Whole lots near given orders: within the cash, then within the most limits, then near those orders.

Every figure that matters is a sum over assets, so a change of one order changes the totals by its own terms.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.accounting.share_account import CASH_ROUNDING, ShareAccount, asset_excess
from jaxport.model.mandate.declarations import Values, bounds_of
from jaxport.model.records import Rules

MOST_PAIRED = 120  # with more orders than this, one lot at a time does well enough, and pairs take long
# Of wealth. With less cash to spare a plan is fully invested, and rounding should not leave it more.
IDLE = 0.02
MOST_DEAR = 8  # if it does, so many of the dearest lots are tried the other way
SPENT, DISTANCE = 0, 1  # the first two totals; the others are the limited sums


class Scores(NamedTuple):
    """Lower is better, and an earlier field counts for more."""

    unpaid: np.ndarray
    broken: np.ndarray
    excess: np.ndarray
    distance: np.ndarray


class LotSearch:
    def __init__(self, account: ShareAccount, aim: np.ndarray, rules: Rules, least_cash: float) -> None:
        self.account, self.aim, self.rules = account, aim, rules
        # As shares of wealth: the most that may be spent, and the least that keeps max_cash.
        self.spare = (account.cash - least_cash) / account.wealth
        self.idle = account.cash / account.wealth - rules.max_cash[0]
        self.lot_size = account.lot * account.price / account.wealth

    def orders(self) -> np.ndarray:
        # Fewer shares always leave more cash, so the lower choices can be paid for if the aim can.
        lower, upper = (self._whole(whole(self.aim / self.account.lot)) for whole in (np.floor, np.ceil))
        rounded = self._down_or_up(lower, upper)
        best, fixed = self._invested(rounded), np.zeros(len(lower), dtype=bool)
        for raised in self._held_down(rounded, upper):
            trial = self._invested(self._paid_for(np.where(raised, upper, best), fixed | raised))
            if self._score(trial) < self._score(best):
                best, fixed = trial, fixed | raised
        return best + 0.0

    def _whole(self, lots: np.ndarray) -> np.ndarray:
        """A position that would pass zero from the side that it is meant to be on is closed."""
        shares = self.account.shares
        orders = np.round(lots * self.account.lot, 12)  # three lots of 0.1 are 0.3
        on_its_side = (shares + orders) * np.sign(shares + self.aim) > CASH_ROUNDING * np.abs(orders)
        return np.where(on_its_side, orders, -shares)

    def _down_or_up(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        free, terms = np.flatnonzero(lower != upper), self._terms(lower)
        totals, step = terms.sum(axis=0), (self._terms(upper) - terms)[free]
        is_up = np.zeros(len(free), dtype=bool)
        # Row 0 changes nothing, and wins a tie. So a pair with it is a single change.
        firsts, seconds = (
            np.triu_indices(len(free) + 1, 1) if len(free) <= MOST_PAIRED else (0, free.argsort() + 1)
        )
        firsts, seconds = (np.append(0, each) for each in np.broadcast_arrays(firsts, seconds))
        for _ in range(4 * len(free)):
            changes = np.vstack([np.zeros(len(totals)), np.where(is_up[:, None], -step, step)])
            trials = totals + changes[firsts] + changes[seconds]
            if not (best := np.lexsort(self._scores(trials)[::-1])[0]):
                break
            totals = trials[best]
            is_up[[at - 1 for at in (firsts[best], seconds[best]) if at]] ^= True
        orders = lower.copy()
        orders[free[is_up]] = upper[free[is_up]]
        return orders

    def _held_down(self, orders: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
        """Sets of orders that may be better rounded up, even if the others must shrink to pay for it."""
        is_down = orders < upper
        oversold = is_down & (asset_excess(self.account.step(orders, self.rules)).get("max_sale", 0.0) > 0)
        sets = [oversold] if oversold.any() else []
        planned, spent = (self._spent(each).sum() for each in (self.aim, orders))
        if self.spare - planned < IDLE < planned - spent:
            dearest = np.argsort(-self.lot_size * is_down, kind="stable")[: min(MOST_DEAR, is_down.sum())]
            sets += [np.arange(len(orders)) == asset for asset in dearest]
        return sets

    def _paid_for(self, orders: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        return self._moved(orders, -1, self.spare, ~fixed)

    def _invested(self, orders: np.ndarray) -> np.ndarray:
        """A fully invested account buys further lots, for as long as one can be had within the limits."""
        if self.rules.max_cash[0] > max(self.rules.min_cash[0], 0) + IDLE:
            return orders
        return self._moved(orders, 1, self.idle, np.ones(len(orders), dtype=bool))

    def _moved(self, orders: np.ndarray, sign: int, goal: float, free: np.ndarray) -> np.ndarray:
        """Raise (`sign` 1) or lower the orders until they spend `goal`. None changes its direction.

        Each round shares part of what is left among the orders that suffer least, so few rounds are needed.
        """
        orders, lot = orders.copy(), self.account.lot
        free, parts = free & (self.aim != 0), int(np.count_nonzero(self.aim)) or 1
        while (left := sign * (goal - (terms := self._terms(orders))[:, SPENT].sum())) > 0:
            lots = np.maximum(np.floor(left / parts / self.lot_size), 1)
            moved = self._whole(np.rint(orders / lot) + sign * lots)
            moved = np.where(moved * self.aim < 0, 0.0, moved)
            steps = self._terms(moved) - terms
            movable = np.flatnonzero(free & (sign * steps[:, SPENT] > CASH_ROUNDING))
            if taken := self._best_steps(terms.sum(axis=0), steps[movable], sign, goal):
                orders[movable[taken]] = moved[movable[taken]]
                parts = 2 * len(taken)
            elif (lots[free] == 1).all():
                break
            else:
                parts *= 4
        return orders

    def _best_steps(self, totals: np.ndarray, steps: np.ndarray, sign: int, goal: float) -> list[int]:
        """Up to half of them. A step that spends must be paid for, and may not worsen any limit."""
        taken: list[int] = []
        open_steps, per_money = np.arange(len(steps)), steps[:, DISTANCE] / np.abs(steps[:, SPENT])
        while 2 * len(taken) < len(steps) and sign * (goal - totals[SPENT]) > 0:
            now, then = self._scores(totals[None]), self._scores(totals + steps[open_steps])
            order = np.lexsort([per_money[open_steps], then.excess, then.broken])
            if sign > 0:
                is_harmless = (then.unpaid == 0) & (then.broken <= now.broken) & (then.excess <= now.excess)
                order = order[is_harmless[order]]
            if not len(order):
                break
            taken.append(int(open_steps[order[0]]))
            totals, open_steps = totals + steps[taken[-1]], np.delete(open_steps, order[0])
        return taken

    def _score(self, orders: np.ndarray) -> tuple[float, ...]:
        return tuple(float(each[0]) for each in self._scores(self._terms(orders).sum(axis=0)[None]))

    def _scores(self, totals: np.ndarray) -> Scores:
        spent, sums, (low, high) = totals[:, SPENT], totals[:, DISTANCE + 1 :], self._ends
        excess = np.maximum(np.maximum(sums - high, low - sums) - LIMIT_TOLERANCE, 0)
        return Scores(
            np.maximum(spent - self.spare, 0),
            np.count_nonzero(excess, axis=1),
            np.round(excess.sum(axis=1), 12),
            # No whole lots invest everything, so in a fully invested account, idle cash counts as distance.
            totals[:, DISTANCE] + np.square(np.maximum(self.idle - spent, 0)),
        )

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.array([ends for _, *ends in self._limited(self.aim)]).T

    def _spent(self, orders: np.ndarray) -> np.ndarray:
        return self.account.outlays(orders, self.rules) / self.account.wealth

    def _terms(self, orders: np.ndarray) -> np.ndarray:
        """A row for each asset, with its part in each total."""
        distance = np.square(self.account.weights(orders) - self.account.weights(self.aim))
        return np.array([self._spent(orders), distance, *(parts for parts, *_ in self._limited(orders))]).T

    def _limited(self, orders: np.ndarray) -> list[tuple[np.ndarray, Values, Values]]:
        """Each limited sum: every asset's part in it, and its two ends."""
        rules, step = self.rules, self.account.step(orders, self.rules)
        limited: list[tuple[np.ndarray, Values, Values]] = [
            (np.sum(list(asset_excess(step).values()), axis=0), -np.inf, 0.0)
        ]
        for bound in bounds_of(rules, "period"):
            if bound.part is not None and bound.label != "cash":  # an account's cash also pays the costs
                parts, end = bound.parts(step), step.setting(bound.keyword)
                limited.append((parts, -np.inf, end) if bound.is_most else (parts, end, np.inf))
        for sums, amounts in ((rules.weight_sums, step.after), (rules.holding_sums, step.after != 0)):
            if sums is not None:
                size = sums.sizes()[0]
                rows = sums.values[0] * amounts / size[:, None]
                limited += zip(rows, sums.low[0] / size, sums.high[0] / size, strict=True)
        if rules.max_cash[0] > rules.min_cash[0]:
            limited.append((self._spent(orders), self.idle, np.inf))
        return limited
