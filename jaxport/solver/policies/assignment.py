"""What the solver is asked for: some cells, and all that they share."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxport.model.accounting.drift import realise
from jaxport.model.records import Cells, SolverSettings
from jaxport.solver.policies.watch import Start
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.posing import Posing
from jaxport.solver.problem.problems import Outcome, Problems
from jaxport.solver.problem.tolerances import GAP_ROUNDING
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.effort import Effort


@dataclass(frozen=True)
class Assignment:
    posing: Posing
    cells: Cells
    settings: SolverSettings
    realised: Float[np.ndarray, "periods assets"] | None  # only with drift
    start: Start | None

    def take(self, rows: np.ndarray) -> "Assignment":
        return replace(self, cells=self.cells.take(rows), start=take(self.start, rows))

    def effort(self, deadline: Deadline) -> Effort:
        precision = np.float32 if self.settings.precision == "mixed" else np.float64
        return Effort(self.settings.gap, self.settings.node_limit, deadline, precision)

    def families(self, rows: np.ndarray) -> np.ndarray:
        """A number for each choice of a model, a variant and a risk aversion."""
        cells = self.cells.take(rows)
        aversions, aversion = np.unique(cells.risk_aversion, return_inverse=True)
        return (cells.model * len(self.posing.variants) + cells.variant) * len(aversions) + aversion

    def carried(self, cells: Cells, weights: np.ndarray, previous: np.ndarray, period: int) -> np.ndarray:
        """The weights that the next period starts from."""
        if self.realised is None:
            return weights
        drifted = np.empty_like(weights)
        for variant in np.unique(cells.variant):
            at, rules = cells.variant == variant, self.posing.variants[variant]
            drifted[at] = realise(weights[at], previous[at], self.realised[period], rules, period)[1]
        return drifted

    def resume(self, rows: np.ndarray, span: slice, problems: Problems, found: Outcome) -> None:
        """Start from the earlier plans. Their bounds hold too, where they are of these very problems."""
        if self.start is None:
            return
        weights, gaps = take(self.start, rows)
        known, periods = ~np.isnan(gaps[:, 0]), weights.shape[1]
        loss = np.where(known, problems.loss(weights[:, span]), np.inf)
        found.offer(np.arange(len(rows)), weights[:, span], loss)
        same = np.isfinite(loss) & (
            (self.cells.horizon[rows] & (periods > 1)) == (span.stop - span.start > 1)
        )
        previous = np.tile(self.posing.variants[0].initial_weights, (len(rows), 1))
        for period in range(span.start if self.realised is not None else 0):
            previous = self.carried(self.cells.take(rows), weights[:, period], previous, period)
        if span.start and self.realised is None:
            previous = weights[:, span.start - 1]
        same &= (previous == problems.posed.previous[:, 0]).all(axis=1)
        size = np.maximum(np.abs(loss[same]), problems.scalars.floor[same])
        found.bound[same] = loss[same] - (gaps[same, span].max(axis=1) + GAP_ROUNDING) * size
