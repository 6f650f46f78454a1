"""Covariances as users give them, turned into one `Risk` for each period."""

from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from jaxport.aliases import (
    ByPeriodAndAsset,
    Matrices,
)
from jaxport.errors import InputError
from jaxport.model.labels import Axes, Labelled, Names, match, read
from jaxport.model.market.semidefinite import ROUNDING, deviations, nearest_semidefinite, without_noise
from jaxport.model.risk import DenseRisk, FactorRisk, Risk

NOT_FINITE = "Every entry must be a finite number: estimate it, or leave the asset out."


@dataclass(frozen=True, eq=False)
class FactorCovariance:
    """The covariance `loadings @ factor_covariance @ loadings.T + diag(specific_variance)`.

    `loadings` is (n, f), `factor_covariance` (f, f) and `specific_variance` (n,) or one number. Each may have
    a leading period axis. The n x n matrix is never formed.
    """

    loadings: Matrices
    factor_covariance: Matrices
    specific_variance: ByPeriodAndAsset


@dataclass(frozen=True, eq=False)
class _Factors:
    root: Labelled  # (f, n) or (T, f, n): loadings times the root of the factor covariance, transposed
    specific: Labelled


Source = Labelled | _Factors


def digest(*parts: Any) -> str:
    """A short hash of arrays and plain values that is the same in every process."""
    hashed = sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(repr(part.shape).encode())
            hashed.update(np.ascontiguousarray(part, dtype="<f8").tobytes())
        else:
            hashed.update(repr(part).encode())
    return hashed.hexdigest()[:24]


def arrays_of(risk: Risk) -> tuple[np.ndarray, ...]:
    return (risk.matrix,) if isinstance(risk, DenseRisk) else (risk.root, risk.specific)


def read_covariance(covariance: Any) -> list[Source]:
    """One source for all periods, or one for each where a list has any `FactorCovariance`."""
    parts = [covariance]
    if isinstance(covariance, list | tuple) and any(isinstance(c, FactorCovariance) for c in covariance):
        parts = list(covariance)
    sources: dict[int, Source] = {}
    for part in parts:
        if id(part) not in sources:
            sources[id(part)] = (
                _read_factors(part) if isinstance(part, FactorCovariance) else _read_dense(part)
            )
    return [sources[id(part)] for part in parts]


def _read_dense(covariance: Any) -> Labelled:
    given = read(covariance, "covariance")
    if given.values.ndim not in (2, 3):
        raise InputError(
            f"covariance has shape {given.values.shape}. Give assets x assets, periods x assets x assets "
            "or a FactorCovariance. For independent assets, use numpy.diag(variances)."
        )
    return given


def _read_factors(given: FactorCovariance) -> _Factors:
    loadings = read(given.loadings, "covariance loadings")
    between = read(given.factor_covariance, "factor_covariance")
    if loadings.values.ndim not in (2, 3) or between.values.ndim not in (2, 3):
        raise InputError(
            f"The loadings have shape {loadings.values.shape} and factor_covariance has "
            f"{between.values.shape}. Give assets x factors and factors x factors."
        )
    between.refuse(~np.isfinite(between.values), NOT_FINITE)
    count = loadings.values.shape[-1]
    factors = loadings.axes[-1] or between.axes[-1] or tuple(map(str, range(count)))
    exposures = match(loadings.values, -1, loadings.axes[-1], factors, loadings.setting, noun="factor")
    matrix = between.values
    for axis in (-2, -1):
        matrix = match(matrix, axis, between.axes[axis], factors, between.setting, noun="factor")
    if matrix.ndim == exposures.ndim == 3 and len(matrix) != len(exposures):
        raise InputError(
            f"The loadings cover {len(exposures)} periods, but factor_covariance covers {len(matrix)}."
        )
    axes = (*between.axes[:-2], factors, factors)
    matrix = symmetric(Labelled(between.setting, matrix, axes))
    roots = np.array([_root(each) for each in matrix]) if matrix.ndim == 3 else _root(matrix)
    with np.errstate(invalid="ignore"):  # refused once the asset has its name
        root = np.swapaxes(exposures @ roots, -1, -2)
    root_axes = (*[None] * (root.ndim - 1), loadings.axes[-2])
    return _Factors(
        Labelled(loadings.setting, root, root_axes), read(given.specific_variance, "specific_variance")
    )


