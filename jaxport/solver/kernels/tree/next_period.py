"""Start a cell's next period as soon as this one is proven, without a return to the host."""

from jaxtyping import Bool, Float, Int

from jaxport.solver.kernels.operations import Array, gather, scatter, xp
from jaxport.solver.problem.arrays import (
    Findings,
    Form,
    Links,
    Multipliers,
    Nodes,
    Posed,
    Request,
    Scalars,
    Tally,
)
from jaxport.solver.problem.usage import cutoffs, total, trade_cost


def starting_from(form: Form, posed: Posed, previous: Float[Array, "rows 1 assets"]) -> Posed:
    """The same problems from other weights. Costs and usages are counted from those of selling all."""
    costs = posed.dealing.buying_cost, posed.dealing.selling_cost
    dearer = total(trade_cost(-previous, *costs) - trade_cost(-posed.previous, *costs))
    if posed.dealing.impact is not None:
        dearer = dearer + total(posed.dealing.impact * (previous**2 - posed.previous**2))
    larger = total(xp.abs(previous) - xp.abs(posed.previous))
    shifted = xp.array([name in ("offset", "ceiling") for name in Scalars._fields])
    most, columns = posed.most, form.columns()
    for at, more in ((columns.turnover, larger), (columns.shortfall, dearer)):
        if at.stop > at.start:
            most = most - xp.where(xp.arange(most.shape[-1]) == at.start, more, 0)
    scalars = posed.scalars + shifted * (posed.each.return_weight * dearer)[:, 0]
    return posed._replace(scalars=scalars, previous=previous, most=most)


def follow(
    links: Links,
    posed: Posed,
    problem: Int[Array, " rows"],
    children: Int[Array, " rows"],
    tally: Tally,
    findings: Findings,
    request: Request[Array],
) -> tuple[Links, Nodes, Bool[Array, " rows"]]:
    """For each node of a round, the root of its problem's successor, and whether that is now to start.

    `problem` is past the tables for a lane that has no node.
    """
    nowhere, lane = len(links.open), xp.arange(len(problem))
    still_open = xp.update(links.open, problem, children - 1, "add")
    here, after = xp.minimum(problem, nowhere - 1), problem + request.stride.astype(xp.int32)
    loss, set_aside, plan, prices = gather(
        (tally.loss, tally.set_aside, findings.plan, findings.prices), here
    )
    first = ~((problem[:, None] == problem) & (lane[:, None] > lane)).any(axis=1)
    proven = (
        (gather(still_open, here) == 0) & (loss < xp.inf) & (set_aside >= cutoffs(posed, loss, request.gap))
    )
    starts = first & proven & (after < request.problems) & (request.stride > 0)

    previous = xp.where(request.drifting > 0, _drifted(posed, plan, *gather(links[-2:], here)), plan)
    root = Nodes(
        after[:, None] * xp.array([1, 0, 0], xp.int32),
        gather(links.allowed, xp.minimum(after, nowhere - 1)),
        xp.full(loss.shape, -xp.inf),
        xp.ones(loss.shape, prices.dtype),
        Multipliers(previous.astype(prices.dtype), prices, xp.zeros_like(plan[:, 1:], prices.dtype)),
    )
    previous = scatter(links.previous, xp.where(starts, after, nowhere), previous)
    return links._replace(open=still_open, previous=previous), root, starts


def _drifted(posed: Posed, plan: Array, returns: Array, lending: Array) -> Array:
    """As in `model/accounting/drift.py`, which the host then uses to remove the difference in rounding."""
    dealing, cash = posed.dealing, 1 - total(plan)
    costs = trade_cost(plan - posed.previous, dealing.buying_cost, dealing.selling_cost)
    if dealing.short_fee is not None:
        costs = costs + dealing.short_fee * xp.maximum(-plan, 0)
    if dealing.impact is not None:
        costs = costs + dealing.impact * (plan - posed.previous) ** 2
    wealth = 1 + total(plan * returns - costs) + lending * cash + posed.spread * xp.minimum(cash, 0)
    return xp.where(wealth > 0, plan * (1 + returns) / wealth, 0)
