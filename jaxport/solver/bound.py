"""The lower bound that every proof rests on: the dual of the perspective relaxation, in closed form.

It is evaluated in float64 and holds for any multipliers, so a poor iterate costs nodes, never correctness.
"""

import jax.numpy as jnp
from jax import lax

from jaxport.solver.nodes import FREE, IN, Array, Factors, Geometry, Multipliers, Terms
from jaxport.solver.tolerances import BOUND_ROUNDING

# The iteration's price on holding is already within a few assets of the best one.
PRICE_STEPS = 3


def total(values: Array) -> Array:
    """The sum over assets. As a product it vectorises; as a reduction, XLA fuses it into a scalar loop."""
    return jnp.ones((len(values), 1, values.shape[1]), values.dtype) @ values


def median(low: Array, middle: Array, high: Array) -> Array:
    """The median of three, given that low <= high."""
    return jnp.minimum(jnp.maximum(middle, low), high)


def usable(multiplier: Array) -> Array:
    """Zero in place of a NaN or an overflow. The bound holds for that value as for any other."""
    return jnp.where(jnp.abs(multiplier) < 1e30, multiplier, 0)


def trade(weights: Array, previous: Array) -> Array:
    """`|weights - previous| - previous`: what is traded, less what holding nothing would trade."""
    return jnp.maximum(weights - 2 * previous, -weights)


def opening_cost(geometry: Geometry, terms: Terms) -> Array:
    """The cost of trading against the previous weights, which only the first period does."""
    first = jnp.arange(len(geometry.cost))[:, None, None] == 0
    return jnp.where(first, geometry.cost, 0) * terms.return_weight


def priced_reward(reward: Array, trade_price: Array) -> Array:
    """The reward once trades between periods are charged at `trade_price`, which separates the periods."""
    if len(trade_price) == 0:
        return reward
    return (
        reward
        - jnp.pad(trade_price, ((1, 0), (0, 0), (0, 0)))
        + jnp.pad(trade_price, ((0, 1), (0, 0), (0, 0)))
    )


def borrowing_charge(geometry: Geometry, terms: Terms, invested: Array) -> Array:
    return terms.return_weight * geometry.spread * jnp.maximum(invested - 1, 0)


def dual_bound(
    geometry: Geometry, factors: Factors, terms: Terms, state: Array, multipliers: Multipliers
) -> tuple[Array, Array]:
    """The bound of each node, and each asset's regret as in `Relaxed`."""
    tangent, budget_price, holding_price, trade_price = (usable(part).astype(float) for part in multipliers)
    later_cost = terms.return_weight * geometry.cost[1:]
    reward = priced_reward(terms.reward, median(-later_cost, trade_price, later_cost))
    exposure = factors.root_transposed @ tangent
    slope = 2 * terms.risk_weight * (factors.root @ exposure) + budget_price - reward

    # The least that each asset can add to the loss if it is held.
    curvature = terms.risk_weight * geometry.diagonal
    cost = opening_cost(geometry, terms)
    reach = 0.5 / jnp.maximum(curvature, 1e-200)
    unlimited = median((-slope - cost) * reach, terms.previous, (cost - slope) * reach)
    best = median(geometry.lower, unlimited, geometry.upper)
    value = (curvature * best + slope) * best + cost * trade(best, terms.previous)

    free = state == FREE
    room = terms.cardinality - total((state == IN).astype(value.dtype))
    holding_price = _best_holding_price(
        jnp.where(free, -value, -jnp.inf), room, jnp.maximum(holding_price, 0)
    )
    regret = value + holding_price
    assets = total(jnp.where(free, jnp.minimum(regret, 0), jnp.where(state == IN, regret, 0)))

    # The budget's conjugate is piecewise linear, so its maximum is at a limit or at full investment.
    corners = (geometry.least, median(geometry.least, 1.0, geometry.most), geometry.most)
    low, kink, high = (
        budget_price * corner - borrowing_charge(geometry, terms, corner) for corner in corners
    )
    budget = jnp.maximum(jnp.maximum(low, kink), high)

    charges = holding_price * terms.cardinality + terms.risk_weight * total(exposure**2)
    rounding = BOUND_ROUNDING * (charges + jnp.abs(assets) + jnp.abs(budget_price) * geometry.most)
    return (assets - charges - budget - rounding).sum(axis=(0, 1)), regret


def _best_holding_price(gain: Array, room: Array, price: Array) -> Array:
    """Walk the price, one asset at a time, towards the gain of the last asset that there is room for."""

    def step(_: int, price: Array) -> Array:
        above = total((gain > price).astype(gain.dtype))
        rising = above > room
        # Negating the gains turns the search for the next one above into that for the next one below.
        sign = jnp.where(rising, -1.0, 1.0)
        nearest = sign * jnp.where(sign * gain < sign * price, sign * gain, -jnp.inf).max(
            axis=1, keepdims=True
        )
        falling = total((gain >= price).astype(gain.dtype)) <= room
        return jnp.where(rising | falling, jnp.maximum(nearest, 0), price)

    return lax.fori_loop(0, PRICE_STEPS, step, price)
