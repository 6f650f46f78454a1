"""The search for good multipliers: Douglas-Rachford splitting (ADMM) on each node's convex relaxation.

One half-step holds the shared risk, the budget and what the sums are sums of. It is solved exactly, through
an eigendecomposition that all nodes share. The other holds each asset's own terms and the limits on the sums,
and is closed form given the remaining prices.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int, UInt8

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.relaxation.bound import usable
from jaxport.solver.kernels.relaxation.envelope import Mixture, bridges_between, proximal
from jaxport.solver.kernels.relaxation.price_steps import Ascent
from jaxport.solver.kernels.relaxation.pricing import (
    Priced,
    allows,
    by_asset,
    priced,
    shared_risk,
    times,
)
from jaxport.solver.problem.arrays import ByLimit, Covariances, Form, Groups, Multipliers, Posed
from jaxport.solver.problem.nested import mapped
from jaxport.solver.problem.tolerances import HUGE, TINY
from jaxport.solver.problem.usage import by_row, pieces_of, total

OVER_RELAXATION = 1.6
# Prices take about this fraction of the step that would meet their limits.
PRICE_RESIDUAL = 2.0
AVERAGED_ITERATIONS = 60


class Iterate(NamedTuple):
    point: Array  # the splitting's own variable: the coordinates, less a step along the shared gradient
    tangent: Array
    prices: ByLimit[Array]
    trade_prices: Array


class Progress(NamedTuple):
    iterate: Iterate
    mixture: Mixture
    before: Iterate
    weights_before: Array
    summed: tuple  # the multipliers of the later iterations, in a plan of several periods


class Relaxed(NamedTuple):
    multipliers: Multipliers
    stiffness: Float[Array, " rows"]  # to iterate on with, as a multiple of the problem's
    mixture: Mixture
    unsettled: Bool[Array, " rows"]  # whether the price of risk is still far from its place


class SharedStep(NamedTuple):
    """All of the shared half-step that depends on the weight on risk."""

    damping: Array
    budget_direction: Array
    budget_stiffness: Array


class Splitting:
    """The two half-steps for a round's nodes, with all that does not change between iterations."""

    def __init__(
        self,
        form: Form,
        groups: Groups,
        covariances: Covariances,
        posed: Posed,
        allowed: UInt8[Array, "rows periods assets"],
        stiffness: Float[Array, " rows"],
        caution: Float[Array, " rows"],
    ) -> None:
        self.precision, self.assets = covariances.metric.dtype, allowed.shape[-1]
        posed, self.diagonal = mapped(lambda part: part.astype(self.precision), (posed, covariances.diagonal))
        self.form, self.groups, self.covariances, self.posed = form, groups, covariances, posed
        self.least, self.most = form.split(posed.least), form.split(posed.most)
        self.pieces = pieces_of(form, posed.dealing, posed.previous)
        self.stiffness = posed.each.stiffness * stiffness[:, None, None]
        self.step = (1 / self.stiffness) * (1 / covariances.metric)
        self.asset_step, self.sum_step = self.step[..., : self.assets], self.step[..., self.assets :]
        huge = xp.asarray(HUGE, self.precision)
        self.possible = [xp.where(allows(allowed, index), huge, -huge) for index in range(form.pieces)]
        self.ascent = Ascent(
            form, groups, posed, self.pieces, allowed, self.asset_step, self.stiffness, caution[:, None, None]
        )
        self.steady = None if form.counts.risk else self._shared(posed.each.risk_weight)

    def _less_modes(self, point: Array, shares: Array) -> Array:
        return point - times(shares * times(point, self.covariances.to_modes), self.covariances.from_modes)

    def _shared(self, risk_weight: Array) -> SharedStep:
        modal_risk = 2 * risk_weight * self.covariances.spectrum / self.stiffness
        # The last modes would part the sums from their weights, so they are removed altogether.
        rigid = xp.arange(modal_risk.shape[-1]) >= modal_risk.shape[-1] - self.form.counts.sums
        damping = xp.where(rigid, 1, modal_risk / (modal_risk + 1))
        direction = self._less_modes(
            xp.where(xp.arange(self.step.shape[-1]) < self.assets, self.step, 0), damping
        )
        return SharedStep(damping, direction, 1 / xp.maximum(total(direction[..., : self.assets]), TINY))

    def _with_sums(self, weights: Array) -> Array:
        if self.groups.sums is None:
            return weights
        return xp.concatenate([weights, by_row(weights, self.groups.sums.astype(self.precision))], axis=-1)

    def _priced(self, prices: ByLimit[Array], trade_prices: Array) -> Priced:
        return priced(self.form, self.groups, self.diagonal, self.posed, prices, trade_prices)

    def start(self, multipliers: Multipliers) -> Iterate:
        """The iterate that these multipliers would have if they were optimal."""
        tangent, packed, trade_prices = map(usable, multipliers)
        prices = self.form.split(
            xp.where(xp.isinf(xp.where(packed > 0, self.posed.most, self.posed.least)), 0, packed)
        )
        weight = 2 * (self.posed.each.risk_weight + total(prices.risk))
        if self.groups.sums is None:
            point = self._less_modes(tangent, weight * self.covariances.spectrum / self.stiffness)
            return Iterate(point - self.step * prices.budget, tangent, prices, trade_prices)
        slope = weight * shared_risk(self.covariances, tangent.astype(float)).astype(self.precision)
        slope = slope + prices.budget + by_asset(prices.sums, self.groups.sums)
        point = self._with_sums(tangent) - self.step * xp.concatenate([slope, -prices.sums], axis=-1)
        return Iterate(point, tangent, prices, trade_prices)

    def own_step(self, iterate: Iterate) -> tuple[Mixture, Iterate, Priced]:
        """Prices move first and the weights answer them: in the other order the iteration can cycle."""
        point, own = iterate.point[..., : self.assets], self._priced(iterate.prices, iterate.trade_prices)
        bridges = bridges_between(own, self.pieces)
        mixture, crossings = proximal(own, self.pieces, bridges, self.possible, point, self.asset_step)
        variance = self._variance(mixture) if self.form.counts.risk else None
        prices, trade_prices = self.ascent.step(
            own, mixture, crossings, iterate.prices, iterate.trade_prices, variance
        )
        whole = iterate.point
        if self.form.counts.risk and self.posed.pull is not None:
            # The benchmark's pull nearly cancels the shared risk's. If only the pull grew with the price, the
            # weights would leap, and their risk would raise the price again.
            point = point - self.asset_step * (prices.risk - iterate.prices.risk) * self.posed.pull
            whole = xp.concatenate([point, whole[..., self.assets :]], axis=-1)
        own = self._priced(prices, trade_prices)
        mixture, _ = proximal(own, self.pieces, bridges, self.possible, point, self.asset_step)
        return mixture, Iterate(whole, iterate.tangent, prices, trade_prices), own

    def _variance(self, mixture: Mixture) -> Array:
        modes = times(self._with_sums(mixture.weights), self.covariances.to_modes)
        own = self.diagonal * mixture.mean(mixture.left**2, mixture.right**2)
        return total(self.covariances.spectrum * modes**2) + total(own)

    def advance(self, iterate: Iterate) -> tuple[Iterate, Mixture]:
        mixture, iterate, own = self.own_step(iterate)
        (prices, trade_prices), coordinates = iterate[2:], mixture.weights
        if self.groups.sums is not None:
            wanted = iterate.point[..., self.assets :]
            sums = median(self.least.sums, wanted, self.most.sums)
            prices = prices._replace(sums=(wanted - sums) / self.sum_step)
            coordinates = xp.concatenate([coordinates, sums], axis=-1)

        shared = self.steady or self._shared(own.risk_weight)
        unpriced = self._less_modes(2 * coordinates - iterate.point, shared.damping)
        invested = total(unpriced[..., : self.assets])
        price = median(0.0, (invested - 1) * shared.budget_stiffness, own.return_weight * self.posed.spread)
        price = median(
            (invested - self.most.budget) * shared.budget_stiffness,
            price,
            (invested - self.least.budget) * shared.budget_stiffness,
        )
        tangent = unpriced - price * shared.budget_direction
        point = iterate.point + OVER_RELAXATION * (tangent - coordinates)
        return Iterate(
            point, tangent[..., : self.assets], prices._replace(budget=price), trade_prices
        ), mixture

    def stiffening(self, before: Iterate, after: Iterate, weights: Array, last_weights: Array) -> Array:
        """Stiffer if the half-steps disagree by more than they move, and softer if by less.

        A price that is still moving stands for a limit that the weights pass, which is a disagreement too.
        """
        metric = self.covariances.metric[..., : self.assets]
        apart = (after.tangent - weights) ** 2
        if self.form.has_side_limits or after.trade_prices.shape[1]:
            # The price of risk moves the benchmark's pull, but `own_step` makes up for that.
            earlier = before.prices._replace(risk=after.prices.risk)
            old, new = (
                self._priced(earlier, before.trade_prices),
                self._priced(after.prices, after.trade_prices),
            )
            pushed = xp.abs(new.slope - old.slope) + xp.abs(new.buying - old.buying)
            apart = apart + (PRICE_RESIDUAL * self.asset_step * pushed) ** 2
        disagreement, movement = (
            (metric * part).sum(axis=(1, 2)) for part in (apart, (last_weights - weights) ** 2)
        )
        settled = max(100 * xp.finfo(self.precision).eps ** 2, 1e-20)
        return median(0.4, xp.sqrt(xp.sqrt((disagreement / 2 + settled) / (movement + settled))), 2.5)


