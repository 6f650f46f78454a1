"""One step up the dual for each price that the splitting does not find by itself."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

from jaxtyping import Bool, Float, UInt8

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.relaxation.envelope import Mixture, Ramp
from jaxport.solver.kernels.relaxation.pricing import Priced, allows, by_asset, within_costs
from jaxport.solver.problem.arrays import ByLimit, Form, Groups, Posed
from jaxport.solver.problem.tolerances import TINY
from jaxport.solver.problem.usage import Piece, counted, greatest, total, trade_cost

# As a share of the stiffness. The longest stable step is 1 / (2 + the over-relaxation).
TRADE_PRICE_RATE = 0.25
# Assets that rest on a limit may soon leave it. Leaving them out of a Newton step makes it cycle.
RESTING_SENSITIVITY = 0.25
GROUPED_SENSITIVITY = 0.05  # likewise, for groups that may soon cease to bind
# Of the weight on risk, for each share by which the risk passes its limit.
RISK_PRICE_RATE = 0.15
FAR_RISK = 0.05  # as a share of its limit
FIRST_RISK_PRICE, MOST_RISK_PRICE = 0.02, 300


class Ascent:
    """Each price takes a Newton step: how far its usage passes the limit, over how fast the usage answers."""

    def __init__(
        self,
        form: Form,
        groups: Groups,
        posed: Posed,
        pieces: Sequence[Piece],
        allowed: UInt8[Array, "rows periods assets"],
        step: Float[Array, "rows periods assets"],
        stiffness: Float[Array, "rows 1 1"],
        caution: Float[Array, "rows 1 1"],
    ) -> None:
        self.form, self.groups, self.posed, self.pieces = form, groups, posed, pieces
        self.asset_step, self.stiffness, self.caution = step, stiffness, caution
        self.idle = (posed.previous != 0).astype(step.dtype)
        self.held, self.traded = (
            [piece.held for piece in pieces],
            [piece.traded + self.idle for piece in pieces],
        )
        # The step of each asset that could leave a count, and zero for the others.
        self.held_step, self.traded_step = (
            step
            * reduce(
                xp.logical_or, [allows(allowed, index) & (flag == 0) for index, flag in enumerate(flags)]
            )
            for flags in (self.held, self.traded)
        )
        self.least, self.most = form.split(posed.least), form.split(posed.most)
        share = 1 / xp.maximum(self.most.holdings[..., :1], 1)
        position = median(posed.dealing.lows[-1], share, posed.reach).max(axis=-1, keepdims=True)
        # A count that no asset answers still moves by no more than one typical position is worth.
        self.least_sensitivity = 0.5 / (stiffness * xp.maximum(position, 1e-6) ** 2)
        self.per_small = 10 / xp.maximum(position, 1e-6)

    def step(
        self,
        own: Priced,
        mixture: Mixture,
        crossings: Sequence[Ramp],
        prices: ByLimit[Array],
        trade_prices: Array,
        variance: Array | None,
    ) -> tuple[ByLimit[Array], Array]:
        counts, posed = self.form.counts, self.posed
        usage, sensitivity, flatness = {}, {}, 0.5 / xp.maximum(own.curvature, 1e-20)
        held, answers = self._count(mixture, crossings, self.held, self.held_step, flatness)
        usage["holdings"] = counted(self.groups, held)
        sensitivity["holdings"] = counted(self.groups, answers) + self.least_sensitivity
        if self.groups.members is not None:
            usage["holdings"], sensitivity["holdings"] = self._outside_groups(
                prices.holdings, usage["holdings"], sensitivity["holdings"], answers
            )
        if counts.trades:
            traded, answers = self._count(mixture, crossings, self.traded, self.traded_step, flatness)
            usage["trades"], sensitivity["trades"] = (
                total(traded - self.idle),
                total(answers) + self.least_sensitivity,
            )

        weights, later_trades = mixture.weights, None
        if trade_prices.shape[1]:
            rate = 2 * TRADE_PRICE_RATE / (self.asset_step[:, :-1] + self.asset_step[:, 1:])
            trade_prices = trade_prices + rate * (weights[:, 1:] - weights[:, :-1])
            # What passes a trade's cost is the trade that the prices stand for.
            later_trades = (
                trade_prices - within_costs(self.form, self.groups, posed, prices, trade_prices)
            ) / rate
        mobility = self.asset_step * xp.where(self._resting(mixture), RESTING_SENSITIVITY, 1).astype(
            held.dtype
        )
        if counts.turnover:
            usage["turnover"] = total(self._trading(mixture, later_trades, 1.0, 1.0))
            sensitivity["turnover"] = total(mobility)
            if later_trades is not None:
                later = total(
                    xp.where(later_trades == 0, RESTING_SENSITIVITY**2, 1).astype(held.dtype) / rate
                )
                sensitivity["turnover"] = xp.concatenate([total(mobility[:, :1]), later], axis=1)
        if counts.gross:
            usage["gross"] = total(mixture.mean(xp.abs(mixture.left), xp.abs(mixture.right)))
            sensitivity["gross"] = total(mobility)
        if counts.shortfall:
            usage["shortfall"] = self._shortfall(mixture, later_trades)
            steepness = posed.gain**2 + posed.dealing.buying_cost**2 + posed.dealing.selling_cost**2
            sensitivity["shortfall"] = total(mobility * steepness) + total(mobility) * posed.spread**2

        moved = self._newton(prices, usage, sensitivity)
        if self.groups.members is not None:
            overall, groups = moved["holdings"][..., :1], moved["holdings"][..., 1:]
            offset = groups - (overall - prices.holdings[..., :1]) * (prices.holdings[..., 1:] != 0)
            moved["holdings"] = xp.concatenate([overall, xp.where(offset * groups > 0, offset, 0)], axis=-1)
        if variance is not None:
            moved["risk"] = self._risk_price(own, weights, variance, prices.risk)
        prices = prices._replace(**moved)
        return prices, within_costs(self.form, self.groups, posed, prices, trade_prices)

    def _outside_groups(
        self, prices: Array, usage: Array, sensitivity: Array, answers: Array
    ) -> tuple[Array, Array]:
        """A group whose count binds offsets any change in the price of all holdings. Only others answer.

        Without this, the two kinds of price would undo each other, and creep to their places.
        """
        assert self.groups.members is not None
        priced, first = prices[..., 1:], xp.arange(prices.shape[-1]) == 0
        limit = xp.where(priced > 0, self.most.holdings[..., 1:], self.least.holdings[..., 1:])
        bound = by_asset((priced != 0).astype(prices.dtype), self.groups.members)
        passed = total(xp.where(priced != 0, usage[..., 1:] - limit, 0)) / xp.maximum(greatest(bound), 1)
        outside = (
            total(xp.where(bound > 0, GROUPED_SENSITIVITY, 1).astype(prices.dtype) * answers)
            + self.least_sensitivity
        )
        return xp.where(first, usage - passed, usage), xp.where(first, outside, sensitivity)

    def _newton(
        self, prices: ByLimit[Array], usage: dict[str, Array], sensitivity: dict[str, Array]
    ) -> dict[str, Array]:
        # Prices that push on the same assets at once would overshoot together, so they share the step.
        priced = [xp.minimum(total(xp.sign(xp.abs(getattr(prices, kind)))), 2) for kind in usage]
        alone = len(usage) == 1 and self.groups.members is None
        crowd = self.caution * (1 if alone else xp.sqrt(xp.maximum(reduce(xp.add, priced), 1)))
        moved = {}
        for kind, used in usage.items():
            price, length = getattr(prices, kind), 1 / xp.maximum(crowd * sensitivity[kind], TINY)
            down, up = (price + (used - getattr(limit, kind)) * length for limit in (self.most, self.least))
            # A count answers its price in jumps, so that price never falls by more than half.
            rest = price / 2 if kind in ("holdings", "trades") else 0.0
            if not alone:
                rest = xp.where(xp.abs(price) * sensitivity[kind] < 0.01, 0, rest)
            moved[kind] = median(down, rest, up)
        return moved

    def _count(
        self,
        mixture: Mixture,
        crossings: Sequence[Ramp],
        flags: Sequence[Array | float],
        step: Array,
        flatness: Array,
    ) -> tuple[Array, Array]:
        """Each asset's share of a count, and how fast it falls as the count's price rises."""
        share = mixture.share_with(flags)
        rate, sliding = xp.zeros((), share.dtype), xp.zeros((), share.dtype)
        for beyond, ramp, (before, after) in zip(mixture.beyond, crossings, pairwise(flags), strict=True):
            mixed, resting = (beyond > 0) & (beyond < 1), (after - before) * (beyond - 0.5) > 0
            soon = xp.where(
                resting, RESTING_SENSITIVITY**0.5 * xp.minimum(ramp.per_length, self.per_small), 0
            )
            rate = rate + (after - before) * xp.where(mixed, ramp.per_length, soon)
            sliding = sliding + xp.where(mixed & (after != before), ramp.sliding, 0)
        # A sliding ramp's length is the root of its charge over the curvature.
        answers = (step + xp.minimum(sliding, 1) * share * flatness) * rate**2
        return xp.once((share, answers if len(flags) == 2 else xp.where(share > 0, answers, 0)))

    def _resting(self, mixture: Mixture) -> Array:
        marks = [self.posed.previous, 0.0, *self.posed.dealing.lows, *self.posed.dealing.highs]
        return reduce(xp.logical_or, [mixture.weights == mark for mark in marks])

    def _trading(
        self, mixture: Mixture, later_trades: Array | None, buying: Array | float, selling: Array | float
    ) -> Array:
        previous = self.posed.previous
        left, right = (trade_cost(end - previous, buying, selling) for end in (mixture.left, mixture.right))
        first = mixture.mean(left, right) - trade_cost(-previous, buying, selling)
        if later_trades is None:
            return first
        later = trade_cost(xp.pad(later_trades, ((0, 0), (1, 0), (0, 0))), buying, selling)
        return xp.where(xp.arange(first.shape[1])[:, None] == 0, first, later)

    def _shortfall(self, mixture: Mixture, later_trades: Array | None) -> Array:
        posed, dealing = self.posed, self.posed.dealing
        costs = self._trading(mixture, later_trades, dealing.buying_cost, dealing.selling_cost)
        if dealing.short_fee is not None:
            costs = costs + dealing.short_fee * mixture.mean(
                xp.maximum(-mixture.left, 0), xp.maximum(-mixture.right, 0)
            )
        if dealing.trade_fee is not None:
            costs = costs + dealing.trade_fee * mixture.share_with([piece.traded for piece in self.pieces])
        borrowed = xp.maximum(total(mixture.weights) - 1, 0)
        return total(costs - posed.gain * mixture.weights) + posed.spread * borrowed

    def is_unsettled(self, before: ByLimit[Array], after: ByLimit[Array]) -> Bool[Array, " rows"]:
        """Whether a step's change in the weight on risk stands for a risk that is far from its limit."""
        moved = abs(after.risk - before.risk) * self.caution
        return (moved > RISK_PRICE_RATE * FAR_RISK * (self.posed.each.risk_weight + after.risk)).any(
            axis=(1, 2)
        )

    def _risk_price(self, own: Priced, weights: Array, variance: Array, price: Array) -> Array:
        """Risk answers its weight by a power, so that weight moves by a share of itself."""
        posed = self.posed
        idle = 0.0 if posed.idle_risk is None else posed.idle_risk
        risk = variance if posed.pull is None else variance - total(posed.pull * weights)
        excess = median(-1.0, (risk + idle) / xp.maximum(self.most.risk + idle, TINY) - 1, 1.0)
        # The weight whose curvature equals the stiffness. Far beyond it, the other prices fall behind.
        even = xp.minimum(self.stiffness * total(weights**2) / xp.maximum(variance, TINY), 1e15)
        # Caution is for a price that is near its place.
        rate = RISK_PRICE_RATE / xp.maximum(self.caution * (1 - abs(excess)), 1)
        moved = price + rate * (own.risk_weight + FIRST_RISK_PRICE * even) * excess
        return median(0.0, moved, xp.maximum(price, MOST_RISK_PRICE * even))
