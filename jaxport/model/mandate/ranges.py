"""Refusing the values that a mandate's numeric settings cannot take."""

import numpy as np

from jaxport.model.labels import Labelled
from jaxport.model.mandate.declarations import OTHER_NUMBERS, SETTINGS

# A total this many times what may be invested is a percentage or an amount of money.
IMPLAUSIBLE_LEVERAGE = 10


def check_range(name: str, given: Labelled, *, shorts: bool) -> None:
    """Refuse what the setting `name` cannot be, whatever the market."""
    setting, values = SETTINGS.get(name) or OTHER_NUMBERS[name], given.values
    given.refuse(np.isnan(values), "Give a number.")
    if not setting.endless:
        given.refuse(np.isinf(values) & (values != setting.off), "It must be finite.")
    for fault in setting.faults:
        if fault.shorts in (None, shorts):
            given.refuse(fault.where(values), fault.remedy)


def crossing(low: np.ndarray, high: np.ndarray, upper: str) -> np.ndarray:
    """Where a minimum is above its maximum. A position's maximum of 0 excludes the asset instead."""
    return (low > high) & ((high > 0) | (upper not in SETTINGS or not SETTINGS[upper].excludes))


def check_order(lower: Labelled, upper: Labelled, remedy: str) -> None:
    crossed = crossing(lower.values, upper.values, upper.setting)
    if crossed.any():
        low, high = np.broadcast_arrays(lower.values, upper.values)
        Labelled(lower.setting, low, max(lower.axes, upper.axes, key=len)).refuse(
            crossed, f"That is above {upper.setting}, which is {high[crossed][0]:.10g}. {remedy}"
        )
