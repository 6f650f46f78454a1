"""A plan's first trades as orders, and what turning them into whole lots did to the plan."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.info import RunInfo
from jaxport.analysis.limit_tables import standing
from jaxport.analysis.order_inputs import UnpricedAccount, names_of, open_account, read_held
from jaxport.analysis.plan import SMALLEST_TRADE
from jaxport.errors import InputError
from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.accounting.drift import trade
from jaxport.model.accounting.lots import whole_lots
from jaxport.model.accounting.share_account import CASH_ROUNDING, ShareAccount, asset_excess
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.labels import listing
from jaxport.model.mandate.declarations import bounds_of
from jaxport.model.mandate.frozen_holdings import widened
from jaxport.model.records import Moments, Rules

MOVED = 0.01  # a weight this far from the one that the plan started from is worth a notice
SPLIT = 1.45  # a holding whose value has changed by this factor may have had a split of 3 for 2, or more
# A quote that is off the statement's price by the first factor gets a notice. By the second, it gets a
# warning, and its order must be paid for at either price.
DOUBTED, FOREIGN = 1.03, 1.1
MOST_NAMED = 8
CHECK_FIRST = "Check for a split or another currency before you trade."
CHECK_CURRENCY = "Prices have moved, or some are in another currency."


class SplitWarning(UserWarning):
    """The prices put a different value on some holdings than the account did."""


@dataclass(frozen=True, eq=False)
class Ordering:
    """One cell's first period."""

    cell: pd.Series
    target: np.ndarray  # (n,) its weights
    rules: Rules
    info: RunInfo
    first_period: FirstPeriod | None

    def orders(self, prices: Any, lot: Any, holdings: Any) -> pd.DataFrame:
        notices = self._cautions()
        held = read_held(holdings, self.info, notices)
        frozen = np.zeros(len(self.target), bool) if self.rules.frozen is None else self.rules.frozen[0]
        traded = self._traded(held) & ~frozen
        account, unpriced = open_account(prices, lot, held, traded, self.info, notices)
        exact = np.where(traded, self.target * account.wealth / account.price - account.shares, 0.0)
        growth = _growth(account, held)
        # Nothing tells a price that has jumped from one in another currency, so the cash must do for both.
        is_foreign = held.is_statement & (np.maximum(growth, 1 / growth) >= FOREIGN)
        wary = replace(account, rival_price=account.price / np.where(is_foreign, growth, 1.0))
        orders = whole_lots(wary, exact, frozen | unpriced, self.rules, least := self._least_cash(account))
        cash = account.cash_after(orders, self.rules)
        if cash < min(least, account.cash) - 2 * CASH_ROUNDING * account.wealth:
            raise InputError(
                f"The account cannot pay for this plan: with all that can be sold, its cash would be "
                f"{cash:,.2f}, below min_cash. Sweep again from today's holdings and prices."
            )

        moments = self.first_period.moments(self.cell["model"]) if self.first_period else None
        net, risk = self._outlook(account, np.array([exact, orders]), moments)
        objective = (1 - self.cell["risk_aversion"]) * net - self.cell["risk_aversion"] * risk
        crossed = self._crossed(account, orders, net[1], risk[1])
        notices += [
            *self._quotes(wary, held, growth, orders),
            *self._moves(account),
            *self._strays(account, exact, orders),
            _rounding(*objective),
        ]
        if crossed:
            said = list(crossed.values())
            notices.append(f"After these orders, {'; '.join(said[:MOST_NAMED])}{_more(said)}.")

        value = orders * account.price
        rows = np.flatnonzero(orders)
        rows = rows[np.lexsort([-np.abs(value[rows]), value[rows] > 0])]  # sales first: they pay for the rest
        columns = {"shares": orders, "price": account.price, "value": value}
        table = pd.DataFrame({"asset": pd.Index(self.info.assets), **columns}).iloc[rows]
        table.attrs = {
            "notices": list(dict.fromkeys(notices)),
            "wealth": account.wealth,
            "cost": float(account.costs(orders, self.rules).sum()),
            "cash": cash,
            "rounding_cost": float(objective[0] - objective[1]),
            "crossed": list(crossed),
        }
        return table.reset_index(drop=True)

    def _cautions(self) -> list[str]:
        notices = []
        if "realised_wealth" in self.cell:
            notices.append(
                "This run is a backtest, so these are the trades of its first period, in the past."
            )
        if self.cell["status"] == "limit":
            notices.append(f"This plan is not proven to be the best: its gap is {self.cell['gap']:.2g}.")
        return notices

    def _traded(self, held: UnpricedAccount) -> np.ndarray:
        """What the plan leaves alone gets no order, wherever its price has gone since."""
        side = np.sign(np.where(np.isnan(held.shares), held.weights, held.shares))
        stays = (np.abs(self.target - self.rules.initial_weights) <= SMALLEST_TRADE) & (
            side == np.sign(self.target)
        )
        if self.info.initial_shares is not None:
            stays &= ~(np.abs(held.shares - np.array(self.info.initial_shares, dtype=float)) > 0)
        return ~stays & ((side != 0) | (self.target != 0))

    def _least_cash(self, account: ShareAccount) -> float:
        limits = widened(self.rules, 0, np.array([self.cell["cardinality"]]), account.weights()[None], False)
        least = float(limits.min_cash[0]) * account.wealth
        # An account that is below its minimum only by rounding need not sell a lot to mend that.
        return min(least, account.cash) if account.cash > least - LIMIT_TOLERANCE * account.wealth else least

    def _outlook(self, account: ShareAccount, orders: np.ndarray, moments: Moments | None) -> np.ndarray:
        """The net return and the risk after each row of `orders`."""
        if moments is None:
            return np.full((2, len(orders)), np.nan)
        weights, benchmark = account.weights(orders), self.rules.benchmark
        trading = trade(weights, account.weights(), self.rules, 0)
        risk = moments.risks[0].variance(weights if benchmark is None else weights - benchmark[0])
        net = weights @ moments.mean[0] + trading.interest - trading.cost
        return np.array([net, np.maximum(moments.risk_scale * risk, 0)])

    def _crossed(self, account: ShareAccount, orders: np.ndarray, net: float, risk: float) -> dict[str, str]:
        """Each limit that the account breaks afterwards, and by how much."""
        rules, names, crossed = self.rules, names_of(self.info), {}
        step = account.step(orders, rules)
        before, after, excess = step.before, step.after, asset_excess(step)
        for bound in bounds_of(rules, "asset"):
            limit, sizes = bound.keyword, bound.parts(step)
            for at in np.flatnonzero(excess[limit]):
                what = "the trade in " * bound.on_trades + names[at]
                end = sizes[at] + excess[limit][at] * (-1 if bound.is_most else 1)
                crossed[f"{limit} of {names[at]}"] = _beyond(what, sizes[at], end, "%", limit)
        if rules.relax_turnover and rules.max_turnover is not None:
            planned = np.abs(self.target - rules.initial_weights).sum()
            rules = replace(rules, relax_turnover=False, max_turnover=np.maximum(rules.max_turnover, planned))
        periods = len(rules.min_cash)  # only the first is read
        weights, starts, nets, risks = (
            np.broadcast_to(each, (1, periods, *np.shape(each))) for each in (after, before, net, risk)
        )
        cardinality = np.array([self.cell["cardinality"]])
        found = standing(rules, weights, starts, nets, risks, cardinality, np.array([False]))
        found.value[..., found.names.index("cash")] = account.cash_after(orders, rules) / account.wealth
        for at in np.flatnonzero(found.broken[0, 0]):
            name, (value, low, high) = found.names[at], (each[0, 0, at] for each in found[2:5])
            end, side = (low, "minimum") if value < low else (high, "maximum")
            crossed[name] = _beyond(
                name, value, end, "" if found.units[at] in ("count", "number") else "%", side
            )
        return crossed

    def _quotes(
        self, account: ShareAccount, held: UnpricedAccount, growth: np.ndarray, orders: np.ndarray
    ) -> list[str]:
        """Where the prices disagree with the value that the account gave its holdings."""
        factor = np.maximum(growth, 1 / growth)
        # Shares that are not the statement's own may differ from its values for no fault of the prices.
        doubted, warned = (DOUBTED, FOREIGN) if held.is_statement else (SPLIT, SPLIT)
        names, order = names_of(self.info), np.argsort(-factor)
        if not (odd := [f"{names[at]} x{growth[at]:.3g}" for at in order if factor[at] >= doubted]):
            return []
        is_warning = factor.max() >= warned
        notice = (
            f"{CHECK_FIRST if is_warning else CHECK_CURRENCY} At these prices, some holdings differ from "
            f"their value in the account: {', '.join(odd[:MOST_NAMED])}{_more(odd)}. That makes it worth "
            f"{account.wealth:,.0f}, not {held.wealth:,.0f}."
        )
        value = orders * account.price
        kept = float((account.outlays(orders, self.rules) - account.costs(orders, self.rules) - value).sum())
        if kept > CASH_ROUNDING * account.wealth:
            notice += f" The orders keep {kept:,.0f} in cash, in case the account's values are right."
        if (lacking := -float(value @ (1 - 1 / growth)) - kept) > MOVED * account.wealth:
            notice += f" If the account's values are right, the orders leave {lacking:,.0f} less in cash."
        notice += " Give prices of the holdings' own day, in the account's currency."
        if is_warning:
            warnings.warn(notice, SplitWarning, stacklevel=4)  # a printed table hides its notices
        return [notice]

    def _moves(self, account: ShareAccount) -> list[str]:
        """How far the account is from the one that was planned for."""
        names, initial, now = names_of(self.info), self.rules.initial_weights, account.weights()
        notices = []
        if abs((now - initial)[most := np.abs(now - initial).argmax()]) > MOVED:
            notices.append(
                f"The account is not the one that the plan started from: {names[most]} is {now[most]:.2%} "
                f"of it, and was {initial[most]:.2%}. For the best trades, sweep again from today's holdings "
                "and prices."
            )
        return notices

    def _strays(self, account: ShareAccount, exact: np.ndarray, orders: np.ndarray) -> list[str]:
        """Where the orders differ from the plan in more than size."""
        names = names_of(self.info)
        kinds = {
            "Planned, but not held, for want of a whole lot": (self.target != 0)
            & (account.shares + orders == 0),
            "Sold outside the plan, to keep min_cash": (exact == 0) & (orders != 0),
        }
        return [
            f"{what}: {listing([names[at] for at in np.flatnonzero(which)])}."
            for what, which in kinds.items()
            if which.any()
        ]


