"""The axes that `vary` adds to a grid, and the mandate at each of their points."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from jaxport.errors import InputError, suggestion
from jaxport.model.labels import Labelled, listing, read
from jaxport.model.mandate.declarations import COUNTS, SETTINGS
from jaxport.model.mandate.limits import check_bound
from jaxport.model.mandate.ranges import check_range
from jaxport.model.mandate.sums import NO_BOUND, WEIGHT_BOUNDS, MatchedLimit
from jaxport.model.mandate.terms import Terms
from jaxport.model.market.covariance import digest
from jaxport.model.records import Rules

ESTIMATE_AXES = ("window", "covariance", "halflife", "factors", "mean")  # `vary` takes these too


@dataclass(frozen=True, eq=False)
class Variants:
    """Every combination of the varied settings, with the first changing slowest. With none, there is one."""

    terms: Terms
    axes: dict[str, np.ndarray]
    _latest: dict[int, Rules] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return prod(map(len, self.axes.values()))

    def __getitem__(self, position: int) -> Rules:
        if not 0 <= position < len(self):
            raise IndexError(position)
        return self.take(np.array([position]))[0]

    @cached_property
    def fingerprint(self) -> str:
        """Where two grids have the same one, the same values make the same mandate."""
        return digest(sorted(self.axes), self.terms.basis(self.axes)) if self.axes else ""

    def take(self, positions: np.ndarray) -> list[Rules]:
        """They are made when asked for, as a shard needs few and all of them could fill the memory."""
        wanted = positions.tolist()
        if not all(position in self._latest for position in wanted):
            columns = {name: values.tolist() for name, values in varied_columns(self.axes, positions).items()}
            choices = [{name: values[row] for name, values in columns.items()} for row in range(len(wanted))]
            self._latest.clear()
            self._latest.update(zip(wanted, self.terms.variants(choices), strict=True))
        return [self._latest[position] for position in wanted]


def varied_columns(axes: Mapping[str, np.ndarray], positions: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each varied setting in these variants."""
    if not axes:
        return {}
    places = np.unravel_index(positions, [len(values) for values in axes.values()])
    return {name: values[place] for (name, values), place in zip(axes.items(), places, strict=True)}


def as_axis(name: str, values: np.ndarray) -> np.ndarray:
    """Counts are integers, unless one of them is no limit at all."""
    is_count = name.rpartition(".")[2] in COUNTS and (values < 2**53).all()
    return values.astype(np.int64) if is_count else values


def limit_named(name: str, terms: Terms) -> MatchedLimit | None:
    """The limit whose bound `name` is, or None for a keyword of the mandate."""
    if name in SETTINGS:
        return None
    owners = {
        index: [f"{limit.name}.{bound}" for bound in (NO_BOUND if limit.is_group else WEIGHT_BOUNDS)]
        for index, limit in enumerate(terms.limits)
        if limit.name
    }
    found = [terms.limits[index] for index, names in owners.items() if name in names]
    if len(found) > 1:
        raise InputError(
            f"vary has {name!r}, but {len(found)} limits have that name. Give each its own name."
        )
    if not found:
        bounds = [each for names in owners.values() for each in names]
        hint = suggestion(name, [*SETTINGS, *ESTIMATE_AXES, *bounds])
        if name in ("cardinality", "risk_aversion", "model", "policy"):
            hint = " It is an axis already: give it several values."
        raise InputError(
            f"{name!r} cannot be varied.{hint} vary takes {', '.join([*SETTINGS, *ESTIMATE_AXES])}, "
            "and the bounds "
            + (f"of named limits: {listing(bounds, most=12)}." if bounds else "of named limits, as NAME.max.")
        )
    return found[0]


def build_variants(terms: Terms, listed: Mapping[str, list[object]]) -> Variants:
    """Check each value as `Mandate` would. Repeated values count once."""
    shorts = "max_short" in listed or "max_short" in terms.settings
    axes = {}
    for name, values in listed.items():
        limit, bound = limit_named(name, terms), name.rpartition(".")[2]
        off = NO_BOUND[bound] if limit else SETTINGS[name].off  # what None stands for
        given = read(
            [off if value is None and off is not None else value for value in values], f"vary's {name}"
        )
        if given.values.ndim != 1:
            raise InputError(f"{given.setting} must be a list of single numbers.")
        given = Labelled(given.setting, given.values + 0.0, given.axes)  # and not -0.0
        if limit is None:
            check_range(name, given, shorts=shorts)
        else:
            check_bound(bound, given, is_group=limit.is_group)
        axes[name] = as_axis(name, np.array(list(dict.fromkeys(given.values.tolist()))))
    return Variants(terms, axes)
