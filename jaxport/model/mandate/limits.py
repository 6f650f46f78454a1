"""Limits on groups of assets and on exposures, as users give them, and their matching to a market."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxport.aliases import ByAsset, ByGroup, Matrix, Members
from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Axes, Labelled, Names, listing, name_of, read
from jaxport.model.mandate.declarations import PERCENTAGE
from jaxport.model.mandate.ranges import IMPLAUSIBLE_LEVERAGE, check_order, check_range
from jaxport.model.mandate.sums import NO_BOUND, MatchedLimit
from jaxport.model.misspelling import suggests_keywords


@dataclass(frozen=True, eq=False)
class GroupLimit:
    """Bounds on the summed weight of a group, and on how many of its assets are held.

    Args:
        members: a list of assets, which is one group, or a mapping or Series from asset to label, which
            is a group for each label.
        min: the least weight. With labels, each bound is one number for every group, or a mapping by label.
        max: the greatest weight.
        min_holdings: the fewest assets held.
        max_holdings: the most.
        relative: apply `min` and `max` to the weight less the benchmark's.
        name: for messages, tables and `vary`. A Series gives its own.
    """

    members: Members
    _: KW_ONLY
    min: ByGroup | None = None
    max: ByGroup | None = None
    min_holdings: ByGroup | None = None
    max_holdings: ByGroup | None = None
    relative: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if not _has_labels(self.members):
            object.__setattr__(self, "members", asset_list(self.members, "A GroupLimit's members"))
            if not self.members:
                raise InputError("A GroupLimit has no members. Give a list of assets, or each one's label.")
        _name_and_check(self, self.members)
        _group_bounds(self, None if isinstance(self.members, tuple) else _labels(self))


@dataclass(frozen=True, eq=False)
class ExposureLimit:
    """Bounds on the sum of weight times value, such as the portfolio's beta.

    Args:
        values: by asset, or periods x assets.
        min: the least exposure.
        max: the greatest.
        relative: apply both to the exposure less the benchmark's.
        name: for messages, tables and `vary`. A Series gives its own.
    """

    values: ByAsset | Matrix
    _: KW_ONLY
    min: float | None = None
    max: float | None = None
    relative: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        _name_and_check(self, self.values)
        _exposures(self)
        _read_bounds(self, by_label=False)


GroupLimit.__init__ = suggests_keywords(GroupLimit.__init__)  # type: ignore[method-assign]
ExposureLimit.__init__ = suggests_keywords(ExposureLimit.__init__)  # type: ignore[method-assign]
Limit = GroupLimit | ExposureLimit


def asset_list(given: Any, setting: str) -> Names:
    """One ticker or several, each once."""
    if isinstance(given, str):
        return (given,)
    if isinstance(given, pd.DataFrame):
        raise InputError(f"{setting} is a table of several columns. Give one, as in assets['sector'].")
    if not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise InputError(f"{setting} must be a list of assets, not {given!r:.60}.")
    entries = given.tolist() if hasattr(given, "tolist") else list(given)
    for entry in entries:
        if isinstance(entry, bool | np.bool_ | list | tuple | Mapping) or entry is None:
            raise InputError(f"{setting} must be a list of assets, but has {entry!r:.60}.")
    names = dict.fromkeys(map(name_of, entries))
    return tuple(sorted(names) if isinstance(given, set | frozenset) else names)


def among(names: Names, assets: Names, setting: str) -> np.ndarray:
    """True for each of `assets` that is in `names`, all of which must be known."""
    known, wanted = set(assets), set(names)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{setting} names an unknown asset: {listing(unknown)}.{suggestion(unknown[0], assets)} "
            f"The assets are {listing(assets)}."
        )
    return np.array([asset in wanted for asset in assets])


def check_bound(bound: str, given: Labelled, *, is_group: bool) -> None:
    """Refuse what a limit's `bound` cannot be, whatever the market."""
    if bound.endswith("holdings"):
        check_range(bound, given, shorts=False)
        return
    given.refuse(np.isnan(given.values), "Give a number.")
    given.refuse(given.values == -NO_BOUND[bound], "No portfolio could keep that.")
    if is_group:
        given.refuse(np.isfinite(given.values) & (np.abs(given.values) > IMPLAUSIBLE_LEVERAGE), PERCENTAGE)


