"""The schedule on a simulated clock, with workers whose cost for each cell is known."""

import heapq
import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from jaxport.run.schedule import HOPELESS, Schedule, interleave


def simulate(
    cost, *, workers=1, time_limit=None, overhead=0.1, paced=True, faulty=(), first=5000, compiling=0
):
    """A call shares its time equally among its open cells, as the solver does."""
    ids = interleave(np.arange(len(cost)), (1, len(cost) // 10, 10, 1))
    schedule = Schedule([ids], group=10, first=first, most=8192, time_limit=time_limit, paced=paced)
    run = SimpleNamespace(calls=[], saves=[0.0], given_up=[], now=0.0)
    run.effort, run.answers = np.zeros(len(cost)), np.zeros(len(cost), dtype=int)
    running, order = [], itertools.count()
    while not schedule.finished(run.now, workers):
        while len(running) < workers and (task := schedule.take(run.now, workers)):
            spent, delay = cost[task.ids], compiling * (len(run.calls) < workers)
            if task.seconds is not None and spent.sum() > task.seconds - delay:
                levels = np.r_[0, np.sort(spent)]
                totals = np.cumsum(levels) + levels * np.arange(len(spent), -1, -1)
                spent = np.minimum(spent, np.interp(task.seconds - delay, totals, levels))
            seconds = overhead + delay + spent.sum()
            heapq.heappush(running, (run.now + seconds, next(order), task, spent, seconds, delay))
            run.calls.append(task)
        run.now, _, task, spent, seconds, delay = heapq.heappop(running)
        if np.isin(task.ids, faulty).any():
            run.given_up += list(task.ids) if schedule.failed(task) else []
            continue
        unproven = spent < cost[task.ids]
        kept = ~unproven if task.pauses else np.ones_like(unproven)
        run.answers[task.ids[kept]] += 1
        run.effort[task.ids[kept]] = np.maximum(run.effort[task.ids[kept]], spent[kept])
        run.saves += [run.now] * int(kept.any())
        schedule.done(task, seconds, task.ids[unproven], (1 - spent / cost[task.ids])[unproven], delay)
    return run


def test_a_small_sweep_is_one_call():
    assert len(simulate(np.full(3030, 1e-4)).calls) == 1


def test_a_sweep_that_nobody_waits_for_takes_the_largest_calls():
    assert [len(task.ids) for task in simulate(np.full(20_000, 1.0), paced=False).calls] == [8190, 8190, 3620]


@pytest.mark.parametrize("seconds_a_cell", [1e-3, 0.05, 2.0])
def test_a_long_sweep_saves_regularly_and_wastes_little(seconds_a_cell):
    cost = np.full(50_000, seconds_a_cell)
    run = simulate(cost)
    assert (run.answers == 1).all()
    assert np.array_equal(run.effort, cost)
    assert np.percentile(np.diff(run.saves), 90) < 65
    assert run.saves[1] < 70
    assert run.now < 1.1 * cost.sum()


def test_a_slow_start_to_every_call_does_not_shrink_shards_for_ever():
    cost = np.full(5000, 0.1)
    assert simulate(cost, overhead=8.0, first=40).now < 1.5 * cost.sum()


@pytest.mark.parametrize("workers", [2, 16])
def test_hard_cells_do_not_leave_workers_idle(workers):
    theta = np.repeat(np.linspace(0, 1, 2000), 10)
    cost = np.where(theta > 0.9, 2.0, 1e-3)
    run = simulate(cost, workers=workers)
    assert (run.answers == 1).all()
    assert run.now < 1.35 * cost.sum() / workers


def test_cells_of_one_model_and_risk_aversion_stay_together():
    for task in simulate(np.full(20_000, 1e-3), workers=4).calls:
        assert (np.unique(task.ids // 10, return_counts=True)[1] == 10).all()


@pytest.mark.parametrize("workers", [1, 5])
def test_a_time_limit_is_shared_fairly_and_kept(workers):
    run = simulate(np.full(20_000, 1e3), workers=workers, time_limit=200.0)
    assert 195 < run.now < 203
    shares = run.effort / (200 * workers / 20_000)
    assert shares[run.answers == 1].max() < 1.01
    assert (run.answers > 1).mean() < 0.01  # only workers that would be idle at the end give second tries
    assert np.percentile(shares, 2) > 0.8  # the last few cells pay for the calls' own overhead
    assert shares.min() > 0


def test_the_first_cells_do_not_pay_for_compiling():
    run = simulate(np.full(120, 1e3), workers=2, time_limit=60.0, compiling=15)
    assert run.effort.min() > 0.5 * run.effort.mean()
    assert run.now < 61


def test_a_wait_for_the_compiler_does_not_shrink_the_shards():
    sizes = [
        [len(task.ids) for task in simulate(np.full(40_000, 1e-3), compiling=wait).calls] for wait in (0, 30)
    ]
    assert sizes[0] == sizes[1]


def test_time_that_easy_cells_leave_goes_to_hard_ones():
    cost = np.full(40_000, 1e-5)
    cost[:10] = 4.0  # in the first shard, whose own share is 12 of the 100 seconds
    run = simulate(cost, time_limit=100.0)
    assert np.array_equal(run.effort, cost)
    assert run.now < 100


def test_with_no_time_every_cell_still_has_one_turn():
    run = simulate(np.full(20_000, 1.0), time_limit=0.0, workers=3)
    assert (run.answers == 1).all()
    assert {task.seconds for task in run.calls} == {0.0}


@pytest.mark.parametrize("faulty", [[0], [17, 18, 599], list(range(3, 600, 10)), list(range(300))])
def test_failures_are_narrowed_to_the_cells_at_fault(faulty):
    run = simulate(np.full(600, 1e-4), faulty=faulty)
    assert sorted(run.given_up) == faulty
    assert (np.delete(run.answers, faulty) == 1).all()


def test_a_fault_in_every_cell_is_not_narrowed_cell_by_cell():
    run = simulate(np.full(100_000, 1e-4), faulty=np.arange(100_000))
    assert sorted(run.given_up) == list(range(100_000))
    assert len(run.calls) < 10 * HOPELESS
