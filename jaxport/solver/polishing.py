"""Finish whole-horizon plans. One within the gap may still have weights a little off, and trades of dust."""

import numpy as np

from jaxport.solver.device import Device
from jaxport.solver.focus import Focus
from jaxport.solver.incumbents import Outcome
from jaxport.solver.nodes import IN, OUT
from jaxport.solver.problems import Problems
from jaxport.solver.rounding import repair
from jaxport.solver.tolerances import DUST_TRADE
from jaxport.solver.workset import WorkingSet

ITERATIONS = 300


def polish(problems: Problems, found: Outcome, start: np.ndarray, device: Device, focus: Focus) -> Outcome:
    """Optimise the weights again on each plan's own supports. Those still at `start` are exact."""
    rows = np.flatnonzero((found.plan != start).any(axis=(1, 2)) & (found.source == np.arange(len(start))))
    assets = np.flatnonzero(found.plan[rows].any(axis=(0, 1)))
    if not len(assets):
        return found
    working = WorkingSet(problems, device, assets, focus)
    held = working.columns(found.plan[rows]) > 0
    nodes = working.roots(rows, found.plan, found.prices * [1, 0])._replace(state=np.where(held, IN, OUT))
    weights = working.relax(nodes, ITERATIONS, np.float64).weights
    before = working.columns(problems.previous[rows])
    for now in weights.swapaxes(0, 1):
        np.copyto(now, before, where=np.abs(now - before) < DUST_TRADE)
        before = now
    plans = working.spread_out(repair(working, held, weights))
    found.improve(rows, plans, problems.loss(rows, plans))
    return found._replace(
        plan=found.plan[found.source],
        loss=found.loss[found.source],
        bound=np.minimum(found.bound, found.loss[found.source]),
    )
