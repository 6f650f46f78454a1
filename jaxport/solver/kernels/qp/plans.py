"""From supports to plans: gather each support's block, and solve the periods in turn.

In a plan of several periods, each trades from the exact weights of the one before. It meets the next period
through the relaxation's trade prices, and is anchored to the relaxation's weights.
"""

from functools import partial, reduce
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Array, gather, xp
from jaxport.solver.kernels.qp.faces import Factored, Written
from jaxport.solver.kernels.qp.support_problem import Kinked, SideLimits, Support
from jaxport.solver.kernels.qp.supports import solve_support
from jaxport.solver.kernels.relaxation.bound import usable
from jaxport.solver.problem.arrays import ByLimit, Covariances, Form, Groups, Multipliers, Posed
from jaxport.solver.problem.nested import mapped
from jaxport.solver.problem.tolerances import SLACK_SHARE
from jaxport.solver.problem.usage import pieces_of, total, trade_cost

# Of the iteration's stiffness.
ANCHORING = 1.0
# Elimination is quadratic in memory and cubic in time, so wider supports use conjugate gradients.
WIDEST_BLOCK = 128
# Up to here, comparing every slot with every asset costs less than writing each asset to its slot.
MOST_PAIRS = 1 << 15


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
    ends = xp.once(
        [reduce(partial(_if_in, piece), enumerate(part), 0.0) for part in zip(*pieces, strict=True)]
    )
    start, prices, trade_prices = (usable(part).astype(float) for part in (start, *multipliers[1:]))
    next_trade_price = xp.concatenate([trade_prices, xp.zeros_like(start[:, :1])], axis=1)
    chosen = Chosen._make([*ends, start, prices, next_trade_price])
    solve = partial(_solve_period, form, width, groups, covariances, posed, chosen, most_steps[:, None])
    if start.shape[1] == 1:
        weights, prices = (part[:, None] for part in solve(posed.previous[:, 0], 0)[1])
    else:
        by_period = xp.scan(solve, posed.previous[:, 0], xp.arange(start.shape[1]))[1]
        weights, prices = (part.swapaxes(0, 1) for part in by_period)
    return Multipliers(weights, prices, trade_prices)


def _if_in(piece: Array, otherwise: Array | float, option: tuple[int, Array | float]) -> Array:
    return xp.where(piece == option[0], option[1], otherwise)


def _solve_period(
    form: Form,
    width: int,
    groups: Groups,
    covariances: Covariances,
    posed: Posed,
    chosen: Chosen,
    most_steps: Array,
    previous: Float[Array, "rows assets"],
    period: Array | int,
) -> tuple[Array, tuple[Array, Array]]:
    periods, each = chosen.low.shape[1], mapped(lambda part: part[:, 0], posed.each)
    now, own = mapped(lambda part: part[:, period], (chosen, posed._replace(scalars=None, previous=None)))
    dealing, least, most = own.dealing, form.split(own.least), form.split(own.most)
    if groups.frozen is not None:
        low, high, held = (xp.where(groups.frozen[period], previous, part) for part in now[:3])
        now = now._replace(low=low, high=high, held=abs(held))
    slots = Slots(now.held > 0, width)
    kink, short, ones = slots.of(previous), slots.of(now.low + now.high) < 0, slots.used.astype(float)

    def traded(buying: Array, selling: Array, slope: Array | float, borrowing: Array | float) -> Kinked:
        """Costs on both sides of the previous weights, counted as in `usage.measure`, plus a slope."""
        idle = trade_cost(-previous, buying, selling)
        at_kink = xp.where(period > 0, total(idle), 0) + total(slope * kink - slots.of(idle))
        above, below = slope + slots.of(buying), slope - slots.of(selling, cash=borrowing)
        return Kinked(above[:, None], below[:, None], at_kink)

    def linear(slope: Float[Array, "rows limits size"]) -> Kinked:
        return Kinked(slope, slope, xp.matvec(slope, kink))

    slope = -slots.of(own.gain)
    if dealing.short_fee is not None:
        slope = slope - short * slots.of(dealing.short_fee)
    shortfall = traded(dealing.buying_cost, dealing.selling_cost, slope, own.spread)
    if dealing.trade_fee is not None:
        shortfall = shortfall._replace(at_kink=shortfall.at_kink + total(dealing.trade_fee * now.traded))
    pull, start = xp.zeros_like(kink) if own.pull is None else slots.of(own.pull), slots.of(now.start)
    further, curvature = -each.risk_weight * pull, None
    if dealing.impact is not None:
        curvature = 2 * each.return_weight * slots.of(dealing.impact)
        further = further - curvature * kink
    covariance = each.covariance[:, 0].astype(xp.int32)
    if periods > 1:
        metric = gather(covariances.metric, covariance)[:, period, : previous.shape[1]].astype(float)
        curvature = ANCHORING * each.stiffness * slots.of(metric)
        further = further - (slots.of(now.next_trade_price) + curvature * start)
    above, below = (each.return_weight * side[:, 0] + further for side in shortfall[:2])
    if form.counts.turnover:
        above, below = above + each.turnover_weight * ones, below - each.turnover_weight * ones

    side, columns = None, slice(form.columns().sums.start, form.columns().risk.stop)
    if own.slack is not None:
        unit = xp.ones((1, previous.shape[1]))
        rows = ByLimit(
            budget=None,
            holdings=None,
            sums=None if groups.sums is None else linear(slots.rows_of(groups.sums[period].T).mT),
            turnover=traded(unit, unit, 0.0, 0.0) if form.counts.turnover else None,
            gross=linear(xp.where(short, -ones, ones)[:, None]) if form.counts.gross else None,
            shortfall=shortfall if form.counts.shortfall else None,
            risk=linear(xp.zeros_like(kink)[:, None]) if form.counts.risk else None,
            trades=None,
        )
        side = SideLimits(
            mapped(lambda *parts: xp.concatenate(parts, axis=1), *(row for row in rows if row)),
            own.least[:, columns],
            own.most[:, columns],
            SLACK_SHARE * own.slack[:, columns],
            now.prices[:, columns],
            pull if form.counts.risk else None,
        )
    support = Support(
        each.risk_weight,
        curvature,
        above,
        below,
        kink,
        slots.of(now.low, cash=1 - most.budget),
        slots.of(now.high, cash=1 - least.budget),
        side,
        xp.where(slots.is_cash, 1 - total(start), start),
        now.prices[:, :1],
        most_steps,
    )
    solved = xp.vmap(solve_support, support, _hessian(covariances, covariance, period, slots))
    weights = slots.spread_out(solved.weights)
    prices = [solved.budget_price, now.prices[:, 1:]]
    if side is not None:
        prices[1:] = now.prices[:, 1 : columns.start], solved.side_prices, now.prices[:, columns.stop :]
    return weights, (weights, xp.concatenate(prices, axis=1))


