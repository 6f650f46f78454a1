"""Branch and bound for one robust cell, whose every bound comes from an ordinary cell.

Take weights w on the models that add up to 1, and let `optima` be the objectives of the models' own plans.
Any portfolio's worst regret is at least its weighted regret, which is `w'optima` less its objective under the
weighted model. So `w'optima` less the proven bound of that model's cell is a bound on the worst regret. It
holds too if a model's true optimum is above its plan's objective, since that only raises regrets.

Cutting planes choose the weights. What gap they leave comes of K and of the least positions and trades,
and branching on those closes it.
"""

from typing import NamedTuple

import numpy as np

from jaxport.model.records import Rules, Status
from jaxport.solver.policies.robust.candidates import Candidates
from jaxport.solver.policies.robust.regions import Region, largest, split
from jaxport.solver.policies.robust.weighted_models import ModelSet

FIRST_PLANS = 12  # of the models' own
MOST_ROUNDS = 40  # weightings tried on one set of assets
# Cutting planes stop when they could close no more than this share of the gap.
WORTH_CLOSING = 0.1
STABILITY = 0.5  # how far a weighting is drawn back to the best so far
SUPPORTS_AT_ONCE = 3
BRANCHES_AT_ONCE = 4
# Branching is slow to close a gap, so it stops after a few weighted cells, unless the gap is wide.
FEW_CELLS, MANY_CELLS, WIDE_GAP = 100, 1000, 0.01
WIDE_NODES = 5  # times node_limit, likewise


class WeightedAnswer(NamedTuple):
    status: int
    weights: np.ndarray
    bound: float
    nodes: int


