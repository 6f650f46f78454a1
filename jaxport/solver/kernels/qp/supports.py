"""The best weights on one support: a projected-gradient solver, which the search vmaps over many.

Each projected-gradient step chooses a face, and a Newton step on that face follows it. So the weights are
exact once the face is right, and the next period can start from them. Cash is the last entry, and the
entries add up to 1. Any other limit is kept by an augmented Lagrangian, whose prices settle in a few steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from optax.projections import projection_box as box

from jaxport.solver.kernels.moving import once
from jaxport.solver.kernels.qp.faces import Face, Product, Written
from jaxport.solver.kernels.qp.projection import project
from jaxport.solver.problem.tolerances import DUST, ON_LIMIT, SIDE_DUST, STATIONARY, TINY

# Makes a singular face solvable: the step then runs along the flat direction until it meets a limit.
RIDGE = 1e-11
# This many steps always project, which settles most supports at once.
BOLD_STEPS = 3
# The penalty on side limits, as a multiple of the curvature. It grows while their prices make no headway.
PENALTY, PENALTY_GROWTH, GREATEST_PENALTY = 1e4, 100.0, 1e10
# What rounding leaves in a gradient, as a share of the penalty.
PENALTY_NOISE = 1e-14
# Prices that never settle point to a proof that the support has no weights. They go this far along it.
RUNAWAY = 1e6


class Kinked(NamedTuple):
    """Functions that are linear on each side of the support's kinks, where they equal `at_kink`."""

    above: Float[Array, "*rows size"]
    below: Float[Array, "*rows size"]
    at_kink: Float[Array, "*rows"]

    def __call__(self, moved: Float[Array, " size"]) -> Float[Array, "*rows"]:
        return self.at_kink + (jnp.where(moved > 0, self.above, self.below) * moved).sum(axis=-1)


class SideLimits(NamedTuple):
    usage: Kinked
    least: Float[Array, " rows"]
    most: Float[Array, " rows"]
    accuracy: Float[Array, " rows"]
    price_hint: Float[Array, " rows"]
    # If given, the last row limits the risk, `x'Hx / 2 - pull'x`, and is linearised as the solver goes.
    pull: Float[Array, " size"] | None


class Support(NamedTuple):
    """Minimise `weight x'Hx / 2 + anchoring'(x - start)^2 / 2 + linear(x - kink)` within the limits.

    Unused entries have limits of zero.
    """

    weight: Float[Array, ""]
    anchoring: Float[Array, " size"] | float
    linear: Kinked
    kink: Float[Array, " size"]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    side: SideLimits | None
    start: Float[Array, " size"]  # any weights
    price_hint: Float[Array, ""]  # where several budget prices are optimal, the nearest to this is given


class Solved(NamedTuple):
    weights: Float[
        Array, " size"
    ]  # within every limit, if the support has such weights and the steps suffice
    budget_price: Float[Array, ""]
    side_prices: Float[Array, " rows"] | None


class Lagrangian(NamedTuple):
    """What stays fixed between two updates of the side limits' prices."""

    usage: Kinked
    prices: Array
    penalty: Array | float
    violation: Array | float  # at the last update
    budget_price: Array  # likewise
    risk_price: Array
    anchor_product: Array  # H times the weights at which the risk was linearised


class Descent(NamedTuple):
    steps: Array | int
    weights: Array
    product: Array  # H times the weights
    budget_price: Array
    blocked: Array | bool
    done: Array | bool
    lagrangian: Lagrangian | None


