"""What each means of saving time gains: every sweep of the benchmark, with it and without it."""

import math
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest.mock import patch

import jaxport as jp
from experiments import institutional, paper_study, sp504, workloads
from experiments.benchmark import literature, research, stresses
from experiments.benchmark.readiness import counted
from experiments.benchmark.release import WORKLOADS
from experiments.benchmark.rows import REPEATS, Row
from experiments.isolation import without_compiling
from experiments.workloads import Workload
from jaxport.solver.policies import cells
from jaxport.solver.search.tuning import Tuning

MEANS = [each.name for each in fields(Tuning) if each.default is True and each.name != "diagnosis"]
TIME_LIMIT = 4
NOTICEABLE_TIME, NOTICEABLE_OBJECTIVE = 1.2, 0.001
# No time limit ends the factorisation of so wide a matrix, which takes minutes.
LEFT_OUT = {("factor_form", "10,000 assets")}


class Run(NamedTuple):
    seconds: float
    unproven: int
    unsolved: int
    objective: float
    work: tuple[int, ...]


def sweeps(data: Path) -> dict[str, Workload]:
    names = {"w": workloads, "s": sp504, "p": paper_study, "data": data}
    found = {name: eval(expression, names) for name, expression in WORKLOADS.items()}
    found["1,001 thetas"] = workloads.paper(thetas=1001)
    found |= {"Resamples": stresses.resampled(data), "Impact": research.with_impact(data)}
    found |= {each.__name__.replace("_", " "): each(data, 0, True) for each in institutional.MANDATES}
    found |= {f"Tracking {stocks} stocks": sp504.tracking(data, stocks, 20) for stocks in (100, 480)}
    found["Buy-in"] = literature.buy_in_instance(data / "buyin" / "pard200_a")
    singular, invested = (
        workloads.factor_market(1000, singular=True),
        jp.Mandate(min_position=0.005, max_cash=0),
    )
    found["Singular"] = Workload(singular, invested, {"cardinality": 20, "risk_aversion": 1})
    found["Horizon on sp476"] = replace(workloads.weekly(data, "sp476", 5), settings={"policy": "horizon"})
    return found


def _run(workload: Workload, without: str | None = None) -> Run:
    switch: dict[str, Any] = {without: False} if without else {}
    work: list[tuple[int, ...]] = []

    def sweep() -> jp.Result:
        with patch.object(cells, "Tuning", partial(Tuning, **switch)), counted() as sent:
            result = workload.sweep(time_limit=TIME_LIMIT, node_limit=10**9)
        work.append((sent.rounds, sent.real_lanes, sent.waits, sent.needed_bytes))
        return result

    result = without_compiling(sweep)
    status, objective = result.cells["status"], result.cells["objective"].sum()
    unproven = int(status.isin(["limit", "failed"]).sum())
    return Run(result.info.seconds, unproven, (status == "failed").sum(), objective, work[-1])


def _compare(workload: Workload, means: str, on: Run) -> tuple[float, str]:
    """How many times as long it takes without, if both are proven. Otherwise, what is lost."""
    off = _run(workload, means)
    if off.unsolved != on.unsolved:
        return math.nan, f"{off.unsolved} cells with no portfolio against {on.unsolved}"
    if on.unproven or off.unproven:
        lost = (on.objective - off.objective) / abs(on.objective)
        proofs = [f"{off.unproven} cells unproven against {on.unproven}"] * (off.unproven != on.unproven)
        worse = [f"{abs(lost):.1%} {'worse' if lost > 0 else 'better'}"] * int(
            abs(lost) >= NOTICEABLE_OBJECTIVE
        )
        return math.nan, " and ".join(proofs + worse)
    if off.work == on.work:  # it played no part
        return math.nan, ""
    turns = [(_run(workload).seconds, _run(workload, means).seconds) for _ in range(REPEATS)]
    with_it, without = map(min, zip(*turns, strict=True))
    ratio = without / with_it
    return ratio, f"{ratio:.1f}x" if max(ratio, 1 / ratio) >= NOTICEABLE_TIME else ""


def shortcuts(data: Path) -> list[Row]:
    ratios: dict[str, list[float]] = {means: [] for means in MEANS}
    changes: dict[str, list[str]] = {means: [] for means in MEANS}
    for name, workload in sweeps(data).items():
        on = _run(workload)
        for means in (each for each in MEANS if (each, name) not in LEFT_OUT):
            ratio, change = _compare(workload, means, on)
            ratios[means] += [] if math.isnan(ratio) else [ratio]
            changes[means] += [f"{name} {change}"] if change else []
    rows = []
    for means, timed in ratios.items():
        mean = (
            f"{geometric_mean(timed):.2f} times as long on the {len(timed)} proven sweeps that it changes"
            if timed
            else ""
        )
        rows.append(Row(f"Without {means}", math.nan, notes="; ".join(filter(None, [mean, *changes[means]]))))
    return rows
