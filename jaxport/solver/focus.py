"""What the search has learnt about which assets matter. It shapes the working set, and affects only speed."""

import numpy as np

from jaxport.solver.nodes import Relaxed

# Stiffness rises gently as an asset is held less often, up to this many times that of the most held.
USAGE_POWER, STIFFEST = 0.3, 50
# It follows variance only in part, since variance says nothing where a problem is nearly linear.
VARIANCE_POWER, VARIANCE_RANGE = 0.7, 30
# Assets that matter little at the root take over deep in the tree, so importance is evened out.
SHORTFALL_POWER = 0.5
EVEN_SHARE = 0.2


class Focus:
    def __init__(self, size: int) -> None:
        self.usage = np.zeros(size)  # how often a relaxation has held each asset
        self.shortfall = np.zeros(size)  # how much a larger diagonal on it would have raised the bounds
        self.ignore_variances = False

    def observe(self, assets: np.ndarray, relaxed: Relaxed) -> None:
        weights, holding = relaxed.weights, relaxed.holding
        self.usage[assets] += np.einsum("ptw->w", (weights > 0).astype(np.float32))[: len(assets)]
        missing = (1 - holding) / np.maximum(holding, 0.01)
        self.shortfall[assets] += np.einsum("ptw,ptw->w", weights * weights, missing)[: len(assets)]

    def fade(self) -> None:
        """Let what is seen next outweigh what was seen so far."""
        self.usage /= max(self.usage.max(), 1)
        self.shortfall *= 0.1

    def metric(self, assets: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Relative stiffness. Assets that stay at zero converge soonest if stiff, and the rest if soft."""
        usage = self.usage[assets]
        if usage.any():
            metric = 1 / ((usage / usage.max()) ** USAGE_POWER + 1 / STIFFEST)
        else:
            metric = np.full(len(assets), np.clip(len(assets) / 16, 1, 20))
        if self.ignore_variances or variances.max() <= 0:
            return metric
        relative = variances / np.median(variances[variances > 0])
        return metric * np.clip(relative, 1 / VARIANCE_RANGE, VARIANCE_RANGE) ** VARIANCE_POWER

    def importance(self, assets: np.ndarray) -> np.ndarray | None:
        """What each asset's diagonal is worth. For many assets, None until there is something to go on."""
        shortfall = self.shortfall[assets] ** SHORTFALL_POWER
        if not shortfall.any():
            return np.ones(len(assets)) if len(assets) <= 32 else None
        return shortfall + EVEN_SHARE * shortfall.mean()
