"""Why a cell is infeasible or unproven, in words."""

import numpy as np

from jaxport.model.records import Rules, SolverSettings
from jaxport.solver.problem.pieces import long_span, most_holdings
from jaxport.solver.problem.tolerances import BUDGET_SLACK

NUMBER_WORDS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")


def impossible(rules: Rules, cardinality: np.ndarray) -> np.ndarray:
    """For each cardinality, why its largest positions cannot invest enough, or "" if they can."""
    largest = -np.sort(-long_span(rules).high, axis=1)
    reach = np.pad(largest.cumsum(axis=1), ((0, 0), (1, 0)))
    room, least = most_holdings(rules), 1 - rules.max_cash
    values, index = np.unique(cardinality, return_inverse=True)
    counts = np.minimum(values[:, None], room)
    short = reach[np.arange(len(room)), counts] < least - BUDGET_SLACK
    if rules.frozen is not None:  # a frozen holding may be of any size
        short &= ~rules.frozen.any(axis=1)
    reasons = np.full(len(values), "", dtype=object)
    for row in np.flatnonzero(short.any(axis=1)):
        period = short[row].argmax()
        sizes = largest[period, : counts[row, period]]
        if values[row] <= room[period]:
            remedy = "Raise the cardinality, max_position or max_cash."
        elif room[period] < np.count_nonzero(largest[period]):
            remedy = "No more of min_position fit. Lower it, or raise max_position or max_cash."
        else:
            remedy = "No more assets can be held. Raise max_position or max_cash."
        reasons[row] = (
            f"In period {period + 1}, {_positions(sizes)} cannot reach {least[period]:g}, "
            f"the least that max_cash lets be invested. {remedy}"
        )
    return reasons[index]


def _positions(sizes: np.ndarray) -> str:
    if len(sizes) == 0:
        return "a portfolio with no positions"
    count = NUMBER_WORDS[len(sizes)] if len(sizes) < len(NUMBER_WORDS) else str(len(sizes))
    each = f"of {sizes[0]:g}" if sizes[0] == sizes[-1] else f"of at most {sizes.sum():g} in all"
    return f"{count} position{'s' * (len(sizes) > 1)} {each}"


def failure_reason(where: str, timed_out: np.ndarray) -> np.ndarray:
    reasons = [
        f"In {where}, the search found neither a portfolio nor a proof that there is none. "
        f"Raise {limit}, or loosen the mandate's tightest limits."
        for limit in ("node_limit", "time_limit")
    ]
    return np.array(reasons, dtype=object)[timed_out.astype(int)]


def limit_reason(
    settings: SolverSettings, where: str, nodes: np.ndarray, timed_out: np.ndarray
) -> np.ndarray:
    reasons = (
        f"Part of the search of {where} stalled or found no room in memory. A wider gap may be provable.",
        f"time_limit stopped the search of {where}. Raise it to narrow the gap.",
        f"node_limit stopped the search of {where}. Raise it to narrow the gap.",
    )
    return np.array(reasons, dtype=object)[np.where(nodes >= settings.node_limit, 2, timed_out)]
