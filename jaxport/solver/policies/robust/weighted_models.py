"""The models that regret is taken over, and the one model that a weighting of them stands for."""

from collections.abc import Sequence

import numpy as np

from jaxport.model.records import Moments
from jaxport.model.risk import DenseRisk, FactorRisk, Risk

# Of the largest eigenvalue. Leaving out such a factor lowers the risk, so a bound on the objective holds.
NULL_FACTOR = 1e-14


class ModelSet:
    """Models of one period. Many may share a covariance, which is then worked with once."""

    def __init__(self, moments: Sequence[Moments]) -> None:
        numbers: dict[Risk, int] = {}
        self.means = np.array([each.mean[0] for each in moments])
        self._scales = np.array([each.risk_scale for each in moments])
        self._risk_of = np.array([numbers.setdefault(each.risks[0], len(numbers)) for each in moments])
        self._risks = list(numbers)

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """(models, plans), for `weights` (plans, n)."""
        each = np.array([risk.variance(weights) for risk in self._risks])
        return self._scales[:, None] * np.maximum(each[self._risk_of], 0.0)

    def products(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of each two plans, (models, plans, plans)."""
        held = np.flatnonzero(weights.any(axis=0))
        part = weights[:, held]

        def of(risk: Risk) -> np.ndarray:
            if isinstance(risk, DenseRisk):
                return part @ risk.block(held) @ part.T
            exposures = part @ risk.root[held]
            return exposures @ exposures.T + (part * risk.specific[held]) @ part.T

        return self._scales[:, None, None] * np.array([of(risk) for risk in self._risks])[self._risk_of]

    def weighted(self, weighting: np.ndarray) -> Moments:
        mean = (weighting @ self.means)[None]
        shares = np.bincount(self._risk_of, weighting * self._scales)
        used = np.flatnonzero(shares)
        if len(used) <= 1:
            return Moments(mean, (self._risks[shares.argmax()],), float(shares.max()))
        return Moments(mean, (_sum_of([(shares[at], self._risks[at]) for at in used], mean.shape[1]),))


def _sum_of(parts: list[tuple[float, Risk]], assets: int) -> Risk:
    """In factor form, unless one of them is dense or their factors outnumber the assets."""
    matrices, specific = [], np.zeros(assets)
    roots: dict[int, tuple[float, np.ndarray]] = {}
    for share, risk in parts:
        if isinstance(risk, DenseRisk):
            matrices.append((share, risk.matrix))
        else:
            specific += share * risk.specific
            roots[id(risk.root)] = roots.get(id(risk.root), (0.0,))[0] + share, risk.root
    root = np.hstack([np.zeros((assets, 0)), *(np.sqrt(share) * each for share, each in roots.values())])
    if matrices or root.shape[1] >= assets:
        matrix = root @ root.T + np.diag(specific)
        for share, each in matrices:
            matrix += share * each
        return DenseRisk(matrix)
    if len(roots) > 1:  # scenarios mostly scale the same few factors
        values, vectors = np.linalg.eigh(root.T @ root)
        root = root @ vectors[:, values >= NULL_FACTOR * values[-1]]
    return FactorRisk(root, specific)
