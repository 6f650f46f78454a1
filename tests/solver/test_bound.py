"""Every proof rests on the bound, so it must hold wherever an iteration happens to stop."""

from functools import cache

import numpy as np
import pytest

from jaxport.checks.scip import evaluate, solve_exactly
from jaxport.model.records import SolverSettings, Status
from jaxport.solver.backend import builds
from jaxport.solver.backend.build import compiled
from jaxport.solver.backend.compilation import compile_shape
from jaxport.solver.backend.device import Device
from jaxport.solver.backend.hardware import CPU
from jaxport.solver.kernels.operations import xp
from jaxport.solver.kernels.relaxation.admm import relax
from jaxport.solver.kernels.relaxation.bound import dual_bound
from jaxport.solver.kernels.tree import children, rounds
from jaxport.solver.policies.cells import solve_cells
from jaxport.solver.problem.arrays import Multipliers
from jaxport.solver.problem.nested import mapped
from jaxport.solver.problem.posing import Posing
from jaxport.solver.problem.problems import Outcome
from jaxport.solver.search.asset_scores import AssetScores
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.search.tuning import Tuning
from jaxport.solver.search.working_set import WorkingSet
from jaxport.solver.shortcuts.dominance import lend_plans
from tests.solver.instances import grid, hard_instance
from tests.solver.mandates import random_mandate

ASSETS, SIZE, LANES = 6, 4, 32


@pytest.fixture
def context():
    with np.errstate(all="ignore"):
        yield SearchContext(Device(CPU), Tuning(), AssetScores(ASSETS), LANES, slots=1, most_held=SIZE)


def feasible_plans(moments, rules, theta):
    """SCIP's optimum first, then its optima for other tastes. The checks value them."""
    span, start = range(len(moments.mean)), rules.initial_weights
    tastes = [(SIZE, theta), (2, 0), (3, 0.6), (SIZE, 1)]
    found = [solve_exactly(moments, rules, *taste, span, start, gap=1e-7).weights for taste in tastes]
    plans = [plan for plan in found if plan is not None]
    return np.array(plans), np.array([-evaluate(moments, rules, theta, span, start, plan) for plan in plans])


@pytest.mark.parametrize(
    ("periods", "kinds"),
    [(1, {}), (1, {"shorts": True, "trading": True}), (3, {"shorts": True})],
    ids=["long", "shorts and trading rules", "three periods"],
)
def test_no_plan_in_a_node_beats_its_bound_at_any_prices(context, periods, kinds):
    tight = 0
    for seed in range(8):
        moments, rules = random_mandate(seed, periods, assets=ASSETS, **kinds)
        theta, random = [0, 0.3, 0.7, 1][seed % 4], np.random.default_rng(seed)
        plans, loss = feasible_plans(moments, rules, theta)
        if not len(plans):
            continue
        start = np.tile(rules.initial_weights, (LANES, 1))
        problems = Posing([moments], [rules]).pose(grid([SIZE] * LANES, [theta]), slice(0, periods), start)
        working = WorkingSet(context, problems, np.arange(ASSETS), 8, np.float64, tuned=True)
        # Each node holds one of the plans, and has some of its assets decided.
        chosen = np.arange(LANES) % len(plans)
        pieces = problems.pieces_with(plans[chosen]) & problems.allowed
        decided = random.random(pieces.shape) < np.linspace(1, 0, LANES)[:, None, None]
        zero = 1 << problems.form.shorts
        allowed, pieces = (
            working.columns(part, zero) for part in (np.where(decided, pieces, problems.allowed), pieces)
        )
        given = (working.groups, working.covariances, working.posed(problems), allowed)
        cold = Multipliers(0.0 * allowed, np.zeros(problems.posed.most.shape), 0.0 * allowed[:, 1:])
        settled = relax(
            *given, cold, np.ones(LANES), np.full(LANES, 3.0), np.array(200), form=problems.form
        ).multipliers
        tight += dual_bound(problems.form, *given, settled)[0].bound[0] > loss[0] - 1e-6

        for noise in (0, 1e-4, 1e-2, 1, 1e9, np.inf, np.nan):
            moved = Multipliers(
                *(np.asarray(part) + noise * random.normal(size=part.shape) for part in settled)
            )
            bound, reduced_cost = dual_bound(problems.form, *given, moved)[0]
            # Confining an asset to the plan's piece raises the bound by that piece's reduced cost.
            rise = np.min(
                [np.where(pieces >> at & 1, part, np.inf) for at, part in enumerate(reduced_cost)], axis=0
            )
            assert not (bound + rise.max(axis=(1, 2)) > loss[chosen] + 1e-9).any()
    assert tight >= 3, "a bound this loose would hold whatever was wrong"


