"""Ways to shrink or divide a node: by counting, by the bound, and by choosing a gap to branch on."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from jaxtyping import Bool, Float, Int, UInt8

from jaxport.solver.kernels.operations import Array, xp
from jaxport.solver.kernels.relaxation.bound import Bounded, Linearised
from jaxport.solver.kernels.relaxation.envelope import Mixture
from jaxport.solver.kernels.relaxation.pricing import allows, by_asset
from jaxport.solver.problem.arrays import Form, Groups, Posed
from jaxport.solver.problem.tolerances import BUDGET_SLACK, TINY
from jaxport.solver.problem.usage import counted, pieces_of, total, trade_cost

# In a node's first rounds, shares this near 0 or 1 are the iteration's noise.
FRACTIONAL, NOISY_ROUNDS = 1e-3, 3
# Below this, a smaller share no longer makes an asset a better one to branch on.
SMALL_SHARE = 0.3


class Division(NamedTuple):
    """The best way to divide each node. The second child is the one that the relaxation leans to."""

    possible: Bool[Array, " rows"]
    fractional: Bool[Array, " rows"]
    allowed: tuple[UInt8[Array, "rows periods assets"], ...]
    rise: tuple[Float[Array, " rows"], ...]


def bits(flags: Sequence[Array | bool]) -> Array:
    """A mask of the pieces whose flag is set."""
    return reduce(
        xp.bitwise_or, [xp.asarray(flag).astype(xp.uint8) << index for index, flag in enumerate(flags)]
    )


def propagate(
    form: Form, groups: Groups, posed: Posed, allowed: UInt8[Array, "rows periods assets"]
) -> tuple[UInt8[Array, "rows periods assets"], Bool[Array, " rows"]]:
    """Rule out pieces that the counts or the budget leave no room for. Says which nodes may be feasible."""
    pieces = pieces_of(form, posed.dealing, posed.previous)
    least, most = form.split(posed.least), form.split(posed.most)
    if groups.frozen is not None:
        allowed = allowed & xp.where(groups.frozen, xp.roll(allowed, 1, axis=1), allowed)
        allowed = allowed & xp.roll(xp.where(groups.frozen, allowed, 255), -1, axis=1)

    def by_count(
        allowed: Array, flagged: Array, groups: Groups, low: Array, high: Array
    ) -> tuple[Array, ...]:
        may, must = allowed & flagged != 0, allowed & ~flagged == 0
        possible, certain = (counted(groups, flag.astype(xp.float32)) for flag in (may, must))

        def anywhere(reached: Array) -> Array:
            if groups.members is None:
                return reached
            return reached[..., :1] | (by_asset(reached[..., 1:].astype(xp.float32), groups.members) > 0)

        allowed = xp.where(anywhere(certain >= high) & ~must, allowed & ~flagged, allowed)
        allowed = xp.where(anywhere(possible <= low) & may, allowed & flagged, allowed)
        return (
            allowed,
            ((certain <= high) & (possible >= low) & (low <= high)).all(axis=2, keepdims=True),
            (high - certain)[..., :1],
        )

    held = bits([piece.held > 0 for piece in pieces])
    allowed, feasible, room = by_count(allowed, held, groups, least.holdings, most.holdings)
    if form.counts.trades:
        idle = (posed.previous != 0).astype(float)
        traded, limits = bits([piece.traded + idle > 0 for piece in pieces]), (least.trades, most.trades)
        allowed, within, _ = by_count(
            allowed, traded, Groups(None, None, None), *(part + total(idle) for part in limits)
        )
        feasible = feasible & within

    allowed = xp.once(allowed)
    options = [(allows(allowed, index), piece) for index, piece in enumerate(pieces)]
    # An asset that has no piece left makes its node's lowest total infinite.
    lowest = reduce(xp.minimum, [xp.where(may, piece.low, xp.inf) for may, piece in options])
    highest = reduce(xp.maximum, [xp.where(may, piece.high, -xp.inf) for may, piece in options])
    optional = allowed & ~held != 0
    addable = xp.where(optional, highest, 0)
    addable = xp.minimum(total(addable), room * addable.max(axis=2, keepdims=True))
    spare = most.budget + BUDGET_SLACK - total(lowest)
    feasible = (
        feasible
        & (spare >= 0)
        & (total(xp.where(optional, 0, highest)) + addable >= least.budget - BUDGET_SLACK)
    )
    return allowed & bits([piece.low - lowest <= spare for piece in pieces]), feasible.all(axis=(1, 2))


def in_play(form: Form, posed: Posed, allowed: UInt8[Array, "rows periods assets"]) -> Float[Array, " rows"]:
    """How many assets each node may still hold."""
    held = bits([piece.held > 0 for piece in pieces_of(form, posed.dealing, posed.previous)])
    return (allowed & held != 0).any(axis=1).sum(axis=1, dtype=xp.float32)


def fix(
    allowed: UInt8[Array, "rows periods assets"], bounded: Bounded, cutoff: Float[Array, " rows"]
) -> tuple[UInt8[Array, "rows periods assets"], Float[Array, " rows"]]:
    """Rule out each piece that would raise the bound to the cutoff. Also gives the least bound ruled out."""
    raised = [bounded.bound[:, None, None] + rise for rise in bounded.reduced_cost]
    hopeless = [(bound >= cutoff[:, None, None]) & (bound < xp.inf) for bound in raised]
    least = reduce(
        xp.minimum, [xp.where(out, bound, xp.inf) for out, bound in zip(hopeless, raised, strict=True)]
    )
    return xp.once(allowed & ~bits(hopeless)), least.min(axis=(1, 2))


def fractional_gaps(mixture: Mixture, age: Int[Array, " rows"]) -> list[Array]:
    noise = xp.where(age <= NOISY_ROUNDS, FRACTIONAL, 0).astype(mixture.weights.dtype)[:, None, None]
    return [(share > noise) & (share < 1 - noise) for share in mixture.beyond]


def divide(
    form: Form,
    posed: Posed,
    relative_variance: Float[Array, "#rows periods assets"],
    allowed: UInt8[Array, "rows periods assets"],
    age: Int[Array, " rows"],
    mixture: Mixture,
    reduced_cost: Sequence[Array],
) -> Division:
    """Branch where the most risk must move. With nothing fractional, branch where the bound is least sure."""
    anchor = posed.previous.astype(mixture.weights.dtype) if form.trading else 0.0
    outwards = xp.abs(mixture.right - anchor) >= xp.abs(mixture.left - anchor)
    share = xp.where(outwards, mixture.fraction, 1 - mixture.fraction)
    worth = (
        ((mixture.right - mixture.left) * share) ** 2
        * relative_variance
        * (1 - share)
        / (share + SMALL_SHARE)
    )
    scores, rises = [], []
    for gap, fractional in enumerate(fractional_gaps(mixture, age)):
        before = (2 << gap) - 1
        rises.append(
            [reduce(xp.minimum, side) for side in (reduced_cost[: gap + 1], reduced_cost[gap + 1 :])]
        )
        score = xp.where(
            fractional, worth + TINY, -xp.minimum(xp.maximum(*rises[-1]), 1e30).astype(worth.dtype)
        )
        scores.append(xp.where((allowed & before != 0) & (allowed > before), score, -xp.inf))

    scores = xp.once(scores)

    def flat(by_gap: Sequence[Array]) -> Array:
        return xp.stack(by_gap, axis=1).reshape(len(allowed), -1)

    choice = flat(scores).argmax(axis=1).astype(xp.int32)

    places = choice + len(scores) * allowed[0].size * xp.arange(len(allowed), dtype=xp.int32)

    def chosen(by_gap: Sequence[Array]) -> Array:
        return xp.rows_of(flat(by_gap).reshape(-1), places)

    cut, place = xp.divmod(choice, allowed[0].size)
    here = xp.arange(allowed[0].size, dtype=xp.int32).reshape(allowed.shape[1:]) == place[:, None, None]
    earlier, leans_beyond = ((2 << cut) - 1).astype(xp.uint8), chosen(mixture.beyond) > SMALL_SHARE
    other = xp.where(leans_beyond, earlier, ~earlier)[:, None, None]
    low, high = (chosen([pair[side] for pair in rises]) for side in range(2))
    score = chosen(scores)
    return Division(
        score > -xp.inf,
        score > 0,
        tuple(xp.where(here, allowed & mask, allowed) for mask in (other, ~other)),
        (xp.where(leans_beyond, low, high), xp.where(leans_beyond, high, low)),
    )


def looseness(
    form: Form, posed: Posed, linearised: Linearised, mixture: Mixture, trade_prices: Array
) -> Float[Array, " rows"]:
    """How far the bound may lie below its relaxation's optimum. This is an estimate, and proves nothing."""
    own, slope, cheapest, _ = linearised
    pieces = pieces_of(form, posed.dealing, posed.previous)
    loss = mixture.mean(own.loss(mixture.left, slope), own.loss(mixture.right, slope))
    loss = loss + own.holding * mixture.share_with([piece.held for piece in pieces])
    if own.trading is not None:
        loss = loss + own.trading * mixture.share_with([piece.traded for piece in pieces])
    loose = (loss - cheapest).sum(axis=(1, 2))
    if trade_prices.shape[1]:
        change, dealing = xp.diff(mixture.weights, axis=1), posed.dealing
        paid = own.return_weight * trade_cost(
            xp.pad(change, ((0, 0), (1, 0), (0, 0))), dealing.buying_cost, dealing.selling_cost
        )
        loose = loose + xp.maximum(paid[:, 1:] - trade_prices * change, 0).sum(axis=(1, 2))
    return xp.abs(loose)
