"""Better plans for the problems of a round, from its relaxations."""

from functools import reduce

from jaxport.solver.kernels.operations import Array, gather, scatter, xp
from jaxport.solver.kernels.qp.plans import best_plans
from jaxport.solver.kernels.qp.support_problem import MOST_STEPS
from jaxport.solver.kernels.relaxation.bound import dual_bound
from jaxport.solver.kernels.relaxation.envelope import Mixture
from jaxport.solver.kernels.relaxation.pricing import allows
from jaxport.solver.kernels.tree import branching
from jaxport.solver.kernels.tree.rounding import nearest_pieces
from jaxport.solver.kernels.tree.state import Bounding, Given, Proof, State
from jaxport.solver.problem.arrays import (
    Links,
    Tally,
)
from jaxport.solver.problem.nested import mapped
from jaxport.solver.problem.usage import cutoffs, keeps_limits, measure, pieces_of, total

# Deep in a tree, rounding seldom finds a better plan. It fills spare lanes, and one round in this many.
ROUNDING_INTERVAL = 3
FEW_SUPPORTS = 8  # cost NumPy little more than one
# Of the support solver. A step may settle only one weight, so a support that could close its node gets more.
STEPS, FIRST_PLAN_STEPS = 12, 60


def improve(given: Given, state: State, bounding: Bounding) -> tuple[State, Proof]:
    """Round relaxations to plans, a packet at a time."""
    nodes, real, posed, _, mixture, proof, _ = bounding
    lanes = len(real)
    loss = gather(state.tally.loss, nodes.problem)
    alive = real & (nodes.bound < cutoffs(posed, loss, given.request.gap)) & ~given.noting_only
    integral = ~reduce(xp.logical_or, branching.fractional_gaps(mixture, nodes.age)).any(axis=(1, 2))
    root, age = nodes.depth == 0, nodes.age - given.request.rounding_wait
    alive = alive & (integral | ~root | (age > 0))
    urgent = alive & (integral | xp.isinf(loss) | (root & (age <= 2)))
    ranks = xp.cumsum(xp.concatenate([urgent, alive & ~urgent]), dtype=xp.int32)
    places = xp.where(urgent, ranks[:lanes], xp.where(alive, ranks[lanes:], lanes + 1)) - 1
    order = scatter(xp.zeros(lanes, xp.int32), places, xp.arange(lanes, dtype=xp.int32))
    wanted = xp.maximum(ranks[lanes - 1], (state.work[0] % ROUNDING_INTERVAL == 0) & (ranks[-1] > 0))
    packet = xp.fitted(given.sizes.packet, lambda: xp.maximum(wanted, xp.minimum(ranks[-1], FEW_SUPPORTS)))
    packets = (wanted + packet - 1) // packet
    steps = xp.where(integral, MOST_STEPS, xp.where(xp.isinf(loss), FIRST_PLAN_STEPS, STEPS))

    def solve_packet(index: Array, carried: tuple[Tally, Array, Proof]) -> tuple[Tally, Array, Proof]:
        tally, plan, proof = carried
        slots = index * packet + xp.arange(packet, dtype=xp.int32)
        at, used = gather(order, xp.minimum(slots, ranks[-1] - 1)), slots < ranks[-1]
        problem, old = gather(nodes.problem, at), gather(proof, at)
        plans, loss, exact = _solve(
            given, state.links, problem, *gather((nodes.allowed, mixture, steps), at), old
        )
        # Of the plans for one problem, only the first of the best is written.
        beaten = (loss[:, None] > loss) | ((loss[:, None] == loss) & (slots[:, None] > slots))
        best = ~(beaten & (problem[:, None] == problem)).any(axis=1) & (loss < gather(tally.loss, problem))
        losses, plan = scatter((tally.loss, plan), xp.where(best, problem, given.nowhere), (loss, plans))
        stronger = used & (exact.bounded.bound > old.bounded.bound)
        return tally._replace(loss=losses), plan, scatter(proof, xp.where(stronger, at, lanes), exact)

    tally, plan, proof = xp.fori_loop(
        0, packets, solve_packet, (state.tally, state.findings.plan, mapped(xp.own_copy, proof))
    )
    work = state.work + xp.array([0, 0, packets, xp.minimum(ranks[-1], packets * packet)], xp.int32)
    return state._replace(tally=tally, findings=state.findings._replace(plan=plan), work=work), proof


def _solve(
    given: Given,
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
    form, groups = given.form, given.groups
    posed, covariances = given.look_up(problem, links)
    piece = nearest_pieces(form, groups, posed, mixture, proof.bounded.reduced_cost)
    exact = best_plans(
        form,
        given.sizes.support,
        groups,
        given.covariances,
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
        xp.logical_or,
        [allows(allowed, index) & (plans >= part.low) & (plans <= part.high) for index, part in pieces],
    )
    loss = xp.where(kept & placed.all(axis=(1, 2)) & (xp.abs(loss) < xp.inf), loss, xp.inf)
    exact = mapped(lambda new, old: new.astype(old.dtype), exact, proof.multipliers)
    return plans, loss, Proof(exact, bounded)