class Solver:
    def __init__(self, support: Support, hessian: Written | Product) -> None:
        self.support, self.hessian = support, hessian
        self.movable = support.upper > support.lower
        self.start = box(support.start, support.lower, support.upper)
        self.start_product = hessian.times(self.start)
        linear, side = support.linear, support.side
        self.steepest = jnp.where(
            self.movable, jnp.maximum(jnp.abs(linear.above), jnp.abs(linear.below)), 0
        ).max()
        weight = support.weight
        if side is not None:
            self.side = side
            self.usage = self._linearised(side.usage, self.start, self.start_product)
            largest = jnp.maximum(self.usage.above**2, self.usage.below**2)
            # A row that no weight can move still gets a price, as if one could.
            length, whole = jnp.where(self.movable, largest, 0).sum(axis=1), largest.sum(axis=1)
            self.row_scale = 1 / jnp.where(length > 0, length, jnp.where(whole > 0, whole, 1))
            if side.pull is not None:
                weight += side.price_hint[-1]
        self.curvatures = jnp.where(self.movable, weight * hessian.diagonal + support.anchoring, 0)
        # Where the problem is nearly linear, a step by curvature alone would lose the weights to rounding.
        least_scale = self.steepest * (0.01 if side is None else 1)
        self.scale = jnp.maximum(jnp.maximum(self.curvatures.sum(), least_scale), TINY)

    def _linearised(self, usage: Kinked, weights: Array, product: Array) -> Kinked:
        pull = self.side.pull
        if pull is None:
            return usage
        slope = product - pull
        at_kink = ((product / 2 - pull) * weights + slope * (self.support.kink - weights)).sum()
        return Kinked(
            *(part.at[-1].set(new) for part, new in zip(usage, (slope, slope, at_kink), strict=True))
        )

    def _side_prices(self, lagrangian: Lagrangian, weights: Array) -> tuple[Array, Array, Array]:
        """The prices that the penalty implies, the usages that they are taken at, and the rows' penalties."""
        side, penalties = self.side, lagrangian.penalty * self.scale * self.row_scale
        shifted = lagrangian.usage(weights - self.support.kink) + lagrangian.prices / penalties
        return penalties * (shifted - box(shifted, side.least, side.most)), shifted, penalties

    def _slopes(
        self, weights: Array, product: Array, lagrangian: Lagrangian | None, prices: Array | None
    ) -> tuple[Array, Array]:
        """The gradient, for a weight above its kink and for one below it."""
        support = self.support
        smooth = support.weight * product + support.anchoring * (weights - support.start)
        above, below = smooth + support.linear.above, smooth + support.linear.below
        if lagrangian is None or prices is None:
            return above, below
        bend = lagrangian.risk_price * (product - lagrangian.anchor_product)
        usage = lagrangian.usage
        return above + bend + prices @ usage.above, below + bend + prices @ usage.below

    def _project(self, descent: Descent) -> Array:
        support, lagrangian, prices, step = self.support, descent.lagrangian, None, 1 / self.scale
        if lagrangian is not None:
            # The first step trusts the hinted prices. Later ones are short, and only free weights.
            first = descent.steps == 0
            prices = jnp.where(first, lagrangian.prices, self._side_prices(lagrangian, descent.weights)[0])
            step /= jnp.where(first, 1, lagrangian.penalty)
        above, below = (
            step * (slope + descent.budget_price)
            for slope in self._slopes(descent.weights, descent.product, lagrangian, prices)
        )
        return project(descent.weights, once(above), once(below), support.kink, support.lower, support.upper)

    def _newton(
        self, weights: Array, lagrangian: Lagrangian | None, first: Array | bool
    ) -> tuple[Array, Bool[Array, ""]]:
        """A Newton step in the weights that sit on no limit or kink, and whether meeting one cut it short."""
        support, side = self.support, self.support.side
        kinked, buying = support.linear.above != support.linear.below, weights > support.kink
        prices = rows = None
        weight, ridge = support.weight, RIDGE * self.scale
        if lagrangian is not None and side is not None:
            prices, shifted, penalties = self._side_prices(lagrangian, weights)
            at_least, at_most = (
                shifted <= side.least + side.accuracy / 100,
                shifted >= side.most - side.accuracy / 100,
            )
            # A row that came with a price is taken to bind, even if the start is a little inside it.
            hinted = first & (lagrangian.prices != 0) & (prices == 0)
            prices = jnp.where(
                hinted,
                penalties * (shifted - jnp.where(lagrangian.prices > 0, side.most, side.least)),
                prices,
            )
            binding = at_least | at_most | hinted
            coefficients = jnp.where(buying, lagrangian.usage.above, lagrangian.usage.below)
            rows = jnp.where(binding, jnp.sqrt(penalties), 0)[:, None] * coefficients
            kinked |= (lagrangian.usage.above != lagrangian.usage.below).any(axis=0)
            weight += lagrangian.risk_price
            ridge += PENALTY_NOISE * lagrangian.penalty * self.scale
        floor = jnp.where(kinked & buying, jnp.maximum(support.lower, support.kink), support.lower)
        ceiling = jnp.where(kinked & ~buying, jnp.minimum(support.upper, support.kink), support.upper)
        slope = jnp.where(buying, *self._slopes(weights, self.hessian.times(weights), lagrangian, prices))
        ridges = jnp.broadcast_to(ridge + support.anchoring, weights.shape)
        floor, ceiling, slope = once((floor, ceiling, slope))
        loose = (weights > floor) & (weights < ceiling)
        direction = once(self.hessian.direction(Face(loose, slope, weight, ridges, rows, self.scale)))

        def reach(value: Array, change: Array, low: Array, high: Array) -> Array:
            return jnp.where(change != 0, (jnp.where(change > 0, high, low) - value) / change, 1)

        length = jnp.minimum(reach(weights, direction, floor, ceiling).min(), 1)
        if rows is not None and side is not None:
            lengths = reach(shifted, coefficients @ direction, side.least, side.most)
            length = jnp.minimum(length, jnp.where(binding, 1, lengths).min())
        moved, ahead = weights + length * direction, jnp.where(direction > 0, ceiling, floor)
        arrived = (direction != 0) & ((ahead - moved) * jnp.sign(direction) <= 10 * ON_LIMIT)
        return jnp.where(arrived, ahead, moved), length < 1

    def _improve(self, descent: Descent) -> Descent:
        support, lagrangian = self.support, descent.lagrangian
        # Leaving a face before its optimum can zigzag: one step frees a weight, and the next returns it.
        stay = descent.blocked & (descent.steps >= BOLD_STEPS)
        weights = once(jnp.where(stay, descent.weights, self._project(descent)))
        weights, blocked = once(self._newton(weights, lagrangian, descent.steps == 0))
        product = self.hessian.times(weights)
        prices = None if lagrangian is None else self._side_prices(lagrangian, weights)[0]
        above, below = self._slopes(weights, product, lagrangian, prices)

        # The least budget price at which nothing would rise, and the most at which nothing would fall.
        low = jnp.where(
            weights < support.upper, -jnp.where(weights >= support.kink, above, below), -jnp.inf
        ).max()
        high = jnp.where(
            weights > support.lower, -jnp.where(weights > support.kink, above, below), jnp.inf
        ).min()
        # The last term is for an optimum at which the gradient vanishes.
        noise = STATIONARY * (self.steepest + (self.curvatures * jnp.abs(weights)).sum() + 1e-5 * self.scale)
        if lagrangian is not None:
            noise += PENALTY_NOISE * (lagrangian.penalty * self.scale + jnp.abs(above).max())
        done = low - high <= noise
        descent = Descent(
            descent.steps + 1,
            weights,
            product,
            box(descent.budget_price, low, high),
            blocked,
            done,
            lagrangian,
        )
        if lagrangian is None or prices is None:
            return descent
        return jax.tree.map(
            lambda new, old: jnp.where(done, new, old), self._reprice(descent, lagrangian, prices), descent
        )

    def _reprice(self, descent: Descent, old: Lagrangian, prices: Array) -> Descent:
        """At the minimum of the augmented Lagrangian, take the prices that its penalty implies."""
        side, moved = self.side, descent.weights - self.support.kink
        usage = self._linearised(old.usage, descent.weights, descent.product)
        missed = jnp.abs(prices - old.prices) / (old.penalty * self.scale * self.row_scale)
        violation = (missed / side.accuracy).max()
        stalled = (violation > 1) & (violation > old.violation / 10)
        hopeless = stalled & (old.penalty >= GREATEST_PENALTY)
        settled = (violation <= 1) & (old.penalty <= PENALTY)
        risk_price = old.risk_price
        if side.pull is not None:
            bent = usage(moved)[-1] - old.usage(moved)[-1]
            settled &= (bent <= side.accuracy[-1]) | ((prices[-1] == 0) & (usage(moved)[-1] <= side.most[-1]))
            # A linearised limit that has gone slack says little, so its curvature is given up slowly.
            risk_price = jnp.where(prices[-1] > 0, prices[-1], old.risk_price / 4)
            settled &= (prices[-1] > 0) | (old.risk_price * bent <= STATIONARY * self.scale)
        further = jnp.where(hopeless, RUNAWAY, 0)
        budget_price = descent.budget_price + further * (descent.budget_price - old.budget_price)
        lagrangian = Lagrangian(
            usage,
            prices + further * (prices - old.prices),
            jnp.where(stalled, old.penalty * PENALTY_GROWTH, PENALTY),
            violation,
            budget_price,
            risk_price,
            descent.product,
        )
        return descent._replace(budget_price=budget_price, done=settled | hopeless, lagrangian=lagrangian)

    def solve(self, most_steps: Int[Array, ""]) -> Solved:
        support, side, lagrangian = self.support, self.support.side, None
        if side is not None:
            risk_price = jnp.zeros(()) if side.pull is None else side.price_hint[-1]
            lagrangian = Lagrangian(
                self.usage,
                side.price_hint,
                PENALTY,
                jnp.inf,
                support.price_hint,
                risk_price,
                self.start_product,
            )
        descent = lax.while_loop(
            lambda descent: (descent.steps < most_steps) & ~descent.done,
            self._improve,
            Descent(0, self.start, self.start_product, support.price_hint, False, False, lagrangian),
        )
        kink, dust = box(support.kink, support.lower, support.upper), DUST if side is None else SIDE_DUST
        weights = jnp.where(jnp.abs(descent.weights - kink) <= dust, kink, descent.weights)
        weights = jnp.where(
            (jnp.abs(weights) <= dust) & (support.lower * support.upper == 0) & (weights != kink), 0, weights
        )
        return Solved(weights, descent.budget_price, descent.lagrangian and descent.lagrangian.prices)
