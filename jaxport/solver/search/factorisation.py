"""Split covariances into a semidefinite part and a diagonal. A larger diagonal gives a tighter bound.

Arrays here have a leading axis of covariances, so that many small ones take one call.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from jaxport.model.market.semidefinite import is_definite
from jaxport.model.risk import DenseRisk, FactorRisk, Risk
from jaxport.solver.problem.tolerances import EIGENVALUE_ROUNDING, NO_RISK_LEFT

# Below this eigenvalue of the correlation matrix there is no diagonal worth a search.
SINGULAR = 1e-7
NEAR_IDENTITY = 0.9999  # and above this one, nothing is left to search for
FEW_ASSETS = 32  # among which a better proportioned diagonal saves less than it costs
EVENING = 3.0  # the most by which a share is raised or lowered
# Up to this size, NumPy is done before SciPy could be imported.
SMALL = 128
# The barrier's weight starts at 1, and falls by this factor. Stopping short of zero keeps Q well conditioned.
BARRIER_FALL, LAST_BARRIER, MOST_TRIALS = 5, 0.03, 48
# A step must leave the matrix definite even if it were this much longer, so that the next has room.
MARGIN = 1.2
# The stiffness of a sum, against that of the assets in it.
SUM_STIFFNESS = 3.0
KEPT_SHARE = 0.85  # of an earlier covariance's diagonal


class Modes(NamedTuple):
    """Q in the iteration's coordinates: the assets and then the sums, each scaled by its stiffness."""

    metric: Float[np.ndarray, "count coordinates"]
    spectrum: Float[np.ndarray, "count modes"]
    basis: Float[np.ndarray, "count coordinates modes"]  # orthonormal columns, or zero ones
    rigid: Float[np.ndarray, "count coordinates sums"]  # the directions that part the sums from their weights


class Split(NamedTuple):
    """Each covariance as Q + diag(diagonal)."""

    shared: Float[np.ndarray, "count assets columns"]  # Q, or a root of it
    diagonal: Float[np.ndarray, "count assets"]
    variances: Float[np.ndarray, "count assets"]
    is_root: bool


def split_all(
    risks: list[Risk], importance: Float[np.ndarray, " assets"] | None, wide: "WideDiagonals"
) -> Split:
    """They stay in factor form if all are in it. With `importance`, a larger diagonal is searched for."""
    factors = [risk for risk in risks if isinstance(risk, FactorRisk)]
    if len(factors) == len(risks):
        diagonal = np.array([risk.specific for risk in factors])
        shared = np.zeros((*diagonal.shape, max(max(risk.root.shape[1] for risk in factors), 1)))
        for padded, risk in zip(shared, factors, strict=True):
            padded[:, : risk.root.shape[1]] = risk.root
        return Split(shared, diagonal, np.einsum("caf,caf->ca", shared, shared) + diagonal, True)
    shared = np.array(
        [
            risk.matrix if isinstance(risk, DenseRisk) else risk.block(np.arange(len(risk.root)))
            for risk in risks
        ]
    )
    variances, known = (
        np.einsum("caa->ca", shared).copy(),
        importance is None and all(risk in wide.known for risk in risks),
    )
    diagonal = np.array([wide.known[risk] for risk in risks]) if known else diagonals(shared, importance)
    np.einsum("caa->ca", shared)[:] -= diagonal
    return Split(shared, diagonal, variances, False)


