"""From a relaxation to a support: one piece for each asset, near the mixture and within the counts."""

from collections.abc import Sequence
from functools import reduce

from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.relaxation.envelope import Mixture
from jaxport.solver.problem.arrays import Form, Groups, Posed
from jaxport.solver.problem.tolerances import BUDGET_SLACK, TINY
from jaxport.solver.problem.usage import Piece, pieces_of, total

# Priorities are ranked in this many bits, of which the first two hold their class.
PRIORITY_BITS = 10
# Past this many assets, or group by group, bisection costs less than comparing every pair.
MOST_COMPARED = 128
NEARLY_SURE = 2.999  # a priority
TRACE = 0.1  # of a trade, which is not rounded up


def nearest_pieces(
    form: Form, groups: Groups, posed: Posed, mixture: Mixture, reduced_cost: Sequence[Array]
) -> Int[Array, "rows periods assets"]:
    pieces = pieces_of(form, posed.dealing, posed.previous)
    least, most = form.split(posed.least), form.split(posed.most)
    flags = [piece.held for piece in pieces]
    share = mixture.share_with(flags)
    priority = _priority(share, xp.abs(mixture.weights), reduced_cost, flags)
    if form.trading:
        idle = (posed.previous != 0).astype(float)
        trade_flags = [piece.traded + idle for piece in pieces]
        trade_share = mixture.share_with(trade_flags)
        traded = _trades(form, posed, mixture, trade_share, reduced_cost, trade_flags)
        priority, size = _after_trades(form, posed, mixture, traded, trade_share, share, priority)
    else:
        size = _holdings(form, posed, pieces, share, reduced_cost)
    if groups.members is not None:
        members = groups.members > 0
        within = xp.where(members, priority[:, :, None], 0)
        surplus = members & ~_highest(within, most.holdings[..., 1:, None])
        needed = members & _highest(within, least.holdings[..., 1:, None])
        free = (priority > 0) & (priority < 3)
        priority = xp.where(
            free & surplus.any(axis=2), 0, xp.where(free & needed.any(axis=2), NEARLY_SURE, priority)
        )
    held = _highest(priority, median(least.holdings[..., :1], size, most.holdings[..., :1])) & (priority > 0)

    held, shares = xp.once(held), mixture.shares()
    scores = [part + 4 * ((flag > 0) == held) for part, flag in zip(shares, flags, strict=True)]
    if form.trading:
        scores = [score + 2 * ((flag > 0) == traded) for score, flag in zip(scores, trade_flags, strict=True)]
    best, chosen = xp.full(share.shape, -xp.inf), xp.zeros(share.shape, xp.int32)
    for index, (score, rise) in enumerate(zip(scores, reduced_cost, strict=True)):
        score = xp.where(rise < xp.inf, score + 1e-3 * (rise == 0), -xp.inf)
        best, chosen = xp.maximum(best, score), xp.where(score > best, index, chosen)
    return xp.once(chosen)


def _trades(
    form: Form,
    posed: Posed,
    mixture: Mixture,
    share: Array,
    reduced_cost: Sequence[Array],
    flags: Sequence[Array],
) -> Array:
    """Purchases are rounded up first, since they must take up all that closing a holding frees."""
    moved = mixture.weights - posed.previous
    priority = _priority(share, xp.abs(moved), reduced_cost, flags)
    buying = (moved > 0) & (priority > 0)
    size, purchases = (xp.ceil(total(part) - TRACE) for part in (share, xp.where(buying, share, 0)))
    bought = buying & _highest(xp.where(buying, priority, 0), purchases)
    if form.counts.trades:
        size = xp.minimum(size, form.split(posed.most).trades + total((posed.previous != 0).astype(float)))
    return xp.once(_highest(xp.where(bought, xp.maximum(priority, NEARLY_SURE), priority), size))


