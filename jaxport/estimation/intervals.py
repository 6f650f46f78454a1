"""Admissible errors from the data: confidence intervals for the means and for the covariance's scale."""

import numpy as np

METHODS = ("standard_error", "bootstrap")
RESAMPLES = 2000


def mean_interval(returns: np.ndarray, method: str, confidence: float, seed: int) -> np.ndarray:
    """How far below and above its estimate each asset's mean may lie: (2, n)."""
    if method == "standard_error":
        from scipy.special import stdtrit

        counts = (~np.isnan(returns)).sum(axis=0)
        quantile = stdtrit(counts - 1, (1 + confidence) / 2)
        return np.outer([-1, 1], quantile * np.nanstd(returns, axis=0, ddof=1) / np.sqrt(counts))
    errors = _resampled_means(returns - np.nanmean(returns, axis=0), seed)
    low, high = np.quantile(errors, _tails(confidence), axis=0)
    return np.array([np.minimum(low, 0), np.maximum(high, 0)])


def scale_interval(
    returns: np.ndarray, rows: float, method: str, confidence: float, seed: int
) -> tuple[float, float]:
    """The interval for true over estimated variance. Scaling a matrix by it keeps it semidefinite.

    `rows` is the effective number of rows, which is less than their count under unequal weights.
    """
    if method == "standard_error":
        from scipy.special import chdtri

        low, high = (rows - 1) / chdtri(rows - 1, _tails(confidence))
    else:
        squares = np.square(returns - np.nanmean(returns, axis=0))
        variances = np.nanmean(squares, axis=0)
        if not variances.any():
            return 1.0, 1.0
        relative = squares[:, variances > 0] / variances[variances > 0] - 1
        errors = np.median(np.quantile(_resampled_means(relative, seed), _tails(confidence), axis=0), axis=1)
        low, high = 1 + errors * np.sqrt(len(returns) / rows)
    return float(np.clip(low, 0, 1)), float(max(high, 1))


def _tails(confidence: float) -> np.ndarray:
    return np.array([1 - confidence, 1 + confidence]) / 2


def _resampled_means(centred: np.ndarray, seed: int) -> np.ndarray:
    """Each column's mean over its known entries, in resamples of whole rows: (RESAMPLES, n)."""
    rows = len(centred)
    draws = np.random.default_rng(seed).multinomial(rows, np.full(rows, 1 / rows), RESAMPLES).astype(float)
    return draws @ np.nan_to_num(centred) / np.maximum(draws @ ~np.isnan(centred), 1)
