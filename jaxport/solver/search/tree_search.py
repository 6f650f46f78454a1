"""The host's part of a search: it hands problems to the device, and looks in between stretches of rounds.

It looks for the time limit, and for a working set that is narrower or better tuned.
"""

import math
from dataclasses import replace

import numpy as np

from jaxport.solver.problem.arrays import Multipliers, Nodes
from jaxport.solver.problem.nested import mapped, take
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import GAP_USED
from jaxport.solver.problem.usage import cutoffs
from jaxport.solver.search.device_tables import DeviceTables
from jaxport.solver.search.effort import Effort, SearchContext
from jaxport.solver.search.local_search import suggestions, walk_cost
from jaxport.solver.search.pacing import DIVING_NODES, LONGEST_CALL, Pace
from jaxport.solver.search.working_set import (
    DENSE_WIDTH,
    NARROWEST,
    WorkingSet,
    padded_width,
    width_for,
)

# A tree that is within this gap soon finds its best plan by itself.
SWAPPING_GAP = 0.01
CORE_ROUNDS = (1, 3)  # without side limits, and with them
DIVING_GAP = 1e-3
# Past the time limit, a problem with no plan gets this many nodes however late it is.
LATE_NODES = 30
# Nodes with this few assets in play nearly always fit the narrowest set together.
SHELVED_ASSETS = 52


