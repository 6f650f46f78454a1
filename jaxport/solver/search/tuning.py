"""Switches for all that only saves time. The benchmark measures each, and the tests force rare paths."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """docs/solver.md says what each of the first group does, and gains."""

    larger_diagonal: bool = True
    working_sets: bool = True
    column_generation: bool = True
    shelf: bool = True
    factor_form: bool = True
    dominance: bool = True
    brackets: bool = True
    linked_periods: bool = True
    dives: bool = True
    implied_counts: bool = True
    local_search: bool = True

    diagnosis: bool = True  # of infeasible cells
    # With no more problems than this, a second pass costs more than the searches that it could save.
    few_problems: int = 32
    # Likewise with fewer than this inside brackets.
    fewest_bracketed: int = 128
    # The first search of a whole plan may visit this many nodes x periods x assets. Most need no more.
    first_try_entries: int = 100_000
    checkpoint_seconds: float = 5.0
    pool_nodes: int | None = None  # in place of what the device has room for