def solve_hard(**settings):
    moments, rules = hard_instance(assets=20)
    return solve_cells(
        [moments], [rules], grid([3, 5], [0.9, 1]), SolverSettings(precision="double", **settings)
    )


@pytest.mark.parametrize("compile", ["auto", "full"], ids=["minima pass NaNs on", "they need not"])
def test_an_iteration_that_gives_no_number_prunes_nothing(monkeypatch, compile):
    def damaged(*arguments, form):
        relaxed = relax(*arguments, form=form)
        dice = (relaxed.multipliers.tangent**2).sum(axis=(1, 2)) * 1e4 % 1
        garbage = xp.select([dice < 0.15, dice < 0.3], [np.nan, np.inf])
        return relaxed._make([*mapped(lambda part: (part.T + garbage).T, relaxed[:-1]), relaxed.unsettled])

    exact = solve_hard()
    monkeypatch.setattr(rounds, "relax", damaged)
    # Compiled here, where it is damaged, and kept from the cache.
    built = cache(lambda shape: compiled(shape, compile_shape(shape, CPU.device), CPU))
    monkeypatch.setattr(builds.Builds, "exactly", lambda _, shape, __: built(shape))
    found = solve_hard(compile=compile)
    assert (found.nodes != exact.nodes).any()
    assert (found.bound >= exact.bound - 1e-6 * np.abs(exact.bound)).all()
    proven = found.status == Status.OPTIMAL
    assert proven.any()
    np.testing.assert_allclose(found.weights[proven], exact.weights[proven], atol=1e-9)


def test_a_stalled_node_stays_in_the_gap(monkeypatch):
    exact = solve_hard()
    for name in ("ROOT_ITERATIONS", "ITERATIONS", "OLD_ITERATIONS"):
        monkeypatch.setattr(rounds, name, 1)
    monkeypatch.setattr(children, "STALLED_AGE", 1)
    found = solve_hard()
    stalled = found.status == Status.LIMIT
    assert stalled.any()
    assert (found.status[~stalled] == Status.FAILED).all()  # they stalled before finding any plan
    assert (found.bound > exact.bound)[stalled].all()
    assert all("stalled" in message for message in found.message[stalled])


def test_a_problem_cut_off_with_no_plan_borrows_one_that_it_may_hold():
    moments, rules = hard_instance(assets=8)
    start, cells = rules.initial_weights, grid([3, 6], [0.2, 1])
    plan = solve_exactly(moments, rules, 6, 1, range(1), start, gap=1e-7).weights
    assert np.count_nonzero(plan) > 3
    problems = Posing([moments], [rules]).pose(cells, slice(0, 1), np.tile(start, (4, 1)))
    found = Outcome.blank(problems, np.tile(plan, (4, 1, 1)))
    found.loss[3] = problems.loss(found.plan)[3]
    found.plan[:3] = 0
    lend_plans(problems, found)
    assert np.isinf(found.loss).tolist() == [True, False, True, False]
    assert found.plan[1] == pytest.approx(plan)
    assert found.loss[1] == pytest.approx(-evaluate(moments, rules, 0.2, range(1), start, plan))
