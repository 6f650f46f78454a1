"""Numbers as users give them, and their matching to assets and periods by name."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxport.errors import InputError, suggestion
from jaxport.model.decisions import Decisions

MAX_PERIODS = 50_000  # two centuries of trading days
MAX_ENTRIES = 500_000_000  # in one input: 4 GB, or a dense covariance of 22,000 assets

# Labels are compared as text, so that a config's key "3" finds asset 3 and "2015-03-31" finds that day.
Names = tuple[str, ...]
# Dates and periods with the year first, which sort as text.
_DATED = re.compile(r"(19|20|21)\d\d(Q\d|[-\d][-\d:T ]+)?")
# By the number of axes of assets that an input has.
_FORMS = (
    "Give one number, or one by period.",
    "Give it by asset, or periods x assets.",
    "Give it as assets x assets, or that for each period.",
)


@dataclass(frozen=True, eq=False)
class Labelled:
    """A private float64 copy of one input, with the names along each axis that has any."""

    setting: str
    values: np.ndarray
    axes: tuple[Names | None, ...]

    def refuse(self, faulty: np.ndarray, reason: str) -> None:
        """Raise for the first entry at which `faulty` holds, naming its place."""
        if not faulty.any():
            return
        at = np.unravel_index(faulty.argmax(), faulty.shape)
        place = ", ".join(repr(names[i]) if names else str(i) for names, i in zip(self.axes, at, strict=True))
        value = "NaN" if np.isnan(self.values[at]) else f"{self.values[at]:.10g}"
        raise InputError(f"{self.setting} is {value}{f' at [{place}]' if place else ''}. {reason}")


def name_of(label: object) -> str:
    if isinstance(label, date):
        return label.isoformat()[:19].removesuffix("T00:00:00")
    return str(label)


def listing(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + rest


def check_period_count(count: int, setting: str) -> None:
    if count > MAX_PERIODS:
        raise InputError(
            f"{setting} asks for {count:,} periods, past the limit of {MAX_PERIODS:,}. Use longer ones."
        )


def read(value: Any, setting: str) -> Labelled:
    """A number, list, mapping, or NumPy, JAX or pandas array."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.index.nlevels == 2 and len(value):
        # Periods over assets, as from pandas' rolling covariance.
        parts = value.groupby(level=0, sort=False, dropna=False, observed=True)
        return _by_period({period: part.droplevel(0) for period, part in parts}, setting)
    if is_tables_by_period(value):
        return _by_period(value, setting)
    if isinstance(value, pd.Series | pd.DataFrame):
        axes = tuple(_names(axis.tolist(), setting) for axis in value.axes)
        return Labelled(setting, _floats(value.to_numpy(), setting), axes)
    if isinstance(value, Mapping):
        # As in a DataFrame, the keys are the columns.
        stacked = _stack(_numbers_as_columns(list(value.values())), setting)
        values = np.moveaxis(stacked.values, 0, -1)
        return Labelled(setting, values, (*stacked.axes[1:], _names(value, setting)))
    if isinstance(value, list | tuple) and any(_has_labels(part) for part in value):
        return _stack(value, setting)
    values = _floats(value, setting)
    return Labelled(setting, values, (None,) * values.ndim)


def is_tables_by_period(value: object) -> bool:
    return isinstance(value, Mapping) and isinstance(next(iter(value.values()), None), pd.DataFrame)


def _by_period(parts: Mapping[Any, Any], setting: str) -> Labelled:
    stacked = _stack(list(parts.values()), setting)
    return Labelled(setting, stacked.values, (_names(parts, setting), *stacked.axes[1:]))


def _numbers_as_columns(columns: list[Any]) -> list[Any]:
    """Beside assets that have a value for each period, one number holds for all."""
    length = next((len(c) for c in columns if isinstance(c, list) or getattr(c, "ndim", 0) == 1), None)
    return [[c] * length if length and isinstance(c, Real) else c for c in columns]


