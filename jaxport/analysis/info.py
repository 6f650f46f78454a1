"""The record of what was run."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.dating import PeriodDates, period_dates
from jaxport.analysis.stored_terms import pack, unpack
from jaxport.model.grid.study import Study
from jaxport.model.mandate.terms import Terms
from jaxport.model.records import Rules

_OF_ESTIMATE = ("mandate", "packed_terms", "provenance", "periods_per_year")


@dataclass(frozen=True)
class RunInfo:
    """What was run. Every value is a plain JSON one, so that the manifest can hold it."""

    assets: list[Any]  # labels, in the market's order
    period_labels: list[str]  # one for each period: its date, or its number
    cells_requested: int
    complete: bool = True  # False when some requested cells are not in the tables yet
    cells_reused: int = 0  # found in the run folder, and not solved again
    settings: dict[str, Any] = field(default_factory=dict)  # gap, node_limit, time_limit, drift, ...
    # The mandate as it was applied, per period: the [least, greatest] finite value of each keyword in use.
    mandate: dict[str, list[float]] = field(default_factory=dict)
    initial_weights: list[float] = field(default_factory=list)  # one for each asset
    initial_wealth: float = 1.0
    # Realised returns (periods x assets), kept only under drift, where trades cannot be told without them.
    drift_returns: list[list[float]] | None = None
    periods_per_year: float | None = None
    notices: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)  # the one that each worker used
    seconds: float = 0.0
    compile_seconds: float = 0.0  # the part of them that was spent waiting for the compiler
    versions: dict[str, str] = field(default_factory=dict)
    varied: list[str] = field(default_factory=list)  # the names in `vary`, each a column of the cells table
    packed_terms: dict[str, Any] | None = None  # the whole mandate; None in a folder of format 1
    wealth_is_stated: bool = False  # whether initial_wealth was given, or is just the default
    initial_shares: list[float | None] | None = None  # one for each asset, if the holdings had them
    holdings_wealth: float | None = None  # what those holdings were worth, with their cash
    outside_holdings: list[str] | None = None  # those that count as cash, if unknown_assets is "ignore"
    provenance: dict[str, Any] | None = None  # the fields of the market's `Provenance`
    estimate_axes: list[str] = field(default_factory=list)  # those of `varied` that are the estimate's
    # With such axes, the fields above describe the market as it was given. These differ for each estimate.
    by_estimate: list[dict[str, Any]] = field(default_factory=list)

    @cached_property
    def terms(self) -> Terms | None:
        return None if self.packed_terms is None else unpack(self.packed_terms)

    @cached_property
    def dates(self) -> PeriodDates:
        return period_dates(self.period_labels, self.periods_per_year, self.provenance)

    @cached_property
    def estimates(self) -> list["RunInfo"]:
        """The record as it stands for each estimate. Their cells come in this order, as many for each."""
        return [replace(self, by_estimate=[], **own) for own in self.by_estimate] or [self]

    def estimate_of(self, cells: np.ndarray) -> np.ndarray:
        return cells // (self.cells_requested // len(self.by_estimate)) if self.by_estimate else 0 * cells

    def of_cell(self, cell: Mapping[str, Any]) -> "RunInfo":
        """The record for a row of the cells table."""
        return self.estimates[self.estimate_of(cell["cell"])] if self.by_estimate else self

    @property
    def _mandate_axes(self) -> list[str]:
        return [name for name in self.varied if name not in self.estimate_axes]

    def rules_of(self, cell: Mapping[str, Any]) -> Rules | None:
        """The mandate that a row of the cells table was solved under."""
        varied = {name: float(cell[name]) for name in self._mandate_axes}
        terms = self.of_cell(cell).terms
        return None if terms is None else terms.variants([varied])[0]

    def variants_of(self, cells: pd.DataFrame) -> list[tuple[Rules, np.ndarray]]:
        """Each mandate among these rows of the cells table, with its rows. Format 1 stores none."""
        if self.terms is None:
            return []
        if self.by_estimate:
            estimates = self.estimate_of(cells["cell"].to_numpy())
            parts = {at: np.flatnonzero(estimates == at) for at in np.unique(estimates)}
            return [
                (rules, part[rows])
                for at, part in parts.items()
                for rules, rows in self.estimates[at].variants_of(cells.iloc[part])
            ]
        rows, axes = defaultdict(list), self._mandate_axes
        for row, values in enumerate(cells[axes].to_numpy(float).tolist()):
            rows[tuple(values)].append(row)
        choices = [dict(zip(axes, values, strict=True)) for values in rows]
        return list(zip(self.terms.variants(choices), map(np.array, rows.values()), strict=True))

    @property
    def rates_per_year(self) -> float | None:
        """The periods in a year, if the mandate gave its rates by the year."""
        return self.terms.yearly if self.terms else None

    @classmethod
    def of(cls, study: Study, **facts: Any) -> "RunInfo":
        """The record for a `Study`. `facts` are the other fields; `settings` must include `drift`."""
        rules, shares = study.rules, study.account.shares
        drifted = facts.get("settings", {}).get("drift")
        return cls(
            assets=list(study.assets),
            period_labels=[str(label).removesuffix(" 00:00:00") for label in study.period_labels],
            mandate=study.terms.extremes(),
            initial_weights=rules.initial_weights.tolist(),
            initial_wealth=float(rules.initial_wealth),
            drift_returns=study.realised.tolist() if drifted and study.realised is not None else None,
            periods_per_year=study.periods_per_year and float(study.periods_per_year),
            notices=[*study.notices, *facts.pop("notices", ())],
            packed_terms=pack(study.terms),
            wealth_is_stated=study.account.wealth_is_stated,
            initial_shares=None if shares is None else [None if np.isnan(n) else n for n in shares.tolist()],
            holdings_wealth=study.account.wealth,
            outside_holdings=study.account.outside,
            provenance=None if study.provenance is None else asdict(study.provenance),
            **facts,
        )

    def with_estimates(self, axes: Sequence[str], studies: Sequence[Study]) -> "RunInfo":
        """The record of a sweep that varies these settings of the estimate, with a study for each choice."""
        records = {study: RunInfo.of(study, cells_requested=0) for study in dict.fromkeys(studies)}
        by_estimate = [
            {
                name: own
                for name in _OF_ESTIMATE
                if (own := getattr(records[study], name)) != getattr(self, name)
            }
            for study in studies
        ]
        return replace(self, estimate_axes=list(axes), by_estimate=by_estimate)

    def to_dict(self) -> dict[str, Any]:
        return {known.name: getattr(self, known.name) for known in fields(self)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunInfo":
        """Fields that a later version has added are passed over."""
        return cls(**{known.name: stored[known.name] for known in fields(cls) if known.name in stored})