def _after_trades(
    form: Form,
    posed: Posed,
    mixture: Mixture,
    traded: Array,
    trade_share: Array,
    share: Array,
    priority: Array,
) -> tuple[Array, Array]:
    """Each asset's priority to be held, once it is known which are traded, and how many to hold."""
    owned = posed.previous != 0
    kept = 1 - median(0.0, (1 - share) / xp.maximum(trade_share, 1e-6), 1.0)
    if_traded, if_not = xp.where(owned, 1 + kept, 1.5 + share), xp.where(owned, NEARLY_SURE, priority / 3)
    priority = xp.where((priority > 0) & (priority < 3), xp.where(traded, if_traded, if_not), priority)
    held = priority >= 1.5
    highest = xp.where(traded & (mixture.weights > posed.previous), posed.dealing.highs[-1], posed.previous)
    # If the rest cannot fill the budget, one more holding is only reduced.
    unfilled = total(xp.where(held, highest, 0)) < form.split(posed.least).budget - BUDGET_SLACK
    return priority, total(held.astype(float)) + unfilled


def _priority(
    share: Array, size: Array, reduced_cost: Sequence[Array], flags: Sequence[Array | float]
) -> Array:
    """0 if an asset cannot have the flag, and 3 if it must. Else above 1 by share, or below by cost."""
    pairs = list(zip(reduced_cost, flags, strict=True))
    with_flag = reduce(xp.minimum, [xp.where(flag > 0, rise, xp.inf) for rise, flag in pairs])
    without = reduce(xp.minimum, [xp.where(flag > 0, xp.inf, rise) for rise, flag in pairs])
    scale = total(xp.where(with_flag < xp.inf, with_flag, 0)) / share.shape[-1] + TINY
    priority = xp.where(
        share > 0, 1 + share + xp.minimum(size, 0.99), 0.01 + 0.98 * scale / (scale + with_flag)
    )
    return xp.where(with_flag < xp.inf, xp.where(without < xp.inf, priority, 3), 0)


def _holdings(
    form: Form, posed: Posed, pieces: Sequence[Piece], share: Array, reduced_cost: Sequence[Array]
) -> Array:
    """As many as the relaxation holds in all, or as the budget needs and allows."""
    size, long = total(share), pieces[-1]
    # An asset with no smallest position loses nothing by being in the support.
    spare = total(xp.where((long.low == 0) & (reduced_cost[-1] <= 0), 1 - share, 0.0))
    if form.shorts:
        return xp.round(size + spare)
    budget = form.columns().budget
    fewest = xp.ceil(posed.least[..., budget] * size / xp.maximum(total(share * long.high), TINY) - 1e-4)
    room = xp.floor(posed.most[..., budget] * size / xp.maximum(total(share * long.low), TINY) + 1e-4)
    return xp.minimum(xp.maximum(xp.round(size), fewest), room) + xp.round(spare)


def _highest(
    priority: Float[Array, "*rows assets"], count: Float[Array, "*rows 1"]
) -> Bool[Array, "*rows assets"]:
    """The `count` assets of highest priority, the earlier first among equals. Neither way needs a sort."""
    assets = priority.shape[-1]
    index_bits = (assets - 1).bit_length()
    rank = (priority * (1 << PRIORITY_BITS - 2)).astype(xp.int32)
    keys = rank << index_bits | xp.arange(assets - 1, -1, -1, dtype=xp.int32)
    keys = xp.once(keys)
    count, bits = median(0, count, assets).astype(xp.int32), PRIORITY_BITS + index_bits
    if assets <= MOST_COMPARED and priority.ndim == 3:
        return (median(0, keys[..., None, :] - keys[..., None], 1)).sum(axis=-1, dtype=xp.int32) < count

    def raise_threshold(_: int, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        threshold, bit = carried
        enough = (keys >= threshold + bit).sum(axis=-1, keepdims=True, dtype=xp.int32) >= count
        return xp.where(enough, threshold + bit, threshold), bit >> 1

    return keys >= xp.fori_loop(0, bits, raise_threshold, (xp.zeros_like(count), xp.int32(1 << bits - 1)))[0]
