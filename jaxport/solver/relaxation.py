"""The kernel that bounds a batch of nodes.

It runs Douglas-Rachford splitting (ADMM) on the perspective relaxation. One half-step holds the shared
risk and the budget, and is solved exactly through an eigendecomposition that all nodes share. The other
holds each asset's own terms, and is closed form given the prices on holding and on trading.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from optax import apply_updates, sgd
from optax.projections import projection_box

from jaxport.solver.bound import (
    borrowing_charge,
    dual_bound,
    median,
    opening_cost,
    priced_reward,
    total,
    trade,
    usable,
)
from jaxport.solver.device import over_tiles
from jaxport.solver.nodes import FREE, OUT, Array, Factors, Geometry, Multipliers, Relaxed, Terms
from jaxport.solver.tolerances import TINY

OVER_RELAXATION = 1.6
# With no threshold and no price on holding, the envelope's linear piece would have no length.
SHORTEST_RAMP = 1e-6
# As a share of the stiffness. The longest stable step is 1 / (2 + OVER_RELAXATION).
TRADE_PRICE_ASCENT = sgd(learning_rate=0.25)
# Assets that are held in full may soon be held in part. Leaving them out of the Newton step makes it cycle.
HELD_SENSITIVITY = 0.25


class Iterate(NamedTuple):
    point: Array  # the splitting's own variable: the weights, less a step along the shared gradient
    weights: Array
    multipliers: Multipliers


class Splitting:
    """The two half-steps for one tile of nodes, with all that does not change between iterations."""

    def __init__(
        self, geometry: Geometry, factors: Factors, terms: Terms, state: Array, stiffness: Array
    ) -> None:
        self.geometry, self.factors, self.terms, self.stiffness = geometry, factors, terms, stiffness
        self.free, self.out = state == FREE, state == OUT
        self.cost = opening_cost(geometry, terms)
        self.curvature = terms.risk_weight * geometry.diagonal
        self.inverse_curvature = 1 / jnp.maximum(self.curvature, TINY)
        self.step = (1 / stiffness) * (1 / geometry.metric)
        self.shrink = 1 / (1 + 2 * self.curvature * self.step)
        self.modal_risk = 2 * terms.risk_weight * geometry.spectrum / stiffness
        self.damping = self.modal_risk / (self.modal_risk + 1)
        self.budget_direction = self._less_modes(self.step, self.damping)
        self.budget_stiffness = 1 / jnp.maximum(total(self.budget_direction), TINY)
        position = median(geometry.lower, 1 / jnp.maximum(terms.cardinality, 1), geometry.upper)
        self.least_sensitivity = 0.5 / (
            stiffness * jnp.maximum(position.max(axis=1, keepdims=True), 1e-6) ** 2
        )

    def _less_modes(self, point: Array, shares: Array) -> Array:
        return point - self.factors.from_modes @ (shares * (self.factors.to_modes @ point))

    def start(self, multipliers: Multipliers) -> Iterate:
        """The iterate that these multipliers would have if they were optimal."""
        tangent = multipliers.tangent
        point = self._less_modes(tangent, self.modal_risk) - self.step * multipliers.budget_price
        return Iterate(point, tangent, multipliers)

    def advance(self, iterate: Iterate) -> Iterate:
        weights, _, priced = self.own_step(iterate)
        tangent, budget_price = self._shared_step(2 * weights - iterate.point)
        point = iterate.point + OVER_RELAXATION * (tangent - weights)
        return Iterate(point, weights, priced._replace(tangent=tangent, budget_price=budget_price))

    def _shared_step(self, point: Array) -> tuple[Array, Array]:
        """The proximal point of the shared risk and the budget, and the budget's price."""
        geometry = self.geometry
        unpriced = self._less_modes(point, self.damping)
        invested = total(unpriced)
        price = median(
            0.0, (invested - 1) * self.budget_stiffness, self.terms.return_weight * geometry.spread
        )
        price = median(
            (invested - geometry.most) * self.budget_stiffness,
            price,
            (invested - geometry.least) * self.budget_stiffness,
        )
        return unpriced - price * self.budget_direction, price

    def own_step(self, iterate: Iterate) -> tuple[Array, Array, Multipliers]:
        """The proximal point of each asset's convex envelope, how far it is held, and the prices behind it.

        The envelope is a ramp from nothing to the position `end`, and the asset's true loss beyond.
        Prices move first and the weights answer them: in the other order the iteration can cycle.
        """
        geometry, previous, prices = self.geometry, self.terms.previous, iterate.multipliers
        price = prices.holding_price
        buying = jnp.sqrt(jnp.maximum(price - 2 * self.cost * previous, 0) * self.inverse_curvature)
        selling = jnp.sqrt(price) * jnp.sqrt(self.inverse_curvature)
        shortest = jnp.maximum(geometry.lower, SHORTEST_RAMP)
        end = median(shortest, median(buying, previous, selling), jnp.maximum(geometry.upper, TINY))
        per_end = 1 / end
        slope = self.curvature * end + self.cost * trade(end, previous) * per_end

        def answer(prices: Multipliers) -> tuple[Array, Array]:
            pulled = iterate.point + self.step * priced_reward(self.terms.reward, prices.trade_price)
            on_ramp = (pulled - self.step * (slope + prices.holding_price * per_end)) * per_end
            holding = jnp.where(self.free, median(0.0, on_ramp, 1.0), jnp.where(self.out, 0, 1))
            charge = self.step * self.cost
            held = median((pulled - charge) * self.shrink, previous, (pulled + charge) * self.shrink)
            held = median(jnp.where(self.free, end, geometry.lower), held, geometry.upper)
            return jnp.where(holding < 1, holding * end, held), holding

        # One Newton step towards holding as many assets as allowed. The price never falls by over half.
        weights, holding = answer(prices)
        sliding = (end > shortest) & (end < geometry.upper)
        sensitivity = self.step * per_end**2 + jnp.where(
            sliding, holding * (0.5 / jnp.maximum(price, TINY)), 0
        )
        sensitivity *= jnp.where(holding < 1, 1, HELD_SENSITIVITY)
        sensitivity = total(jnp.where(self.free & (holding > 0), sensitivity, 0)) + self.least_sensitivity
        prices = prices._replace(
            holding_price=jnp.maximum(
                price + (total(holding) - self.terms.cardinality) / sensitivity, price / 2
            ),
            trade_price=self._next_trade_price(prices.trade_price, weights),
        )
        return *answer(prices), prices

    def _next_trade_price(self, price: Array, weights: Array) -> Array:
        """One step of projected ascent. A price stays within the cost of the trade that it stands for."""
        if len(price) == 0:
            return price
        gradient = (weights[:-1] - weights[1:]) * (2 / (self.step[:-1] + self.step[1:]))
        updates, _ = TRADE_PRICE_ASCENT.update(gradient, TRADE_PRICE_ASCENT.init(price))
        limit = self.terms.return_weight * self.geometry.cost[1:]
        return projection_box(apply_updates(price, updates), -limit, limit)

    def next_stiffness(self, iterate: Iterate, next_weights: Array) -> Array:
        """Stiffer if the half-steps disagree by more than they move, and softer if by less."""
        disagreement, movement = (
            (self.geometry.metric * (other - iterate.weights) ** 2).sum(axis=(0, 1), keepdims=True)
            for other in (iterate.multipliers.tangent, next_weights)
        )
        settled = 100 * jnp.finfo(movement.dtype).eps ** 2
        return self.stiffness * median(
            0.4, jnp.sqrt(jnp.sqrt((disagreement / 2 + settled) / (movement + settled))), 2.5
        )


