"""Seeded random mixtures of every limit and trading rule.

Each limit is set around a reference plan: loose, exactly where that plan only just keeps it, or a little too
tight. One that a mixture leaves out is infinite rather than absent, so that all mixtures share their kernels.
"""

import re
from dataclasses import replace

import numpy as np

from jaxport.checks.arithmetic import broken_limit, evaluate
from jaxport.checks.scip import gap_floor, solve_exactly, with_turnover
from jaxport.model.records import Rules, SolverSettings, Status, Sums
from jaxport.solver.policies.cells import solve_cells
from tests.solver.instances import grid, random_instance

LEAST_COMPARED = 0.9


def random_mandate(seed, periods=2, *, shorts=False, trading=False, relax=False, assets=None):
    random = np.random.default_rng([seed, 1])
    moments, plain = random_instance(seed, periods=periods, assets=assets or random.integers(4, 8))
    shape = moments.mean.shape
    assets = shape[1]

    def portfolio():
        held = random.permutation(assets) < random.integers(2, 5)
        weights = random.uniform(0.5, 1.5, assets) * held
        if shorts and random.random() < 0.7:
            weights[random.choice(np.flatnonzero(held))] *= -0.3
        return weights / weights.sum()

    initial = portfolio() * (random.random() < 0.8)
    frozen = (random.random(shape) < 0.15) & (random.random() < 0.4)
    plan = [initial]
    for period in range(periods):
        plan.append(np.where(frozen[period], plan[-1], portfolio()))
    change, plan = np.diff(plan, axis=0), np.array(plan[1:])

    def limit(usage, side, unit):
        """A bound above (side 1) or below (-1) the reference plan's usage."""
        room = random.choice([0, 0, unit, 3 * unit, -unit], usage.shape, p=[0.2, 0.2, 0.3, 0.25, 0.05])
        return np.where(random.random(usage.shape[1:]) < 0.25, usage + side * room, side * np.inf)

    def sums(values, amounts, unit, is_group):
        usage = np.einsum("tmn,tn->tm", values, amounts)
        low, high = limit(usage, -1, unit), limit(usage, 1, unit)
        return Sums(
            tuple(f"row {row}" for row in range(len(is_group))), values, np.minimum(low, high), high, is_group
        )

    def sometimes(most):
        return random.uniform(0, most, shape) * (random.random() < 0.5)

    def groups(count):
        return np.broadcast_to(random.random((count, assets)) < 0.5, (periods, count, assets)).astype(float)

    benchmark = np.tile(random.dirichlet(np.ones(assets)), (periods, 1)) * (random.random() < 0.3)
    min_cash, max_cash = [(0, 0), (0, 0), (0, 1), (-0.5, 1), (-0.2, 0.2)][random.integers(5)]
    rules = replace(
        plain,
        min_position=np.full(shape, random.choice([0.01, 0.05, 0.1])),
        max_position=np.maximum(random.choice([0.4, 0.6, 1.0]), plan) * (random.random(shape) > 0.03),
        min_cash=np.full(periods, float(min_cash)),
        max_cash=np.full(periods, float(max_cash)),
        initial_weights=initial,
        selling_cost=plain.transaction_cost + sometimes(0.01),
        frozen=frozen,
        benchmark=benchmark,
        relax_turnover=relax,
        max_turnover=limit(np.abs(change).sum(axis=1), 1, 0.1) * (0.4 if relax else 1),
        max_gross=limit(np.abs(plan).sum(axis=1), 1, 0.1),
        min_holdings=limit((plan != 0).sum(axis=1), -1, 1).clip(0),
        weight_sums=sums(
            np.concatenate([groups(2), random.normal(1, 0.5, (periods, 1, assets))], axis=1),
            plan,
            0.05,
            np.array([True, True, False]),
        ),
        holding_sums=sums(groups(2), plan != 0, 1, np.ones(2, bool)),
    )
    if shorts:
        rules = replace(rules, max_short=np.full(shape, random.choice([0.3, 1.0])), short_fee=sometimes(0.01))
    if trading:
        min_trade = np.full(shape, random.choice([0, 0.02, 0.1]))
        rules = replace(
            rules,
            min_trade=min_trade,
            trade_fee=sometimes(0.002),
            max_trades=limit((change != 0).sum(axis=1), 1, 1).clip(0),
        )
    net, risk = (
        np.array(
            [
                sign * evaluate(moments, rules, theta, range(t, t + 1), plan[t] - change[t], plan[[t]])
                for t in range(periods)
            ]
        )
        for sign, theta in ((1, 0), (-1, 1))
    )
    # With room to spare, since a limit on risk that only one portfolio keeps has no price.
    volatility = limit(1.01 * np.sqrt(risk.clip(0)), 1, 0.01).clip(1e-3)
    return moments, replace(rules, min_return=limit(net, -1, 0.004), max_volatility=volatility)


