"""The cells laid out as arrays over the grid's axes, thinned where there are too many to draw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.prose.wording import setting, spread
from jaxport.report.style import EMPTY, Figure, numbers

AXES = ("model", "policy", "cardinality", "risk_aversion")  # the varied settings follow these
AXIS_WORDS = {
    "model": "models",
    "policy": "policies",
    "cardinality": "values of K",
    "risk_aversion": "values of θ",
}
NAMED_MODELS = ("nominal", "optimistic", "pessimistic")
# Along each axis: more could not be told apart, or found in a menu. A varied setting may have as many as θ.
MOST_VALUES = (100, 2, 60, 101)
MOST_LINES = 8  # models with a colour of their own in one chart
MOST_CELLS = 10_000
BANDED = ("realised_wealth", "terminal_wealth", "objective", "realised_sharpe")


@dataclass(frozen=True, eq=False)
class Surface:
    """Arrays follow `axes`, with NaN where there is no portfolio. An axis of length one holds for all."""

    axes: dict[str, list[Any]]  # the values kept
    swept: dict[str, int]  # how many values there were
    row: np.ndarray  # position in the cells table, or -1 for a cell that is not in it
    values: dict[str, np.ndarray]  # "least X" and "most X" run over all models, kept or not

    @property
    def varied(self) -> list[str]:
        """The varied settings that have several values."""
        return [axis for axis in list(self.axes)[len(AXES) :] if len(self.axes[axis]) > 1]

    @property
    def thinned(self) -> str:
        """What was kept, in words; empty if everything was."""
        return ", ".join(
            f"{len(kept):,} of {self.swept[axis]:,} {AXIS_WORDS.get(axis, f'values of {axis}')}"
            for axis, kept in self.axes.items()
            if len(kept) < self.swept[axis]
        )

    def labels(self, axis: str) -> list[str]:
        """Numbers get the fewest digits, from three, that tell them apart."""
        values = self.axes[axis]
        if not isinstance(values[0], float):
            return list(map(str, values))
        spellings = ([setting(value, digits) for value in values] for digits in range(3, 18))
        return next(words for words in spellings if len(set(words)) == len(values))

    def caption(self, at: Mapping[str, int]) -> str:
        """Name a cut through the surface, and say if it is thinned."""
        forms = {"model": "model ", "policy": "", "cardinality": "K = ", "risk_aversion": "θ = "}
        words = [forms.get(axis, f"{axis} = ") + self.labels(axis)[place] for axis, place in at.items()]
        return ", ".join(words) + (f"; thinned to {self.thinned}" if self.thinned else "")

    def central(self, among: Sequence[Sequence[int]] | None = None) -> dict[str, int]:
        """Where to look first: the first model and policy, as near the middle as there is a portfolio."""
        model, policy, *others = np.indices(self.row.shape).reshape(self.row.ndim, -1)
        middle = np.array(self.row.shape[2:]) // 2
        distance = np.square(others - middle[:, None]).sum(axis=0)
        left_out = np.full(self.row.shape, among is not None)
        left_out[np.ix_(*among or ())] = False
        empty = np.isnan(self.values["terminal_wealth"])
        best = np.lexsort([distance, model, policy, left_out.ravel(), empty.ravel()])[0]
        return dict(zip(self.axes, map(int, np.unravel_index(best, self.row.shape)), strict=True))

    def place_of(self, cell: Mapping[str, Any]) -> dict[str, int]:
        """The place of a row of the cells table, on those axes that kept its value."""
        return {axis: kept.index(cell[axis]) for axis, kept in self.axes.items() if cell[axis] in kept}

    def cut(self, name: str, *along: str, **fixed: int) -> dict[str, Any]:
        """Stands in a trace for some of `values[name]`. The reader chooses the place on the other axes.

        So the page carries each number once, however many choices there are. Its script does as `filled`.
        """
        return {
            "cut": name,
            "at": ["all" if axis in along else fixed.get(axis, "chosen") for axis in self.axes],
        }

    def filled(self, figure: Figure, at: Mapping[str, int]) -> Figure:
        """The figure with numbers for its cuts, or a sentence if it would have nothing to show."""
        found = []

        def fill(entry: Any) -> Any:
            if not (isinstance(entry, dict) and "cut" in entry):
                return entry
            array = np.broadcast_to(self.values[entry["cut"]], self.row.shape)
            places = zip(self.axes, entry["at"], strict=True)
            index = (
                slice(None) if to == "all" else at[axis] if to == "chosen" else to for axis, to in places
            )
            found.append(array[tuple(index)])
            return numbers(found[-1])

        traces = [{key: fill(entry) for key, entry in trace.items()} for trace in figure["data"]]
        return figure | {"data": traces} if any(np.isfinite(each).any() for each in found) else EMPTY


def thin(shape: tuple[int, ...], most: float) -> list[np.ndarray]:
    """The positions to keep along each axis, so that at most `most` cells (or just one) are left."""
    sizes = [min(size, MOST_VALUES[min(axis, len(AXES) - 1)]) for axis, size in enumerate(shape)]
    # A long tail of draws goes before any value of K or theta does.
    sizes[0] = min(sizes[0], max(MOST_LINES, int(most) // math.prod(sizes[1:])))
    while math.prod(sizes) > max(most, 1):
        sizes[int(np.argmax(sizes))] -= 1
    # Models and policies are ranked, not ordered, so the first are kept.
    return [np.arange(sizes[0]), np.arange(sizes[1]), *map(spread, shape[2:], sizes[2:])]


def build_surface(cells: pd.DataFrame, periods: pd.DataFrame, varied: Sequence[str] = ()) -> Surface:
    ranked = {axis: _rank(cells[axis]) for axis in (*AXES, *varied)}
    swept = {axis: len(values) for axis, (values, _) in ranked.items()}
    axes, places = {}, []
    for axis, kept in zip(ranked, thin(tuple(swept.values()), MOST_CELLS), strict=True):
        values, codes = ranked[axis]
        axes[axis] = [values[position] for position in kept]
        place = np.full(len(values), -1)
        place[kept] = np.arange(len(kept))
        places.append(place[codes])
    in_band = np.logical_and.reduce([place >= 0 for place in places[1:]])
    shown = np.flatnonzero(in_band & (places[0] >= 0))
    row = np.full([len(kept) for kept in axes.values()], -1)
    row[tuple(place[shown] for place in places)] = shown

    def lay_out(column: pd.Series) -> np.ndarray:
        return np.where(row >= 0, column.to_numpy(float)[row], np.nan)

    names = (*BANDED, "realised_tracking_error")
    arrays = {name: lay_out(cells[name]) for name in names if name in cells}
    risk = "active_variance" if "active_variance" in periods else "variance"
    chosen = periods.loc[periods["cell"].isin(cells["cell"].iloc[shown]), ["cell", "net_return", risk]]
    means = chosen.groupby("cell").mean().reindex(cells["cell"])
    arrays["mean_return"] = lay_out(means["net_return"])
    arrays["volatility" if risk == "variance" else "tracking error"] = np.sqrt(lay_out(means[risk]))
    if "hold_return" in cells and periods["period"].max() == 1:  # keeping is valued for one period
        arrays["kept return"] = lay_out(cells["hold_return"])
        arrays["kept risk"] = np.sqrt(lay_out(cells[f"hold_{risk}"]))
    if len(axes["policy"]) > 1:
        # In basis points. Rounding noise is no gain, and has no sign.
        arrays["gain"] = np.round(1e4 * np.diff(arrays["objective"], axis=1), 4) + 0.0

    where = (0, *(place[in_band] for place in places[1:]))
    for name in (name for name in BANDED if name in cells and swept["model"] > 1):
        for end, pick in (("least", np.fmin), ("most", np.fmax)):
            arrays[f"{end} {name}"] = edge = np.full((1, *row.shape[1:]), np.nan)
            pick.at(edge, where, cells[name].to_numpy(float)[in_band])
    return Surface(axes, swept, row, arrays)


def _rank(column: pd.Series) -> tuple[list[Any], np.ndarray]:
    """An axis's distinct values in the order they are shown, and each cell's position among them."""
    codes, distinct = pd.factorize(column)
    if column.name == "model":
        named_first = [NAMED_MODELS.index(name) if name in NAMED_MODELS else 3 for name in distinct]
        order = np.argsort(named_first, kind="stable")
    elif column.name != "policy" and column.dtype.kind not in "iuf":
        order = np.arange(len(distinct))  # names, in the order that the user gave
    else:
        order = np.argsort(np.asarray(distinct))
    return np.asarray(distinct)[order].tolist(), np.argsort(order)[codes]
