"""The plans found so far for one robust cell, their regrets, and the best blends of them."""

import numpy as np

from jaxport.model.accounting.accounts import Positions, trading
from jaxport.model.accounting.breaches import Conduct, breaches, limits_in_force
from jaxport.model.accounting.drift import NO_TRADE
from jaxport.model.records import Rules
from jaxport.solver.policies.robust.minimax import PlanMixture, best_mixture
from jaxport.solver.policies.robust.weighted_models import ModelSet

MOST_MIXED = 24  # plans in one mixture, besides those that it must keep


class Candidates:
    """Each plan is tested against the whole mandate before it can become the `best`."""

    def __init__(
        self, models: ModelSet, optima: np.ndarray, rules: Rules, cardinality: int, risk_aversion: float
    ) -> None:
        self._models, self._optima, self._rules = models, optima, rules
        self._cardinality, self._theta = cardinality, risk_aversion
        self.weights = np.zeros((0, len(rules.initial_weights)))
        self.regrets = np.zeros((len(optima), 0))
        self.worst = np.zeros(0)  # infinite where a plan breaks a limit
        self._patterns: list[tuple[bytes, int]] = []

    @property
    def best(self) -> np.ndarray:
        return self.weights[self.worst.argmin()]

    def add(self, weights: np.ndarray, *, most: int | None = None, below: float | None = None) -> None:
        """Keep the best `most` of these plans (plans, n), if their worst regret is `below`."""
        rules, plans = self._rules, weights[:, None]
        trades = trading(plans, rules)
        net = self._models.means @ weights.T + (trades.interest - trades.cost)[:, 0]
        risk = self._models.variances(weights if rules.benchmark is None else weights - rules.benchmark[0])
        regrets = self._optima[:, None] - ((1 - self._theta) * net - self._theta * risk)
        count, worst = len(weights), regrets.max(axis=0)
        conduct = Conduct(
            weights=plans,
            positions=Positions(plans),
            starts=[np.broadcast_to(rules.initial_weights, weights.shape)],
            cardinality=np.full(count, self._cardinality),
            horizon=np.zeros(count, dtype=bool),
            cash=trades.cash,
            turnover=trades.turnover,
            relaxed=np.zeros((count, 1), dtype=bool),
            net=net[0, :, None],
            risk=risk[0, :, None],
        )
        for _, broken in breaches(conduct, rules, limits_in_force(conduct, rules)):
            worst[broken[:, 0]] = np.inf
        kept = np.argsort(worst)[:most]
        kept = kept if below is None else kept[worst[kept] < below]
        self.weights = np.vstack([self.weights, weights[kept]])
        self.regrets = np.hstack([self.regrets, regrets[:, kept]])
        self.worst = np.append(self.worst, worst[kept])
        self._patterns += map(self._pattern, weights[kept])

    def mix(self, rows: np.ndarray, weighting: np.ndarray, kept: list[int]) -> tuple[np.ndarray, PlanMixture]:
        """Some of these rows, and the best mixture of their plans. Its blends become plans too.

        Beside the rows `kept`, those are taken that do best under the last `weighting`.
        """
        score = weighting @ self.regrets[:, rows]
        score[self.worst[rows].argmin()] = -np.inf
        rows = np.union1d(rows[np.argsort(score)[:MOST_MIXED]], np.array(kept, dtype=int))
        weights, groups = self.weights[rows], self._groups(rows)
        products = self._theta * self._models.products(weights - weights[0])
        own = products.diagonal(axis1=1, axis2=2)
        distances = (own[:, None] + own[:, :, None] - 2 * products) * (groups[:, None] == groups)
        mixture = best_mixture(self.regrets[:, rows], distances, groups)
        used = mixture.shares > 0
        parts = [used, *(used & (groups == group) for group in np.unique(groups[used]))]
        if blends := [_blend(weights[part], mixture.shares[part]) for part in parts if part.sum() > 1]:
            self.add(np.array(blends), most=1, below=self.worst.min())
        return rows, mixture

    def _pattern(self, weights: np.ndarray) -> tuple[bytes, int]:
        """The choices that plans must share if their blends are to keep the mandate, and the assets held."""
        rules, trades = self._rules, weights - self._rules.initial_weights
        counted = rules.holding_sums is not None or rules.min_holdings is not None
        lumpy = np.full(len(weights), rules.max_trades is not None)
        for each in (rules.min_trade, rules.trade_fee):
            lumpy |= each is not None and each[0] > 0
        sides = np.sign(weights) * (counted | (rules.min_position[0] > 0))
        ways = np.sign(trades) * (lumpy & (np.abs(trades) > NO_TRADE))
        held = int.from_bytes(np.packbits(weights != 0).tobytes())
        return np.append(sides, ways).astype(np.int8).tobytes(), held

    def _groups(self, rows: np.ndarray) -> np.ndarray:
        """Each plan joins the first group that has its pattern, and room within K for its assets."""
        groups: list[tuple[bytes, int]] = []
        numbers = []
        for pattern, held in (self._patterns[row] for row in rows):
            for number, (other, union) in enumerate(groups):
                if pattern == other and (held | union).bit_count() <= self._cardinality:
                    groups[number] = pattern, held | union
                    break
            else:
                number = len(groups)
                groups.append((pattern, held))
            numbers.append(number)
        return np.array(numbers)


def _blend(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A weight on which the plans agree keeps every bit, so that no trade is made of rounding."""
    return weights[0] + shares / shares.sum() @ (weights - weights[0])
