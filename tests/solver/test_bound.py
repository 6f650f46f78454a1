"""Every proof rests on the bounds, so they must hold wherever an iteration happens to stop."""

from itertools import product

import numpy as np
import pytest
from jaxport.solver.nodes import FREE, IN, OUT, Multipliers
from jaxport.solver.supports import solve_supports
from scipy.optimize import minimize

from jaxport.model.records import SolverSettings, Status
from jaxport.solver import rounding, search, workset
from jaxport.solver.device import Device, select_device
from jaxport.solver.focus import Focus
from jaxport.solver.policies import solve_cells
from jaxport.solver.problems import pose
from jaxport.solver.workset import WorkingSet
from tests.solver.instances import grid, hard_instance, random_instance

ASSETS, LANES = 5, 64
FEASIBLE_SEEDS = [0, 1, 2, 3, 4, 6, 7, 8]


@pytest.fixture
def device():
    device = Device(select_device("cpu"))
    with device.active():
        yield device


def working_set(device, seed, periods):
    moments, rules = random_instance(seed, periods=periods, assets=ASSETS)
    cells = grid([3], [[0, 0.3, 0.7, 1][seed % 4]])
    problems = pose([moments], rules, cells, slice(0, periods), rules.initial_weights[None])
    return WorkingSet(problems, device, np.arange(ASSETS), Focus(ASSETS))


def best_weights(problems, period, held):
    """By SLSQP over weights, purchases and borrowing, which shares nothing with the kernels."""
    lower, upper = held * problems.lower[period], held * problems.upper[period]
    covariance, cost = problems.risks[period].block(np.arange(ASSETS)), problems.cost[period]

    def loss(point):
        weights, traded, borrowed = np.split(point, [ASSETS, 2 * ASSETS])
        charges = cost @ traded + problems.spread[period] * borrowed[0]
        risk = problems.risk_weight[0] * weights @ covariance @ weights
        return risk - problems.reward[0, period] @ weights + problems.return_weight[0] * charges

    def slack(point):
        weights, traded, borrowed = np.split(point, [ASSETS, 2 * ASSETS])
        change, invested = weights - problems.previous[0], weights.sum()
        budget = [invested - problems.least[period], problems.most[period] - invested]
        return np.concatenate([traded - change, traded + change, borrowed - invested + 1, budget])

    bounds = [*zip(lower, upper, strict=True), *[(0, 3)] * (ASSETS + 1)]
    start = np.concatenate([(lower + upper) / 2, np.ones(ASSETS + 1)])
    constraints = {"type": "ineq", "fun": slack}
    found = minimize(loss, start, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-14)
    return np.clip(found.x[:ASSETS], lower, upper)


def portfolios(problems, period):
    """The best portfolio on each support that has one."""
    supports = [np.array(held) for held in product([0, 1], repeat=ASSETS) if sum(held) <= 3]
    found = np.array([best_weights(problems, period, held) for held in supports])
    rows = np.zeros(len(found), int)
    return found[problems.admits(rows, found[:, None], slice(period, period + 1))[:, 0]]