def _has_labels(value: object) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | Mapping)


def _names(labels: Iterable[object], setting: str) -> Names:
    names = tuple(label if type(label) is str else name_of(label) for label in labels)
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"{setting} repeats {listing(repeated)}. Give each label once.")
    return names


def _floats(value: Any, setting: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{setting} has rows of different lengths. Give a full table.") from None
    if array.size > MAX_ENTRIES:
        raise InputError(
            f"{setting} has {array.size:,} entries, past the limit of {MAX_ENTRIES:,}. "
            "Use fewer assets or periods, or a FactorCovariance."
        )
    if array.dtype.kind not in "iuf":
        entries = np.asarray(value, dtype=object) if array.dtype.kind in "US" else array
        for entry in entries.flat:
            if not _is_number(entry) and (entry is not pd.NA and (entry is not None or not array.ndim)):
                raise InputError(f"{setting} must be numbers, but has {entry!r:.60}.")
        array = np.where(pd.isna(entries), np.nan, entries)
    try:
        floats = np.array(array, dtype=np.float64, order="C")
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{setting} must be numbers ({error}).") from None
    if isinstance(value, np.ma.MaskedArray):
        floats[np.ma.getmaskarray(value)] = np.nan
    return floats


def _is_number(entry: object) -> bool:
    imposters = str | bytes | bool | np.bool_ | complex | np.complexfloating | np.datetime64
    return hasattr(entry, "__float__") and not isinstance(entry, imposters)


def _stack(parts: Sequence[Any], setting: str) -> Labelled:
    """Rows that may each have their own order of labels, as one array."""
    if not any(_has_labels(part) for part in parts):
        return read(list(parts), setting)
    rows = [read(part, setting) for part in parts]
    first = next(row for row, part in zip(rows, parts, strict=True) if _has_labels(part))
    arrays = []
    for row in rows:
        if row.values.ndim != first.values.ndim:
            raise InputError(f"{setting} has rows of different shapes. Give a full table.")
        values = row.values
        for axis, names in enumerate(first.axes):
            if names is not None:
                values = match(values, axis, row.axes[axis], names, setting)
        arrays.append(values)
    return Labelled(setting, _floats(arrays, setting), (None, *first.axes))


def match(
    values: np.ndarray,
    axis: int,
    given: Names | None,
    wanted: Names,
    setting: str,
    *,
    noun: str = "asset",
    fill: float | None = None,
) -> np.ndarray:
    """Put one axis in the order `wanted`. Missing names get `fill`, or are an error without it."""
    if given is None:
        if values.shape[axis] != len(wanted):
            raise InputError(
                f"{setting} has shape {values.shape}, but there are {len(wanted)} {noun}s. "
                f"Give one value for each {noun}."
            )
        return values
    if given == wanted:
        return values
    known, position = set(wanted), {name: i for i, name in enumerate(given)}
    unknown = [name for name in given if name not in known]
    missing = [name for name in wanted if name not in position]
    faults = [f"names an unknown {noun}: {listing(unknown)}"] if unknown else []
    if missing and fill is None:
        faults.append(f"has no value for {noun} {listing(missing)}")
    if faults:
        hint = suggestion(unknown[0], missing or wanted) if unknown else ""
        raise InputError(f"{setting} {', and '.join(faults)}.{hint} The {noun}s are {listing(wanted)}.")
    if missing:
        values = np.insert(values, len(given), fill or 0.0, axis=axis)
    return values.take([position.get(name, len(given)) for name in wanted], axis=axis)


def _counts_periods(names: Names) -> bool:
    """Whether these are just period numbers, from 0 as in a default index or from 1 as in the results."""
    return any(set(names) == {str(first + t) for t in range(len(names))} for first in (0, 1))


@dataclass(frozen=True)
class Axes:
    """The assets and periods that inputs are matched to. No input has had a period axis while
    `periods` is None, and none has named its periods while `period_names` is None.
    """

    assets: Names
    periods: int | None = None
    period_names: Names | None = None
    sorted_input: str = ""  # the one that named the periods, if its dates came out of order
    decisions: Decisions | None = None  # inputs that are finer than the periods are read as of these

    def including(self, given: Labelled, asset_axes: int) -> "Axes":
        """These axes, with whatever `given` is the first to say about the periods."""
        if given.values.ndim != asset_axes + 1:
            return self
        if self.period_names is not None:
            self._need_labels(given)
            return self
        count, names = len(given.values), given.axes[0]
        if count == 0:
            raise InputError(f"{given.setting} has no periods. Give at least one.")
        if self.periods is None:
            check_period_count(count, given.setting)
        if names is not None and _counts_periods(names):
            names = None
        if names is not None and set(names) == set(self.assets):
            raise InputError(f"{given.setting} has the assets where its periods belong. {_FORMS[asset_axes]}")
        if self.periods not in (None, count):
            return self
        if names is not None and all(map(_DATED.fullmatch, names)) and list(names) != sorted(names):
            return replace(self, periods=count, period_names=tuple(sorted(names)), sorted_input=given.setting)
        return replace(self, periods=count, period_names=names)

    def align(self, given: Labelled, asset_axes: int, *, fill: float | None = None) -> Labelled:
        """`given` in our order, with `asset_axes` axes of assets after its period axis, if it has one.

        A single number stays one.
        """
        values, setting = given.values, given.setting
        if values.ndim == 0:
            return given
        if values.ndim not in (asset_axes, asset_axes + 1):
            raise InputError(f"{setting} has shape {values.shape}. {_FORMS[asset_axes]}")
        by_period = values.ndim > asset_axes
        for axis in range(by_period, values.ndim):
            values = match(values, axis, given.axes[axis], self.assets, setting, fill=fill)
        axes = (self.assets,) * asset_axes
        if by_period:
            return Labelled(setting, self._order_periods(values, given), (self._period_words(), *axes))
        return Labelled(setting, values, axes)

    def spread(self, aligned: Labelled, asset_axes: int) -> np.ndarray:
        """A read-only view of an aligned input with a value for every period and asset."""
        return np.broadcast_to(aligned.values, (self.periods or 1, *[len(self.assets)] * asset_axes))

    def _period_words(self) -> Names:
        return self.period_names or tuple(f"period {t + 1}" for t in range(self.periods or 1))

    def _need_labels(self, given: Labelled) -> None:
        if self.sorted_input and given.axes[0] is None:
            raise InputError(
                f"The dates of {self.sorted_input} are not oldest first, and {given.setting} has none, so "
                "its order is unclear. Give both oldest first."
            )

    def _order_periods(self, values: np.ndarray, given: Labelled) -> np.ndarray:
        self._need_labels(given)
        names, wanted, count = given.axes[0], self.period_names, self.periods or 1
        if names is not None and self.decisions is not None and set(names) != set(wanted or ()):
            known = self.decisions.rows_known(names, given.setting)
            if known is not None:
                return values[known]
        if names is not None and wanted is not None:
            position = {name: t for t, name in enumerate(names)}
            missing = [name for name in wanted if name not in position]
            if not missing:  # a longer history, of interest rates say, is cut to our periods
                return values[[position[name] for name in wanted]]
            if not _counts_periods(names):
                raise InputError(
                    f"{given.setting} has no value for period {listing(missing)}; it has {listing(names)}. "
                    "Label its periods as the market does, or leave them unlabelled."
                )
        if len(values) != count:
            raise InputError(
                f"{given.setting} covers {len(values)} periods, but the other inputs cover {count}. "
                "Give it for every period, or without a period axis."
            )
        if names is not None and _counts_periods(names):
            return values[np.argsort([int(name) for name in names])]
        return values