def _estimate(
    geometry: Geometry, factors: Factors, terms: Terms, weights: Array, holding: Array, prices: Multipliers
) -> Array:
    """The relaxation's loss at these weights, with what they still violate charged at its price."""
    position = weights / jnp.maximum(holding, TINY)
    own = (terms.risk_weight * geometry.diagonal * position - terms.reward) * weights
    own += opening_cost(geometry, terms) * holding * trade(position, terms.previous)
    own += prices.budget_price * (weights - prices.tangent) + prices.holding_price * holding
    shared = terms.risk_weight * total(geometry.spectrum * (factors.to_modes @ weights) ** 2)
    shared += (
        borrowing_charge(geometry, terms, total(prices.tangent)) - prices.holding_price * terms.cardinality
    )
    trades = terms.return_weight * geometry.cost[1:] * jnp.abs(weights[1:] - weights[:-1])
    return (total(own) + shared).sum(axis=(0, 1)) + trades.sum(axis=(0, 1))


def _nodes_last(lanes: Array) -> Array:
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), lanes)


def _nodes_first(lanes: Array) -> Array:
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), lanes)


def relax(
    geometry: Geometry,
    factors: Factors,
    iterations: Array,
    lanes: tuple[Terms, Array, Multipliers, Array],
    count: Array,
    *,
    tile: int,
) -> Relaxed:
    """Iterate on each node's relaxation in the precision of `factors.to_modes`, then bound it in float64.

    With no iterations, this is the bound at the multipliers that were given.
    """
    geometry = jax.tree.map(lambda part: part[..., None], geometry)

    def cast(record: Array, precision: type = factors.to_modes.dtype) -> Array:
        return jax.tree.map(lambda part: part.astype(precision), record)

    def relax_tile(lanes: tuple[Terms, Array, Multipliers, Array]) -> Relaxed:
        terms, state, given, stiffness = _nodes_last(lanes)
        splitting = Splitting(cast(geometry), factors, cast(terms), state, cast(stiffness))
        start = splitting.start(Multipliers(*(usable(part) for part in cast(given))))
        iterate = lax.fori_loop(0, iterations, lambda _, iterate: splitting.advance(iterate), start)
        weights, holding, _ = splitting.own_step(iterate)
        multipliers = jax.tree.map(
            lambda found, exact: jnp.where(iterations > 0, found, exact),
            cast(iterate.multipliers, float),
            given,
        )
        relaxed = Relaxed(
            multipliers,
            cast(splitting.next_stiffness(iterate, weights), float),
            *dual_bound(geometry, factors, terms, state, multipliers),
            _estimate(splitting.geometry, factors, splitting.terms, weights, holding, iterate.multipliers),
            usable(weights),
            usable(holding),
        )
        return _nodes_first(relaxed)

    return over_tiles(relax_tile, lanes, count, tile)
