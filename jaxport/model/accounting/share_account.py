"""An account in shares and money, and what orders do to it. Arrays are (n,)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.mandate.declarations import Reweighting, bounds_of
from jaxport.model.records import Rules

CASH_ROUNDING = 1e-14  # of wealth: what adding up the orders in another sequence can change


@dataclass(frozen=True, eq=False)
class ShareAccount:
    shares: np.ndarray
    price: np.ndarray
    lot: np.ndarray
    cash: float
    rival_price: np.ndarray | None = None  # each order must be paid for at the worse of this and `price`

    @cached_property
    def wealth(self) -> float:
        return self.cash + float(self.shares @ self.price)

    def weights(self, orders: np.ndarray | float = 0.0) -> np.ndarray:
        return (self.shares + orders) * self.price / self.wealth

    def step(self, orders: np.ndarray, rules: Rules) -> Reweighting:
        return Reweighting(self.weights(), self.weights(orders), rules, lambda values: values[0])

    def costs(self, orders: np.ndarray, rules: Rules) -> np.ndarray:
        """Of each order, in money."""
        setting, value = self.step(orders, rules).setting, np.abs(orders) * self.price
        selling = setting("transaction_cost" if rules.selling_cost is None else "selling_cost")
        rate = np.where(orders < 0, selling, setting("transaction_cost"))
        rate = rate + setting("impact") * value / self.wealth
        return rate * value + (orders != 0) * setting("trade_fee") * self.wealth

    def outlays(self, orders: np.ndarray, rules: Rules) -> np.ndarray:
        """The cash that each order takes, costs included."""
        rival = self.price if self.rival_price is None else self.rival_price
        return np.maximum(orders * self.price, orders * rival) + self.costs(orders, rules)

    def cash_after(self, orders: np.ndarray, rules: Rules) -> float:
        return self.cash - float(self.outlays(orders, rules).sum())


def asset_excess(step: Reweighting) -> dict[str, np.ndarray]:
    """By how much each asset passes each limit of its own, where that is more than rounding."""
    excess = {bound.keyword: bound.excess(step) for bound in bounds_of(step.rules, "asset")}
    return {name: np.where(by > LIMIT_TOLERANCE, by, 0.0) for name, by in excess.items()}
