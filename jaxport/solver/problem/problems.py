"""A batch of mixed-integer QPs over all assets, and what a search has found of them.

The solver minimises the negated objective, which it calls the loss.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from jaxport.model.risk import Risk
from jaxport.solver.problem.arrays import Form, Groups, Posed, Scalars
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.pieces import mask_of
from jaxport.solver.problem.usage import keeps_limits, measure, pieces_of

SCALAR = Scalars(*range(len(Scalars._fields)))  # the column of each


@dataclass(frozen=True, eq=False)
class Problems:
    form: Form
    groups: Groups
    posed: Posed
    allowed: UInt8[np.ndarray, "rows periods assets"]
    risks: list[tuple[Risk, ...]]  # for each value of `Scalars.covariance`, that of each period
    own_dealing: bool  # whether each problem has a row of `posed.dealing`
    posed_as: Int[np.ndarray, " rows"]  # the row that each had when it was posed

    def __len__(self) -> int:
        return len(self.allowed)

    @cached_property
    def scalars(self) -> Scalars[np.ndarray]:
        """Views, through which they can be changed."""
        return Scalars(*self.posed.scalars.T)

    @property
    def cardinality(self) -> Float[np.ndarray, "rows periods"]:
        return self.posed.most[:, :, self.form.columns().holdings.start]

    def take(self, rows: np.ndarray) -> "Problems":
        if self.own_dealing:
            posed = take(self.posed, rows)
        else:
            posed = Posed._make([*take(self.posed[:-1], rows), self.posed.dealing])
        return replace(self, posed=posed, allowed=self.allowed[rows], posed_as=self.posed_as[rows])

    def confined(self, chosen: Bool[np.ndarray, "*#rows assets"]) -> "Problems":
        """Holding only the chosen assets, and those that must be held."""
        empty = self.allowed & ~self.holding_pieces()
        return replace(self, allowed=np.where(chosen | (empty == 0), self.allowed, empty))

    def with_scalars(self, **columns: np.ndarray | float) -> "Problems":
        scalars = self.posed.scalars.copy()
        for name, values in columns.items():
            scalars[:, getattr(SCALAR, name)] = values
        return replace(self, posed=self.posed._replace(scalars=scalars))

    def measure(self, plans: Float[np.ndarray, "rows periods assets"]) -> tuple[np.ndarray, np.ndarray]:
        """The loss of one plan for each problem, and its usage of each limit."""
        variance, covariance = np.empty((*plans.shape[:2], 1)), self.scalars.covariance
        for index in np.unique(covariance):
            rows = np.flatnonzero(covariance == index)
            for period, risk in enumerate(self.risks[int(index)]):
                variance[rows, period, 0] = risk.variance(plans[rows, period])
        return measure(self.form, self.groups, self.posed, plans, variance)

    def loss(self, plans: Float[np.ndarray, "rows periods assets"]) -> Float[np.ndarray, " rows"]:
        """Infinite where a plan breaks a limit, or lies in no allowed piece."""
        loss, usage = self.measure(plans)
        kept = keeps_limits(self.groups, self.posed, plans, usage)
        return np.where(kept & (self.pieces_with(plans) & self.allowed).all(axis=(1, 2)), loss, np.inf)

    def pieces_with(self, plans: np.ndarray | float) -> UInt8[np.ndarray, "#rows periods assets"]:
        """A bit for each piece that holds the weight."""
        pieces = pieces_of(self.form, self.posed.dealing, self.posed.previous)
        return mask_of([np.logical_and(plans >= piece.low, plans <= piece.high) for piece in pieces])

    def holding_pieces(self) -> UInt8[np.ndarray, "#rows 1 #assets"]:
        """A bit for each piece that counts as a holding."""
        pieces = pieces_of(self.form, self.posed.dealing, self.posed.previous)
        return mask_of([np.array(piece.held > 0, ndmin=3) for piece in pieces])

    def gap(self, loss: np.ndarray, bound: np.ndarray) -> Float[np.ndarray, " rows"]:
        """Zero where there is no plan."""
        solved = np.isfinite(loss)
        loss = np.where(solved, loss, 0)
        return np.maximum(loss - np.where(solved, bound, 0), 0) / np.maximum(np.abs(loss), self.scalars.floor)


class Outcome(NamedTuple):
    """What is known of each problem. A search starts from one, and improves it in place."""

    plan: Float[np.ndarray, "rows periods assets"]  # the best, or where there is none, weights to start from
    loss: Float[np.ndarray, " rows"]  # infinite where no plan has been found
    bound: Float[np.ndarray, " rows"]  # infinite where there is proven to be none
    nodes: Int[np.ndarray, " rows"]
    prices: Float[np.ndarray, "rows periods limits"]  # at the root
    trade_prices: Float[np.ndarray, "rows periods-1 assets"]
    timed_out: Bool[np.ndarray, " rows"]

    @classmethod
    def blank(cls, problems: Problems, start: np.ndarray, prices: np.ndarray | None = None) -> "Outcome":
        count, periods, assets = start.shape
        return cls(
            start.copy(),
            np.full(count, np.inf),
            np.full(count, -np.inf),
            np.zeros(count, int),
            np.zeros(problems.posed.most.shape, np.float32) if prices is None else prices.copy(),
            np.zeros((count, periods - 1, assets), np.float32),
            np.zeros(count, bool),
        )

    def offer(self, rows: np.ndarray, plans: np.ndarray, loss: np.ndarray) -> None:
        """Keep whichever of these plans are better."""
        better = loss < self.loss[rows]
        self.plan[rows[better]], self.loss[rows[better]] = plans[better], loss[better]

    def put(self, rows: np.ndarray, other: "Outcome") -> None:
        for values, new in zip(self, other, strict=True):
            values[rows] = new
