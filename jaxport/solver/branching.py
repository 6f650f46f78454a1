"""Ways to shrink or divide a node: fixing, branching and enumeration."""

import numpy as np

from jaxport.solver.nodes import FREE, IN, OUT, Nodes, Relaxed, take
from jaxport.solver.rounding import suits_support_solver
from jaxport.solver.tolerances import BUDGET_SLACK
from jaxport.solver.workset import WorkingSet

# Holdings this near 0 or 1 are the iteration's noise, and branching on them would gain nothing.
FRACTIONAL = 1e-3
# With this few assets undecided, solving every support is cheaper than bounding them.
ENUMERATED_ASSETS = 2
BR = 2


def fix(state: np.ndarray, regret: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decide each free asset whose other choice would raise the bound by `slack` or more.

    Gives the new states, and the least rise among the choices ruled out.
    """
    rise = np.abs(regret)
    decided = (state == FREE) & (rise >= slack[:, None, None])
    state = state + decided * ((regret < 0).view(np.int8) * np.int8(2) - np.int8(1))
    return state, np.where(decided, rise, np.inf).reshape(len(state), -1).min(axis=1)


def propagate(working: WorkingSet, rows: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rule out free assets that there is no room for. Gives the new states and which nodes may be feasible."""
    geometry = working.geometry
    held = (state == IN).astype(float)
    room = working.problems.cardinality[rows] - np.einsum("ptw->pt", held)
    budget_left = geometry.most.T + BUDGET_SLACK - np.einsum("ptw,tw->pt", held, geometry.lower)
    if (room <= 0).any() or (budget_left < geometry.lower.max(axis=1)).any():
        crowded = (room[:, :, None] <= 0) | (geometry.lower > budget_left[:, :, None])
        state = state - ((state == FREE) & crowded)
    feasible = (room >= 0) & (budget_left >= 0)
    if geometry.least.any():
        addable = np.minimum(np.einsum("ptw,tw->pt", state == FREE, geometry.upper), room * geometry.upper.max(axis=1))
        feasible &= np.einsum("ptw,tw->pt", held, geometry.upper) + addable >= geometry.least.T - BUDGET_SLACK
    return state, feasible.all(axis=1)


def scores(working: WorkingSet, state: np.ndarray, relaxed: Relaxed) -> np.ndarray:
    """How much each asset is worth branching on (count, T * w). Above zero only for fractional holdings."""
    h, x = relaxed.holding, relaxed.weights
    fractional = (state == FREE) & (h > FRACTIONAL) & (h < 1 - FRACTIONAL)
    m = working.geometry.metric.astype(x.dtype)
    score = [lambda: x * x * m * (1 - h), lambda: x, lambda: x*x*m, lambda: h*(1-h), lambda: x*(1-h), lambda: x*x*m*(1-h)/np.maximum(h,1e-3), lambda: x * x * m * (1 - h)**.5][BR]()
    return (fractional * score).reshape(len(state), -1)


def children(parents: Nodes, choice: np.ndarray, regret: np.ndarray, latest_bound: np.ndarray) -> Nodes:
    """Each parent twice: without the chosen asset, and with it. `regret` goes with `latest_bound`."""
    count = len(choice)
    nodes = take(parents, np.tile(np.arange(count), 2))
    nodes.state.reshape(2 * count, -1)[np.arange(2 * count), np.tile(choice, 2)] = np.repeat([OUT, IN], count)
    raised = np.concatenate([latest_bound + np.maximum(-regret, 0), latest_bound + np.maximum(regret, 0)])
    return nodes._replace(bound=np.fmax(nodes.bound, raised), age=np.zeros_like(nodes.age), depth=nodes.depth + 1)


def has_few_supports(state: np.ndarray) -> np.ndarray:
    return (np.count_nonzero(state == FREE, axis=(1, 2)) <= ENUMERATED_ASSETS) & suits_support_solver(state)


def all_supports(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every support of one-period nodes with few free assets, and the node that each belongs to."""
    free = state == FREE
    node, pattern = np.nonzero(np.arange(1 << ENUMERATED_ASSETS) < 1 << free.sum(axis=2))
    bit = np.maximum(free.cumsum(axis=2) - 1, 0)[node]
    return (state[node] == IN) | (free[node] & (pattern[:, None, None] >> bit & 1 == 1)), node
