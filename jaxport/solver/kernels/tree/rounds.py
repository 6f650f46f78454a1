"""Branch and bound over many problems at once. Each round takes a batch of nodes from any of their trees.

A round bounds its nodes, rounds some of them to plans, and then divides those that survive.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.moving import gather, once, scatter
from jaxport.solver.kernels.qp.plans import best_plans
from jaxport.solver.kernels.relaxation.admm import relax
from jaxport.solver.kernels.relaxation.bound import Bounded, dual_bound, usable
from jaxport.solver.kernels.relaxation.envelope import Mixture
from jaxport.solver.kernels.relaxation.pricing import allows
from jaxport.solver.kernels.tree import branching
from jaxport.solver.kernels.tree.next_period import follow, starting_from
from jaxport.solver.kernels.tree.node_pool import Pool
from jaxport.solver.kernels.tree.rounding import nearest_pieces
from jaxport.solver.problem.arrays import (
    Covariances,
    Findings,
    Form,
    Groups,
    Links,
    Multipliers,
    Nodes,
    Posed,
    Request,
    Sizes,
    Tally,
)
from jaxport.solver.problem.usage import cutoffs, keeps_limits, measure, pieces_of, total

# Iterations in a round. A child starts from its parent's multipliers, so it needs fewer than a root.
ROOT_ITERATIONS, ITERATIONS = 16, 10
# Nodes this old are nearly linear or nearly tied, and get long rounds if they have a round to themselves.
OLD_AGE, OLD_ITERATIONS = 4, 60
# Limits that tie periods together pass their prices along slowly, and get this many times as many.
TIED_ITERATIONS = 6
# A node that lingers may be cycling, so with each round its prices take shorter steps.
CAUTION, MOST_CAUTION = 0.7, 5
# A node is branched once its relaxation is known to within this many times the rise that would prune it,
CONVERGED = 2
# or after this many rounds. A root has longer, since its bound fixes assets for the whole tree.
PATIENCE, ROOT_PATIENCE = 3, 8
# A node with nothing fractional should close by itself. In a plan of several periods that takes longer.
INTEGRAL_PATIENCE, PLAN_PATIENCE = 6, 24
# One that can neither close nor branch at last stays in the gap.
STALLED_AGE = 60
# A root that may not branch iterates until its bound is this near its relaxation's optimum, relatively.
ROOT_ACCURACY = 1e-4
# How far a node may adapt its stiffness. With no plan in sight, prices must be free to run away.
STIFFNESS_RANGE, PLANLESS_STIFFNESS, SOFTEST, URGING = 1e3, 1e9, 0.3, 3
LOST = 10  # times the range of all losses
# Deep in a tree, rounding seldom finds a better plan. It fills spare lanes, and one round in this many.
ROUNDING_INTERVAL = 3
# Of the support solver. A step may settle only one weight, so a support that could close its node gets more.
STEPS, MOST_STEPS = 12, 250


class State(NamedTuple):
    pool: Pool
    tally: Tally
    findings: Findings
    links: Links | None
    diving: Bool[Array, ""]
    work: Int[Array, " 4"]  # rounds, nodes, packets and supports
    scores: Float[Array, "2 assets"]  # how often each asset was held, and what a larger diagonal would gain


class Proof(NamedTuple):
    multipliers: Multipliers
    bounded: Bounded


class Round:
    """All that stays the same from round to round."""

    def __init__(
        self,
        form: Form,
        sizes: Sizes,
        groups: Groups,
        covariances: Covariances,
        table: Posed,
        request: Request[Array],
    ) -> None:
        self.form, self.sizes, self.groups, self.request = form, sizes, groups, request
        self.covariances, self.table, self.nowhere = covariances, table, len(table.scalars)
        self.periods = table.gain.shape[1]
        self.tied = self.periods > 1 and (form.has_side_limits or groups.frozen is not None)
        self.surveying = request.surveying > 0

    def _look_up(self, problem: Int[Array, " rows"], links: Links | None) -> tuple[Posed, Covariances]:
        posed = gather(self.table, problem)
        if links is not None:
            posed = starting_from(self.form, posed, gather(links.previous, problem))
        return posed, gather(self.covariances, posed.each.covariance[:, 0, 0].astype(jnp.int32))

    def __call__(self, state: State) -> State:
        form, groups, lanes = self.form, self.groups, self.sizes.lanes
        pool, nodes, taken = state.pool.take(self.sizes, state.diving)
        state, real = state._replace(pool=pool), jnp.arange(lanes, dtype=jnp.int32) < taken
        posed, covariances = self._look_up(nodes.problem, state.links)
        allowed, feasible = once(branching.propagate(form, groups, posed, nodes.allowed))
        iterations = jnp.where(2 * (nodes.depth == 0).sum() > lanes, ROOT_ITERATIONS, ITERATIONS)
        iterations = jnp.where(nodes.age.min() >= OLD_AGE, OLD_ITERATIONS, iterations)
        iterations *= TIED_ITERATIONS if self.tied else 1
        caution = jnp.clip(1 + CAUTION * (nodes.age + self.tied - 1), 1, MOST_CAUTION).astype(
            nodes.stiffness.dtype
        )
        relaxed = relax(
            groups,
            covariances,
            posed,
            allowed,
            nodes.multipliers,
            nodes.stiffness,
            caution,
            iterations,
            form=form,
        )
        bounded, linearised = dual_bound(form, groups, covariances, posed, allowed, relaxed.multipliers)
        mixture = relaxed.mixture
        looseness = branching.looseness(form, posed, linearised, mixture, relaxed.multipliers.trade_prices)
        counted = real & ((nodes.depth > 0) | (nodes.age == 0))
        nodes = Nodes(
            nodes.place + jnp.array([0, 0, 1], jnp.int32),
            allowed,
            jnp.where(feasible, jnp.maximum(nodes.bound, bounded.bound), jnp.inf),
            relaxed.stiffness,
            relaxed.multipliers,
        )
        state = state._replace(
            tally=state.tally._replace(
                nodes=state.tally.nodes.at[nodes.problem].add(counted.astype(jnp.int32), mode="drop")
            ),
            work=state.work + jnp.array([1, taken, 0, 0], jnp.int32),
            scores=state.scores + self._observe(posed, mixture, real & feasible),
        )
        state, proof = self._explore(state, nodes, real, posed, mixture, Proof(relaxed.multipliers, bounded))
        # Multipliers that prove far less than holds of any plan have run away, and start again from zero.
        sound = (
            proof.bounded.bound
            > (posed.each.offset - LOST * (posed.each.ceiling - posed.each.offset))[:, 0, 0]
        )
        nodes = nodes._replace(
            bound=jnp.maximum(nodes.bound, proof.bounded.bound),
            stiffness=jnp.where(sound, nodes.stiffness, 1),
            multipliers=jax.tree.map(
                lambda part: jnp.where(sound[:, None, None], part, 0), proof.multipliers
            ),
        )
        return self._divide(state, nodes, real, posed, covariances, mixture, proof.bounded, looseness)

    def _observe(self, posed: Posed, mixture: Mixture, real: Bool[Array, " rows"]) -> Array:
        spread = (mixture.right - mixture.left) ** 2 * mixture.fraction * (1 - mixture.fraction)
        seen = ((mixture.weights != 0).astype(spread.dtype), usable(spread))
        return jnp.stack([real.astype(spread.dtype) @ part.sum(axis=1) for part in seen])

    def _explore(
        self,
        state: State,
        nodes: Nodes,
        real: Bool[Array, " rows"],
        posed: Posed,
        mixture: Mixture,
        proof: Proof,
    ) -> tuple[State, Proof]:
        """Round relaxations to plans, a packet at a time."""
        lanes, packet = self.sizes.lanes, self.sizes.packet
        loss = gather(state.tally.loss, nodes.problem)
        alive = real & (nodes.bound < cutoffs(posed, loss, self.request.gap)) & ~self.surveying
        integral = ~reduce(jnp.logical_or, branching.fractional_gaps(mixture, nodes.age)).any(axis=(1, 2))
        urgent = alive & (integral | jnp.isinf(loss) | ((nodes.depth == 0) & (nodes.age <= 2)))
        ranks = jnp.cumsum(jnp.concatenate([urgent, alive & ~urgent]), dtype=jnp.int32)
        places = jnp.where(urgent, ranks[:lanes], jnp.where(alive, ranks[lanes:], lanes + 1)) - 1
        order = scatter(jnp.zeros(lanes, jnp.int32), places, jnp.arange(lanes, dtype=jnp.int32))
        wanted = jnp.maximum(ranks[lanes - 1], (state.work[0] % ROUNDING_INTERVAL == 0) & (ranks[-1] > 0))
        packets = (wanted + packet - 1) // packet
        steps = jnp.where(integral | jnp.isinf(loss), MOST_STEPS, STEPS)

        def solve_packet(index: Array, carried: tuple[Tally, Array, Proof]) -> tuple[Tally, Array, Proof]:
            tally, plan, proof = carried
            slots = index * packet + jnp.arange(packet, dtype=jnp.int32)
            at, used = gather(order, jnp.minimum(slots, ranks[-1] - 1)), slots < ranks[-1]
            problem, old = gather(nodes.problem, at), gather(proof, at)
            plans, loss, exact = self._solve(
                state.links, problem, *gather((nodes.allowed, mixture, steps), at), old
            )
            # Of the plans for one problem, only the first of the best is written.
            beaten = (loss[:, None] > loss) | ((loss[:, None] == loss) & (slots[:, None] > slots))
            best = ~(beaten & (problem[:, None] == problem)).any(axis=1) & (
                loss < gather(tally.loss, problem)
            )
            losses, plan = scatter((tally.loss, plan), jnp.where(best, problem, self.nowhere), (loss, plans))
            stronger = used & (exact.bounded.bound > old.bounded.bound)
            return tally._replace(loss=losses), plan, scatter(proof, jnp.where(stronger, at, lanes), exact)

        tally, plan, proof = lax.fori_loop(
            0, packets, solve_packet, (state.tally, state.findings.plan, proof)
        )
        work = state.work + jnp.array([0, 0, packets, jnp.minimum(ranks[-1], packets * packet)], jnp.int32)
        return state._replace(tally=tally, findings=state.findings._replace(plan=plan), work=work), proof

    def _solve(
        self,
        links: Links | None,
        problem: Array,
        allowed: Array,
        mixture: Mixture,
        steps: Array,
        proof: Proof,
    ) -> tuple[Array, Array, Proof]:
        """Plans near these relaxations, their losses, and the nodes' bounds at their exact prices.

        A relaxation that is settling on a support would end at that very bound.
        """
        form, groups = self.form, self.groups
        posed, covariances = self._look_up(problem, links)
        piece = nearest_pieces(form, groups, posed, mixture, proof.bounded.regret)
        exact = best_plans(
            form,
            self.sizes.support,
            groups,
            self.covariances,
            posed,
            piece,
            mixture.weights,
            proof.multipliers,
            steps,
        )
        plans = exact.tangent
        bounded, linearised = dual_bound(form, groups, covariances, posed, allowed, exact)
        # The bound leaves a tangent as it is if it lies in the pieces, and any other is no plan.
        variance = total((linearised.product + covariances.diagonal * plans) * plans)
        loss, usage = measure(form, groups, posed, plans, variance)
        kept = keeps_limits(groups, posed, plans, usage)
        # Rounding a NaN may choose any piece, and solving from one may give any weights.
        pieces = enumerate(pieces_of(form, posed.dealing, posed.previous))
        placed = reduce(
            jnp.logical_or,
            [allows(allowed, index) & (plans >= part.low) & (plans <= part.high) for index, part in pieces],
        )
        loss = jnp.where(kept & placed.all(axis=(1, 2)) & (jnp.abs(loss) < jnp.inf), loss, jnp.inf)
        exact = jax.tree.map(lambda new, old: new.astype(old.dtype), exact, proof.multipliers)
        return plans, loss, Proof(exact, bounded)

    def _divide(
        self,
        state: State,
        nodes: Nodes,
        real: Bool[Array, " rows"],
        posed: Posed,
        covariances: Covariances,
        mixture: Mixture,
        bounded: Bounded,
        looseness: Float[Array, " rows"],
    ) -> State:
        """Fix what the bound allows. Then branch each node, iterate on with it, or set it aside."""
        request = self.request
        loss, _, spent = gather(state.tally, nodes.problem)
        cutoff, root, planless = (
            cutoffs(posed, loss, request.gap),
            nodes.depth == 0,
            jnp.isinf(loss) & ~self.surveying,
        )
        alive = real & (nodes.bound < cutoff)
        allowed, fixed_bound = branching.fix(nodes.allowed, bounded, cutoff)
        division = branching.divide(
            self.form, posed, covariances.relative_variance, allowed, nodes.age, mixture, bounded.regret
        )

        overdue = nodes.age >= jnp.where(root, ROOT_PATIENCE, PATIENCE)
        patience = INTEGRAL_PATIENCE if self.periods == 1 else PLAN_PATIENCE
        ripe = jnp.where(
            division.fractional,
            overdue | (looseness < CONVERGED * (cutoff - bounded.bound)),
            division.possible & (nodes.age >= patience) & ~self.surveying,
        )
        ripe &= ~root | (nodes.age > request.root_wait)
        stopped = spent >= jnp.where(planless, request.first_plan_nodes, request.node_limit)
        # A node that may not branch is finished, unless it is a root whose bound is still rising.
        rising = (
            root & ~overdue & ~(division.fractional & (looseness <= ROOT_ACCURACY * jnp.abs(bounded.bound)))
        )
        # In a survey, a node that holds a plan under the ceiling can never close, however long it iterates.
        patient = jnp.where(self.surveying, ~overdue, nodes.age < STALLED_AGE)
        waiting = alive & jnp.where(stopped, rising, ~ripe & patient)
        branched = alive & ripe & ~stopped & state.pool.has_room(self.sizes)
        alive, branched, kept = once((alive, branched, waiting | branched))

        # Every part of a tree that is dropped, for any reason but infeasibility, must pass through here.
        problem = jnp.where(real, nodes.problem, self.nowhere)
        dropped = jnp.minimum(jnp.where(kept, jnp.inf, nodes.bound), jnp.where(alive, fixed_bound, jnp.inf))
        tally = state.tally._replace(set_aside=state.tally.set_aside.at[problem].min(dropped, mode="drop"))
        unfinished = alive & ~kept

        def note(_: int, unexplored: Array) -> Array:
            pieces = jnp.stack([allows(allowed, index) for index in range(self.form.pieces)], axis=-1)
            return unexplored.at[jnp.where(unfinished, problem, self.nowhere)].max(pieces, mode="drop")

        findings = Findings(
            state.findings.plan,
            *scatter(state.findings[1:3], jnp.where(root, problem, self.nowhere), nodes.multipliers[1:]),
            # A loop of one turn or none, since a conditional would copy the table.
            lax.fori_loop(
                0,
                ((request.noting > 0) & unfinished.any()).astype(jnp.int32),
                note,
                state.findings.unexplored,
            ),
        )

        # Stiffness brings a node to a plan soonest, or drives its prices to a proof that it has none.
        stiffness = nodes.stiffness * jnp.where(planless & overdue & ~branched, URGING, 1).astype(
            nodes.stiffness.dtype
        )
        stiffest = jnp.where(planless & ~branched, PLANLESS_STIFFNESS, STIFFNESS_RANGE).astype(
            stiffness.dtype
        )
        # A node that has settled may become far too soft for its children, or for the ties between periods.
        softest = jnp.where(branched | self.tied, SOFTEST, 1 / STIFFNESS_RANGE).astype(stiffness.dtype)
        stiffness = jnp.where(stiffness > softest, jnp.minimum(stiffness, stiffest), softest)
        child = nodes.place * jnp.array([1, 1, 0], jnp.int32) + jnp.array([0, 1, 0], jnp.int32)
        # A NaN compares as false, so it never raises a bound.
        raised = [
            jnp.where(bounded.bound + rise > nodes.bound, bounded.bound + rise, nodes.bound)
            for rise in division.rise
        ]
        other = Nodes(child, division.allowed[0], raised[0], stiffness, nodes.multipliers)
        favoured = Nodes(
            jnp.where(branched[:, None], child, nodes.place),
            jnp.where(branched[:, None, None], division.allowed[1], allowed),
            jnp.where(branched, raised[1], nodes.bound),
            stiffness,
            nodes.multipliers,
        )
        if state.links is not None:
            children = branched.astype(jnp.int32) + kept
            links, successor, starts = follow(state.links, posed, problem, children, tally, findings, request)
            state, branched = state._replace(links=links), branched | starts
            other = jax.tree.map(lambda new, old: jnp.where(starts, new.T, old.T).T, successor, other)
        narrow = ~planless & (branching.in_play(self.form, posed, allowed) <= request.narrow)
        pool = state.pool.put(
            self.sizes,
            jax.tree.map(lambda *pair: jnp.concatenate(once(pair)), other, favoured),
            jnp.concatenate([branched, kept]),
            jnp.tile(narrow, 2),
        )
        diving = (kept & planless & ~root).any()
        return state._replace(pool=pool, tally=tally, findings=findings, diving=diving)


def run_rounds(
    held: tuple[Nodes, Tally, Findings, Links | None],
    groups: Groups,
    covariances: Covariances,
    table: Posed,
    request: Float[Array, " request"],
    *,
    form: Form,
    sizes: Sizes,
) -> tuple[tuple[Nodes, Tally, Findings, Links | None], Float[Array, " report"]]:
    """Run until the pool is empty or the rounds are spent. Reports the pool's counts, `work` and `scores`."""
    asked = Request(*request)
    state = State(
        Pool(held[0], *(part.astype(jnp.int32) for part in (asked.head, asked.queued, asked.shelved))),
        *held[1:],
        jnp.array(False),
        jnp.zeros(4, jnp.int32),
        jnp.zeros((2, table.gain.shape[-1]), covariances.metric.dtype),
    )
    one_round = Round(form, sizes, groups, covariances, table, asked)

    def goes_on(state: State) -> Array:
        due = state.pool.queued + jnp.where(asked.narrow > 0, 0, state.pool.shelved)
        return (due > 0) & (state.work[0] < asked.rounds)

    state = lax.while_loop(goes_on, one_round, state)
    report = jnp.concatenate([jnp.stack(state.pool[1:]), state.work, state.scores.ravel()], dtype=float)
    return (state.pool.nodes, state.tally, state.findings, state.links), report
