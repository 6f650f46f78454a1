"""Telling a covariance from an indefinite matrix, and mending one."""

import numpy as np

# Both are eigenvalues of the matrix scaled to unit variances, so that units do not matter.
EXACT = (
    1e-10  # float64 arithmetic leaves this much below zero on a singular matrix; too little to move a bound
)
ROUNDING = 1e-6  # per root of the size: what float32, or six printed digits, can leave
SMALLEST_VARIANCE = 1e-8  # of the largest; a riskless asset is scaled as if it had this


def deviations(variances: np.ndarray) -> np.ndarray:
    """Positive standard deviations by which to scale a matrix."""
    size = np.abs(variances)
    return np.sqrt(np.maximum(size, SMALLEST_VARIANCE * size.max(initial=0.0) or 1.0))


def is_semidefinite(matrix: np.ndarray, scale: np.ndarray, tolerance: float = EXACT) -> bool:
    shifted = matrix / scale / scale[:, None]
    np.fill_diagonal(shifted, shifted.diagonal() + tolerance)
    return is_definite(shifted)


def is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def without_noise(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """The matrix itself if semidefinite, less its negative part if that is rounding, and otherwise None."""
    if is_semidefinite(matrix, scale):
        return matrix
    if not is_semidefinite(matrix, scale, ROUNDING * np.sqrt(len(matrix))):
        return None
    units = np.outer(scale, scale)
    return nearest_semidefinite(matrix / units) * units


def nearest_semidefinite(matrix: np.ndarray) -> np.ndarray:
    """Nearest in the Frobenius norm: the negative eigenvalues become zero."""
    values, vectors = np.linalg.eigh(matrix)
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return matrix + negative @ negative.T
