"""From supports to plans: gather each support's block, and solve the periods in turn.

In a plan of several periods, each trades from the exact weights of the one before. It meets the next period
through the relaxation's trade prices, and is anchored to the relaxation's weights.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxport.solver.kernels.moving import gather, once
from jaxport.solver.kernels.qp.faces import SUPPORTS, Product, Written
from jaxport.solver.kernels.qp.supports import Kinked, SideLimits, Solver, Support
from jaxport.solver.kernels.relaxation.bound import usable
from jaxport.solver.problem.arrays import ByLimit, Covariances, Form, Groups, Multipliers, Posed
from jaxport.solver.problem.tolerances import SLACK_SHARE
from jaxport.solver.problem.usage import pieces_of, trade_cost

# Of the iteration's stiffness.
ANCHORING = 1.0


class Chosen(NamedTuple):
    """The piece that each asset lies in, and what the relaxation knew."""

    low: Array
    high: Array
    held: Array
    traded: Array
    start: Array
    prices: Array
    next_trade_price: Array


def best_plans(
    form: Form,
    width: int,
    groups: Groups,
    covariances: Covariances,
    posed: Posed,
    piece: Int[Array, "rows periods assets"],
    start: Float[Array, "rows periods assets"],
    multipliers: Multipliers,
    most_steps: Int[Array, " rows"],
) -> Multipliers:
    """The best weights in these pieces, as a tangent, with the prices that prove them so.

    No support may hold more than `width` assets.
    """
    pieces = pieces_of(form, posed.dealing, posed.previous)
    ends = once(
        [reduce(partial(_if_in, piece), enumerate(part), jnp.zeros(())) for part in zip(*pieces, strict=True)]
    )
    start, prices, trade_prices = (usable(part).astype(float) for part in (start, *multipliers[1:]))
    chosen = Chosen._make([*ends, start, prices, jnp.pad(trade_prices, ((0, 0), (0, 1), (0, 0)))])
    # Each support is handed over as a record of one row.
    axes = jax.tree.map(lambda part: None if len(part) == 1 else 0, posed)
    apart = jax.tree.map(lambda part: part if len(part) == 1 else part[:, None], posed)
    solve = partial(_best_plan, form, width, groups, covariances)
    weights, prices = jax.vmap(solve, (axes, 0, 0), axis_name=SUPPORTS)(apart, chosen, most_steps)
    return Multipliers(weights, prices, trade_prices)


def _if_in(piece: Array, otherwise: Array | float, option: tuple[int, Array | float]) -> Array:
    return jnp.where(piece == option[0], option[1], otherwise)


def _best_plan(
    form: Form,
    width: int,
    groups: Groups,
    covariances: Covariances,
    posed: Posed,
    chosen: Chosen,
    most_steps: Array,
) -> tuple[Array, Array]:
    periods, assets = chosen.low.shape
    each, posed = posed.each, jax.tree.map(lambda part: part[0], posed)
    return_weight, risk_weight, turnover_weight, *_, stiffness, covariance = (part[0, 0, 0] for part in each)
    covariance = 0 if len(covariances.diagonal) == 1 else covariance.astype(jnp.int32)

    def solve_period(previous: Array, period: Array | int) -> tuple[Array, tuple[Array, Array]]:
        now, dealing = jax.tree.map(lambda part: part[period], (chosen, posed.dealing))
        least, most, hint = (
            form.split(part) for part in (posed.least[period], posed.most[period], now.prices)
        )
        if groups.frozen is not None:
            low, high, held = (jnp.where(groups.frozen[period], previous, part) for part in now[:3])
            now = now._replace(low=low, high=high, held=jnp.abs(held))
        slots = Slots(now.held > 0, width)
        kink, short = slots.of(previous), slots.of(now.low + now.high) < 0

        def traded(buying: Array, selling: Array, slope: Array | float, borrowing: Array | float) -> Kinked:
            """Costs on both sides of the previous weights, counted as in `usage.measure`, plus a slope."""
            idle = trade_cost(-previous, buying, selling)
            at_kink = jnp.where(period > 0, idle.sum(), 0) + (slope * kink - slots.of(idle)).sum()
            return Kinked(slope + slots.of(buying), slope - slots.of(selling, cash=borrowing), at_kink)

        def linear(slope: Array) -> Kinked:
            return Kinked(slope, slope, (slope * kink).sum(axis=-1))

        slope = -slots.of(posed.gain[period])
        if dealing.short_fee is not None:
            slope -= short * slots.of(dealing.short_fee)
        shortfall = traded(dealing.buying_cost, dealing.selling_cost, slope, posed.spread[period, 0])
        if dealing.trade_fee is not None:
            shortfall = shortfall._replace(at_kink=shortfall.at_kink + (dealing.trade_fee * now.traded).sum())
        turnover = traded(jnp.ones(assets), jnp.ones(assets), 0.0, 0.0)
        pull = jnp.zeros_like(kink) if posed.pull is None else slots.of(posed.pull[period])
        further = -risk_weight * pull - (slots.of(now.next_trade_price) if periods > 1 else 0)
        objective = [return_weight * side + further for side in shortfall[:2]]
        if form.counts.turnover:
            objective = [
                side + turnover_weight * more for side, more in zip(objective, turnover, strict=False)
            ]

        side, columns = None, slice(form.columns().sums.start, form.columns().risk.stop)
        if posed.slack is not None:
            rows = ByLimit(
                budget=None,
                holdings=None,
                sums=None if groups.sums is None else linear(jax.vmap(slots.of)(groups.sums[period])),
                turnover=turnover,
                gross=linear(slots.of(jnp.ones(assets)) * jnp.where(short, -1, 1)),
                shortfall=shortfall,
                risk=linear(jnp.zeros_like(kink)),
                trades=None,
            )
            used = [
                Kinked(row.above.reshape(count, -1), row.below.reshape(count, -1), row.at_kink.reshape(count))
                for row, count in zip(rows, form.counts, strict=True)
                if row and count
            ]
            side = SideLimits(
                jax.tree.map(lambda *parts: jnp.concatenate(parts), *used),
                posed.least[period, columns],
                posed.most[period, columns],
                SLACK_SHARE * posed.slack[period, columns],
                now.prices[columns],
                pull if form.counts.risk else None,
            )
        anchoring = 0.0
        if periods > 1:
            anchoring = (
                ANCHORING
                * stiffness
                * slots.of(covariances.metric[covariance, period, :assets].astype(float))
            )
        start = slots.of(now.start)
        support = Support(
            risk_weight,
            anchoring,
            Kinked(objective[0], objective[1], jnp.zeros(())),
            kink,
            slots.of(now.low, cash=1 - most.budget[0]),
            slots.of(now.high, cash=1 - least.budget[0]),
            side,
            start.at[-1].set(1 - start.sum()),
            hint.budget[0],
        )
        solved = Solver(support, _hessian(covariances, covariance, period, slots)).solve(most_steps)
        weights = slots.spread_out(solved.weights)
        prices = now.prices.at[0].set(solved.budget_price)
        return weights, (weights, prices if side is None else prices.at[columns].set(solved.side_prices))

    if periods == 1:
        return jax.tree.map(lambda part: part[None], solve_period(posed.previous[0], 0)[1])
    return lax.scan(solve_period, posed.previous[0], jnp.arange(periods))[1]


class Slots:
    """The held assets, packed into `width` entries with cash after them. Unused entries are zero."""

    def __init__(self, held: Array, width: int) -> None:
        self.held, self.whole = held, width >= len(held)
        if self.whole:
            self.used = jnp.append(held, False)
            self.columns = jnp.minimum(jnp.arange(len(held) + 1), len(held) - 1)
            return
        self.counts = jnp.cumsum(held, dtype=jnp.int32)
        self.held &= self.counts <= width
        slots = jnp.arange(width + 1, dtype=jnp.int32)
        self.used = slots < jnp.minimum(self.counts[-1], width)
        self.columns = jnp.minimum(
            (self.counts <= slots[:, None]).sum(axis=1, dtype=jnp.int32), len(held) - 1
        )

    def of(self, values: Array, cash: Array | float = 0.0) -> Array:
        packed = jnp.where(self.used, values.at[self.columns].get(mode="promise_in_bounds"), 0)
        return jnp.where(jnp.arange(len(packed)) == len(packed) - 1, cash, packed)

    def spread_out(self, packed: Array) -> Array:
        return jnp.where(
            self.held, packed[:-1] if self.whole else packed.at[self.counts - 1].get(mode="clip"), 0
        )


# Elimination is quadratic in memory and cubic in time, so wider supports use conjugate gradients.
WIDEST_BLOCK = 128


def _hessian(
    covariances: Covariances, row: Array | int, period: Array | int, slots: Slots
) -> Written | Product:
    diagonal, columns, shared = slots.of(covariances.diagonal[row, period]), slots.columns, covariances.shared
    if len(columns) <= WIDEST_BLOCK + 1:
        _, periods, assets = covariances.diagonal.shape
        rows = (row * periods + period) * assets + columns
        if covariances.is_root:
            loadings = gather(shared.reshape(-1, shared.shape[-1]), rows)
            block = loadings @ loadings.T
        else:
            block = shared.ravel().at[rows[:, None] * assets + columns].get(mode="promise_in_bounds")
        return Written(2 * (block * (slots.used & slots.used[:, None]) + diagonal * jnp.eye(len(columns))))
    shared = shared[row, period]

    def times(packed: Array) -> Array:
        product = slots.spread_out(packed) @ shared
        return 2 * (slots.of(shared @ product if covariances.is_root else product) + diagonal * packed)

    own = (shared**2).sum(axis=1) if covariances.is_root else jnp.diagonal(shared)
    return Product(times, 2 * (slots.of(own) + diagonal))
