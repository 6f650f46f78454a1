"""The convex envelope of an asset's loss over the pieces that a node allows it, and its proximal point.

The envelope follows each piece's own loss, and crosses each gap between pieces on a straight ramp. A weight
on a ramp stands for a mixture of its two ends. With one ramp, from zero to the smallest sensible position,
this is the perspective relaxation.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

from jaxtyping import Float

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.relaxation.pricing import Priced
from jaxport.solver.problem.tolerances import TINY
from jaxport.solver.problem.usage import Piece, trade_cost

# With no threshold and no price on holding, a ramp would have no length.
SHORTEST_RAMP = 1e-6


class Ramp(NamedTuple):
    left: Array | float
    right: Array | float
    per_length: Array
    sliding: Array | float  # 1 if an end moves with the charges, rather than sitting on a limit


class Mixture(NamedTuple):
    """Weights, each a mixture of the ends of its ramp. Off a ramp, both ends are the weight itself."""

    weights: Float[Array, "rows periods assets"]
    beyond: tuple[Float[Array, "rows periods assets"], ...]  # for each gap, the share of the pieces past it
    left: Float[Array, "rows periods assets"]
    right: Float[Array, "rows periods assets"]
    fraction: Float[Array, "rows periods assets"]  # the right end's share; 0 off a ramp

    def shares(self) -> list[Array]:
        """Of each piece."""
        between = [before - after for before, after in pairwise(self.beyond)]
        return [1 - self.beyond[0], *between, self.beyond[-1]]

    def share_with(self, flags: Sequence[Array | float]) -> Array:
        pairs = zip(self.shares(), flags, strict=True)
        parts = [share * flag for share, flag in pairs if not isinstance(flag, float) or flag]
        return sum(parts[1:], parts[0])

    def mean(self, at_left: Array, at_right: Array) -> Array:
        return at_left + self.fraction * (at_right - at_left)


class Bridge(NamedTuple):
    """A ramp, and what its slope is made of at any prices."""

    ramp: Ramp
    ends: Array | float  # added up
    bought: Array  # the share of its length that lies above the previous weight
    long: Array | None  # and above zero


def bridges_between(own: Priced, pieces: Sequence[Piece]) -> dict[tuple[int, int], Bridge]:
    """For each pair of pieces, the line that touches both losses from below."""
    bridges = {}
    for (first, low), (second, high) in combinations(enumerate(pieces), 2):
        left, right = low.high, high.low
        sliding: Array | float = 0.0
        if low.is_point and not high.is_point:
            right, sliding = _touch(own, low, high, 1)
        elif high.is_point and not low.is_point:
            left, sliding = _touch(own, high, low, -1)
        per_length = xp.once(1 / xp.maximum(right - left, SHORTEST_RAMP / 2))
        bridges[first, second] = Bridge(
            Ramp(left, right, per_length, sliding),
            left + right,
            median(0.0, (right - own.previous) * per_length, 1.0),
            None if own.long is None else median(0.0, right * per_length, 1.0),
        )
    return bridges


def _touch(own: Priced, point: Piece, interval: Piece, side: int) -> tuple[Array, Array]:
    """Where a line from a point touches an interval to its right (side 1) or left (side -1)."""
    at, moved = point.low, point.low - own.previous
    jump = own.charge(interval) - own.charge(point) + own.tilt(interval) * at - own.size_cost(at)
    jump = jump - trade_cost(moved, own.buying, own.selling)
    flatness = 1 / xp.maximum(own.curvature, TINY)
    buying, selling = (
        at + side * xp.sqrt(xp.maximum(jump + cost * moved, 0) * flatness)
        for cost in (own.buying, -own.selling)
    )
    if side > 0:
        ideal = xp.maximum(buying, xp.minimum(own.previous, selling))
        low, high = xp.maximum(interval.low, at + SHORTEST_RAMP), xp.asarray(interval.high)
    else:
        ideal = xp.minimum(selling, xp.maximum(own.previous, buying))
        low, high = xp.asarray(interval.low), xp.minimum(interval.high, at - SHORTEST_RAMP)
    end = xp.once(median(low, ideal, high))
    return end, ((end > low) & (end < high)).astype(end.dtype)


def _steepnesses(
    own: Priced, pieces: Sequence[Piece], bridges: dict[tuple[int, int], Bridge]
) -> dict[tuple[int, int], Array]:
    """Each ramp's slope, less `own.slope`. Term by term, since a difference of losses loses digits."""
    charges, round_trip = [own.charge(piece) for piece in pieces], own.buying + own.selling
    both_sides = None if own.long is None else own.long + own.short
    slopes = {}
    for (low, high), bridge in bridges.items():
        slope = own.curvature * bridge.ends + bridge.bought * round_trip - own.selling
        if both_sides is not None:
            slope = slope + (bridge.long * both_sides - own.short)
        slope = slope + (charges[high] - charges[low]) * bridge.ramp.per_length
        slopes[low, high] = xp.once(slope) if len(pieces) > 2 else slope
    return slopes


