"""A batch of mixed-integer QPs over the same covariances and limits.

The solver minimises the negated objective, which it calls the loss:

    constant + sum over t of  risk_weight x'Vx - reward'x + return_weight (trading cost + borrowing spread)

Shapes use P for problems, T for periods (one under the forward policy) and n for assets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxport.model.records import Cells, Moments, Rules
from jaxport.model.risk import Risk
from jaxport.solver.tolerances import BUDGET_KEPT, BUDGET_SLACK, GAP_FLOOR_SHARE, TINY

BY_PERIOD = ("risks", "lower", "upper", "least", "most", "spread")
BY_PROBLEM = (
    "reward",
    "previous",
    "cardinality",
    "return_weight",
    "risk_weight",
    "constant",
    "offset",
    "floor",
)


@dataclass(frozen=True, eq=False)
class Problems:
    risks: tuple[Risk, ...]
    lower: np.ndarray  # (T, n) the smallest position that may be held
    upper: np.ndarray  # (T, n) the largest; 0 where the asset cannot be held
    cost: np.ndarray  # (T, n)
    least: np.ndarray  # (T,) limits on the invested total
    most: np.ndarray  # (T,)
    spread: np.ndarray  # (T,) borrowing rate less lending rate
    reward: np.ndarray  # (P, T, n) return_weight (mean - lending rate)
    previous: np.ndarray  # (P, n) weights before the first period
    cardinality: np.ndarray  # (P, T) no more than the budget has room for
    return_weight: np.ndarray  # (P,)
    risk_weight: np.ndarray  # (P,)
    constant: np.ndarray  # (P,) the loss from lending all wealth
    offset: np.ndarray  # (P,) that, and the cost of selling all previous weights: the loss of holding nothing
    floor: np.ndarray  # (P,) the least denominator of the gap

    def __len__(self) -> int:
        return len(self.constant)

    def take(self, rows: np.ndarray) -> "Problems":
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_PROBLEM})

    def separate(self, trade_price: np.ndarray, size: np.ndarray) -> list["Problems"]:
        """Each period alone, with later trades at any prices (P, T - 1, n) in place of their costs.

        For every plan, `constant` and the periods' losses add up to no more than its loss. The periods' gaps
        are shares of `size`.
        """
        limit = self.return_weight[:, None, None] * self.cost[1:]
        price = np.pad(np.clip(np.nan_to_num(trade_price), -limit, limit), ((0, 0), (1, 1), (0, 0)))
        reward = self.reward + np.diff(price, axis=1)
        spans = [slice(period, period + 1) for period in range(len(self.risks))]
        return [
            replace(
                self,
                **{name: getattr(self, name)[span] for name in BY_PERIOD},
                cost=self.cost[span] * (span.start == 0),
                reward=reward[:, span],
                previous=self.previous * (span.start == 0),
                cardinality=self.cardinality[:, span],
                constant=np.zeros(len(self)),
                offset=(self.offset - self.constant) * (span.start == 0),
                floor=np.maximum(size, self.floor) / len(spans),
            )
            for span in spans
        ]

    def loss(self, rows: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """The loss of `plans[i]` (T, n) in problem `rows[i]`."""
        before = np.concatenate([self.previous[rows, None], plans[:, :-1]], axis=1)
        charges = np.einsum("ptn,tn->p", np.abs(plans - before), self.cost)
        charges += np.maximum(plans.sum(axis=2) - 1, 0) @ self.spread
        variance = sum(risk.variance(plans[:, period]) for period, risk in enumerate(self.risks))
        return (
            self.constant[rows]
            + self.risk_weight[rows] * variance
            + self.return_weight[rows] * charges
            - np.einsum("ptn,ptn->p", self.reward[rows], plans)
        )

    def admits(self, rows: np.ndarray, plans: np.ndarray, periods: slice = slice(None)) -> np.ndarray:
        """Whether each portfolio (count, T, n) keeps the limits of its period."""
        held = plans != 0
        invested = np.einsum("ptn->pt", plans)
        return (
            (~held | ((plans >= self.lower[periods]) & (plans <= self.upper[periods]))).all(axis=2)
            & (np.count_nonzero(held, axis=2) <= self.cardinality[rows, periods])
            & (invested >= self.least[periods] - BUDGET_KEPT)
            & (invested <= self.most[periods] + BUDGET_KEPT)
        )

    def ceiling(self) -> np.ndarray:
        """A loss above that of any feasible plan, so that a bound beyond it proves infeasibility."""
        variance = np.array([risk.diagonal().max() for risk in self.risks]) @ self.most**2
        traded = 2 * (self.most.sum() + self.previous.sum(axis=1))
        charges = self.cost.max() * traded + self.spread @ self.most
        forgone = np.abs(self.reward).max(axis=2) @ self.most
        return self.constant + 2 * (
            self.risk_weight * variance + self.return_weight * charges + forgone + self.floor
        )

    def gap(self, rows: np.ndarray, loss: np.ndarray, bound: np.ndarray) -> np.ndarray:
        return np.maximum(loss - bound, 0) / np.maximum(np.abs(loss), self.floor[rows])


def position_limits(rules: Rules, periods: slice) -> tuple[np.ndarray, np.ndarray]:
    """Position limits (T, n), narrowed to what the cash limits allow."""
    most = 1 - rules.min_cash[periods, None]
    lower, upper = rules.min_position[periods], rules.max_position[periods]
    possible = (upper > 0) & (lower <= upper) & (lower <= most + BUDGET_SLACK) & (most > 0)
    return np.where(possible, lower, 0), np.where(possible, np.maximum(np.minimum(upper, most), lower), 0)


def most_holdings(rules: Rules, periods: slice) -> np.ndarray:
    """How many positions fit in the budget (T,). A larger cardinality means the same as this one."""
    lower, upper = position_limits(rules, periods)
    smallest_totals = np.sort(np.where(upper > 0, lower, np.inf), axis=1).cumsum(axis=1)
    return (smallest_totals <= 1 - rules.min_cash[periods, None] + BUDGET_SLACK).sum(axis=1)


def pose(
    moments: Sequence[Moments], rules: Rules, cells: Cells, periods: slice, previous: np.ndarray
) -> Problems:
    """The problems of these cells over these periods. Their models must share those periods' risks."""
    used, model = np.unique(cells.model, return_inverse=True)
    risks = moments[used[0]].risks[periods]
    mean = np.stack([moments[index].mean[periods] for index in used])
    risk_scale = np.array([moments[index].risk_scale for index in used])
    lending = rules.lending_rate[periods]
    return_weight = 1 - cells.risk_aversion
    risk_weight = cells.risk_aversion * risk_scale[model]
    typical_mean = np.median(np.abs(mean), axis=(1, 2))[model]
    variances = [risk.diagonal() for risk in risks]
    typical = return_weight * typical_mean + risk_weight * np.median(variances)
    largest_rate = max(np.abs(lending).max(), rules.transaction_cost[periods].max())
    largest = return_weight * np.maximum(np.abs(mean).max(axis=(1, 2))[model], largest_rate)
    # With medians of zero, an optimum of zero could never be told from its own rounding.
    typical = np.where(typical > 0, typical, GAP_FLOOR_SHARE * (largest + risk_weight * np.max(variances)))
    lower, upper = position_limits(rules, periods)
    return Problems(
        risks=risks,
        lower=lower,
        upper=upper,
        cost=rules.transaction_cost[periods],
        least=np.maximum(1 - rules.max_cash[periods], 0),
        most=1 - rules.min_cash[periods],
        spread=rules.borrowing_rate[periods] - lending,
        reward=return_weight[:, None, None] * (mean - lending[:, None])[model],
        previous=previous,
        cardinality=np.minimum(cells.cardinality[:, None], most_holdings(rules, periods)),
        return_weight=return_weight,
        risk_weight=risk_weight,
        constant=-return_weight * lending.sum(),
        offset=return_weight * (previous @ rules.transaction_cost[periods][0] - lending.sum()),
        floor=np.maximum(GAP_FLOOR_SHARE * typical, TINY),
    )
