"""The mixture of known plans with the least worst regret, by a primal-dual interior-point method.

Plans of one group are blended into one portfolio, whose variance is below their average. Between groups the
regrets are only averaged. The dual solution is the weighting of the models that is most worth trying next.
"""

from typing import NamedTuple

import numpy as np

MOST_STEPS = 60
ACCURACY = 1e-11  # of the largest regret
TO_BOUNDARY = 0.99
NEGLIGIBLE = 1e-8  # a share or a weight below this is the barrier's doing


class PlanMixture(NamedTuple):
    shares: np.ndarray  # (plans,) adding up to 1
    weighting: np.ndarray  # (models,) likewise
    regret: float  # the worst. No weighting can prove a higher bound


def best_mixture(regrets: np.ndarray, distances: np.ndarray, groups: np.ndarray) -> PlanMixture:
    """`regrets` is (models, plans), and `groups` numbers each plan's group.

    `distances` (models, plans, plans) is theta times the variance of the difference of two plans of one
    group, and 0 between groups. A blend with shares p has the regret `p'regrets - p'distances p / 2`.
    """
    unit = np.abs(regrets).max() or 1.0
    regrets, distances = regrets / unit, distances / unit
    models, plans = regrets.shape
    together = (groups[:, None] == groups).astype(float)
    shares, weighting = np.full(plans, 1 / plans), np.full(models, 1 / models)
    share_prices, slacks, level, price = np.ones(plans), np.ones(models), 2.0, -1.0
    system, centring = np.zeros((plans + 2, plans + 2)), 0.3
    system[:plans, -1] = system[-1, :plans] = 1
    for _ in range(MOST_STEPS):
        mass = together @ shares
        apart = distances @ (shares / mass)
        spread = (apart * (shares / mass)) @ together
        mixed, slopes = (regrets - apart / 2) @ shares, regrets - apart + spread / 2
        # By convexity, no mixture's worst regret is below the least weighted slope.
        if mixed.max() - (weighting @ slopes).min() <= ACCURACY:
            break
        mean_apart = weighting @ apart
        curvature = mean_apart + mean_apart[:, None] - weighting @ spread
        curvature -= (weighting @ distances.reshape(models, -1)).reshape(plans, plans)
        barrier = centring * (shares @ share_prices + weighting @ slacks) / (plans + models)
        # Newton's step in the shares, the level of the worst regret, and the price of the shares' total.
        rows, stiffness = np.column_stack([slopes, -np.ones(models)]), weighting / slacks
        pull = stiffness * (mixed - level) + barrier / slacks
        system[:-1, :-1] = (rows.T * stiffness) @ rows
        system[:plans, :plans] += curvature * together / mass + np.diag(share_prices / shares)
        wanted = np.append(barrier / shares + price, -1.0) - (weighting + pull) @ rows
        try:
            step = np.linalg.solve(system, np.append(wanted, 0.0))
        except np.linalg.LinAlgError:
            break
        by_model = stiffness * (rows @ step[:-1]) + pull
        points = (shares, weighting, share_prices, slacks)
        steps = (
            step[:plans],
            by_model,
            (barrier - share_prices * step[:plans]) / shares - share_prices,
            (barrier - slacks * by_model) / weighting - slacks,
        )
        fall = -(np.concatenate(steps) / np.concatenate(points)).min()
        if not np.isfinite(fall) or barrier < ACCURACY**1.5:
            break
        length = TO_BOUNDARY / max(fall, TO_BOUNDARY)
        shares, weighting, share_prices, slacks = (x + length * d for x, d in zip(points, steps, strict=True))
        level, price = level + length * step[-2], price - length * step[-1]
        centring = max((1 - length) ** 2, 0.05)
    return PlanMixture(_cleaned(shares), _cleaned(weighting), float(mixed.max() * unit))


def _cleaned(parts: np.ndarray) -> np.ndarray:
    parts = np.where(parts > NEGLIGIBLE, parts, 0.0)
    return parts / parts.sum()
