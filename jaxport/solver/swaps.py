"""Supports one move away from a portfolio. Rounding a diffuse relaxation is poor, and these mend it."""

import numpy as np

from jaxport.solver.workset import WorkingSet

ENTRANTS = 40  # assets that are considered for each portfolio, and one more for each swap to try


def neighbours(
    working: WorkingSet, rows: np.ndarray, weights: np.ndarray, swaps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Promising supports near these one-period portfolios (count, w), and the one that each came from."""
    geometry, terms, root = working.geometry, working.terms, working.root[0]
    real = len(working.assets)
    risk_weight, previous = terms.risk_weight[rows, 0], terms.previous[rows, 0]
    gradient = (
        2 * risk_weight * (weights @ root @ root.T + weights * geometry.diagonal) - terms.reward[rows, 0]
    )
    cost = terms.return_weight[rows, 0] * geometry.cost
    held = weights > 0
    size = max(held.sum(axis=1).max(), 1)

    # An asset's loss per unit bought or kept, at first order.
    marginal = (gradient + np.where(previous > 0, -cost, cost))[:, :real]
    typical = weights.sum(axis=1, keepdims=True) / size
    appeal = marginal + 0.5 * risk_weight * typical * working.risks[0].diagonal()
    appeal[(held | (geometry.upper == 0))[:, :real]] = np.inf
    entrants = np.argsort(appeal, axis=1)[:, : ENTRANTS + swaps]
    members = np.argsort(-weights[:, :real], axis=1)[:, :size]

    def of(values: np.ndarray, assets: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, assets, axis=1)

    # The change in loss from moving a member's whole weight to an entrant.
    blocks = working.blocks(0, np.concatenate([members, entrants], axis=1))
    variances = np.einsum("pii->pi", blocks)
    spread = variances[:, :size, None] + variances[:, None, size:] - 2 * blocks[:, :size, size:]
    moved = of(weights, members)[:, :, None]
    change = of(marginal, entrants)[:, None] - of(marginal, members)[:, :, None]
    # Optimising the weights again wins back part of the added risk.
    change = moved * (change + 0.5 * risk_weight[:, :, None] * moved * spread)
    change[(moved == 0) | np.isinf(of(appeal, entrants))[:, None]] = np.inf
    change = change.reshape(len(rows), -1)
    best = np.argsort(change, axis=1)[:, :swaps]
    origin, rank = np.nonzero(np.isfinite(of(change, best)))
    leaving, entering = np.divmod(best[origin, rank], entrants.shape[1])
    swapped, each = held[origin], np.arange(len(origin))
    swapped[each, members[origin, leaving]], swapped[each, entrants[origin, entering]] = False, True

    has_room = held.sum(axis=1) < working.problems.cardinality[rows, 0]
    growing = np.flatnonzero(has_room & np.isfinite(appeal.min(axis=1)))
    grown = held[growing]
    grown[np.arange(len(growing)), entrants[growing, 0]] = True

    # Only a threshold keeps a member at a weight that it does not deserve.
    propped = np.where(held & (weights <= geometry.lower), gradient, -np.inf)
    shrinking = np.flatnonzero(np.isfinite(propped.max(axis=1)))
    shrunk = held[shrinking]
    shrunk[np.arange(len(shrinking)), propped[shrinking].argmax(axis=1)] = False
    return np.concatenate([swapped, grown, shrunk])[:, None], np.concatenate([origin, growing, shrinking])