def _root(matrix: np.ndarray) -> np.ndarray:
    variances = matrix.diagonal()
    if (variances >= 0).all() and np.count_nonzero(matrix) == np.count_nonzero(variances):
        return np.diag(np.sqrt(variances))
    scale = deviations(variances)
    if without_noise(matrix, scale) is None:
        raise InputError(
            f"factor_covariance is not positive semidefinite: it has the negative eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.4g}, in the nominal model and every other. "
            "Estimate all its entries from the same rows."
        )
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def symmetric(given: Labelled) -> np.ndarray:
    """The matrix or matrices with rounding between the two triangles averaged away."""
    values = given.values
    if values.ndim < 2:
        return values
    mirrored = np.swapaxes(values, -1, -2)
    if np.array_equal(values, mirrored):
        return values
    scale = deviations(np.diagonal(values, axis1=-2, axis2=-1))
    given.refuse(
        np.abs(values - mirrored) > ROUNDING * (scale[..., None] * scale[..., None, :] + np.abs(values)),
        "The entry across the diagonal differs, but the matrix must be symmetric. Fill in both triangles.",
    )
    return (values + mirrored) / 2


def asset_count(source: Source) -> int:
    return (source if isinstance(source, Labelled) else source.root).values.shape[-1]


def asset_names(source: Source) -> Names | None:
    if isinstance(source, Labelled):
        return source.axes[-1]
    return source.root.axes[-1] or (source.specific.axes or (None,))[-1]


def with_periods_of(sources: list[Source], axes: Axes) -> Axes:
    source = sources[0]
    if len(sources) > 1:
        return axes.including(Labelled("covariance", np.zeros(len(sources)), (None,)), 0)
    if isinstance(source, Labelled):
        return axes.including(source, 2)
    return by_asset(source.specific, axes.including(source.root, 2))


def by_asset(given: Labelled, axes: Axes) -> Axes:
    """`axes.including` specific variances or their errors, where a matrix would pass for n periods."""
    values = given.values
    square = values.shape == (len(axes.assets),) * 2 and len(values) > 1
    if square and np.array_equal(values, values.T):
        diagonal = values.any() and np.count_nonzero(values) == np.count_nonzero(values.diagonal())
        if diagonal or axes.periods is None:
            raise InputError(
                f"{given.setting} is a matrix, but with a FactorCovariance it belongs to the specific "
                "variances. Give its diagonal alone."
            )
    return axes.including(given, 1)


