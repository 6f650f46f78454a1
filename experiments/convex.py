"""A mandate's first period with no K and no thresholds, solved by Clarabel. No bound should be above it."""

import clarabel
import numpy as np
from scipy import sparse

from jaxport.checks.arithmetic import by_asset, in_period, selling_cost
from jaxport.model.records import Moments, Rules


def convex_optimum(moments: Moments, rules: Rules, theta: float) -> float:
    """NaN if it has none. Borrowing, fees and trading rules are left out, which can only raise it."""
    size, previous, lending = len(rules.initial_weights), rules.initial_weights, rules.lending_rate[0]
    covariance = moments.risk_scale * moments.risks[0].block(np.arange(size))
    benchmark, shortest = (by_asset(each, 0, rules) for each in (rules.benchmark, rules.max_short))
    # The variables are the weights, the purchases, the sales and the sizes of the weights.
    weights, bought, sold, sizes = np.eye(4 * size).reshape(4, size, -1)
    net = (
        (moments.mean[0] - lending) @ weights
        - rules.transaction_cost[0] @ bought
        - selling_cost(rules, 0) @ sold
    )
    at_most = [
        *((weights, rules.max_position[0]), (-weights, shortest), (-bought, 0), (-sold, 0)),
        *(
            (weights - bought, previous),
            (-weights - sold, -previous),
            (weights - sizes, 0),
            (-weights - sizes, 0),
        ),
        *((weights.sum(0), 1 - rules.min_cash[0]), (-weights.sum(0), rules.max_cash[0] - 1)),
        ((bought + sold).sum(0), in_period(rules.max_turnover, 0, np.inf)),
        (sizes.sum(0), in_period(rules.max_gross, 0, size * (shortest.max() + rules.max_position.max()))),
        (-net, lending - in_period(rules.min_return, 0, -np.inf)),
    ]
    if sums := rules.weight_sums:
        scale = np.abs(sums.values[0]).max(axis=1).clip(1e-300)
        rows = sums.values[0] / scale[:, None] @ weights
        at_most += [(rows, sums.high[0] / scale), (-rows, -sums.low[0] / scale)]
    matrix = np.vstack([rows for rows, _ in at_most])
    ends = np.concatenate([np.broadcast_to(end, len(np.atleast_2d(rows))) for rows, end in at_most])
    matrix, ends = matrix[np.isfinite(ends)], ends[np.isfinite(ends)]
    cones = [clarabel.NonnegativeConeT(len(ends))]
    if (most := in_period(rules.max_volatility, 0, np.inf)) < np.inf:
        root = np.linalg.cholesky(covariance).T / most
        matrix, ends = (
            np.vstack([matrix, np.zeros(4 * size), root @ weights]),
            np.r_[ends, 1, root @ benchmark],
        )
        cones.append(clarabel.SecondOrderConeT(size + 1))
    unit = 1 / ((1 - theta) * np.abs(moments.mean[0]).mean() + theta * covariance.diagonal().mean())
    curvature = sparse.block_diag(
        [2 * theta * unit * np.triu(covariance), sparse.csc_matrix((3 * size, 3 * size))], "csc"
    )
    slope = -unit * ((1 - theta) * net + 2 * theta * covariance @ benchmark @ weights)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    answer = clarabel.DefaultSolver(
        curvature, slope, sparse.csc_matrix(matrix), ends, cones, settings
    ).solve()
    if "Solved" not in str(answer.status):
        return np.nan
    return -answer.obj_val / unit + (1 - theta) * lending - theta * benchmark @ covariance @ benchmark