class TreeSearch:
    """Improves `found` for problems that fit the device's tables together."""

    def __init__(
        self,
        context: SearchContext,
        problems: Problems,
        found: Outcome,
        effort: Effort,
        *,
        is_core: bool = False,
    ) -> None:
        self.context, self.problems, self.found, self.effort = context, problems, found, effort
        self.periods, self.universe = problems.allowed.shape[1:]
        self.set_aside = np.full(len(problems), np.inf)
        self.unexplored = np.zeros(problems.allowed.shape if effort.noting else 0, np.uint8)
        self.late = self.over = False
        # Cores come in many sizes, and share the kernels of a few.
        self._widest = width_for(self.universe, 4 * self.universe) if is_core else padded_width(self.universe)
        self.tangents = np.zeros(problems.allowed.shape if is_core else 0)  # at the roots
        self.gap = np.inf  # the worst, when the host last had the open nodes
        self.pace = Pace(self.periods)

    def run(self, nodes: Nodes) -> None:
        """Search below these nodes. What is dropped from each problem's tree goes into `set_aside`."""
        assets, searched = np.arange(self.universe), nodes.problem.copy()
        narrows = self.universe > NARROWEST and self.context.tuning.working_sets
        width = width_for(len(self._in_play(nodes, assets)), self._widest) if narrows else self._widest
        while len(nodes.bound):
            nodes, assets, width = self._stretch(nodes, assets, width)
        self.found.timed_out[searched] = self.late
        if self.effort.probing:
            self.context.device.worst_gap = 0.0

    def _in_play(self, nodes: Nodes, assets: np.ndarray) -> np.ndarray:
        """Which of the working set's assets some node may hold."""
        holding = self.problems.holding_pieces()
        if holding.size > 1:
            holding = holding[nodes.problem][:, :, assets]
        allowed = nodes.allowed[:, :, : len(assets)]
        # An asset with no piece left stays, since it is what shows its node to be infeasible.
        return np.flatnonzero(((allowed & holding != 0) | (allowed == 0)).any(axis=(0, 1)))

    def _stretch(self, nodes: Nodes, assets: np.ndarray, width: int) -> tuple[Nodes, np.ndarray, int]:
        """Search in one working set until another would be better. Gives the open nodes, and its width."""
        found, effort, pace = self.found, self.effort, self.pace
        # A few problems get wider rounds once their trees have grown enough to pay for compiling them.
        context = replace(self.context, crowd=max(self.context.crowd, len(nodes.bound) * pace.is_long))
        kept = self._in_play(nodes, assets) if pace.nodes or width < len(assets) else np.arange(len(assets))
        kept = kept if len(kept) else np.arange(1)
        nodes, assets = narrowed(nodes, kept), assets[kept]
        rows, nodes.place[:, 0] = np.unique(nodes.problem, return_inverse=True)
        problems = self.problems if len(rows) == len(self.problems) else self.problems.take(rows)
        pace.covariances = len(set(problems.scalars.covariance.tolist())) * self.periods
        pace.lanes = context.capacity(self.periods * width).lanes
        in_time = pace.tuning_cost(width) < 1e9 * effort.deadline.seconds_left
        tuned = context.tuning.larger_diagonal and in_time and pace.tunes(width, len(nodes.bound))
        working = WorkingSet(
            context, problems, assets, width, effort.precision, nodes=len(nodes.bound), tuned=tuned
        )
        context.scores.fade()
        pace.interpreted = working.build.hardware is None
        pace.plan_review(width, working.rank or width)

        had_root = np.bincount(nodes.problem, nodes.depth == 0) > 0
        tables = DeviceTables(working, problems, take(found, rows), nodes)
        nodes, width = self._run(tables, rows) or (take(nodes, slice(0)), width)
        self.set_aside[rows] = np.minimum(self.set_aside[rows], tables.report(found, rows))
        if effort.noting:
            self._note(rows, tables.notes()[1], working)
        elif self.tangents.size and had_root.any():
            self.tangents[rows[had_root]] = working.spread_out(tables.notes()[0][had_root])
        tables.leave()
        nodes = self._sift(nodes, working) if len(nodes.bound) else nodes
        context.device.finished += effort.probing * (len(rows) - len(np.unique(nodes.problem)))
        swaps = self.periods == 1 and not problems.form.trading and context.tuning.local_search
        if swaps and effort.probing and not (effort.noting_only or self.over):
            self._swap(rows, problems, nodes, working)
        if effort.probing and len(nodes.bound) and pace.nodes >= DIVING_NODES:
            self._take_stock(nodes)
            # The weakest bounds go first, and so do the dives that start from them.
            if np.isfinite(found.loss[rows]).all():
                size = np.abs(found.loss).clip(self.problems.scalars.floor)[nodes.problem]
                nodes = take(
                    nodes, np.argsort((nodes.bound - found.loss[nodes.problem]) / size, kind="stable")
                )
        return nodes, assets, width

    def _bounds(self, nodes: Nodes) -> np.ndarray:
        bound = self.set_aside.copy()
        np.minimum.at(bound, nodes.problem, nodes.bound)
        return bound

    def _take_stock(self, nodes: Nodes) -> None:
        rows, bound = np.unique(nodes.problem), np.minimum(self._bounds(nodes), self.found.loss)
        self.gap = self.context.device.worst_gap = self.problems.gap(self.found.loss, bound)[rows].max()
        if self.effort.checkpoint:
            self.effort.checkpoint(self.problems.posed_as[rows], take(self.found._replace(bound=bound), rows))

    def _swap(self, rows: np.ndarray, problems: Problems, nodes: Nodes, working: WorkingSet) -> None:
        """Look for better plans, for problems that have stopped short or are going on long."""
        stopped = self.set_aside < cutoffs(self.problems.posed, self.found.loss, self.effort.gap)
        if not (self.pace.is_long or stopped.any()):
            return
        found, effort, bound = self.found, self.effort, self._bounds(nodes)
        gap, work = self.problems.gap(found.loss, bound)[rows], 0.0
        wanted = (gap > effort.gap) & ~np.isin(rows, nodes.problem)
        if (gap > SWAPPING_GAP).any():
            work = self.pace.swapping(gap.max())
            widest = np.argsort(-gap, kind="stable")[: math.ceil(work / walk_cost(working, problems))]
            wanted[widest] |= gap[widest] > SWAPPING_GAP
        if not wanted.any():
            return
        rows, hard = rows[wanted], problems.take(np.flatnonzero(wanted))
        chosen = suggestions(working, hard, take(found, rows), work, effort.deadline, self.pace.nodes)
        # Each suggestion is solved exactly, as a root that may hold nothing else.
        confined, part = hard.confined(chosen), take(found, rows)
        part.nodes[:] = 0
        start = roots(confined, part, np.arange(len(rows)), effort.precision)
        TreeSearch(self.context, confined, part, effort.brief(0)).run(start)
        found.offer(rows, part.plan, part.loss)

    def _run(self, tables: DeviceTables, rows: np.ndarray) -> tuple[Nodes, int] | None:
        effort, pace, lanes, working = self.effort, self.pace, tables.shape.sizes.lanes, tables.working
        width = working.need.ideal.room.width
        # A compiled set that is narrow already saves less by narrowing than stopping the search costs.
        may_narrow = self.context.tuning.working_sets and (width > DENSE_WIDTH or pace.interpreted)
        rank, narrowest = working.rank or width, width_for(1, self._widest) if may_narrow else width
        round_cost = pace.round_cost(width, rank)
        # The interpreter's rounds are wider than those that the pace counts in.
        longest = LONGEST_CALL / round_cost * (min(pace.lanes / lanes, 1) if pace.interpreted else 1)
        rounds, next_look = 0, -(-tables.count // lanes)
        # A wide root first goes round again, by when it may be in a narrower set. So does that of a core,
        # whose multipliers must price the other assets.
        root_wait = (
            CORE_ROUNDS[self.problems.form.has_side_limits] if self.tangents.size else int(narrowest < width)
        )
        shelving = tables.shape.sizes.shelf > 0
        while True:
            until: float = next_look - rounds
            # In the narrowest set, only a review or the time limit can change anything.
            if narrowest >= width and not effort.deadline.has_passed:
                until = max(until, (pace.next_review - pace.work) / round_cost)
            asked = effort._replace(node_limit=0) if self.late else effort
            if self.over:
                asked = asked._replace(first_plan_nodes=min(LATE_NODES, effort.first_plan_nodes))
            diving = pace.dives and self.gap > DIVING_GAP and self.context.tuning.dives and effort.probing
            request = asked.request(min(until, longest))._replace(
                diving=diving,
                root_wait=root_wait,
                rounding_wait=bool(self.tangents.size) and not effort.deadline.has_passed,
                narrow=SHELVED_ASSETS * shelving,
            )
            done, visited, seen = tables.run(request)
            self.context.scores.observe(working.assets, seen)
            rounds, pace.work, pace.nodes = rounds + done, pace.work + done * round_cost, pace.nodes + visited
            open_nodes, pace.dived = tables.count, pace.dived + diving * done * round_cost
            if not open_nodes:
                return None
            was, self.late, self.over = (
                (self.late, self.over),
                effort.deadline.has_passed,
                effort.deadline.is_over,
            )
            self.late |= self.over or was[0]
            newly_late = was != (self.late, self.over)
            moves = tables.is_outdone or (newly_late and open_nodes > 2 * len(rows))
            if not tables.queued:
                shelving, next_look = False, 0
            if rounds < next_look and not moves:
                continue
            due = tables.queued or open_nodes
            next_look = rounds + max(-(-due // lanes), rounds // 2)
            # The last few nodes are not worth a new working set.
            left = pace.to_come(due) * round_cost
            if pace.work >= pace.next_review:
                moves |= pace.is_long
                moves |= left >= 2 * pace.building_cost(width, rank)
                pace.plan_review(width, rank)
            # Nodes that are not yet on the shelf would not fit the narrowest set.
            best = 2 * narrowest if shelving else narrowest
            if moves or (may_narrow and pace.narrows(width, rank, best, open_nodes)):
                nodes = tables.open_nodes()
                nodes.place[:, 0] = rows[nodes.problem]
                narrower = width_for(len(self._in_play(nodes, working.assets)), self._widest)
                narrows = may_narrow and narrower < width and pace.narrows(width, rank, narrower, open_nodes)
                if moves or narrows:
                    return nodes, narrower if narrows else width

    def _sift(self, nodes: Nodes, working: WorkingSet) -> Nodes:
        """Drop the nodes that better plans have closed, and those that the time limit has."""
        problem, loss = nodes.problem, self.found.loss
        closed = nodes.bound >= cutoffs(self.problems.posed, loss, GAP_USED * self.effort.gap)[problem]
        gave_up = self.over & (self.found.nodes >= LATE_NODES)
        done = np.isfinite(loss) | gave_up | self.effort.noting_only
        cut_short = ~closed & self.late & (nodes.depth > 0) & done[problem]
        np.minimum.at(self.set_aside, problem[closed | cut_short], nodes.bound[closed | cut_short])
        if self.effort.noting and cut_short.any():
            self._note(problem[cut_short], nodes.allowed[cut_short], working)
        return take(nodes, np.flatnonzero(~closed & ~cut_short))

    def _note(self, rows: np.ndarray, allowed: np.ndarray, working: WorkingSet) -> None:
        """An asset outside the working set is zero in these nodes."""
        some = allowed.any(axis=(1, 2))
        rows, holding = rows[some], self.problems.holding_pieces()
        whole = self.problems.allowed[rows] & ~(holding if holding.size == 1 else holding[rows])
        whole[:, :, working.assets] = allowed[some, :, : len(working.assets)]
        np.bitwise_or.at(self.unexplored, rows, whole)


def roots(problems: Problems, found: Outcome, rows: np.ndarray, precision: type) -> Nodes:
    """Over all assets."""
    place = np.zeros((len(rows), 3), np.int32)
    place[:, 0] = rows
    starts = Multipliers(found.plan[rows], found.prices[rows], found.trade_prices[rows])
    stiffness, multipliers = mapped(lambda part: part.astype(precision), (np.ones(len(rows)), starts))
    return Nodes(place, problems.allowed[rows], found.bound[rows], stiffness, multipliers)


def narrowed(nodes: Nodes, kept: np.ndarray) -> Nodes:
    """With these of their columns, which ascend."""
    columns = slice(len(kept)) if kept[-1] == len(kept) - 1 else kept
    tangent, prices, trade_prices = nodes.multipliers
    multipliers = Multipliers(tangent[:, :, columns], prices, trade_prices[:, :, columns])
    return Nodes(
        nodes.place, nodes.allowed[:, :, columns], nodes.bound, np.ones_like(nodes.stiffness), multipliers
    )
