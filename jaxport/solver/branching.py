"""Ways to shrink or divide a node: fixing, branching and enumeration."""

import numpy as np

from jaxport.solver.nodes import FREE, IN, OUT, Nodes, Relaxed, take
from jaxport.solver.rounding import suits_support_solver
from jaxport.solver.tolerances import BUDGET_SLACK
from jaxport.solver.workset import WorkingSet

# In a node's first rounds, holdings this near 0 or 1 are the iteration's noise.
FRACTIONAL = 1e-3
NOISY_ROUNDS = 3
# Below this, a smaller holding no longer makes an asset a better one to branch on.
SMALL_HOLDING = 0.3
# With this few assets undecided, solving every support is cheaper than bounding them.
ALWAYS_ENUMERATED = 1
# Nodes with more are enumerated, up to this many, for as long as the batch's supports stay this few.
MOST_ENUMERATED = 6
SPARE_SUPPORTS = 200
# A wider support than this counts as several, by the cube of its size.
NARROW_SUPPORT = 12


def fix(state: np.ndarray, regret: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decide each free asset whose other choice would raise the bound by `slack` or more.

    Gives the new states, and the least rise among the choices ruled out.
    """
    rise = np.abs(regret)
    decided = (state == FREE) & (rise >= slack[:, None, None])
    state = state + decided * ((regret < 0).view(np.int8) * np.int8(2) - np.int8(1))
    return state, np.where(decided, rise, np.inf).reshape(len(state), -1).min(axis=1)


def propagate(working: WorkingSet, rows: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rule out free assets that there is no room for. Gives the states, and which nodes may be feasible."""
    geometry = working.geometry
    held = (state == IN).astype(float)
    room = working.problems.cardinality[rows] - np.einsum("ptw->pt", held)
    budget_left = geometry.most.T + BUDGET_SLACK - np.einsum("ptw,tw->pt", held, geometry.lower)
    if (room <= 0).any() or (budget_left < geometry.lower.max(axis=1)).any():
        crowded = (room[:, :, None] <= 0) | (geometry.lower > budget_left[:, :, None])
        state = state - ((state == FREE) & crowded)
    feasible = (room >= 0) & (budget_left >= 0)
    if geometry.least.any():
        addable = np.minimum(
            np.einsum("ptw,tw->pt", state == FREE, geometry.upper), room * geometry.upper.max(axis=1)
        )
        feasible &= np.einsum("ptw,tw->pt", held, geometry.upper) + addable >= geometry.least.T - BUDGET_SLACK
    return state, feasible.all(axis=1)


def scores(working: WorkingSet, nodes: Nodes, relaxed: Relaxed) -> np.ndarray:
    """How much each asset is worth branching on (count, T * w). Above zero only for fractional holdings."""
    holding = relaxed.holding
    noise = np.where(nodes.age <= NOISY_ROUNDS, FRACTIONAL, 0).astype(holding.dtype)[:, None, None]
    fractional = (holding > noise) & (holding < 1 - noise)
    # The risk that either child must move: the position itself, or the rest of a whole one.
    worth = relaxed.weights**2 * working.relative_variance * (1 - holding) / (holding + SMALL_HOLDING)
    return (fractional * worth).reshape(len(worth), -1)


def children(parents: Nodes, choice: np.ndarray, regret: np.ndarray, latest_bound: np.ndarray) -> Nodes:
    """Each parent twice: without the chosen asset, and with it. `regret` goes with `latest_bound`."""
    count = len(choice)
    nodes = take(parents, np.tile(np.arange(count), 2))
    nodes.state.reshape(2 * count, -1)[np.arange(2 * count), np.tile(choice, 2)] = np.repeat([OUT, IN], count)
    raised = np.concatenate([latest_bound + np.maximum(-regret, 0), latest_bound + np.maximum(regret, 0)])
    return nodes._replace(
        bound=np.fmax(nodes.bound, raised), age=np.zeros_like(nodes.age), depth=nodes.depth + 1
    )


def has_few_supports(state: np.ndarray) -> np.ndarray:
    """Which nodes to enumerate. In a short batch a round costs more than its supports, so more qualify."""
    free = np.where(
        suits_support_solver(state), np.count_nonzero(state == FREE, axis=(1, 2)), MOST_ENUMERATED + 1
    )
    size = np.count_nonzero(state, axis=(1, 2))
    cost = np.maximum(size / NARROW_SUPPORT, 1) ** 3
    nodes = np.bincount(free, cost, minlength=MOST_ENUMERATED + 1)[: MOST_ENUMERATED + 1]
    affordable = (nodes * 2 ** np.arange(len(nodes))).cumsum() <= SPARE_SUPPORTS
    return free <= max(affordable.sum() - 1, ALWAYS_ENUMERATED)


def all_supports(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every support of one-period nodes with few free assets, and the node that each belongs to."""
    free = state == FREE
    patterns = 1 << free.sum(axis=2)
    node, pattern = np.nonzero(np.arange(patterns.max()) < patterns)
    bit = np.maximum(free.cumsum(axis=2) - 1, 0)[node]
    return (state[node] == IN) | (free[node] & (pattern[:, None, None] >> bit & 1 == 1)), node
