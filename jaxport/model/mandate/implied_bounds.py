"""Finite limits in place of endless ones: what the other limits imply, so that no portfolio is lost."""

from typing import Any

import numpy as np

from jaxport.errors import InputError

TIGHTENED = ("max_position", "max_short", "min_cash", "max_cash")
ENDLESS = 1e6  # a position of this many times wealth could not be kept to its limits in float64
# Frozen holdings ignore their position limits. They total less than this unless the account is all but lost.
FROZEN_REACH = 1e3


def tighten(full: dict[str, Any], frozen: np.ndarray | None) -> dict[str, np.ndarray]:
    """The settings in TIGHTENED, from those by period and asset. max_short is left out if there is none."""
    least, longest, shortest = full["min_position"], full["max_position"], full.get("max_short")
    min_cash, max_cash = full["min_cash"], full["max_cash"]
    gross = np.inf if full.get("max_gross") is None else full["max_gross"]
    stuck = 0.0 if frozen is None else FROZEN_REACH * frozen.any(axis=1)

    def capped(sizes: np.ndarray, room: np.ndarray) -> np.ndarray:
        return np.minimum(sizes, np.maximum(np.minimum(room, gross)[:, None], least))

    tight = {}
    if shortest is None:
        longest, max_cash = capped(longest, 1 - min_cash), np.minimum(max_cash, np.maximum(min_cash, 1.0))
    else:
        # A long can be as large as cash and every short can pay for, and the other way round.
        longest = capped(longest, 1 - min_cash + shortest.sum(axis=1) + stuck)
        shortest = tight["max_short"] = capped(shortest, max_cash - 1 + longest.sum(axis=1) + stuck)
        max_cash = np.minimum(max_cash, np.maximum(min_cash, 1 + shortest.sum(axis=1) + stuck))
    if (longest > ENDLESS).any():
        raise InputError(
            f"max_position and {'min_cash' if (min_cash < -ENDLESS / 2).any() or not tight else 'max_short'} "
            "are both infinite, or as good as, so borrowing has no end. Set one of them to a real limit, "
            "or give max_gross."
        )
    if shortest is not None and (shortest > ENDLESS).any():
        raise InputError(
            "max_short and max_cash are both infinite, or as good as, so short sales have no end. "
            "Set one of them to a real limit, or give max_gross."
        )
    least_cash = np.minimum(1 - longest.sum(axis=1) - stuck, np.minimum(max_cash, 0.0))
    return tight | {
        "max_position": longest,
        "min_cash": np.maximum(min_cash, least_cash),
        "max_cash": max_cash,
    }