def proximal(
    own: Priced,
    pieces: Sequence[Piece],
    bridges: dict[tuple[int, int], Bridge],
    possible: Sequence[Float[Array, "rows periods assets"]],
    point: Float[Array, "rows periods assets"],
    step: Float[Array, "rows periods assets"],
) -> tuple[Mixture, list[Ramp]]:
    """Minimise each asset's envelope plus `(x - point)^2 / (2 step)`. Also gives the ramp over each gap.

    `possible` is HUGE where a node allows a piece, and else -HUGE. With bytes the loop would not vectorise.
    """
    pulled, shrink = point - step * own.slope, 1 / (1 + 2 * own.curvature * step)
    steepness = _steepnesses(own, pieces, bridges)
    buying, selling = step * own.buying, step * own.selling

    def inside(index: int) -> Array:
        piece = pieces[index]
        best = piece.low
        if not piece.is_point:
            aim = pulled if own.long is None else pulled - step * own.tilt(piece)
            best = median((aim - buying) * shrink, own.previous, (aim + selling) * shrink)
            best = median(piece.low, best, piece.high)
        return xp.minimum(best, possible[index])

    def choose(options: list[tuple[Array, Ramp]], sign: int) -> tuple[Array, Ramp]:
        chosen = options[0]
        for other in options[1:]:
            better = other[0] > chosen[0] if sign > 0 else other[0] < chosen[0]
            (slope, ramp), (old_slope, old_ramp) = other, chosen
            # Ramps that start or end alike share those arrays.
            parts = [
                new if new is old else xp.where(better, new, old)
                for new, old in zip(ramp, old_ramp, strict=True)
            ]
            chosen = xp.where(better, slope, old_slope), Ramp(*parts)
        return chosen

    weights, beyond, crossings = inside(len(pieces) - 1), [], []
    for gap in reversed(range(len(pieces) - 1)):
        # Take the gentlest ramp from each piece before the gap, and the steepest of those.
        gentlest = []
        for first in range(gap + 1):
            options = [
                (xp.maximum(steepness[first, second], -possible[second]), bridges[first, second].ramp)
                for second in range(gap + 1, len(pieces))
            ]
            slope, ramp = choose(options, -1)
            gentlest.append((xp.minimum(slope, possible[first]), ramp))
        slope, ramp = choose(gentlest, 1)
        on_ramp = pulled - step * slope
        weights = xp.maximum(inside(gap), xp.minimum(on_ramp, weights))
        beyond.append(xp.once(median(0.0, (on_ramp - ramp.left) * ramp.per_length, 1.0)))
        crossings.append(
            ramp._replace(per_length=xp.once(ramp.per_length), sliding=xp.once(ramp.sliding))
            if len(pieces) > 2
            else ramp
        )

    left, right, fraction = weights, weights, xp.zeros_like(weights)
    for share, ramp in zip(beyond, crossings, strict=True):
        mixed = (share > 0) & (share < 1)
        left, right = xp.where(mixed, ramp.left, left), xp.where(mixed, ramp.right, right)
        fraction = xp.where(mixed, share, fraction)
    return Mixture(weights, tuple(reversed(beyond)), left, right, fraction), crossings[::-1]
