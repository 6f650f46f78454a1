"""The lower bound that every proof rests on: the dual of the perspective relaxation, in closed form.

It is evaluated in float64 and holds for any multipliers, so a poor iterate costs nodes, never correctness.
docs/solver.md gives the formula, with the names that are used here.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from jaxtyping import Float, UInt8

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.relaxation.pricing import (
    Priced,
    allows,
    by_asset,
    priced,
    shared_risk,
    within_costs,
)
from jaxport.solver.problem.arrays import Covariances, Form, Groups, Multipliers, Posed
from jaxport.solver.problem.tolerances import BOUND_ROUNDING, HUGE, LIMIT_KEPT, SLACK_SHARE
from jaxport.solver.problem.usage import Piece, pieces_of, total

# The iteration's price on a count is already within a few assets of the best one.
PRICE_STEPS = 3


class Bounded(NamedTuple):
    bound: Float[Array, " rows"]
    # For each piece, what the bound rises by if an asset must lie in it. Infinite if the node forbids it.
    reduced_cost: tuple[Float[Array, "rows periods assets"], ...]


class Linearised(NamedTuple):
    """What the bound was made from."""

    own: Priced
    slope: Float[Array, "rows periods assets"]
    cheapest: Float[Array, "rows periods assets"]
    product: Float[Array, "rows periods assets"]  # Q times the tangent


def usable(multiplier: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero in place of a NaN or an overflow. The bound holds for that value as for any other."""
    return xp.where(xp.abs(multiplier) < HUGE, multiplier, 0)


def dual_bound(
    form: Form,
    groups: Groups,
    covariances: Covariances,
    posed: Posed,
    allowed: UInt8[Array, "rows periods assets"],
    multipliers: Multipliers,
) -> tuple[Bounded, Linearised]:
    tangent = xp.once(usable_tangent(posed, multipliers.tangent))
    product, multipliers = shared_risk(covariances, tangent), multipliers._replace(tangent=tangent)
    return bound_at(form, groups, covariances.diagonal, product, posed, allowed, multipliers)


def usable_tangent(posed: Posed, tangent: Float[Array, "rows periods assets"]) -> Array:
    """Far from every portfolio, the rounding of Q would outgrow the allowance for it."""
    return median(-1 - posed.reach, usable(tangent).astype(float), 1 + posed.reach)


