"""How far a pass over some cells has got, and the share of its time that each search gets."""

import time

import numpy as np
from jaxtyping import Float

from jaxport.model.records import Cells
from jaxport.solver.problem.posing import Posing
from jaxport.solver.search.deadline import Deadline
from jaxport.solver.search.working_set import DENSE_WIDTH

# Rough seconds that the interpreter takes for a period, and for each weight that has two pieces.
PERIOD_SECONDS, WEIGHT_SECONDS = 0.02, 3e-6
# The first problems are often the slowest, so the pace counts only after this share, and then in part.
TELLING_SHARE, CAUTION = 0.2, 0.7


class TimeShares:
    """Work is counted in periods of cells."""

    def __init__(
        self, deadline: Deadline, cells: Cells, posing: Posing, claims: Float[np.ndarray, " periods"]
    ) -> None:
        """`claims` says what each period of a cell counts for."""
        self.deadline, self.claims, self.device, periods = deadline, claims, deadline.device, len(claims)
        self.work = self.work_left = claims.sum() * (len(cells) + (periods > 1) * int(cells.horizon.sum()))
        self._in_hand = self._each = 0.0
        self._began, self._compiling = time.monotonic(), self.device.compile_seconds
        self._last_advance = 0.0, 0.0  # the share that was done, and when
        weights = self.work * min(posing.assets, DENSE_WIDTH)
        self._guess = periods * PERIOD_SECONDS + weights * (posing.form.pieces - 1) ** 2 * WEIGHT_SECONDS

    @property
    def done(self) -> float:
        """As a share of all."""
        return 1 - (self.work_left + max(self._in_hand - self._each * self.device.finished, 0)) / self.work

    def seconds_left(self, calls_to_come: float) -> float:
        """A cautious estimate, with that many more calls like this one."""
        spent, done = (
            time.monotonic() - self._began - (self.device.compile_seconds - self._compiling),
            self.done,
        )
        if done != self._last_advance[0]:
            self._last_advance = done, spent
        whole = CAUTION * spent / done if done >= TELLING_SHARE else max(self._guess, spent)
        # A tree that has long shown no progress is likely to go on as long again.
        left = max(whole * (1 - done), spent - self._last_advance[1])
        most = self.deadline.seconds_left
        return min(left, most) + calls_to_come * min(whole, spent + most)

    def skip(self, cells: int, periods: slice) -> None:
        self.work_left = max(self.work_left - cells * self.claims[periods].sum(), 0)

    def claim(self, cells: int, periods: slice) -> Deadline:
        self._each, self.device.finished = self.claims[periods].sum(), 0
        self._in_hand = cells * self._each
        deadline = self.deadline.part(self._in_hand / max(self.work_left, self._in_hand, 1e-9))
        self.skip(cells, periods)
        return deadline
