"""What passes between one call of the solver and the sweep that it is part of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxport.model.records import Plans


class Start(NamedTuple):
    """The best that an earlier search found of each cell."""

    weights: Float[np.ndarray, "cells periods assets"]
    gaps: Float[np.ndarray, "cells periods"]  # NaN where it found nothing


@dataclass
class Watch:
    # Told, several times a second, what the solver is doing and what share of the call's work is done.
    tell: Callable[[str, float], None] = lambda stage, share: None
    calls_to_come: float = 0.0  # like this one, in this process. They help to repay a compilation
    start: Start | None = None
    # Is given some rows of the cells, and their best plans so far, from time to time in a long search.
    save: Callable[[np.ndarray, Plans], None] | None = None

    # The solver fills these in.
    compile_seconds: float = 0.0
    hardware: set[str] = field(default_factory=set)  # that did the work
