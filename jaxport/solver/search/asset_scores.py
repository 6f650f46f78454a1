"""What the search has learnt about which assets matter. It shapes the working set, and affects only speed."""

import numpy as np
from jaxtyping import Float

# Stiffness rises gently as an asset is held less often, up to this many times that of the most held.
USAGE_POWER, STIFFEST = 0.3, 50
# It follows variance only in part, since variance says nothing where a problem is nearly linear.
VARIANCE_POWER, VARIANCE_RANGE = 0.7, 30
# Assets that matter little at the root take over deep in the tree, so importance is evened out.
SHORTFALL_POWER = 0.5
EVEN_SHARE = 0.2


class AssetScores:
    def __init__(self, size: int) -> None:
        self.usage = np.zeros(size)  # how often a relaxation has held each asset
        self.weakness = np.zeros(size)  # how much a larger diagonal on it would have raised the bounds

    def observe(self, assets: np.ndarray, seen: Float[np.ndarray, "2 width"]) -> None:
        self.usage[assets] += seen[0, : len(assets)]
        self.weakness[assets] += np.fmax(seen[1, : len(assets)], 0)

    def of(self, assets: np.ndarray) -> "AssetScores":
        part = AssetScores(0)
        part.usage, part.weakness = self.usage[assets], self.weakness[assets]
        return part

    def take_over(self, assets: np.ndarray, part: "AssetScores") -> None:
        self.fade()
        self.usage[assets], self.weakness[assets] = part.usage, part.weakness

    def fade(self) -> None:
        """Let what is seen next outweigh what was seen so far."""
        self.usage /= max(self.usage.max(), 1)
        self.weakness *= 0.1

    def metric(self, assets: np.ndarray, variances: Float[np.ndarray, "count assets"]) -> np.ndarray:
        """Relative stiffness. Assets that stay at zero converge soonest if stiff, and the rest if soft."""
        usage = self.usage[assets]
        if usage.any():
            metric = 1 / ((usage / usage.max()) ** USAGE_POWER + 1 / STIFFEST)
        else:
            metric = np.full(len(assets), min(max(len(assets) / 16, 1), 20))
        relative = variances / typical(variances)[:, None]
        return metric * np.minimum(np.maximum(relative, 1 / VARIANCE_RANGE), VARIANCE_RANGE) ** VARIANCE_POWER

    def importance(self, assets: np.ndarray) -> np.ndarray:
        """What each asset's diagonal is worth."""
        weakness = self.weakness[assets] ** SHORTFALL_POWER
        return weakness + EVEN_SHARE * weakness.mean() if weakness.any() else np.ones(len(assets))


def typical(variances: Float[np.ndarray, "count assets"]) -> Float[np.ndarray, " count"]:
    """The middle of each row's positive variances, or a tiny number."""
    ordered = np.sort(variances, axis=1)
    middle = (variances.shape[1] + (ordered <= 0).sum(axis=1)) // 2
    return np.maximum(ordered[np.arange(len(ordered)), np.minimum(middle, variances.shape[1] - 1)], 1e-200)
