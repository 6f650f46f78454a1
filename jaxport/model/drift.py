"""What one period's realised returns do to an account."""

import numpy as np

from jaxport.model.records import Rules


def realise(
    weights: np.ndarray, previous: np.ndarray, returns: np.ndarray, rules: Rules, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """Trade from `previous` to `weights` (C, n), then earn `returns` (n,).

    Gives the realised net return (C,) and the drifted weights (C, n). An account that is wiped out
    returns -1 and holds nothing.
    """
    cash = 1 - weights.sum(axis=1)
    rate = np.where(cash >= 0, rules.lending_rate[period], rules.borrowing_rate[period])
    net = weights @ returns + rate * cash - np.abs(weights - previous) @ rules.transaction_cost[period]
    growth = np.where(net > -1, 1 + net, np.inf)
    return np.maximum(net, -1.0), weights * (1 + returns) / growth[:, None]
