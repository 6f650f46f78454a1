"""Branch and bound over many problems at once. Each round bounds a batch of nodes from any of their trees."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxport.model.records import SolverSettings
from jaxport.solver import branching, rounding
from jaxport.solver.device import Device
from jaxport.solver.focus import Focus
from jaxport.solver.heuristics import Heuristics
from jaxport.solver.incumbents import Incumbents, Outcome
from jaxport.solver.nodes import FREE, IN, Nodes, Relaxed, put, take
from jaxport.solver.pool import Pool
from jaxport.solver.problems import Problems
from jaxport.solver.siblings import Siblings
from jaxport.solver.workset import NARROWEST, WorkingSet, narrower_width

# Iterations in a round. A child starts from its parent's multipliers, so it needs fewer than a root.
ROOT_ITERATIONS = 16
ITERATIONS = 10
# A node is branched once its relaxation is known to within this many times the rise that would prune it,
CONVERGED = 2
# or after this many rounds. A root has longer, since its bound fixes assets for the whole tree.
PATIENCE = 3
ROOT_PATIENCE = 8
# A root that may not branch iterates until its bound is this near its relaxation's optimum, relatively.
ROOT_ACCURACY = 1e-4
# A node this old is nearly linear or nearly tied. It gets long float64 rounds, and at last stays in the gap.
OLD_AGE = 8
OLD_ITERATIONS = 60
STALLED_AGE = 60
# A tree this large is worth a local search for a better plan.
SWAPPING_NODES, FEW_SWAPS = 30, 6
# One that is still far from a proof may never get one, so it tries more swaps, and from fresh starts.
RESTARTING_NODES, MANY_SWAPS = 500, 62
WIDE_GAP = 0.1
RESTART_ROUNDS = 16
# Finding any plan is a knapsack problem. This much is spent on it whatever node_limit says.
FIRST_PLAN_NODES = 50_000
# The working set is tuned again each time the rounds have multiplied by this.
REVIEW_SPACING = 3
# The narrowest sets are worth tuning only for a pool this long.
TUNED_POOL = 200


class Region(NamedTuple):
    """What earlier searches have shown. Every plan that is better than the starting one lies in it."""

    state: np.ndarray  # (P, T, n)
    bound: np.ndarray
    nodes: np.ndarray  # spent so far


def iteration_type(settings: SolverSettings) -> type:
    return np.float32 if settings.precision == "mixed" else np.float64


class Search:
    def __init__(
        self,
        problems: Problems,
        settings: SolverSettings,
        device: Device,
        focus: Focus,
        is_late: Callable[[], bool],
        region: Region | None = None,
    ) -> None:
        self.problems, self.focus, self.is_late = problems, focus, is_late
        self.node_limit, self.region, self.precision = settings.node_limit, region, iteration_type(settings)
        self.incumbents = Incumbents(problems, settings.gap)
        self.heuristics = Heuristics(self.incumbents, self.precision)
        assets = np.arange(problems.upper.shape[1])
        if region and region.state.any():
            assets = np.flatnonzero(region.state.any(axis=(0, 1)))
        self.working = WorkingSet(problems, device, assets, focus)
        self.nodes = region.nodes.copy() if region else np.zeros(len(problems), dtype=int)
        self.rounds = self.last_review = 0
        self.next_review = 3 if focus.usage.any() else 1
        focus.fade()

    def run(self, family: np.ndarray, start: np.ndarray, prices: np.ndarray) -> Outcome:
        """Solve from the plans `start`, which need not be feasible. Siblings share a `family` number."""
        incumbents, rows = self.incumbents, np.arange(len(family))
        for plans in (start, np.zeros_like(start)):
            feasible = self.problems.admits(rows, plans).all(axis=1)
            incumbents.offer(rows[feasible], plans[feasible])
        self.prices = prices.copy()
        siblings = Siblings(family, self.problems.cardinality)
        roots = self.working.roots(siblings.leaders, start, prices)
        if self.region:
            assert not len(siblings.waiting)
            state = self.working.columns(self.region.state[roots.problem])
            roots = roots._replace(state=state, bound=self.region.bound[roots.problem])
        self.pool = Pool(roots, len(rows))
        self._push(roots)
        while len(self.pool) or len(siblings.waiting):
            self._drop_finished()
            if len(self.pool):
                self._process(self._next_batch())
            if len(siblings.waiting):
                released = siblings.release(incumbents, self.pool.open("problem"))
                self._push(self.working.roots(released, start, prices))
            self._review(may_narrow=not len(siblings.waiting))
        self.focus.ignore_variances = False
        return Outcome(
            incumbents.plan,
            incumbents.loss,
            incumbents.bounds(),
            self.nodes,
            siblings.source,
            self.prices[siblings.source],
            self.is_late(),
        )

    def _stopped(self) -> np.ndarray:
        """Which problems may branch no further. One with no plan yet searches on past the limits."""
        planned = np.isfinite(self.incumbents.loss)
        spent = self.nodes >= np.where(planned, self.node_limit, max(self.node_limit, FIRST_PLAN_NODES))
        return spent | (planned & self.is_late())

    def _drop_finished(self) -> None:
        rows, bound, depth, age = map(self.pool.open, ("problem", "bound", "depth", "age"))
        stopped = self._stopped()[rows] & ((depth > 0) | (age >= ROOT_PATIENCE))
        finished = stopped | (bound >= self.incumbents.cutoff[rows])
        if finished.any():
            self._leave(rows[finished], bound[finished], self.pool.stored.state[self.pool.drop(finished)])

    def _leave(self, rows: np.ndarray, bound: np.ndarray, state: np.ndarray) -> None:
        """Stop searching these nodes, whether or not their bounds have reached the cutoff."""
        self.incumbents.set_aside(rows, bound)

    def _overdue(self, nodes: Nodes) -> np.ndarray:
        return nodes.age >= np.where(nodes.depth == 0, ROOT_PATIENCE, PATIENCE)

    def _stalled(self, nodes: Nodes) -> np.ndarray:
        return nodes.age >= STALLED_AGE

    def _next_batch(self) -> Nodes:
        """The problems with the least effort so far go first, and within each, the lowest bounds."""
        pool, incumbents = self.pool, self.incumbents
        size = self.working.batch_size()
        chosen = np.ones(len(pool), dtype=bool)
        if len(pool) > size:
            rows, bound, depth, age = map(pool.open, ("problem", "bound", "depth", "age"))
            slack = np.minimum(incumbents.cutoff[rows] - bound, np.finfo(float).max)
            widest = np.zeros(len(self.nodes))
            np.maximum.at(widest, rows, slack)
            # Going deep finds a first plan, and closes nodes as fast as it opens them.
            diving = np.isinf(incumbents.loss[rows]) | (pool.room < pool.capacity // 2)
            promise = np.where(diving, depth / (depth.max() + 1), slack / widest[rows]) + (age > 0)
            chosen[np.argpartition(self.nodes[rows] / size - promise, size)[size:]] = False
        return pool.pop(chosen)

    def _relax(self, nodes: Nodes) -> Relaxed:
        old = nodes.age >= OLD_AGE
        longer = OLD_ITERATIONS * max(1, min(nodes.age.max() - OLD_AGE, 8))
        if old.all():
            return self.working.relax(nodes, longer, np.float64)
        iterations = ROOT_ITERATIONS if np.mean(nodes.depth == 0) > 0.5 else ITERATIONS
        relaxed = self.working.relax(nodes, iterations, self.precision)
        if old.any():
            put(relaxed, old, self.working.relax(take(nodes, old), OLD_ITERATIONS, np.float64))
        return relaxed

    def _process(self, nodes: Nodes) -> None:
        """Bound a batch, look for plans near it, and divide the nodes that survive."""
        rows, incumbents = nodes.problem, self.incumbents
        relaxed = self._relax(nodes)
        self.rounds += 1
        self.nodes += np.bincount(rows[(nodes.age == 0) | (nodes.depth > 0)], minlength=len(self.nodes))
        self.focus.observe(self.working.assets, relaxed)
        nodes = nodes._replace(
            bound=np.maximum(nodes.bound, relaxed.bound),
            age=nodes.age + 1,
            multipliers=relaxed.multipliers,
            stiffness=relaxed.stiffness,
        )
        roots = np.flatnonzero(nodes.depth == 0)
        for column, price in enumerate((nodes.multipliers.budget_price, nodes.multipliers.holding_price)):
            self.prices[rows[roots], :, column] = price[roots, :, 0]

        scores = branching.scores(self.working, nodes, relaxed)
        dives = self.heuristics.explore(self.working, nodes, relaxed, integral=scores.max(axis=1) == 0)
        alive = nodes.bound < incumbents.cutoff[rows]
        incumbents.set_aside(rows[~alive], nodes.bound[~alive])
        if alive.any():
            self._divide(take(nodes, alive), take(relaxed, alive), scores[alive])
            self._swap(nodes, relaxed, alive)
        for dive in dives:
            if len(dive.problem) < self.pool.room - self.pool.capacity // 4:
                self._push(dive)

    def _swap(self, nodes: Nodes, relaxed: Relaxed, alive: np.ndarray) -> None:
        """Local search, for trees that prove to be large and for those that a limit has cut short."""
        stopped, loss = self._stopped(), self.incumbents.loss
        struggling = np.isfinite(loss) & (stopped | (self.nodes >= SWAPPING_NODES))
        at = np.flatnonzero(alive & struggling[nodes.problem])
        if not len(at) or len(self.problems.risks) > 1:
            return
        rows = nodes.problem[at]
        self.heuristics.descend(self.working, np.bincount(rows, minlength=len(loss)) > 0, FEW_SWAPS)
        far = self.problems.gap(rows, loss[rows], nodes.bound[at]) > WIDE_GAP
        far &= stopped[rows] | (self.nodes[rows] >= RESTARTING_NODES)
        if far.any():
            self.heuristics.descend(self.working, np.bincount(rows[far], minlength=len(loss)) > 0, MANY_SWAPS)
            if self.rounds % RESTART_ROUNDS == 0 and not self.is_late():
                at = at[far][np.unique(rows[far], return_index=True)[1]]
                self.heuristics.restart(self.working, take(nodes, at), take(relaxed, at), MANY_SWAPS)

    def _divide(self, nodes: Nodes, relaxed: Relaxed, scores: np.ndarray) -> None:
        """Fix what the bound allows. Then enumerate each node, branch it, iterate on, or set it aside."""
        rows, incumbents = nodes.problem, self.incumbents
        slack = incumbents.cutoff[rows] - relaxed.bound
        state, rise = branching.fix(nodes.state, relaxed.regret, slack)
        fixed = np.isfinite(rise)
        incumbents.set_aside(rows[fixed], relaxed.bound[fixed] + rise[fixed])
        nodes = nodes._replace(state=state)

        enumerated = branching.has_few_supports(state)
        if enumerated.any():
            self._enumerate(take(nodes, enumerated), relaxed.weights[enumerated])
        scores *= (state == FREE).reshape(scores.shape)
        uncertainty = np.abs(relaxed.estimate - relaxed.bound)
        converged = uncertainty < CONVERGED * slack
        # A wide root first goes round again, in a working set that is tuned to it.
        untuned = (nodes.depth == 0) & (nodes.age == 1) & (self.working.width > NARROWEST)
        ripe = ~enumerated & scores.any(axis=1) & (converged | self._overdue(nodes)) & ~untuned
        # A node that may not branch is finished, unless it is a root whose bound is still rising.
        stopped = self._stopped()[rows]
        ripe &= ~(stopped & (nodes.depth == 0) & (uncertainty > ROOT_ACCURACY * np.abs(relaxed.estimate)))
        waiting = ~enumerated & ~ripe & ~self._stalled(nodes)
        ripe &= ~stopped
        ripe &= 2 * ripe.cumsum() <= self.pool.room - np.count_nonzero(waiting)
        abandoned = ~(enumerated | ripe | waiting)
        self._leave(rows[abandoned], nodes.bound[abandoned], state[abandoned])
        if ripe.any():
            choice = scores[ripe].argmax(axis=1)
            regret = relaxed.regret.reshape(scores.shape)[ripe, choice]
            self._push(branching.children(take(nodes, ripe), choice, regret, relaxed.bound[ripe]))
        if waiting.any():
            self._push(take(nodes, waiting))

    def _enumerate(self, nodes: Nodes, start: np.ndarray) -> None:
        held, node = branching.all_supports(nodes.state)
        allowed = held.sum(axis=(1, 2)) <= self.problems.cardinality[nodes.problem[node], 0]
        allowed &= rounding.fits_budget(self.working, held)
        if allowed.any():
            held, node = held[allowed], node[allowed]
            rows, price = nodes.problem[node], nodes.multipliers.budget_price[node]
            found = self.heuristics.solve(self.working, rows, held, start[node], price)
            self._leave(rows, np.maximum(found.bound, nodes.bound[node]), held * IN)

    def _push(self, nodes: Nodes) -> None:
        if len(nodes.problem):
            state, feasible = branching.propagate(self.working, nodes.problem, nodes.state)
            nodes = nodes._replace(state=state)
            self.pool.push(nodes if feasible.all() else take(nodes, feasible))

    def _review(self, may_narrow: bool) -> None:
        """Narrow the working set to the assets that some open node may hold, and tune it to them."""
        working, pool = self.working, self.pool
        wide = working.width > NARROWEST
        due = self.rounds >= self.next_review and (wide or len(pool) > TUNED_POOL)
        # Stiffness by variance can stall a problem that is nearly linear, so old nodes get a turn without it.
        if self.rounds >= self.last_review + OLD_AGE and (pool.open("age") > OLD_AGE + 2).any():
            due, self.focus.ignore_variances = True, not self.focus.ignore_variances
        kept = np.arange(len(working.assets))
        # Reading the whole of a long pool would cost more than a round.
        if wide and may_narrow and (due or len(pool) < 4 * working.batch_size()):
            kept = np.flatnonzero(pool.open("state").any(axis=(0, 1)))
        width = min(narrower_width(len(kept)), working.width)
        if len(pool) and len(kept) and (due or width < working.width):
            self.last_review, self.next_review = self.rounds, REVIEW_SPACING * self.rounds + 1
            self.working = WorkingSet(self.problems, working.device, working.assets[kept], self.focus)
            self.focus.fade()
            nodes = self.working.adopt(pool.pop(np.ones(len(pool), dtype=bool)), kept)
            self.pool = Pool(nodes, len(self.problems))
            self.pool.push(nodes)
