"""Each window's covariance over all the assets, for a whole period, and what to beware of in it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxport.estimation import estimators
from jaxport.estimation.history import Window
from jaxport.estimation.method import Method
from jaxport.estimation.trail import NAMED
from jaxport.model.market.market import FactorCovariance
from jaxport.model.risk import FactorRisk
from jaxport.reading.frames import some

INFLATED = 2.0  # shrinkage that multiplies a volatility by more than this changes what kind of asset it is


class SingularCovarianceWarning(UserWarning):
    """Some portfolios have no estimated risk, and an optimiser will favour them."""


def covariances(windows: list[Window], assets: pd.Index, method: Method) -> tuple[list[Any], list[str]]:
    """A table or a `FactorCovariance` for each window, and notices."""
    error = None if isinstance(method.covariance_error, str) else method.covariance_error
    centred = [estimators.deviations(window.returns) for window in windows]
    own = [_estimate(rows, method) for rows in centred]
    notices = []
    if method.covariance in ("sample", "ewma"):
        notices += _singular(centred, method.covariance)
    elif method.covariance == "ledoit_wolf":
        notices += _inflated(windows, centred, own, assets)
    risks = [_of_all_assets(*parts) for parts in zip(windows, centred, own, strict=True)]
    wide = len(assets) > min(map(len, centred)) and not _is_entrywise(error, len(assets))
    if method.covariance != "factor" and not wide:
        everything = np.arange(len(assets))
        return [pd.DataFrame(risk.block(everything), assets, assets) for risk in risks], notices
    if error is not None:
        notices.append("The covariance is in factor form, so covariance_error moves only its diagonal.")
    return [
        FactorCovariance(
            pd.DataFrame(risk.root, assets, copy=False),
            np.eye(risk.root.shape[1]),
            pd.Series(risk.specific, assets),
        )
        for risk in risks
    ], notices


def estimable(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The halted assets that have enough returns for estimates of their own, and those returns."""
    enough = (~np.isnan(window.halted_returns)).sum(axis=0) >= max(2, window.needed // 2)
    return np.flatnonzero(window.halted)[enough], window.halted_returns[:, enough]


def _estimate(centred: np.ndarray, method: Method) -> FactorRisk:
    match method.covariance:
        case "ewma":
            return estimators.ewma(centred, method.halflife)
        case "factor":
            return estimators.statistical_factors(centred, method.factors)
        case "sample":
            return estimators.sample(centred)
        case "shrunk_correlation":
            return estimators.shrunk_correlation(centred)
    return estimators.ledoit_wolf(centred)


def _of_all_assets(window: Window, centred: np.ndarray, risk: FactorRisk) -> FactorRisk:
    root, specific, trading = risk.root, risk.specific, window.trading
    if not trading.all():
        # An asset without estimates gets a typical variance, which keeps the matrix well scaled.
        root = np.zeros((len(trading), risk.root.shape[1]))
        specific = np.full(len(trading), np.median(risk.diagonal()))
        root[trading], specific[trading] = risk.root, risk.specific
        halted, returns = estimable(window)
        if len(halted):
            # Fitted afterwards, so that whether an asset reopens has no bearing on the others' estimates.
            own = estimators.deviations(np.hstack([window.returns, returns]))[:, -len(halted) :]
            fitted = estimators.regressed(own, centred, risk)
            root[halted], specific[halted] = fitted.root, fitted.specific
    root *= np.sqrt(window.rows_per_period)
    return FactorRisk(root, specific * window.rows_per_period)


def _singular(centred: list[np.ndarray], estimator: str) -> list[str]:
    singular = next(filter(estimators.is_singular, centred), None)
    if singular is None:
        return []
    notice = (
        f"The {estimator} covariance of {singular.shape[1]} assets from {len(singular)} rows is singular, "
        'so some portfolios seem riskless. Prefer covariance = "ledoit_wolf".'
    )
    warnings.warn(notice, SingularCovarianceWarning, stacklevel=5)
    return [notice]


def _inflated(
    windows: list[Window], centred: list[np.ndarray], risks: list[FactorRisk], assets: pd.Index
) -> list[str]:
    inflated = np.zeros(len(assets), bool)
    for window, rows, risk in zip(windows, centred, risks, strict=True):
        inflated[window.trading] |= risk.diagonal() > INFLATED**2 * np.square(rows).mean(axis=0)
    notice = (
        f'"ledoit_wolf" more than doubles the volatility of {some(assets[inflated], NAMED)}. '
        'covariance = "shrunk_correlation" keeps each asset\'s own.'
    )
    return [notice] if inflated.any() else []


def _is_entrywise(error: Any, assets: int) -> bool:
    """Whether an error is given as an n x n matrix, which only a dense covariance can take."""
    side = error[0] if isinstance(error, tuple) and error else error
    return not isinstance(side, Mapping) and getattr(side, "shape", ())[-2:] == (assets, assets)
