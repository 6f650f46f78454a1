"""Solve robust cells together, so that each call of the solver has a weighted cell of every one."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxport.model.accounting.breaches import LIMIT_TOLERANCE
from jaxport.model.grid.optima import Optima
from jaxport.model.records import Cells, Moments, Plans, Rules, SolverSettings, Status
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.policies.robust.regions import Region, confined
from jaxport.solver.policies.robust.regret_search import RegretSearch, WeightedAnswer
from jaxport.solver.policies.robust.weighted_models import ModelSet
from jaxport.solver.policies.watch import Watch
from jaxport.solver.problem.tolerances import GAP_FLOOR_SHARE

WEIGHTED_GAPS = (1e-10, 1e-3)  # the closest and the loosest that a weighted cell is solved to
SHARE_OF_NODES = 10  # a weighted cell may take one part in this many of node_limit
SHARE_OF_TIME = 4  # and a call of the solver likewise, of the time that is left
CALL_ENTRIES = 2**24  # each weighted cell has a covariance of its own, of up to n x n entries
SEARCHES_AT_ONCE = 64
CALLS_TO_COME = 20  # of the solver, at any time in a typical search


def solve_robust(
    moments: Sequence[Moments],
    nominal: Moments,
    variants: Sequence[Rules],
    cells: Cells,
    optima: Sequence[Optima],
    settings: SolverSettings,
    watch: Watch | None = None,
) -> Plans:
    """For each cell, the least worst regret over the models `moments`. Its `bound` is on that regret."""
    models, count = ModelSet(moments), len(cells)
    watch = watch or Watch()
    plans = Plans(
        weights=np.zeros((count, *nominal.mean.shape)),
        status=np.zeros(count, np.int8),
        message=np.full(count, "", dtype=object),
        bound=np.full(count, np.nan),
        gap=np.full(count, np.nan),
        nodes=np.zeros(count, dtype=int),
        relaxed_turnover=np.zeros((count, 1), dtype=bool),
    )
    end = time.monotonic() + (np.inf if settings.time_limit is None else settings.time_limit)
    for first in range(0, count, SEARCHES_AT_ONCE):
        searches = {}
        for row in range(first, min(first + SEARCHES_AT_ONCE, count)):
            own, theta = optima[row], float(cells.risk_aversion[row])
            plans.status[row], plans.message[row] = own.status, own.message
            if own.status > Status.LIMIT:
                continue
            weights = own.weights.toarray()
            rules, plans.relaxed_turnover[row] = _turnover_in_force(variants[cells.variant[row]], weights)
            searches[row] = RegretSearch(
                models,
                own.objective,
                weights,
                rules,
                int(cells.cardinality[row]),
                theta,
                bound=float((own.objective - own.bound).max()),
                gap=settings.gap,
                floor=_floor([nominal, *moments], theta),
                node_limit=settings.node_limit,
            )
        now = time.monotonic()
        deadline = now + (end - now) * min(SEARCHES_AT_ONCE / (count - first), 1)
        stopped = _search(models, list(searches.values()), settings, deadline, watch)
        for row, search in searches.items():
            plans.weights[row, 0], plans.nodes[row] = search.candidates.best, search.nodes
            plans.bound[row], plans.gap[row] = search.bound, search.gap
            if search.gap > settings.gap:
                said = _why_open(search, timed_out=search in stopped)
                plans.status[row], plans.message[row] = Status.LIMIT, f"{said} {plans.message[row]}".strip()
    return plans


def _search(
    models: ModelSet,
    searches: list[RegretSearch],
    settings: SolverSettings,
    deadline: float,
    watch: Watch,
) -> list[RegretSearch]:
    """Gives those that the deadline stopped. Even so, each has one weighted cell solved."""
    most = max(CALL_ENTRIES // models.means.shape[1] ** 2, 1)
    while asked := [(search, region) for search in searches for region in search.ask()]:
        searches = list(dict.fromkeys(search for search, _ in asked))
        for first in range(0, len(asked), most):
            left = deadline - time.monotonic()
            if left <= 0 and asked[first][0].cells:
                return searches
            seconds = None if left == np.inf else max(left, 0) / SHARE_OF_TIME
            inner = Watch(lambda *_: watch.tell("seeking the robust plan", 0.0), CALLS_TO_COME)
            _solve_weighted(models, asked[first : first + most], replace(settings, time_limit=seconds), inner)
            watch.compile_seconds += inner.compile_seconds
            watch.hardware |= inner.hardware
    return []


def _solve_weighted(
    models: ModelSet, asked: list[tuple[RegretSearch, Region]], settings: SolverSettings, watch: Watch
) -> None:
    # The regions of one branching start from the same weighting, and so share a factorisation.
    weightings = {id(region.weighting): region.weighting for _, region in asked}
    cells = Cells(
        model=np.array([list(weightings).index(id(region.weighting)) for _, region in asked]),
        cardinality=np.array([search.cardinality for search, _ in asked]),
        risk_aversion=np.array([search.risk_aversion for search, _ in asked]),
        horizon=np.zeros(len(asked), dtype=bool),
        variant=np.arange(len(asked)),
    )
    settings = replace(
        settings,
        gap=float(np.clip(min(search.gap_for(region) for search, region in asked), *WEIGHTED_GAPS)),
        node_limit=max(settings.node_limit // SHARE_OF_NODES, 1),
        drift=False,
    )
    moments = [models.weighted(weighting) for weighting in weightings.values()]
    variants = confined([search.rules for search, _ in asked], [region for _, region in asked])
    found = solve_cells(moments, variants, cells, settings, None, watch)
    for row, (search, region) in enumerate(asked):
        answer = WeightedAnswer(found.status[row], found.weights[row, 0], found.bound[row], found.nodes[row])
        search.tell(region, answer)


def _turnover_in_force(rules: Rules, plans: np.ndarray) -> tuple[Rules, bool]:
    """Under relax_turnover, the limit rises as far as it did for the models' own plans, and no further."""
    if not rules.relax_turnover or rules.max_turnover is None:
        return rules, False
    needed = np.abs(plans - rules.initial_weights).sum(axis=1).max(keepdims=True)
    rose = bool(needed[0] > rules.max_turnover[0] + LIMIT_TOLERANCE)
    return replace(rules, max_turnover=needed if rose else rules.max_turnover, relax_turnover=False), rose


def _floor(moments: Sequence[Moments], theta: float) -> float:
    """That of the first model's gap. Only if it is zero do the others count."""
    for each in moments:
        variance = each.risk_scale * np.median(each.risks[0].diagonal())
        if typical := (1 - theta) * np.median(np.abs(each.mean)) + theta * variance:
            return GAP_FLOOR_SHARE * float(typical)
    return float(np.finfo(float).eps)


def _why_open(search: RegretSearch, *, timed_out: bool) -> str:
    said = "No portfolio has a worst regret that is lower than this one's by more than the gap."
    if timed_out:
        return f"{said} time_limit stopped the search: raise it to get closer."
    if search.is_out_of_nodes:
        return f"{said} node_limit stopped the search: raise it to get closer."
    return said
