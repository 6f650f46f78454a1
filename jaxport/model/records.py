"""The checked, unlabelled records that pass between the model, the solver and the run.

Shapes use n for assets, T for periods and C for cells. Floats are float64.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from jaxport.model.risk import Risk


@dataclass(frozen=True, eq=False)
class Moments:
    """The means and covariances under one model: in period t, `mean[t]` and `risk_scale * risks[t]`.

    Periods and models with the same matrix hold the same `Risk` object. The solver goes by identity
    to factorise it once and to batch their cells together.
    """

    mean: np.ndarray  # (T, n)
    risks: tuple[Risk, ...]  # T of them
    risk_scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Sums:
    """Limits `low <= values'y <= high`, a row each. y is the weights, or 1 for each held asset."""

    names: tuple[str, ...]  # (m,) as a message would name each, such as "sector 'Energy'"
    values: np.ndarray  # (T, m, n); 0 or 1 for a group
    low: np.ndarray  # (T, m); minus infinity where there is none. A benchmark's share is already in both
    high: np.ndarray  # (T, m); infinity likewise
    is_group: np.ndarray  # (m,) false for an exposure
    stresses: tuple[str, ...] = ()  # the last rows are the losses in these, under max_loss

    def stress_of(self, row: int) -> str | None:
        place = row - len(self.names) + len(self.stresses)
        return self.stresses[place] if place >= 0 else None

    def sizes(self) -> np.ndarray:
        """Each row's largest coefficient (T, m). Tolerances are relative to it, so no unit is favoured."""
        values = self.values if self.values.strides[0] else self.values[:1]  # mostly one period, repeated
        largest = np.maximum(values.max(axis=2), -values.min(axis=2))
        return np.broadcast_to(np.where(largest > 0, largest, 1.0), self.low.shape)

    def totals(self, amounts: np.ndarray) -> np.ndarray:
        """From (C, T, n) to (C, T, m)."""
        return (amounts.swapaxes(0, 1) @ self.values.swapaxes(1, 2)).swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class Rules:
    """A mandate, spelt out by period and asset, in units of one period. None is a setting that is off."""

    min_position: np.ndarray  # (T, n); a side whose maximum is below it cannot be held
    max_position: np.ndarray  # (T, n); finite, and 0 where the asset cannot be held long
    transaction_cost: np.ndarray  # (T, n)
    lending_rate: np.ndarray  # (T,)
    borrowing_rate: np.ndarray  # (T,)
    min_cash: np.ndarray  # (T,); finite
    max_cash: np.ndarray  # (T,); finite, and at most 1 unless there are shorts
    initial_weights: np.ndarray  # (n,); not negative unless there are shorts
    initial_wealth: float = 1.0

    # By period (T,). A period in which one does not bind has an infinity of the right sign, or no holdings.
    min_holdings: np.ndarray | None = None
    max_turnover: np.ndarray | None = None
    min_return: np.ndarray | None = None
    max_volatility: np.ndarray | None = None
    max_gross: np.ndarray | None = None
    max_trades: np.ndarray | None = None
    relax_turnover: bool = False

    # By period and asset (T, n).
    benchmark: np.ndarray | None = None
    max_short: np.ndarray | None = None  # finite, and 0 where the asset cannot be held short
    short_fee: np.ndarray | None = None
    selling_cost: np.ndarray | None = None
    min_trade: np.ndarray | None = None
    trade_fee: np.ndarray | None = None
    frozen: np.ndarray | None = None  # booleans
    impact: np.ndarray | None = None  # charged on the square of a trade; any volume is already in it
    max_purchase: np.ndarray | None = None  # infinite where there is no limit
    max_sale: np.ndarray | None = None  # likewise

    # The variants of one sweep have the same rows, and differ at most in `low` and `high`.
    weight_sums: Sums | None = None
    holding_sums: Sums | None = None
    contradiction: str = ""  # why no portfolio can keep a variant whose settings clash


@dataclass(frozen=True, eq=False)
class Cells:
    """Points of the grid, one array entry each."""

    model: np.ndarray  # (C,) positions in a sequence of `Moments`, one for each model
    cardinality: np.ndarray  # (C,) integers
    risk_aversion: np.ndarray  # (C,)
    horizon: np.ndarray  # (C,) True for the horizon policy, False for forward
    variant: np.ndarray  # (C,) positions in a sequence of `Rules`, one for each choice of varied settings

    def __len__(self) -> int:
        return len(self.model)

    def take(self, rows: np.ndarray | slice) -> "Cells":
        return Cells(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class SolverSettings:
    gap: float = 1e-6
    node_limit: int = 200_000  # per problem
    time_limit: float | None = None  # seconds of branching for one call of the solver
    drift: bool = False
    precision: Literal["double", "mixed"] = "mixed"
    device: Literal["auto", "cpu", "gpu"] = "auto"
    compile: Literal["auto", "full"] = "auto"


class Status(IntEnum):
    """Ordered from best to worst, so that a cell's status is the largest among its problems."""

    OPTIMAL = 0
    LIMIT = 1
    INFEASIBLE = 2
    FAILED = 3


@dataclass(frozen=True, eq=False)
class Plans:
    """The solver's answer for each cell."""

    weights: np.ndarray  # (C, T, n); all zero for infeasible and failed cells
    status: np.ndarray  # (C,) of Status values
    message: np.ndarray  # (C,) of str objects; empty when optimal
    bound: np.ndarray  # (C,) no objective can exceed it; NaN for infeasible and failed cells
    gap: np.ndarray  # (C,) the largest among the cell's problems; NaN likewise
    nodes: np.ndarray  # (C,) nodes searched
    relaxed_turnover: np.ndarray  # (C, T) where max_turnover rose, under relax_turnover
