"""Branch and bound over many problems at once. Each round takes a batch of nodes from any of their trees.

A round bounds its nodes, rounds some of them to plans, and then divides those that survive.
"""

from jaxtyping import Float

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.relaxation.admm import relax
from jaxport.solver.kernels.relaxation.bound import dual_bound, usable
from jaxport.solver.kernels.tree import branching
from jaxport.solver.kernels.tree.children import make_children
from jaxport.solver.kernels.tree.incumbents import improve
from jaxport.solver.kernels.tree.node_pool import Pool
from jaxport.solver.kernels.tree.state import Bounding, Given, Proof, State
from jaxport.solver.problem.arrays import (
    Covariances,
    Form,
    Groups,
    Nodes,
    Posed,
    Request,
    SearchState,
    Sizes,
)
from jaxport.solver.problem.nested import mapped

# Iterations in a round. A child starts from its parent's multipliers, so it needs fewer than a root.
ROOT_ITERATIONS, ITERATIONS = 16, 10
# Nodes this old are nearly linear or nearly tied, and get long rounds if they have a round to themselves.
OLD_AGE, OLD_ITERATIONS = 4, 60
# Limits that tie periods together pass their prices along slowly, and get this many times as many.
TIED_ITERATIONS = 6
# A node that lingers may be cycling, so with each round its prices take shorter steps.
CAUTION, MOST_CAUTION = 0.7, 5
LOST = 10  # times the range of all losses


def run_rounds(
    held: SearchState,
    groups: Groups,
    covariances: Covariances,
    table: Posed,
    request: Float[Array, " request"],
    *,
    form: Form,
    sizes: Sizes,
) -> tuple[SearchState, Float[Array, " report"]]:
    """Run until the pool is empty or the rounds are spent. Reports the pool's counts, `work` and `scores`."""
    asked = Request(*request)
    given = Given(form, sizes, groups, covariances, table, asked)
    state = State(
        Pool(held.pool, *(part.astype(xp.int32) for part in (asked.head, asked.queued, asked.shelved))),
        *held[1:],
        xp.array(False),
        xp.zeros(4, xp.int32),
        xp.zeros((2, table.gain.shape[-1]), covariances.metric.dtype),
    )

    def goes_on(state: State) -> Array:
        due = state.pool.queued + xp.where(asked.narrow > 0, 0, state.pool.shelved)
        return (due > 0) & (state.work[0] < asked.rounds)

    def one_round(state: State) -> State:
        state, bounding = _bound(given, state)
        state, proof = improve(given, state, bounding)
        return make_children(given, state, _with_proof(bounding, proof))

    state = xp.while_loop(goes_on, one_round, state)
    report = xp.concatenate([xp.stack(state.pool[1:]), state.work, state.scores.ravel()], dtype=float)
    return SearchState(state.pool.nodes, state.tally, state.findings, state.links), report


def _bound(given: Given, state: State) -> tuple[State, Bounding]:
    form, groups = given.form, given.groups
    diving = state.diving | ((given.request.diving > 0) & (state.work[0] > 0))
    pool, nodes, taken = state.pool.take(given.sizes, diving)
    real = xp.arange(len(nodes.bound), dtype=xp.int32) < taken
    posed, covariances = given.look_up(nodes.problem, state.links)
    allowed, feasible = xp.once(branching.propagate(form, groups, posed, nodes.allowed))
    iterations = xp.where(2 * (nodes.depth == 0).sum() > len(real), ROOT_ITERATIONS, ITERATIONS)
    iterations = xp.where(nodes.age.min() >= OLD_AGE, OLD_ITERATIONS, iterations)
    iterations = iterations * (TIED_ITERATIONS if given.tied else 1)
    caution = median(1, 1 + CAUTION * (nodes.age + given.tied - 1), MOST_CAUTION).astype(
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
    mixture, proof = relaxed.mixture, Proof(relaxed.multipliers, bounded)
    looseness = branching.looseness(form, posed, linearised, mixture, relaxed.multipliers.trade_prices)
    looseness = xp.where(relaxed.unsettled, xp.inf, looseness)
    counted = (real & ((nodes.depth > 0) | (nodes.age == 0))).astype(xp.int32)
    nodes = Nodes(
        nodes.place + xp.array([0, 0, 1], xp.int32),
        allowed,
        xp.where(feasible, xp.maximum(nodes.bound, bounded.bound), xp.inf),
        relaxed.stiffness,
        relaxed.multipliers,
    )
    spread = (mixture.right - mixture.left) ** 2 * mixture.fraction * (1 - mixture.fraction)
    seen, counts = ((mixture.weights != 0).astype(spread.dtype), usable(spread)), real & feasible
    state = state._replace(
        pool=pool,
        tally=state.tally._replace(nodes=xp.update(state.tally.nodes, nodes.problem, counted, "add")),
        work=state.work + xp.array([1, taken, 0, 0], xp.int32),
        scores=state.scores + xp.stack([counts.astype(spread.dtype) @ part.sum(axis=1) for part in seen]),
    )
    return state, Bounding(nodes, real, posed, covariances.relative_variance, mixture, proof, looseness)


def _with_proof(bounding: Bounding, proof: Proof) -> Bounding:
    """Multipliers that prove far less than holds of any plan have run away, and start again from zero."""
    nodes, each = bounding.nodes, bounding.posed.each
    sound = proof.bounded.bound > (each.offset - LOST * (each.ceiling - each.offset))[:, 0, 0]
    nodes = nodes._replace(
        bound=xp.maximum(nodes.bound, proof.bounded.bound),
        stiffness=xp.where(sound, nodes.stiffness, 1),
        multipliers=mapped(lambda part: xp.where(sound[:, None, None], part, 0), proof.multipliers),
    )
    return bounding._replace(nodes=nodes, proof=proof)
