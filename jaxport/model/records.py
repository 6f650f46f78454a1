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
class Rules:
    """A mandate, spelt out by period and asset."""

    min_position: np.ndarray  # (T, n); may exceed the maximum only where that is 0
    max_position: np.ndarray  # (T, n); finite, and 0 where the asset cannot be held
    transaction_cost: np.ndarray  # (T, n)
    lending_rate: np.ndarray  # (T,)
    borrowing_rate: np.ndarray  # (T,)
    min_cash: np.ndarray  # (T,); finite
    max_cash: np.ndarray  # (T,); at most 1
    initial_weights: np.ndarray  # (n,); not negative
    initial_wealth: float = 1.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Points of the grid, one array entry each."""

    model: np.ndarray  # (C,) positions in a sequence of `Moments`, one for each model
    cardinality: np.ndarray  # (C,) integers
    risk_aversion: np.ndarray  # (C,)
    horizon: np.ndarray  # (C,) True for the horizon policy, False for forward

    def __len__(self) -> int:
        return len(self.model)

    def take(self, rows: np.ndarray | slice) -> "Cells":
        return Cells(self.model[rows], self.cardinality[rows], self.risk_aversion[rows], self.horizon[rows])


@dataclass(frozen=True)
class SolverSettings:
    gap: float = 1e-6
    node_limit: int = 200_000  # per problem
    time_limit: float | None = None  # seconds of branching for one call of the solver
    drift: bool = False
    precision: Literal["double", "mixed"] = "mixed"
    device: Literal["auto", "cpu", "gpu"] = "auto"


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
