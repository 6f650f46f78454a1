"""A long cell is stored as it goes, carries on from there, and uses the time that it is given."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import jaxport as jp
from jaxport import progress
from jaxport.model.records import SolverSettings, Status
from jaxport.solver.policies import cells as policies
from jaxport.solver.policies.watch import Start, Watch
from jaxport.solver.search import deadline
from jaxport.solver.search.device_tables import DeviceTables
from jaxport.solver.search.tuning import Tuning
from tests.solver.instances import grid, hard_instance


def hard(periods=1, **keywords):
    random = np.random.default_rng(0)
    returns = random.normal(0, 0.05, (90, 60)) + random.normal(0, 0.03, (90, 1))
    market = jp.Market(np.tile(returns.mean(0), (periods, 1)), np.cov(returns.T))
    mandate = jp.Mandate(min_position=0.01, max_cash=0, transaction_cost=0.001, benchmark=np.full(60, 1 / 60))
    return jp.sweep(market, mandate, cardinality=12, risk_aversion=0.999, **keywords)


@pytest.mark.parametrize("periods", [1, 3])
def test_an_interrupted_cell_keeps_its_plan_and_its_bound(monkeypatch, tmp_path, periods):
    class Impatient(progress.Progress):
        def __setattr__(self, name, value):
            if name == "stage" and "worst gap" in value and any(tmp_path.glob("shards/*")):
                raise KeyboardInterrupt
            super().__setattr__(name, value)

    monkeypatch.setattr(policies, "Tuning", partial(Tuning, checkpoint_seconds=0))
    with progress.reported_to(Impatient()), pytest.raises(KeyboardInterrupt):
        hard(periods, out=tmp_path)
    saved = jp.load(tmp_path)
    (stopped,) = saved.cells.itertuples()
    assert (stopped.status, saved.complete, len(saved.periods)) == ("limit", False, periods)

    resumed = hard(periods, out=tmp_path, time_limit=0)
    assert resumed.info.cells_reused == 0
    assert resumed.cells["gap"].item() <= stopped.gap + 1e-9
    if periods == 1:
        assert resumed.cells["objective"].item() >= stopped.objective - 1e-15
        assert (
            resumed.cells["bound"].item() <= stopped.bound + 1e-12 < hard(time_limit=0).cells["bound"].item()
        )


@pytest.mark.parametrize(("horizon", "drift"), [(False, False), (False, True), (True, False)])
def test_a_search_from_poor_plans_ends_at_the_true_optima(horizon, drift):
    moments, rules = hard_instance(assets=10, periods=3)
    cells, realised = grid([3], [0.5, 0.9], horizon), np.random.default_rng(0).normal(0, 0.05, (3, 10))

    def solve(start=None, **settings):
        return policies.solve_cells(
            [moments], [rules], cells, SolverSettings(drift=drift, **settings), realised, Watch(start=start)
        )

    exact, first_asset = solve(), np.tile(np.eye(10)[0], (2, 3, 1))
    again = solve(Start(first_asset, np.full((2, 3), 1e3)))
    assert (again.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(again.weights, exact.weights, atol=1e-7)
    # A proof that is handed on is not made again.
    assert solve(Start(exact.weights, np.zeros((2, 3)))).nodes.sum() < exact.nodes.sum()


def test_time_that_later_periods_leave_goes_back_to_the_first(monkeypatch):
    """On a clock that ticks once for each round."""
    moments, rules = hard_instance(assets=32, periods=12)
    rules = replace(rules, transaction_cost=rules.transaction_cost * np.r_[0, np.full(11, 1e9)][:, None])
    now, run = [0.0], DeviceTables.run
    monkeypatch.setattr(DeviceTables, "run", lambda self, request: run(self, request._replace(rounds=1)))
    for module in ("solver.search.deadline", "solver.policies.forward"):
        monkeypatch.setattr(f"jaxport.{module}.time", type("Clock", (), {"monotonic": lambda: now[0]}))

    def solve(limit):
        now[0] = 0.0
        watch = Watch(lambda *_: now.__setitem__(0, now[0] + 1))
        return policies.solve_cells(
            [moments],
            [rules],
            grid([6], [1 - 1e-6]),
            SolverSettings(time_limit=limit),
            watch=watch,
            tuning=Tuning(linked_periods=False),
        )

    exact, needed = solve(None), now[0]
    assert needed > 24  # the others take a round each, so the first needs more than a twelfth of twice that
    limited = solve(2 * needed)
    assert limited.status == Status.OPTIMAL
    np.testing.assert_allclose(limited.weights, exact.weights, atol=1e-9)


def test_a_cell_with_no_portfolio_in_time_says_so_and_is_tried_again(monkeypatch, tmp_path):
    """Its weights are fixed sizes that must add up to 1, which few subsets do."""
    random = np.random.default_rng(1)
    sizes = random.uniform(0.1, 0.3, 14)
    sizes[:5] /= sizes[:5].sum()
    market = jp.Market(np.r_[np.zeros(5), random.uniform(0.01, 0.02, 9)], 0.01 * np.eye(14))
    mandate = jp.Mandate(min_position=sizes, max_position=sizes, max_cash=0)
    sweep = partial(jp.sweep, market, mandate, cardinality=14, risk_aversion=0.5, out=tmp_path)
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0)
    (cell,) = sweep(time_limit=0).cells.itertuples()
    assert cell.status == "failed"
    assert "Raise time_limit" in cell.message
    assert sweep().weights["asset"].tolist() == list(range(5))


def test_the_worst_gap_is_read_back_from_the_progress_line():
    assert progress.with_gap("solving", 0.012345) == "solving, worst gap 1.2%"
    assert [progress.gap_in(progress.with_gap("solving", gap)) for gap in (0, 0.5, 2.3)] == [0, 0.5, 2.3]
