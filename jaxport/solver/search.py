"""Branch and bound over many problems at once. Each round bounds one batch of nodes from any of their trees."""

import os
import time

import numpy as np

from jaxport.model.records import SolverSettings
from jaxport.solver import branching, paths, rounding
from jaxport.solver.device import Device
from jaxport.solver.focus import Focus
from jaxport.solver.heuristics import Heuristics
from jaxport.solver.incumbents import Incumbents, Outcome
from jaxport.solver.nodes import FREE, IN, OUT, Nodes, Relaxed, put, take
from jaxport.solver.pool import Pool
from jaxport.solver.problems import Problems
from jaxport.solver.siblings import Siblings
from jaxport.solver.workset import STATS, WorkingSet, narrower_width, pad_columns, padded_width

E = os.environ.get
ITERATIONS = int(E("IT", 15))
ROOT_ITERATIONS = int(E("RIT", 20))
OLD_ITERATIONS = 60
PATIENCE = int(E("PAT", 3))
OLD_AGE = int(E("OLD", 12))
STALLED_AGE = 60
ROUND_ENTRIES = int(E("RE", 1 << 16))
DEBUG = E("DEBUG")


class Search:
    def __init__(
        self, problems: Problems, settings: SolverSettings, device: Device, focus: Focus, deadline: float
    ) -> None:
        self.problems, self.settings, self.device, self.focus, self.deadline = problems, settings, device, focus, deadline
        self.incumbents = Incumbents(problems, settings.gap)
        self.heuristics = Heuristics(self.incumbents)
        self.precision = np.float32 if settings.precision == "mixed" else np.float64
        self.nodes = np.zeros(len(problems), dtype=int)
        self.rounds = 0
        size = problems.upper.shape[1]
        self.working = WorkingSet(problems, device, np.arange(size), padded_width(size), focus)

    def run(self, family: np.ndarray, start: np.ndarray, prices: np.ndarray) -> Outcome:
        """Solve from the plans `start`, which need not be feasible. Siblings share a `family` number."""
        self.prices = prices.copy()
        rows = np.arange(len(family))
        siblings = Siblings(family, self.problems.cardinality)
        for plans in (start, np.zeros_like(start)):
            feasible = self.problems.admits(rows, plans).all(axis=1)
            self.incumbents.offer(rows[feasible], plans[feasible])
        self.pool = Pool(self.working.roots(rows[:0], start[:0], prices[:0]), len(rows))
        self._push(self.working.roots(siblings.leaders, start[siblings.leaders], prices[siblings.leaders]))
        self.next_review = 1 if not self.focus.usage.any() else 3
        self.focus.fade()
        while len(self.pool) or len(siblings.waiting):
            nodes = self._next_batch()
            if len(nodes.problem):
                self._process(nodes)
                self.rounds += 1
            if len(siblings.waiting):
                released = siblings.release(self.incumbents, self.pool.stored.problem[self.pool.slots])
                self._push(self.working.roots(released, start[released], prices[released]))
            self._review(narrow=not len(siblings.waiting))
        STATS["rounds"] += self.rounds
        incumbents = self.incumbents
        return Outcome(incumbents.plan, incumbents.loss, incumbents.bounds(), self.nodes, siblings.source, self.prices[siblings.source], time.monotonic() >= self.deadline)

    def _stopped(self) -> np.ndarray:
        """Which problems may branch no further. One with no plan yet searches on past the deadline."""
        late = time.monotonic() >= self.deadline
        return (self.nodes >= self.settings.node_limit) | (late & np.isfinite(self.incumbents.loss))

    def _next_batch(self) -> Nodes:
        pool, incumbents = self.pool, self.incumbents
        rows, bound, depth, age = (part[pool.slots] for part in (pool.stored.problem, pool.stored.bound, pool.stored.depth, pool.stored.age))
        done = (bound >= incumbents.cutoff[rows]) | (self._stopped()[rows] & ((depth > 0) | (age > PATIENCE)))
        if done.any():
            incumbents.set_aside(rows[done], bound[done])
            pool.drop(done)
            rows, bound, depth, age = rows[~done], bound[~done], depth[~done], age[~done]
        size = max(ROUND_ENTRIES // self.working.geometry.upper.size, 64)
        chosen = np.ones(len(pool), dtype=bool)
        if len(pool) > size:
            slack = np.minimum(incumbents.cutoff[rows] - bound, 1e300)
            widest = np.zeros(len(self.nodes))
            np.maximum.at(widest, rows, slack)
            diving = np.isinf(incumbents.loss[rows]) | (pool.room < pool.capacity // 2)
            promise = np.where(diving, depth / (depth.max() + 1), slack / widest[rows])
            key = self.nodes[rows] / size - promise - (age > 0)
            chosen[np.argpartition(key, size)[size:]] = False
        return pool.pop(chosen)

    def _relax(self, nodes: Nodes) -> Relaxed:
        iterations = ROOT_ITERATIONS if (nodes.depth == 0).mean() > 0.5 else ITERATIONS
        old = nodes.age >= OLD_AGE
        if old.all():
            return self.working.relax(nodes, OLD_ITERATIONS, np.float64)
        relaxed = self.working.relax(nodes, iterations, self.precision)
        if old.any():
            put(relaxed, old, self.working.relax(take(nodes, old), OLD_ITERATIONS, np.float64))
        return relaxed

    def _process(self, nodes: Nodes) -> None:
        working, incumbents = self.working, self.incumbents
        relaxed = self._relax(nodes)
        self.nodes += np.bincount(nodes.problem[(nodes.age == 0) | (nodes.depth > 0)], minlength=len(self.nodes))
        nodes = nodes._replace(
            bound=np.maximum(nodes.bound, relaxed.bound), age=nodes.age + 1, multipliers=relaxed.multipliers, stiffness=relaxed.stiffness
        )
        roots = np.flatnonzero(nodes.depth == 0)
        if len(roots):
            self.prices[nodes.problem[roots]] = np.concatenate([relaxed.multipliers.budget_price[roots], relaxed.multipliers.holding_price[roots]], axis=2)
        self.focus.observe(working.assets, relaxed)
        scores = branching.branching_scores(working, nodes.state, relaxed)
        alive = nodes.bound < incumbents.cutoff[nodes.problem]
        integral = ~scores.any(axis=1)
        wanted = np.flatnonzero(alive & (integral | self.heuristics.worth_rounding(nodes)))
        if len(wanted):
            self._round(nodes, relaxed, wanted, integral[wanted])
        alive = nodes.bound < incumbents.cutoff[nodes.problem]
        incumbents.set_aside(nodes.problem[~alive], nodes.bound[~alive])
        if alive.any():
            self._divide(take(nodes, alive), take(relaxed, alive), scores[alive])

    def _round(self, nodes: Nodes, relaxed: Relaxed, wanted: np.ndarray, integral: np.ndarray) -> None:
        working, incumbents = self.working, self.incumbents
        rows, near = nodes.problem[wanted], take(relaxed, wanted)
        held = rounding.nearest_supports(working, rows, nodes.state[wanted], near)
        fits = rounding.fits_budget(working, held)
        new = self.heuristics.untried(working, rows, held) & fits
        if held.shape[1] > 1 or held.sum(axis=2).max() > rounding.SUPPORT_WIDTHS[-1]:
            plans = rounding.repair(working, held[fits], near.weights[fits].astype(float))
            incumbents.offer(rows[fits], working.spread_out(plans))
            dive = (new & ~integral)
            if dive.any():
                dives = take(nodes, wanted[dive])
                plans = plans[dive[fits]]
                if held.shape[1] > 1 and E("DP", "1") == "1":
                    joined = paths.best_paths(self.problems, dives.problem, [working.spread_out(plans), incumbents.plan[dives.problem]])
                    incumbents.offer(dives.problem, joined)
                    held2 = working.columns(joined) > 0
                    ok = self.heuristics.untried(working, dives.problem, held2)
                    self._dive(take(dives, ok), held2[ok])
                self._dive(dives, held[dive])
            return
        chosen = np.flatnonzero(new | (integral & fits))
        if not len(chosen):
            return
        found = self.heuristics.solve(working, rows[chosen], held[chosen], near.weights[chosen], near.multipliers.budget_price[chosen])
        # Where the relaxation is about to settle on this support, its exact optimum gives the bound at once.
        at = wanted[chosen]
        close = integral[chosen] | (found.loss - relaxed.estimate[at] < float(E("CL", 0)) * np.abs(found.loss))
        close &= nodes.bound[at] < incumbents.cutoff[nodes.problem[at]]
        if close.any():
            at = at[close]
            settled = take(nodes, at)
            exact = settled.multipliers._replace(tangent=found.weights[close], budget_price=found.budget_price[close])
            bound = working.relax(settled._replace(multipliers=exact), 0, self.precision).bound
            better = bound > relaxed.bound[at]
            put(nodes.multipliers, at[better], take(exact, better))
            nodes.bound[at] = np.maximum(nodes.bound[at], bound)

    def _dive(self, nodes: Nodes, held: np.ndarray) -> None:
        room = max(self.pool.room - self.pool.capacity // 4, 0)
        nodes = nodes._replace(state=np.where(held, IN, OUT), age=np.ones_like(nodes.age), depth=nodes.depth + 1)
        STATS["dives"] += len(held)
        self._push(take(nodes, np.arange(min(len(held), room))))

    def _divide(self, nodes: Nodes, relaxed: Relaxed, scores: np.ndarray) -> None:
        incumbents = self.incumbents
        rows = nodes.problem
        slack = incumbents.cutoff[rows] - relaxed.bound
        state, rise = branching.fix(nodes.state, relaxed.regret, slack)
        fixed = np.isfinite(rise)
        incumbents.set_aside(rows[fixed], relaxed.bound[fixed] + rise[fixed])
        nodes = nodes._replace(state=state)
        free = (state == FREE).reshape(len(rows), -1)
        undecided = np.count_nonzero(free, axis=1)
        scores *= free
        choice = scores.argmax(axis=1)
        fractional = scores[np.arange(len(rows)), choice] > 0

        few = (undecided <= branching.ENUMERATED_ASSETS) & (state.shape[1] == 1)
        if few.any():
            few &= np.count_nonzero(state, axis=(1, 2)) <= rounding.SUPPORT_WIDTHS[-1]
            self._enumerate(take(nodes, few), relaxed.weights[few])
        converged = np.abs(relaxed.estimate - relaxed.bound) < float(E("CV", 0.5)) * slack
        ripe = ~few & fractional & (converged | (nodes.age >= PATIENCE)) & ((nodes.depth > 0) | (nodes.age >= int(E("RA", 1)) + (self.working.width > 32)*int(E("RW", 1))))
        stalled = ~few & ~ripe & (nodes.age >= STALLED_AGE)
        STATS["stalled"] += stalled.sum(); STATS["enum"] += few.sum()
        waiting = ~(few | ripe | stalled)
        blocked = ripe & self._stopped()[rows]
        blocked |= ripe & (2 * (ripe & ~blocked).cumsum() > self.pool.room - waiting.sum())
        ripe &= ~blocked
        retired = blocked | stalled
        incumbents.set_aside(rows[retired], nodes.bound[retired])
        if DEBUG: print(self.rounds, "w", self.working.width, "pool", len(self.pool), "alive", len(rows), "ripe", ripe.sum(), "wait", waiting.sum(), "frac", fractional.sum(), "few", few.sum(), "free", undecided.mean().round(1), "probs", len(set(rows)), "gap %.2g" % np.median(slack/np.abs(incumbents.cutoff[rows])), "conv %.2g" % np.median(np.abs(relaxed.estimate-relaxed.bound)/np.abs(incumbents.cutoff[rows])), "inc %.8g" % incumbents.loss.sum())
        if ripe.any():
            regret = relaxed.regret.reshape(len(rows), -1)[ripe, choice[ripe]]
            self._push(branching.children(take(nodes, ripe), choice[ripe], regret, relaxed.bound[ripe]))
        if waiting.any():
            self._push(take(nodes, waiting))

    def _push(self, nodes: Nodes) -> None:
        if len(nodes.problem):
            state, feasible = branching.propagate(self.working, nodes.problem, nodes.state)
            nodes = nodes._replace(state=state)
            self.pool.push(nodes if feasible.all() else take(nodes, feasible))

    def _enumerate(self, nodes: Nodes, start: np.ndarray) -> None:
        held, node = branching.all_supports(nodes.state)
        rows = nodes.problem[node]
        allowed = rounding.fits_budget(self.working, held) & (held.sum(axis=2) <= self.problems.cardinality[rows])[:, 0]
        if allowed.any():
            held, node, rows = held[allowed], node[allowed], rows[allowed]
            found = self.heuristics.solve(self.working, rows, held, start[node], nodes.multipliers.budget_price[node])
            self.incumbents.set_aside(rows, np.maximum(found.bound, nodes.bound[node]))

    def _review(self, narrow: bool) -> None:
        """Narrow the working set to the assets that some open node may hold, and tune it to them."""
        working, pool = self.working, self.pool
        if not len(pool) or (len(pool) > 2000 and self.rounds % 8):
            return
        due = self.rounds >= self.next_review and (working.width > 32 or len(pool) > 200)
        kept = np.arange(len(working.assets))
        if narrow and working.width > 32:
            kept = np.flatnonzero(pool.stored.state[pool.slots].any(axis=(0, 1)))
        width = min(narrower_width(len(kept)), working.width)
        if DEBUG: print("   kept", len(kept), due)
        if not len(kept) or (width == working.width and not due):
            return
        self.next_review = int(E("RG", 3)) * self.rounds + 1
        STATS["rebuild"] += 1
        self.working = WorkingSet(self.problems, self.device, working.assets[kept], width, self.focus)
        self.focus.fade()
        nodes = pool.pop(np.ones(len(pool), dtype=bool))

        def narrowed(values: np.ndarray) -> np.ndarray:
            return pad_columns(values.take(kept, axis=2), width)

        multipliers = nodes.multipliers._replace(tangent=narrowed(nodes.multipliers.tangent), trade_price=narrowed(nodes.multipliers.trade_price))
        nodes = nodes._replace(state=narrowed(nodes.state), multipliers=multipliers, stiffness=self.working.stiffness[nodes.problem])
        self.pool = Pool(nodes, len(self.problems))
