"""The arithmetic of scenarios beyond the intervals. A covariance keeps its form, dense or in factors."""

import numpy as np

from jaxport.model.market.samples import Sample, in_form_of
from jaxport.model.records import Moments
from jaxport.model.risk import DenseRisk, FactorRisk, Risk


def correlated(risk: Risk, share: float) -> Risk:
    """(1 - share) V + share s s', with s the standard deviations: one more factor."""
    common = np.sqrt(share * risk.diagonal())
    if isinstance(risk, DenseRisk):
        return DenseRisk((1 - share) * risk.matrix + np.outer(common, common))
    return FactorRisk(np.column_stack([np.sqrt(1 - share) * risk.root, common]), (1 - share) * risk.specific)


def moments_of_span(sample: Sample, nominal: Moments, estimated: np.ndarray) -> Moments:
    """The sample's estimates in every period. Assets that it lacks follow the others.

    `estimated` (T, n) marks the assets that have nominal estimates.
    """
    mean, risk = sample.means(), in_form_of(nominal.risks[0], sample.risk())
    built: dict[Risk, tuple[np.ndarray, Risk]] = {}
    for base, known in zip(nominal.risks, estimated, strict=True):
        if base not in built:
            others = known & sample.estimated if (known & sample.estimated).any() else sample.estimated
            lacking = np.flatnonzero(known & ~sample.estimated)
            built[base] = _completed(mean, risk, base, others, lacking) if len(lacking) else (mean, risk)
    means, risks = zip(*(built[base] for base in nominal.risks), strict=True)
    return Moments(np.array(means), risks)


def _completed(
    mean: np.ndarray, risk: Risk, nominal: Risk, others: np.ndarray, lacking: np.ndarray
) -> tuple[np.ndarray, Risk]:
    """Each lacking asset is its nominal beta times the others' equal-weight portfolio, plus its residual."""
    equal = others / others.sum()
    along = nominal.times(equal)
    beta = along[lacking] / (along @ equal) if along @ equal > 0 else np.zeros(len(lacking))
    residual = np.maximum(nominal.diagonal()[lacking] - beta * along[lacking], 0)
    mean = mean.copy()
    mean[lacking] = beta * (mean @ equal)
    along = risk.times(equal)
    variance = max(along @ equal, 0.0)
    if isinstance(risk, DenseRisk):
        matrix = risk.matrix.copy()
        matrix[lacking] = np.outer(beta, along)
        matrix[:, lacking] = matrix[lacking].T
        matrix[np.ix_(lacking, lacking)] = variance * np.outer(beta, beta) + np.diag(residual)
        return mean, DenseRisk(matrix)
    # Factors cannot carry the portfolio's specific risk, so its loadings are stretched to give the same beta,
    # as far as the asset's variance allows.
    loadings, total = equal @ risk.root, beta**2 * variance + residual
    common, multiple = loadings @ loadings, np.zeros(len(lacking))
    if common > 0:
        multiple = np.sign(beta) * np.minimum(np.abs(beta) * variance / common, np.sqrt(total / common))
    root, specific = risk.root.copy(), risk.specific.copy()
    root[lacking], specific[lacking] = (
        np.outer(multiple, loadings),
        np.maximum(total - multiple**2 * common, 0),
    )
    return mean, FactorRisk(root, specific)
