"""One period's covariance matrix, dense or as low rank plus diagonal."""

from dataclasses import dataclass

import numpy as np

SMALL = 64  # assets, up to which picking out the held ones costs more than it saves


@dataclass(frozen=True, eq=False)
class DenseRisk:
    """A symmetric positive semidefinite matrix (n, n)."""

    matrix: np.ndarray

    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.matrix)

    def block(self, assets: np.ndarray) -> np.ndarray:
        """The dense covariance of these assets alone."""
        return self.matrix[np.ix_(assets, assets)]

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self.matrix @ weights

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """x'Vx for each row x of `weights`."""
        if len(self.matrix) <= SMALL:
            return np.einsum("pi,pi->p", weights @ self.matrix, weights)
        held = np.flatnonzero(weights.any(axis=0))
        return np.einsum("pi,pi->p", weights[:, held] @ self.block(held), weights[:, held])


@dataclass(frozen=True, eq=False)
class FactorRisk:
    """`root @ root.T + diag(specific)`, with root (n, f) and specific >= 0. Never formed whole."""

    root: np.ndarray
    specific: np.ndarray

    def diagonal(self) -> np.ndarray:
        return np.einsum("if,if->i", self.root, self.root) + self.specific

    def block(self, assets: np.ndarray) -> np.ndarray:
        """The dense covariance of these assets alone."""
        return self.root[assets] @ self.root[assets].T + np.diag(self.specific[assets])

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self.root @ (weights @ self.root) + self.specific * weights

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """x'Vx for each row x of `weights`."""
        return np.square(weights @ self.root).sum(axis=1) + np.square(weights) @ self.specific


Risk = DenseRisk | FactorRisk
