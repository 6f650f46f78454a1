"""Shares of a time limit. All of them pay alike for compiling."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from jaxport.solver.backend.device import Device

# Past the time limit, a first portfolio may still take this long, and this share of the limit.
GRACE_SECONDS, GRACE_SHARE = 0.6, 0.1


@dataclass(frozen=True)
class Deadline:
    device: Device
    end: Callable[[], float]
    last_call: float  # until when a problem with no plan may look for one, whatever its share

    @classmethod
    def after(cls, seconds: float | None, device: Device) -> "Deadline":
        end = math.inf if seconds is None else time.monotonic() + seconds
        return cls(device, lambda: end, end + GRACE_SECONDS + GRACE_SHARE * (seconds or 0))

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self.end()

    @property
    def seconds_left(self) -> float:
        return max(self.end() - time.monotonic(), 0.0)

    @property
    def is_over(self) -> bool:
        return time.monotonic() >= self.last_call + self.device.compile_seconds

    def part(self, share: float) -> "Deadline":
        """This share of the time that is left."""
        if share >= 1 or self.end() == math.inf:
            return self
        began, compiling = time.monotonic(), self.device.compile_seconds

        def end() -> float:
            start, whole = began + self.device.compile_seconds - compiling, self.end()
            return min(start + share * (whole - start), whole)

        return Deadline(self.device, end, self.last_call)