def modes_of(
    shared: Float[np.ndarray, "count assets columns"],
    metric: Float[np.ndarray, "count assets"],
    sums: Float[np.ndarray, "count sums assets"] | None,
    precision: type,
    *,
    is_root: bool,
    has_scipy: bool,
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
        spectrum, basis = _eigenvectors((scaled / largest).astype(precision), has_scipy)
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


def _eigenvectors(matrices: np.ndarray, has_scipy: bool) -> tuple[np.ndarray, np.ndarray]:
    if not has_scipy:
        return np.linalg.eigh(matrices)
    from scipy.linalg import lapack  # which keeps to float32, as NumPy does not

    solve = lapack.ssyevd if matrices.dtype == np.float32 else lapack.dsyevd
    values, vectors, _ = zip(*(solve(each.T, lower=True) for each in matrices), strict=True)
    return np.array(values), np.array(vectors)


def _smallest_eigenvalues(matrices: np.ndarray) -> Float[np.ndarray, "count 1"]:
    if matrices.shape[1] <= SMALL:
        return np.linalg.eigvalsh(matrices)[:, :1]
    from scipy.linalg import eigvalsh

    return np.array([eigvalsh(each, subset_by_index=(0, 0), check_finite=False) for each in matrices])


class WideDiagonals:
    """Those of the wide dense covariances that a group of searches meets, one after another."""

    def __init__(self) -> None:
        self.known: WeakKeyDictionary[Risk, np.ndarray] = WeakKeyDictionary()
        self._latest: np.ndarray | None = None

    def of(self, risk: DenseRisk) -> Float[np.ndarray, " assets"]:
        """A rolling estimate changes little, so one factorisation mostly shows that the last will do."""
        if risk not in self.known:
            guess = None if self._latest is None or not self._latest.any() else KEPT_SHARE * self._latest
            if guess is None or not _leaves_definite(risk.matrix, guess):
                guess = self._latest = diagonals(risk.matrix[None], None)[0]
            self.known[risk] = guess
        return self.known[risk]


def _leaves_definite(matrix: np.ndarray, diagonal: np.ndarray) -> bool:
    from scipy.linalg.lapack import dpotrf

    left = matrix.copy()
    np.einsum("aa->a", left)[:] -= diagonal
    return dpotrf(left.T, lower=True, overwrite_a=True, clean=False)[1] == 0


def restricted(risk: Risk, assets: np.ndarray) -> Risk:
    """The covariance of these assets alone, in the same form."""
    if isinstance(risk, DenseRisk):
        return DenseRisk(risk.block(assets))
    return FactorRisk(risk.root[assets], risk.specific[assets])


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
    matrices: Float[np.ndarray, "count assets assets"],
    importance: Float[np.ndarray, " assets"] | None,
) -> Float[np.ndarray, "count assets"]:
    """What can be taken off each diagonal. With `importance`, search for more on the assets that matter."""
    variances = np.einsum("caa->ca", matrices)
    deviation = np.sqrt(np.where(variances > 0, variances, 1))[:, :, None]
    correlations = matrices / (deviation * deviation.mT)
    np.einsum("caa->ca", correlations)[:] = 1  # a riskless asset then limits no other
    shape = (
        _unhedged(correlations, deviation[..., 0])
        if variances.shape[1] > FEW_ASSETS
        else np.ones(variances.shape)
    )
    scale = np.sqrt(shape)[:, :, None]
    smallest = _smallest_eigenvalues(correlations / (scale * scale.mT))
    rounding = EIGENVALUE_ROUNDING * (1 / shape).sum(axis=1, keepdims=True)
    shares = np.where(smallest * shape.min(axis=1, keepdims=True) > SINGULAR, smallest - rounding, 0) * shape
    if importance is not None:
        for index in np.flatnonzero((shares.min(axis=1) > 0) & (shares.min(axis=1) < NEAR_IDENTITY)):
            shares[index] = _largest_shares(correlations[index], shares[index], importance)
    return shares * np.maximum(variances, 0)


def _unhedged(correlations: np.ndarray, deviation: Float[np.ndarray, "count assets"]) -> np.ndarray:
    """The share of each variance that the other assets cannot hedge, evened out somewhat."""
    share = 1 / np.einsum("caa->ca", _inverses(correlations + SINGULAR * np.eye(deviation.shape[1])))
    share = np.clip(np.nan_to_num(share), SINGULAR, 1)
    own = share * deviation**2
    return share * np.clip(
        np.sqrt(np.exp(np.log(own).mean(axis=1, keepdims=True)) / own), 1 / EVENING, EVENING
    )


def _largest_shares(correlation: np.ndarray, start: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Maximise `importance @ log(shares)` while `correlation - diag(shares)` stays definite, by a barrier."""
    # The barrier keeps its distance as a share of what is left to gain, which is little near the identity.
    room = min(1, 1 / start.min() - 1)
    importance = importance / importance.mean() / room
    shares, barrier, trials = start * (1 - room / 2), 1.0, 0
    while barrier > LAST_BARRIER and trials < MOST_TRIALS:
        (inverse,) = _inverses((correlation - np.diag(shares))[None])
        gradient = importance / shares - barrier * np.diagonal(inverse)
        step, length = np.linalg.solve(barrier * inverse**2 + np.diag(importance / shares**2), gradient), 1.0
        while trials < MOST_TRIALS:
            # Each share moves alone towards zero, so that one which is on its way there holds up no other.
            move, trials = np.maximum(length * step, -0.75 * shares), trials + 1
            if is_definite(correlation - np.diag(shares + MARGIN * move)):
                shares = shares + move
                break
            length /= 2
        barrier /= BARRIER_FALL if gradient @ step < 0.1 * barrier * len(shares) else 1
    # Every proof rests on this.
    return shares if (shares >= 0).all() and is_definite(correlation - np.diag(shares)) else start


def _inverses(definite: Float[np.ndarray, "count size size"]) -> Float[np.ndarray, "count size size"]:
    if definite.shape[1] <= SMALL:
        return np.linalg.inv(definite)
    from scipy.linalg.lapack import dpotrf, dpotri

    lower = np.array([dpotri(dpotrf(each, lower=True)[0], lower=True)[0] for each in definite])
    return lower + np.tril(lower, -1).mT