def bound_at(
    form: Form,
    groups: Groups,
    diagonal: Float[Array, "#rows periods assets"],
    product: Float[Array, "rows periods assets"],
    posed: Posed,
    allowed: UInt8[Array, "rows periods assets"],
    multipliers: Multipliers,
) -> tuple[Bounded, Linearised]:
    """The tangent must be usable, and `product` is Q times it."""
    tangent, (prices, trade_prices) = (
        multipliers.tangent,
        (usable(part).astype(float) for part in multipliers[1:]),
    )
    prices = xp.once(xp.where(xp.isinf(xp.where(prices > 0, posed.most, posed.least)), 0, prices))
    price, least, most = form.split(prices), form.split(posed.least), form.split(posed.most)
    trade_prices = within_costs(form, groups, posed, price, trade_prices)
    own = priced(form, groups, diagonal, posed, price, trade_prices)

    exposure = own.risk_weight * product
    slope = own.slope + 2 * exposure + price.budget
    if groups.sums is not None:
        slope = slope + by_asset(price.sums, groups.sums)
    slope = xp.once(slope)
    pieces = pieces_of(form, posed.dealing, posed.previous)
    losses = [
        xp.where(allows(allowed, index), _least_loss(own, slope, piece), xp.inf)
        for index, piece in enumerate(pieces)
    ]

    losses = xp.once(losses)

    # The prices on the two counts over all assets are improved here, where it is cheap and exact.
    counts = [(form.columns().holdings.start, [piece.held for piece in pieces], 0.0)]
    if form.counts.trades:
        idle = (posed.previous != 0).astype(float)
        counts.append((form.columns().trades.start, [piece.traded + idle for piece in pieces], idle))
    for column, flags, idle_flag in counts:
        old, low, high = (values[..., column, None] for values in (prices, posed.least, posed.most))
        skipped = 0.0 if isinstance(idle_flag, float) else total(idle_flag)
        new = _best_price(_gain(losses, flags) + old, old, low + skipped, high + skipped)
        losses = [loss + (new - old) * (flag - idle_flag) for loss, flag in zip(losses, flags, strict=True)]
        prices = xp.where(xp.arange(prices.shape[-1]) == column, new, prices)
        if not isinstance(idle_flag, float):
            own = own._replace(trading=own.trading + new - old)
        else:
            own = own._replace(holding=own.holding + new - old)
    cheapest = reduce(xp.minimum, losses)

    limit = xp.where(prices == 0, 0, xp.where(prices > 0, posed.most, posed.least))
    slack = SLACK_SHARE * (LIMIT_KEPT if posed.slack is None else posed.slack)
    refunds = prices * limit + xp.abs(prices) * (slack + BOUND_ROUNDING * (1 + xp.abs(limit)))
    # Borrowing makes the budget's term piecewise linear, with its extreme at a limit or at full investment.
    spread = own.return_weight * posed.spread
    corners = (least.budget, median(least.budget, 1.0, most.budget), most.budget)
    budget = reduce(xp.maximum, [price.budget * at - spread * xp.maximum(at - 1, 0) for at in corners])
    budget = budget - (prices * limit)[..., :1]

    assets = cheapest - exposure * tangent
    assets = assets - BOUND_ROUNDING * (xp.abs(cheapest) + xp.abs(exposure * tangent))
    bound = posed.each.offset[:, 0, 0] + (total(assets) - total(refunds) - budget).sum(axis=(1, 2))
    # A NaN or an overflow proves nothing, about the node or about any asset.
    bound = xp.where(xp.abs(bound) < HUGE, bound, -xp.inf)
    return xp.once(Bounded(bound, tuple(loss - cheapest for loss in losses))), Linearised(
        own, slope, cheapest, product
    )


def _least_loss(own: Priced, slope: Array, piece: Piece) -> Array | float:
    if piece.is_point:
        return 0.0 if isinstance(piece.low, float) else own.loss(piece.low, slope) + own.charge(piece)
    reach, downhill = 0.5 / xp.maximum(own.curvature, 1e-200), -slope - own.tilt(piece)
    unlimited = median((downhill - own.buying) * reach, own.previous, (downhill + own.selling) * reach)
    return own.loss(median(piece.low, unlimited, piece.high), slope) + own.charge(piece)


def _gain(losses: Sequence[Array], flags: Sequence[Array | float]) -> Array:
    """What each asset gains from its best piece with the flag, over its best piece without."""
    pairs = list(zip(losses, flags, strict=True))
    with_flag = reduce(xp.minimum, [xp.where(flag > 0, loss, xp.inf) for loss, flag in pairs])
    return reduce(xp.minimum, [xp.where(flag > 0, xp.inf, loss) for loss, flag in pairs]) - with_flag


def _best_price(
    gain: Float[Array, "rows periods assets"],
    price: Float[Array, "rows periods 1"],
    least: Float[Array, "rows periods 1"],
    most: Float[Array, "rows periods 1"],
) -> Float[Array, "rows periods 1"]:
    """Walk the price, one asset at a time, until as many assets gain more than it as the limits ask."""

    def step(_: int, price: Array) -> Array:
        rising = total((gain > price).astype(float)) > xp.where(price >= 0, most, least)
        falling = total((gain >= price).astype(float)) < xp.where(price > 0, most, least)
        # Negating the gains turns the search for the next one above into that for the next one below.
        sign = xp.where(rising, -1.0, 1.0)
        nearest = xp.where(sign * gain < sign * price, sign * gain, -xp.inf).max(axis=-1, keepdims=True)
        # Zero is a stop on the way, since the other limit takes over there.
        nearest = xp.where(sign * price > 0, xp.maximum(nearest, 0), nearest)
        return xp.where((rising | falling) & (nearest > -xp.inf), sign * nearest, price)

    return xp.fori_loop(0, PRICE_STEPS, step, price)
