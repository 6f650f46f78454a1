"""What passes between one call of the solver and the sweep that it is part of."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Watch:
    # Told, several times a second, what the solver is doing and what share of the call's work is done.
    tell: Callable[[str, float], None] = lambda stage, share: None
    calls_to_come: float = 0.0  # like this one, in this process. They help to repay a compilation

    # The solver fills these in.
    compile_seconds: float = 0.0
    hardware: set[str] = field(default_factory=set)  # that did the work
