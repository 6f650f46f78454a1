"""Each asset's daily trading in money, which may have gaps, and more assets than the market."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxport.model.decisions import dates_in
from jaxport.model.labels import Axes, Labelled, match
from jaxport.model.mandate.spelling import as_spelt_in

# An account of this many days' trading in a typical asset suggests a volume in thousands or millions.
IMPLAUSIBLE_DAYS = 1000


def without_gaps(given: Labelled) -> Labelled:
    """A blank or 0 takes the latest volume before it. With none it is infinite, which has no impact."""
    if not given.values.ndim:
        return given
    values = np.where(given.values == 0, np.nan, given.values)
    if values.ndim == 2:
        dates = dates_in(given.axes[0] or ("",), periods=True)
        order = slice(None) if dates is None else dates.argsort()
        values[order] = pd.DataFrame(values[order]).ffill().to_numpy()
    return replace(given, values=np.where(np.isnan(values), np.inf, values))


def match_volume(
    given: Labelled, axes: Axes, traded: np.ndarray, wealth: float, notices: list[str]
) -> np.ndarray:
    """In the market's order. `traded` (T, n) says where an asset may be traded, and so needs a volume."""
    if given.values.ndim and (names := given.axes[-1]) is not None:
        spelt = as_spelt_in(names, axes, given.setting, notices).assets
        every = tuple(dict.fromkeys([*spelt, *names]))
        values = match(given.values, -1, names, every, given.setting, fill=np.inf)[..., : len(spelt)]
        given = Labelled(given.setting, values, (*given.axes[:-1], axes.assets))
    aligned = axes.align(given, 1)
    if aligned.values.ndim:
        needed = traded if aligned.values.ndim == 2 else traded.any(axis=0)
        replace(aligned, values=np.full(needed.shape, np.nan)).refuse(
            needed & np.isinf(aligned.values),
            "It is missing or 0. Give each asset's daily trading in money, or exclude the asset.",
        )
    days = wealth / np.broadcast_to(aligned.values, traded.shape)[traded]
    if len(days) and (typical := np.median(days)) > IMPLAUSIBLE_DAYS:
        notices.append(
            f"initial_wealth is {typical:,.0f} times a typical volume. Give both in the same unit of money."
        )
    return aligned.values