def build_risks(sources: list[Source], axes: Axes) -> tuple[Risk, ...]:
    """A `Risk` for each period, the same object where they are equal. Not yet known to be semidefinite."""
    built = {id(source): _risks(source, axes) for source in {id(s): s for s in sources}.values()}
    risks = [risk for source in sources for risk in built[id(source)]]
    periods = axes.periods or 1
    if len(risks) not in (1, periods):
        raise InputError(
            f"covariance covers {len(risks)} periods, but the other inputs cover {periods}. "
            "Give one for every period, or one for all."
        )
    # Variances tell most matrices apart, so few are compared in full.
    seen: dict[bytes, list[Risk]] = {}
    for period, risk in enumerate(risks):
        alike = seen.setdefault(risk.diagonal().tobytes(), [])
        risks[period] = next((other for other in alike if _equal(other, risk)), risk)
        if risks[period] is risk:
            alike.append(risk)
    return tuple(risks * (periods // len(risks)))


def _equal(one: Risk, other: Risk) -> bool:
    return type(one) is type(other) and all(map(np.array_equal, arrays_of(one), arrays_of(other)))


def _risks(source: Source, axes: Axes) -> list[Risk]:
    size = len(axes.assets)
    if isinstance(source, Labelled):
        aligned = axes.align(source, 2)
        aligned.refuse(~np.isfinite(aligned.values), NOT_FINITE)
        return [DenseRisk(matrix) for matrix in symmetric(aligned).reshape(-1, size, size)]
    specific = axes.align(source.specific, 1)
    specific.refuse(~np.isfinite(specific.values), NOT_FINITE)
    root = np.swapaxes(source.root.values, -1, -2)
    root = match(root, -2, source.root.axes[-1], axes.assets, source.root.setting)
    if root.ndim == 3 and len(root) != axes.periods:
        raise InputError(f"covariance covers {len(root)} periods, but the other inputs cover {axes.periods}.")
    faulty = ~np.isfinite(root).all(axis=-1)
    if faulty.any():
        asset = axes.assets[np.nonzero(faulty)[-1][0]]
        raise InputError(f"The loadings of asset {asset!r} have a NaN or an infinity. {NOT_FINITE}")
    if root.shape[-1] == 0:
        root = np.zeros((*root.shape[:-1], 1))
    root = np.ascontiguousarray(root)
    variances = axes.spread(specific, 1)
    periods = len(variances) if root.ndim == 3 or specific.values.ndim == 2 else 1
    return [FactorRisk(root[t] if root.ndim == 3 else root, variances[t].copy()) for t in range(periods)]


def shifted(risk: Risk, shift: np.ndarray) -> Risk:
    """With `shift` added to the entries of a dense matrix, or to the specific variances."""
    if isinstance(risk, DenseRisk):
        return DenseRisk(risk.matrix + shift)
    return FactorRisk(risk.root, risk.specific + shift)


def usable(risk: Risk, nominal: Risk, assets: Names, whose: str, *, repair: bool) -> tuple[Risk, str]:
    """`risk` made exactly semidefinite, and a notice if that took a repair. `nominal` sets the scale."""
    scale = deviations(np.maximum(np.abs(risk.diagonal()), np.abs(nominal.diagonal())))
    mended: Risk
    if isinstance(risk, DenseRisk):
        clean = without_noise(risk.matrix, scale)
        if clean is not None:
            return (risk if clean is risk.matrix else DenseRisk(clean)), ""
        values, vectors = np.linalg.eigh(risk.matrix)
        culprit = assets[np.abs(vectors[:, 0]).argmax()]
        fault = f"the negative eigenvalue {values[0]:.4g}, most of all along asset {culprit!r}"
        mended = DenseRisk(nearest_semidefinite(risk.matrix)) if repair else risk
    else:
        if risk.specific.min() >= 0:
            return risk, ""
        mended = FactorRisk(risk.root, np.maximum(risk.specific, 0))
        worst = (risk.specific / scale**2).argmin()
        if risk.specific[worst] >= -ROUNDING * scale[worst] ** 2:
            return mended, ""
        fault = f"the negative specific variance {risk.specific[worst]:.4g} for asset {assets[worst]!r}"
    if not repair:
        remedy = (
            "Estimate all its entries from the same rows"
            if risk is nominal
            else "Narrow covariance_error, use covariance_scale in its place"
        )
        raise InputError(
            f"The covariance of {whose} is not positive semidefinite: it has {fault}. "
            f"{remedy}, or set repair to true to use the nearest valid matrix."
        )
    before, after = arrays_of(risk)[-1], arrays_of(mended)[-1]
    return mended, (
        f"The covariance of {whose} had {fault}, and was repaired. It moved by "
        f"{np.linalg.norm(after - before) / np.linalg.norm(before):.2%} in the Frobenius norm, "
        f"and no entry by more than {np.abs(after - before).max():.3g}."
    )