def periods_of(limit: Limit, axes: Axes) -> Axes:
    """`axes`, with whatever the limit is the first to say about the periods."""
    return axes.including(_exposures(limit), 1) if isinstance(limit, ExposureLimit) else axes


def tickers_of(limit: Limit) -> Names:
    if isinstance(limit, ExposureLimit):
        return _exposures(limit).axes[-1] or ()
    return limit.members if isinstance(limit.members, tuple) else tuple(_labels(limit))


def match_limit(limit: Limit, axes: Axes, tradable: np.ndarray | None) -> MatchedLimit:
    name, title = limit.name or "", _title(limit)
    if isinstance(limit, ExposureLimit):
        given = _exposures(limit)
        if (names := given.axes[-1]) is not None:
            position = {asset: at for at, asset in enumerate(names)}
            _check_covers(position, axes.assets, f"{title} has no value")
            columns = given.values[..., [position[asset] for asset in axes.assets]]
            given = Labelled(given.setting, columns, (*given.axes[:-1], axes.assets))
        aligned = axes.align(given, 1)
        if tradable is not None:  # a stock has no beta before it is listed, and then no weight either
            is_idle = ~(tradable if aligned.values.ndim == 2 else tradable.any(axis=0))
            aligned = replace(
                aligned, values=np.where(is_idle & np.isnan(aligned.values), 0.0, aligned.values)
            )
        aligned.refuse(~np.isfinite(aligned.values), "Give every asset of the market a number.")
        bounds = {bound: each.values[None] for bound, each in _read_bounds(limit, by_label=False).items()}
        return MatchedLimit(name, (title,), (), aligned.values, bounds, bool(limit.relative), is_group=False)

    if isinstance(limit.members, tuple):
        member_of = np.where(among(limit.members, axes.assets, title), 0, -1)
        bounds = {bound: each.values[None] for bound, each in _group_bounds(limit, None).items()}
        return MatchedLimit(name, (title,), (), member_of, bounds, bool(limit.relative), is_group=True)

    labels = _labels(limit)
    _check_covers(labels, axes.assets, f"{title} has no label")
    groups = {label: at for at, label in enumerate(dict.fromkeys(labels[asset] for asset in axes.assets))}
    bounds = {}
    for bound, each in _group_bounds(limit, labels).items():
        by_label = dict.fromkeys(groups, each.values)
        if each.values.ndim:
            by_label = dict(zip(each.axes[0] or (), each.values, strict=True))
            empty = np.array([label not in groups for label in by_label])
            each.refuse(
                empty & (each.values > 0) & bound.startswith("min"),
                "No asset of the market is in that group. Remove its bound.",
            )
        bounds[bound] = np.array([by_label.get(label, NO_BOUND[bound]) for label in groups])
    titles = tuple(f"{name or 'group'} {label!r}" for label in groups)
    member_of = np.array([groups[labels[asset]] for asset in axes.assets])
    return MatchedLimit(name, titles, tuple(groups), member_of, bounds, bool(limit.relative), is_group=True)


def _has_labels(members: object) -> bool:
    return isinstance(members, Mapping | pd.Series)


def _name_and_check(limit: Limit, source: object) -> None:
    kind = type(limit).__name__
    if limit.name is None and isinstance(source, pd.Series) and source.name not in (None, ""):
        object.__setattr__(limit, "name", str(source.name))
    if limit.name is not None and not (isinstance(limit.name, str) and limit.name):
        raise InputError(f"The name of a {kind} must be text, not {limit.name!r:.60}.")
    if not isinstance(limit.relative, bool | np.bool_):
        raise InputError(f"relative of {_title(limit)} must be true or false, not {limit.relative!r:.60}.")


