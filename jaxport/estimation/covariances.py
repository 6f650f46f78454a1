"""Each window's covariance over all the assets, for a whole period, and what to beware of in it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxport.estimation.method import Method
from jaxport.estimation.trail import NAMED
from jaxport.model.market import estimators
from jaxport.model.market.market import FactorCovariance
from jaxport.model.market.samples import Sample
from jaxport.model.risk import FactorRisk
from jaxport.reading.frames import some

INFLATED = 2.0  # shrinkage that multiplies a volatility by more than this changes what kind of asset it is


class SingularCovarianceWarning(UserWarning):
    """Some portfolios have no estimated risk, and an optimiser will favour them."""


def covariances(samples: list[Sample], assets: pd.Index, method: Method) -> tuple[list[Any], list[str]]:
    """A table or a `FactorCovariance` for each sample, and notices."""
    error = None if isinstance(method.covariance_error, str) else method.covariance_error
    centred = [estimators.deviations(sample.returns) for sample in samples]
    own = [sample.of_trading_assets(rows) for sample, rows in zip(samples, centred, strict=True)]
    notices = []
    if method.covariance in ("sample", "ewma"):
        notices += _singular(centred, method.covariance)
    elif method.covariance == "ledoit_wolf":
        notices += _inflated(samples, centred, own, assets)
    risks = [Sample.of_all_assets(*parts) for parts in zip(samples, centred, own, strict=True)]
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


def _singular(centred: list[np.ndarray], estimator: str) -> list[str]:
    singular = next(filter(estimators.is_singular, centred), None)
    if singular is None:
        return []
    notice = (
        f"The {estimator} covariance of {singular.shape[1]} assets from {len(singular)} rows is singular, "
        'so some portfolios seem riskless. Prefer covariance = "ledoit_wolf".'
    )
    warnings.warn(notice, SingularCovarianceWarning, stacklevel=6)
    return [notice]


def _inflated(
    samples: list[Sample], centred: list[np.ndarray], risks: list[FactorRisk], assets: pd.Index
) -> list[str]:
    inflated = np.zeros(len(assets), bool)
    for sample, rows, risk in zip(samples, centred, risks, strict=True):
        inflated[sample.trading] |= risk.diagonal() > INFLATED**2 * np.square(rows).mean(axis=0)
    notice = (
        f'"ledoit_wolf" more than doubles the volatility of {some(assets[inflated], NAMED)}. '
        'covariance = "shrunk_correlation" keeps each asset\'s own.'
    )
    return [notice] if inflated.any() else []


def _is_entrywise(error: Any, assets: int) -> bool:
    """Whether an error is given as an n x n matrix, which only a dense covariance can take."""
    side = error[0] if isinstance(error, tuple) and error else error
    return not isinstance(side, Mapping) and getattr(side, "shape", ())[-2:] == (assets, assets)
