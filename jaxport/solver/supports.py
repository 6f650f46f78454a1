"""The kernel that finds the best weights on given supports: a vmapped projected-gradient solver.

Each projected-gradient step chooses a face, and a Newton step on that face follows it. So the weights
are exact once the face is right, and the next period can start from them.

Supports are too short to fill a vector register, so the function that is vmapped takes a packet of
them, along the last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from optax.projections import projection_box as box

from jaxport.solver.device import over_tiles
from jaxport.solver.nodes import Array
from jaxport.solver.tolerances import BUDGET_SLACK, ON_LIMIT, STATIONARY, TINY

PACKET = 64
# Makes a singular face solvable: the step then runs along the flat direction until it meets a limit.
RIDGE = 1e-11
# This many steps always project, which settles most supports at once.
BOLD_STEPS = 3


class Support(NamedTuple):
    """Minimise `x'Hx / 2 - reward'x + cost'(|x - previous| - previous) + spread max(sum(x) - 1, 0)`.

    Vectors have one entry for each held asset. Unused entries have limits of zero.
    """

    hessian: Array
    reward: Array
    cost: Array
    previous: Array
    lower: Array
    upper: Array
    least: Array
    most: Array
    spread: Array
    start: Array  # any weights
    price_hint: Array  # where several budget prices are optimal, the nearest to this is given


class Solved(NamedTuple):
    weights: Array  # within every limit, if the support has such weights
    loss: Array
    bound: Array  # valid whether or not the iteration has converged
    budget_price: Array


def _sum_over_assets(term: Callable[[Array], Array], assets: Array, start: Array) -> Array:
    """Add up `term` one asset at a time. As a reduction, XLA would fuse it into a scalar loop."""
    return lax.scan(lambda total, asset: (total + term(asset), None), start, assets, unroll=16)[0]


def _project(support: Support, point: Array, step: Array) -> Array:
    """The exact proximal point of the costs and limits.

    The invested total is piecewise linear in the budget's price. Evaluating it at every breakpoint
    brackets the price with no sort and no loop.
    """
    buying, selling = point - step * support.cost, point + step * support.cost
    kink = box(support.previous, support.lower, support.upper)

    assets = (kink, buying, selling, support.lower, support.upper)

    def weight_at(asset: Array, shift: Array) -> Array:
        kink, buying, selling, lower, upper = asset
        return box(box(kink, buying - shift, selling - shift), lower, upper)

    rates = jnp.stack([jnp.zeros_like(step), step * support.spread])
    shifts = jnp.concatenate(
        [rates, buying - support.upper, buying - kink, selling - kink, selling - support.lower]
    )
    totals = _sum_over_assets(lambda asset: weight_at(asset, shifts), assets, jnp.zeros_like(shifts))
    target = box(box(1.0, totals[1], totals[0]), support.least, support.most)
    bracket = jnp.stack(
        [
            jnp.where(totals <= target, shifts, shifts.max(axis=0)).min(axis=0),
            jnp.where(totals >= target, shifts, shifts.min(axis=0)).max(axis=0),
        ]
    )
    ends = jax.vmap(weight_at, in_axes=(0, None))(assets, bracket)
    below, above = ends.sum(axis=0)
    share = box((target - below) / jnp.maximum(above - below, TINY), 0.0, 1.0)
    return _settle(support, ends[:, 0] + share * (ends[:, 1] - ends[:, 0]))


def _settle(support: Support, weights: Array) -> Array:
    """Put weights that are within rounding of a limit or of the previous weight exactly on it."""
    for mark in (support.previous, support.lower, support.upper):
        weights = jnp.where(jnp.abs(weights - mark) <= ON_LIMIT, mark, weights)
    return box(weights, support.lower, support.upper)


def _eliminate(system: Array) -> Array:
    """Gauss-Jordan elimination of a definite matrix with its right-hand sides appended."""
    size = len(system)

    # The pivot's row and column are carried, so that the update needs no copy of the system.
    def with_pivot(system: Array, index: Array) -> tuple[Array, Array, Array]:
        column = lax.dynamic_slice_in_dim(system, index, 1, axis=1)
        reciprocal = 1 / lax.dynamic_slice_in_dim(column, index, 1)
        others = jnp.where(jnp.arange(size)[:, None, None] == index, 0, column)
        return system, others, lax.dynamic_slice_in_dim(system, index, 1) * reciprocal

    def pivot(index: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        system, column, row = carried
        return with_pivot(system - column * row, index + 1)

    system = lax.fori_loop(0, size, pivot, with_pivot(system, 0))[0]
    return system[:, size:] / jnp.diagonal(system).T[:, None]


def _gradient(support: Support, weights: Array) -> Array:
    return _sum_over_assets(lambda asset: asset[0] * asset[1], (support.hessian, weights), -support.reward)


def _face_step(support: Support, weights: Array, scale: Array) -> tuple[Array, Array]:
    """A Newton step in the weights that sit on no limit or kink, and whether meeting one cut it short."""
    kinked = support.cost > 0
    buying = weights > support.previous
    floor = jnp.where(kinked & buying, jnp.maximum(support.lower, support.previous), support.lower)
    ceiling = jnp.where(kinked & ~buying, jnp.minimum(support.upper, support.previous), support.upper)
    loose = ((weights > floor) & (weights < ceiling)).astype(float)
    share = loose / jnp.maximum(loose.sum(axis=0), 1)
    invested = weights.sum(axis=0)
    borrowing = invested > 1 + BUDGET_SLACK
    least = jnp.where(borrowing & (support.spread > 0), jnp.maximum(support.least, 1), support.least)
    most = jnp.where(~borrowing & (support.spread > 0), jnp.minimum(support.most, 1), support.most)
    pinned = (invested <= least + BUDGET_SLACK) | (invested >= most - BUDGET_SLACK)

    slope = _gradient(support, weights) + jnp.where(buying, support.cost, -support.cost)
    slope += borrowing * support.spread
    # On a pinned budget a common slope moves nothing, and removing it first avoids cancellation.
    slope -= pinned * (slope * share).sum(axis=0)
    matrix = support.hessian * loose * loose[:, None] + RIDGE * scale * jnp.eye(len(weights))[:, :, None]
    solution = _eliminate(jnp.concatenate([matrix, (-slope * loose)[:, None], loose[:, None]], axis=1))
    descent, spending = solution.sum(axis=0)
    direction = solution[:, 0] - solution[:, 1] * (pinned * descent / jnp.maximum(spending, TINY))
    direction -= pinned * share * direction.sum(axis=0)

    def reach(value: Array, change: Array, low: Array, high: Array) -> Array:
        return jnp.where(change != 0, (jnp.where(change > 0, high, low) - value) / change, 1)

    length = jnp.minimum(reach(weights, direction, floor, ceiling).min(axis=0), 1)
    length = jnp.where(
        pinned, length, jnp.minimum(length, reach(invested, direction.sum(axis=0), least, most))
    )
    return _settle(support, weights + length * direction), length < 1


def _price_range(support: Support, weights: Array, gradient: Array) -> tuple[Array, Array]:
    """The least budget price at which nothing would rise, and the most at which nothing would fall."""
    rising = gradient + jnp.where(weights >= support.previous, support.cost, -support.cost)
    falling = gradient + jnp.where(weights > support.previous, support.cost, -support.cost)
    invested = weights.sum(axis=0)
    saved, spent = (
        (invested > 1 + BUDGET_SLACK) * support.spread,
        (invested >= 1 - BUDGET_SLACK) * support.spread,
    )
    low = jnp.where(weights < support.upper, -rising, -jnp.inf).max(axis=0)
    high = jnp.where(weights > support.lower, -falling, jnp.inf).min(axis=0)
    return (
        jnp.where(invested > support.least + BUDGET_SLACK, jnp.maximum(low, saved), low),
        jnp.where(invested < support.most - BUDGET_SLACK, jnp.minimum(high, spent), high),
    )


def _loss_and_bound(support: Support, weights: Array, gradient: Array, price: Array) -> tuple[Array, Array]:
    """The loss, and the least loss once the risk is linearised here and the budget is priced."""

    def asset_terms(position: Array) -> Array:
        traded = jnp.abs(position - support.previous) - support.previous
        return (gradient + price) * position + support.cost * traded

    def budget_term(invested: Array) -> Array:
        return support.spread * jnp.maximum(invested - 1, 0) - price * invested

    def least_of(term: Callable[[Array], Array], low: Array, kink: Array, high: Array) -> Array:
        return jnp.minimum(jnp.minimum(term(low), term(high)), term(box(kink, low, high)))

    risk = (gradient + support.reward) * weights / 2
    loss = (asset_terms(weights) - risk).sum(axis=0) + budget_term(weights.sum(axis=0))
    bound = (least_of(asset_terms, support.lower, support.previous, support.upper) - risk).sum(axis=0)
    return loss, bound + least_of(budget_term, support.least, 1.0, support.most)


class Descent(NamedTuple):
    steps: Array
    weights: Array
    gradient: Array
    price: Array
    blocked: Array
    converged: Array


def _solve_packet(support: Support, most_steps: Array) -> Solved:
    used = support.upper > 0
    steepest = jnp.where(used, jnp.abs(support.reward) + support.cost, 0).max(axis=0) + support.spread
    curvatures = jnp.where(used, jnp.diagonal(support.hessian).T, 0)
    # Where the problem is nearly linear, a step by curvature alone would lose the weights to rounding.
    scale = jnp.maximum(jnp.maximum(curvatures.sum(axis=0), 0.01 * steepest), TINY)

    def improve(descent: Descent) -> Descent:
        projected = _project(support, descent.weights - descent.gradient / scale, 1 / scale)
        # Leaving a face before its optimum can zigzag: one step frees a weight, and the next returns it.
        stay = descent.blocked & (descent.steps >= BOLD_STEPS)
        weights, blocked = _face_step(support, jnp.where(stay, descent.weights, projected), scale)
        gradient = _gradient(support, weights)
        low, high = _price_range(support, weights, gradient)
        # The last term is for an optimum at which the gradient vanishes.
        converged = low - high <= STATIONARY * (steepest + (curvatures * weights).sum(axis=0) + 1e-5 * scale)
        price = box(support.price_hint, low, high)
        return Descent(descent.steps + 1, weights, gradient, price, blocked, converged)

    start = box(support.start, support.lower, support.upper)
    never = jnp.zeros_like(used[0])
    descent = lax.while_loop(
        lambda descent: (descent.steps < most_steps) & ~descent.converged.all(),
        improve,
        Descent(0, start, _gradient(support, start), support.price_hint, never, never),
    )
    loss, bound = _loss_and_bound(support, descent.weights, descent.gradient, descent.price)
    return Solved(descent.weights, loss, bound, descent.price)


def solve_supports(most_steps: Array, supports: Support, count: Array, *, tile: int) -> Solved:
    def solve_tile(supports: Support) -> Solved:
        packet = min(PACKET, tile)
        packets = jax.tree.map(
            lambda part: jnp.moveaxis(part.reshape(-1, packet, *part.shape[1:]), 1, -1), supports
        )
        solved = jax.vmap(_solve_packet, in_axes=(0, None))(packets, most_steps)
        return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 1).reshape(tile, *part.shape[1:-1]), solved)

    return over_tiles(solve_tile, supports, count, tile)
