"""What becomes of a bounded node: it closes, branches, iterates on, or stays in the gap."""

from jaxport.solver.kernels.operations import Array, gather, scatter, xp
from jaxport.solver.kernels.relaxation.pricing import allows
from jaxport.solver.kernels.tree import branching
from jaxport.solver.kernels.tree.next_period import follow
from jaxport.solver.kernels.tree.state import Bounding, Given, State
from jaxport.solver.problem.arrays import (
    Findings,
    Nodes,
)
from jaxport.solver.problem.nested import mapped
from jaxport.solver.problem.usage import cutoffs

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


def make_children(given: Given, state: State, bounding: Bounding) -> State:
    """Fix what the bound allows. Then branch each node, iterate on with it, or set it aside."""
    nodes, real, posed, relative_variance, mixture, (_, bounded), looseness = bounding
    request = given.request
    loss, _, spent = gather(state.tally, nodes.problem)
    cutoff, root, planless = (
        cutoffs(posed, loss, request.gap),
        nodes.depth == 0,
        xp.isinf(loss) & ~given.noting_only,
    )
    alive = real & (nodes.bound < cutoff)
    allowed, fixed_bound = branching.fix(nodes.allowed, bounded, cutoff)
    division = branching.divide(
        given.form, posed, relative_variance, allowed, nodes.age, mixture, bounded.reduced_cost
    )

    overdue = nodes.age >= xp.where(root, ROOT_PATIENCE, PATIENCE)
    patience = INTEGRAL_PATIENCE if given.periods == 1 else PLAN_PATIENCE
    ripe = xp.where(
        division.fractional,
        overdue | (looseness < CONVERGED * (cutoff - bounded.bound)),
        division.possible & (nodes.age >= patience) & ~given.noting_only,
    )
    ripe = ripe & (~root | (nodes.age > request.root_wait))
    stopped = spent >= xp.where(planless, request.first_plan_nodes, request.node_limit)
    # A node that may not branch is finished, unless it is a root whose bound is still rising.
    rising = root & ~overdue & ~(division.fractional & (looseness <= ROOT_ACCURACY * xp.abs(bounded.bound)))
    # Where no plan is sought, a node that holds one under the ceiling can never close.
    patient = xp.where(given.noting_only, ~overdue, nodes.age < STALLED_AGE)
    waiting = alive & xp.where(stopped, rising, ~ripe & patient)
    branched = alive & ripe & ~stopped & state.pool.has_room(given.sizes)
    alive, branched, kept = xp.once((alive, branched, waiting | branched))

    # Every part of a tree that is dropped, for any reason but infeasibility, must pass through here.
    problem = xp.where(real, nodes.problem, given.nowhere)
    dropped = xp.minimum(xp.where(kept, xp.inf, nodes.bound), xp.where(alive, fixed_bound, xp.inf))
    tally = state.tally._replace(set_aside=xp.update(state.tally.set_aside, problem, dropped, "min"))
    unfinished = alive & ~kept

    def note(_: int, unexplored: Array) -> Array:
        pieces = xp.stack([allows(allowed, index) for index in range(given.form.pieces)], axis=-1)
        return xp.update(unexplored, xp.where(unfinished, problem, given.nowhere), pieces, "max")

    findings = Findings(
        state.findings.plan,
        *scatter(
            state.findings[1:4],
            xp.where(root, problem, given.nowhere),
            (*nodes.multipliers[1:], nodes.multipliers.tangent),
        ),
        # A loop of one turn or none, since a conditional would copy the table.
        xp.fori_loop(
            0,
            ((request.noting > 0) & unfinished.any()).astype(xp.int32),
            note,
            state.findings.unexplored,
        ),
    )

    # Stiffness brings a node to a plan soonest, or drives its prices to a proof that it has none.
    stiffness = nodes.stiffness * xp.where(planless & overdue & ~branched, URGING, 1).astype(
        nodes.stiffness.dtype
    )
    stiffest = xp.where(planless & ~branched, PLANLESS_STIFFNESS, STIFFNESS_RANGE).astype(stiffness.dtype)
    # A node that has settled may become far too soft for its children, or for the ties between periods.
    softest = xp.where(branched | given.tied, SOFTEST, 1 / STIFFNESS_RANGE).astype(stiffness.dtype)
    stiffness = xp.where(stiffness > softest, xp.minimum(stiffness, stiffest), softest)
    child = nodes.place * xp.array([1, 1, 0], xp.int32) + xp.array([0, 1, 0], xp.int32)
    # A NaN compares as false, so it never raises a bound.
    raised = [
        xp.where(bounded.bound + rise > nodes.bound, bounded.bound + rise, nodes.bound)
        for rise in division.rise
    ]
    other = Nodes(child, division.allowed[0], raised[0], stiffness, nodes.multipliers)
    favoured = Nodes(
        xp.where(branched[:, None], child, nodes.place),
        xp.where(branched[:, None, None], division.allowed[1], allowed),
        xp.where(branched, raised[1], nodes.bound),
        stiffness,
        nodes.multipliers,
    )
    if state.links is not None:
        children = branched.astype(xp.int32) + kept
        links, successor, starts = follow(state.links, posed, problem, children, tally, findings, request)
        state, branched = state._replace(links=links), branched | starts
        other = mapped(lambda new, old: xp.where(starts, new.T, old.T).T, successor, other)
    narrow = ~planless & (branching.in_play(given.form, posed, allowed) <= request.narrow)
    pool = state.pool.put(
        given.sizes,
        mapped(lambda *pair: xp.concatenate(xp.once(pair)), other, favoured),
        xp.concatenate([branched, kept]),
        xp.tile(narrow, 2),
    )
    diving = (kept & planless & ~root).any()
    return state._replace(pool=pool, tally=tally, findings=findings, diving=diving)
