"""Shares of a time limit. All of them pay alike for compiling."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from jaxport.solver.backend.device import Device


@dataclass(frozen=True)
class Deadline:
    device: Device
    end: Callable[[], float]

    @classmethod
    def after(cls, seconds: float | None, device: Device) -> "Deadline":
        end = math.inf if seconds is None else time.monotonic() + seconds
        return cls(device, lambda: end)

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self.end()

    def part(self, share: float) -> "Deadline":
        """This share of the time that is left."""
        if share >= 1 or self.end() == math.inf:
            return self
        began, compiling = time.monotonic(), self.device.compile_seconds

        def end() -> float:
            start, whole = began + self.device.compile_seconds - compiling, self.end()
            return min(start + share * (whole - start), whole)

        return Deadline(self.device, end)
