"""What `to_returns` knows and a table of returns cannot show. It travels in `DataFrame.attrs`."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxport.reading.frames import some
from jaxport.reading.spacing import label

NAMED = 6  # assets in a notice that changes nothing that can be held
PATCHY_SHARE = 0.25  # as when weekly and daily files are joined, or weekday and weekend markets
NOTICES = {
    "suspended": "Suspended, and carried at the last price",
    "patchy": f"Carried at the last price in over {PATCHY_SHARE:.0%} of rows, which understates correlations "
    "(a longer `period` helps)",
    "leap": "Check these returns for a split or a change of units in the prices",
    "ended": "Last priced before the data ends, so later returns are missing",
}


class Remark(NamedTuple):
    """Something to say about one asset, and the dates that it concerns."""

    kind: str  # a key of NOTICES
    asset: str
    since: str
    until: str
    text: str


def notices_from(remarks: list[Remark]) -> list[str]:
    """A sentence for each kind of remark that there is."""
    texts = {kind: texts_by_asset(each for each in remarks if each.kind == kind) for kind in NOTICES}
    return [f"{NOTICES[kind]}: {some(named, NAMED)}." for kind, named in texts.items() if named]


def texts_by_asset(remarks: Iterable[Remark]) -> list[str]:
    """Each asset's first remark, and a count of them all."""
    texts = defaultdict(list)
    for remark in remarks:
        texts[remark.asset].append(remark.text)
    return [own[0] + (f" (one of {len(own)})" if len(own) > 1 else "") for own in texts.values()]


@dataclass(frozen=True)
class Trail:
    """Dates are as `spacing.label` writes them. Returns from elsewhere have an empty trail."""

    remarks: list[Remark] = field(default_factory=list)
    closes: dict[str, str] = field(default_factory=dict)  # the day of a row's prices, if not the row's own
    first_row: str | None = None
    opening_date: str | None = None  # of the prices that `first_row` is measured from
    first_prices: dict[str, float] = field(default_factory=dict)  # that each asset's returns compound from
    last_row: str | None = None
    last_date: str | None = None  # of the prices, which may run past `last_row`
    last_prices: dict[str, float] = field(default_factory=dict)
    priced_later: list[str] = field(default_factory=list)  # assets carried in `last_row`, and priced since
    silent: dict[str, str] = field(default_factory=dict)  # when those with no recent price last had one
    stale: dict[str, list[str]] = field(
        default_factory=dict
    )  # the rows that close in a halt, yet have a price

    def attach(self, returns: pd.DataFrame, carried: np.ndarray) -> None:
        # As strings, because pandas copies attrs deeply at every step and stores them in Parquet as JSON.
        returns.attrs["trail"] = json.dumps(vars(self))
        if carried.any():
            rows, columns = returns.index.astype(str).to_numpy(), np.flatnonzero(carried.any(axis=0))
            returns.attrs["carried"] = json.dumps(
                {str(returns.columns[i]): rows[carried[:, i]].tolist() for i in columns}
            )

    @classmethod
    def of(cls, returns: pd.DataFrame) -> "Trail":
        stored = json.loads(returns.attrs.get("trail", "{}"))
        return cls(**stored | {"remarks": [Remark(*remark) for remark in stored.get("remarks", ())]})

    def closing_days(self, rows: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The day of the prices that close each of these rows."""
        if not self.closes:
            return rows
        return pd.DatetimeIndex([self.closes.get(label(row), row) for row in rows], name=rows.name).as_unit(
            rows.unit
        )

    def narrow(self, notices: list[str], assets: pd.Index, since: str | None, until: str | None) -> list[str]:
        """`notices`, less what they say of other assets, and of other dates if these are given."""
        names = set(map(str, assets))
        kept = [remark for remark in self.remarks if remark.asset in names]
        if since and until:
            kept = [remark for remark in kept if remark.until >= since and remark.since <= until]
        wider = notices_from(self.remarks)
        return [notice for notice in notices if notice not in wider] + notices_from(kept)


def carried_rows(returns: pd.DataFrame) -> np.ndarray:
    """Marks the zero returns that `to_returns` got by carrying a price rather than from a new one."""
    marks = np.zeros(returns.shape, bool)
    if carried := json.loads(returns.attrs.get("carried", "{}")):
        rows = returns.index.astype(str)
        for column, asset in enumerate(returns.columns):
            if str(asset) in carried:
                marks[:, column] = rows.isin(carried[str(asset)])
    return marks & (returns.to_numpy() == 0)
