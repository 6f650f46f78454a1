"""The record of what was run."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import pandas as pd

from jaxport.model.study import Study


@dataclass(frozen=True)
class RunInfo:
    """What was run. Every value is a plain JSON one, so that the manifest can hold it."""

    assets: list[Any]  # labels, in the market's order
    period_labels: list[str]  # one for each period: its date, or its number
    cells_requested: int
    complete: bool = True  # False when some requested cells are not in the tables yet
    cells_reused: int = 0  # found in the run folder, and not solved again
    settings: dict[str, Any] = field(default_factory=dict)  # gap, node_limit, time_limit, drift, ...
    # The mandate as it was applied, per period: each keyword's [least, greatest] value.
    mandate: dict[str, list[float]] = field(default_factory=dict)
    initial_weights: list[float] = field(default_factory=list)  # one for each asset
    initial_wealth: float = 1.0
    # Realised returns (periods x assets), kept only under drift, where trades cannot be told without them.
    drift_returns: list[list[float]] | None = None
    periods_per_year: float | None = None
    notices: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)  # the one that each worker used
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, **facts: Any) -> "RunInfo":
        """The record for a `Study`. `facts` are the other fields; `settings` must include `drift`."""
        rules = study.rules
        can_hold = rules.max_position > 0
        mandate = {}
        for name in _MANDATE:
            values = getattr(rules, name)
            if name.endswith("position") and can_hold.any():
                values = values[can_hold]
            mandate[name] = [float(values.min()), float(values.max())]
        drifted = facts.get("settings", {}).get("drift")
        return cls(
            assets=[label if isinstance(label, int) else str(label) for label in pd.Index(study.assets)],
            period_labels=[str(label).removesuffix(" 00:00:00") for label in study.period_labels],
            mandate=mandate,
            initial_weights=rules.initial_weights.tolist(),
            initial_wealth=float(rules.initial_wealth),
            drift_returns=study.realised.tolist() if drifted and study.realised is not None else None,
            periods_per_year=study.periods_per_year and float(study.periods_per_year),
            notices=[*study.notices, *facts.pop("notices", ())],
            **facts,
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunInfo":
        """Fields that a later version has added are passed over."""
        return cls(**{known.name: stored[known.name] for known in fields(cls) if known.name in stored})


_MANDATE = (
    "min_position",
    "max_position",
    "transaction_cost",
    "lending_rate",
    "borrowing_rate",
    "min_cash",
    "max_cash",
)