def assert_agrees(moments, rules: Rules, cells, plans):
    """SCIP's plan keeps every limit and is valued exactly, so no allowance is made for its tolerances.

    Gives how many cells were compared with a proof of SCIP's, and fails if they are too few.
    """
    compared = 0
    periods = len(moments.mean)
    for cell, (size, aversion) in enumerate(zip(cells.cardinality, cells.risk_aversion, strict=True)):
        spans = [range(periods)] if cells.horizon[cell] else [range(t, t + 1) for t in range(periods)]
        weights, where = plans.weights[cell], f"K = {size}, theta = {aversion}: {plans.message[cell]}"
        starts = [rules.initial_weights, *weights]
        if plans.status[cell] == Status.INFEASIBLE:
            compared += _infeasible_too(moments, rules, size, aversion, spans, where)
            continue
        assert plans.status[cell] == Status.OPTIMAL, where
        trades = np.abs(np.diff(starts, axis=0))
        assert not ((trades > 0) & (trades < 1e-7)).any(), where
        total, proven = 0, True
        for span in spans:
            previous, own = starts[span.start], rules
            theirs = solve_exactly(moments, rules, size, aversion, span, previous, gap=1e-7, time_limit=20)
            assert plans.relaxed_turnover[cell, span.start] == (theirs.relaxed_turnover is not None), where
            if theirs.relaxed_turnover is not None:
                turnover = np.abs(weights[span.start] - previous).sum()
                assert turnover <= theirs.relaxed_turnover * (1 + 1e-6) + 1e-8, where
                own = with_turnover(rules, turnover)
                theirs = solve_exactly(moments, own, size, aversion, span, previous, gap=1e-7, time_limit=20)
            assert not broken_limit(moments, own, size, span, previous, weights[span]), where
            ours = evaluate(moments, rules, aversion, span, previous, weights[span])
            assert not ours < theirs.objective - 1e-6 * max(abs(ours), gap_floor(moments, aversion, span)), (
                where
            )
            total, proven = total + np.fmax(ours, theirs.objective), proven and theirs.status == "optimal"
        assert plans.bound[cell] >= total - 1e-9, where
        compared += proven
    assert compared >= LEAST_COMPARED * len(cells), f"SCIP settled only {compared} of {len(cells)} cells"
    return compared


def _infeasible_too(moments, rules, size, aversion, spans, where):
    """An infeasible cell reports no weights, so the periods before the one that it names are solved again."""
    last = 0 if len(spans) == 1 else int(re.search(r"In period (\d+)", where)[1]) - 1
    previous = rules.initial_weights
    if last:
        early = replace(moments, mean=moments.mean[:last], risks=moments.risks[:last])
        before = solve_cells([early], [_first(rules, last)], grid([size], [aversion]), SolverSettings())
        assert before.status == Status.OPTIMAL, where
        previous = before.weights[0, -1]
    theirs = solve_exactly(moments, rules, size, aversion, spans[last], previous, time_limit=20)
    assert theirs.weights is None, where
    return theirs.status == "infeasible"


def _first(record, periods):
    """Rules or sums, cut to their first periods."""
    timeless = ("initial_weights", "is_group")
    parts = {name: part for name, part in vars(record).items() if name not in timeless}
    cut = {name: part[:periods] for name, part in parts.items() if isinstance(part, np.ndarray)}
    return replace(
        record,
        **cut,
        **{name: _first(part, periods) for name, part in parts.items() if isinstance(part, Sums)},
    )
