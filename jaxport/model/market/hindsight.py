"""Noticing means that know too much of the returns that they forecast."""

import numpy as np
import pandas as pd

# Good real forecasts have a rank correlation of about 0.05 with the returns that follow.
PLAUSIBLE_CORRELATION = 0.1
STANDARD_ERRORS = 3


def foresight(means: np.ndarray, realised: np.ndarray, tradable: np.ndarray | None) -> list[str]:
    """A notice if the means (T, n) rank the same periods' returns better than skill and chance explain."""
    counted = np.ones(means.shape, bool) if tradable is None else tradable
    ranks = [pd.DataFrame(np.where(counted, each, np.nan)).rank(axis=1) for each in (means, realised)]
    middle = (counted.sum(axis=1, keepdims=True) + 1) / 2
    expected, actual = (np.nan_to_num(each.to_numpy() - middle) for each in ranks)
    sizes = np.sqrt(np.square(expected).sum(axis=1) * np.square(actual).sum(axis=1))
    ranked = sizes > 0
    if ranked.sum() < 2:
        return []
    correlations = (expected * actual).sum(axis=1)[ranked] / sizes[ranked]
    # Assets that move together make the correlations vary more than independent ones would.
    variance = max(correlations.var(ddof=1), np.mean(1 / (counted[ranked].sum(axis=1) - 1)))
    if correlations.mean() - STANDARD_ERRORS * np.sqrt(variance / len(correlations)) <= PLAUSIBLE_CORRELATION:
        return []
    return [
        f"The means rank the same period's realised returns implausibly well, with a rank correlation of "
        f"{correlations.mean():.2f}. They may have been dated too early: a period's means must use only what "
        "was known before it began."
    ]
