"""The record of what was run."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxport.analysis.dating import PeriodDates, period_dates
from jaxport.analysis.stored_terms import pack, unpack
from jaxport.model.grid.study import Study
from jaxport.model.mandate.ranges import BY_ASSET, BY_PERIOD
from jaxport.model.mandate.terms import Terms
from jaxport.model.records import Rules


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

    @cached_property
    def terms(self) -> Terms | None:
        return None if self.packed_terms is None else unpack(self.packed_terms)

    @cached_property
    def dates(self) -> PeriodDates:
        return period_dates(self.period_labels, self.periods_per_year, self.provenance)

    def rules_of(self, cell: Mapping[str, Any]) -> Rules | None:
        """The mandate that a row of the cells table was solved under."""
        varied = {name: float(cell[name]) for name in self.varied}
        return None if self.terms is None else self.terms.variants([varied])[0]

    def variants_of(self, cells: pd.DataFrame) -> list[tuple[Rules, np.ndarray]]:
        """Each mandate among these rows of the cells table, with its rows. Format 1 stores none."""
        if self.terms is None:
            return []
        rows = defaultdict(list)
        for row, values in enumerate(cells[self.varied].to_numpy(float).tolist()):
            rows[tuple(values)].append(row)
        choices = [dict(zip(self.varied, values, strict=True)) for values in rows]
        return list(zip(self.terms.variants(choices), map(np.array, rows.values()), strict=True))

    @property
    def rates_per_year(self) -> float | None:
        """The periods in a year, if the mandate gave its rates by the year."""
        return self.terms.yearly if self.terms else None

    @classmethod
    def of(cls, study: Study, **facts: Any) -> "RunInfo":
        """The record for a `Study`. `facts` are the other fields; `settings` must include `drift`."""
        rules, shares = study.rules, study.account.shares
        can_hold = {"max_position": rules.max_position > 0}
        if rules.max_short is not None:
            can_hold["max_short"] = rules.max_short > 0
        can_hold["min_position"] = np.any(list(can_hold.values()), axis=0)
        mandate = {}
        for name in (*BY_ASSET, *BY_PERIOD):
            if (values := getattr(rules, name)) is not None:
                values = values[can_hold[name]] if name in can_hold and can_hold[name].any() else values
                values = values if name in BY_ASSET else values[np.isfinite(values)]
                mandate[name] = [float(values.min()), float(values.max())]
        drifted = facts.get("settings", {}).get("drift")
        return cls(
            assets=list(study.assets),
            period_labels=[str(label).removesuffix(" 00:00:00") for label in study.period_labels],
            mandate=mandate,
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

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunInfo":
        """Fields that a later version has added are passed over."""
        return cls(**{known.name: stored[known.name] for known in fields(cls) if known.name in stored})
