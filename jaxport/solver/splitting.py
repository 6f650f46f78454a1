"""Split a covariance into a semidefinite part and a diagonal. A larger diagonal gives a tighter bound."""

from typing import NamedTuple

import numpy as np

from jaxport.model.risk import DenseRisk, FactorRisk, Risk
from jaxport.solver.tolerances import NO_RISK_LEFT

# Below this eigenvalue of the correlation matrix there is no diagonal worth a search.
SINGULAR = 1e-7
# The barrier's weight falls along this path. Stopping short of zero keeps the remainder well conditioned.
BARRIER_PATH = (1.0, 0.2, 0.04)
NEWTON_STEPS = 8


class Split(NamedTuple):
    """The covariance is `root @ root.T + diag(diagonal)`."""

    diagonal: np.ndarray  # (n,)
    metric: np.ndarray  # (n,) the assets' relative stiffness in the iteration
    basis: np.ndarray  # (n, f) orthonormal columns, or zero ones
    spectrum: np.ndarray  # (f,)
    root: np.ndarray  # (n, f) sqrt(metric) * basis * sqrt(spectrum)


def split(risk: Risk, metric: np.ndarray, importance: np.ndarray | None) -> Split:
    """Split a covariance. With `importance`, search for a large diagonal on the assets that matter."""
    scale = np.sqrt(metric)[:, None]
    if isinstance(risk, DenseRisk):
        diagonal = _diagonal(risk.matrix, importance)
        spectrum, basis = np.linalg.eigh((risk.matrix - np.diag(diagonal)) / scale / scale.T)
        spectrum = np.maximum(spectrum, 0)
        return Split(diagonal, metric, basis, spectrum, scale * basis * np.sqrt(spectrum))
    scaled = risk.root / scale
    spectrum, rotation = np.linalg.eigh(scaled.T @ scaled)
    spectrum = np.where(spectrum > 1e-12 * spectrum.max(initial=0), spectrum, 0)
    rotated = scaled @ rotation
    basis = rotated / np.sqrt(np.where(spectrum > 0, spectrum, np.inf))
    return Split(risk.specific, metric, basis, spectrum, scale * rotated)


def low_rank(risk: DenseRisk) -> Risk:
    """The same covariance as factors, if there are few enough to save work, as in a short sample's."""
    # Imported here, since only wide dense covariances need it and a small sweep would wait for it.
    from scipy.linalg.lapack import dpstrf

    deviation = np.sqrt(risk.diagonal())
    scale = np.where(deviation > 0, deviation, 1)
    triangle, order, rank, _ = dpstrf(risk.matrix / scale / scale[:, None], lower=True, tol=NO_RISK_LEFT)
    if not 0 < rank <= len(scale) // 2:
        return risk
    root = np.tril(triangle[:, :rank])[np.argsort(order)]
    return FactorRisk(root * deviation[:, None], np.zeros(len(scale)))


def _diagonal(matrix: np.ndarray, importance: np.ndarray | None) -> np.ndarray:
    variances = np.diagonal(matrix)
    risky = np.flatnonzero(variances > 0)
    diagonal = np.zeros(len(matrix))
    if len(risky) == 0:
        return diagonal
    deviation = np.sqrt(variances[risky])
    correlation = matrix[np.ix_(risky, risky)] / deviation / deviation[:, None]
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest > SINGULAR:
        shares = smallest if importance is None else _largest_shares(correlation, smallest, importance[risky])
        diagonal[risky] = shares * variances[risky]
    return diagonal


def _largest_shares(correlation: np.ndarray, smallest: float, importance: np.ndarray) -> np.ndarray:
    """Maximise `importance @ log(shares)` while `correlation - diag(shares)` stays definite."""
    importance = importance / importance.mean()
    shares = np.full(len(correlation), smallest / 2)
    for barrier in BARRIER_PATH:
        for _ in range(NEWTON_STEPS):
            inverse = np.linalg.inv(correlation - np.diag(shares))
            gradient = importance / shares - barrier * np.diagonal(inverse)
            step = np.linalg.solve(barrier * inverse**2 + np.diag(importance / shares**2), gradient)
            # Each share moves alone towards zero, so that one which is on its way there holds up no other.
            length = 1.0
            while not _definite(
                correlation - np.diag(shares + np.maximum(1.2 * length * step, -0.9 * shares))
            ):
                length /= 2
            shares = shares + np.maximum(length * step, -0.75 * shares)
            if gradient @ step < 0.1 * barrier * len(shares):
                break
    return shares


def _definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
