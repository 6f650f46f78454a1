"""The host's part of a search: it hands problems to the device, and looks in between stretches of rounds.

It looks for the time limit, and for a working set that is narrower or better tuned.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import UInt8

from jaxport.solver.arrays import Findings, Multipliers, Nodes, Orders, Sizes, Tally, take
from jaxport.solver.deadline import Deadline
from jaxport.solver.device import Device
from jaxport.solver.focus import Focus
from jaxport.solver.problems import Outcome, Problems
from jaxport.solver.residence import Residence, Resident
from jaxport.solver.tolerances import GAP_USED
from jaxport.solver.usage import cutoffs
from jaxport.solver.workset import DENSE_WIDTH, LADDER, WorkingSet, pad_columns, padded_width, width_for

# Finding any plan is a knapsack problem. This much is spent on it whatever node_limit says.
FIRST_PLAN_NODES = 50_000
# With cash and two right-hand sides, these fill whole vector registers. Any wider takes every asset.
SUPPORT_WIDTHS = (9, 13, 21, 33, 61, 125)
# Rough costs on one core, in nanoseconds. They only pace the reviews, so that a search is repeatable.
ROUND_COST, ENTRY_COST, PRODUCT_COST = 100_000, 150, 1.5
FACTORISING_COST, TUNING_COST, TUNING_STEP_COST = 0.6, 5, 1_000_000
LONGEST_CALL = 50_000_000
# The working set is tuned again each time the work has multiplied by this.
REVIEW_SPACING = 3


class Effort(NamedTuple):
    """How hard a search tries."""

    gap: float
    node_limit: int
    deadline: Deadline
    precision: type
    first_plan_nodes: int = FIRST_PLAN_NODES
    noting: bool = False  # whether to say which pieces a better plan could still use
    surveying: bool = False  # whether to seek no plan, and only note the pieces of all under the ceilings


@dataclass(frozen=True)
class Bench:
    """What the searches of one group of cells share, so that they also share their kernels."""

    device: Device
    focus: Focus
    crowd: int  # how many problems come at a time
    slots: int  # how many covariances
    most_held: int

    def sizes(self, width: int, lanes: int) -> Sizes:
        support = min(next((size for size in SUPPORT_WIDTHS if size >= self.most_held), width), width)
        return Sizes(lanes, max(lanes // 4, min(lanes, 4)), support)


class Search:
    """Improves `found` for problems that fit the device's tables together."""

    def __init__(self, bench: Bench, problems: Problems, found: Outcome, effort: Effort) -> None:
        self.bench, self.problems, self.found, self.effort = bench, problems, found, effort
        self.periods, self.universe = problems.allowed.shape[1:]
        self.set_aside = np.full(len(problems), np.inf)
        self.unexplored = np.zeros(problems.allowed.shape if effort.noting else 0, np.uint8)
        self.late = False
        self.work = self.next_tuning = 0.0

    def run(self) -> UInt8[np.ndarray, "rows periods assets"]:
        """If noting, gives the pieces that a plan which is better by more than the gap could still use."""
        problems, found = self.problems, self.found
        # With no room for a holding there is one plan, which needs no search.
        idle = problems.cardinality.max(axis=1) == 0
        if idle.any() and not self.effort.surveying:
            rows = np.flatnonzero(idle)
            nothing = np.zeros_like(found.plan[rows])
            found.offer(rows, nothing, problems.take(rows).loss(nothing))
        rows = np.flatnonzero(~idle | self.effort.surveying)
        place = np.zeros((len(rows), 3), np.int32)
        place[:, 0] = rows
        starts = Multipliers(found.plan[rows], found.prices[rows], found.trade_prices[rows])
        stiffness, multipliers = jax.tree.map(
            lambda part: part.astype(self.effort.precision), (np.ones(len(rows)), starts)
        )
        nodes = Nodes(place, problems.allowed[rows], found.bound[rows], stiffness, multipliers)
        assets = np.arange(self.universe)
        while len(nodes.bound):
            nodes, assets = self._stretch(*self._narrow(nodes, assets))
        ceiling = problems.scalars.ceiling
        found.bound[:] = np.minimum(np.where(self.set_aside >= ceiling, np.inf, self.set_aside), found.loss)
        found.timed_out[:] = self.late
        return self.unexplored

    def _in_play(self, nodes: Nodes, assets: np.ndarray) -> np.ndarray:
        """Which of the working set's assets some node may hold."""
        holding = self.problems.holding_pieces()
        if holding.size > 1:
            holding = holding[nodes.problem][:, :, assets]
        allowed = nodes.allowed[:, :, : len(assets)]
        # An asset with no piece left stays, since it is what shows its node to be infeasible.
        return np.flatnonzero(((allowed & holding != 0) | (allowed == 0)).any(axis=(0, 1)))

    def _narrow(self, nodes: Nodes, assets: np.ndarray) -> tuple[Nodes, np.ndarray]:
        kept = (
            self._in_play(nodes, assets) if self.work or len(assets) > LADDER[0] else np.arange(len(assets))
        )
        kept = kept if len(kept) else np.arange(1)
        width = width_for(len(kept), self.universe)

        def narrowed(values: np.ndarray, fill: int = 0) -> np.ndarray:
            return pad_columns(
                values[:, :, : len(kept)] if len(kept) == len(assets) else values[:, :, kept], width, fill
            )

        tangent, prices, trade_prices = nodes.multipliers
        multipliers = Multipliers(narrowed(tangent), prices, narrowed(trade_prices))
        # Padding has only the piece that is zero.
        allowed = narrowed(nodes.allowed, 1 << self.problems.form.shorts)
        return Nodes(nodes.place, allowed, nodes.bound, np.ones_like(nodes.stiffness), multipliers), assets[
            kept
        ]

    def _stretch(self, nodes: Nodes, assets: np.ndarray) -> tuple[Nodes, np.ndarray]:
        """Search in one working set, until another would be better. Gives the nodes that are still open."""
        bench, found, effort = self.bench, self.found, self.effort
        width = nodes.allowed.shape[2]
        rows, place = np.unique(nodes.problem, return_inverse=True)
        problems = self.problems if len(rows) == len(self.problems) else self.problems.take(rows)
        capacity = bench.device.capacity(self.periods * width, bench.crowd)
        covariances = len(set(problems.scalars.covariance.tolist())) * self.periods
        tuning_cost = (
            covariances * (TUNING_STEP_COST + TUNING_COST * len(assets) ** 3) * (width <= DENSE_WIDTH)
        )
        node_cost = self.periods * width * (ENTRY_COST + PRODUCT_COST * min(width, DENSE_WIDTH))
        tuned = self.work + len(place) * node_cost >= tuning_cost
        working = WorkingSet(problems, assets, bench.focus, effort.precision, bench.slots, tuned=tuned)
        bench.focus.fade()
        rank = working.covariances.spectrum.shape[2]
        building_cost = tuning_cost + covariances * FACTORISING_COST * width * rank**2 + TUNING_STEP_COST
        self.next_tuning = max(REVIEW_SPACING * self.work, self.work + building_cost)
        round_cost = ROUND_COST + capacity.lanes * self.periods * width * (ENTRY_COST + PRODUCT_COST * rank)

        prices, trade_prices = found.prices[rows], working.columns(found.trade_prices[rows])
        findings = Findings(
            np.empty((0, self.periods, width)),
            prices.astype(effort.precision),
            trade_prices.astype(effort.precision),
            np.empty((0, self.periods, width, problems.form.pieces), bool),
        )
        nodes.place[:, 0] = place
        # The tables of a narrower set never have less room, unless the device has since run out of memory.
        tally = Tally(found.loss[rows], self.set_aside[rows], found.nodes[rows].astype(np.int32))
        given = Resident(working.posed(problems), nodes, tally, findings)
        sizes = bench.sizes(width, capacity.lanes)
        residence = Residence(
            bench.device, problems.form, sizes, capacity, working, given, own_dealing=problems.own_dealing
        )
        if effort.noting:
            residence.start_noting()
        nodes = self._run(residence, working, rows, round_cost) or take(nodes, slice(0))

        tally, findings = residence.results()
        found.offer(rows, working.spread_out(findings.plan), tally.loss)
        self.set_aside[rows], found.nodes[rows], found.prices[rows] = (
            tally.set_aside,
            tally.nodes,
            findings.prices,
        )
        if self.periods > 1:
            known = np.ix_(rows, np.arange(self.periods - 1), assets)
            found.trade_prices[known] = findings.trade_prices[:, :, : len(assets)]
        if effort.noting:
            self._note(rows, residence.unexplored(), working)
        residence.leave()
        return self._sift(nodes, working) if len(nodes.bound) else nodes, assets

    def _run(
        self, residence: Residence, working: WorkingSet, rows: np.ndarray, round_cost: float
    ) -> Nodes | None:
        effort, lanes = self.effort, residence.sizes.lanes
        may_narrow = width_for(1, self.universe) < working.width
        rounds, next_look = 0, -(-residence.count // lanes)
        while True:
            until = (self.next_tuning - self.work) / round_cost
            until = min(until, next_look - rounds) if may_narrow else max(until, next_look - rounds)
            node_limit = 0 if self.late else effort.node_limit
            orders = Orders(
                rounds=max(min(until, LONGEST_CALL / round_cost), 1),
                head=0,
                queued=0,
                gap=GAP_USED * effort.gap,
                node_limit=node_limit,
                first_plan_nodes=max(effort.first_plan_nodes, node_limit),
                # A wide root first goes round again, by when it may be in a narrower set.
                root_wait=may_narrow,
                noting=effort.noting,
                surveying=effort.surveying,
            )
            done, seen = residence.run(orders)
            self.bench.focus.observe(working.assets, seen)
            rounds, self.work = rounds + done, self.work + done * round_cost
            if not residence.count:
                return None
            newly_late = not self.late and effort.deadline.has_passed
            self.late |= newly_late
            due = self.work >= self.next_tuning and rounds >= next_look
            if (
                due
                or (newly_late and residence.count > 2 * len(rows))
                or (may_narrow and rounds >= next_look)
            ):
                nodes = residence.open_nodes()
                nodes.place[:, 0] = rows[nodes.problem]
                narrower = width_for(len(self._in_play(nodes, working.assets)), self.universe) < working.width
                if due or newly_late or narrower:
                    return nodes
                next_look = rounds + max(-(-residence.count // lanes), rounds // 2)

    def _sift(self, nodes: Nodes, working: WorkingSet) -> Nodes:
        """Drop the nodes that better plans have closed, and those that the time limit has."""
        problem, loss = nodes.problem, self.found.loss
        closed = nodes.bound >= cutoffs(self.problems.posed, loss, GAP_USED * self.effort.gap)[problem]
        cut_short = (
            ~closed & self.late & (nodes.depth > 0) & (np.isfinite(loss[problem]) | self.effort.surveying)
        )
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


def search(bench: Bench, problems: Problems, found: Outcome, effort: Effort) -> np.ndarray:
    """Improve `found` in place, in as many batches as the device needs. Gives what `Search.run` gives."""
    periods, assets = problems.allowed.shape[1:]
    unexplored = np.zeros(problems.allowed.shape if effort.noting else 0, np.uint8)
    covariance = np.unique(problems.scalars.covariance, return_inverse=True)[1] // bench.slots
    waiting = np.argsort(covariance, kind="stable")
    while len(waiting):
        room = bench.device.capacity(periods * padded_width(assets), bench.crowd).problems
        rows = waiting[: min(room, np.count_nonzero(covariance[waiting] == covariance[waiting[0]]))]
        share = effort._replace(deadline=effort.deadline.part(len(rows) / len(waiting)))
        batch, part = problems if len(rows) == len(problems) else problems.take(rows), take(found, rows)
        try:
            noted = Search(bench, batch, part, share).run()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or room <= 2:
                raise
            bench.device.halvings += 1
            continue
        found.put(rows, part)
        if effort.noting:
            unexplored[rows] = noted
        waiting = waiting[len(rows) :]
    return unexplored


def settle(bench: Bench, problems: Problems, found: Outcome, effort: Effort) -> None:
    """Search, and search again in float64 where float32 has stalled."""
    search(bench, problems, found, effort)
    rows = np.flatnonzero(
        unproven(problems, found, effort.gap) & ~found.timed_out & (found.nodes < effort.node_limit)
    )
    if len(rows) and effort.precision != np.float64:
        again = take(found, rows)
        again.prices[:] = 0
        search(replace(bench, crowd=1), problems.take(rows), again, effort._replace(precision=np.float64))
        found.put(rows, again)


def unproven(problems: Problems, found: Outcome, gap: float) -> np.ndarray:
    return np.where(
        np.isfinite(found.loss), problems.gap(found.loss, found.bound) > gap, found.bound < np.inf
    )
