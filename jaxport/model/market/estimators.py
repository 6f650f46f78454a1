"""Estimators. Each covariance is `root @ root.T + diag(specific)`, so none needs an n x n matrix."""

import numpy as np

from jaxport.model.risk import FactorRisk

ESTIMATORS = ("ledoit_wolf", "shrunk_correlation", "sample", "ewma", "factor")
MEANS = ("sample", "shrunk")
DEFAULT_FACTORS = 5


def james_stein(returns: np.ndarray) -> float:
    """The share of the way that sample means move to their average: how much of their spread is noise.

    What all the assets do together moves the average too, so it is not counted as noise.
    """
    means, assets = np.nanmean(returns, axis=0), returns.shape[1]
    spread = np.square(means - means.mean()).sum()
    if assets < 2 or spread == 0:
        return 0.0
    centred = deviations(returns)
    own = np.square(centred - centred.mean(axis=1, keepdims=True)).sum(axis=0) / (len(returns) - 1)
    noise = (own / (~np.isnan(returns)).sum(axis=0)).sum() / (assets - 1)
    return float(min(max(assets - 3, 1) * noise / spread, 1))


def deviations(returns: np.ndarray) -> np.ndarray:
    """Returns (rows, n) less their means, completed where some are missing.

    Pairwise covariances are often indefinite, and zeros would hide a young asset's market risk. So an
    asset with gaps is split into its beta times the others' average, which is known for every row, and
    a residual on its own rows. The column is then scaled to the sample variance of those rows.
    """
    known = ~np.isnan(returns)
    if known.all():
        return returns - returns.mean(axis=0)
    centred = np.where(known, returns - np.nanmean(returns, axis=0), 0.0)
    complete = known.all(axis=0)
    own, present, known = centred[:, ~complete], known.sum(axis=1, keepdims=True), known[:, ~complete]
    market = _ratio(centred.sum(axis=1, keepdims=True) - own, present - known)
    market -= market.mean(axis=0)
    counts = known.sum(axis=0)
    market_then = known * (market - (known * market).sum(axis=0) / counts)
    beta = _ratio((own * market_then).sum(axis=0), np.square(market_then).sum(axis=0))
    stretch = (len(returns) - 1) / (counts - 1)
    filled = beta * market + (own - beta * market_then) * np.sqrt(stretch)
    scale = _ratio(stretch * np.square(own).sum(axis=0), np.square(filled).sum(axis=0))
    centred[:, ~complete] = filled * np.sqrt(scale)
    return centred


def sample(centred: np.ndarray) -> FactorRisk:
    """X'X / (rows - 1)."""
    return FactorRisk(centred.T / np.sqrt(len(centred) - 1), np.zeros(centred.shape[1]))


def ledoit_wolf(centred: np.ndarray) -> FactorRisk:
    """(1 - s) S + s (trace(S) / n) I with S = X'X / rows, at Ledoit and Wolf's (2004) intensity s."""
    rows, assets = centred.shape
    row_norms = np.square(centred).sum(axis=1)
    average_variance = row_norms.sum() / (rows * assets)
    squared_norm = np.square(_smaller_gram(centred)).sum() / rows**2
    distance_to_target = squared_norm - assets * average_variance**2
    noise = (np.square(row_norms).mean() - squared_norm) / rows
    intensity = np.clip(noise / distance_to_target, 0, 1) if distance_to_target > 0 else 0.0
    return FactorRisk(
        centred.T * np.sqrt((1 - intensity) / rows), np.full(assets, intensity * average_variance)
    )


def shrunk_correlation(centred: np.ndarray) -> FactorRisk:
    """The sample variances, with the correlations shrunk towards 0 by `ledoit_wolf` of standardised rows."""
    rows, assets = centred.shape
    sizes = np.sqrt(np.square(centred).mean(axis=0))
    moving = sizes > 0
    root, specific = np.zeros((assets, rows)), np.zeros(assets)
    if moving.any():
        correlation = ledoit_wolf(centred[:, moving] / sizes[moving])
        volatility = sizes[moving] * np.sqrt(rows / (rows - 1))
        root[moving] = volatility[:, None] * correlation.root
        specific[moving] = volatility**2 * correlation.specific
    return FactorRisk(root, specific)


def ewma_weights(rows: int, halflife: float | None) -> np.ndarray:
    """Weights that sum to 1 and halve every `halflife` rows into the past (by default, half the rows)."""
    weights = 0.5 ** (np.arange(rows)[::-1] / (halflife or rows / 2))
    return weights / weights.sum()


def ewma(centred: np.ndarray, halflife: float | None) -> FactorRisk:
    """The weighted covariance about the weighted mean, divided by 1 - sum(w^2) to remove its bias."""
    weights = ewma_weights(len(centred), halflife)
    root = (centred - weights @ centred).T * np.sqrt(weights / (1 - weights @ weights))
    return FactorRisk(root, np.zeros(centred.shape[1]))


def statistical_factors(centred: np.ndarray, factors: int | None) -> FactorRisk:
    """The sample covariance's leading principal components, with the rest of each variance as specific."""
    rows, assets = centred.shape
    count = factors or max(1, min(DEFAULT_FACTORS, assets // 2, rows // 2))
    whole = sample(centred)
    values, vectors = np.linalg.eigh(_smaller_gram(whole.root.T))
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    root = whole.root @ vectors if rows < assets else vectors * np.sqrt(np.maximum(values, 0))
    return FactorRisk(root, np.maximum(whole.diagonal() - np.square(root).sum(axis=1), 0))


def regressed(further: np.ndarray, centred: np.ndarray, risk: FactorRisk) -> FactorRisk:
    """Further assets on the factors of `risk`, by least squares on its assets, each with its own variance."""
    root = np.linalg.lstsq(centred, further)[0].T @ risk.root
    return FactorRisk(root, np.maximum(sample(further).diagonal() - np.square(root).sum(axis=1), 0))


def is_singular(centred: np.ndarray) -> bool:
    rows, assets = centred.shape
    return rows <= assets or np.linalg.matrix_rank(centred.T @ centred, hermitian=True) < assets


def _smaller_gram(matrix: np.ndarray) -> np.ndarray:
    """XX' or X'X, which have the same non-zero eigenvalues."""
    return matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
