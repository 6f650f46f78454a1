"""The cells laid out as arrays over the four axes, thinned where there are too many to draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

AXES = ("model", "policy", "cardinality", "risk_aversion")
AXIS_WORDS = {
    "model": "models",
    "policy": "policies",
    "cardinality": "values of K",
    "risk_aversion": "values of θ",
}
NAMED_MODELS = ("nominal", "optimistic", "pessimistic")
MOST_VALUES = (100, 2, 60, 101)  # along each axis: more could not be told apart, or found in a menu
MOST_LINES = 8  # models with a colour of their own in one chart
MOST_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Surface:
    """Arrays are (model, policy, cardinality, risk_aversion), with NaN where there is no portfolio."""

    axes: dict[str, list[Any]]  # the values kept
    swept: dict[str, int]  # how many values there were
    row: np.ndarray  # position in the cells table, or -1 for a cell that is not in it
    values: dict[str, np.ndarray]
    bands: dict[str, tuple[np.ndarray, np.ndarray]]  # least and greatest wealth over all models, kept or not
    variant: str = ""  # the one choice of varied settings that these cells have, in words

    @property
    def thinned(self) -> str:
        """What was kept, in words; empty if everything was."""
        return ", ".join(
            f"{len(kept):,} of {self.swept[axis]:,} {AXIS_WORDS[axis]}"
            for axis, kept in self.axes.items()
            if len(kept) < self.swept[axis]
        )

    @property
    def theta_labels(self) -> list[str]:
        """With the fewest digits, from three, that tell the values apart."""
        thetas = self.axes["risk_aversion"]
        spellings = ([f"{theta:.{digits}g}" for theta in thetas] for digits in range(3, 18))
        return next(words for words in spellings if len(set(words)) == len(thetas))

    def caption(self, **positions: int) -> str:
        """Name a cut through the surface, and say if it is thinned."""
        forms = {"model": "model {}", "policy": "{}", "cardinality": "K = {}", "risk_aversion": "θ = {:g}"}
        words = [forms[axis].format(self.axes[axis][at]) for axis, at in positions.items()]
        words += [self.variant] if self.variant else []
        return ", ".join(words) + (f"; thinned to {self.thinned}" if self.thinned else "")

    def central(self) -> tuple[int, ...]:
        """Where to look first: the first model and policy, as near the middle as there is a portfolio."""
        model, policy, cardinality, risk_aversion = np.indices(self.row.shape)
        *_, across, along = self.row.shape
        distance = np.hypot(cardinality - across * 2 // 3, risk_aversion - along // 2)
        empty = np.isnan(self.values["terminal_wealth"])
        best = np.lexsort([key.ravel() for key in (distance, model, policy, empty)])[0]
        return tuple(int(position) for position in np.unravel_index(best, self.row.shape))


def spread(count: int, keep: int) -> np.ndarray:
    """`keep` evenly spaced positions among `count`, with both ends."""
    return np.linspace(0, count - 1, keep).round().astype(int) if keep > 1 else np.array([count // 2])


def thin(shape: tuple[int, ...], most: float) -> list[np.ndarray]:
    """The positions to keep along each axis, so that at most `most` cells (or just one) are left."""
    sizes = [min(size, limit) for size, limit in zip(shape, MOST_VALUES, strict=True)]
    # A long tail of draws goes before any value of K or theta does.
    sizes[0] = min(sizes[0], max(MOST_LINES, int(most) // math.prod(sizes[1:])))
    while math.prod(sizes) > max(most, 1):
        sizes[int(np.argmax(sizes))] -= 1
    # Models and policies are ranked, not ordered, so the first are kept.
    return [np.arange(sizes[0]), np.arange(sizes[1]), spread(shape[2], sizes[2]), spread(shape[3], sizes[3])]


def one_variant(cells: pd.DataFrame, varied: Sequence[str]) -> tuple[np.ndarray, str]:
    """The cells of the first choice of varied settings that has the most portfolios, and it in words."""
    if not varied:
        return np.ones(len(cells), dtype=bool), ""
    variant = cells.groupby(list(varied), sort=False).ngroup().to_numpy()
    chosen = variant == np.bincount(variant, cells["objective"].notna()).argmax()
    return chosen, ", ".join(f"{name} = {cells[name].iloc[chosen.argmax()]:g}" for name in varied)


def build_surface(cells: pd.DataFrame, periods: pd.DataFrame, varied: Sequence[str] = ()) -> Surface:
    in_variant, variant = one_variant(cells, varied)
    ranked = {axis: _rank(cells[axis]) for axis in AXES}
    swept = {axis: len(values) for axis, (values, _) in ranked.items()}
    axes, places = {}, []
    for axis, kept in zip(AXES, thin(tuple(swept.values()), MOST_CELLS), strict=True):
        values, codes = ranked[axis]
        axes[axis] = [values[position] for position in kept]
        place = np.full(len(values), -1)
        place[kept] = np.arange(len(kept))
        places.append(place[codes])
    in_band = in_variant & (places[1] >= 0) & (places[2] >= 0) & (places[3] >= 0)
    shown = np.flatnonzero(in_band & (places[0] >= 0))
    row = np.full([len(kept) for kept in axes.values()], -1)
    row[tuple(place[shown] for place in places)] = shown

    def lay_out(column: np.ndarray) -> np.ndarray:
        return np.where(row >= 0, column[row], np.nan)

    wealths = [name for name in ("terminal_wealth", "realised_wealth") if name in cells]
    arrays = {name: lay_out(cells[name].to_numpy(float)) for name in [*wealths, "objective"]}
    chosen = periods.loc[periods["cell"].isin(cells["cell"].iloc[shown]), ["cell", "net_return", "variance"]]
    means = chosen.groupby("cell").mean().reindex(cells["cell"])
    arrays["mean_return"] = lay_out(means["net_return"].to_numpy(float))
    arrays["volatility"] = np.sqrt(np.maximum(lay_out(means["variance"].to_numpy(float)), 0))

    bands = {}
    for name in wealths:
        low, high = np.full((2, *row.shape[1:]), np.nan)
        where = tuple(place[in_band] for place in places[1:])
        np.fmin.at(low, where, cells[name].to_numpy(float)[in_band])
        np.fmax.at(high, where, cells[name].to_numpy(float)[in_band])
        bands[name] = (low, high)
    return Surface(axes, swept, row, arrays, bands, variant)


def _rank(column: pd.Series) -> tuple[list[Any], np.ndarray]:
    """An axis's distinct values in the order they are shown, and each cell's position among them."""
    codes, distinct = pd.factorize(column)
    if column.name == "model":
        named_first = [NAMED_MODELS.index(name) if name in NAMED_MODELS else 3 for name in distinct]
        order = np.argsort(named_first, kind="stable")
    else:
        order = np.argsort(np.asarray(distinct))
    return np.asarray(distinct)[order].tolist(), np.argsort(order)[codes]