def relax(
    groups: Groups,
    covariances: Covariances,
    posed: Posed,
    allowed: UInt8[Array, "rows periods assets"],
    multipliers: Multipliers,
    stiffness: Float[Array, " rows"],
    caution: Float[Array, " rows"],
    iterations: Int[Array, ""],
    *,
    form: Form,
) -> Relaxed:
    """Iterate in the precision of `covariances.metric`. Nothing here needs to be exact, or even finite.

    The steps of the prices are divided by `caution`.
    """
    splitting = Splitting(form, groups, covariances, posed, allowed, stiffness, caution)
    start = splitting.start(multipliers)
    # The trade prices of a nearly linear plan circle their optimum, so a long round averages its later half.
    early = xp.where(iterations >= AVERAGED_ITERATIONS, iterations // 2, iterations - 1)

    def advance(turn: Array, so_far: Progress) -> Progress:
        iterate, mixture = splitting.advance(so_far.iterate)
        summed = so_far.summed and mapped(
            lambda old, new: xp.where(turn > early, old + new, new), so_far.summed, iterate[1:]
        )
        return Progress(iterate, mixture, so_far.iterate, so_far.mixture.weights, summed)

    zeros = xp.zeros_like(start.tangent)
    blank = Mixture(zeros, (zeros,) * (form.pieces - 1), zeros, zeros, zeros)
    iterate, mixture, before, weights, summed = xp.fori_loop(
        0,
        iterations,
        advance,
        Progress(start, blank, start, zeros, start[1:] if allowed.shape[1] > 1 else ()),
    )
    count = (iterations - early).astype(zeros.dtype)
    tangent, prices, trade_prices = mapped(lambda part: part / count, summed) or iterate[1:]
    return Relaxed(
        Multipliers(tangent, xp.concatenate(prices, axis=-1), trade_prices),
        stiffness * splitting.stiffening(before, iterate, mixture.weights, weights),
        mixture,
        splitting.ascent.is_unsettled(before.prices, iterate.prices),
    )