class Slots:
    """The held assets, packed into at most `width` entries with cash after them. Unused entries are zero."""

    def __init__(self, held: Bool[Array, "rows assets"], width: int) -> None:
        rows, assets = held.shape
        width = xp.fitted(min(width, assets), lambda: held.sum(axis=1).max())
        slots, self.row = xp.arange(width + 1, dtype=xp.int32), xp.arange(rows, dtype=xp.int32)[:, None]
        self.counts = xp.cumsum(held, axis=1, dtype=xp.int32)
        self.held, self.is_cash = held & (self.counts <= width), slots == width
        self.used = slots < xp.minimum(self.counts[:, -1:], width)
        if width * assets <= MOST_PAIRS:
            before = (self.counts[:, None] <= slots[:, None]).sum(axis=2, dtype=xp.int32)
            self.columns = xp.minimum(before, assets - 1)
        else:
            places = xp.where(self.held, self.counts - 1 + (width + 1) * self.row, rows * (width + 1))
            every = xp.tile(xp.arange(assets, dtype=xp.int32), rows)
            columns = xp.update(xp.zeros(rows * (width + 1), xp.int32), places.reshape(-1), every)
            self.columns = columns.reshape(rows, -1)
        self.places = self.columns + assets * self.row

    def of(self, values: Float[Array, "#rows assets"], cash: Array | float = 0.0) -> Array:
        packed = xp.rows_of(values.reshape(-1), self.columns if len(values) == 1 else self.places)
        return xp.where(self.used, packed, xp.where(self.is_cash, cash, 0))

    def rows_of(self, table: Float[Array, "assets columns"], first: Array | int = 0) -> Array:
        return xp.where(self.used[:, :, None], xp.rows_of(table, first + self.columns), 0)

    def spread_out(self, packed: Array) -> Float[Array, "rows assets"]:
        size = packed.shape[1]
        places = xp.minimum(xp.maximum(self.counts, 1), size) - 1 + size * self.row
        return xp.where(self.held, xp.rows_of(packed.reshape(-1), places), 0)


def _hessian(
    covariances: Covariances, covariance: Int[Array, " rows"], period: Array | int, slots: Slots
) -> Written | Factored:
    (count, periods, assets), shared, size = (
        covariances.diagonal.shape,
        covariances.shared,
        len(slots.is_cash),
    )
    own = 2 * slots.of(gather(covariances.diagonal, covariance)[:, period])
    first = ((covariance[:, None] if count > 1 else 0) * periods + period) * assets
    if covariances.is_root:
        loadings = slots.rows_of(shared.reshape(-1, shared.shape[-1]), first)
        diagonal = 2 * (loadings**2).sum(axis=2) + own
        if size > WIDEST_BLOCK + 1:
            return Factored(2 * loadings, loadings, own, diagonal)
        block = 2 * (loadings @ loadings.mT)
    else:
        entries, rows = shared.reshape(-1), (first + slots.columns) * assets
        block = xp.rows_of(entries, rows[:, :, None] + slots.columns[:, None])
        block = xp.where(slots.used[:, None] & slots.used[:, :, None], 2 * block, 0)
        diagonal = xp.where(slots.used, 2 * xp.rows_of(entries, rows + slots.columns), 0) + own
        if size > WIDEST_BLOCK + 1:
            return Factored(block, None, own, diagonal)
    return Written(block + own[:, :, None] * xp.eye(size), diagonal)
