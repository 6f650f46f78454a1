"""What plans cost and how much of each limit they use. The host and the kernels both judge plans by this."""

from typing import Generic, NamedTuple

from jaxtyping import Bool, Float, Shaped

from jaxport.solver.problem.arrays import Array, ByLimit, Dealing, Form, Groups, Posed
from jaxport.solver.problem.tolerances import LIMIT_KEPT


class Piece(NamedTuple, Generic[Array]):
    """Part of the range of each asset's weight. A point has the very same array at both ends."""

    low: Array | float
    high: Array | float
    held: Array | float  # 1 if a weight in it counts as a holding
    traded: Array | float  # 1 if it counts as a trade, less 1 if holding nothing does

    @property
    def is_point(self) -> bool:
        return self.low is self.high


def pieces_of(form: Form, dealing: Dealing, previous: Float[Array, "rows 1 assets"]) -> list[Piece]:
    """In ascending order, as listed in `Form`."""
    xp = previous.__array_namespace__()
    unheld = (previous == 0).astype(previous.dtype)
    intervals = [Piece(low, high, 1.0, unheld) for low, high in zip(dealing.lows, dealing.highs, strict=True)]

    def point(at: Array) -> Piece:
        return Piece(at, at, (at != 0).astype(at.dtype), (at != previous).astype(at.dtype) + unheld - 1)

    nothing = 0.0
    zero = Piece(nothing, nothing, nothing, nothing)
    if form.shorts and form.trading:
        lower, higher = point(xp.minimum(previous, 0)), point(xp.maximum(previous, 0))
        return [intervals[0], lower, intervals[1], higher, intervals[2]]
    if form.trading:
        return [zero, intervals[0], point(previous), intervals[1]]
    return [intervals[0], zero, intervals[1]] if form.shorts else [zero, intervals[0]]


def total(values: Shaped[Array, "*rows assets"]) -> Shaped[Array, "*rows 1"]:
    return values.sum(axis=-1, keepdims=True)


def greatest(values: Float[Array, "*rows assets"]) -> Float[Array, "*rows 1"]:
    return values.max(axis=-1, keepdims=True)


def smallest(values: Float[Array, "*rows assets"]) -> Float[Array, "*rows 1"]:
    return values.min(axis=-1, keepdims=True)


def by_row(
    values: Float[Array, "rows periods assets"], coefficients: Float[Array, "periods count assets"]
) -> Float[Array, "rows periods count"]:
    if len(coefficients) == 1:
        return (values[:, 0] @ coefficients[0].T)[:, None]
    return (values.swapaxes(0, 1) @ coefficients.mT).swapaxes(0, 1)


def counted(groups: Groups, held: Float[Array, "rows periods assets"]) -> Float[Array, "rows periods count"]:
    """The usage of each limit on holdings."""
    if groups.members is None:
        return total(held)
    xp = held.__array_namespace__()
    return xp.concat([total(held), by_row(held, groups.members.astype(held.dtype))], axis=-1)


def trade_cost(
    change: Float[Array, "*#rows assets"], buying: Array | float, selling: Array | float
) -> Float[Array, "*#rows assets"]:
    return change.__array_namespace__().maximum(buying * change, -selling * change)


def measure(
    form: Form,
    groups: Groups,
    posed: Posed,
    plans: Float[Array, "rows periods assets"],
    variance: Float[Array, "rows periods 1"],
) -> tuple[Float[Array, " rows"], Float[Array, "rows periods limits"]]:
    """The loss of each plan, and its usage of each limit."""
    xp, dealing, each = plans.__array_namespace__(), posed.dealing, posed.each
    # The trades of the plan that holds nothing, from which costs and usages are counted.
    idle, change = -posed.previous, plans - posed.previous
    if plans.shape[1] > 1:
        idle = xp.concat([idle, xp.zeros_like(plans[:, 1:])], axis=1)
        change = xp.concat([change[:, :1], plans[:, 1:] - plans[:, :-1]], axis=1)
    trades = (change != 0).astype(plans.dtype) - (idle != 0).astype(plans.dtype)
    costs = trade_cost(change, dealing.buying_cost, dealing.selling_cost)
    costs -= trade_cost(idle, dealing.buying_cost, dealing.selling_cost)
    if dealing.short_fee is not None:
        costs += dealing.short_fee * xp.maximum(-plans, 0)
    if dealing.trade_fee is not None:
        costs += dealing.trade_fee * trades
    if dealing.impact is not None:
        costs += dealing.impact * (change**2 - idle**2)
    invested = total(plans)
    shortfall = total(costs - posed.gain * plans) + posed.spread * xp.maximum(invested - 1, 0)
    risk = variance if posed.pull is None else variance - total(posed.pull * plans)
    loss = each.return_weight * shortfall + each.risk_weight * risk
    turnover = total(xp.abs(change) - xp.abs(idle)) if form.counts.turnover else None
    if turnover is not None:
        loss += each.turnover_weight * turnover

    usages = ByLimit(
        budget=invested,
        holdings=counted(groups, (plans != 0).astype(plans.dtype)),
        sums=None if groups.sums is None else by_row(plans, groups.sums),
        turnover=turnover,
        gross=total(xp.abs(plans)) if form.counts.gross else None,
        shortfall=shortfall,
        risk=risk,
        trades=total(trades) if form.counts.trades else None,
    )
    usage = xp.concat([part for part, count in zip(usages, form.counts, strict=True) if count], axis=-1)
    return each.offset[:, 0, 0] + loss.sum(axis=(1, 2)), usage


def keeps_limits(
    groups: Groups,
    posed: Posed,
    plans: Float[Array, "rows periods assets"],
    usage: Float[Array, "rows periods limits"],
) -> Bool[Array, " rows"]:
    """All but those on single positions."""
    slack = LIMIT_KEPT if posed.slack is None else posed.slack
    kept = ((usage >= posed.least - slack) & (usage <= posed.most + slack)).all(axis=(1, 2))
    if groups.frozen is not None:
        kept &= ~(groups.frozen[1:] & (plans[:, 1:] != plans[:, :-1])).any(axis=(1, 2))
    return kept


def cutoffs(posed: Posed, loss: Float[Array, " rows"], gap: Array | float) -> Float[Array, " rows"]:
    """A node whose bound reaches this holds nothing that is better by more than the gap."""
    xp, each = loss.__array_namespace__(), posed.each
    ceiling = each.ceiling[:, 0, 0]
    found = xp.minimum(loss, ceiling)
    return xp.where(loss < ceiling, found - gap * xp.maximum(xp.abs(found), each.floor[:, 0, 0]), ceiling)
