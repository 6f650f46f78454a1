"""Small mandates whose best portfolios can be worked out by hand. Each is for one period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxport as jp

D, M = np.diag([0.01, 0.04, 0.09]), [0.01, 0.02, 0.03]
PAIR, UNEVEN = 0.04 * np.eye(2), np.diag([0.04, 0.06])


class Case(NamedTuple):
    weights: Any  # None if it is infeasible
    settings: dict
    mean: Any = (0, 0, 0)
    covariance: Any = D
    cardinality: int = 3
    theta: float = 0.5

    def market(self):
        names = list("ABC")[: len(self.mean)]
        return jp.Market(pd.Series(self.mean, names), pd.DataFrame(self.covariance, names, names))

    def mandate(self):
        return jp.Mandate(**{"max_cash": 0} | self.settings)


def limits(*each):
    return {"limits": list(each)}


_STUCK = {"initial_weights": [0.7, 0.3, 0], "max_position": 0.5, "max_turnover": 0.1}
_SHORT = {"max_short": 1, "max_cash": 1}
_FIRST = {"initial_weights": [1, 0], "transaction_cost": 0.001}
_HALVES = {"initial_weights": [0.5, 0.5]}
_FROZEN = {"initial_weights": [0.3, 0.3, 0.4], "frozen": ["C"], "max_position": 0.6}
CASES = {
    "group max": Case((0.5, 9 / 26, 4 / 26), limits(jp.GroupLimit(["A"], max=0.5))),
    "group count": Case((0.9, 0, 0.1), limits(jp.GroupLimit(["A", "B"], max_holdings=1))),
    "group min": Case((0.7, 0, 0.3), limits(jp.GroupLimit(["C"], min=0.3)), cardinality=2),
    "beta": Case((0.5, 0, 0.5), limits(jp.ExposureLimit([0.5, 1, 1.5], min=1)), cardinality=2),
    "three floors": Case(None, limits(jp.GroupLimit({"A": 1, "B": 2, "C": 3}, min=0.1)), cardinality=2),
    "min_holdings": Case(
        (0.8, 0.1, 0.1), {"min_position": 0.1, "min_holdings": 3}, (0.1, 0.05, 0.01), theta=0
    ),
    "turnover": Case(
        (0.55, 0.45, 0), {"initial_weights": [0.5, 0.5, 0], "max_turnover": 0.1}, (0.1, 0, 0), theta=0
    ),
    "turnover from cash": Case((1, 0, 0), {"max_turnover": 0.1}, (0.1, 0, 0), theta=0),
    "too little turnover": Case(None, _STUCK),
    "relaxed turnover": Case((0.5, 9 / 26, 4 / 26), _STUCK | {"relax_turnover": True}),
    "min_return": Case((0, 0.5, 0.5), {"min_return": 0.025}, M, cardinality=2, theta=1),
    "min_return with costs": Case(
        (0, 0.4, 0.6), {"min_return": 0.025, "transaction_cost": 0.001}, M, cardinality=2, theta=1
    ),
    "max_volatility": Case((0, 1, 0), {"max_volatility": 0.25}, M, cardinality=1, theta=0),
    "benchmark": Case((0.66, 0.34, 0), {"benchmark": [0.5, 0.3, 0.2]}, cardinality=2, theta=1),
    "short": Case((0.625, -0.625), _SHORT, (0.05, -0.05), PAIR),
    "max_gross": Case((0.5, -0.5), _SHORT | {"max_gross": 1}, (0.05, -0.05), PAIR),
    "short_fee": Case((0.625, -0.5), _SHORT | {"short_fee": 0.01}, (0.05, -0.05), PAIR),
    "short alone": Case((0, -0.75), _SHORT | {"max_cash": 2}, (0.05, -0.06), PAIR, 1),
    "selling_cost": Case((1, 0), _FIRST | {"selling_cost": 0.02}, (0.05, 0.06), PAIR, theta=0),
    "no selling_cost": Case((0, 1), _FIRST, (0.05, 0.06), PAIR, theta=0),
    "min_trade": Case((0.65, 0.35), _HALVES | {"min_trade": 0.15}, (0, 0), UNEVEN),
    "large min_trade": Case((0.5, 0.5), _HALVES | {"min_trade": 0.25}, (0, 0), UNEVEN),
    "trade_fee": Case((0.6, 0.4), _HALVES | {"trade_fee": 0.0004}, (0, 0), UNEVEN),
    "large trade_fee": Case((0.5, 0.5), _HALVES | {"trade_fee": 0.0006}, (0, 0), UNEVEN),
    "dust": Case((0.8, 0.2, 0), {"initial_weights": [0.6, 0.39, 0.01], "min_trade": 0.05}, cardinality=2),
    "max_trades": Case((0.63, 0.3, 0.07), {"initial_weights": [0.3, 0.3, 0.4], "max_trades": 2}),
    "frozen": Case((0.48, 0.12, 0.4), _FROZEN),
    "frozen counts": Case((0.6, 0, 0.4), _FROZEN, cardinality=2),
    "frozen widens a group": Case((0.6, 0, 0.4), _FROZEN | limits(jp.GroupLimit(["B", "C"], max=0.2))),
    "frozen widens K": Case(
        (0, 0.5, 0.5), {"initial_weights": [0, 0.5, 0.5], "frozen": ["B", "C"]}, cardinality=1
    ),
}