class RegretSearch:
    """Solve the weighted cell of each region that `ask` gives, and `tell` its answer, until there is none."""

    def __init__(
        self,
        models: ModelSet,
        optima: np.ndarray,
        plans: np.ndarray,
        rules: Rules,
        cardinality: int,
        risk_aversion: float,
        *,
        bound: float,
        gap: float,
        floor: float,
        node_limit: int,
    ) -> None:
        """`plans` (models, n) are the models' own, and `bound` is one that is known already."""
        self.optima, self.cardinality, self.risk_aversion = optima, cardinality, risk_aversion
        self.rules, self._gap, self._floor, self._node_limit = rules, gap, floor, node_limit
        self.candidates = Candidates(models, optima, rules, cardinality, risk_aversion)
        self.candidates.add(plans, most=FIRST_PLANS)
        self.cells = self.nodes = 0
        self._frozen = np.zeros(plans.shape[1], dtype=bool) if rules.frozen is None else rules.frozen[0]
        self._room = max(cardinality - int(np.count_nonzero(rules.initial_weights[self._frozen])), 0)
        equal = np.full(len(optima), 1 / len(optima))
        self._leaves = [Region.of(np.ones_like(self._frozen), bound, equal)]  # they cover every portfolio
        self._supports: dict[bytes, Region] = {}  # searched only for their plans

    @property
    def worst(self) -> float:
        return float(self.candidates.worst.min())

    @property
    def bound(self) -> float:
        return min([self.worst, *(leaf.bound for leaf in self._leaves)])

    @property
    def gap(self) -> float:
        return (self.worst - self.bound) / max(self.worst, self._floor)

    @property
    def is_out_of_nodes(self) -> bool:
        return self.nodes >= self._node_limit * (WIDE_NODES if self.gap > WIDE_GAP else 1)

    @property
    def _tolerance(self) -> float:
        return self._gap * max(self.worst, self._floor)

    def ask(self) -> list[Region]:
        while self.gap > self._gap:
            leaves = [] if self.is_out_of_nodes else self._leaves
            regions = [each for each in (*leaves, *self._supports.values()) if self._is_worth_trying(each)]
            if regions:
                return regions
            lowest, *others = sorted(self._leaves, key=lambda leaf: leaf.bound)[:BRANCHES_AT_ONCE]
            is_new = self._add_supports(lowest)
            if (self.gap > WIDE_GAP and len(self._leaves) > 1) or not is_new:
                if not (self._branch(lowest) or is_new):
                    break
                for leaf in others:
                    if leaf.bound < (1 - WIDE_GAP) * self.worst:
                        self._branch(leaf)
        return []

    def gap_for(self, region: Region) -> float:
        """How closely to solve the region's weighted cell, as a share of that cell's objective."""
        closable = min(region.reach, self.worst) - region.bound
        size = max(abs(region.weighting @ self.optima - self.worst), self._floor)
        return max(WORTH_CLOSING**2 * closable, self._tolerance / 4) / size

    def tell(self, region: Region, answer: WeightedAnswer) -> None:
        self.cells, self.nodes, region.rounds = self.cells + 1, self.nodes + answer.nodes, region.rounds + 1
        if answer.status > Status.LIMIT:
            region.is_open = False
            # Where a plan is known, a verdict of none could only be rounding.
            is_empty = not region.contains(self.candidates.weights).any()
            if answer.status == Status.INFEASIBLE and is_empty:
                region.bound = np.inf
            return
        self.candidates.add(answer.weights[None])
        region.rows.append(len(self.candidates.worst) - 1)
        bound = float(region.weighting @ self.optima - answer.bound)
        cut = region.reach - region.weighting @ self.candidates.regrets[:, -1]
        # With neither a higher bound nor a better plan, the same weighting would come again.
        progress = max(bound - region.bound, cut)
        stalled = not region.is_drawn_back and progress <= WORTH_CLOSING * (region.reach - region.bound)
        if bound > region.bound:
            region.bound, region.centre = bound, region.weighting
        region.is_open = region.rounds < MOST_ROUNDS and not stalled
        if region.bound < self.worst - self._tolerance:
            self._choose_weighting(region)

    def _choose_weighting(self, region: Region) -> None:
        if len(rows := np.flatnonzero(region.contains(self.candidates.weights))):
            rows, mixture = self.candidates.mix(rows, region.weighting, region.rows)
            used = mixture.shares > 0
            region.rows += rows[used].tolist()
            region.mixture = self.candidates.weights[rows[used]], mixture.shares[used]
            reach, region.reach = region.reach, mixture.regret
            region.is_drawn_back = reach - region.reach > WORTH_CLOSING * (region.reach - region.bound)
            back = STABILITY * region.is_drawn_back
            region.weighting = back * region.centre + (1 - back) * mixture.weighting

    def _is_worth_trying(self, region: Region) -> bool:
        left = self.worst - region.bound
        return (
            region.is_open and left > self._tolerance and region.reach - region.bound > WORTH_CLOSING * left
        )

    def _add_supports(self, leaf: Region) -> bool:
        """The least worst regret on a good plan's assets is mostly well below that plan's own."""
        plans = [*self.candidates.weights[np.argsort(self.candidates.worst)[:SUPPORTS_AT_ONCE]]]
        if leaf.mixture:
            mixed, shares = leaf.mixture
            plans += [shares @ np.abs(mixed), *mixed[np.argsort(-shares)[:SUPPORTS_AT_ONCE]]]
        known = len(self._supports)
        for plan in plans if self.cells < MANY_CELLS else ():
            allowed = self._frozen.copy()
            allowed[largest(np.abs(plan), self._room, self._frozen)] = True
            if allowed.tobytes() not in self._supports:
                self._supports[allowed.tobytes()] = region = Region.of(allowed, self.bound, leaf.centre)
                self._choose_weighting(region)
        return len(self._supports) > known

    def _branch(self, leaf: Region) -> bool:
        parts, most = (
            split(leaf, self.rules, self._room, self._frozen),
            MANY_CELLS if self.gap > WIDE_GAP else FEW_CELLS,
        )
        if parts is None or self.cells + len(parts) > most or self.is_out_of_nodes:
            return False
        self._leaves.remove(leaf)
        self._leaves += [part for part in parts if not any(other.covers(part) for other in self._leaves)]
        return True