@pytest.mark.parametrize(("seed", "periods"), [*product(FEASIBLE_SEEDS, [1]), *product([9, 10, 11], [3])])
def test_no_plan_in_a_node_beats_its_bound_at_any_multipliers(device, seed, periods):
    working, random = working_set(device, seed, periods), np.random.default_rng(seed)
    problems, rows = working.problems, np.zeros(LANES, int)
    choices = [portfolios(problems, period) for period in range(periods)]
    plans = np.stack([choice[random.integers(len(choice), size=2000)] for choice in choices], axis=1)
    loss, held = problems.loss(np.zeros(len(plans), int), plans), working.columns(plans) > 0

    nodes = working.roots(rows, plans, np.zeros((1, periods, 2)))
    decided = np.where(held[np.argsort(loss)[:LANES]], IN, OUT)
    state = np.where(random.random(decided.shape) < random.random((LANES, 1, 1)), decided, nodes.state)
    settled = working.relax(nodes._replace(state=state), 300, np.float64)
    inside = ((state[:, None] == FREE) | ((state[:, None] == IN) == held)).all(axis=(2, 3))
    least = np.where(inside, loss, np.inf).min(axis=1)
    if periods == 1:
        assert (settled.bound > least - 1e-7).any(), "a bound this loose would hold whatever was wrong"

    for noise, iterations in product([0, 1e-4, 1e-2, 1, 1e9, np.inf, np.nan], [0, 1, 5]):
        moved = Multipliers(*(part + noise * random.normal(size=part.shape) for part in settled.multipliers))
        found = working.relax(nodes._replace(state=state, multipliers=moved), iterations, np.float32)
        # Taking a free asset against its regret raises the bound by that much.
        against = np.where(held, np.maximum(found.regret, 0)[:, None], np.maximum(-found.regret, 0)[:, None])
        rise = np.where(state[:, None] == FREE, against, 0).max(axis=(2, 3))
        assert (found.bound[:, None] + rise <= loss + 1e-10)[inside].all()


@pytest.mark.parametrize("seed", FEASIBLE_SEEDS)
def test_supports_are_solved_exactly_and_bounded_after_any_step(device, seed, monkeypatch):
    working = working_set(device, seed, periods=1)
    plans = portfolios(working.problems, 0)[:, None]
    rows, held = np.zeros(len(plans), int), working.columns(plans) > 0
    best = working.problems.loss(rows, plans)
    start = np.random.default_rng(seed).normal(size=held.shape)
    found = rounding.solve(working, rows, held, start, np.zeros(len(rows)))
    np.testing.assert_allclose(found.loss, best, atol=1e-8)
    np.testing.assert_allclose(found.bound, found.loss, atol=1e-11)
    assert working.problems.admits(rows, working.spread_out(found.weights)).all()

    whole = device.map
    for steps in (0, 1):
        shared = (np.int32(steps),)
        monkeypatch.setattr(device, "map", lambda _, __, *rest, s=shared: whole(solve_supports, s, *rest))
        assert (rounding.solve(working, rows, held, start, np.ones(len(rows))).bound <= best + 1e-10).all()


def solve_hard(**settings):
    moments, rules = hard_instance(assets=20)
    return solve_cells([moments], [rules], grid([3, 5], [0.9, 1]), SolverSettings(**settings))


@pytest.mark.parametrize("garbage", [np.nan, np.inf])
def test_a_kernel_that_gives_no_number_prunes_nothing(monkeypatch, garbage):
    exact, whole, random = solve_hard(), Device.map, np.random.default_rng(0)

    def damaged(self, kernel, *arguments):
        answer = whole(self, kernel, *arguments)
        lost = random.random(len(answer.bound)) < 0.3
        answer.bound[lost] = garbage
        if kernel is workset.relax:
            answer.regret[lost] = answer.multipliers.tangent[lost] = garbage
        return answer

    monkeypatch.setattr(Device, "map", damaged)
    found = solve_hard()
    assert (found.bound >= exact.bound - 1e-6 * np.abs(exact.bound)).all()
    assert ((found.status == Status.OPTIMAL) == (found.gap <= 1e-6)).all()
    np.testing.assert_allclose(found.weights, exact.weights, atol=1e-9)


def test_a_stalled_node_stays_in_the_gap(monkeypatch):
    exact = solve_hard()
    for name in ("ROOT_ITERATIONS", "ITERATIONS", "OLD_ITERATIONS"):
        monkeypatch.setattr(search, name, 0)
    monkeypatch.setattr(search, "STALLED_AGE", 1)
    found = solve_hard()
    assert (found.status == Status.LIMIT).all()
    assert (found.bound > exact.bound).all()
    assert all("stalled" in message for message in found.message)
