"""What the search has learnt about which assets matter. It shapes the working set, and affects only speed."""

import os

import numpy as np

from jaxport.solver.nodes import Relaxed

E = os.environ.get


class Focus:
    def __init__(self, size: int) -> None:
        self.usage = np.zeros(size)  # how often a relaxation has held each asset
        self.shortfall = np.zeros(size)  # how much a larger diagonal on it would have raised the bounds

    def observe(self, assets: np.ndarray, relaxed: Relaxed) -> None:
        weights, holding = relaxed.weights, relaxed.holding
        self.usage[assets] += np.einsum("ptw->w", (weights > 0).astype(np.float32))[: len(assets)]
        missing = (1 - holding) / np.maximum(holding, 0.01)
        self.shortfall[assets] += np.einsum("ptw,ptw->w", weights * weights, missing)[: len(assets)]

    def fade(self) -> None:
        """Let what is seen next outweigh what was seen so far."""
        self.usage /= max(self.usage.max(), 1)
        self.shortfall *= 0.1

    def stiffening(self, assets: np.ndarray) -> np.ndarray:
        """Assets that stay at zero converge soonest if they are stiff, and those that are held if they are soft."""
        usage = self.usage[assets]
        if not usage.any():
            return np.full(len(assets), np.clip(len(assets) / 16, 1, 20))
        return 1 / ((usage / usage.max()) ** float(E("UP", 0.3)) + 1 / float(E("US", 100)))

    def importance(self, assets: np.ndarray) -> np.ndarray | None:
        shortfall = self.shortfall[assets]
        if not shortfall.any():
            return np.ones(len(assets)) if len(assets) <= 32 else None
        shortfall = shortfall ** float(E("IP", 0.7))
        return shortfall + float(E("IF", 0.2)) * shortfall.mean()