def _title(limit: Limit) -> str:
    """The limit, as a message names it."""
    if isinstance(limit, ExposureLimit):
        return f"exposure {limit.name!r}" if limit.name else "exposure"
    if not isinstance(limit.members, tuple):
        return f"limit {limit.name!r}" if limit.name else "GroupLimit"
    return f"group {limit.name!r}" if limit.name else f"group {listing(limit.members, most=3)}"


def _labels(limit: GroupLimit) -> dict[str, str]:
    remedy = ", or give each list of assets a GroupLimit of its own"
    return labels_by_asset(limit.members, _title(limit), remedy)


def labels_by_asset(table: Any, title: str, other_remedy: str = "") -> dict[str, str]:
    """The label of each asset that has one, from a mapping or a Series."""
    labels: dict[str, str] = {}
    for key, label in table.items():
        if type(label) is str and label and type(key) is str and key not in labels:
            labels[key] = label  # as nearly all are, and far quicker
            continue
        if not pd.api.types.is_scalar(label):
            raise InputError(
                f"{title} maps {key!r} to {label!r:.60}. Map each asset to one label, as in "
                f"{{'XOM': 'Energy'}}{other_remedy}."
            )
        if not pd.isna(label) and label != "":
            # pandas makes floats of a column of codes that has a blank in it.
            text = name_of(int(label) if isinstance(label, float) and label.is_integer() else label)
            if labels.setdefault(name_of(key), text) != text:
                raise InputError(f"{title} has two labels for {key!r}. Give each asset once.")
    return labels


def _check_covers(table: Mapping[str, object], assets: Names, fault: str) -> None:
    if missing := [asset for asset in assets if asset not in table]:
        hint = suggestion(missing[0], set(table).difference(assets)).replace("Did you mean", "Is it there as")
        raise InputError(
            f"{fault} for asset {listing(missing)}.{hint} Give one for each asset of the market, "
            "in the assets file if it is from there, or choose fewer assets with `tickers`."
        )


def _exposures(limit: ExposureLimit) -> Labelled:
    given = read(limit.values, _title(limit))
    if given.values.ndim not in (1, 2):
        raise InputError(f"The values of {given.setting} must be by asset, or periods x assets.")
    return given


def _read_bounds(limit: Limit, *, by_label: bool) -> dict[str, Labelled]:
    bounds = {}
    for bound in NO_BOUND:
        if (value := getattr(limit, bound, None)) is not None:
            given = bounds[bound] = read(value, f"{bound} of {_title(limit)}")
            if given.values.ndim and not (by_label and given.values.ndim == 1 and given.axes[0]):
                form = "one number, or a mapping by label" if by_label else "one number"
                raise InputError(f"{given.setting} must be {form}.")
            check_bound(bound, given, is_group=isinstance(limit, GroupLimit))
    for lower, upper in (("min", "max"), ("min_holdings", "max_holdings")):
        if lower in bounds and upper in bounds:
            check_order(*_side_by_side(bounds[lower], bounds[upper]), "Swap them, or move one.")
    return bounds


def _side_by_side(lower: Labelled, upper: Labelled) -> tuple[Labelled, Labelled]:
    """Two bounds, over the labels that both have."""
    if not (lower.values.ndim and upper.values.ndim):
        return lower, upper
    low, high = (pd.Series(each.values, each.axes[0]) for each in (lower, upper))
    low, high = low.align(high, join="inner")
    axes = (tuple(low.index),)
    return Labelled(lower.setting, low.to_numpy(), axes), Labelled(upper.setting, high.to_numpy(), axes)


def _group_bounds(limit: GroupLimit, labels: dict[str, str] | None) -> dict[str, Labelled]:
    bounds = _read_bounds(limit, by_label=labels is not None)
    known = dict.fromkeys((labels or {}).values())
    for given in bounds.values():
        if given.values.ndim and (unknown := [label for label in given.axes[0] or () if label not in known]):
            raise InputError(
                f"{given.setting} names an unknown group: {listing(unknown)}.{suggestion(unknown[0], known)} "
                f"The groups are {listing(list(known), most=12)}."
            )
    return bounds
