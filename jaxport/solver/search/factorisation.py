"""Split covariances into a semidefinite part and a diagonal. A larger diagonal gives a tighter bound.

Arrays here have a leading axis of covariances, so that many small ones take one call.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxport.model.market.semidefinite import is_definite
from jaxport.model.risk import DenseRisk, FactorRisk, Risk
from jaxport.solver.backend.compilation import Kernel
from jaxport.solver.backend.device import Device
from jaxport.solver.problem.tolerances import NO_RISK_LEFT

# Below this eigenvalue of the correlation matrix there is no diagonal worth a search.
SINGULAR = 1e-7
NEAR_IDENTITY = 0.9999  # and above this one, nothing is left to search for
# Up to this size, NumPy is done before SciPy could be imported or a kernel loaded.
SMALL = 128
EIGENVECTORS, LARGEST_SHARES = (Kernel("factoring", name) for name in ("eigenvectors", "largest_shares"))
# The stiffness of a sum, against that of the assets in it.
SUM_STIFFNESS = 3.0


class Modes(NamedTuple):
    """Q in the iteration's coordinates: the assets and then the sums, each scaled by its stiffness."""

    metric: Float[np.ndarray, "count coordinates"]
    spectrum: Float[np.ndarray, "count modes"]
    basis: Float[np.ndarray, "count coordinates modes"]  # orthonormal columns, or zero ones
    rigid: Float[np.ndarray, "count coordinates sums"]  # the directions that part the sums from their weights


def modes_of(
    device: Device,
    width: int,
    shared: Float[np.ndarray, "count assets columns"],
    metric: Float[np.ndarray, "count assets"],
    sums: Float[np.ndarray, "count sums assets"] | None,
    precision: type,
    *,
    is_root: bool,
) -> Modes:
    """`shared` is Q, or with `is_root` a matrix whose product with its own transpose is Q."""
    count, assets = metric.shape
    scale = np.sqrt(metric)[:, :, None]
    scaled = shared / scale if is_root else shared / (scale * scale.mT)
    rigid = np.zeros((count, assets, 0))
    if sums is not None:
        mobility = np.einsum("csa,ca->cs", sums**2, 1 / metric)
        metric = np.concatenate([metric, SUM_STIFFNESS / np.where(mobility > 0, mobility, 1)], axis=1)
        ties = np.concatenate(
            [-sums.mT, np.broadcast_to(np.eye(sums.shape[1]), (count, *[sums.shape[1]] * 2))], axis=1
        )
        rigid = np.linalg.qr(ties / np.sqrt(metric)[:, :, None]).Q

        def within_ties(columns: np.ndarray) -> np.ndarray:
            projected = -rigid @ (rigid[:, :assets].mT @ columns)
            projected[:, :assets] += columns
            return projected

        scaled = within_ties(scaled) if is_root else within_ties(within_ties(scaled).mT)
    if not is_root:
        # The modes serve only the iteration, and so need no more digits than it has.
        largest = np.maximum(np.abs(scaled).max(axis=(1, 2), keepdims=True), 1e-200)
        spectrum, basis = _eigenvectors(device, (scaled / largest).astype(precision), width + rigid.shape[2])
        return Modes(
            metric, np.maximum(spectrum[:, -assets:], 0) * largest[:, 0], basis[:, :, -assets:], rigid
        )
    spectrum, rotation = np.linalg.eigh(scaled.mT @ scaled)
    spectrum = np.where(spectrum > 1e-12 * spectrum.max(axis=1, keepdims=True), spectrum, 0)
    return Modes(
        metric,
        spectrum,
        scaled @ (rotation / np.sqrt(np.where(spectrum > 0, spectrum, np.inf))[:, None]),
        rigid,
    )


def _eigenvectors(device: Device, matrices: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel takes the size `width`, whatever theirs is."""
    size = matrices.shape[1]
    if size <= SMALL:
        return np.linalg.eigh(matrices)
    # Eigenvalues ascend, so those of the padding come first.
    found = [device.call(EIGENVECTORS, _padded(each, width, -1)) for each in matrices]
    return np.array([values[-size:] for values, _ in found]), np.array(
        [basis[:size, -size:] for _, basis in found]
    )


def _padded(matrix: np.ndarray, width: int, diagonal: float) -> np.ndarray:
    padded = np.diag(np.full(width, diagonal, matrix.dtype))
    padded[: len(matrix), : len(matrix)] = matrix
    return padded


def _smallest_eigenvalues(matrices: np.ndarray) -> Float[np.ndarray, "count 1"]:
    if matrices.shape[1] <= SMALL:
        return np.linalg.eigvalsh(matrices)[:, :1]
    from scipy.linalg import eigvalsh

    return np.array([eigvalsh(each, subset_by_index=(0, 0), check_finite=False) for each in matrices])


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


def diagonals(
    device: Device,
    width: int,
    matrices: Float[np.ndarray, "count assets assets"],
    importance: Float[np.ndarray, " assets"] | None,
) -> Float[np.ndarray, "count assets"]:
    """What can be taken off each diagonal. With `importance`, search for more on the assets that matter."""
    variances = np.einsum("caa->ca", matrices)
    deviation = np.sqrt(np.where(variances > 0, variances, 1))[:, :, None]
    correlations = matrices / (deviation * deviation.mT)
    np.einsum("caa->ca", correlations)[:] = 1  # a riskless asset then limits no other
    smallest = _smallest_eigenvalues(correlations)
    shares = np.where(smallest > SINGULAR, smallest, 0) * np.ones(variances.shape)
    if importance is not None:
        for index in np.flatnonzero((smallest > SINGULAR) & (smallest < NEAR_IDENTITY)):
            shares[index] = _largest_shares(
                device, correlations[index], smallest[index, 0], importance, width
            )
    return shares * np.maximum(variances, 0)


def foresee_tuning(device: Device, width: int) -> None:
    device.foresee(LARGEST_SHARES, np.eye(width), np.ones(width), np.ones(width))


def _largest_shares(
    device: Device, correlation: np.ndarray, smallest: float, importance: np.ndarray, width: int
) -> np.ndarray:
    # The barrier keeps its distance as a share of what is left to gain, which is little near the identity.
    room = min(smallest, 1 - smallest)
    importance = np.pad(importance / importance.mean() * smallest / room, (0, width - len(importance)))
    given = (_padded(correlation, width, 1), np.full(width, smallest - room / 2), importance)
    shares = device.call(LARGEST_SHARES, *given)[: len(correlation)]
    # Every proof rests on this, so it is not left to the kernel.
    return (
        shares if (shares >= 0).all() and is_definite(correlation - np.diag(shares)) else np.array(smallest)
    )