def _growth(account: ShareAccount, held: UnpricedAccount) -> np.ndarray:
    """Each holding's value at these prices, over its value in the account, or 1 if either is unknown."""
    stated, priced = held.weights * (held.wealth or 0.0), account.shares * account.price
    return np.divide(priced, stated, out=np.ones(len(stated)), where=stated * priced > 0)


def _more(said: list[str]) -> str:
    return f", and {len(said) - MOST_NAMED:,} more" if len(said) > MOST_NAMED else ""


def _beyond(what: str, value: float, bound: float, form: str, limit: str) -> str:
    """With as many digits as it takes to tell the two apart."""
    numbers = [round(100 * each, 12) + 0 if form else each for each in (value, bound)]
    for digits in range(4, 13):
        shown = [
            np.format_float_positional(each, digits, fractional=False, trim="-") + form for each in numbers
        ]
        if shown[0] != shown[1]:
            break
    return f"{what} is {shown[0]}, {'above' if value > bound else 'below'} its {limit} of {shown[1]}"


def _rounding(exact: float, rounded: float) -> str:
    if np.isnan(exact):
        return (
            "What rounding costs in objective is not known, and limits on return and volatility are not "
            "checked: the run folder lacks the first period's estimates."
        )
    if abs(exact - rounded) <= 1e-12 * abs(exact):
        return "Rounding to lots costs nothing in objective."
    verb, change = "lowers" if rounded < exact else "raises", abs(exact - rounded)
    return (
        f"Rounding to lots that the account can pay for {verb} the first period's objective by {change:.2g}, "
        f"from {exact:.6g}."
    )
