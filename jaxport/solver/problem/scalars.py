"""A problem's single numbers: the weights of its objective, its offset, its gap's floor and its ceiling."""

import numpy as np
from jaxtyping import Float

from jaxport.solver.problem.problems import Problems
from jaxport.solver.problem.tolerances import GAP_FLOOR_SHARE, TINY
from jaxport.solver.problem.usage import total, trade_cost


def fill_scalars(
    problems: Problems,
    risk_aversion: Float[np.ndarray, " rows"],
    risk_scale: Float[np.ndarray, " rows"],
    lending: Float[np.ndarray, "#rows periods 1"],
    sizes: Float[np.ndarray, "4 rows"],
    benchmark_gross: float,
) -> None:
    """Also counts each limit from what holding nothing uses of it.

    `sizes` has the median and the largest of the absolute means, and the same of the variances.
    """
    form, posed, scalars = problems.form, problems.posed, problems.scalars
    dealing, previous, most = posed.dealing, posed.previous[:, 0], form.split(posed.most)
    typical_mean, largest_mean, typical_variance, largest_variance = sizes
    return_weight, risk_weight = 1 - risk_aversion, risk_aversion * risk_scale
    scalars.return_weight[:], scalars.risk_weight[:] = return_weight, risk_weight

    dearest = max(dealing.buying_cost.max(), dealing.selling_cost.max())
    largest = return_weight * np.maximum(largest_mean, max(np.abs(lending).max(), dearest))
    typical = return_weight * typical_mean + risk_weight * typical_variance
    # With medians of zero, an optimum of zero could never be told from its own rounding.
    typical = np.where(typical > 0, typical, GAP_FLOOR_SHARE * (largest + risk_weight * largest_variance))
    scalars.floor[:] = np.maximum(GAP_FLOOR_SHARE * typical, TINY)

    idle_cost = np.einsum(
        "pn->p", trade_cost(-previous, dealing.buying_cost[:, 0], dealing.selling_cost[:, 0])
    )
    if dealing.trade_fee is not None:
        idle_cost += ((previous != 0) * dealing.trade_fee[:, 0]).sum(axis=1)
    if dealing.impact is not None:
        idle_cost += (dealing.impact[:, 0] * previous**2).sum(axis=1)
    idle_risk = np.zeros((1, 1, 1)) if posed.idle_risk is None else posed.idle_risk
    scalars.offset[:] = return_weight * (idle_cost - lending.sum(axis=(1, 2))) + risk_weight * idle_risk.sum(
        axis=(1, 2)
    )
    if form.counts.turnover:
        most.turnover[:, 0] -= total(np.abs(previous))
    if form.counts.trades:
        most.trades[:, 0] -= np.count_nonzero(previous, axis=1, keepdims=True)
    if posed.slack is not None:
        slack = form.split(posed.slack)
        most.shortfall[:, 0] -= idle_cost[:, None]
        slack.shortfall[:] *= np.clip(largest_mean + dearest + np.abs(lending).max(), TINY, 1)[:, None, None]
        # A variance is kept to a share of itself, so that its root is kept as closely as a weight.
        limit = np.where(
            risk_scale[:, None, None] > 0, most.risk / np.maximum(risk_scale, TINY)[:, None, None], np.inf
        )
        finest = 1e-4 * largest_variance[:, None, None] + TINY
        slack.risk[:] *= np.where(
            np.isfinite(limit), np.maximum(np.minimum(limit, np.sqrt(limit)), finest), 1
        )
        most.risk[:] = limit - idle_risk

    # No feasible plan loses this much, so a bound beyond it proves that there is none.
    gross = posed.most[:, :, 0].max(axis=1)
    if form.shorts:
        gross = np.minimum(
            problems.cardinality.max(axis=1) * posed.reach.max(), posed.reach.sum(axis=2).max()
        )
    gross = np.abs(gross) + benchmark_gross
    fees = sum(0 if fee is None else fee.max() for fee in (dealing.short_fee, dealing.trade_fee))
    per_unit = largest_mean + np.abs(lending).max() + posed.spread.max() + 2 * dearest + fees
    each_period = risk_weight * largest_variance * gross**2 + return_weight * per_unit * gross
    if dealing.trade_fee is not None:
        each_period += return_weight * fees * problems.cardinality.max(axis=1)
    if dealing.impact is not None:
        each_period += return_weight * dealing.impact.max() * gross * (gross + 2 * np.abs(previous).max())
    scalars.ceiling[:] = scalars.offset + 2 * (posed.gain.shape[1] * each_period + scalars.floor)
